"""The work chain around one dynamics job."""

import re
from collections.abc import Mapping
from typing import Any

from aiida import orm
from aiida.common import AttributeDict
from aiida.engine import ProcessBuilder, ProcessHandlerReport, process_handler, while_
from aiida_quantumespresso.workflows.protocols.utils import recursive_merge

from aiida_tdagwph.calculations.dynamics import DynamicsCalculation, job_settings
from aiida_tdagwph.calculations.resources import rank_counts
from aiida_tdagwph.data.material import MaterialData
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.nodes import load_result
from aiida_tdagwph.workflows.builders.parts import Overrides
from aiida_tdagwph.workflows.builders.protocols import WALL_TIME, filled_builder, read_overrides, with_one_process
from aiida_tdagwph.workflows.outline.cleaning import RestartChain

__all__ = ["DynamicsBaseWorkChain", "load_result"]

_JOB = DynamicsCalculation.exit_codes
# The same job would fail in the same way.
_FINAL = {
    _JOB.ERROR_INVALID_INPUT.status: "ERROR_UNRECOVERABLE",
    _JOB.ERROR_NUMERICAL.status: "ERROR_DIVERGED",
    _JOB.ERROR_NO_GPU.status: "ERROR_NO_GPU",
    _JOB.ERROR_ENGINE_VERSION.status: "ERROR_ENGINE_VERSION",
    _JOB.ERROR_UNSTABLE_PHONONS.status: "ERROR_UNSTABLE_PHONONS",
}
STALLS = 2  # jobs in a row that may end without a sign of progress


class DynamicsBaseWorkChain(RestartChain):
    """Runs `DynamicsCalculation`, and goes on from its checkpoint if it runs out of time or is lost."""

    _process_class = DynamicsCalculation

    @classmethod
    def define(cls, spec: Any) -> None:
        """The exit codes repeat the message of the last job.

        ERROR_UNRECOVERABLE: The engine refused its input (310), or a checkpoint (315). After a bad checkpoint the run
            first starts again once, unless you gave that checkpoint.
        ERROR_OUT_OF_MEMORY: The engine (311) or the scheduler (110) found too little memory, and no larger team
            of ranks or smaller batch is left to try.
        ERROR_DIVERGED: The propagation lost its accuracy (312).
        ERROR_NO_GPU: The job had no usable GPU (313).
        ERROR_ENGINE_VERSION: The first two numbers of the engine's version differ from the plugin's (314).
        ERROR_JOB_LOST_TWICE: After a job without a result (320) or a failed node (140), the run continues from its
            checkpoint only once.
        ERROR_TRUNCATED_RESULT: After an unreadable result (321), the job is repeated only once.
        ERROR_OUT_OF_WALLTIME: A stopped job (330 or 120) is continued from its checkpoint, until there have been
            `max_iterations` (50) jobs, or two in a row without progress.
        ERROR_UNSTABLE_PHONONS: A phonon is imaginary on the run's grid (316).
        """
        super().define(spec)
        spec.expose_inputs(DynamicsCalculation, namespace="dynamics")
        spec.inputs["dynamics"].help = "The inputs of `tdagwph.dynamics`."
        spec.expose_outputs(DynamicsCalculation)
        spec.inputs["max_iterations"].default = lambda: orm.Int(50)
        attempts = while_(cls.should_run_process)(cls.run_process, cls.inspect_process)  # type: ignore[arg-type]
        spec.outline(cls.setup, attempts, cls.results)
        for status, label, message in (
            (410, "ERROR_UNRECOVERABLE", "{reason}"),
            (411, "ERROR_OUT_OF_MEMORY", "{reason}"),
            (412, "ERROR_DIVERGED", "{reason}"),
            (413, "ERROR_NO_GPU", "{reason}"),
            (414, "ERROR_ENGINE_VERSION", "{reason}"),
            (420, "ERROR_JOB_LOST_TWICE", "The job was lost twice. {reason}"),
            (421, "ERROR_TRUNCATED_RESULT", "The job failed twice. {reason}"),
            (430, "ERROR_OUT_OF_WALLTIME", "The run does not get through in this wall time; raise it. {reason}"),
            (513, "ERROR_UNSTABLE_PHONONS", "{reason}"),  # as for a Material's coarse grid
        ):
            spec.exit_code(status, label, message=message, invalidates_cache=True)

    @classmethod
    def get_builder_from_protocol(
        cls,
        code: orm.AbstractCode | str,
        material: MaterialData,
        protocol: str | None = None,
        overrides: Overrides = None,
        *,
        parameters: Mapping[str, Any] | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> ProcessBuilder:
        """A builder for one rank, unless the `options` ask for more. The `parameters` are the tables of a run file."""
        if protocol is not None:
            raise InputError("a protocol concerns the Material alone; the dynamics take [solver] accuracy and refine")
        code = code if isinstance(code, orm.AbstractCode) else orm.load_code(code)
        assert code.computer is not None
        chosen = with_one_process({"max_wallclock_seconds": WALL_TIME, **(options or {})}, code.computer)
        job = {
            "code": code,
            "material": material,
            "parameters": dict(parameters or {}),
            "metadata": {"options": chosen},
        }
        return filled_builder(cls, recursive_merge({"dynamics": job}, read_overrides(overrides)))

    def setup(self) -> None:
        super().setup()
        self.ctx.inputs = AttributeDict(self.exposed_inputs(DynamicsCalculation, "dynamics"))
        self.ctx.lost, self.ctx.done, self.ctx.stalls = False, "0.000%", 0

    def _end(self, label: str, node: orm.CalcJobNode) -> ProcessHandlerReport:
        return ProcessHandlerReport(True, self.exit_codes[label].format(reason=node.exit_message))

    def _go_on_from(self, node: orm.CalcJobNode) -> ProcessHandlerReport:
        self.ctx.inputs.parent_folder = node.outputs.remote_folder
        self.report(f"going on from the checkpoint of job {node.pk}. {node.exit_message}")
        return ProcessHandlerReport(True)

    @process_handler(priority=500, exit_codes=[code for code in _JOB.values() if code.status in _FINAL])
    def handle_unrecoverable(self, node: orm.CalcJobNode) -> ProcessHandlerReport:
        """Stop, and pass the reason on."""
        return self._end(_FINAL[node.exit_status or 0], node)

    @process_handler(priority=480, exit_codes=[_JOB.ERROR_TOO_LARGE, _JOB.ERROR_SCHEDULER_OUT_OF_MEMORY])
    def handle_out_of_memory(self, node: orm.CalcJobNode) -> ProcessHandlerReport:
        """The engine says whether it can make do with less. A job that the scheduler killed could say nothing."""
        frugal = (node.get_option("frugal") or 0) + 1
        if node.exit_status == _JOB.ERROR_TOO_LARGE.status:
            hopeful = f"--frugal {frugal}" in (node.exit_message or "")
        else:
            solver, trajectories = (settings := job_settings(self.ctx.inputs)).solver, settings.phonons.trajectories
            shareable = solver.capabilities.ranks and solver.ranks_per_trajectory is None
            hopeful = shareable and min(rank_counts(node)[0], trajectories or 1) >= 2**frugal
        if not hopeful or self.ctx.iteration >= self.inputs.max_iterations.value:
            return self._end("ERROR_OUT_OF_MEMORY", node)
        metadata = self.ctx.inputs.get("metadata", {})
        self.ctx.inputs.metadata = {**metadata, "options": {**metadata.get("options", {}), "frugal": frugal}}
        return self._go_on_from(node)

    @process_handler(priority=450, exit_codes=[_JOB.ERROR_STOPPED, _JOB.ERROR_SCHEDULER_OUT_OF_WALLTIME])
    def handle_wall_time(self, node: orm.CalcJobNode) -> ProcessHandlerReport:
        """Go on as long as the jobs get further."""
        done = re.search(r"[\d.]+%", node.exit_message or "")
        if done is None or done[0] == self.ctx.done:
            self.ctx.stalls += 1
        else:
            self.ctx.lost, self.ctx.done, self.ctx.stalls = False, done[0], 0
        if self.ctx.stalls >= STALLS or self.ctx.iteration >= self.inputs.max_iterations.value:
            return self._end("ERROR_OUT_OF_WALLTIME", node)
        return self._go_on_from(node)

    @process_handler(priority=420, exit_codes=[_JOB.ERROR_CHECKPOINT])
    def handle_bad_checkpoint(self, node: orm.CalcJobNode) -> ProcessHandlerReport:
        """One that was damaged on the way is dropped. One that the user gave is the user's to judge."""
        if self.ctx.iteration == 1 or self.ctx.lost:
            return self._end("ERROR_UNRECOVERABLE", node)
        self.ctx.lost = True
        self.ctx.inputs.pop("parent_folder", None)
        return ProcessHandlerReport(True)

    @process_handler(
        priority=400,
        exit_codes=[_JOB.ERROR_NO_RESULT, _JOB.ERROR_UNREADABLE_RESULT, _JOB.ERROR_SCHEDULER_NODE_FAILURE],
    )
    def handle_lost_job(self, node: orm.CalcJobNode) -> ProcessHandlerReport:
        """A killed job or a damaged transfer may be bad luck, so try once more."""
        truncated = node.exit_status == _JOB.ERROR_UNREADABLE_RESULT.status
        if self.ctx.lost:
            return self._end("ERROR_TRUNCATED_RESULT" if truncated else "ERROR_JOB_LOST_TWICE", node)
        self.ctx.lost = True
        # A finished job has cleared its checkpoint, so the one that it began with serves again.
        return ProcessHandlerReport(True) if truncated else self._go_on_from(node)
