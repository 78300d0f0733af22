"""AiiDA's daemon, as campaigns and the app need it: running, with room enough, and connected afresh after a restart."""

import asyncio
import time
from pathlib import Path

import psutil
from aiida.brokers.zeromq import ZeromqBroker
from aiida.common.exceptions import AiidaException
from aiida.manage import get_config, get_config_option, get_manager

from aiida_tdagwph.errors import InputError

PATIENCE = 120  # seconds; on a busy machine the broker takes longer to start than the 10 that AiiDA waits
DEAF_AFTER = 60.0  # seconds in which a new worker has long since found its broker
DEPTH = 5  # processes that a task can have alive: a Material, its stage, a relaxation, its restarts and the job


def started_at() -> float | None:
    """Since when the daemon and its broker have been up, if they are. A killed one leaves its PID behind."""
    manager = get_manager()
    if (broker := manager.get_broker()) is None:
        return None
    try:
        # The daemon's client would tell too, but takes a second to import.
        pids = [_supervisor()]
        if isinstance(broker, ZeromqBroker):
            pids.append(broker._get_service_pid() or -1)  # its public probe logs a warning while the broker starts
        processes = [psutil.Process(pid) for pid in pids]
        alive = "circus" in " ".join(processes[0].cmdline()) and processes[-1].status() != psutil.STATUS_ZOMBIE
        return max(process.create_time() for process in processes) if alive else None
    except (OSError, ValueError, psutil.Error):
        return None


def _supervisor() -> int:
    return int(Path(get_config().filepaths(get_manager().load_profile())["circus"]["pid"]).read_text())


def start_daemon() -> bool:
    """Start it unless it runs, wait until it takes tasks, and say whether it had to be started."""
    manager = get_manager()
    if (broker := manager.get_broker()) is None:
        raise InputError("the daemon needs a broker, and this profile has none; see `verdi profile configure-broker`")
    client = manager.get_daemon_client()
    client._clean_potentially_stale_pid_file()
    if stopped := not client.is_daemon_running:
        if isinstance(broker, ZeromqBroker) and not broker.check_service_reachable():
            broker._service_sockets_file.unlink(missing_ok=True)  # a killed broker's, which the worker may read first
        try:
            client.start_daemon(timeout=PATIENCE)
        except AiidaException as error:
            raise InputError(f"the daemon cannot be started: {error}") from error
    deadline = time.monotonic() + PATIENCE
    while started_at() is None:
        if time.monotonic() > deadline:
            raise InputError(f"the daemon's broker has not come up in {PATIENCE} s; see `verdi daemon logshow`")
        time.sleep(0.2)
    restart_deaf_workers()
    reconnect()
    return stopped


def restart_deaf_workers(after: float = DEAF_AFTER) -> bool:
    """A worker that has the sockets of an earlier ZeroMQ broker takes no task, and never says so."""
    broker = get_manager().get_broker()
    if not isinstance(broker, ZeromqBroker) or not broker._service_status_file.exists():
        return False
    if broker.probe_service_status().get("task_subscribers") != 0:
        return False
    try:
        workers = [own for own in psutil.Process(_supervisor()).children() if "worker" in own.cmdline()]
        deaf = [own for own in workers if time.time() - own.create_time() > after]
        for worker in deaf:
            worker.kill()  # it would wait for its broker before it ends; the supervisor starts another
    except (OSError, ValueError, psutil.Error):
        return False
    return bool(deaf)


def reconnect() -> None:
    """A new ZeroMQ broker has new sockets, and what is sent to the old ones is lost without a word."""
    manager = get_manager()
    try:
        asyncio.get_running_loop()
        manager._runner = None  # closing it would stop the loop, which is a notebook's
    except RuntimeError:
        manager.reset_runner()
    manager.reset_broker()


def check_room(concurrent: int, depth: int) -> None:
    """Parents that take all of the daemon's slots would wait for their children for ever."""
    try:
        workers = get_manager().get_daemon_client().get_numprocesses(timeout=PATIENCE)["numprocesses"]
    except AiidaException as error:
        raise InputError(f"the daemon does not answer: {error}") from error
    slots = workers * get_config_option("daemon.worker_process_slots")
    if concurrent * depth > slots:
        raise InputError(
            f"{concurrent} tasks at once need up to {concurrent * depth} of the daemon's slots, and it has {slots}; "
            "lower max_concurrent, or add workers with `verdi daemon incr`"
        )
