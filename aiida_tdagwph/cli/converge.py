"""`tdagwph converge`."""

import tempfile
from contextlib import suppress
from pathlib import Path

import click
import h5py
from tabulate import tabulate

from aiida_tdagwph import __version__
from aiida_tdagwph.analysis.convergence.comparison import compare_runs
from aiida_tdagwph.analysis.convergence.refinement import SETTINGS, refinements
from aiida_tdagwph.cli.options import PATH, output_option, profile_option
from aiida_tdagwph.cli.progress import progress_bars
from aiida_tdagwph.cli.results import is_node, load_with_inputs
from aiida_tdagwph.engine.control import Supervision
from aiida_tdagwph.errors import InputError, NumericalError, WriteError
from aiida_tdagwph.formats.atomic import check_folder, check_writable, filling
from aiida_tdagwph.formats.inputs.run_file import first_difference, parse_settings, read_run_file
from aiida_tdagwph.formats.spreadsheets.csv_export import write_text_table
from aiida_tdagwph.formats.stored.material_file import bundled_materials
from aiida_tdagwph.formats.stored.result_file import write_result
from aiida_tdagwph.preparation.inputs import input_digest
from aiida_tdagwph.preparation.shelf import Shelf
from aiida_tdagwph.result import Result, read_result
from aiida_tdagwph.settings.schema import Settings
from aiida_tdagwph.simulation import Execution, run_settings

_TABLE = "convergence.csv"


@click.command()
@click.argument("source")
@output_option("convergence", "The folder for the table and the results.")
@click.option(
    "--vary",
    type=click.Choice(SETTINGS, False),
    metavar="NAME",
    multiple=True,
    help="Refine only this: grid, or any approximation of the solver. May be repeated.",
)
@click.option("--inputs", type=PATH, help="The folder with a result's input files.  [default: the result's folder]")
@profile_option
def converge(source: str, output: Path, vary: tuple[str, ...], inputs: Path | None, profile: str | None) -> None:
    """Repeat SOURCE with each setting made finer in turn, and tabulate what changed.

    SOURCE is a run file, a result file, or a node's PK or UUID. The repeats use a grid about a quarter finer (or twice
    as fine, to keep your own k points), and then each approximation of the solver at its finer value.
    They run on this machine, outside AiiDA. Those that the output folder already holds are not run again.
    """
    check_folder(output)
    shelf = Shelf()
    with filling(output), tempfile.TemporaryDirectory() as scratch:
        if is_node(source) or h5py.is_hdf5(source):
            result, folder = load_with_inputs(source, profile, Path(scratch))
            settings = _with_same_inputs(result, folder := inputs or folder)
        else:
            settings, folder = read_run_file(Path(source)), Path(source).parent
            result = _run(settings, folder, output / "as_run.h5", "the settings as given", Path(source), shelf)
        finer, failures = {}, []
        for name, refinement in refinements(settings.in_effect(), result.summary, vary).items():
            try:
                refined, file = parse_settings(refinement.tables), output / f"finer_{name}.h5"
                finer[refinement.label] = _run(refined, folder, file, refinement.label, Path(source), shelf).summary
            except WriteError:
                raise
            except (InputError, NumericalError) as error:  # the other settings are still worth their table
                failures.append(type(error)(f"the run with {refinement.label} failed: {error}"))
    if finer:
        table = compare_runs(result.summary, finer)
        file = write_text_table(output / _TABLE, table.header, table.rows)
        click.echo("\n".join([tabulate(table.rows, table.header, disable_numparse=True), "", *table.notes]))
        click.echo(file)
    for failure in failures[1:]:
        click.echo(f"{failure.label}: {failure}", err=True)
    if failures:
        raise failures[0]


def _with_same_inputs(result: Result, folder: Path) -> Settings:
    """Its settings, if their files in this folder are those that it ran with. A bundled Material is also recognised."""
    names = bundled_materials() if "material" in result.settings else ()
    for tables in (result.settings, *(result.settings | {"material": name} for name in names)):
        settings = parse_settings(tables)
        with suppress(InputError):
            if input_digest(settings, folder) == result.summary.get("input_sha256"):
                return settings
    raise InputError(
        f"the files that this result was run with are not in {folder.absolute()}, or have changed since; "
        "give --inputs the folder of its run file, or converge the run file itself"
    )


def _run(settings: Settings, folder: Path, file: Path, label: str, source: Path, shelf: Shelf) -> Result:
    """Or read the file, if it holds this very run."""
    check_writable(file, inputs=[source])
    with suppress(InputError):
        stored = read_result(file)
        made_from = stored.summary.get("input_sha256"), stored.summary["engine_version"]
        same_run = not first_difference(stored.settings, settings.in_effect())
        if same_run and made_from == (input_digest(settings, folder), __version__):
            click.echo(f"Taking {label} from {file}", err=True)
            return stored
    click.echo(f"Running with {label}", err=True)
    with progress_bars(hidden=False) as progress:
        result = run_settings(settings, folder, Execution(Supervision(progress), folder=file.parent, shelf=shelf))
    assert result is not None
    replaces = file.exists()
    write_result(result, file)
    if replaces:  # the table was made from the file that is gone
        file.with_name(_TABLE).unlink(missing_ok=True)
    for warning in result.warnings:
        click.echo(f"Warning: {warning}", err=True)
    return result
