"""The photoemission at any k and energy, from tables such as the datasets `arpes/mesh/…`:

    I_k(E, t) = Σ_j weights_j(k) lines_j(E, t),    or    Σ_v Σ_j weights_j(k, v) lines_j(E − bands_v(k), t)

A run with amplitudes computed them between the grid's points. Trajectories have spectra only on the grid. Their valence
bands are brought into the second form, so that the line shapes are interpolated and the band energies are not.
"""

from collections.abc import Mapping

import numpy as np
from scipy.special import softmax

from aiida_tdagwph.crystal.arrays import Floats, Integers
from aiida_tdagwph.crystal.electrons.bands import MANIFOLDS
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.crystal.lattice.zone_map import ZoneMap, interpolation_text, on_grid
from aiida_tdagwph.crystal.low_rank import low_rank
from aiida_tdagwph.datasets import Quantity, StoredResult

SHARING = 0.03  # eV; a valence band gets the intensity nearest to it, and shares it with a band within about this much
TAILS = 0.8  # eV to each side of a valence state, beyond which a trajectory leaves it no intensity
FINEST = 2e-3  # eV between the samples of such a line, which the phonons make wider
ROUNDING = 5e-3  # of the strongest state's spectra, in their norm: what those of a trajectory's states may lack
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


def map_text(result: StoredResult) -> str:
    """For a caption: how a map's pixels are found."""
    if has_mesh(result):
        return f"The spectra are {mesh_text(result)}."
    carried = " The valence bands' lines are instead carried along their dispersion." * _can_follow_bands(result)
    return interpolation_text(Grid(tuple(result.summary["grid"]))) + carried


def mesh_tables(quantities: Mapping[str, Quantity], group: str = "arpes") -> dict[str, Floats]:
    """Those that a run computed for this group, by the ends of their names."""
    start = f"{group}/mesh/"
    return {name.removeprefix(start): found.values for name, found in quantities.items() if name.startswith(start)}


def map_tables(result: StoredResult) -> dict[str, Floats]:
    """The run's own, or else those of its valence bands alone, or none."""
    if has_mesh(result) or not _can_follow_bands(result):
        return mesh_tables(result.quantities)
    energies, levels = result["arpes/energy"], result["energies/valence"]
    step = max((energies[1] - energies[0]) / 2, FINEST)
    offsets = step * np.arange(-round(TAILS / step), round(TAILS / step) + 1)
    spectra = result.mean("arpes/valence")[:, probed_rows(result, result["kpoints"])]
    # Where a state's line leaves the probed energies, that of the nearest state in energy stands in.
    order = np.argsort(levels, axis=None)
    first, stop = (np.searchsorted(levels.flat[order], end - offsets) for end in energies[[0, -1]])
    states = order[np.argsort(order)[:, None].clip(first, stop - 1).clip(0)]  # (state, offset)
    k, band = np.divmod(states, levels.shape[1])
    positions = np.interp(levels[k, band] + offsets, energies, np.arange(len(energies)))
    below = np.minimum(positions.astype(int), len(energies) - 2)
    shares, lines = band_shares(levels, energies), np.zeros((levels.size, len(spectra), len(offsets)), np.float32)
    for column, nearness in ((below, below + 1 - positions), (below + 1, positions - below)):
        factor = nearness * shares[k, band, column] * (first < stop)
        for snapshot, spectrum in enumerate(spectra):
            lines[:, snapshot] += factor * spectrum[k, column]
    weights, lines = low_rank(lines.reshape(levels.size, -1), ROUNDING)
    return {
        "bands": result["clamped/arpes/mesh/bands"],
        "valence/weights": weights.reshape(*result.summary["grid"][:2], levels.shape[1], -1),
        "valence/lines": lines.reshape(len(lines), len(spectra), -1).swapaxes(0, 1),
        "valence/energy": offsets,
    }


def band_shares(levels: Floats, energies: Floats) -> Floats:
    """(point, band, energy): how the bands with these `levels` (point, band) share out a spectrum."""
    return softmax(-np.abs(energies - levels[..., None]) / SHARING, axis=1)


def _can_follow_bands(result: StoredResult) -> bool:
    """It takes the bands between the grid's points, and all of the grid's spectra, with several energies in a line."""
    if not has_mesh(result, "clamped/arpes") or (probed_rows(result, result["kpoints"]) < 0).any():
        return False
    steps = np.diff(result["arpes/energy"])
    return len(steps) > 0 and bool(steps[0] < SHARING)


class SpectraAt:
    """Those of some `tables` at the `places` (..., 2), in 1/Å. It has the `manifolds` that the tables have."""

    def __init__(self, tables: Mapping[str, Floats], lattice: Floats, places: Floats) -> None:
        self._tables = tables
        self._shape = places.shape[:-1]
        self.manifolds = [name for name in MANIFOLDS if f"{name}/weights" in tables]
        maps: dict[Grid, ZoneMap] = {}

        def interpolated(table: Floats) -> Floats:
            if (grid := Grid((*table.shape[:2], 1))) not in maps:
                maps[grid] = ZoneMap(lattice, grid, grid.points, places)
            return maps[grid].linear(table.reshape(len(grid), *table.shape[2:]).astype(np.float32))

        self._bands = interpolated(tables["bands"]).astype(float) if tables else np.zeros((0, 0))  # (place, v)
        self._weights: dict[str, Floats] = {name: interpolated(tables[f"{name}/weights"]) for name in self.manifolds}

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
