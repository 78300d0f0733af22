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
    """Since when the daemon and its broker have been up, if they are."""
    if (broker := get_manager().get_broker()) is None or (supervisor := _supervisor()) is None:
        return None
    try:
        if not isinstance(broker, ZeromqBroker):
            return supervisor.create_time()
        if not broker.check_service_reachable():
            return None
        file = _broker_file("pid_file")  # the probe would tell too, but logs a warning while the broker starts
        pid = file.read_text().split()[-1] if file else str(broker.probe_service_status().get("pid"))
        return max(supervisor.create_time(), psutil.Process(int(pid)).create_time())
    except (OSError, ValueError, IndexError, psutil.Error):
        return None


def _supervisor() -> psutil.Process | None:
    """A killed one leaves its PID behind. The daemon's client would not notice, and takes a second to import."""
    try:
        file = Path(get_config().filepaths(get_manager().load_profile())["circus"]["pid"])
        process = psutil.Process(int(file.read_text()))
        return process if "circus" in " ".join(process.cmdline()) else None
    except (OSError, ValueError, psutil.Error):
        return None


def _broker_file(name: str) -> Path | None:
    """One of the ZeroMQ broker's state files. AiiDA does not promise their layout, so callers can do without."""
    try:
        from aiida.brokers.zeromq.service import ZeromqBrokerService

        folder = get_config().filepaths(get_manager().load_profile())["broker_service"]["dir"]
        return Path(getattr(ZeromqBrokerService.FilepathLayout(folder), name))
    except (ImportError, AttributeError, KeyError, TypeError):
        return None


def start_daemon() -> bool:
    """Start it unless it runs, wait until it takes tasks, and say whether it had to be started."""
    manager = get_manager()
    if (broker := manager.get_broker()) is None:
        raise InputError("the daemon needs a broker, and this profile has none; see `verdi profile configure-broker`")
    stopped, deadline = False, time.monotonic() + PATIENCE
    while started_at() is None:
        if not stopped and _supervisor() is None:  # one that was just told to stop lives on for a moment
            is_down = isinstance(broker, ZeromqBroker) and not broker.check_service_reachable()
            if is_down and (sockets := _broker_file("sockets_file")):
                sockets.unlink(missing_ok=True)  # a killed broker's, which the worker may read first
            try:
                manager.get_daemon_client().start_daemon(timeout=PATIENCE)  # it removes a stale PID file
            except AiidaException as error:
                raise InputError(f"the daemon cannot be started: {error}") from error
            stopped, deadline = True, time.monotonic() + PATIENCE
        if time.monotonic() > deadline:
            raise InputError(f"the daemon's broker has not come up in {PATIENCE} s; see `verdi daemon logshow`")
        time.sleep(0.2)
    restart_deaf_workers()
    reconnect()
    return stopped


def restart_deaf_workers(after: float = DEAF_AFTER) -> bool:
    """A worker that has the sockets of an earlier ZeroMQ broker takes no task, and never says so."""
    broker, supervisor, status = get_manager().get_broker(), _supervisor(), _broker_file("status_file")
    if not isinstance(broker, ZeromqBroker) or supervisor is None or (status and not status.exists()):
        return False
    if broker.probe_service_status().get("task_subscribers") != 0:
        return False
    try:
        workers = [child for child in supervisor.children() if "worker" in child.cmdline()]
        deaf = [worker for worker in workers if time.time() - worker.create_time() > after]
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
    except RuntimeError:
        manager.reset_runner()
    else:
        # Closing the runner would stop the loop, which is a notebook's.
        manager.get_runner().close = lambda: None  # type: ignore[method-assign]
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
