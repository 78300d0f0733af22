"""The `tdagwph` command. It imports AiiDA only for a node or the set-up, so it runs where there is no profile."""

import time
import traceback
from typing import Any

import click

from aiida_tdagwph import __version__
from aiida_tdagwph.cli.dvscf import dvscf
from aiida_tdagwph.cli.estimate import estimate
from aiida_tdagwph.cli.import_berkeleygw import import_berkeleygw
from aiida_tdagwph.cli.import_epw import import_epw
from aiida_tdagwph.cli.import_gwpt import import_gwpt
from aiida_tdagwph.cli.results import export, fit, merge, plot
from aiida_tdagwph.cli.run import run
from aiida_tdagwph.cli.selftest import selftest
from aiida_tdagwph.cli.setup import setup
from aiida_tdagwph.engine.ranks import World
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
        except Exception:
            if "world" in ctx.meta and ctx.meta["world"].size > 1:
                traceback.print_exc()
                ctx.meta["world"].abort(1)
            raise
        world = ctx.meta.get("world", World())
        if world.rank > 0:
            time.sleep(3)  # rank 0 has most likely failed alike, and then ends this one before it says it again
        click.echo(f"{failure.label}: {failure}", err=True)
        world.abort(failure.exit_status)
        ctx.exit(failure.exit_status)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="tdagwph")
def main() -> None:
    """Exciton-phonon dynamics by the TD-aGW-ph method."""


@main.group("import")
def import_group() -> None:
    """Make a Material or a System from another program's files."""


for command in (run, estimate, selftest, merge, plot, export, fit, setup, dvscf):
    main.add_command(command)
for command in (import_epw, import_berkeleygw, import_gwpt):
    import_group.add_command(command)
