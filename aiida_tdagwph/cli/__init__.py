"""The `tdagwph` command. It imports AiiDA only for a node or the set-up, so it runs where there is no profile."""

import importlib
import resource
import sys
import time
import traceback
from typing import Any

import click

from aiida_tdagwph import __version__
from aiida_tdagwph.errors import NO_ROOM, TdagwphError, TooLargeError, WriteError
from aiida_tdagwph.process import tune_process

# For each command, its module. One is imported only when it is called, since the engine takes a second to load.
_MAIN = {name: name for name in ("run", "estimate", "converge", "sweep", "fit", "excitons")}
_MAIN |= {name: name for name in ("selftest", "setup", "campaign", "app")}
_MAIN |= dict.fromkeys(("merge", "plot", "overlay", "export", "info"), "results") | {"dvscf": "epw"}
_IMPORTS = {"epw": "epw"} | dict.fromkeys(("berkeleygw", "yambo", "gwpt"), "import_gw")


class _Lazy(click.Group):
    def __init__(self, *arguments: Any, modules: dict[str, str], **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        self._modules = modules

    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted([*self.commands, *self._modules])

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self._modules:
            return super().get_command(ctx, cmd_name)
        members = vars(importlib.import_module(f"{__name__}.{self._modules[cmd_name]}")).values()
        return next(member for member in members if isinstance(member, click.Command) and member.name == cmd_name)


class _Commands(_Lazy):
    """Prints the package's errors as one labelled line, which the AiiDA parser reads too."""

    def main(self, *arguments: Any, **settings: Any) -> Any:
        # Under such a limit Python stores its compiled modules cut short, and can never import them again.
        if resource.getrlimit(resource.RLIMIT_FSIZE)[0] != resource.RLIM_INFINITY:
            sys.dont_write_bytecode = True
        tune_process()
        return super().main(*arguments, **settings)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except MemoryError as error:
            failure: TdagwphError = TooLargeError(f"the memory ran out: {error}")
        except TdagwphError as error:
            failure = error
        except Exception as error:
            if not (isinstance(error, OSError) and error.errno in NO_ROOM):
                if "world" in ctx.meta and ctx.meta["world"].size > 1:
                    traceback.print_exc()
                    ctx.meta["world"].abort(1)
                raise
            failure = WriteError.of(error.filename2 or error.filename or "the output", error)
        world = ctx.meta.get("world")
        if world is not None and world.rank > 0:
            time.sleep(3)  # rank 0 has most likely failed alike, and then ends this one before it says it again
        click.echo(f"{failure.label}: {failure}", err=True)
        if world is not None:
            world.abort(failure.exit_status)
        ctx.exit(failure.exit_status)


@click.group(cls=_Commands, modules=_MAIN, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="tdagwph")
def main() -> None:
    """Exciton-phonon dynamics by the TD-aGW-ph method."""


@main.group("import", cls=_Lazy, modules=_IMPORTS)
def import_group() -> None:
    """Make a Material or a System from another program's files."""
