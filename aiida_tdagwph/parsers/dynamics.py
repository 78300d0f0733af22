"""From the engine's Result file to nodes."""

import re
from typing import Any

from aiida import orm
from aiida.engine import ExitCode
from aiida.parsers import Parser

from aiida_tdagwph.calculations.dynamics import LOG_FILE
from aiida_tdagwph.errors import (
    CheckpointError,
    DeviceError,
    InputError,
    NumericalError,
    StoppedError,
    TooLargeError,
    VersionError,
)
from aiida_tdagwph.formats.result_file import read_result
from aiida_tdagwph.nodes import RESULT_FILE
from aiida_tdagwph.parsers.arrays import NODE_VERSION, array_nodes

_REPORTED = {
    InputError.label: "ERROR_INVALID_INPUT",
    TooLargeError.label: "ERROR_TOO_LARGE",
    NumericalError.label: "ERROR_NUMERICAL",
    DeviceError.label: "ERROR_NO_GPU",
    VersionError.label: "ERROR_ENGINE_VERSION",
    CheckpointError.label: "ERROR_CHECKPOINT",
    StoppedError.label: "ERROR_STOPPED",
}


class DynamicsParser(Parser):
    """Attaches the arrays and the summary, or says why there are none."""

    def parse(self, **kwargs: Any) -> ExitCode | None:
        if RESULT_FILE not in self.retrieved.base.repository.list_object_names():
            return self._failure()
        with self.retrieved.base.repository.as_path(RESULT_FILE) as path:
            try:
                result = read_result(path)
            except InputError as error:
                return self._exit("ERROR_UNREADABLE_RESULT", str(error).removeprefix(f"{path}: "))
        for port, node in array_nodes(result).items():
            self.out(port, node)
        records = {"settings": result.settings, "origin": result.origin, "warnings": result.warnings}
        self.out("summary", orm.Dict(result.summary | records | {"format_version": NODE_VERSION}))
        for warning in result.warnings:
            self.logger.warning(warning)
        return None

    def _failure(self) -> ExitCode | None:
        """The engine's own last word, or else the scheduler's."""
        log = self._text(LOG_FILE)
        if reported := re.search(rf"^({'|'.join(_REPORTED)}): (.*)", log, re.MULTILINE):
            return self._exit(_REPORTED[reported[1]], reported[2])
        if unknown := re.search(r"^Error: (No such option.*)", log, re.MULTILINE):
            return self._exit("ERROR_ENGINE_VERSION", f"the engine is older. {unknown[1]}")
        if self.node.exit_status:
            return ExitCode(self.node.exit_status, self.node.exit_message, invalidates_cache=True)
        lines = (log + "\n" + self._text(self.node.get_option("scheduler_stderr") or "")).splitlines()
        return self._exit("ERROR_NO_RESULT", next((line for line in reversed(lines) if line.strip()), "it left no log"))

    def _text(self, name: str) -> str:
        repository = self.retrieved.base.repository
        if name not in repository.list_object_names():
            return ""
        return repository.get_object_content(name, "rb").decode(errors="replace")

    def _exit(self, label: str, reason: str) -> ExitCode:
        code: ExitCode = self.exit_codes[label].format(reason=reason.strip())
        return code
