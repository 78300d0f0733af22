"""Threads that take the place of BLAS's."""

import threading

import pytest
from threadpoolctl import threadpool_limits

from aiida_tdagwph import threads as module
from aiida_tdagwph.threads import Threads, thread_count
from tests.models import assert_same, wse2_run


@pytest.fixture
def threads():
    with threadpool_limits(3), (threads := Threads()).working():
        yield threads


def test_they_replace_the_threads_of_blas_and_give_them_back():
    threads = Threads()
    with threadpool_limits(3):
        with threads.working():
            assert (threads.count, thread_count()) == (3, 1)
        assert (threads.count, thread_count()) == (1, 3)


def test_all_work_at_once_and_outcomes_keep_their_order(threads):
    together, reporters = threading.Barrier(3, timeout=60), set()

    def task(item):
        together.wait()
        return threads.map(lambda factor: factor * item, [1, 10])

    outcomes = threads.map(task, range(6), lambda *_: reporters.add(threading.current_thread()))
    assert outcomes == [[item, 10 * item] for item in range(6)]
    assert reporters == {threading.current_thread()}


def test_a_helpers_error_reaches_the_caller(threads):
    together, caller = threading.Barrier(3, timeout=60), threading.current_thread()

    def task(_):
        together.wait()
        if threading.current_thread() is not caller:
            raise MemoryError

    with pytest.raises(MemoryError):
        threads.map(task, range(3))


def test_only_enough_work_is_divided(threads):
    assert threads.parts(7, module.LEAST_WORK) == [slice(0, 7)]
    assert threads.parts(7, 1e12) == [slice(0, 2), slice(2, 4), slice(4, 7)]


def test_a_run_does_not_depend_on_their_number(monkeypatch):
    monkeypatch.setattr(module, "LEAST_WORK", 1.0)
    monkeypatch.setattr("aiida_tdagwph.engine.solvers.weak_pump.solver.THREADED_KICK", 0)
    probe, results = {"fwhm_fs": 8, "times_fs": [30], "energy_step_ev": 0.05, "clamped_reference": False}, []
    for count in (1, 3):
        with threadpool_limits(count):
            results.append(wse2_run(12, 40, probe=probe))
    assert_same(*results, 2e-5)
