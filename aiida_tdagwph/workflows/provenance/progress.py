"""Which runs a profile holds, and how one of them stands, in plain words."""

import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from aiida import orm
from aiida.common import LinkType

from aiida_tdagwph.calculations.job import LOG_FILE

State = Literal["running", "done", "failed"]
_RUNS = "TdagwphWorkChain", "DynamicsBaseWorkChain", "DynamicsCalculation", "MergeCalculation"
_JOBS = {
    "Pw2bgw": "Wavefunctions for GW",
    "P2y": "Wavefunctions for GW",
    "Pw": "Electrons (pw.x)",
    "Ph": "Phonons (ph.x)",
    "Epw": "Wannier functions and couplings (epw.x)",
    "Epsilon": "Screening (BerkeleyGW)",
    "Sigma": "Quasiparticle energies (BerkeleyGW)",
    "Yambo": "Screening and quasiparticle energies (Yambo)",
    "Kernel": "Electron-hole kernel (BerkeleyGW)",
    "Absorption": "Check of the kernel (BerkeleyGW)",
    "Dynamics": "Dynamics and photoemission",
    "Merge": "Joining the trajectories",
}
_LOGS = "The report names the job, and its files hold the program's own log."
# What to do next, by exit status.
ADVICE = {
    status: text
    for statuses, text in (
        ((310, 315, 410), "Change the setting that is named, and submit again."),
        ((311, 411), "Choose a coarser grid or fewer frames, or a computer with more memory."),
        ((312, 412), 'Choose a weaker pump, or the accuracy "tight".'),
        ((313, 413), 'Choose the device "cpu", or a queue that has GPUs.'),
        ((314, 414), "Install this release of aiida-tdagwph on that computer."),
        ((320, 321, 420, 421), "Check that the code's program exists there and has memory and disk, and submit again."),
        ((330, 430), "Give the job more time."),
        ((316, 513), "Relax the structure, or choose a finer protocol."),
        ((501,), "Give the cell of one ordered layer."),
        ((502,), "Make the cell higher."),
        ((503,), "Give norm-conserving pseudopotentials; spin-orbit coupling needs fully relativistic ones."),
        ((504,), "Choose a grid that holds the valleys; on a hexagonal lattice that is a multiple of 6."),
        ((505,), "Only MX2 and hBN have automatic Wannier functions. Others need projections, from Python."),
        ((506,), "The files of an earlier stage are gone, so start from the structure."),
        ((510, 511), "The method is for semiconductors without magnetism."),
        ((512, 514, 530), "Try another protocol."),
        ((*range(520, 526), *range(531, 538)), _LOGS),
    )
    for status in statuses
}


@dataclass(frozen=True)
class Status:
    state: State
    cause: str  # of a failure or a pause
    advice: str
    jobs: list[tuple[str, str, str]]  # what each is, how it stands, and where


def find_runs(text: str = "", limit: int | None = None) -> list[orm.ProcessNode]:
    """Newest first: those that were launched by themselves, and have `text` in their label or as their PK."""
    named = {"attributes.process_label": {"in": list(_RUNS)}}
    called = orm.QueryBuilder().append(orm.ProcessNode, filters=named, tag="parent")
    calls = {"type": {"in": [LinkType.CALL_CALC.value, LinkType.CALL_WORK.value]}}
    parts = set(called.append(orm.ProcessNode, with_incoming="parent", edge_filters=calls, project="id").all(flat=True))
    query = orm.QueryBuilder().append(orm.ProcessNode, filters=named, project=["id", "label"], tag="run")
    text, rows = text.strip().casefold(), query.order_by({"run": {"id": "desc"}}).all()
    found = [pk for pk, label in rows if pk not in parts and (text in label.casefold() or text == str(pk))]
    return [orm.load_node(pk) for pk in found[:limit]]  # type: ignore[misc]


def state_of(node: orm.ProcessNode) -> State:
    """One that is still storing its outputs counts as running."""
    return "running" if not (node.is_terminated and node.is_sealed) else "done" if node.is_finished_ok else "failed"


def status_of(node: orm.ProcessNode) -> Status:
    """It asks the database and this machine's disk, and no other computer."""
    state, processes = state_of(node), sorted([node, *node.called_descendants], key=lambda process: process.pk or 0)
    jobs = [_job_row(job) for job in processes if isinstance(job, orm.CalcJobNode)]
    if state == "running" and (paused := next((process for process in processes if process.paused), None)):
        advice = f"Once its computer answers again, `verdi process play {paused.pk}` lets it go on."
        return Status(state, paused.process_status or "It is paused.", advice, jobs)
    if state != "failed":
        return Status(state, "", "", jobs)
    if node.is_killed:
        return Status(state, "It was stopped before its end.", "", jobs)
    crashed = next((process for process in processes if process.is_excepted), None)
    if crashed is not None and node.exit_status not in ADVICE:
        last = "".join((crashed.exception or "").strip().splitlines()[-1:])
        return Status(state, f"It met an error that was not foreseen: {last}", "The report has the details.", jobs)
    return Status(state, node.exit_message or "", ADVICE.get(node.exit_status or 0, _LOGS), jobs)


def _job_row(job: Any) -> tuple[str, str, str]:
    title = next((text for start, text in _JOBS.items() if job.process_label.startswith(start)), "Converting files")
    if job.is_terminated:
        state = "done" if job.is_finished_ok else "stopped" if job.is_killed else "ended early"
    elif job.paused:
        state = "paused"
    elif job.get_job_id() is None:
        state = "being sent"
    else:
        queued = (scheduled := job.get_scheduler_state()) is not None and scheduled.value.startswith("queued")
        state = "in the queue" if queued else "running" + _share(job)
    return title, state, f"job {job.pk} on {job.computer.label}"


def _share(job: Any) -> str:
    """The last of the engine's progress bars."""
    with suppress(OSError, IndexError):
        if job.computer.transport_type == "core.local":
            log = (Path(job.get_remote_workdir()) / LOG_FILE).read_text(errors="replace")
            return ": {} at {}%".format(*re.findall(r"([a-z-]+) *(\d+)%\|", log)[-1])
    return ""
