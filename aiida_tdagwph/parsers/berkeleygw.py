"""From the logs and tables of pw2bgw.x and BerkeleyGW to nodes."""

from typing import Any

import numpy as np
from aiida import orm
from aiida.engine import ExitCode

from aiida_tdagwph.calculations import pw2bgw
from aiida_tdagwph.calculations.berkeleygw import EXCITON_FILE, QUASIPARTICLE_FILE
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.berkeleygw import energies, logs
from aiida_tdagwph.formats.berkeleygw.inputs import keywords
from aiida_tdagwph.formats.berkeleygw.matrices import NO_SCREENING
from aiida_tdagwph.formats.espresso import logs as espresso_logs
from aiida_tdagwph.formats.gw_results import Quasiparticles, screens
from aiida_tdagwph.parsers.arrays import NODE_VERSION, array_node
from aiida_tdagwph.parsers.logs import LogParser


def quasiparticle_node(table: Quasiparticles) -> orm.ArrayData:
    """Bands count from 1, and energies are in eV."""
    bands = np.array(table.bands) + 1
    partly = {} if table.computed is None or table.computed.all() else {"computed": table.computed}
    arrays = {"kpoints": table.points, "bands": bands, "mean_field": table.mean_field, "energies": table.energies}
    return array_node(arrays | partly)


class Pw2bgwParser(LogParser):
    """The files stay where they are."""

    def parse(self, **kwargs: Any) -> ExitCode | None:
        log = self.text(pw2bgw.OUTPUT_FILE)
        if reason := espresso_logs.fatal_error(log):
            return self.fail("ERROR_SPINORS" if "spinor" in reason.lower() else "ERROR_FATAL", reason)
        return None if "JOB DONE" in log else self.lost("ERROR_INCOMPLETE", log)


class BerkeleyGwParser(LogParser):
    """The exit status of these programs proves nothing, so it is not looked at."""

    def parse(self, **kwargs: Any) -> ExitCode | None:
        program = self.node.process_class.PROGRAM  # type: ignore[attr-defined]
        log, errors = self.text(f"{program}.out"), self.text(f"{program}.err")
        if reason := logs.fatal_error(errors):
            return self.fail("ERROR_DEGENERATE_BANDS" if "degenerate" in reason else "ERROR_FATAL", reason)
        if not logs.is_finished(log):
            return self.lost("ERROR_INCOMPLETE", f"{log}\n{errors}")
        asked = keywords(self.node.inputs.parameters.get_dict()) if "parameters" in self.node.inputs else {}
        values: dict[str, Any] = {
            "version": logs.version(log),
            "warnings": logs.warnings_in(errors),
            "format_version": NODE_VERSION,
        }
        try:
            if program == "epsilon":
                values["inverse_heads"] = _heads(log, len(asked.get("qpoints", [])))
            elif program == "sigma":
                self.out("quasiparticles", self._quasiparticles(len(asked.get("kpoints", []))))
            elif program == "absorption":
                levels, strengths = energies.parse_excitons(self.text(EXCITON_FILE), EXCITON_FILE)
                self.out("excitons", array_node({"energies": levels, "strengths": strengths}))
        except InputError as error:
            return self.fail("ERROR_INVALID_RESULT", str(error))
        self.out("output_parameters", orm.Dict(values))
        return None

    def _quasiparticles(self, asked: int) -> orm.ArrayData:
        table = energies.parse_quasiparticles(self.text(QUASIPARTICLE_FILE), QUASIPARTICLE_FILE)
        if len(table.points) < asked:
            raise InputError(f"{QUASIPARTICLE_FILE} has {len(table.points)} of the {asked} k points")
        return quasiparticle_node(table)


def _heads(log: str, asked: int) -> list[float]:
    heads = logs.inverse_heads(log)
    if len(heads) < max(asked, 1):
        raise InputError(f"it has inverted the matrices of {len(heads)} of the {asked} q points")
    if wrong := [(number, head) for number, head in enumerate(heads, start=1) if not screens(head)]:
        raise InputError(f"the head of ε⁻¹ at q number {wrong[0][0]} is {wrong[0][1]:g}; {NO_SCREENING}")
    return heads.tolist()
