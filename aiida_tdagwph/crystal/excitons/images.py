"""The images of excitons and blocks under the crystal's symmetry.

An operation takes the Bloch state x to gx, and the gauge adds a phase: u(gx) = α(x) D u(x), or α(x) D u*(x) with time
reversal. The image of an amplitude is then A′(ge, gh) = α*(e) α(h) A(e, h), or the same with A*. D acts on the
orbitals and is not stored in a Material, so α is found from the Bloch states themselves.

Blocks need no orbitals, since the kernel shows their phases. One propagator serves all that symmetry makes equal:

    H′ = φ H φ*  gives  U′ = φ U φ*,    and with time reversal  H′ = φ H* φ*  gives  U′ = φ Uᵀ φ*

A dichalcogenide's monolayer has twelve of each. A block that fails the test stands for itself.
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft
from scipy.sparse.linalg import svds

from aiida_tdagwph.crystal.arrays import Complexes, Integers
from aiida_tdagwph.crystal.device import HOST, Array, Device, rows_of
from aiida_tdagwph.crystal.excitons.inner_grid import InnerGrid
from aiida_tdagwph.crystal.excitons.window import Block, Window
from aiida_tdagwph.crystal.kernel.factors import WannierStates
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.crystal.symmetry import Operation, find_operations, kernel_phases
from aiida_tdagwph.crystal.system import System

AGREEMENT = 0.995  # the least overlap of the states' images with the states that they are taken to be
STATES = 400  # from which D is found
GOLDEN = (5**0.5 - 1) / 2  # spreads them over the zone
SAMPLES = 8  # columns of a block on which its images are tested


@dataclass(frozen=True, eq=False)
class Symmetry:
    """An operation with its phases."""

    operation: Operation
    phases: tuple[Complexes, Complexes]  # α of each electron state and of each hole state
    reverses: bool

    def image(self, system: System, q: int, amplitudes: Array, device: Device = HOST) -> Array:
        """(pair, exciton) at the image of the momentum q, from (pair, exciton) at q. Both are on the `device`."""
        xp, (electrons, holes) = device.xp, self._origins
        (points, conduction), valence = system.conduction.shape, system.valence.shape[1]
        electrons = electrons.reshape(points, conduction)[system.grid.plus[self.operation.points[q]], :, None]
        holes = holes.reshape(points, 1, valence)
        sources = (holes // valence * conduction * valence + holes % valence) + electrons % conduction * valence
        kind = np.complex64 if amplitudes.dtype == xp.complex64 else np.complex128
        phases = (self.phases[0][electrons].conj().astype(kind) * self.phases[1][holes].astype(kind)).reshape(-1, 1)
        moved = xp.take(amplitudes, device.put_as_is(sources.ravel()), axis=0)
        return (xp.conj(moved) if self.reverses else moved) * device.put_as_is(phases)

    @cached_property
    def _origins(self) -> tuple[Integers, Integers]:
        """The electron state and the hole state that each is the image of."""
        return np.argsort(self.operation.electrons), np.argsort(self.operation.holes)


class InnerImage:
    """Between vectors (pair of the inner grid, column) at the System's momentum q and at its image."""

    def __init__(self, grid: InnerGrid, symmetry: Symmetry, q: int) -> None:
        (electrons, holes), (conduction, valence), operation = grid.pairs(q), grid.bands, symmetry.operation
        k, band = np.divmod(operation.holes[holes], valence)
        rows = np.searchsorted(grid.points, k) * conduction + operation.electrons[electrons] % conduction
        self._positions = rows * valence + band
        self._phases = (symmetry.phases[0][electrons].conj() * symmetry.phases[1][holes])[:, None]
        self.reverses = symmetry.reverses

    def forth(self, vectors: Array, device: Device) -> Array:
        sources = np.empty_like(self._positions)
        sources[self._positions] = np.arange(len(sources))
        turned = device.put_single(self._phases) * (device.xp.conj(vectors) if self.reverses else vectors)
        return rows_of(turned, sources, device)

    def back(self, image: Array, device: Device) -> Array:
        vectors = device.put_single(self._phases.conj()) * rows_of(image, self._positions, device)
        return device.xp.conj(vectors) if self.reverses else vectors


def identity(system: System) -> Symmetry:
    """The operation that changes nothing."""
    points, electrons, holes = (np.arange(n) for n in (len(system.grid), system.conduction.size, system.valence.size))
    return Symmetry(
        Operation(points, electrons, holes), (np.ones(len(electrons)) + 0j, np.ones(len(holes)) + 0j), False
    )


def crystal_symmetries(system: System) -> list[Symmetry]:
    """The identity first. A System file has no orbitals, so it gets no other; its size limits it to coarse grids."""
    if (orbitals := system.kernel.orbitals) is None:
        return [identity(system)]
    found = (_with_phases(orbitals, system.grid, operation) for operation in find_operations(system))
    return as_group([identity(system), *filter(None, found)])


def as_group(symmetries: list[Symmetry]) -> list[Symmetry]:
    """All of them if their products are among them, and else only the first, which is the identity."""
    maps = [symmetry.operation.points for symmetry in symmetries]
    known = {points.tobytes() for points in maps}
    return symmetries if all(one[other].tobytes() in known for one in maps for other in maps) else symmetries[:1]


def star(group: list[Symmetry], q: int) -> set[int]:
    """The images of a momentum."""
    return {int(symmetry.operation.points[q]) for symmetry in group}


def representatives(maps: list[Integers]) -> tuple[Integers, Integers]:
    """The first member of each orbit of a group of `maps`, and the number of each element's orbit."""
    first, orbit = np.unique(np.min(maps, axis=0), return_inverse=True)
    return first, orbit


def _with_phases(orbitals: WannierStates, grid: Grid, operation: Operation) -> Symmetry | None:
    manifolds, count = (orbitals.conduction, orbitals.valence), len(operation.electrons)
    sites = [np.concatenate(parts) for parts in zip(*map(orbitals.by_site, manifolds), strict=True)]
    sectors = np.concatenate([states.sectors.ravel() for states in manifolds])
    k = np.concatenate([np.arange(len(grid)).repeat(states.sectors.shape[1]) for states in manifolds])
    images, trials = np.concatenate([operation.electrons, count + operation.holes]), []
    for reverses in (False, True):
        phases, agreement = np.ones(len(sectors), dtype=complex), 1.0
        for members in (np.flatnonzero(sectors == sector) for sector in np.unique(sectors)):
            before = [vectors[members].conj() if reverses else vectors[members] for vectors in sites]
            after = [vectors[images[members]] for vectors in sites]
            phases[members], fit = _sector_phases(before, after, k[members], grid)
            agreement = min(agreement, fit)
        trials.append((agreement, Symmetry(operation, (phases[:count], phases[count:]), reverses)))
    agreement, symmetry = max(trials, key=lambda trial: trial[0])
    return symmetry if agreement > AGREEMENT else None


def _sector_phases(before: list[Complexes], after: list[Complexes], k: Integers, grid: Grid) -> tuple[Complexes, float]:
    """α, and how well it fits. A site may land in another cell than the first one, which adds exp(ik·R) to its part."""
    total = np.zeros(len(k), dtype=complex)
    for vectors in sorted(before, key=np.linalg.norm, reverse=True):
        alike = [_site_overlaps(vectors, image) for image in after if image.shape == vectors.shape]
        overlaps = max(alike, key=lambda candidate: np.abs(candidate).sum())
        beats = np.zeros(len(grid), dtype=complex)
        np.add.at(beats, k, overlaps * total.conj())
        by_cell = fft.fftn(beats.reshape(grid.size)).ravel()
        cell = np.abs(by_cell).argmax()
        total += overlaps * np.exp(-2j * np.pi * grid.points[k] @ grid.steps[cell] - 1j * np.angle(by_cell[cell]))
    return np.exp(1j * np.angle(total)), float(np.abs(total).mean())


def _site_overlaps(before: Complexes, after: Complexes) -> Complexes:
    """⟨D u(x)|u(gx)⟩ on one site, for the best unitary D. The products u(gx) u†(x) all point along D, up to α."""
    some = (np.arange(STATES) * GOLDEN % 1 * len(before)).astype(int) if len(before) > STATES else slice(None)
    products = (after[some, :, None] * before[some, None].conj()).reshape(-1, before.shape[1] ** 2)
    if min(products.shape) > 40 and products.any():
        leading = svds(products, k=1, v0=np.exp(1j * np.arange(min(products.shape)) ** 2), tol=1e-4)[2]
    else:
        leading = np.linalg.svd(products, full_matrices=False)[2][:1]
    left, _, right = np.linalg.svd(leading.reshape(before.shape[1], -1))
    return np.vecdot(before @ (left @ right).T, after)


@dataclass(frozen=True, eq=False)
class Image:
    """A block, with its pairs in the order of the one that stands for it."""

    pairs: Integers  # positions in P
    phases: Complexes


@dataclass(frozen=True, eq=False)
class Orbit:
    """A block and its images. It is the first of the `direct` ones itself."""

    block: Block
    direct: list[Image]
    reversed: list[Image]


def stars(window: Window, operations: list[Operation]) -> list[list[Block]]:
    """The blocks, grouped by the momenta that the operations join, from the smallest blocks to the largest."""
    groups = defaultdict(list)
    for block in window.blocks:
        groups[min([block.q, *(int(operation.points[block.q]) for operation in operations)])].append(block)
    return sorted(groups.values(), key=lambda star: max(len(block.pairs) for block in star))


def find_orbits(
    system: System, window: Window, operations: list[Operation], star: list[Block], device: Device = HOST
) -> list[Orbit]:
    """Every block of a star is in exactly one of the orbits."""
    unclaimed, orbits = {int(block.pairs[0]): block for block in star}, []
    while unclaimed:
        block = unclaimed.pop(next(iter(unclaimed)))
        orbit = Orbit(block, [Image(block.pairs, np.ones(len(block.pairs), dtype=complex))], [])
        orbits.append(orbit)
        electrons, holes = window.states(block.pairs)
        candidates: dict[int, Integers] = {}
        for operation in operations:
            pairs = window.positions(operation.electrons[electrons], operation.holes[holes])
            if (key := int(pairs.min())) in unclaimed and np.array_equal(np.sort(pairs), unclaimed[key].pairs):
                candidates.setdefault(key, pairs)
        if not candidates:
            continue
        columns = np.unique(np.linspace(0, len(block.pairs) - 1, SAMPLES, dtype=np.int64))
        momenta = np.array([block.q, *(unclaimed[key].q for key in candidates)])
        rows = window.states(np.array([block.pairs, *candidates.values()]))
        samples = system.kernel.thin_blocks(momenta, rows, columns, device)
        found = kernel_phases(samples[0], samples[1:], columns)
        for (key, pairs), match in zip(candidates.items(), found, strict=True):
            if match is not None:
                (orbit.reversed if match[1] else orbit.direct).append(Image(pairs, match[0]))
                del unclaimed[key]
    return orbits
