"""Electrons, holes, the polarisation and the elements of ρ_cv, from the excitons' amplitudes A:

n_c(k + Q) = Σ_v ( |Σ_a φ_a A_a(k,c,v)|² + Σ_a C_a(t,t) |A_a(k,c,v)|² ),    with C's incoherent part
"""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.interpolate import CubicSpline

from aiida_tdagwph.crystal.arrays import Complexes, Floats, Integers
from aiida_tdagwph.crystal.excitons.images import representatives
from aiida_tdagwph.crystal.excitons.optical import OpticalExcitons
from aiida_tdagwph.engine.problem import Dynamics, Problem
from aiida_tdagwph.engine.solvers.kadanoff_baym.basis import ExcitonBasis
from aiida_tdagwph.engine.solvers.kadanoff_baym.coherent import Coherent
from aiida_tdagwph.engine.solvers.kadanoff_baym.dyson import Frame
from aiida_tdagwph.units import HBAR

CHUNK = 128  # times that are evaluated in one product


def resampled(times: Floats, values: NDArray[Any], wanted: Floats) -> NDArray[Any]:
    """`values` (time, ...) at other times, and zero before the first."""
    sampled = CubicSpline(times, values)(wanted.clip(times[0], times[-1]))
    sampled[wanted < times[0]] = 0
    return sampled


class Carriers:
    """Where the excitons' electrons and holes are. The incoherent ones fill the states of one orbit equally."""

    def __init__(self, basis: ExcitonBasis) -> None:
        self.basis, operations = basis, [symmetry.operation for symmetry in basis.group]
        self.electron_orbits = representatives([operation.electrons for operation in operations])[1]
        self.first_holes, self.hole_orbits = representatives([operation.holes for operation in operations])

    @cached_property
    def shares(self) -> tuple[Floats, Floats]:
        """(exciton, orbit): the occupation of an electron state and of a hole state, if every image has one pair."""
        system, electrons, holes = self.basis.grid.system, list[Floats](), list[Floats]()
        for multiplet in self.basis.multiplets:
            weights = np.abs(multiplet.amplitudes) ** 2
            for states, orbits, found in zip(
                system.pairs(multiplet.q), (self.electron_orbits, self.hole_orbits), (electrons, holes), strict=True
            ):
                sizes, pairs = np.bincount(orbits), np.arange(len(states))
                means = sparse.csr_array((1 / sizes[orbits[states]], (orbits[states], pairs)), (len(sizes), len(pairs)))
                found.append((means @ weights).T)
        return np.vstack(electrons) * self.basis.weights[:, None], np.vstack(holes) * self.basis.weights[:, None]

    def occupations(self, populations: Floats, coherent: Complexes) -> tuple[Floats, Floats]:
        """(time, k, c) and (time, k, v), from the incoherent populations (time, exciton) and P (time, pair)."""
        system = self.basis.grid.system
        squares = (np.abs(coherent) ** 2).reshape(len(coherent), *system.dipole.shape[:3])
        electrons = (populations @ self.shares[0])[:, self.electron_orbits].reshape(squares.shape[:3])
        holes = (populations @ self.shares[1])[:, self.hole_orbits].reshape(len(squares), *system.valence.shape)
        # The steps can leave an empty state a little below zero.
        return electrons.clip(0) + squares.sum(axis=3), holes.clip(0) + squares.sum(axis=2)

    def element_weights(self, tracked: Integers) -> Floats:
        """(exciton, element): |A|² of each exciton's images on the `tracked` elements of ρ_cv."""
        basis, system = self.basis, self.basis.grid.system
        (conduction, valence), weights = basis.grid.bands, np.zeros((len(basis.weights), len(tracked)))
        for symmetry in basis.group:
            electrons, holes = symmetry.operation.electrons[tracked[:, 0]], symmetry.operation.holes[tracked[:, 1]]
            pairs = (holes // valence * conduction + electrons % conduction) * valence + holes % valence
            momenta = system.momentum(electrons, holes)
            for start, multiplet in zip(basis.starts, basis.low, strict=False):
                there = np.flatnonzero(momenta == multiplet.q)
                weights[start : start + len(multiplet), there] += np.abs(multiplet.amplitudes[pairs[there]].T) ** 2
        return weights * basis.weights[:, None] / len(basis.group)


def coherent_amplitudes(
    problem: Problem, optical: OpticalExcitons, coherent: Coherent, frame: Frame, times: Floats
) -> Complexes:
    """φ at any times: (time, exciton), with the response to the field's counter-rotating half, which it follows."""
    turn = np.exp(-1j * frame.centre * times / HBAR)[:, None]
    resonant = resampled(coherent.times - frame.step / 2, coherent.start, times) * turn
    field = resampled(coherent.times, coherent.field, times) * turn
    distance = optical.hamiltonian.diagonal().real + sum(problem.pump.photons) / 2
    return (resonant - field.conj() @ optical.dipoles.T / distance) * problem.pump.amplitude


def record_occupations(
    problem: Problem,
    carriers: Carriers,
    optical: OpticalExcitons,
    amplitudes: Complexes,
    populations: Floats,
    dynamics: Dynamics,
) -> None:
    """From φ and the incoherent populations, both as (output time, exciton)."""
    system, (electrons, holes) = problem.system, problem.tracked.T
    bands, vertical = system.valence.shape[1], system.momentum(electrons, holes) == 0
    for start in range(0, problem.outputs, CHUNK):
        at = 0, slice(start, start + CHUNK)
        pairs = amplitudes[at[1]] @ optical.amplitudes.T
        dynamics.electrons[at], dynamics.holes[at] = carriers.occupations(populations[at[1]], pairs)
        dynamics.polarization[at] = system.polarization(*system.pairs(0), pairs)
        dynamics.coherences[at] = pairs[:, electrons * bands + holes % bands] * vertical
    dynamics.extras["coherence_variances"] = (populations @ carriers.element_weights(problem.tracked)).clip(0)[None]
