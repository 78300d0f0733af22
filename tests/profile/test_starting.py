"""Starting and watching a real daemon, through AiiDA's public members."""

import asyncio
import os
from pathlib import Path

import pytest
from aiida.engine import submit
from aiida.manage import get_manager

from aiida_tdagwph.calculations.dynamics import DynamicsCalculation
from aiida_tdagwph.profile.daemon import reconnect, restart_deaf_workers, start_daemon, started_at
from tests.workflows.crystals import brief_dynamics, finished, wait

pytestmark = pytest.mark.slow


@pytest.fixture
def without_layout(monkeypatch):
    """As in a release of AiiDA that has moved the class."""
    return lambda: monkeypatch.delattr("aiida.brokers.zeromq.service.ZeromqBrokerService")


def test_the_daemon_is_watched_without_the_layout_of_its_brokers_files(daemon, without_layout):
    wait(lambda: get_manager().get_broker().probe_service_status().get("task_subscribers") == 1)
    assert (since := started_at()) is not None
    without_layout()
    assert (started_at(), start_daemon(), restart_deaf_workers(after=0)) == (since, False, False)


def test_a_pid_that_another_process_has_taken_is_no_daemon(daemon):
    daemon.stop_daemon(timeout=60)
    wait(lambda: not daemon.is_daemon_running)
    Path(daemon.circus_pid_file).write_text(str(os.getpid()))
    assert started_at() is None
    assert start_daemon()
    assert finished(submit(DynamicsCalculation, **brief_dynamics())).is_finished_ok


def test_reconnecting_leaves_a_notebooks_loop_running(daemon):
    async def cell():
        reconnect()
        await asyncio.sleep(0.05)
        return get_manager().get_runner()

    before = get_manager().get_runner()
    assert before.loop.run_until_complete(cell()) is not before
