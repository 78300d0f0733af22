"""The commands that start from results: `plot`, `export`, `fit` and `merge`."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import click

from aiida_tdagwph.analysis.ensemble import merge_results
from aiida_tdagwph.analysis.figures.names import FORMATS, NEEDS
from aiida_tdagwph.analysis.lifetime import fit_lifetime
from aiida_tdagwph.analysis.report import format_fit, format_summary
from aiida_tdagwph.cli.options import profile_option, version_option
from aiida_tdagwph.errors import TdagwphWarning
from aiida_tdagwph.formats.atomic import check_writable
from aiida_tdagwph.formats.spreadsheets.csv_export import export_csv
from aiida_tdagwph.formats.stored.result_file import Result, read_result, write_result

_PATH = click.Path(path_type=Path)


@click.command()
@click.argument("source")
@click.option("-o", "--output", type=_PATH, default="figures", show_default=True, help="A folder.")
@click.option("--figure", "names", type=click.Choice(list(NEEDS), False), multiple=True, help="Only this; repeatable.")
@click.option("--format", "formats", type=click.Choice(FORMATS, False), multiple=True, help="Repeatable (png and pdf).")
@click.option("--measured", type=_PATH, help="A CSV file of intensities, to be fitted and drawn on Fig. 3.")
@click.option("--delay", "delays", type=float, multiple=True, help="A snapshot to show, in fs; repeatable.")
@click.option("--energy", "energies", type=float, multiple=True, help="Of a momentum map, in eV; repeatable.")
@profile_option
def plot(
    source: str,
    output: Path,
    names: tuple[str, ...],
    formats: tuple[str, ...],
    measured: Path | None,
    delays: tuple[float, ...],
    energies: tuple[float, ...],
    profile: str | None,
) -> None:
    """Draw the figures of SOURCE: a result file, or a node's PK or UUID."""
    result, fitted = _load(source, profile), None
    if measured is not None:
        with _printed_warnings():
            fitted = fit_lifetime(result, measured)
        click.echo(format_fit(fitted))
    from aiida_tdagwph.analysis.figures.catalogue import save_figures

    files = save_figures(result, output, names, formats or ("png", "pdf"), fit=fitted, delays=delays, energies=energies)
    click.echo("\n".join(map(str, files)))


@click.command()
@click.argument("source")
@click.option("-o", "--output", type=_PATH, default="tables", show_default=True, help="A folder.")
@click.option("--all-rows", is_flag=True, help="Also in tables that are then too long for a spreadsheet.")
@profile_option
def export(source: str, output: Path, all_rows: bool, profile: str | None) -> None:
    """Write the curves and spectra of SOURCE as CSV. It is a result file, or a node's PK or UUID."""
    with _printed_warnings():
        click.echo("\n".join(map(str, export_csv(_load(source, profile), output, all_rows=all_rows))))


@click.command()
@click.argument("source")
@click.argument("measured", type=_PATH)
@profile_option
def fit(source: str, measured: Path, profile: str | None) -> None:
    """Fit the lifetime of SOURCE, a result file or a node, to the intensities in the CSV file MEASURED."""
    result = _load(source, profile)
    with _printed_warnings():
        click.echo(format_fit(fit_lifetime(result, measured)))


@click.command()
@click.argument("sources", nargs=-1, required=True)
@click.option("-o", "--output", type=_PATH, required=True, help="The result file of the whole ensemble.")
@profile_option
@version_option
def merge(sources: tuple[str, ...], output: Path, profile: str | None) -> None:
    """Join the trajectories of SOURCES, which are result files or nodes."""
    check_writable(output)
    result = merge_results([_load(source, profile) for source in sources])
    write_result(result, output)
    click.echo(f"{format_summary(result)}\n{'Result':<13}{output}")


def _load(source: str, profile: str | None) -> Result:
    """A file of that name comes first."""
    if Path(source).exists() or not re.fullmatch(r"\d+|[0-9a-fA-F]{8}[0-9a-fA-F-]*", source):
        return read_result(source)
    from aiida_tdagwph.nodes import find_result  # a compute node has no AiiDA profile

    return find_result(source, profile)


@contextmanager
def _printed_warnings() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("always", TdagwphWarning)
        warnings.showwarning = lambda message, *_, **__: click.echo(f"Warning: {message}", err=True)
        yield
