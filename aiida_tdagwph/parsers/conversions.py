"""The outcome of a `tdagwph` job that converts files."""

import re
from pathlib import Path
from typing import Any

from aiida import orm
from aiida.engine import ExitCode

from aiida_tdagwph.calculations.conversions import MATERIAL_FILE, SYSTEM_FILE
from aiida_tdagwph.calculations.job import LOG_FILE, OUTPUT_FILE
from aiida_tdagwph.data.material import MaterialData
from aiida_tdagwph.errors import InputError, MismatchError, SumRuleError, TooLargeError, UnstableError, VersionError
from aiida_tdagwph.parsers.logs import LogParser
from aiida_tdagwph.versions import engine_cache_version

_REPORTED = {
    InputError.label: "ERROR_INVALID_INPUT",
    TooLargeError.label: "ERROR_INVALID_INPUT",
    VersionError.label: "ERROR_INVALID_INPUT",
    UnstableError.label: "ERROR_UNSTABLE_PHONONS",
    SumRuleError.label: "ERROR_SUM_RULE",
    MismatchError.label: "ERROR_MISMATCH",
}


class ConversionParser(LogParser):
    """The commands print nothing until their files are written."""

    CACHE_VERSION = engine_cache_version()

    def parse(self, **kwargs: Any) -> ExitCode | None:
        log = self.text(LOG_FILE)
        if reported := re.search(rf"^({'|'.join(_REPORTED)}): (.*)", log, re.MULTILINE):
            return self.fail(_REPORTED[reported[1]], reported[2])
        if not self.text(OUTPUT_FILE):
            return self.lost("ERROR_NO_RESULT", log)
        if "kernel_folders" in self.node.inputs:
            path = Path(kwargs["retrieved_temporary_folder"], SYSTEM_FILE)
            if not path.is_file():
                return self.fail("ERROR_NO_RESULT", f"{SYSTEM_FILE} did not come back")
            self.out("system", orm.SinglefileData(path))
        elif "material" in self.node.process_class.spec().outputs:
            try:
                material = MaterialData(Path(kwargs["retrieved_temporary_folder"], MATERIAL_FILE))
            except InputError as error:
                return self.fail("ERROR_NO_RESULT", str(error))
            material.label = material.base.attributes.get("name")
            self.out("material", material)
        return None
