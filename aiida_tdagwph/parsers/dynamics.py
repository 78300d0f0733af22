"""From the engine's Result file to nodes."""

import re
from typing import Any

from aiida import orm
from aiida.engine import ExitCode

from aiida_tdagwph.calculations.job import LOG_FILE
from aiida_tdagwph.errors import (
    CheckpointError,
    DeviceError,
    InputError,
    NumericalError,
    StoppedError,
    SumRuleError,
    TooLargeError,
    UnstableError,
    VersionError,
)
from aiida_tdagwph.formats.stored.result_file import read_result
from aiida_tdagwph.nodes import RESULT_FILE
from aiida_tdagwph.parsers.arrays import NODE_VERSION, array_nodes
from aiida_tdagwph.parsers.curves import standard_nodes
from aiida_tdagwph.parsers.logs import LogParser
from aiida_tdagwph.versions import engine_cache_version

_REPORTED = {
    InputError.label: "ERROR_INVALID_INPUT",
    UnstableError.label: "ERROR_UNSTABLE_PHONONS",
    SumRuleError.label: "ERROR_INVALID_INPUT",
    TooLargeError.label: "ERROR_TOO_LARGE",
    NumericalError.label: "ERROR_NUMERICAL",
    DeviceError.label: "ERROR_NO_GPU",
    VersionError.label: "ERROR_ENGINE_VERSION",
    CheckpointError.label: "ERROR_CHECKPOINT",
    StoppedError.label: "ERROR_STOPPED",
}


class DynamicsParser(LogParser):
    """Attaches the arrays and the summary, or says why there are none."""

    CACHE_VERSION = engine_cache_version()

    def parse(self, **kwargs: Any) -> ExitCode | None:
        if RESULT_FILE not in self.retrieved.base.repository.list_object_names():
            return self._failure()
        with self.retrieved.base.repository.as_path(RESULT_FILE) as path:
            try:
                result = read_result(path)
            except InputError as error:
                return self.fail("ERROR_UNREADABLE_RESULT", str(error).removeprefix(f"{path}: "))
        for port, node in (array_nodes(result) | standard_nodes(result)).items():
            self.out(port, node)
        records = {"settings": result.settings, "origin": result.origin, "warnings": result.warnings}
        self.out("summary", orm.Dict(result.summary | records | {"format_version": NODE_VERSION}))
        for warning in result.warnings:
            self.logger.warning(warning)
        return None

    def _failure(self) -> ExitCode | None:
        """The engine's own last word, or else the scheduler's."""
        log = self.text(LOG_FILE)
        if reported := re.search(rf"^({'|'.join(_REPORTED)}): (.*)", log, re.MULTILINE):
            return self.fail(_REPORTED[reported[1]], reported[2])
        if unknown := re.search(r"^Error: (No such option.*)", log, re.MULTILINE):
            return self.fail("ERROR_ENGINE_VERSION", f"the engine is older. {unknown[1]}")
        return self.lost("ERROR_NO_RESULT", log)
