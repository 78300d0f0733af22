"""The electron-phonon vertex, interpolated from the Wannier basis.

    ⟨m k+q|∂_qu V|n k⟩ = Σ_PR exp(ik·R + iq·P) [U†(k+q) ⟨0|∂V/∂u(P)|R⟩ U(k)]_mn

The displaced atom is taken at its image nearest the midpoint of the two orbitals. That treats bra and
ket alike, so the vertex stays Hermitian off the coarse grid.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from numpy.typing import DTypeLike

from aiida_tdagwph.crystal.arrays import Complexes, Floats, Integers, adjoint
from aiida_tdagwph.crystal.device import HOST, Array, Device, rows_of
from aiida_tdagwph.crystal.electrons.bands import BAND_EDGE, BlochStates, bloch_states
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.crystal.lattice.wigner_seitz import bloch_phases, fourier_sum, nearest_images, pair_images
from aiida_tdagwph.crystal.material import Material
from aiida_tdagwph.crystal.phonons.modes import Phonons, normal_modes, zero_point_displacements
from aiida_tdagwph.crystal.phonons.polar import polar_potential, short_range_vertex
from aiida_tdagwph.errors import SumRuleError

SUM_RULE = 0.2  # eV/Å; WSe2 has 0.002 when right, and 3 when epw.x misses the 2D cut-off


@dataclass(frozen=True, eq=False)
class UnfoldedVertex:
    """The Material's vertex, spread over the nearest images."""

    atom_cells: Integers  # (P, 3)
    orbital_cells: Integers  # (R, 3)
    values: list[tuple[Integers, Complexes]]  # for each P: the R that it reaches, and (m, atom·3, those R, n) in eV/Å
    polar: Material | None  # whose long-range term the values lack

    @property
    def nbytes(self) -> int:
        """With those of the Material that it keeps."""
        return sum(values.nbytes for _, values in self.values) + (self.polar.vertex.nbytes if self.polar else 0)

    @cached_property
    def _placed(self) -> dict[tuple[int, str], list[Array]]:
        return {}

    def values_on(self, device: Device) -> list[Array]:
        """They are copied once to each device."""
        if (key := (id(device.xp), str(device.device))) not in self._placed:
            self._placed[key] = [device.put_as_is(values) for _, values in self.values]
        return self._placed[key]

    @property
    def row_bytes(self) -> int:
        """What `displacement_coupling` holds twice, for each initial state and each row of the grid."""
        values = self.values[0][1]
        return len(np.unique(self.atom_cells[:, 1:], axis=0)) * values.shape[0] * values.shape[1] * values.itemsize


def unfold_vertex(material: Material, double: bool = True) -> UnfoldedVertex:
    """Weight the vertex for interpolation, which then runs in this precision."""
    sites, site = material.sites
    orbital_cells, orbital_weights = pair_images(material.vertex_grid, material.lattice, sites)
    midpoints = ((orbital_cells @ material.lattice)[:, None, None] + sites[:, None] + sites[None, :]) / 2
    offsets = material.atom_positions[:, None, None, None] - midpoints
    atom_cells, atom_weights = nearest_images(material.phonon_grid, material.lattice, offsets)
    vertex = short_range_vertex(material) if material.long_range else material.vertex
    coarse = np.moveaxis(vertex, 3, 1).astype(np.complex128 if double else np.complex64, order="C")
    cells, values = material.vertex_grid.number(orbital_cells), []
    for cell, weights in zip(material.phonon_grid.number(atom_cells), atom_weights * orbital_weights, strict=True):
        reached = np.flatnonzero(weights.any(axis=(0, 2, 3)))
        by_site = np.moveaxis(weights[:, reached].repeat(3, axis=0), 2, 0).astype(coarse.real.dtype)
        values.append(
            (reached, np.ascontiguousarray(coarse[cell].take(cells[reached], axis=2) * by_site[site][..., site]))
        )
    return UnfoldedVertex(atom_cells, orbital_cells, values, material if material.long_range else None)


def displacement_coupling(
    vertex: UnfoldedVertex, final: BlochStates, initial: BlochStates, device: Device = HOST
) -> Array:
    """⟨m k′|∂_qu V|n k⟩ with q = k′ − k: (k′, m, atom·3, k, n), eV/Å.

    exp(iq·P) splits into a factor for k and one for each axis of k′. The sum along the first axis of P is shared by
    a whole row of a grid, and that over the rest of P and the orbitals is one product.
    """
    xp, put, orbitals = device.xp, partial(_put, device, vertex.values[0][1].dtype), final.vectors.shape[1]
    waves = put(bloch_phases(initial.points, vertex.orbital_cells).T[:, None, :, None])
    waves = waves * put(initial.vectors.swapaxes(0, 1))  # (R, orbital, k, n)
    rows, values = _rows(final.points), vertex.values_on(device)
    rests, line = np.unique(vertex.atom_cells * [0, 1, 1], axis=0, return_inverse=True)
    leaving, arriving = put(bloch_phases(-initial.points, vertex.atom_cells).T[..., None]), []
    for members in (np.flatnonzero(line == number).tolist() for number in range(len(rests))):
        kets = [
            xp.tensordot(values[cell], rows_of(waves, vertex.values[cell][0], device)) * leaving[cell, ...]
            for cell in members
        ]  # each (orbital, atom·3, k, n)
        phases = put(bloch_phases(rows[:, 0] * [1, 0, 0], vertex.atom_cells[members]))
        arriving.append(phases @ xp.reshape(xp.permute_dims(xp.stack(kets), (0, 1, 3, 4, 2)), (len(members), -1)))
    bras = put(bloch_phases(final.points, rests.astype(np.int64))[:, None, :, None]) * put(
        adjoint(final.vectors)[:, :, None]
    )
    shape = len(rows), len(rests) * orbitals, -1
    coupling = xp.reshape(bras, (len(rows), -1, shape[1])) @ xp.reshape(xp.stack(arriving, axis=1), shape)
    coupling = xp.reshape(coupling, (*final.energies.shape, *initial.energies.shape, -1))
    if vertex.polar is not None:
        coupling += _polar_coupling(vertex.polar, final, initial, device, vertex.values[0][1].dtype)
    return xp.permute_dims(coupling, (0, 1, 4, 2, 3))


def _put(device: Device, kind: DTypeLike, host: Complexes | Floats) -> Array:
    return device.put_as_is(np.ascontiguousarray(host, dtype=kind))


def _rows(points: Floats) -> Floats:
    """(row, point, 3): the points of a grid by their first coordinate, and any others one by one."""
    length = int((points[:, 0] == points[0, 0]).sum())
    rows = points.reshape(-1, 1 if len(points) % length else length, 3)
    return rows if (rows[..., 0] == rows[:, :1, 0]).all() else points[:, None]


def _polar_coupling(
    material: Material, final: BlochStates, initial: BlochStates, device: Device, kind: DTypeLike
) -> Array:
    """(k′, m, k, n, atom·3)."""
    xp, put, momenta = device.xp, partial(_put, device, kind), (final.points[:, None] - initial.points).reshape(-1, 3)
    labels = np.rint(momenta * 1e9).astype(np.int64) % 10**9  # on a grid, most pairs share their q with others
    _, distinct, which = np.unique(labels[:, 0] * 10**9 + labels[:, 1], return_index=True, return_inverse=True)
    potential = rows_of(put(polar_potential(material, momenta[distinct])), which, device)
    potential = xp.reshape(potential, (len(final.points), len(initial.points), *potential.shape[1:]))
    on_site = np.equal.outer(np.arange(potential.shape[-1]), material.sites[1])[:, None, :, None]
    overlaps = xp.tensordot(put(final.vectors.conj()), put(on_site * initial.vectors), axes=((1,), (2,)))
    overlaps = xp.permute_dims(overlaps, (0, 3, 2, 1, 4))  # (k′, k, site, m, n)
    terms = xp.reshape(overlaps, (*overlaps.shape[:3], -1)).mT @ potential.mT
    return xp.permute_dims(xp.reshape(terms, (*terms.shape[:2], *overlaps.shape[3:], -1)), (0, 2, 1, 3, 4))


def state_coupling(
    vertex: UnfoldedVertex, grid: Grid, states: BlochStates, phonons: Phonons, initial: Integers, device: Device = HOST
) -> Array:
    """(q, mode, state, m), eV: ⟨m k+q|Δ_qν V|n k⟩ for the `initial` states, each numbered k × bands + n."""
    xp, (k, band) = device.xp, np.divmod(initial, states.energies.shape[1])
    singles = BlochStates(
        states.points[k],
        states.energies[k, band, None],
        states.vectors[k, :, band, None],
        states.sectors[k, band, None],
    )
    by_atom = xp.permute_dims(displacement_coupling(vertex, states, singles, device)[..., 0], (0, 1, 3, 2))
    bands, arange = by_atom.shape[1], partial(xp.arange, device=device.device)
    finals = device.put_as_is(np.ascontiguousarray(grid.plus[k].T))[..., None] * bands + arange(bands)
    places = xp.reshape(finals * len(k) + arange(len(k))[:, None], (-1,))
    by_q = xp.take(xp.reshape(by_atom, (-1, by_atom.shape[3])), places, axis=0)  # (q · state · m, atom·3)
    modes = _put(device, vertex.values[0][1].dtype, phonons.displacements)
    by_mode = xp.reshape(by_q, (len(grid), -1, modes.shape[1])) @ modes
    return xp.permute_dims(xp.reshape(by_mode, (len(grid), len(k), bands, -1)), (0, 3, 1, 2))


def grid_coupling(vertex: UnfoldedVertex, grid: Grid, states: BlochStates, phonons: Phonons) -> Complexes:
    """g[q, k, mode, m, n] = ⟨m k+q|Δ_qν V|n k⟩ in eV, for states and phonons on `grid`."""
    coupling = state_coupling(vertex, grid, states, phonons, np.arange(states.energies.size))
    return coupling.reshape(*coupling.shape[:2], *states.energies.shape, -1).transpose(0, 2, 1, 4, 3)


def hermitian_vertex(vertex: Complexes, electron_grid: Grid, phonon_grid: Grid) -> Complexes:
    """The mean of ⟨m 0|∂V(P)|n R⟩ and ⟨n 0|∂V(P − R)|m −R⟩*, which a real potential makes equal."""
    cells = phonon_grid.number(phonon_grid.steps[:, None] - electron_grid.steps)
    partner = vertex[cells, :, electron_grid.minus[0]]  # (P, R, atom·3, n, m)
    return (vertex + adjoint(partner).swapaxes(1, 2)) / 2


def translation_residual(material: Material) -> float:
    """The largest shift of a state when the whole crystal moves, in eV/Å. Ideally zero.

    It holds for true eigenstates only, so only states near the band edges count.
    """
    grid, filled = material.vertex_grid, material.filled_bands
    states = bloch_states(material, grid.points)
    top, bottom = states.energies[:, :filled].max(), states.energies[:, filled:].min()
    near = (states.energies > top - BAND_EDGE) & (states.energies < bottom + BAND_EDGE)
    rigid = material.vertex.sum(axis=0).reshape(-1, 3, *material.vertex.shape[2:]).sum(axis=0)
    matrices = fourier_sum(grid.points, grid.steps, rigid.swapaxes(0, 1))
    shifts: Floats = np.einsum("kan,kxab,kbn->knx", states.vectors.conj(), matrices, states.vectors).real
    return float(np.abs(shifts[near]).max())


def check_sum_rule(material: Material, source: str) -> float:
    """The `translation_residual`, if it is small. `source` names the vertex in the error."""
    residual = translation_residual(material)
    if residual > SUM_RULE:
        raise SumRuleError(
            f"{source}: breaks the translational sum rule: moving the whole crystal shifts a band by "
            f"{residual:.2f} eV/Å (limit {SUM_RULE}). It is from an epw.x before Quantum ESPRESSO 7.1, which gets "
            "the 2D Coulomb cut-off wrong; or it belongs to another Wannierisation; or the frozen window does not "
            f"reach {BAND_EDGE:g} eV into the bands on both sides of the gap"
        )
    return residual


def coupling_difference(material: Material, exact: Material) -> tuple[float, float]:
    """The largest difference in g between two vertices of one crystal, and the largest g, in eV.

    It covers up to four bands on each side of the gap, at all k and q of the vertex's k grid.
    """
    grid, filled = exact.vertex_grid, exact.filled_bands
    states = bloch_states(exact, grid.points)
    energies, modes = normal_modes(exact, grid.points)
    phonons = zero_point_displacements(exact, energies, modes, energies > 1e-3)
    difference = replace(exact, vertex=material.vertex - exact.vertex, long_range=False)
    vertices = unfold_vertex(difference), unfold_vertex(exact)
    manifolds = [states.select(slice(max(filled - 4, 0), filled)), states.select(slice(filled, filled + 4))]
    error, largest = (max(np.abs(grid_coupling(v, grid, m, phonons)).max() for m in manifolds) for v in vertices)
    return float(error), float(largest)
