"""From the logs of epw.x to nodes."""

from pathlib import Path
from typing import Any

from aiida import orm
from aiida.engine import ExitCode

from aiida_tdagwph.calculations.epw import HAMILTONIAN_FILE, OUTPUT_FILE, WANNIER_LOG
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.espresso import logs as espresso_logs
from aiida_tdagwph.formats.text import read_text
from aiida_tdagwph.parsers.arrays import NODE_VERSION, array_node
from aiida_tdagwph.parsers.logs import LogParser


class EpwParser(LogParser):
    """The vertex stays where it is."""

    def parse(self, **kwargs: Any) -> ExitCode | None:
        log, wannier_log = self.text(OUTPUT_FILE), self.text(WANNIER_LOG)
        if reason := espresso_logs.fatal_error(log + wannier_log):
            return self.fail("ERROR_FATAL", reason)
        version = espresso_logs.epw_version(log)
        if version is None or "Total program execution" not in log:
            return self.lost("ERROR_INCOMPLETE", log)
        self.out("output_parameters", orm.Dict({"epw_version": version, "format_version": NODE_VERSION}))
        if "wannier_folder" in self.node.inputs:
            return None
        try:
            text = read_text(Path(kwargs["retrieved_temporary_folder"], HAMILTONIAN_FILE))
            grid = Grid(tuple(self.node.inputs.kpoints.get_kpoints_mesh()[0]))
            centres, spreads = espresso_logs.wannier_centres(wannier_log)
            arrays = {"hamiltonian": espresso_logs.wannier_hamiltonian(text, grid), "centres": centres}
        except InputError as error:
            return self.fail("ERROR_UNREADABLE_WANNIER_FUNCTIONS", str(error))
        units = {"hamiltonian": "eV", "centres": "angstrom", "spreads": "angstrom^2"}
        self.out("wannier_functions", array_node(arrays | {"spreads": spreads}, units=units))
        return None
