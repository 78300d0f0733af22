"""Runs that follow one another. They share their excitons, and one that a file already holds is not repeated."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, field
from pathlib import Path

from aiida_tdagwph import __version__
from aiida_tdagwph.engine.control import Supervision
from aiida_tdagwph.engine.problem import Progress
from aiida_tdagwph.engine.runtime.backend import Backend
from aiida_tdagwph.engine.runtime.ranks import World
from aiida_tdagwph.errors import InputError, warn
from aiida_tdagwph.formats.inputs.campaign_file import fingerprint
from aiida_tdagwph.formats.inputs.run_file import first_difference, parse_settings, physics_keys
from aiida_tdagwph.formats.stored.material_file import bundled_materials
from aiida_tdagwph.formats.stored.result_file import write_result
from aiida_tdagwph.preparation.inputs import input_digest
from aiida_tdagwph.preparation.shelf import Shelf
from aiida_tdagwph.result import Result, read_result
from aiida_tdagwph.settings.schema import Settings
from aiida_tdagwph.simulation import Execution, run_settings


@dataclass(frozen=True)
class Runner:
    """By default it says nothing, and issues the runs' warnings as Python's."""

    say: Callable[[str], None] = lambda line: None
    caution: Callable[[str], None] = warn
    progress: Callable[[], AbstractContextManager[Progress]] = lambda: nullcontext(lambda *_: None)
    shelf: Shelf = field(default_factory=Shelf)
    world: World = field(default_factory=World)  # the ranks that share the runs
    gpu: Backend | None = None  # this rank's, with its share of the memory

    def result(self, settings: Settings, folder: Path, file: Path | None, label: str) -> Result:
        """That of the settings, whose paths start from `folder`. It is read from the `file`, or else written to it."""
        if file is not None and (stored := stored_result(settings, folder, file)) is not None:
            self.say(f"Taking {label} from {file}")
            return stored
        result = self.run(settings, folder, file, label)
        assert result is not None
        return result

    def run(self, settings: Settings, folder: Path, file: Path | None, label: str) -> Result | None:
        """With all the ranks of the `world`, of which the first gets the result, and writes it to the `file`."""
        if self.world.rank == 0:
            self.say(f"Running with {label}")
        with self.progress() as progress:
            place = file.parent if file else Path()
            job = Execution(Supervision(progress), self.world, place, gpu=self.gpu, shelf=self.shelf)
            if (result := run_settings(settings, folder, job)) is None:
                return None
        if file is not None:
            write_result(result, file)
        for warning in result.warnings:
            self.caution(warning)
        return result


def stored_result(settings: Settings, folder: Path, file: Path) -> Result | None:
    """That in the file, if it is of this very run."""
    with suppress(InputError):
        stored = read_result(file)
        made_from = stored.summary.get("input_sha256"), stored.summary["engine_version"]
        same_run = not first_difference(stored.settings, settings.in_effect())
        if same_run and made_from == (input_digest(settings, folder), __version__):
            return stored
    return None


def run_mark(settings: Settings, folder: Path) -> str:
    """For the name of its file, so that a run never overwrites another."""
    return fingerprint([physics_keys(settings.in_effect()), input_digest(settings, folder)])[:8]


def settings_behind(result: Result, folder: Path) -> Settings:
    """Its settings, if their files in this folder are those that it ran with. A bundled Material is also recognised."""
    names = bundled_materials() if "material" in result.settings else ()
    for tables in (result.settings, *(result.settings | {"material": name} for name in names)):
        settings = parse_settings(tables)
        with suppress(InputError):
            if input_digest(settings, folder) == result.summary.get("input_sha256"):
                return settings
    raise InputError(
        f"the files that this result was run with are not in {folder.absolute()}, or have changed since; "
        "give --inputs the folder of its run file, or start from the run file itself"
    )
