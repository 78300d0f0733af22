"""aiida-quantumespresso's processes, made to survive a killed daemon as ours do. Checkpoints name these classes."""

from typing import Any

from aiida import orm
from aiida.engine import Process
from aiida_quantumespresso.calculations.pw import PwCalculation
from aiida_quantumespresso.workflows.pw.base import PwBaseWorkChain
from aiida_quantumespresso.workflows.pw.relax import PwRelaxWorkChain

from aiida_tdagwph.calculations.job import RunsOnce
from aiida_tdagwph.workflows.outline.once import SubmitsOnce


class SubmitsStandIns(SubmitsOnce):
    def submit(self, process: Any, inputs: dict[str, Any] | None = None, **kwargs: Any) -> orm.ProcessNode:
        return super().submit(_STAND_INS.get(process, process), inputs, **kwargs)


class _StandIn(Process):
    def _setup_db_record(self) -> None:
        """The node names the original, which is what queries, the cache and aiida-quantumespresso's tools look for."""
        super()._setup_db_record()
        original: Any = type(self).__bases__[-1]
        self.node.set_process_type(original.build_process_type())
        self.node.set_process_label(original.__name__)
        self.node.base.attributes.set_many(self.runner.plugin_version_provider.get_version_info(original))


class PwStandIn(_StandIn, RunsOnce, PwCalculation):
    pass


class PwBaseStandIn(_StandIn, SubmitsStandIns, PwBaseWorkChain):
    pass


class PwRelaxStandIn(_StandIn, SubmitsStandIns, PwRelaxWorkChain):
    pass


_STAND_INS = {PwCalculation: PwStandIn, PwBaseWorkChain: PwBaseStandIn, PwRelaxWorkChain: PwRelaxStandIn}
