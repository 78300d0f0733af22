"""A work chain that runs groups of jobs, one group after the other."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from aiida import orm
from aiida.engine import ExitCode, while_

from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.berkeleygw.inputs import keywords
from aiida_tdagwph.workflows.outline.stage import Stage, define_concurrency

FOLDER_PORTS = "parent_folder", "wavefunction_folder", "shifted_folder", "epsilon_folder", "subsampled_folder"


class PlannedJob(NamedTuple):
    process: Any
    inputs: dict[str, Any]
    failure: str  # the label of the exit code if it fails


def with_keywords(inputs: Mapping[str, Any], defaults: dict[str, Any], fixed: dict[str, Any]) -> dict[str, Any]:
    """A job's inputs, with the user's keywords over `defaults`. One that is `fixed` too is an error."""
    asked = keywords(inputs["parameters"].get_dict()) if "parameters" in inputs else {}
    if taken := asked.keys() & fixed.keys():
        raise InputError(f"the keyword {min(taken)} is set by the work chain, from its other inputs")
    return {**inputs, "parameters": orm.Dict(defaults | asked | fixed)}


class JobSequence(Stage):
    """A subclass sets `ctx.groups` in `plan`, and makes each job's inputs only when its turn has come."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        define_concurrency(spec)
        batches = while_(cls.has_jobs_left)(cls.run_jobs, cls.inspect_jobs)  # type: ignore[arg-type]
        spec.outline(cls.plan, batches, cls.gather)

    def plan(self) -> ExitCode | None:
        raise NotImplementedError

    def job(self, label: str) -> PlannedJob | None:
        """None if it is not needed after all."""
        raise NotImplementedError

    def gather(self) -> None:
        raise NotImplementedError

    def verdict(self, label: str, failure: str) -> ExitCode | None:
        """Nothing if the chain can go on after this job."""
        return self.failure(self.ctx[label], failure)

    def folder(self, label: str) -> orm.RemoteData:
        return self.ctx[label].outputs.remote_folder

    def has_jobs_left(self) -> bool:
        return bool(self.ctx.groups)

    def run_jobs(self) -> ExitCode | None:
        group = self.ctx.groups.pop(0)
        count = self.inputs.max_concurrent.value if "max_concurrent" in self.inputs else len(group)
        self.ctx.groups[:0] = [group[count:]] * (len(group) > count)
        try:
            jobs = {label: job for label in group[:count] if (job := self.job(label))}
        except InputError as error:
            return self.fail("ERROR_GW_SETTINGS", error)
        self.ctx.running = {label: job.failure for label, job in jobs.items()}
        for label, job in jobs.items():
            self.launch(job.process, label, job.inputs)
        return None

    def inspect_jobs(self) -> ExitCode | None:
        verdicts = (self.verdict(label, failure) for label, failure in self.ctx.running.items())
        return next((code for code in verdicts if code is not None), None)
