"""Rehearsals, on a clock that moves only as the work says. `benchmarks/estimate.py` compares them with real runs."""

import math
from itertools import count
from pathlib import Path

import pytest

from aiida_tdagwph.engine.cost import stopwatch
from aiida_tdagwph.engine.runtime.backend import Backend
from aiida_tdagwph.engine.solvers.kadanoff_baym.observables.light import AbsorptionIntegrator
from aiida_tdagwph.engine.solvers.weak_pump.integrators import PumpIntegrator
from aiida_tdagwph.formats.inputs.run_file import parse_settings
from aiida_tdagwph.preparation import inputs, posed, timing
from aiida_tdagwph.preparation.estimate import estimate_rows, foresee
from aiida_tdagwph.preparation.plan import Allocation
from tests.models import run


@pytest.fixture
def clock(monkeypatch):
    """Seconds, in a list."""
    now = [0.0]
    monkeypatch.setattr(stopwatch, "perf_counter", lambda: now[0])
    return now


def charge(monkeypatch, clock, integrator, seconds):
    """Let each of its steps take so long. Return the list of their numbers and of all that were due."""
    advance, taken = integrator.advance, []

    def timed(self, number):
        clock[0] += seconds
        taken.append(len(self.numbers))
        advance(self, number)

    monkeypatch.setattr(integrator, "advance", timed)
    return taken


def tables(size=6, stop=300, **others):
    return {"material": "wse2", "grid": {"size": [size, size]}, "time": {"stop_fs": stop}} | others


def rehearsed(chosen, ranks=1):
    forecast, posing = foresee(parse_settings(chosen), Path(), Backend())
    return timing.measure_time(forecast, Allocation(ranks, math.inf), Backend(), posing)


@pytest.mark.parametrize(
    "seconds",
    [lambda n: 0.01, lambda n: 1e-5 * n, lambda n: 0.01 + 0.1 * (n % 8 == 0), lambda n: 0.01 + 20 * (n == 0)],
    ids=["even", "growing", "in bursts", "slow to start"],
)
def test_samples_add_up_to_the_whole_loop(clock, seconds):
    with stopwatch.timing() as watch:
        for number in stopwatch.skim(range(10_000), "steps"):
            clock[0] += seconds(number)
    whole = sum(map(seconds, range(10_000)))
    assert watch.seconds["steps"] == pytest.approx(whole, rel=0.02)
    assert clock[0] - seconds(0) < whole / 50


def test_a_loop_is_whole_without_a_stopwatch_and_while_it_is_quick(clock):
    assert list(stopwatch.skim(range(1000), "steps")) == list(range(1000))
    with stopwatch.timing():
        assert list(stopwatch.skim(range(1000), "steps")) == list(range(1000))


@pytest.mark.slow
def test_the_time_is_that_of_the_steps_which_the_run_takes(monkeypatch, clock):
    taken, chosen = charge(monkeypatch, clock, PumpIntegrator, 0.05), tables(phonons={"trajectories": 3})
    alone = rehearsed(chosen)
    assert len(taken) < taken[0] / 5
    assert rehearsed(chosen, ranks=2).rest == pytest.approx(alone.rest * 2 / 3)
    clock[0] = 0.0
    result = run(**chosen)
    assert (alone.rest, alone.step) == pytest.approx((clock[0], result.summary["time_step_fs"]))


@pytest.mark.slow
def test_a_narrow_absorption_line_is_counted_and_not_waited_for(monkeypatch, clock):
    taken = charge(monkeypatch, clock, AbsorptionIntegrator, 0.1)
    time = rehearsed(tables(stop=30, solver={"method": "kadanoff-baym"}, absorption={"fwhm_ev": 3e-4}))
    assert time.rest == pytest.approx(0.1 * taken[0])
    assert len(taken) < taken[0] / 5


def test_a_stand_in_is_scaled_by_the_shapes_and_reads_nothing_again(monkeypatch, clock):
    taken, read, reads = charge(monkeypatch, clock, PumpIntegrator, 0.05), inputs.read_material, count()
    monkeypatch.setattr(inputs, "read_material", lambda path: (next(reads), read(path))[1])
    monkeypatch.setattr(posed, "COARSE_PAIRS", 4 * 12**2)
    time = rehearsed(tables(24))
    assert (str(time.grid), time.step, next(reads)) == ("18×18", 2.0, 1)
    assert time.rest == pytest.approx(0.05 * taken[0] * (24 / 18) ** 6)


def test_the_memory_is_told_even_if_the_time_cannot_be(monkeypatch):
    monkeypatch.setattr(timing, "PATIENCE", -1.0)
    rows = dict(estimate_rows(parse_settings(tables(solver={"device": "cpu"})), Path()))
    assert rows["Time"].startswith("not measured, since its set-up alone takes over")
    assert " GB of " in rows["Memory"]
