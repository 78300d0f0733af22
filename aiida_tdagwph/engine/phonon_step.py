"""The phonon half of a weak-pump step: P → Uc P Uv†, with U = exp(−i(V + V†) dt/ħ) in each manifold.

U changes only at the speed of the phonons. So it is computed at a few Chebyshev nodes of a stretch of
time and interpolated to the many steps within, and a step costs two matrix products.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from aiida_tdagwph.crystal.arrays import Complexes, Floats
from aiida_tdagwph.crystal.system import System, Vibrations
from aiida_tdagwph.engine.backend import Array, Backend
from aiida_tdagwph.engine.exponential import spectral_radius, unitary
from aiida_tdagwph.engine.folding import folded_shifts
from aiida_tdagwph.engine.phonons import PhononPotential, advance, mean_square_potential
from aiida_tdagwph.engine.probe import Manifold
from aiida_tdagwph.engine.window import Window
from aiida_tdagwph.units import HBAR

SWEEP = 8.0  # radians of the fastest phonon in one stretch
CHUNK = 12  # steps interpolated by one product
TOLERANCE = {True: 1e-9, False: 3e-4}  # of the last Chebyshev coefficients, in double and in single precision


class PhononKicks:
    """The kicks of some trajectories, whose a(0) (q, mode) are given by number. None depends on the others."""

    def __init__(
        self, system: System, vibrations: Vibrations, amplitudes: dict[int, Complexes], window: Window, backend: Backend
    ) -> None:
        self._amplitudes, self._energies, self._backend = amplitudes, vibrations.energies, backend
        self.modes = vibrations.energies.shape[1]
        self._potentials: dict[str, PhononPotential] = {}
        self._shifts: dict[tuple[str, int], Floats] = {}
        # eV: the root mean square of V + V†, in the manifold where it is larger.
        self.disorder = dict.fromkeys(amplitudes, 0.0)
        for manifold, coupling, levels, edge, kept in (
            ("conduction", vibrations.conduction, system.conduction, system.conduction.min(), window.electrons),
            ("valence", vibrations.valence, system.valence, system.valence.max(), window.holes),
        ):
            self._potentials[manifold] = PhononPotential(system.grid, coupling, kept, backend)
            for n, own in amplitudes.items():
                square = mean_square_potential(system.grid, coupling, own)
                self.disorder[n] = max(self.disorder[n], float(np.sqrt(square.sum(axis=1).mean())))
                self._shifts[manifold, n] = folded_shifts(square, levels.ravel(), edge, kept)

    def both(self, trajectory: int, times: Floats, step: float) -> Iterator[tuple[Array, Array]]:
        """Uc and Uv at `times`, which are `step` fs apart."""
        conduction = self.propagators("conduction", trajectory, times, step)
        return zip(conduction, self.propagators("valence", trajectory, times, step), strict=True)

    def propagators(self, manifold: Manifold, trajectory: int, times: Floats, step: float) -> Iterator[Array]:
        """U (state, state) of one manifold."""
        shifts = self._backend.put(np.diag(self._shifts[manifold, trajectory] * (step / HBAR)))
        interpolation = _Interpolation(self._potentials[manifold], shifts, self._energies, step, self._backend)
        longest = int(np.clip(SWEEP * HBAR / max(self._energies.max() * step, 1e-9), 1, 2000))
        for stretch in np.array_split(times, -(-len(times) // longest)) if len(times) else ():
            yield from interpolation(advance(self._amplitudes[trajectory], self._energies, stretch[0]), len(stretch))


@dataclass(eq=False)
class _Interpolation:
    """U of one trajectory, among the kept conduction states or the kept valence states."""

    potential: PhononPotential
    shifts: Array  # (state, state), radians in one step, diagonal
    phonon_energies: Floats
    step: float  # fs
    backend: Backend
    nodes: int = 12  # in one stretch; it grows until the interpolation is accurate

    def __call__(self, amplitudes: Complexes, steps: int) -> Iterator[Array]:
        """U for successive steps, from the amplitudes at the first of them."""
        backend, xp, size = self.backend, self.backend.xp, self.potential.size
        points = np.linspace(-1, 1, steps)

        def exact(point: float) -> Array:
            now = advance(amplitudes, self.phonon_energies, self.step * (steps - 1) * (point + 1) / 2)
            exponent = self.potential(now[None] * (self.step / HBAR))[0, ...] + self.shifts
            return unitary(exponent, spectral_radius(exponent, backend), backend)

        while self.nodes < steps:
            nodes = chebyshev.chebpts1(self.nodes)
            values = backend.zeros(self.nodes, size**2)
            for number, node in enumerate(nodes):
                values[number, :] = xp.reshape(exact(node), (-1,))
            coefficients = np.linalg.inv(chebyshev.chebvander(nodes, self.nodes - 1))
            tail = float(xp.sum(xp.abs(backend.put(coefficients[-2:]) @ values) ** 2)) / size
            if tail < TOLERANCE[backend.double] ** 2:
                weights = backend.put(chebyshev.chebvander(points, self.nodes - 1) @ coefficients)
                for start in range(0, steps, CHUNK):
                    chunk = weights[start : min(start + CHUNK, steps), :] @ values
                    yield from (xp.reshape(chunk[n, :], (size, size)) for n in range(chunk.shape[0]))
                return
            self.nodes += self.nodes // 5
        yield from map(exact, points)
