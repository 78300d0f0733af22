"""A trajectory does not depend on its companions, so ensembles can be split, joined and extended."""

import shutil

import h5py
import numpy as np
import pytest

from aiida_tdagwph.analysis.statistics import bootstrap, jackknife
from aiida_tdagwph.api import InputError, merge_results, read_result
from aiida_tdagwph.engine.solvers.splitting import accuracy
from aiida_tdagwph.methods.approximations import RIM
from aiida_tdagwph.selftest.checks import ANSWERS
from tests.models import DATA, exact_tables, relative_error, run, wse2_run

TABLES = {"probe": {"fwhm_fs": 10, "kpoints": "path"}, "absorption": {"fwhm_ev": 0.2}, "damping": {}}


def part(first, count, **tables):
    return wse2_run(6, 40, **({"phonons": {"first_trajectory": first, "trajectories": count}} | TABLES | tables))


def assert_same(ours, theirs):
    assert ours.quantities.keys() == theirs.quantities.keys()
    for name in theirs.quantities:
        tolerance = 1e-3 if name.startswith(("derived/", "numerics/")) else 1e-5
        scale = np.nanmax(np.abs(theirs[name]), initial=0.0)
        assert np.allclose(
            ours[name], theirs[name], rtol=0, atol=tolerance * scale + 1e-6 * ("numerics" in name), equal_nan=True
        ), name
    assert (ours.settings, ours.warnings) == (theirs.settings, theirs.warnings)
    for key in ("trajectories", "final_q_share", "final_q_share_error", "k_peak_time_fs", "final_k_width_ev_error"):
        assert ours.summary[key] == pytest.approx(theirs.summary[key], rel=1e-3)


@pytest.fixture(scope="module")
def whole():
    return part(0, 4)


@pytest.fixture(scope="module")
def parts():
    return [part(3, 1), part(0, 1), part(1, 2)]


def test_jobs_join_into_the_ensemble_of_one_job(whole, parts):
    assert_same(merge_results(parts), whole)
    assert relative_error(whole["populations/Q"][0], whole["populations/Q"][1]) > 0.02


def test_every_observable_has_a_mean_and_an_error(whole, parts):
    names = [
        name for name, quantity in whole.quantities.items() if "trajectory" in quantity.axes and "numerics" not in name
    ]
    assert {"electrons", "arpes/valence", "intensities/sum_undamped", "absorption/absorbance"} < set(names)
    for name in names:
        assert np.allclose(whole[f"mean/{name}"], whole[name].sum(axis=0) / 4, rtol=1e-12, atol=0)
        assert np.allclose(whole[f"error/{name}"] ** 2, whole[name].var(axis=0) / 3, rtol=1e-9, atol=0)
        assert parts[0].error(name) is None
    assert np.nanmin(whole.error("derived/line/K_width")) > 0


def test_a_trajectory_that_widens_the_window_leaves_the_others_alone(monkeypatch):
    monkeypatch.setattr(accuracy, "window_width", lambda *_: 0.6)
    rims = wse2_run(6, 60, phonons={"trajectories": 3}, solver={"window_ev": 0.6})["numerics/rim_share"]
    monkeypatch.setattr(accuracy, "window_width", lambda *_: 0.6)
    monkeypatch.setitem(vars(RIM), "budget", np.sort(rims)[-2:].mean())
    together = wse2_run(6, 60, phonons={"trajectories": 3})
    assert ((together["numerics/window"] > 0.6) == (rims == rims.max())).all()
    for n in range(3):
        alone = wse2_run(6, 60, phonons={"first_trajectory": n})
        assert relative_error(together["electrons"][n], alone["electrons"][0]) < 1e-5


def test_given_amplitudes_of_unequal_size_each_get_their_own_step(small_run):
    with h5py.File(small_run / "phonons.h5") as file:
        amplitudes = file["amplitudes"][:1] * np.array([1, 30])[:, None, None]

    def with_amplitudes(values):
        with h5py.File(small_run / "phonons.h5", "w") as file:
            file["amplitudes"] = values
        return run(small_run, **exact_tables("weak_damped", solver={"window_ev": 0.3}))

    together = with_amplitudes(amplitudes)
    assert together["numerics/time_step"][0] > together["numerics/time_step"][1]
    for n in range(2):
        assert relative_error(together["electrons"][n], with_amplitudes(amplitudes[n : n + 1])["electrons"][0]) < 1e-5


def test_what_is_not_one_ensemble_is_refused(parts):
    last, first, _ = parts
    for others, message in (
        ([first], "trajectory 0 is there twice"),
        ([last], "from 1 to 2 are missing"),
        ([part(1, 1, pump={"duration_fs": 20})], r"\[pump\] duration_fs is 50.0 in one and 20.0 in the other"),
        ([part(1, 1, damping=None)], r"\[damping\] is 'given' in one and not given"),
        ([part(1, 1, phonons={"enabled": False})], "only runs with thermal phonons"),
        ([read_result(DATA / "released" / "result-1.h5")], "not of one ensemble"),
    ):
        with pytest.raises(InputError, match=message):
            merge_results([first, *others])


def test_the_commands_extend_and_merge(tdagwph, small_run):
    def command(name, phonons, *options):
        text = f'system = "system.h5"\n[time]\nstop_fs = 30\n[probe]\nfwhm_fs = 10\n[phonons]\n{phonons}'
        (small_run / "run.toml").write_text(text)
        return tdagwph("run", "-q", small_run / "run.toml", "-o", small_run / name, *options)

    command("all.h5", "trajectories = 3")
    command("grown.h5", "trajectories = 2")
    command("last.h5", "first_trajectory = 2")
    assert tdagwph("merge", small_run / "last.h5", small_run / "grown.h5", "-o", small_run / "joined.h5").exit_code == 0
    assert "already has" in command("grown.h5", "trajectories = 2", "--extend", small_run / "grown.h5").stderr
    assert command("grown.h5", "trajectories = 3", "--extend", small_run / "grown.h5").exit_code == 0
    expected = read_result(small_run / "all.h5")
    for name in ("grown.h5", "joined.h5"):
        assert (
            relative_error(read_result(small_run / name)["error/arpes/valence"], expected["error/arpes/valence"]) < 1e-4
        )

    shutil.copy(ANSWERS / "exact" / "strong_damped" / "system.h5", small_run)
    assert "not known to be equal" in command("grown.h5", "trajectories = 4", "--extend", small_run / "all.h5").stderr


@pytest.mark.parametrize("count", [16, 96])
def test_the_jackknife_predicts_the_scatter_of_a_ratio(count):
    ensembles = 1 + 0.2 * np.random.default_rng(0).normal(size=(400, 2, count))
    values, errors = np.transpose([jackknife(np.divide, *samples) for samples in ensembles])
    assert np.sqrt((errors**2).mean()) == pytest.approx(values.std(), rel=0.1)


def test_the_bootstrap_predicts_the_scatter_of_a_peak_on_a_plateau():
    ensembles = np.random.default_rng(0).normal(-(np.linspace(-1, 1, 30) ** 2), 0.3, size=(60, 16, 30))
    values, errors = np.transpose([bootstrap(np.argmax, samples) for samples in ensembles])
    assert np.median(errors) == pytest.approx(values.std(), rel=0.25)
    assert np.isnan(bootstrap(lambda mean: 1.0 if mean > 0 else np.nan, np.array([-1.0, 0.1, 1.0]))[1])
