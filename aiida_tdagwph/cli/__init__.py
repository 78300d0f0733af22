"""The `tdagwph` command. It imports AiiDA only to load a node, so it runs on a compute node with no profile."""

from typing import Any

import click

from aiida_tdagwph import __version__
from aiida_tdagwph.cli.import_epw import import_epw
from aiida_tdagwph.cli.results import export, fit, merge, plot
from aiida_tdagwph.cli.run import run
from aiida_tdagwph.errors import TdagwphError, TooLargeError


class _Commands(click.Group):
    """Prints the package's errors as one labelled line, which the AiiDA parser reads too."""

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except MemoryError as error:
            failure: TdagwphError = TooLargeError(f"the memory ran out: {error}")
        except TdagwphError as error:
            failure = error
        click.echo(f"{failure.label}: {failure}", err=True)
        ctx.exit(failure.exit_status)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="tdagwph")
def main() -> None:
    """Exciton-phonon dynamics by the TD-aGW-ph method."""


@main.group("import")
def import_group() -> None:
    """Make a Material from another program's files."""


for command in (run, merge, plot, export, fit):
    main.add_command(command)
import_group.add_command(import_epw)
