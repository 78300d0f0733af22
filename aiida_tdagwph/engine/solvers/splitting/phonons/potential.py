"""The phonon potential among the kept states of one manifold, and its statistics."""

import math
from collections.abc import Callable
from itertools import cycle

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats, Mask
from aiida_tdagwph.crystal.electrons.bands import Manifold
from aiida_tdagwph.crystal.excitons.blocks import HEAT, scattering_denominators
from aiida_tdagwph.crystal.system import System
from aiida_tdagwph.engine.runtime.backend import Array, Backend
from aiida_tdagwph.engine.solvers.splitting.exponential import spectral_radius
from aiida_tdagwph.engine.solvers.splitting.phonons.coupling import WindowCoupling
from aiida_tdagwph.engine.solvers.splitting.planes import put_real
from aiida_tdagwph.engine.terms.phonons import Oscillators
from aiida_tdagwph.units import HBAR

SAMPLE_TIMES = 0.0, 173.0, 611.0  # fs; where the potential's largest eigenvalue is looked up


class WindowPotential:
    """For all the trajectories whose amplitudes are as large as those of the `samples` (sample, q, mode).

    `offsets` (k, band), eV, are what the static step leaves out of the band energies.
    """

    def __init__(
        self,
        system: System,
        manifold: Manifold,
        coupling: WindowCoupling,
        samples: Complexes,
        offsets: Floats,
        backend: Backend,
    ) -> None:
        self.coupling, self.energies, self.backend = coupling, coupling.energies, backend
        levels, rows, team = system.levels(manifold).ravel()[coupling.columns], coupling.rows, backend.team
        by_element, by_mode = coupling.mean_squares(samples[0])
        self.squares: Floats = team.total(by_mode) / rows  # (q, mode), eV²
        self.size = math.sqrt(self.squares.sum())  # eV: the root mean square of W

        ours = levels[0, :rows][team.part(rows)]
        moments = (by_element[..., :rows] * (ours[:, None, None] - levels[:, :rows])).sum(axis=(1, 2))
        self._moments = np.concatenate(team.collect(moments))  # Σ_m |W|²_nm (ε_n − ε_m)
        self._levels = put_real(levels[0, :rows] - levels[0, :rows].mean(), backend)
        self._offsets = offsets.ravel()[coupling.columns[:, :rows]]

        sign = 1 if manifold == "conduction" else -1
        depths = sign * levels[0] - (sign * levels).min()
        self._resolvents = -sign / scattering_denominators(depths)  # 1/eV, of each state if it is folded in
        resolvent, low = self._resolvents[rows:], depths[:rows] <= HEAT
        self._resolvent = put_real(resolvent, backend)
        # The weight that the states near the band edge have outside the window.
        outside = (by_element[low[team.part(rows)], :, rows:] @ resolvent**2).sum()
        self.outside = float(team.total(outside) / low.sum())
        found = map(self._radius, cycle(samples), SAMPLE_TIMES)
        self.largest = max(2.5 * self.size, *found)  # eV: no eigenvalue is larger

    def folded(self, conjugate_rows: Array) -> Array:
        """(plane, ..., row, row), eV: the potential with the other states folded in, from all the rows of W*."""
        xp, planes, rows = self.backend.xp, self.coupling.planes, self.coupling.rows
        blocks = [conjugate_rows[..., block, :] for block in range(conjugate_rows.shape[-2])]
        whole = xp.stack([plane for block in blocks for plane in (xp.real(block), -xp.imag(block))])
        inside, outside = whole[..., :rows], whole[..., rows:]
        potential = planes.adjoint(inside)
        potential += inside
        potential *= 0.5
        if outside.shape[-1]:
            potential += planes.hermitian_product(outside * self._resolvent, planes.adjoint(outside))
        return potential

    def narrowing(self, chosen: Mask) -> Callable[[Array], Array]:
        """What takes a `folded` potential to that among the `chosen` rows, with the other rows folded in too."""
        backend, xp, planes = self.backend, self.backend.xp, self.coupling.planes
        inside, outside = (backend.put(np.flatnonzero(rows)) for rows in (chosen, ~chosen))
        resolvent = put_real(self._resolvents[: len(chosen)][~chosen], backend)

        def narrowed(potential: Array) -> Array:
            rows = xp.take(potential, inside, axis=-2)
            coupling = xp.take(rows, outside, axis=-1)
            return xp.take(rows, inside, axis=-1) + planes.hermitian_product(
                coupling * resolvent, planes.adjoint(coupling)
            )

        return narrowed

    def _radius(self, amplitudes: Complexes, time: float) -> float:
        backend, coupling = self.backend, self.coupling
        rows = coupling.conjugate_rows(Oscillators(amplitudes, self.energies, backend).at([time]))[0, ...]
        folded = self.folded(backend.join(rows, backend.team.counts(coupling.rows)))
        return spectral_radius(coupling.planes.as_matrix(folded), backend)

    def shifts(self, step: float) -> Floats:
        """(block, row), eV: what a kick adds to the diagonal.

        Kicks dt apart shift a level by Σ |V|² (dt/2ħ) cot(Δ dt/2ħ) where it should be Σ |V|²/Δ. The second term
        makes up for the leading difference, as Takahashi and Imada's does.
        """
        return self._offsets + self._moments * (step / HBAR) ** 2 / 12

    def splitting_error(self, potential: Array, step: float) -> Array:
        """eV: [W, [W, ε]] dt²/24ħ², of which `shifts` has the mean diagonal. With it, far longer steps will do."""
        planes, levels = self.coupling.planes, self._levels * ((step / HBAR) ** 2 / 24)
        product = planes.product(potential, potential * (levels - levels[:, None]))
        return product + planes.adjoint(product)
