"""The nonlinear solver: its invariants, its limits, and the reference solver where there is no exact answer."""

import numpy as np
import pytest

from aiida_tdagwph.engine.solvers.full import accuracy, integrator
from aiida_tdagwph.engine.solvers.full.integrator import NonlinearIntegrator
from aiida_tdagwph.errors import InputError, NumericalError
from aiida_tdagwph.selftest.checks import ANSWERS
from tests.models import assert_same, exact_tables, relative_error, run, shares, wse2_run

SHORT = {"time": {"stop_fs": 20, "output_every_fs": 2}}
PROBE = {"fwhm_fs": 4, "times_fs": [0, 12], "energy_min_ev": -2, "energy_max_ev": 4, "energy_step_ev": 0.05}


def model_run(field, method, accuracy="default", **tables):
    pump = {"duration_fs": 16, "field_v_per_angstrom": field, "polarization": "sigma+", "photon_energy_ev": 1.85}
    solver = {"method": method, "accuracy": accuracy} | tables.pop("solver", {})
    tables = SHORT | {"pump": pump | tables.pop("pump", {}), "solver": solver} | tables
    return run(ANSWERS / "exact" / "strong", **exact_tables("strong", **tables))


def test_undamped_the_density_matrix_keeps_its_trace_and_stays_a_projector(monkeypatch):
    errors, advance = [], NonlinearIntegrator.advance

    def watched(integrator, number):
        advance(integrator, number)
        if number % 50 == 0:
            c, pairs, h = integrator.density
            rho = np.block([[0.3**2 * c, 0.3 * pairs], [0.3 * pairs.conj().T, np.eye(len(h)) - 0.3**2 * h]])
            errors.append([abs(np.trace(rho) - len(h)), np.abs(rho @ rho - rho).max()])

    monkeypatch.setattr(NonlinearIntegrator, "advance", watched)
    result = model_run(0.3, "full", "tight")
    assert 0.5 < result["electrons"].max() <= 1
    assert np.max(errors) < 1e-8
    assert 0 < result["numerics/purity_error"].max() < 1e-8
    assert result["numerics/trace_error"].max() < 1e-8


def test_the_difference_from_the_weak_pump_falls_as_the_square_of_the_field():
    def differences(field):
        tables = {"solver": {"time_step_fs": 0.1}, "damping": {"lifetime_fs": 60}, "probe": PROBE}
        full, weak = (model_run(field, method, "tight", **tables) for method in ("full", "weak-pump"))
        names = "electrons", "holes", "polarization", "arpes/conduction"
        return np.array([relative_error(full[name], weak[name]) for name in names])

    strong, weaker = differences(1e-2), differences(2.5e-3)
    assert np.allclose(strong / weaker, 16, rtol=0.1)
    assert weaker.max() < 2e-3


@pytest.mark.parametrize("phonons", [{"amplitudes": "phonons.h5"}, {"enabled": False}])
def test_with_a_short_t2_and_two_pulses_it_agrees_with_the_reference_solver(phonons):
    pulses = [{}, {"centre_fs": 6, "duration_fs": 8, "photon_energy_ev": 2.2, "polarization": "y", "phase_rad": 1}]
    tables = {"damping": {"lifetime_fs": 40, "dephasing_fs": 9}, "pump": {"pulses": pulses}, "phonons": phonons}
    tables["probe"] = PROBE | {"clamped_reference": False}
    fast = model_run(0.08, "full", solver={"time_step_fs": 0.025}, **tables)
    assert fast["electrons"].max() > 0.05
    assert_same(fast, model_run(0.08, "reference", solver={"time_step_fs": 0.04}, **tables), 1e-3)
    assert_same(model_run(0.08, "full", **tables), fast, 0.02)


def test_t2_is_the_decay_of_the_coherence_and_t1_that_of_the_carriers():
    tables = {"phonons": {"enabled": False}, "pump": {"duration_fs": 10}, "solver": {"method": "full"}}
    free, damped = (
        wse2_run(6, 60, damping=damping, **tables) for damping in (None, {"lifetime_fs": 50, "dephasing_fs": 20})
    )
    late, name = free["time"] > 5, "coherence/KK_bright_envelope"
    for curve, time in ((damped[name] / np.maximum(free[name], 1e-300), 20), (damped["populations/total"], 50)):
        assert -1 / np.polyfit(free["time"][late], np.log(curve[0, late]), 1)[0] == pytest.approx(time, rel=1e-3)


def test_clamped_nuclei_cost_only_q_0_also_with_a_probe(monkeypatch):
    shapes, finish = [], NonlinearIntegrator.finish
    monkeypatch.setattr(
        NonlinearIntegrator, "finish", lambda self: (shapes.append(self.density.pairs.shape), finish(self))
    )
    tables = {"phonons": {"enabled": False}, "pump": {"field_v_per_angstrom": 1e-5}, "probe": PROBE}
    full, weak = (wse2_run(6, 40, solver={"method": method}, **tables) for method in ("full", "weak-pump"))
    assert shapes == [(36, 2, 2)]
    for name in ("electrons", "holes", "polarization"):
        assert relative_error(full[name], weak[name]) < 1e-4, name


def test_while_carriers_are_dilute_the_midpoint_rule_gives_the_blocking_that_rotations_give(monkeypatch):
    monkeypatch.setattr(integrator, "STRIP", 20)  # so that the kicks of c and h use triangular products too
    tables = {"pump": {"duration_fs": 10, "field_v_per_angstrom": 2e-3}, "solver": {"method": "full"}}
    midpoint, linear = wse2_run(6, 40, **tables), wse2_run(6, 40, **tables | {"solver": {}})
    monkeypatch.undo()
    rotated = wse2_run(6, 40, **tables | {"solver": {"method": "full", "refine": ["midpoint"]}})
    for name in ("electrons", "holes", "polarization"):
        assert 0 < relative_error(midpoint[name], rotated[name]) < 0.1 * relative_error(linear[name], rotated[name])


def test_the_midpoint_rule_is_given_up_when_there_are_more_carriers_than_were_foreseen(monkeypatch):
    tables = {"solver": {"time_step_fs": 0.1}, "time": {"stop_fs": 20, "output_every_fs": 0.5}}
    expected = model_run(0.1, "full", **tables)
    monkeypatch.setattr(integrator, "dilute_limit", lambda *_: 1e-3)
    assert_same(model_run(0.1, "full", **tables), expected, 2e-4)
    monkeypatch.setattr(integrator, "dilute_limit", lambda *_: 1.0)
    assert relative_error(model_run(0.1, "full", **tables)["electrons"], expected["electrons"]) > 1e-3


@pytest.mark.slow
def test_a_strong_pump_on_wse2_is_blocked_and_its_default_accuracy_holds():
    tables = {"pump": {"field_v_per_angstrom": 0.03}, "damping": {}}
    default, fine = (
        wse2_run(6, 48, solver={"method": "full"} | step, **tables) for step in ({}, {"time_step_fs": 0.04})
    )
    assert np.abs(shares(default) - shares(fine)).max() < 0.02
    assert 0.2 < default["electrons"].max() < 1
    with pytest.raises(InputError, match="a state holds one carrier"):
        wse2_run(6, 48, **tables)


def test_a_step_that_loses_electrons_is_halved_or_else_refused(monkeypatch):
    tables = {"pump": {"field_v_per_angstrom": 0.02}}
    with pytest.raises(NumericalError, match="lower"):
        wse2_run(6, 100, solver={"method": "full", "time_step_fs": 2}, **tables)
    monkeypatch.setattr(accuracy, "nonlinear_step", lambda *_: 2.0)
    assert wse2_run(6, 100, solver={"method": "full"}, **tables).summary["time_step_fs"] <= 1


@pytest.mark.parametrize(
    ("method", "phonons"), [("full", {}), ("weak-pump", {}), ("weak-pump", {"phonons": {"enabled": False}})]
)
def test_a_field_from_a_table_equals_the_pulses_that_it_samples(tmp_path, method, phonons):
    pump = {"pulses": [{"centre_fs": -3}, {"centre_fs": 9, "duration_fs": 10, "polarization": "z"}]}
    tables = {"probe": PROBE, "solver": {"time_step_fs": 0.1}} | phonons
    pulses = model_run(0.01, method, pump=pump, **tables)
    np.savetxt(tmp_path / "e.csv", np.c_[pulses["pump/time"], pulses["pump/field"]], header="time Ex Ey Ez")
    settings = pulses.settings | {"pump": {"table": str(tmp_path / "e.csv")}}
    settings["time"] = settings["time"] | {"start_fs": -14}
    tabulated, expected = (
        run(ANSWERS / "exact" / "strong", **tables)
        for tables in (settings, settings | {"pump": pulses.settings["pump"]})
    )
    assert_same(tabulated, expected, 2e-3)


def test_a_second_pulse_in_opposite_phase_takes_the_excitons_out_again():
    def electrons(phase):
        pulses = [{}, {"centre_fs": 60, "phase_rad": phase - 60 * photon / 0.6582119569}]
        return wse2_run(6, 100, phonons={"enabled": False}, pump={"pulses": pulses})["populations/total"][0, -1]

    single = wse2_run(6, 100, phonons={"enabled": False})
    photon, once = single.summary["photon_energy_ev"], single["populations/total"][0, -1]
    assert electrons(0) == pytest.approx(4 * once, rel=1e-2)
    assert electrons(np.pi) < 1e-2 * once
