"""The Kadanoff-Baym equations of one pair as they stand: dense, over the whole square of two times, and slow.

    G = G0 + G0 Σ G,       Σ(t, s) = Σ_qν (n + 1) exp(−iωτ/ħ) V G(t, s) V† + n exp(iωτ/ħ) V† G(t, s) V
    C = φ φ† + G S G†,     S(t, s) = Σ_qν n exp(−iωτ/ħ) V C(t, s) V† + (n + 1) exp(iωτ/ħ) V† C(t, s) V
    φ = φ0 + G0 Σ φ,       G0(t, s) = −(i/ħ) θ(τ) exp(−iHτ/ħ),    φ0 = G0 E·r,    τ = t − s

H is the Bethe-Salpeter Hamiltonian less iħ/T2, and V absorbs the phonon qν. Classical phonons have n + ½ throughout.
Each function is a matrix (q, time · pair, time · pair), and with θ(0) = ½ their product is the trapezoidal rule.
It need not resolve the carrier, but no multiple of 2πħ/step may be near twice the photon energy.
"""

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats, adjoint
from aiida_tdagwph.crystal.electrons.bands import MANIFOLDS
from aiida_tdagwph.crystal.system import System
from aiida_tdagwph.engine.problem import Dynamics, Problem, step_count
from aiida_tdagwph.engine.runtime.backend import Backend
from aiida_tdagwph.engine.terms.kernel import ElectronHolePotential
from aiida_tdagwph.engine.terms.phonons import PhononPotential, bose_occupations
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.units import HBAR

SWEEPS = 3  # over the newest time, which stands on both sides of its equations. Each gains one order in the step


def solve_literally(problem: Problem, step: float) -> Dynamics:
    """Its electrons, holes and polarisation, with steps of at most `step` fs."""
    if problem.amplitudes is not None or problem.damping.pure_dephasing_rate > 0:
        raise InputError("the Kadanoff-Baym equations have no trajectories, and no dephasing but that of the lifetime")
    system, stride = problem.system, step_count(problem.interval, step)
    step = problem.interval / stride
    times = problem.start + step * np.arange(stride * (problem.outputs - 1) + 1)
    electrons, holes = np.stack([system.pairs(q) for q in range(len(system.grid))], axis=1)  # (q, pair)
    momenta, pairs = electrons.shape

    bands = system.pair_energies(electrons, holes)[..., None] * np.eye(pairs)
    energies, excitons = np.linalg.eigh(bands + ElectronHolePotential(system, Backend()).kernel)
    levels, lags = problem.damping.complex_energies(energies), times[:, None] - times
    waves = -1j * step / HBAR * np.heaviside(lags, 0.5) * np.exp(-1j * levels[..., None, None] * lags.clip(0) / HBAR)
    free = np.einsum("qia,qats,qja->qtisj", excitons, waves, excitons.conj()).reshape(momenta, len(times) * pairs, -1)
    dipoles = adjoint(excitons[0]) @ system.pair_dipoles(electrons[0], holes[0])
    responses = np.array([problem.pump.response(levels[0], times[0], time) for time in times])
    driven = np.einsum("ia,tax,ax->ti", excitons[0], responses, dipoles).ravel()  # φ0, which has q = 0

    green, self_energy, correlation, in_scattering = np.zeros((4, *free.shape), dtype=complex)
    coherent = np.zeros_like(driven)
    phonons = None if problem.temperature is None else PhononLines(system, problem.temperature, problem.quantum)
    for number in np.arange(len(times)).repeat(SWEEPS):
        now, past = slice(number * pairs, (number + 1) * pairs), slice((number + 1) * pairs)
        row, square = np.s_[:, now, past], np.s_[:, past, past]
        scattered = free[row] @ self_energy[square]
        green[row] = free[row] + scattered @ green[square]
        coherent[now] = driven[now] + scattered[0] @ coherent[past]
        correlation[row] = adjoint(green[square] @ adjoint(green[row] @ in_scattering[square]))
        correlation[0, now, past] += np.outer(coherent[now], coherent[past].conj())
        if phonons is not None:
            self_energy[row] = phonons.average(green[row], lags[number, : number + 1], phonons.leaving)
            in_scattering[row] = phonons.average(correlation[row], lags[number, : number + 1], phonons.arriving)
            in_scattering[:, past, now] = adjoint(in_scattering[row])

    dynamics, outputs = Dynamics.zeros(problem), slice(None, None, stride)
    populations = np.einsum("qii->qi", correlation).real.reshape(momenta, -1, pairs).swapaxes(0, 1)[outputs]
    for occupations, states in ((dynamics.electrons, electrons), (dynamics.holes, holes)):
        sums = [np.bincount(states.ravel(), at_time.ravel()) for at_time in populations]
        occupations[...] = np.reshape(sums, occupations.shape)
    dynamics.polarization[0] = system.polarization(electrons[0], holes[0], coherent.reshape(-1, pairs)[outputs])
    return dynamics


class PhononLines:
    """Every V, then every V†, by which a pair goes from the momentum r to q. All arrays begin (q, r, process)."""

    def __init__(self, system: System, temperature: float, quantum: bool) -> None:
        assert system.vibrations is not None
        grid, energies = system.grid, system.vibrations.energies
        potentials = [PhononPotential(system, manifold, Backend()) for manifold in MANIFOLDS]
        absorbing = np.zeros((len(grid), *energies.shape, *[len(system.pairs(0)[0])] * 2), dtype=complex)
        for q, r, mode in np.ndindex(absorbing.shape[:3]):
            amplitudes = np.zeros((len(grid), 1, energies.shape[1]))
            amplitudes[grid.minus[q, r], 0, mode] = energies[grid.minus[q, r], mode] > 0
            conduction, valence = (adjoint(potential.adjoint(amplitudes)) for potential in potentials)
            final, initial = (electron * len(valence) + hole for electron, hole in map(system.pairs, (q, r)))
            on_pairs = np.kron(conduction, np.eye(len(valence))) - np.kron(np.eye(len(conduction)), valence.T)
            absorbing[q, r, mode] = on_pairs[np.ix_(final, initial)]
        absorbed, emitted = energies[grid.minus], energies[grid.minus.T]
        self.vertices = np.concatenate([absorbing, adjoint(absorbing).swapaxes(0, 1)], axis=2)  # eV
        self.gains = np.concatenate([absorbed, -emitted], axis=2)  # eV, of the pair
        classical = bose_occupations(np.abs(self.gains), temperature) + 0.5
        self.leaving = classical + quantum * np.sign(self.gains) / 2  # the weights in Σ
        self.arriving = classical - quantum * np.sign(self.gains) / 2  # those in S

    def average(self, row: Complexes, lags: Floats, weights: Floats) -> Complexes:
        """Σ from one time's `row` of G, or S from that of C."""
        lines = weights[..., None] * np.exp(-1j * self.gains[..., None] * lags / HBAR)
        blocks = row.reshape(*row.shape[:2], len(lags), -1)
        left = np.einsum("qrpij,rjsk->qrpisk", self.vertices, blocks, optimize=True) * lines[..., None, :, None]
        return np.einsum("qrpisk,qrplk->qisl", left, self.vertices.conj(), optimize=True).reshape(row.shape)
