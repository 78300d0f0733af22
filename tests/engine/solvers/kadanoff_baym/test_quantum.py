"""Against exact quantum phonons, the conservation laws, and the equilibrium."""

import tomllib

import h5py
import numpy as np
import pytest

from aiida_tdagwph.crystal.lattice.valleys import find_valleys
from aiida_tdagwph.engine.instruments.probe import ProbePulse
from aiida_tdagwph.selftest.checks import ANSWERS
from aiida_tdagwph.units import BOLTZMANN, FWHM_PER_SIGMA
from tests.imaginary_time import equilibrium
from tests.models import run, shares, wse2_run

METHOD = {"method": "kadanoff-baym"}


def fock_space_errors(case, **changes):
    folder = ANSWERS / "quantum" / case
    result = run(folder, **tomllib.loads((folder / "run.toml").read_text()) | changes)
    with h5py.File(folder / "expected.h5") as file:
        exact = {name: file[name][:] for name in ("electrons", "holes")}
    late = result["time"] >= 25  # the exact pump has only its rotating half
    return result, max(np.abs(result[name] - values)[:, late].max() / values.max() for name, values in exact.items())


def energy_balance(result):
    """What the excitons lose, and what the phonons gain, from the first of the phonons' times after the pump."""
    first = np.flatnonzero(result["phonons/time"] > 30)[0]
    late = result["time"] >= 25
    times = np.linspace(*result["phonons/time"][[first, -1]], 200)
    energy, number = (
        np.interp(times, result["time"][late], curve[late])
        for curve in (result["derived/exciton_energy"], result.mean("populations/total"))
    )
    return -np.trapezoid(number, energy), np.diff(result.mean("phonons/energy_gained")[[first, -1]])[0]


@pytest.mark.parametrize("case", sorted(folder.name for folder in (ANSWERS / "quantum").iterdir()))
def test_exact_quantum_phonons(case):
    result, error = fock_space_errors(case)
    assert error < (0.02 if case == "cold" else 0.04)
    assert result.summary["number_drift"] < 1e-3
    loss, gain = energy_balance(result)
    assert loss > 0
    assert gain == pytest.approx(loss, rel=0.02, abs=0)


def test_classical_phonons_miss_the_exact_answer():
    assert fock_space_errors("cold", phonons={"temperature_k": 0, "statistics": "classical"})[1] > 0.06


def test_energy_is_conserved_with_doorways_symmetry_and_a_lifetime():
    result = wse2_run(6, 200, solver=METHOD, damping={"lifetime_fs": 300}, pump={"polarization": "sigma+"})
    loss, gain = energy_balance(result)
    assert gain == pytest.approx(loss, rel=0.05)
    late = result["time"] >= 28
    undamped = result.mean("populations/total")[late] * np.exp(result["time"][late] / 300)
    assert np.ptp(undamped) < 2e-3 * undamped[0]


def test_at_zero_temperature_no_phonon_is_taken_away():
    made = fock_space_errors("cold")[0].mean("phonons/made")
    assert made.min() > -1e-3 * made.max()


def valley_shares(prepared, result, populations):
    electrons = prepared.carriers.occupations(
        populations[None], np.zeros((1, prepared.problem.system.dipole[..., 0].size))
    )[0]
    discs = find_valleys(result["lattice"], prepared.problem.system.grid, 0.23).discs
    return {name: electrons[0, disc].sum() for name, disc in discs.items()}


@pytest.mark.slow
@pytest.mark.parametrize(("temperature", "stop"), [(100, 1000), (300, 700)])
def test_wse2_comes_to_the_equilibrium_of_the_same_equation(prepared, temperature, stop):
    result = wse2_run(24, stop, solver=METHOD, phonons={"temperature_k": temperature})
    for name, share in valley_shares(prepared[0], result, equilibrium(prepared[0].coefficients)).items():
        assert result.summary[f"final_{name.lower()}_share"] == pytest.approx(share, abs=0.01)
    assert result["derived/exciton_temperature"][-1] == pytest.approx(temperature, rel=0.15)
    loss, gain = energy_balance(result)
    assert gain == pytest.approx(loss, rel=0.05)


@pytest.mark.slow
def test_thermal_luminescence_is_the_absorption_times_boltzmanns_factor():
    """That is Kirchhoff's law. The Gaussian that broadens both moves the absorption by σ²/kT."""
    ends, sigma, cold = {"energy_min_ev": 1.55, "energy_max_ev": 1.8}, ProbePulse(60).resolution, 1 / (300 * BOLTZMANN)
    tables = {"luminescence": ends | {"fwhm_fs": 60}, "absorption": ends | {"fwhm_ev": sigma * FWHM_PER_SIGMA}}
    result = wse2_run(18, 800, solver=METHOD, phonons={"temperature_k": 300}, **tables)
    energies, strength = (
        result["luminescence/energy"],
        result.mean("absorption/absorbance") / result["absorption/energy"],
    )
    thermal = np.interp(energies - cold * sigma**2, result["absorption/energy"], strength) * np.exp(-cold * energies)
    light = result.mean("luminescence/total")[-1] / energies**3
    near = np.abs(energies - energies[light.argmax()]) < 0.015  # over which Boltzmann's factor changes threefold
    ratio = light[near] / thermal[near]
    assert ratio.max() / ratio.min() < 1.18


@pytest.mark.slow
def test_cold_mos2_keeps_its_electrons_out_of_q():
    """What is there from the start is the phonon cloud of the excitons at K. Classical phonons reach 20% by 300 fs."""
    in_q = shares(wse2_run(18, 500, material="mos2", solver=METHOD))[1, 0]
    assert in_q.max() < 0.03
    assert in_q[-1] - in_q[0] < 0.01
