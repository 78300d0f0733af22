"""From the logs and databases of p2y and yambo to nodes. The exit status of these programs proves nothing."""

from pathlib import Path
from typing import Any

from aiida import orm
from aiida.engine import ExitCode

from aiida_tdagwph.calculations.yambo import JOB, QUASIPARTICLE_FILE, SAVE_FILE, SETUP, retrieved_texts
from aiida_tdagwph.errors import InputError, MismatchError
from aiida_tdagwph.formats.yambo import databases, logs
from aiida_tdagwph.formats.yambo.quasiparticles import read_corrections, tabulate
from aiida_tdagwph.formats.yambo.reports import RunReport
from aiida_tdagwph.parsers.arrays import NODE_VERSION
from aiida_tdagwph.parsers.berkeleygw import quasiparticle_node
from aiida_tdagwph.parsers.logs import LogParser


class _ReportParser(LogParser):
    def texts(self, *beginnings: str) -> str:
        return "\n".join(retrieved_texts(self.retrieved, *beginnings))


class P2yParser(_ReportParser):
    """The files stay where they are."""

    def parse(self, **kwargs: Any) -> ExitCode | None:
        log = self.texts("l_", "l-", "p2y.out")
        if reason := logs.fatal_error(log) or logs.abort(self.texts("l_", "l-"), self.text("p2y.out")):
            return self.fail("ERROR_FATAL", reason)
        return None if logs.is_converted(log) else self.lost("ERROR_INCOMPLETE", log)


class YamboParser(_ReportParser):
    """The screening stays where it is."""

    def parse(self, **kwargs: Any) -> ExitCode | None:
        log, report = self.texts(f"l_{SETUP}", f"{SETUP}.out", f"l-{JOB}", f"{JOB}.out"), self.texts(f"r-{JOB}")
        error = logs.fatal_error(f"{self.texts('r_', 'r-', 'l_')}\n{log}")
        if reason := error or logs.abort(self.texts(f"l-{JOB}"), self.text(f"{JOB}.out")):
            return self.fail("ERROR_FATAL", reason)
        if not logs.is_finished(report):
            return self.lost("ERROR_INCOMPLETE", log)
        given = self.node.inputs.parameters.get_dict() if "parameters" in self.node.inputs else {}
        asked = [name for name, value in given.items() if value is not False]
        ignored = logs.ignored_variables(report, asked)
        if asked and ignored == asked:
            return self.fail("ERROR_INVALID_RESULT", "it used none of its input")
        if loss := logs.lost_plane_waves(report):
            return self.fail("ERROR_INVALID_RESULT", loss)
        values: dict[str, Any] = {"version": logs.version(report), "warnings": logs.warnings_in(report)}
        if "dyson" in asked:
            folder = Path(kwargs["retrieved_temporary_folder"])
            try:
                save = databases.read_save(folder / Path(SAVE_FILE).name)
                corrections = read_corrections(folder / Path(QUASIPARTICLE_FILE).name, save)
                table, splitting = tabulate(save.mean_field, corrections.shifts)
            except (InputError, MismatchError) as fault:
                return self.fail("ERROR_INVALID_RESULT", str(fault).replace(f"{folder}/", ""))
            self.out("quasiparticles", quasiparticle_node(table))
            values["plane_waves"] = RunReport(report).plane_waves or corrections.sums.plane_waves
            values["degenerate_splitting_ev"] = splitting
        if ignored:
            self.logger.warning(f"yambo ignored {', '.join(ignored)}; check the spelling")
        self.out("output_parameters", orm.Dict(values | {"ignored": ignored, "format_version": NODE_VERSION}))
        return None
