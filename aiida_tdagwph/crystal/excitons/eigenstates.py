"""Eigenstates of a Bethe-Salpeter block: the lowest by Davidson's method, and those that light reaches by Lanczos's.

Of the latter the low ones are exact, and the high ones are lumped together.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from aiida_tdagwph.crystal.arrays import Complexes, Floats, Integers, adjoint
from aiida_tdagwph.crystal.device import Array, Device
from aiida_tdagwph.crystal.excitons.inner_grid import InnerGrid

START = 160  # pairs at least, from whose eigenstates the search starts
REACH = 0.45  # eV; pairs up to this far above the highest wanted exciton join them
OVERSHOOT = 0.1  # eV; the start's energies are too high by less than this
RESIDUAL = 2e-3  # eV; energies are then within about 1e-5 eV
KRYLOV = 320  # vectors, from which the bright excitons come
LUMPED = 24  # steps from the dipoles, which give the response of the excitons above some known ones


def starting_states(inner: InnerGrid, q: int, channel: Integers, limit: float) -> tuple[Floats, Complexes]:
    """The eigenstates among the lowest pairs of a channel, as columns, up to a little above `limit` eV."""
    energies = inner.system.pair_energies(*(states[channel] for states in inner.pairs(q)))
    count = max(START * len(inner.grid) // 576, START, int(np.searchsorted(energies, limit + REACH)))
    whole = count > 0.6 * len(channel)
    matrix = inner.hamiltonian(q, channel if whole else channel[:count])
    if whole:  # a small block costs little in double precision
        return linalg.eigh(matrix.astype(complex), subset_by_value=(-np.inf, limit), check_finite=False)
    return linalg.eigh(matrix, subset_by_value=(-np.inf, limit + OVERSHOOT), check_finite=False)


def low_eigenstates(inner: InnerGrid, q: int, channel: Integers, limit: float) -> tuple[Floats, Complexes]:
    """The energies of a channel up to `limit` eV, and their vectors as columns. With none, it may give higher."""
    energies, vectors = starting_states(inner, q, channel, limit)
    if len(vectors) < len(channel) and len(energies) and energies[0] < limit:
        return _davidson(inner.hamiltonian(q, channel), vectors, limit)
    return energies, vectors


def _davidson(hamiltonian: Complexes, start: Complexes, limit: float) -> tuple[Floats, Complexes]:
    basis = np.zeros((len(hamiltonian), start.shape[1]), dtype=hamiltonian.dtype)
    basis[: len(start)] = start
    images, diagonal = hamiltonian @ basis, hamiltonian.diagonal().real
    while True:
        energies, rotation = linalg.eigh(adjoint(basis) @ images, subset_by_index=(0, start.shape[1] - 1))
        vectors = basis @ rotation
        residuals = images @ rotation - vectors * energies
        lengths = np.linalg.norm(residuals, axis=0)
        # A state above the limit matters only as long as it could still sink below it.
        unsettled = (lengths > RESIDUAL) & (energies - lengths < limit)
        if not unsettled.any() or basis.shape[1] + unsettled.sum() > len(hamiltonian):
            return energies[energies <= limit].astype(float), vectors[:, energies <= limit]
        steps = residuals[:, unsettled] / np.maximum(diagonal[:, None] - energies[unsettled], 0.2)
        for _ in range(2):  # once leaves rounding that grows
            steps = np.linalg.qr(steps - basis @ (adjoint(basis) @ steps))[0]
        basis, images = np.hstack([basis, steps]), np.hstack([images, hamiltonian @ steps])


class Eigenstates(NamedTuple):
    """Of one block at q = 0, in ascending order."""

    energies: Floats  # (exciton,), eV
    vectors: Array  # (pair, exciton), on the device
    dipoles: Complexes  # (exciton, 3), Å
    residuals: Floats  # (exciton,), eV: |H A − E A|, which is zero for an exact one


def bright_eigenstates(hamiltonian: Array, dipoles: Complexes, exact: bool, device: Device) -> Eigenstates:
    """`dipoles` is (pair, 3). A small block gives all its eigenstates even if they need not be `exact`."""
    xp = device.xp
    if exact or len(dipoles) <= 1.5 * KRYLOV:
        energies, vectors = xp.linalg.eigh(hamiltonian)
        residuals = xp.zeros_like(energies)
    else:
        basis, images = _krylov_space(hamiltonian, dipoles, device)
        energies, rotation = xp.linalg.eigh(xp.conj(basis) @ images.mT)
        vectors = basis.mT @ rotation
        residuals = xp.linalg.vector_norm(images.mT @ rotation - vectors * energies, axis=0)
    projected = device.get(device.put_as_is(dipoles.conj().T + 0j) @ vectors).conj().T
    return Eigenstates(device.get(energies), vectors, projected, device.get(residuals))


def _krylov_space(hamiltonian: Array, dipoles: Complexes, device: Device) -> tuple[Array, Array]:
    """An orthonormal basis and H times it, as rows. It starts from the dipoles and a vector without symmetry."""
    xp, generic = device.xp, np.exp(1j * np.arange(len(dipoles))[:, None] ** 2 * np.sqrt([2, 3, 5, 7]))
    block = device.put_as_is(generic * [1e-12, 1e-12, 1e-12, 1] + np.pad(dipoles, ((0, 0), (0, 1))))
    basis, images = (xp.zeros((KRYLOV, len(dipoles)), dtype=xp.complex128, device=device.device) for _ in range(2))
    for start in range(0, KRYLOV, 4):
        for _ in range(2):  # once leaves rounding that grows
            block = xp.linalg.qr(block - basis[:start, :].mT @ xp.conj(basis[:start, :] @ xp.conj(block)))[0]
        basis[start : start + 4, :] = block.mT
        block = hamiltonian @ block
        images[start : start + 4, :] = block.mT
    return basis, images


def lumped_eigenstates(
    hamiltonian: Complexes, dipoles: Complexes, below: Complexes, scale: float
) -> tuple[Floats, Complexes]:
    """A few states that respond to light as all those do that are not in the columns of `below`.

    Directions in which the `dipoles` (pair, 3) are tiny beside `scale` are left out.
    """
    basis, block = below, dipoles.astype(hamiltonian.dtype)
    for _ in range(LUMPED):
        for _ in range(2):  # once leaves rounding that grows
            block, lengths, _ = np.linalg.svd(block - basis @ (adjoint(basis) @ block), full_matrices=False)
            block, scale = block[:, lengths > 1e-3 * scale], 1.0
        basis, block = np.hstack([basis, block]), hamiltonian @ block
    basis = basis[:, below.shape[1] :]
    energies, vectors = np.linalg.eigh(adjoint(basis) @ hamiltonian @ basis)
    return energies, basis @ vectors
