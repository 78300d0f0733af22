"""The commands that start from results: `plot`, `overlay`, `export`, `info` and `merge`."""

import re
import shlex
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click
import h5py

from aiida_tdagwph.analysis.description import material_rows, result_rows, system_rows
from aiida_tdagwph.analysis.ensemble import merge_results
from aiida_tdagwph.analysis.figures.names import FORMATS, NEEDS
from aiida_tdagwph.analysis.measurement.lifetime import fit_lifetime
from aiida_tdagwph.analysis.report import format_rows, format_summary
from aiida_tdagwph.cli.options import PATH, output_option, profile_option, version_option
from aiida_tdagwph.crystal.sampling import warn_of_strain
from aiida_tdagwph.errors import InputError, TdagwphWarning
from aiida_tdagwph.formats.atomic import check_writable
from aiida_tdagwph.formats.spreadsheets.csv_export import export_csv
from aiida_tdagwph.formats.stored import material_file, result_file, system_file
from aiida_tdagwph.formats.stored.hdf5 import open_hdf5, text_attribute
from aiida_tdagwph.formats.stored.result_file import write_result
from aiida_tdagwph.result import Result, read_result

_PURPOSES = {"all_rows": "CSV", "energy": "movie"}  # of the options of `export`; the others are for netCDF


def _held(context: click.Context, option: click.Parameter, entries: tuple[str, ...]) -> dict[str, float]:
    held = {}
    for entry in entries:
        name, _, value = entry.partition("=")
        try:
            held[name.strip()] = float(value)
        except ValueError:
            raise click.BadParameter(f'"{entry}" is not a name and a number, such as time_zero_fs=0') from None
    return held


def fit_options(command: Callable[..., None]) -> Callable[..., None]:
    """The keyword arguments of `fit_lifetime`."""
    options = (
        click.option(
            "--hold",
            multiple=True,
            callback=_held,
            metavar="NAME=VALUE",
            help="Hold a parameter of the fit: lifetime_fs, time_zero_fs, response_fs, scale or background, or that of "
            "one curve, such as background_K. May be repeated.",
        ),
        click.option(
            "--free",
            multiple=True,
            metavar="NAME",
            help="Fit this parameter even if the points hardly determine it. May be repeated.",
        ),
        click.option(
            "--curve",
            "curves",
            multiple=True,
            metavar="NAME",
            help="Fit only this valley, or the sum of all. May be repeated.",
        ),
        click.option(
            "--reverse-delay/--no-reverse-delay",
            default=None,
            help="Whether the measured delays count the other way. Without either, the fit asks if they seem to.",
        ),
    )
    for option in reversed(options):
        command = option(command)
    return command


@click.command()
@click.argument("source")
@output_option("figures", "The folder for the figures.")
@click.option(
    "--figure",
    "names",
    type=click.Choice(list(NEEDS), False),
    multiple=True,
    help="Draw only this figure. May be repeated.",
)
@click.option(
    "--format",
    "formats",
    type=click.Choice(FORMATS, False),
    multiple=True,
    help="The file format; PNG has 300 dpi. May be repeated.  [default: png and pdf]",
)
@click.option("--measured", type=PATH, help="A CSV file of intensities, to be fitted and drawn.")
@fit_options
@click.option(
    "--delay",
    "delays",
    type=float,
    multiple=True,
    help="The delay of a snapshot to show, in fs. May be repeated.  [default: up to six]",
)
@click.option(
    "--energy", "energies", type=float, multiple=True, help="The energy of a momentum map, in eV. May be repeated."
)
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
    **fitting: Any,
) -> None:
    """Draw the figures of SOURCE: a result file, or a node's PK or UUID."""
    if measured is None and any(value not in (None, (), {}) for value in fitting.values()):
        raise InputError("--hold, --free, --curve and --reverse-delay are for a fit, which needs --measured")
    result, fitted = load_source(source, profile), None
    if measured is not None:
        with _printed_warnings():
            fitted = fit_lifetime(result, measured, **fitting)
        click.echo(fitted)
    from aiida_tdagwph.analysis.figures.catalogue import save_figures

    files = save_figures(result, output, names, formats or ("png", "pdf"), fit=fitted, delays=delays, energies=energies)
    click.echo("\n".join(map(str, files)))


@click.command()
@click.argument("source")
@output_option("tables", "A folder, or a .nc, .gif or .mp4 file. An .mp4 needs ffmpeg.")
@click.option("--all-rows", is_flag=True, help="For CSV, keep all rows even if a spreadsheet cannot hold them.")
@click.option(
    "--energy-resolution",
    "energy_resolution_ev",
    type=float,
    help="For netCDF, an instrument's Gaussian FWHM in eV, beyond the probe pulse's own width.",
)
@click.option(
    "--momentum-resolution",
    "momentum_resolution_per_angstrom",
    type=float,
    help="For netCDF, an instrument's Gaussian FWHM in 1/Å.",
)
@click.option(
    "--k-step",
    "k_step_per_angstrom",
    type=float,
    help="For netCDF, the distance between pixels in 1/Å.  [default: 0.4 grid steps, and at most 0.04]",
)
@click.option(
    "--bands", type=click.Choice(["all", "conduction", "valence"], False), help="For netCDF, the bands to include."
)
@click.option("--energy", type=float, help="For the movie, the energy of its momentum map in eV.")
@profile_option
@click.pass_context
def export(context: click.Context, /, source: str, output: Path, profile: str | None, **options: Any) -> None:
    """Write SOURCE for other programs. It is a result file, or a node's PK or UUID.

    A folder gets the curves and spectra as CSV. A name that ends in .nc gets I(kx, ky, energy, delay) as netCDF, and
    one that ends in .gif or .mp4 gets the movie.
    """
    kind = {".nc": "netCDF", ".gif": "movie", ".mp4": "movie"}.get(output.suffix.lower(), "CSV")
    given = {name: value for name, value in options.items() if value is not None and value is not False}
    for option in context.command.params:
        if option.name in given and (purpose := _PURPOSES.get(option.name, "netCDF")) != kind:
            raise InputError(f"{option.opts[0]} is only for {purpose} output, which {output} is not")
    if kind != "CSV":
        check_writable(output, inputs=[Path(source)])
    result, files = load_source(source, profile), [output]
    if kind == "netCDF":
        from aiida_tdagwph.formats.labelled.arpes import export_netcdf

        export_netcdf(result, output, **given)
    elif kind == "movie":
        from aiida_tdagwph.analysis.figures.movie import save_movie

        save_movie(result, output, **given)
    else:
        with _printed_warnings():
            files = export_csv(result, output, **given)
    click.echo("\n".join(map(str, files)))


@click.command()
@click.argument("source")
@click.option("--datasets", is_flag=True, help="List each dataset of a result, with its axes and unit.")
@profile_option
def info(source: str, datasets: bool, profile: str | None) -> None:
    """Say what SOURCE holds: a Result, Material or System file, a bundled Material's name, or a node's PK or UUID."""
    bundled = None if Path(source).is_file() else material_file.bundled_materials().get(source.lower())
    if is_node(source):
        from aiida_tdagwph.nodes import find_node, node_rows, stored_file

        node = find_node(source, profile)
        with stored_file(node) as path:
            rows = node_rows(node) + (_file_rows(path, datasets) if path and h5py.is_hdf5(path) else [])
    else:
        rows = _file_rows(bundled or Path(source), datasets)
    click.echo(format_rows(rows))
    if bundled and (archive := bundled.with_suffix(".aiida")).is_file():  # on one line, to be copied
        click.echo(f"{'Provenance':<13}verdi archive import {shlex.quote(str(archive))}")


@click.command()
@click.argument("sources", nargs=-1, required=True)
@output_option("overlay.png", "A .png, .pdf or .svg file.")
@click.option(
    "--label",
    "labels",
    multiple=True,
    help="The name of a source in the legend. Give one for each.  [default: the settings in which they differ]",
)
@profile_option
def overlay(sources: tuple[str, ...], output: Path, labels: tuple[str, ...], profile: str | None) -> None:
    """Draw SOURCES, which are result files or nodes, over one another in one figure."""
    from aiida_tdagwph.analysis.figures.catalogue import check_figure_path
    from aiida_tdagwph.analysis.figures.overlay import draw_overlay

    check_figure_path(output)
    names = [f"node {source}" if is_node(source) else Path(source).stem for source in sources]
    results = (load_source(source, profile) for source in sources)
    draw_overlay(
        results, [output], [{"run": text} for text in labels], names if len({*names}) == len(names) else sources
    )
    click.echo(output)


@click.command()
@click.argument("sources", nargs=-1, required=True)
@click.option("-o", "--output", type=PATH, required=True, help="The result file of the whole ensemble.")
@profile_option
@version_option
def merge(sources: tuple[str, ...], output: Path, profile: str | None) -> None:
    """Join the trajectories of SOURCES, which are result files or nodes."""
    check_writable(output)
    result = merge_results([load_source(source, profile) for source in sources])
    write_result(result, output)
    click.echo(f"{format_summary(result)}\n{'Result':<13}{output}")


def is_node(source: str) -> bool:
    """Whether it is a PK or a UUID. A file of that name comes first."""
    return not Path(source).exists() and bool(re.fullmatch(r"\d+|[0-9a-fA-F]{8}[0-9a-fA-F-]*", source))


def load_with_inputs(source: str, profile: str | None, scratch: Path) -> tuple[Result, Path]:
    """The result, and the folder where its input files should be. Those of a node are copied to `scratch`."""
    if not is_node(source):
        return read_result(source), Path(source).parent
    from aiida_tdagwph.nodes import copy_inputs, find_node, load_result

    result = load_result(node := find_node(source, profile))
    copy_inputs(node, result.settings, scratch)
    return result, scratch


def load_source(source: str, profile: str | None) -> Result:
    """That of a file or a node."""
    if not is_node(source):
        return read_result(source)
    from aiida_tdagwph.nodes import find_result  # a compute node has no AiiDA profile

    return find_result(source, profile)


def _file_rows(path: Path, datasets: bool) -> list[tuple[str, str]]:
    with open_hdf5(path) as file:
        kind = text_attribute(file, "format").lower()
    with _printed_warnings():
        if kind == result_file.FORMAT.name:
            return result_rows(read_result(path), datasets)
        if kind == material_file.FORMAT.name:
            warn_of_strain(material := material_file.read_material(path.absolute()))
            return material_rows(material)
        if kind == system_file.FORMAT.name:
            with open_hdf5(path) as file:
                phonons = "phonon_energies" in file
            return system_rows(system_file.read_system(path, phonons))
    raise InputError(f'{path}: is a "{kind}" file, and not a Result, a Material or a System')


@contextmanager
def _printed_warnings() -> Iterator[None]:
    """Each on a line of standard error."""
    with warnings.catch_warnings(action="always", category=TdagwphWarning):
        warnings.showwarning = lambda message, *_, **__: click.echo(f"Warning: {message}", err=True)
        yield
