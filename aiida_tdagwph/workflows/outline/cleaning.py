"""Removing the remote folders of a run. The results are there by then, so no failure here may cost them."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

from aiida import orm
from aiida.engine import BaseRestartWorkChain, Process

from aiida_tdagwph.workflows.outline.once import SubmitsOnce


def clean_folders(process: Process) -> None:
    """Remove the folders of the jobs that this process ran itself, and report those that stay."""
    process.report(f"cleaned {clean_descendants(process.node, process.logger.warning)} remote folders")


def clean_descendants(node: orm.ProcessNode, complain: Callable[[str], None]) -> int:
    """Likewise for a process that has ended. It returns how many are gone."""
    by_computer = defaultdict(list)
    for job in node.called_descendants:
        # A job from the cache shares its folder with another run.
        is_original = isinstance(job, orm.CalcJobNode) and not job.base.caching.is_created_from_cache
        if is_original and "remote_folder" in job.outputs:
            by_computer[job.outputs.remote_folder.computer.label].append(job)
    cleaned = 0
    for label, jobs in by_computer.items():
        reason = _clean_on_one_computer(jobs)
        left = sorted(job.pk or 0 for job in jobs if not job.outputs.remote_folder.is_cleaned)
        cleaned += len(jobs) - len(left)
        if left:
            complain(
                f"{len(left)} remote folders on {label} could not be cleaned: {reason}. The results are not affected; "
                f"`verdi calcjob cleanworkdir {' '.join(map(str, left))}` tries again"
            )
    return cleaned


def _clean_on_one_computer(jobs: list[Any]) -> str | None:
    """Over one connection, since each that fails may take minutes. It returns the reason of the last failure."""
    reason = None
    try:
        with jobs[0].get_transport() as transport:
            for job in jobs:
                try:
                    _remove_folder(job, transport)
                except OSError as error:
                    reason = str(error)
    except Exception as error:  # each transport has exceptions of its own
        reason = f"{type(error).__name__}: {error}"
    return reason


def _remove_folder(job: Any, transport: Any) -> None:
    job.base.caching.is_valid_cache = False  # or a later run would build on files that are gone
    folder = job.outputs.remote_folder
    if transport.path_exists(path := folder.get_remote_path()):
        transport.rmtree(path)
    if transport.path_exists(path):
        raise OSError(f"{path} is still there")
    folder.base.extras.set(folder.KEY_EXTRA_CLEANED, True)


class RestartChain(SubmitsOnce, BaseRestartWorkChain):
    """AiiDA's, with our cleaning. Its own lets a lost connection through, and leaves cleaned jobs in the cache."""

    def on_terminated(self) -> None:
        super(BaseRestartWorkChain, self).on_terminated()
        if self.inputs.clean_workdir.value:
            clean_folders(self)
