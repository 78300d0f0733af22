"""What the work chains between a structure and its Material share: exit codes, and how failures travel up."""

from collections.abc import Callable
from typing import Any

from aiida import orm
from aiida.common import AttributeDict
from aiida.engine import ExitCode

from aiida_tdagwph.calculations.ports import optional_inputs
from aiida_tdagwph.formats.espresso.logs import fatal_error
from aiida_tdagwph.workflows.outline.stand_ins import SubmitsStandIns
from aiida_tdagwph.workflows.provenance.folders import job_log

EXIT_CODES = {
    "ERROR_INVALID_STRUCTURE": (501, "The structure is no monolayer that can be computed"),
    "ERROR_TOO_LITTLE_VACUUM": (502, "There is too little vacuum"),
    "ERROR_UNSUITABLE_PSEUDOS": (503, "The pseudopotentials cannot serve"),
    "ERROR_GRIDS_DO_NOT_MATCH": (504, "The grids do not match"),
    "ERROR_PROJECTIONS": (505, "The Wannier functions cannot be set up"),
    "ERROR_UNSUITABLE_FOLDER": (506, "An earlier stage's folder cannot serve"),
    "ERROR_METAL": (510, "The crystal has no gap"),
    "ERROR_MAGNET": (511, "The crystal is magnetic"),
    "ERROR_WANNIER_BANDS": (512, "The Wannier bands miss those of DFT"),
    "ERROR_UNSTABLE_PHONONS": (513, "The crystal is unstable"),
    "ERROR_SUM_RULE": (514, "The couplings are wrong"),
    "ERROR_RELAX_FAILED": (520, "The relaxation failed"),
    "ERROR_PW_FAILED": (521, "pw.x failed"),
    "ERROR_PH_FAILED": (522, "ph.x failed"),
    "ERROR_EPW_FAILED": (523, "epw.x failed"),
    "ERROR_CONVERSION_FAILED": (524, "A conversion of files failed"),
    "ERROR_STAGE_LOST": (525, "A stage was killed or met an exception"),
    "ERROR_GW_SETTINGS": (530, "GW or its kernel cannot be set up"),
    "ERROR_PW2BGW_FAILED": (531, "pw2bgw.x failed"),
    "ERROR_EPSILON_FAILED": (532, "BerkeleyGW's epsilon failed"),
    "ERROR_SIGMA_FAILED": (533, "BerkeleyGW's sigma failed"),
    "ERROR_KERNEL_FAILED": (534, "BerkeleyGW's kernel failed"),
    "ERROR_ABSORPTION_FAILED": (535, "BerkeleyGW's absorption failed"),
    "ERROR_P2Y_FAILED": (536, "Yambo's p2y failed"),
    "ERROR_YAMBO_FAILED": (537, "yambo failed"),
}


def optional() -> dict[str, bool]:
    """The options of a namespace that may be left out whole. `expose_inputs` empties the dictionary that it gets."""
    return {"required": False, "populate_defaults": False}


def uncached(function: Any, *inputs: orm.Data) -> Any:
    """Call a calcfunction past AiiDA's cache, whose hash has the function's source but not the code that it calls."""
    return function(*inputs, metadata={"disable_cache": True})


def within(lowest: float, highest: float) -> Callable[[Any, Any], str | None]:
    """The validator of a port that takes a number."""
    message = f"it must be from {lowest:g} to {highest:g}"
    return lambda node, _: None if node is None or lowest <= node.value <= highest else message


def define_concurrency(spec: Any) -> None:
    """The port `max_concurrent`."""
    optional_inputs(
        spec,
        orm.Int,
        validator=lambda count, _: "it must be 1 or more" if count is not None and count.value < 1 else None,
        max_concurrent="The number of jobs that run side by side; by default all.",
    )


class Stage(SubmitsStandIns):
    """Each has all the exit codes, so that a parent ends with the same one as its child."""

    @classmethod
    def define(cls, spec: Any) -> None:
        """The manual prints these notes beside the exit codes' messages.

        ERROR_INVALID_STRUCTURE: Bulk crystals, stacks of layers, layers with a loose molecule, alloys, and cells with
            two atoms in one place are all refused before any job.
        ERROR_TOO_LITTLE_VACUUM: The cell must be at least 11 Å high, and at least twice (thickness + 3.2 Å). This is
            checked before any job, and after relaxing.
        ERROR_UNSUITABLE_PSEUDOS: They are ultrasoft or PAW, not fully relativistic in a run with spin-orbit coupling,
            of mixed functionals, or of a hybrid or meta-GGA. This is checked before any job.
        ERROR_GRIDS_DO_NOT_MATCH: The k grid is not a multiple of the q grid, a grid breaks the symmetry or differs from
            an earlier folder's, or the dynamics would miss its valleys, its path or its probed points. This is
            checked before any job.
        ERROR_PROJECTIONS: The projections, and whether they give the bands that the dynamics ask for, are checked
            before any job. The windows are checked once the bands are known.
        ERROR_UNSUITABLE_FOLDER: It is cleaned, unfinished, or from another ground state, or the scf job lacks the 2D
            cut-off or fixed occupations. This is checked before any job.
        ERROR_METAL: The number of electrons is odd, or the trial or the bands show a gap below 0.05 eV.
        ERROR_MAGNET: The trial with spin found more than 0.05 μB in a cell.
        ERROR_WANNIER_BANDS: This is checked before any phonon is computed.
        ERROR_UNSTABLE_PHONONS: This is checked after each batch of q, and by the dynamics on its own grid.
        ERROR_SUM_RULE: The import found that the vertex fails the translational sum rule.
        ERROR_GW_SETTINGS: There are too many or too few bands, a keyword is reserved, the layer is anisotropic, or the
            kernel is too large.
        """
        super().define(spec)
        for label, (status, message) in EXIT_CODES.items():
            spec.exit_code(status, label, message=f"{message}: {{reason}}", invalidates_cache=True)

    def fail(self, label: str, reason: object) -> ExitCode:
        code: ExitCode = self.exit_codes[label].format(reason=reason)
        self.report(code.message or "")
        return code

    def launch(self, process: Any, label: str, inputs: dict[str, Any]) -> Any:
        """Submit a child, which the next step finds in the context under `label`."""
        metadata = {**inputs.get("metadata", {}), "call_link_label": label}
        node = self.submit(process, AttributeDict({**inputs, "metadata": metadata}))
        self.report(f"launched {label}: {node.process_label}<{node.pk}>")
        self.to_context(**{label: node})
        return node

    def failure(self, child: orm.ProcessNode, label: str) -> ExitCode | None:
        """Nothing if the child ended well. Else `label`, with the reason of the last job that it ran."""
        if child.is_finished_ok:
            return None
        jobs = [node for node in child.called_descendants if isinstance(node, orm.CalcJobNode)]
        last = max(jobs, key=lambda job: job.pk or 0, default=child)
        source = child if last.is_finished_ok else last
        reason = source.exit_message or f"it is {source.process_state and source.process_state.value}"
        if isinstance(source, orm.CalcJobNode):
            reason = fatal_error(job_log(source)) or reason  # aiida-quantumespresso only says that the log is short
        return self.fail(label, f"{reason} ({source.process_label}<{source.pk}>)")

    def passed_on(self, child: orm.ProcessNode) -> ExitCode | None:
        """The exit code of a child that has the same ones."""
        if child.exit_status:
            return ExitCode(child.exit_status, child.exit_message, invalidates_cache=True)
        return self.failure(child, "ERROR_STAGE_LOST")
