"""The photoemission at any k and energy, from the datasets `arpes/mesh/…` of a run that computed it between the
grid's points:

    I_k(E, t) = Σ_j weights_j(k) lines_j(E, t),    or    Σ_v Σ_j weights_j(k, v) lines_j(E − bands_v(k), t)
"""

from collections.abc import Mapping

import numpy as np

from aiida_tdagwph.crystal.arrays import Floats, Integers
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.crystal.lattice.zone_map import ZoneMap, on_grid
from aiida_tdagwph.datasets import Quantity, StoredResult

CHUNK = 512  # places with nearly the same band energy, which need the same part of the lines


def has_mesh(result: StoredResult, group: str = "arpes") -> bool:
    """Whether the spectra of this group are known between the grid's points."""
    return f"{group}/mesh/bands" in result.quantities


def probed_rows(result: StoredResult, points: Floats) -> Integers:
    """Where grid points (..., 3) are along the k axis of `arpes/*`, or −1 for those that were not probed."""
    grid, probed = Grid(tuple(result.summary["grid"])), result["arpes/kpoints"]
    rows, known = np.full(len(grid), -1), np.flatnonzero(on_grid(grid, probed))
    rows[grid.nearest(probed[known])] = known
    return rows[grid.nearest(points)]


def mesh_text(result: StoredResult, group: str = "arpes") -> str:
    """For a caption."""
    mesh, grid = Grid((*result[f"{group}/mesh/bands"].shape[:2], 1)), Grid(tuple(result.summary["grid"]))
    text = f"computed from the excitons' amplitudes and the bands on a {mesh} mesh, and interpolated within that mesh"
    if result[f"{group}/mesh/conduction/weights"].ndim == 3:
        text += f"; the excitons' momenta and the holes' line shapes are those of the {grid} grid"
    return text


class SpectraAt:
    """Those of a group of `quantities` at some `places` (..., 2), in 1/Å."""

    def __init__(
        self, quantities: Mapping[str, Quantity], lattice: Floats, places: Floats, group: str = "arpes"
    ) -> None:
        self._tables = {name.removeprefix(f"{group}/mesh/"): quantity.values for name, quantity in quantities.items()}
        self._shape, maps = places.shape[:-1], dict[Grid, ZoneMap]()

        def interpolated(table: Floats) -> Floats:
            if (grid := Grid((*table.shape[:2], 1))) not in maps:
                maps[grid] = ZoneMap(lattice, grid, grid.points, places)
            return maps[grid].linear(table.reshape(len(grid), *table.shape[2:]).astype(np.float32))

        self._bands = interpolated(self._tables["bands"]).astype(float)  # (place, v)
        self._weights = {name: interpolated(self._tables[f"{name}/weights"]) for name in ("conduction", "valence")}

    def __call__(self, manifold: str, energies: Floats, snapshots: slice | list[int] = slice(None)) -> Floats:
        """(snapshot, *places, energy), 1/eV, at ascending `energies`."""
        weights, axis = self._weights[manifold], self._tables[f"{manifold}/energy"]
        lines = self._tables[f"{manifold}/lines"][snapshots]
        levels = self._bands if weights.ndim == 3 else np.zeros((len(weights), 1))
        weights = weights.reshape(*levels.shape, -1)
        spectra = np.zeros((len(lines), len(weights), len(energies)))
        for band, level in enumerate(levels.T):
            order = np.argsort(level)
            reached = np.searchsorted(level[order], [energies[0] - axis[-1] - 1e-9, energies[-1] - axis[0] + 1e-9])
            order = order[slice(*reached)]
            for places in (order[start : start + CHUNK] for start in range(0, len(order), CHUNK)):
                spectra[:, places] += _summed(weights[places, band], lines, axis, energies - level[places, None])
        return spectra.clip(0, out=spectra).reshape(len(lines), *self._shape, len(energies))


def _summed(weights: Floats, lines: Floats, axis: Floats, energies: Floats) -> Floats:
    """(snapshot, place, energy): the `lines` on their `axis`, joined by straight lines, at each place's `energies`."""
    positions = np.interp(energies, axis, np.arange(len(axis)))
    inside = (axis[0] - 1e-9 <= energies) & (energies <= axis[-1] + 1e-9)
    below, first = positions.astype(int), int(positions.min())
    above, upper = np.minimum(below + 1, len(axis) - 1), positions - below
    products = weights @ lines[..., first : above.max() + 1]  # (snapshot, place, part of the axis)
    rows = np.arange(len(weights))[:, None]
    return inside * (1 - upper) * products[:, rows, below - first] + inside * upper * products[:, rows, above - first]
