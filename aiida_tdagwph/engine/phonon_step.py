"""The phonon half of a weak-pump step: P → Uc P Uv†, with U = exp(−i(V + V†) dt/ħ) in each manifold.

U changes only at the speed of the phonons. So it is computed at a few Chebyshev nodes of a stretch of
time and interpolated to the many steps within, and a step costs two matrix products.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.polynomial import chebyshev

from aiida_tdagwph.crystal.arrays import Complexes, Floats
from aiida_tdagwph.engine.backend import Array, Backend
from aiida_tdagwph.engine.exponential import spectral_radius, unitary
from aiida_tdagwph.engine.folding import folded_shifts
from aiida_tdagwph.engine.phonons import PhononPotential, advance, mean_square_potential
from aiida_tdagwph.engine.problem import Problem
from aiida_tdagwph.engine.window import Window
from aiida_tdagwph.units import HBAR

SWEEP = 8.0  # radians of the fastest phonon in one stretch
CHUNK = 12  # steps interpolated by one product
TOLERANCE = {True: 1e-9, False: 3e-4}  # of the last Chebyshev coefficients, in double and in single precision


class PhononKicks:
    """The kicks of all trajectories. For clamped nuclei they do nothing."""

    def __init__(self, problem: Problem, window: Window, backend: Backend) -> None:
        system, vibrations = problem.system, problem.system.vibrations
        self._amplitudes, self._backend = problem.amplitudes, backend
        self._manifolds: list[_Manifold] = []
        self.disorder = 0.0  # eV: the root mean square of V + V†, in the manifold where it is larger
        if self._amplitudes is None or vibrations is None:
            return
        self._energies = vibrations.energies
        for coupling, levels, edge, kept in (
            (vibrations.conduction, system.conduction, system.conduction.min(), window.electrons),
            (vibrations.valence, system.valence, system.valence.max(), window.holes),
        ):
            square = mean_square_potential(system.grid, coupling, self._amplitudes)
            self.disorder = max(self.disorder, float(np.sqrt(square.sum(axis=1).mean())))
            shifts = backend.put(np.diag(folded_shifts(square, levels.ravel(), edge, kept)))
            potential = PhononPotential(system.grid, coupling, kept, backend)
            self._manifolds.append(_Manifold(potential, shifts, vibrations.energies, backend))

    def at(self, times: Floats, step: float, trajectories: slice) -> Iterator[Callable[[Array], Array]]:
        """The maps P → Uc P Uv† at `times`, which are `step` fs apart."""
        if self._amplitudes is None or len(times) == 0:
            yield from (lambda pairs: pairs for _ in times)
            return
        longest = int(np.clip(SWEEP * HBAR / max(self._energies.max() * step, 1e-9), 1, 2000))
        for stretch in np.array_split(times, -(-len(times) // longest)):
            amplitudes = advance(self._amplitudes[trajectories], self._energies, stretch[0])
            propagators = (manifold.propagators(amplitudes, step, len(stretch)) for manifold in self._manifolds)
            for conduction, valence in zip(*propagators, strict=True):
                yield partial(self._kick, conduction, valence)

    def _kick(self, conduction: Array, valence: Array, pairs: Array) -> Array:
        return conduction @ pairs @ self._backend.adjoint(valence)


@dataclass(eq=False)
class _Manifold:
    """The kept conduction states, or the kept valence states."""

    potential: PhononPotential
    shifts: Array  # (state, state), eV, diagonal
    phonon_energies: Floats
    backend: Backend
    nodes: int = 12  # in one stretch; it grows until the interpolation is accurate

    def propagators(self, amplitudes: Complexes, step: float, steps: int) -> Iterator[Array]:
        """U (trajectory, state, state) for successive steps, from the amplitudes at the first of them."""
        backend, xp = self.backend, self.backend.xp
        shape = (len(amplitudes), self.potential.size, self.potential.size)
        points, shifts = np.linspace(-1, 1, steps), self.shifts * (step / HBAR)

        def exact(point: float) -> Array:
            now = advance(amplitudes, self.phonon_energies, step * (steps - 1) * (point + 1) / 2)
            exponent = self.potential(now * (step / HBAR)) + shifts
            return unitary(exponent, spectral_radius(exponent, backend), backend)

        while self.nodes < steps:
            nodes = chebyshev.chebpts1(self.nodes)
            values = backend.zeros(self.nodes, math.prod(shape))
            for number, node in enumerate(nodes):
                values[number, :] = xp.reshape(exact(node), (-1,))
            coefficients = np.linalg.inv(chebyshev.chebvander(nodes, self.nodes - 1))
            tail = float(xp.sum(xp.abs(backend.put(coefficients[-2:]) @ values) ** 2)) / (shape[0] * shape[1])
            if tail < TOLERANCE[backend.double] ** 2:
                weights = backend.put(chebyshev.chebvander(points, self.nodes - 1) @ coefficients)
                for start in range(0, steps, CHUNK):
                    chunk = weights[start : min(start + CHUNK, steps), :] @ values
                    yield from (xp.reshape(chunk[n, :], shape) for n in range(chunk.shape[0]))
                return
            self.nodes += self.nodes // 5
        yield from map(exact, points)
