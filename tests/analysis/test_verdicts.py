"""A summary's words agree with its curves."""

from dataclasses import replace

import numpy as np
import pytest

from aiida_tdagwph.analysis.derived import measured, with_statistics
from aiida_tdagwph.analysis.report import format_summary
from tests.models import wse2_run


def with_curves(result, share, in_valleys=1.0, lifetime=np.inf):
    """The result with K's share of the two valleys as this function of time, under its pump of 50 fs."""
    quantities = dict(measured(result).quantities)
    for group, axis, whole in (("populations", "time", "total"), ("intensities", "intensities/time", "sum")):
        times = result[axis]
        total = np.sin(np.pi * np.clip(times / 100 + 0.25, 0, 0.5)) ** 4 * np.exp(-times / lifetime)
        curves = {"K": share(times) * total * in_valleys, "Q": (1 - share(times)) * total * in_valleys}
        for name, curve in (curves | {whole: total}).items():
            quantities[f"{group}/{name}"] = replace(quantities[f"{group}/{name}"], values=np.tile(curve, (3, 1)))
    return with_statistics(replace(measured(result), quantities=quantities))


def through(*points):
    return lambda times: np.interp(times, *zip(*points, strict=True))


@pytest.mark.parametrize(
    ("share", "options", "crossing", "time", "transfer", "words"),
    [
        (through((-24, 0.9), (-18, 0.2)), {}, "from the start", None, "none", "Q leads from the start"),
        (through((-5, 0.9), (15, 0.4), (200, 0.3)), {}, "crosses", 11, "within the pump", "within the pump"),
        (through((25, 1), (200, 0.45)), {}, "crosses", 184, "unsettled", "not settled in the run"),
        (through((25, 1), (200, 0.8)), {}, "none", None, "too slow", "slower than the run"),
        (through((0, 0.2), (100, 0.8)), {}, "backwards", None, "backwards", "Q leads at first, and K takes over"),
        (lambda t: 0.5 + 1e-9 * np.cos(t / 9), {}, "level", None, "none", "K and Q stay level"),
        (through((25, 1), (90, 0.3)), {"in_valleys": 1e-4}, "empty", None, "empty", "K and Q both stay empty"),
        (through((25, 1), (200, 0.4)), {"lifetime": 20}, "after the decay", None, "unsettled", "all but emptied"),
    ],
    ids=range(8),
)
def test_verdicts_on_known_curves(ensemble, share, options, crossing, time, transfer, words):
    result = with_curves(ensemble, share, **options)
    assert (result.summary["crossing"], result.summary["transfer"]) == (crossing, transfer)
    for key in ("crossing_time_fs", "intensity_crossing_time_fs"):
        assert result.summary[key] == (time and pytest.approx(time, abs=0.5))
    assert result.summary["transfer_time_fs"] is None
    assert words in format_summary(result)


def test_a_crossing_that_does_not_last_says_so(ensemble):
    result = with_curves(ensemble, through((30, 0.9), (80, 0.4), (130, 0.7)))
    assert "but K leads again later" in format_summary(result)


def test_a_slow_drift_after_a_fast_transfer_is_not_its_time_constant(ensemble):
    result = with_curves(ensemble, lambda t: through((-5, 0.7), (15, 0.2))(t) + 0.2 * np.exp(-t.clip(0) / 120))
    assert (result.summary["transfer"], result.summary["transfer_time_fs"]) == ("within the pump", None)


def test_a_pump_far_above_the_gap_fills_q_from_the_start():
    result = wse2_run(6, 40, pump={"photon_energy_ev": 2.48})
    assert (result.summary["crossing"], result.summary["crossing_time_fs"]) == ("from the start", None)
    stored = replace(result, summary=result.summary | {"crossing_time_fs": -24.0})
    assert "Q leads from the start" in format_summary(stored)


def test_a_hot_lattice_transfers_within_the_pump():
    result = wse2_run(6, 120, phonons={"temperature_k": 600}, probe={"kpoints": "none", "clamped_reference": False})
    assert result.summary["crossing_time_fs"] < result.pump_span[1]
    assert result.summary["transfer"] == "within the pump"
