"""The work chain around one dynamics job."""

from typing import Any

from aiida import orm
from aiida.common import AttributeDict
from aiida.engine import BaseRestartWorkChain, ProcessHandlerReport, process_handler, while_

from aiida_tdagwph.calculations.dynamics import DynamicsCalculation
from aiida_tdagwph.nodes import load_result

__all__ = ["DynamicsBaseWorkChain", "load_result"]

_JOB = DynamicsCalculation.exit_codes


class DynamicsBaseWorkChain(BaseRestartWorkChain):
    """Runs `DynamicsCalculation`, and once more if the job was lost through no fault of its input."""

    _process_class = DynamicsCalculation

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.expose_inputs(DynamicsCalculation, namespace="dynamics")
        spec.expose_outputs(DynamicsCalculation)
        attempts = while_(cls.should_run_process)(cls.run_process, cls.inspect_process)  # type: ignore[arg-type]
        spec.outline(cls.setup, attempts, cls.results)
        spec.exit_code(410, "ERROR_UNRECOVERABLE", message="{reason}")
        spec.exit_code(420, "ERROR_JOB_LOST_TWICE", message="The job was lost twice. {reason}")

    def setup(self) -> None:
        super().setup()
        self.ctx.inputs = AttributeDict(self.exposed_inputs(DynamicsCalculation, "dynamics"))
        self.ctx.lost = False

    @process_handler(
        priority=500,
        exit_codes=[
            _JOB.ERROR_INVALID_INPUT,
            _JOB.ERROR_TOO_LARGE,
            _JOB.ERROR_NUMERICAL,
            _JOB.ERROR_SCHEDULER_OUT_OF_MEMORY,
            _JOB.ERROR_SCHEDULER_OUT_OF_WALLTIME,
        ],
    )
    def handle_unrecoverable(self, node: orm.CalcJobNode) -> ProcessHandlerReport:
        """The same job would fail in the same way, so stop and pass its reason on."""
        return ProcessHandlerReport(True, self.exit_codes.ERROR_UNRECOVERABLE.format(reason=node.exit_message))

    @process_handler(
        priority=400,
        exit_codes=[_JOB.ERROR_NO_RESULT, _JOB.ERROR_UNREADABLE_RESULT, _JOB.ERROR_SCHEDULER_NODE_FAILURE],
    )
    def handle_lost_job(self, node: orm.CalcJobNode) -> ProcessHandlerReport:
        """A killed job or a damaged transfer may be bad luck, so try once more."""
        if self.ctx.lost:
            return ProcessHandlerReport(True, self.exit_codes.ERROR_JOB_LOST_TWICE.format(reason=node.exit_message))
        self.ctx.lost = True
        return ProcessHandlerReport(True)
