"""From the logs and databases of p2y and yambo to nodes. The exit status of these programs proves nothing."""

from pathlib import Path
from typing import Any

from aiida import orm
from aiida.engine import ExitCode

from aiida_tdagwph.calculations.yambo import JOB, QUASIPARTICLE_FILE, SAVE_FILE, SETUP
from aiida_tdagwph.errors import InputError, MismatchError
from aiida_tdagwph.formats.yambo import databases, logs
from aiida_tdagwph.parsers.arrays import NODE_VERSION
from aiida_tdagwph.parsers.berkeleygw import quasiparticle_node
from aiida_tdagwph.parsers.logs import LogParser


class _ReportParser(LogParser):
    def texts(self, *beginnings: str) -> str:
        """The files whose names begin so, since Yambo lists in a name all that the run did."""
        names = self.retrieved.base.repository.list_object_names()
        return "\n".join(self.text(name) for start in beginnings for name in sorted(names) if name.startswith(start))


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
        if reason := logs.fatal_error(f"{self.texts('r_', 'r-', 'l_')}\n{log}"):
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
                corrections = databases.read_corrections(folder / Path(QUASIPARTICLE_FILE).name, save)
            except (InputError, MismatchError) as error:
                return self.fail("ERROR_INVALID_RESULT", str(error).replace(f"{folder}/", ""))
            self.out("quasiparticles", quasiparticle_node(corrections.table))
            values |= {"plane_waves": corrections.plane_waves, "degenerate_splitting_ev": corrections.splitting}
        if ignored:
            self.logger.warning(f"yambo ignored {', '.join(ignored)}; check the spelling")
        self.out("output_parameters", orm.Dict(values | {"ignored": ignored, "format_version": NODE_VERSION}))
        return None
