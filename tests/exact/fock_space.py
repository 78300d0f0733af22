"""One electron-hole pair among quantum phonons, to first order in the rotating half of the pump.

    iħ dψ/dt = H ψ + ½ E0 f(t) exp(−iΩt) e·r |no quanta⟩
    H = ε_c − ε_v + K + Σ ω b†b + Σ (G b + G† b†)

A pair is a matrix P like ρ_cv, on which a phonon acts as G P = g_c P − P g_v. Warm phonons are the vacuum of twice as
many bosons (thermofield dynamics): a = √(n + 1) b + √n b̃†, where b̃ has the opposite energy and momentum. That is
exact, and the only approximation is a limit on the total number of quanta of b and b̃.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement
from math import comb

import numpy as np
from numpy.polynomial.chebyshev import chebinterpolate
from scipy import constants, sparse
from scipy.integrate import quad_vec

from tests.exact.run_file import HBAR, POLARIZATIONS, output_times, pulse

BOLTZMANN = constants.k / constants.eV  # eV/K
QUANTA = 4
MOST_AMPLITUDES = 5e7  # of ψ at all output times, with which the program takes a few GB


@dataclass(frozen=True)
class Boson:
    energy: float  # eV
    momentum: int  # the number of a grid point
    absorption: np.ndarray  # (pair, pair): G, eV


def fock_space_answer(system, run, quanta=QUANTA):
    """The datasets of `expected.h5`."""
    times = output_times(run)
    modes = bosons(system, run["phonons"]["temperature_k"])
    _check_amplitudes(len(times) * comb(len(modes) + quanta, quanta) * system.pairs.shape[1])

    # A Fock state is the sorted tuple of its quanta's modes, and the first is the vacuum.
    fock = [state for count in range(quanta + 1) for state in combinations_with_replacement(range(len(modes)), count)]
    # Light brings no momentum, so each Fock state goes only with the pairs that have the opposite of its own.
    pairs = system.pairs[[system.minus[_momentum(system, modes, state)] for state in fock]]

    source = np.zeros(pairs.shape, dtype=complex)
    source[0] = (system.dipole @ POLARIZATIONS[run["pump"]["polarization"]]).ravel()[pairs[0]] / 2
    states = driven(hamiltonian(system, modes, fock, pairs), source.ravel(), run["pump"], times)

    weights = np.array([np.bincount(pairs.ravel(), abs(state) ** 2, system.pairs.size) for state in states])
    weights = weights.reshape(1, len(times), *system.conduction.shape, *system.valence.shape)
    return {"time": times, "electrons": weights.sum(axis=(4, 5)), "holes": weights.sum(axis=(2, 3))}


def bosons(system, temperature):
    """The b of every mode, and above 0 K its b̃. Modes of zero energy are translations, which do not couple."""
    electrons, holes = np.eye(system.conduction.size), np.eye(system.valence.size)
    modes = []
    for q, nu in np.argwhere(system.phonon_energies > 0):
        energy = system.phonon_energies[q, nu]
        coupling = np.kron(system.conduction_coupling[q, nu], holes)
        coupling -= np.kron(electrons, system.valence_coupling[q, nu].T)
        occupation = 1 / np.expm1(energy / (BOLTZMANN * temperature)) if temperature else 0
        modes.append(Boson(energy, q, np.sqrt(occupation + 1) * coupling))
        if temperature:
            modes.append(Boson(-energy, system.minus[q], np.sqrt(occupation) * coupling.conj().T))
    return modes


def hamiltonian(system, modes, fock, pairs):
    """Sparse, in eV, between the states (Fock state, one of its pairs)."""
    index = np.arange(pairs.size, dtype=np.int32).reshape(pairs.shape)
    number = {state: position for position, state in enumerate(fock)}

    def term(operator, final, initial, factors):
        """Σ factor |final⟩⟨initial| ⊗ operator, for lists of Fock states and an operator on the pair."""
        blocks = operator[pairs[final][:, :, None], pairs[initial][:, None, :]]
        link, row, column = np.nonzero(blocks)
        elements = factors[link] * blocks[link, row, column]
        return sparse.csr_array((elements, (index[final][link, row], index[initial][link, column])), (index.size,) * 2)

    # b†|n⟩ = √(n + 1) |n + 1⟩, for the states that have room for another quantum
    unfilled = [state for state in fock if len(state) < len(fock[-1])]
    emission = sparse.csr_array((index.size, index.size))
    for mode, boson in enumerate(modes):
        raised = [number[tuple(sorted((*state, mode)))] for state in unfilled]
        factors = np.sqrt([state.count(mode) + 1 for state in unfilled])
        emission += term(boson.absorption.conj().T, raised, np.arange(len(unfilled)), factors)

    every = np.arange(len(fock))
    bethe_salpeter = np.diag(np.subtract.outer(system.conduction, system.valence).ravel()) + system.kernel
    phonon_energy = np.array([sum(modes[mode].energy for mode in state) for state in fock], dtype=float)
    free = term(bethe_salpeter, every, every, np.ones(len(fock)))
    free += sparse.diags_array(np.repeat(phonon_energy, pairs.shape[1]))
    return free + emission + emission.conj().T


def driven(energy, source, pump, times):
    """(time, state): ψ(t) = F(H, t) source, as a Chebyshev series in H that has converged to rounding."""
    radii = abs(energy).sum(axis=1) - abs(energy.diagonal())  # Gershgorin's discs hold all levels
    lowest, highest = np.min(energy.diagonal().real - radii), np.max(energy.diagonal().real + radii)
    centre, half_width = (highest + lowest) / 2, (highest - lowest) / 2
    phase = half_width * (times[-1] + pump["duration_fs"] / 2) / HBAR
    degree = int(phase + 10 * np.cbrt(phase)) + 10  # the terms fall off like Bessel's J_n(phase)
    series = chebinterpolate(lambda x: response(centre + half_width * x, pump, times), degree)

    terms = chebyshev_terms(lambda vector: (energy @ vector - centre * vector) / half_width, source)
    states = np.zeros((len(times), len(source)), dtype=complex)
    for coefficients in np.array_split(series, 1 + degree // 24):  # all terms at once would fill the memory
        states += coefficients.T @ np.array([next(terms) for _ in coefficients])
    return states


def chebyshev_terms(operator, vector):
    """T_n(operator) vector, for n = 0, 1, 2 and so on."""
    current, following = vector, operator(vector)
    while True:
        yield current
        current, following = following, 2 * operator(following) - current


def response(levels, pump, times):
    """(level, time): F(E, t) = ∫ exp(−iE(t − s)/ħ) E0 f(s) exp(−iΩs) ds / iħ, over all s before t."""
    half = pump["duration_fs"] / 2

    def integrand(time):
        return np.exp(1j * levels * time / HBAR) * pulse(pump, time)

    integrals = [quad_vec(integrand, -half, end, epsrel=1e-11)[0] for end in np.clip(times, -half, half)]
    return np.exp(-1j * np.outer(levels, times) / HBAR) * np.transpose(integrals) / (1j * HBAR)


def _momentum(system, modes, state):
    total = 0
    for mode in state:
        total = system.plus[total, modes[mode].momentum]
    return total


def _check_amplitudes(amplitudes):
    if amplitudes > MOST_AMPLITUDES:
        raise ValueError(
            f"the Fock space needs {amplitudes:.1e} amplitudes, and the limit is {MOST_AMPLITUDES:.0e}; "
            "take fewer k points, bands, output times or quanta"
        )
