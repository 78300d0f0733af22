"""BerkeleyGW's kernel at one momentum: assembled, checked against the wavefunctions, and taken to other states."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from aiida_tdagwph.crystal.arrays import Complexes, Floats, adjoint
from aiida_tdagwph.crystal.coulomb.interaction import slab_coulomb
from aiida_tdagwph.crystal.electrons.plane_waves import Wavefunctions, Waves, miller_index
from aiida_tdagwph.crystal.lattice.grid import format_point, reciprocal
from aiida_tdagwph.errors import MismatchError
from aiida_tdagwph.formats.berkeleygw.matrices import KernelFile
from aiida_tdagwph.gw.screening import Screening, screened_at, sphere
from aiida_tdagwph.units import BOHR

SAME_OVERLAP = 1e-6  # two runs of pw.x differ by about 1
SAME_CUTOFF = 0.01  # Ry; a log has two decimals


def kernel_bands(kernel: KernelFile, filled: int) -> tuple[slice, slice]:
    """Its conduction and its valence bands, counted from 0."""
    return slice(filled, filled + kernel.head.shape[1]), slice(filled - kernel.head.shape[2], filled)


def direct_term(kernel: KernelFile, screening: Screening, heads: Floats) -> Complexes:
    """(k, c, v, k′, c′, v′), eV. `heads` (q,) is W at the shortest q + G, in eV Å³."""
    if (cutoff := kernel.cutoffs_ry[0]) > screening.finite.cutoff_ry + SAME_CUTOFF:
        raise MismatchError(
            f"{kernel.path}: has a screening of {cutoff:g} Ry, so it was not made from {screening.finite.path}, which "
            f"has {screening.finite.cutoff_ry:g} Ry. Give the folder of the one that kernel read as --epsilon"
        )
    scale = 1 / (abs(np.linalg.det(screening.mean_field.lattice)) * len(kernel.grid))
    return -(scale * heads[kernel.grid.minus][:, None, None, :, None, None] * kernel.head + kernel.rest)


def exciton_energies(kernel: KernelFile, screening: Screening, levels: Floats, centre: float | None = None) -> Floats:
    """As absorption finds them, in eV, from `levels` (k, band). `centre` is the head at q = 0, if it is known."""
    heads, grid = screening.heads(kernel.grid), kernel.grid
    heads[0] = screening.centre_head(grid) if centre is None else centre
    conduction, valence = kernel_bands(kernel, screening.mean_field.filled)
    pairs = levels[:, conduction, None] - levels[grid.plus[kernel.shift], None, valence]
    matrix = direct_term(kernel, screening, heads) + (2 - screening.mean_field.spinors) * kernel.exchange
    matrix = matrix.reshape(pairs.size, -1)
    return np.linalg.eigvalsh(np.diag(pairs.ravel()) + (matrix + adjoint(matrix)) / 2)


def check_phases(kernel: KernelFile, waves: Wavefunctions, overlaps: list[Complexes]) -> None:
    """The head holds nothing but overlaps of the wavefunctions, here those of `neighbour_overlaps` for two axes."""
    grid, (conduction, valence) = kernel.grid, kernel_bands(kernel, waves.filled)
    if valence.start < 0 or conduction.stop > waves.energies.shape[1]:
        raise MismatchError(f"{kernel.path}: has bands that {waves.name} lacks, so it was not made from that")
    for step, overlap in zip(np.eye(3, dtype=np.int64), overlaps, strict=False):
        holes = overlap[grid.plus[kernel.shift]][:, valence, valence].conj()
        expected = np.einsum("kac,kbd->kabcd", overlap[:, conduction, conduction], holes)
        errors = np.abs(kernel.head[grid.number(grid.steps + step), :, :, np.arange(len(grid))] - expected)
        if errors.max() > SAME_OVERLAP:
            point = grid.points[errors.max(axis=(1, 2, 3, 4)).argmax()]
            raise MismatchError(
                f"{kernel.path}: was not made from the wavefunctions in {waves.name}; at k = {format_point(point)} "
                f"its overlaps differ by {errors.max():.2g}. Each run of pw.x has its own phases, so run pw2bgw.x "
                "on that very folder, and kernel with no_symmetries_coarse_grid"
            )


@dataclass(frozen=True, eq=False)
class SubsampledCentre:
    """What the direct term at k = k′ gains if W is averaged over the cell around q = 0 as in a subsampled sigma."""

    electrons: Complexes  # (k, c, c′, G′), eV: their densities times the change of W
    holes: Complexes  # (k, v, v′, G′)

    def add_to(self, direct: Complexes, kernel: KernelFile) -> None:
        """`direct` must have no head at q = 0."""
        k, holes = np.arange(len(kernel.grid)), self.holes[kernel.grid.plus[kernel.shift]]
        direct[k, :, :, k] -= np.einsum("kacg,kbdg->kabcd", self.electrons, holes.conj())


def subsampled_centre(screening: Screening, waves: Wavefunctions, bands: tuple[slice, slice]) -> SubsampledCentre:
    """The mean is over the small q and all their images, with the states of q = 0."""
    assert screening.subsampled is not None
    assert screening.weights is not None
    lattice, group, files = waves.lattice, screening.group, (screening.subsampled, screening.centre)
    margin = max(np.linalg.norm(file.points @ reciprocal(lattice), axis=1).max() for file in files)
    millers = sphere(lattice, np.zeros(3), min(file.cutoff_ry for file in files) ** 0.5 / BOHR - 1.001 * margin)
    known, inverse = screening.centre.inverse(0)
    index, in_body = miller_index(known, millers), np.count_nonzero(millers, axis=1) > 0
    change = -inverse[np.ix_(index, index)] * slab_coulomb(lattice, millers + 0.0) * in_body[:, None]
    for q, weight in enumerate(screening.weights):
        screened = screened_at(screening.subsampled, q)
        for operation in range(len(group.matrices)):
            image = screened.image(group, operation)
            index = miller_index(np.rint(image.momenta).astype(np.int64), millers)
            change += weight / len(group.matrices) * image.matrix[np.ix_(index, index)]
    change /= abs(np.linalg.det(lattice)) * len(waves.grid)
    electrons: list[list[Complexes]] = []
    holes: list[list[Complexes]] = []
    for k in range(len(waves.grid)):
        states = waves.load(k)
        for densities, chosen in zip((electrons, holes), bands, strict=True):
            periodic = Waves(states.millers, states.coefficients[chosen]).on_mesh(waves.mesh)
            products = ((bra.conj() * periodic).sum(axis=1) for bra in periodic)
            densities.append([fft.ifftn(row, axes=(1, 2, 3), norm="forward")[:, *millers.T] for row in products])
    return SubsampledCentre(np.array(electrons) @ change, np.array(holes))


def in_other_states(direct: Complexes, exchange: Complexes, electrons: Complexes, holes: Complexes) -> Complexes:
    """Their sum, Hermitian, between states that are (k, spin, band, state) in the kernel's own.

    The direct term keeps each carrier's spin. Exchange acts on pairs whose two spins are the same.
    """
    pairs = np.einsum("ksac,ktbv->stkabcv", electrons, holes.conj())
    count, shape = len(electrons), (len(electrons), electrons.shape[-1], holes.shape[-1])
    pairs = pairs.reshape(*pairs.shape[:3], -1, shape[1] * shape[2])
    terms = [(direct, states) for states in pairs.reshape(-1, *pairs.shape[2:])] + [(exchange, np.trace(pairs))]
    total = sum(
        np.einsum("kai,kalb,lbj->kilj", states.conj(), term.reshape(2 * states.shape[:2]), states, optimize=True)
        for term, states in terms
    )
    matrix = np.reshape(total, (count * shape[1] * shape[2], -1))
    return ((matrix + adjoint(matrix)) / 2).reshape(*shape, *shape)
