"""The fit, on points made from other runs. They stand for no experiment."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d

from aiida_tdagwph.analysis.figures.valleys import fit_figure, valley_figure
from aiida_tdagwph.analysis.statistics import jackknife
from aiida_tdagwph.api import InputError, TdagwphWarning, fit_lifetime, read_result
from aiida_tdagwph.app.charts import curve_figure
from aiida_tdagwph.units import FWHM_PER_SIGMA
from tests.models import DATA, wse2_run

CLAMPED = {"phonons": {"enabled": False}, "probe": {"kpoints": "none"}}
TRUE = {"lifetime_fs": 150, "time_zero_fs": 37, "response_fs": 45}
TRUE |= {"scale_K": 7e9, "background_K": 900, "scale_Q": 2e9, "background_Q": -50}
DELAYS = {"K": np.arange(-120, 180, 6.0), "Q": np.arange(-83, 180, 7.0)}


def write_points(path, header, *columns):
    rows = np.full((max(map(len, columns)), len(columns)), np.nan)
    for place, column in enumerate(columns):
        rows[: len(column), place] = column
    np.savetxt(path, rows, delimiter=",", header=header, comments="")
    return path


def with_intensities(result, **samples):
    samples["sum"] = sum(samples.values())
    changed = {f"intensities/{name}": values for name, values in samples.items()}
    quantities = {name: replace(result.quantities[name], values=values) for name, values in changed.items()}
    return replace(result, quantities=result.quantities | quantities)


@pytest.fixture(scope="module")
def steady(ensemble):
    """The ensemble without the scatter of its trajectories."""
    return with_intensities(ensemble, **{name: np.tile(ensemble.mean(f"intensities/{name}"), (3, 1)) for name in "KQ"})


@pytest.fixture(scope="module")
def other(ensemble):
    """The same trajectories with another lifetime."""
    tables = {name: ensemble.settings[name] for name in ("pump", "probe", "phonons")}
    return wse2_run(6, 200, damping={"lifetime_fs": 150}, **tables)


@pytest.fixture(scope="module")
def exact(other):
    """What an instrument with the `TRUE` parameters sees of that run, at the `DELAYS`."""
    times, fine = other["intensities/time"], np.arange(-200, 200, 0.25)
    sharpest = np.hypot(other.settings["probe"]["fwhm_fs"], other.summary["pump_fwhm_fs"])
    sigma, curves = np.sqrt(TRUE["response_fs"] ** 2 - sharpest**2) / FWHM_PER_SIGMA, {}
    for name, delays in DELAYS.items():
        sharp = np.where(fine < times[0], 0, CubicSpline(times, other.mean(f"intensities/{name}"))(fine))
        seen = np.interp(delays - TRUE["time_zero_fs"], fine, gaussian_filter1d(sharp, sigma / 0.25))
        curves[name] = TRUE[f"scale_{name}"] * seen + TRUE[f"background_{name}"]
    return curves


def write_noisy(path, exact, rng, errors=True):
    """K has the noise of counting, and its errors. Q has delays of its own, and none."""
    noise = 0.02 * np.sqrt(exact["K"] * exact["K"].max()) if errors else 0.02 * exact["K"].max()
    k = [DELAYS["K"], rng.normal(exact["K"], noise), *[noise] * errors]
    q = [DELAYS["Q"], rng.normal(exact["Q"], 0.03 * exact["Q"].max())]
    return write_points(path, f"delay,K{',error' * errors},delay,Q", *k, *q)


def test_every_parameter_of_an_instrument_is_found(steady, exact, tmp_path):
    path = write_points(tmp_path / "a.csv", "delay,K,delay,Q", DELAYS["K"], exact["K"], DELAYS["Q"], exact["Q"])
    fit = fit_lifetime(steady, path)
    assert (fit.parameters, fit.held) == (pytest.approx(TRUE, rel=0.01), {})


def assert_covered(fits, true):
    """68.3% of 200 scatters by 3.3%."""
    shares = {
        name: np.mean([abs(fit.parameters[name] - value) < fit.errors[name] for fit in fits]).item()
        for name, value in true.items()
    }
    print(shares)
    assert (len(fits), shares) == (200, pytest.approx(dict.fromkeys(true, 0.683), abs=0.085))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the fit is poor")
def test_true_values_lie_within_one_standard_error_two_times_in_three(steady, exact, tmp_path):
    rng = np.random.default_rng(0)
    fits = [fit_lifetime(steady, write_noisy(tmp_path / "a.csv", exact, rng)) for _ in range(200)]
    assert_covered(fits, TRUE)
    assert sum(bool(fit.warnings) for fit in fits) <= 2
    values = np.array([list(fit.parameters.values()) for fit in fits])
    errors = np.array(list(fits[0].errors.values()))
    assert np.abs(fits[0].covariance / np.outer(errors, errors) - np.corrcoef(values.T)).max() < 0.2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the fit is poor")
def test_they_do_so_too_where_the_trajectories_scatter(steady, exact, tmp_path):
    """Each of 16 trajectories has a height and a slope of its own, which cause most of the lifetime's error."""
    rng, times, fits = np.random.default_rng(0), steady["intensities/time"], []
    for _ in range(200):
        factors = rng.normal(1, 0.2, (16, 1)) + rng.normal(0, 0.3, (16, 1)) * times / 200
        samples = {f"intensities/{name}": factors * steady.mean(f"intensities/{name}") for name in ("K", "Q", "sum")}
        kept = {name: q for name, q in steady.quantities.items() if "trajectory" not in q.axes or "/" not in name}
        kept["populations/total"] = steady.quantities["populations/total"]
        kept = {n: replace(q, values=q.values[[0] * 16]) if "trajectory" in q.axes else q for n, q in kept.items()}
        kept |= {name: replace(steady.quantities[name], values=values) for name, values in samples.items()}
        path = write_noisy(tmp_path / "a.csv", exact, rng, errors=False)
        fits.append(fit_lifetime(replace(steady, quantities=kept), path))
    assert_covered(fits, TRUE)


def test_the_trajectories_add_their_jackknife_error(ensemble, steady, tmp_path):
    times = ensemble["intensities/time"][18:]
    path = write_points(tmp_path / "a.csv", "delay,K", times, ensemble.mean("intensities/K")[18:])
    hold = {"time_zero_fs": 0, "response_fs": 27, "background": 0}
    samples = steady["intensities/K"] + 0.05 * (ensemble["intensities/K"] - steady["intensities/K"])

    def lifetime(mean):
        result = with_intensities(steady, K=np.tile(mean, (3, 1)), Q=steady["intensities/Q"])
        return fit_lifetime(result, path, hold=hold).lifetime_fs

    fit = fit_lifetime(with_intensities(steady, K=samples, Q=steady["intensities/Q"]), path, hold=hold)
    assert fit.error_fs == pytest.approx(jackknife(lifetime, samples)[1], rel=0.05)


def test_the_fit_finds_the_lifetime_of_another_run(ensemble, other, tmp_path):
    columns = (7e9 * other.mean(f"intensities/{name}")[::3] for name in "KQ")
    path = write_points(tmp_path / "a.csv", "delay (ps),K,Q", other["intensities/time"][::3] / 1e3, *columns)
    fit = fit_lifetime(ensemble, path)
    assert (fit.curve, fit.lifetime_fs, fit.scale) == (
        "sum",
        pytest.approx(150, rel=0.01),
        pytest.approx(7e9, rel=0.01),
    )


@pytest.mark.parametrize("header", ["time,sum,error", "time,sum"])
def test_the_fitted_error_is_the_scatter_of_noisy_fits(ensemble, tmp_path, header):
    name, mean = "intensities/sum_undamped", ensemble.mean("intensities/sum")
    same = replace(ensemble.quantities[name], values=np.tile(ensemble.mean(name), (3, 1)))
    result, noise = (
        replace(ensemble, quantities=ensemble.quantities | {name: same}),
        np.full(len(mean), mean.max() / 50),
    )
    fits = []
    for points in np.random.default_rng(0).normal(mean, noise, (60, len(mean))):
        columns = [result["intensities/time"], points, noise][: header.count(",") + 1]
        fits.append(fit_lifetime(result, write_points(tmp_path / "a.csv", header, *columns)))
    assert np.mean([fit.lifetime_fs for fit in fits]) == pytest.approx(400, rel=0.02)
    assert np.mean([fit.error_fs for fit in fits]) == pytest.approx(np.std([fit.lifetime_fs for fit in fits]), rel=0.25)


def test_points_that_cannot_fix_a_lifetime_are_refused_or_reported(ensemble, tmp_path):
    path, times = tmp_path / "a.csv", np.array([50, 100, 150, 200.0])
    with pytest.raises(InputError, match="if they are in ps"):
        fit_lifetime(ensemble, write_points(path, "time,sum", times / 1e3, times))
    with pytest.raises(InputError, match="needs three points"), pytest.warns(TdagwphWarning, match="2 measured delays"):
        fit_lifetime(ensemble, write_points(path, "time,sum", 2 * times, times))
    with pytest.warns(TdagwphWarning, match="do not clearly decay"):
        assert fit_lifetime(ensemble, write_points(path, "time,sum", times, times)).lifetime_fs == np.inf


def points_of(result, path, rows=slice(None), name="sum"):
    return write_points(
        path, f"delay,{name}", result["intensities/time"][rows], result.mean(f"intensities/{name}")[rows]
    )


def test_a_long_late_pulse_gives_the_lifetime_of_a_much_more_damped_run(tmp_path):
    pump = {"fwhm_fs": 120, "envelope": "gaussian", "pulses": [{"centre_fs": 300}]}
    slow, fast = (wse2_run(6, 900, pump=pump, damping={"lifetime_fs": time}, **CLAMPED) for time in (2000, 100))
    path = write_points(tmp_path / "a.csv", "delay,sum", fast["intensities/time"] - 300, fast.mean("intensities/sum"))
    found = fit_lifetime(slow, path).parameters
    assert [found["lifetime_fs"], found["scale_sum"]] == pytest.approx([100, 1], rel=0.01)
    assert abs(found["time_zero_fs"]) < 1


def test_with_two_pulses_a_second_run_is_asked_for_and_settles_it(tmp_path):
    pump = {"pulses": [{}, {"centre_fs": 200}]}
    free, damped = (
        wse2_run(6, 500, pump=pump, **CLAMPED),
        wse2_run(6, 500, pump=pump, damping={"lifetime_fs": 300}, **CLAMPED),
    )
    path = points_of(damped, tmp_path / "a.csv")
    with pytest.warns(TdagwphWarning) as caught:
        fit_lifetime(free, path)
    assert any("run again with [damping] lifetime_fs" in str(warning.message) for warning in caught)
    assert fit_lifetime(damped, path).lifetime_fs == pytest.approx(300, rel=1e-3)


def test_what_the_points_cannot_determine_is_held_and_said(steady, other, tmp_path):
    path = points_of(other, tmp_path / "a.csv", other["intensities/time"] > 60)
    fit = fit_lifetime(steady, path)
    assert (set(fit.held), set(fit.errors)) == (
        {"time_zero_fs", "response_fs", "background_sum"},
        {"lifetime_fs", "scale_sum"},
    )
    assert fit.lifetime_fs == pytest.approx(150, rel=0.01)
    raised = fit_lifetime(steady, path, hold={"background": 0.01 * fit.fitted["sum"].values.max()})
    assert f"1% of the peak would make the lifetime {raised.lifetime_fs:.0f} fs" in str(fit)
    assert "background_sum" in fit_lifetime(steady, path, free=["background"]).errors


def test_a_background_that_only_the_decay_shows_is_reported(steady, other, tmp_path):
    late, values = other["intensities/time"] > 60, other.mean("intensities/sum")
    path = write_points(
        tmp_path / "a.csv", "delay,sum", other["intensities/time"][late], values[late] + 0.3 * values.max()
    )
    with pytest.warns(TdagwphWarning) as caught:
        fit_lifetime(steady, path)
    assert any("a background would fit clearly better" in str(warning.message) for warning in caught)
    assert fit_lifetime(steady, path, free=["background"]).lifetime_fs == pytest.approx(150, rel=0.02)


def test_a_time_zero_between_the_points_does_not_bias_the_lifetime(steady, other, tmp_path):
    times, values = other["intensities/time"], other.mean("intensities/sum")
    delays = np.r_[-100, 0, 100, 150, 300 + times[times > 60]]
    path = write_points(tmp_path / "a.csv", "delay,sum", delays, np.r_[0, 0, 0, 0, values[times > 60]])
    with pytest.warns(TdagwphWarning) as caught:
        fit = fit_lifetime(steady, path)
    assert any("time zero is not at a delay of 0" in str(warning.message) for warning in caught)
    assert fit.lifetime_fs == pytest.approx(150, rel=0.02)


@pytest.mark.parametrize("errors", [False, True])
def test_another_transfer_than_the_runs_is_a_poor_fit_and_the_sum_is_offered(steady, other, tmp_path, errors):
    times, total = other["intensities/time"], other.mean("intensities/sum")
    share = 0.1 + 0.9 * np.exp(-times.clip(0) / 15)
    noise = [np.full(len(times), total.max() / 200)] * errors
    header = "delay,K,error,Q,error" if errors else "delay,K,Q"
    path = write_points(tmp_path / "a.csv", header, times, share * total, *noise, (1 - share) * total, *noise)
    with pytest.warns(TdagwphWarning) as caught:
        fit_lifetime(steady, path)
    (poor,) = (str(warning.message) for warning in caught if "the fit is poor" in str(warning.message))
    assert ("χ²" in poor, "gives 150 ± " in poor) == (errors, True)
    assert fit_lifetime(steady, path, curves=["sum"]).lifetime_fs == pytest.approx(150, rel=0.01)


def test_a_valley_that_is_dark_in_the_run_counts_in_the_sum(other, tmp_path):
    result = wse2_run(6, 200, pump=other.settings["pump"], phonons={"enabled": False}, probe=other.settings["probe"])
    late = other["intensities/time"] > 60
    columns = (other.mean(f"intensities/{name}")[late] for name in "KQ")
    fit = fit_lifetime(result, write_points(tmp_path / "a.csv", "delay,K,Q", other["intensities/time"][late], *columns))
    assert (list(fit.fitted), '"Q" stays dark' in str(fit)) == (["sum"], True)
    assert fit.lifetime_fs == pytest.approx(150, rel=0.05)


def test_a_spike_is_named_and_a_large_background_hides_nothing(steady, exact, tmp_path):
    values = np.random.default_rng(0).normal(exact["K"], 0.01 * exact["K"].max()) + 1e3 * exact["K"].max()
    fit = fit_lifetime(steady, write_points(tmp_path / "a.csv", "delay,K", DELAYS["K"], values))
    assert (fit.held, fit.lifetime_fs) == ({}, pytest.approx(150, abs=3 * fit.error_fs))
    values[40] += 0.5 * exact["K"].max()
    with pytest.warns(TdagwphWarning, match='the point of "K" at 120 fs lies far'):
        fit_lifetime(steady, write_points(tmp_path / "a.csv", "delay,K", DELAYS["K"], values))


def test_a_rise_that_is_too_sharp_for_the_run_is_reported(steady, tmp_path):
    times = np.arange(-58, 190, 4.0)
    path = write_points(tmp_path / "a.csv", "delay,sum", times, (times > 0) * np.exp(-times / 150))
    with pytest.warns(TdagwphWarning) as caught:
        assert fit_lifetime(steady, path).held == {"response_fs": "the run allows no sharper rise"}
    assert any("rise faster than the run's response" in str(warning.message) for warning in caught)


def test_a_second_curve_in_the_place_of_the_errors_is_reported(steady, other, tmp_path):
    columns = (other.mean(f"intensities/{name}")[15:] for name in ("sum", "K"))
    path = write_points(tmp_path / "a.csv", "", other["intensities/time"][15:], *columns)
    with pytest.warns(TdagwphWarning) as caught:
        fit_lifetime(steady, path)
    assert any("if that column is another curve" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hold": {"t0": 0}}, 'no parameter "t0"; the choices are lifetime_fs, time_zero_fs'),
        ({"hold": {"lifetime_fs": 0.7}}, "must be from 1"),
        ({"hold": {"response_fs": 5}}, "must be from 1"),
        ({"hold": {"scale": 0}}, "above zero"),
        ({"hold": {"time_zero_fs": np.nan}}, "a finite number"),
        ({"hold": {"background": 0}, "free": ["background_sum"]}, "both held and free"),
        ({"hold": {"scale": 1, "lifetime_fs": 100}}, "nothing to fit"),
        ({"curves": ["K"]}, 'no curve "k" to fit'),
    ],
)
def test_a_decision_that_makes_no_sense_is_refused(steady, other, tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        fit_lifetime(steady, points_of(other, tmp_path / "a.csv"), **options)


def test_a_held_lifetime_has_no_error(steady, other, tmp_path):
    fit = fit_lifetime(steady, points_of(other, tmp_path / "a.csv"), hold={"lifetime_fs": 150})
    assert (fit.error_fs, fit.scale) == (0, pytest.approx(1, rel=0.01))
    assert str(fit).startswith("Lifetime 150 fs (held)")


def test_every_figure_draws_the_curve_that_was_fitted(ensemble, exact, tmp_path):
    fit = fit_lifetime(ensemble, write_noisy(tmp_path / "a.csv", exact, np.random.default_rng(1)))
    points, found = fit.fitted["K"], fit.parameters
    residuals = (points.values - fit.evaluate("K", points.times)) / points.errors
    assert np.sum(residuals**2) / (50 * (1 - 7 / fit.points)) == pytest.approx(fit.reduced_chi_square)

    upper, _, lower, _ = fit_figure(ensemble, fit).axes
    assert np.allclose(lower.lines[0].get_ydata(), residuals)
    assert np.allclose(points.values - np.interp(points.times, *upper.lines[-1].get_data()), residuals * points.errors)

    panel, chart = valley_figure(ensemble, fit).axes[3], {t.name: t for t in curve_figure([(1, ensemble)], fit).data}
    unit = found["scale_K"] * ensemble.mean("intensities/sum").max()
    for (times, values), line in (
        (panel.containers[0].lines[0].get_data(), panel.lines[-1].get_data()),
        ((chart["measured K"].x, chart["measured K"].y), (chart["fit of K"].x, chart["fit of K"].y)),
    ):
        times, values = np.asarray(times, float), np.asarray(values, float)
        assert np.allclose(times, points.times - found["time_zero_fs"])
        assert np.allclose((values - np.interp(times, *line)) * unit, residuals * points.errors)


def test_a_result_of_the_first_release_is_fitted(tmp_path):
    old = read_result(DATA / "released" / "result-1-probe.h5")
    with pytest.warns(TdagwphWarning, match="delays are 20 fs apart"):
        fit = fit_lifetime(old, points_of(old, tmp_path / "a.csv"), hold={"background": 0})
    assert (fit.lifetime_fs, fit.scale) == (pytest.approx(2200, rel=0.01), pytest.approx(1, rel=1e-3))


def test_only_a_fit_loads_lmfit():
    code = "import sys, aiida_tdagwph.api, aiida_tdagwph.cli.results; sys.exit('lmfit' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
