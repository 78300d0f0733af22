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
        both = total * (in_valleys(times) if callable(in_valleys) else in_valleys)
        curves = {"K": share(times) * both, "Q": (1 - share(times)) * both}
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


def test_a_valley_that_fills_from_other_states_has_no_transfer_time():
    discs = [{"name": "Gamma", "centres": [[0, 0]]}, {"name": "K", "centres": [[1 / 3, 1 / 3], [-1 / 3, -1 / 3]]}]
    tables = {"pump": {"photon_energy_ev": 3.3}, "probe": {"kpoints": "none", "clamped_reference": False}}
    result = wse2_run(6, 300, phonons={"trajectories": 2}, valleys={"discs": discs}, **tables)
    assert result.mean("populations/Gamma")[-1] > np.interp(25, result["time"], result.mean("populations/Gamma"))
    assert result.summary["transfer"] == "elsewhere"
    assert result.summary["transfer_time_fs"] is result.summary["transfer_share"] is None
    assert "of the decay" not in format_summary(result)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("start", "origin", "destination", "transfers"),
    [
        ((1, 0, 0), 0, 1, True),
        ((0.2, 0.02, 0.78), 2, 1, False),  # Q is fed from elsewhere
        ((0.7, 0.3, 0), 0, 2, False),  # K drains elsewhere
        ((0.1, 0.3, 0.6), 2, 0, False),  # K is fed from elsewhere
    ],
)
def test_only_a_flow_between_the_two_valleys_is_a_transfer(ensemble, seed, start, origin, destination, transfers):
    """K, Q and all other states, with one flow among them after the pump."""
    time, moved, lifetime = np.random.default_rng(seed).uniform([30, 0.5, 300], [60, 0.9, 3000])

    def shares(times):
        flow = start[origin] * moved * (1 - np.exp(-(times - 25).clip(0) / time))
        return np.array(start)[:, None] + np.outer(np.eye(3)[destination] - np.eye(3)[origin], flow)

    def in_valleys(times):
        return shares(times)[:2].sum(axis=0)

    summary = with_curves(ensemble, lambda t: shares(t)[0] / in_valleys(t), in_valleys, lifetime).summary
    assert summary["transfer"] == ("fitted" if transfers else "elsewhere")
    assert summary["transfer_time_fs"] == (pytest.approx(time, rel=0.02) if transfers else None)
