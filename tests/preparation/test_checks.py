"""What is said of a run before it starts."""

from itertools import count
from pathlib import Path

import pytest

from aiida_tdagwph import simulation
from aiida_tdagwph.api import InputError, TdagwphWarning, simulate
from aiida_tdagwph.engine.control import Supervision
from aiida_tdagwph.engine.cost import stopwatch
from aiida_tdagwph.engine.solvers.splitting.accuracy import peak_occupation
from aiida_tdagwph.formats.inputs.run_file import parse_settings
from aiida_tdagwph.preparation import timing
from aiida_tdagwph.preparation.posed import pose_run
from tests.models import run, wse2_run


def tables(size=6, stop=28, **others):
    return {"material": "wse2", "grid": {"size": [size, size]}, "time": {"stop_fs": stop}} | others


def never_started():
    return simulation.Execution(Supervision(lambda *_: pytest.fail("the run began")))


def largest_occupation(result):
    return max(result["electrons"].max(), result["holes"].max())


def test_a_grid_without_k_is_told_its_gap():
    result = wse2_run(8, 30, valleys={"enabled": False}, bands={"gap_ev": 2.2})
    assert result.summary["direct_gap_ev"] == pytest.approx(2.554, abs=5e-4)
    assert any("its direct gap is 2.554 eV where the crystal's is 2.200 eV" in note for note in result.warnings)


def test_a_grid_without_the_lowest_valley_is_told_by_how_much():
    """GW puts Q below K. The 3×3 grid has only K, and 6×6 has both."""
    still = {"material": "wse2-gw", "phonons": {"enabled": False}, "valleys": {"enabled": False}}
    with pytest.warns(TdagwphWarning, match=r"misses the conduction band's edge .* by 0\.148 eV"):
        pose_run(parse_settings(tables(3) | still), Path())
    assert run(**tables(6) | still).warnings == []


def test_an_estimate_from_a_coarser_grid_speaks_of_the_real_one(tdagwph, tmp_path):
    text = 'material = "wse2"\n[grid]\nsize = [32, 32]\n[phonons]\nenabled = false\n[solver]\ndevice = "cpu"'
    (tmp_path / "run.toml").write_text(text)
    assert "the 32×32 grid misses the band edge" in tdagwph("estimate", tmp_path / "run.toml").stdout


@pytest.mark.parametrize(("moving", "lowest", "highest"), [(False, 0.99, 1.01), (True, 0.4, 1.5)])
def test_the_foreseen_occupation_is_that_of_the_run(moving, lowest, highest):
    chosen = tables(phonons={"enabled": moving})
    foreseen = peak_occupation(pose_run(parse_settings(chosen), Path()).problem)
    assert lowest < foreseen / largest_occupation(run(**chosen)) < highest


@pytest.mark.parametrize("moving", [False, True])
def test_a_pump_that_would_overfill_a_state_is_sent_to_the_full_solver(moving):
    strong = tables(phonons={"enabled": moving}, pump={"field_v_per_angstrom": 0.05})
    with pytest.raises(InputError, match=r'would reach about .* method = "full"'):
        run(job=never_started(), **strong)
    if not moving:
        assert 0.1 < largest_occupation(run(**strong, solver={"method": "full"})) <= 1


def test_a_strong_pump_far_from_resonance_is_run():
    pump = {"field_v_per_angstrom": 0.05, "photon_energy_ev": 0.8}
    assert largest_occupation(run(**tables(phonons={"enabled": False}, pump=pump))) < 0.05


def test_so_is_the_clamped_reference_of_a_long_pump_foreseen():
    """Without phonons, nothing stops the exciton from building up."""
    long = tables(stop=200, pump={"field_v_per_angstrom": 0.004, "duration_fs": 400}, probe={})
    with pytest.raises(InputError, match="clamped_reference"):
        run(job=never_started(), **long)


@pytest.mark.parametrize("moving", [False, True])
def test_an_overfilled_state_that_was_not_foreseen_is_refused_too(monkeypatch, moving):
    monkeypatch.setattr(simulation, "check_pump_strength", lambda *_: None)
    with pytest.raises(InputError, match=r'an occupation reaches .* method = "full"'):
        run(**tables(phonons={"enabled": moving}, pump={"field_v_per_angstrom": 0.05}))


def test_a_run_of_days_says_so_before_its_first_step(tdagwph, tmp_path, monkeypatch):
    monkeypatch.setattr(stopwatch, "perf_counter", count(0, 0.01).__next__)
    path = tmp_path / "run.toml"
    path.write_text(
        'material = "wse2"\n[grid]\nsize = [6, 6]\n[time]\nstop_fs = 1e7\noutput_every_fs = 1e4\n'
        '[phonons]\ntrajectories = 100\n[solver]\ndevice = "cpu"'
    )
    done = tdagwph("run", path, "-o", tmp_path / "result.h5", "--max-seconds", 0, "--quiet")
    assert done.exit_code == 5
    assert done.stderr.startswith("Warning: the whole run will take about")
    assert " days " in tdagwph("estimate", path).stdout
    with pytest.raises(TdagwphWarning, match="days"):
        simulate(path)


def test_a_short_run_is_not_timed(monkeypatch):
    monkeypatch.setattr(timing, "measure_time", lambda *_: pytest.fail("the machine was timed"))
    assert simulate(tables()).warnings == []
