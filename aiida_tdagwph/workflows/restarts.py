"""The work chains around one job of Quantum ESPRESSO or a GW code, which run it again when that can help."""

from collections.abc import Mapping
from typing import Any

from aiida import orm
from aiida.common import AttributeDict
from aiida.engine import ProcessBuilder, ProcessHandlerReport, process_handler, while_
from aiida_quantumespresso.workflows.ph.base import PhBaseWorkChain

from aiida_tdagwph.calculations import berkeleygw, yambo
from aiida_tdagwph.calculations.epw import EpwCalculation
from aiida_tdagwph.calculations.ph import PhPointCalculation
from aiida_tdagwph.calculations.pw2bgw import Pw2bgwCalculation
from aiida_tdagwph.calculations.resources import fewer_ranks, rank_counts
from aiida_tdagwph.formats.espresso.logs import fatal_error
from aiida_tdagwph.formats.yambo import logs as yambo_logs
from aiida_tdagwph.workflows.builders.parts import Overrides, job_builder
from aiida_tdagwph.workflows.outline.cleaning import RestartChain
from aiida_tdagwph.workflows.provenance.folders import job_log

_PH, _EPW = PhPointCalculation.exit_codes, EpwCalculation.exit_codes
_YAMBO = yambo.YamboCalculation.exit_codes
WEAKEST_MIXING = 0.05
MOST_ITERATIONS = 100  # that ph.x 6.7 allows


class PhPointWorkChain(RestartChain, PhBaseWorkChain):
    """aiida-quantumespresso's `PhBaseWorkChain` for one q. It continues only from a job that stopped in good order.

    If the scheduler ends a job, that job is repeated and told to stop sooner.
    """

    _process_class = PhPointCalculation

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)  # type: ignore[no-untyped-call]
        spec.expose_outputs(PhPointCalculation)

    def create_merged_output(self) -> None:
        """The last job has the whole dynamical matrix. The parent's merging loses that of a single q."""

    @process_handler(priority=610, exit_codes=_PH.ERROR_SCHEDULER_OUT_OF_WALLTIME)
    def handle_scheduler_out_of_walltime(self, node: orm.CalcJobNode) -> ProcessHandlerReport:
        """The job may have been killed while it wrote, so the next starts where this one did, and stops sooner."""
        values = self.ctx.inputs.parameters["INPUTPH"]
        if "max_seconds" in values:
            values["max_seconds"] /= 2
        self.report(f"job {node.pk} failed; repeating it with max_seconds = {values.get('max_seconds')}")
        return ProcessHandlerReport(True)

    @process_handler(priority=410, exit_codes=_PH.ERROR_CONVERGENCE_NOT_REACHED)
    def handle_convergence_not_reached(self, node: orm.CalcJobNode) -> ProcessHandlerReport:
        """Begin anew, and mix more gently. The parent's longer history is more than ph.x 6.7 accepts."""
        values = self.ctx.inputs.parameters["INPUTPH"]
        mixing = values.get("alpha_mix(1)", self.defaults.alpha_mix) / 2
        if mixing < WEAKEST_MIXING:
            return ProcessHandlerReport(True, self.exit_codes.ERROR_UNRECOVERABLE_FAILURE)
        values.update({"alpha_mix(1)": mixing, "niter_ph": max(values.get("niter_ph", 0), MOST_ITERATIONS)})
        self.ctx.restart_calc, self.ctx.inputs.parent_folder = None, self.inputs.ph.parent_folder
        self.report(f"job {node.pk} failed; beginning anew with alpha_mix = {mixing}")
        return ProcessHandlerReport(True)

    @process_handler(priority=400, exit_codes=[_PH.ERROR_OUTPUT_STDOUT_INCOMPLETE, _PH.ERROR_SCHEDULER_NODE_FAILURE])
    def handle_lost_job(self, node: orm.CalcJobNode) -> ProcessHandlerReport:
        """One that was killed may be bad luck, so try once more."""
        if self.ctx.get("lost") or fatal_error(job_log(node)):
            return ProcessHandlerReport(True, self.exit_codes.ERROR_UNRECOVERABLE_FAILURE)
        self.ctx.lost = True
        self.report(f"job {node.pk} failed; repeating it")
        return ProcessHandlerReport(True)


class _Repeating(RestartChain):
    """Unless a subclass keeps something, each job begins anew. All have epw.x's exit codes."""

    _namespace = "job"

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.expose_inputs(cls._process_class, namespace=cls._namespace)
        spec.inputs[cls._namespace].help = "The inputs of the job."
        spec.expose_outputs(cls._process_class)
        spec.inputs["max_iterations"].default = lambda: orm.Int(3)
        attempts = while_(cls.should_run_process)(cls.run_process, cls.inspect_process)  # type: ignore[arg-type]
        spec.outline(cls.setup, attempts, cls.results)

    @classmethod
    def get_builder_from_protocol(
        cls,
        code: orm.AbstractCode | str,
        protocol: str | None = None,
        overrides: Overrides = None,
        *,
        options: Mapping[str, Any] | None = None,
    ) -> ProcessBuilder:
        """A builder with the code, and with the resources and the wall time that the protocols give its job."""
        return job_builder(cls, cls._namespace, code, protocol, overrides, options)

    def setup(self) -> None:
        super().setup()
        self.ctx.inputs = AttributeDict(self.exposed_inputs(self.process_class, self._namespace))

    @process_handler(priority=500, exit_codes=_EPW.ERROR_SCHEDULER_OUT_OF_WALLTIME)
    def handle_wall_time(self, node: orm.CalcJobNode) -> ProcessHandlerReport | None:
        """Ask for twice the time."""
        if not (seconds := node.get_option("max_wallclock_seconds")):
            return None
        self.ctx.inputs.metadata.options.max_wallclock_seconds = 2 * seconds
        self.report(f"job {node.pk} ran out of time; asking for {2 * seconds} s")
        return ProcessHandlerReport(True)

    @process_handler(priority=400, exit_codes=[_EPW.ERROR_INCOMPLETE, _EPW.ERROR_SCHEDULER_NODE_FAILURE])
    def handle_lost_job(self, node: orm.CalcJobNode) -> ProcessHandlerReport | None:
        """One that was killed may be bad luck, so try once more."""
        if self.ctx.get("lost"):
            return None
        self.ctx.lost = True
        return ProcessHandlerReport(True)


class EpwBaseWorkChain(_Repeating):
    """Runs `tdagwph.epw`, and repeats a job that was killed or ran out of time."""

    _process_class, _namespace = EpwCalculation, "epw"


class Pw2bgwBaseWorkChain(_Repeating):
    """Runs `tdagwph.pw2bgw`, and repeats a job that was killed or ran out of time."""

    _process_class = Pw2bgwCalculation


class EpsilonBaseWorkChain(_Repeating):
    """Runs `tdagwph.epsilon`, and repeats a job that was killed or ran out of time."""

    _process_class = berkeleygw.EpsilonCalculation


class SigmaBaseWorkChain(_Repeating):
    """Runs `tdagwph.sigma`, and repeats a job that was killed or ran out of time."""

    _process_class = berkeleygw.SigmaCalculation


class KernelBaseWorkChain(_Repeating):
    """Runs `tdagwph.kernel`, and repeats a job that was killed or ran out of time."""

    _process_class = berkeleygw.KernelCalculation


class AbsorptionBaseWorkChain(_Repeating):
    """Runs `tdagwph.absorption`, and repeats a job that was killed or ran out of time."""

    _process_class = berkeleygw.AbsorptionCalculation


class P2yBaseWorkChain(_Repeating):
    """Runs `tdagwph.p2y`, and repeats a job that was killed or ran out of time."""

    _process_class = yambo.P2yCalculation


class YamboBaseWorkChain(_Repeating):
    """Runs `tdagwph.yambo`, and continues a job that was killed or ran out of time from the screening that it finished.

    If yambo cannot share its work among the ranks, the next job leaves the lay-out to yambo, or else has fewer ranks.
    """

    _process_class = yambo.YamboCalculation

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.inputs["max_iterations"].default = lambda: orm.Int(5)

    @process_handler(priority=900)
    def keep_screening(self, node: orm.CalcJobNode) -> None:
        """For any next job; the handlers below decide whether there is one. A failing node may lose closed files."""
        crashed = node.exit_status == _YAMBO.ERROR_SCHEDULER_NODE_FAILURE.status
        if node.is_failed and not crashed and (finished := yambo.computed_fragments(node)):
            self.ctx.inputs.screening_folder = node.outputs.remote_folder
            self.ctx.lost = False  # a job that got on may be killed again
            self.report(f"job {node.pk} failed, but finished the screening of {len(finished)} q")

    @process_handler(priority=450, exit_codes=_YAMBO.ERROR_FATAL)
    def handle_parallel_structure(self, node: orm.CalcJobNode) -> ProcessHandlerReport | None:
        """yambo's own lay-out needs a number of ranks whose prime factors fit the numbers of bands, k and q."""
        if not yambo_logs.misfit_of_ranks(node.exit_message or ""):
            return None
        values = self.ctx.inputs.parameters.get_dict() if "parameters" in self.ctx.inputs else {}
        if layout := [name for name in values if name.lower().endswith(("_cpu", "_roles"))]:
            self.ctx.inputs.parameters = orm.Dict({name: values[name] for name in values if name not in layout})
            self.report(f"the parallel structure of job {node.pk} does not fit; leaving out {', '.join(layout)}")
            return ProcessHandlerReport(True)
        if resources := fewer_ranks(node.get_option("resources") or {}, rank_counts(node)[0]):
            self.ctx.inputs.metadata.options.resources = resources
            self.report(f"yambo found no parallel structure for job {node.pk}; asking for {resources}")
            return ProcessHandlerReport(True)
        return None

    @process_handler(priority=440, exit_codes=_YAMBO.ERROR_FATAL)
    def handle_unreadable_database(self, node: orm.CalcJobNode) -> ProcessHandlerReport | None:
        """A copied screening may be damaged. And a rank may open a file that another has just begun to write."""
        if (name := yambo_logs.unreadable_database(node.exit_message or "")) is None:
            return None
        if name.startswith(("ndb.pp", "ndb.dipoles")) and "screening_folder" in node.inputs:
            self.ctx.inputs.pop("screening_folder")
        elif name.startswith("ndb.pp") or rank_counts(node)[0] == 1:
            return None
        self.report(f"job {node.pk} could not read {name}; repeating it without that file")
        return ProcessHandlerReport(True)
