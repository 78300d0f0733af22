"""The equation of motion with classical phonons, for the density matrix of all states at once.

    iħ dρ/dt = [ε + U(t) + M(t), ρ] − iħ (ρ − ρ0)/T

The conduction states come first. T is the lifetime within the conduction or the valence bands, and twice that between.
"""

import numpy as np
from scipy.integrate import solve_ivp

from tests.exact.run_file import HBAR, POLARIZATIONS, output_times, pulse, steps

TOLERANCE = 1e-10
PROBE_REACH = 10  # standard deviations of the intensity, where the amplitude has fallen to 1e-11
PROBE_STEP = 0.2  # fs, which resolves energy differences of up to 20 eV


def classical_answer(system, run, amplitudes):
    """The datasets of `expected.h5`, for amplitudes (trajectory, q, ν)."""
    trajectories = [_trajectory(system, run, one) for one in amplitudes]
    answer = {name: np.array([one[name] for one in trajectories]) for name in trajectories[0]}
    answer["time"] = output_times(run)
    if "probe" in run:
        answer["arpes/time"] = np.array(run["probe"]["times_fs"], dtype=float)
        answer["arpes/energy"] = _probed_energies(run["probe"])
    return answer


def hamiltonian(system, pump, amplitudes, time, coherence):
    """H of Eqs. (8), (9) and (11), where the coherence is ρ_cv."""
    phonons = amplitudes * np.exp(-1j * system.phonon_energies * time / HBAR)
    conduction = _bands(system.conduction, system.conduction_coupling, phonons)
    valence = _bands(system.valence, system.valence_coupling, phonons)
    field = np.real(POLARIZATIONS[pump["polarization"]] * pulse(pump, time))
    interband = system.dipole @ field + (system.kernel @ coherence.ravel()).reshape(coherence.shape)
    return np.block([[conduction, interband], [interband.conj().T, valence]])


def evolve(system, run, amplitudes, times):
    """ρ − ρ0 and the propagator of H, each (time, state, state).

    We integrate the change of ρ, because a weak pump's holes would drown in the rounding of the full bands.
    """
    split = system.conduction.size
    filled = np.arange(split + system.valence.size) >= split
    ground = np.diag(filled).astype(complex)
    lifetime = run["damping"]["lifetime_fs"] if "damping" in run else np.inf
    rates = np.where(filled[:, None] == filled, 1 / lifetime, 1 / (2 * lifetime))

    def derivative(time, values):
        change, propagator = values.reshape(2, *ground.shape)
        energy = hamiltonian(system, run["pump"], amplitudes, time, change[:split, split:])
        commutator = (energy @ ground - ground @ energy) + (energy @ change - change @ energy)
        return np.ravel([commutator / (1j * HBAR) - rates * change, energy @ propagator / (1j * HBAR)])

    start = np.ravel([np.zeros_like(ground), np.eye(len(ground))])
    floor = TOLERANCE * run["pump"]["field_v_per_angstrom"]  # a coherence is about the field in V/Å, or more
    solution = solve_ivp(derivative, times[[0, -1]], start, "DOP853", times, rtol=TOLERANCE, atol=floor)
    if not solution.success:
        raise ArithmeticError(solution.message)
    return solution.y.T.reshape(len(times), 2, *ground.shape).swapaxes(0, 1)


def photoemission(probe, times, orbitals):
    """(delay, state, energy) in 1/eV, from the filled columns U_nv of the propagator, (time, state, v).

    Without damping G<(t1, t2) = i U(t1) ρ0 U†(t2), so the double integral is a sum of squares:

        I_n(E, t) = Σ_v |∫ s(t1 − t) exp(iE t1/ħ) U_nv(t1) dt1|² / 2πħ
    """
    sigma = _probe_sigma(probe)
    waves = np.exp(1j * np.outer(times, _probed_energies(probe)) / HBAR)
    spectra = []
    for delay in probe["times_fs"]:
        intensity = np.exp(-((times - delay) ** 2) / (2 * sigma**2)) / (np.sqrt(2 * np.pi) * sigma)
        amplitude = np.tensordot(orbitals, np.sqrt(intensity)[:, None] * waves, axes=(0, 0)) * PROBE_STEP
        spectra.append(np.sum(abs(amplitude) ** 2, axis=1) / (2 * np.pi * HBAR))
    return np.array(spectra)


def _bands(energies, coupling, phonons):
    """ε + Σ (g a + g† a*). This is Eq. (9) if g(−q) = g(q)†, and it stays Hermitian in any gauge of the modes."""
    absorption = np.tensordot(phonons, coupling)
    return np.diag(energies.ravel()) + absorption + absorption.conj().T


def _trajectory(system, run, amplitudes):
    outputs = output_times(run)
    samples = _probed_times(run["probe"]) if "probe" in run else []
    times = np.union1d(outputs, samples)
    change, propagator = evolve(system, run, amplitudes, times)

    points, split = len(system.plus), system.conduction.size
    change = change[np.isin(times, outputs)]
    occupations = np.einsum("tnn->tn", change).real
    observables = {
        "electrons": occupations[:, :split].reshape(-1, *system.conduction.shape),
        "holes": -occupations[:, split:].reshape(-1, *system.valence.shape),
        "polarization": -2 / points * np.einsum("tcv,cvx->tx", change[:, :split, split:], system.dipole.conj()).real,
    }
    if "probe" in run:
        spectra = photoemission(run["probe"], samples, propagator[np.isin(times, samples), :, split:])
        for name, states in ("conduction", spectra[:, :split]), ("valence", spectra[:, split:]):
            observables[f"arpes/{name}"] = states.reshape(len(states), points, -1, states.shape[-1]).sum(axis=2)
    return observables


def _probe_sigma(probe):
    return probe["fwhm_fs"] / np.sqrt(8 * np.log(2))


def _probed_times(probe):
    reach = PROBE_REACH * _probe_sigma(probe)
    return steps(min(probe["times_fs"]) - reach, max(probe["times_fs"]) + reach, PROBE_STEP)


def _probed_energies(probe):
    energies = steps(probe["energy_min_ev"], probe["energy_max_ev"], probe["energy_step_ev"])
    return energies[energies < probe["energy_max_ev"] + 1e-9]
