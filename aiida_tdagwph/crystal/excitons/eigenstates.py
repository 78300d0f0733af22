"""Eigenstates of a Bethe-Salpeter block: the lowest by Davidson's method, and those that light reaches by Lanczos's.

Of the latter the low ones are exact, and the high ones are lumped together.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import linalg

from aiida_tdagwph.crystal.arrays import Complexes, Floats, Integers, adjoint
from aiida_tdagwph.crystal.device import Array, Device, plus_diagonal
from aiida_tdagwph.crystal.excitons.inner_grid import InnerGrid

START = 160  # pairs at least, from whose eigenstates the search starts
REACH = 0.45  # eV; pairs up to this far above the highest wanted exciton join them
CORE = 0.2  # of those pairs, or FEWEST_UNFOLDED if that is more, into which the others are folded
FEWEST_UNFOLDED = 96
DEPENDENT = 1e-5  # the squared length below which a combination of unit vectors is rounding
OVERSHOOT = 0.1  # eV; the start's energies are too high by less than this
RESIDUAL = 2e-3  # eV; energies are then within about 1e-5 eV
NEAREST = 0.2  # eV; the smallest denominator of a correction
KRYLOV = 320  # vectors, from which the bright excitons come
LUMPED = 24  # steps from the dipoles, which give the response of the excitons above some known ones


def starting_states(inner: InnerGrid, q: int, channel: Integers, limit: float) -> tuple[Floats, Complexes]:
    """The eigenstates among the lowest pairs of a channel, as columns, up to a little above `limit` eV."""
    device, energies = inner.device, inner.pair_energies(q)[channel]
    count = max(START * len(inner.grid) // 576, START, int(np.searchsorted(energies, limit + REACH)))
    if count > 0.6 * len(channel):  # a small block costs little in double precision
        return lowest_states(inner.hamiltonian(q, channel, double=True), device, limit)
    matrix, core = inner.hamiltonian(q, channel[:count]), max(round(CORE * count), FEWEST_UNFOLDED)
    core = max(core, int(np.searchsorted(energies, limit + 2 * OVERSHOOT)))
    while 2 * core < count:
        with suppress(np.linalg.LinAlgError):  # the other pairs bind a state by themselves
            return _folded_states(matrix, core, limit + OVERSHOOT, device)
        core *= 2
    return lowest_states(matrix, device, limit + OVERSHOOT)


def lowest_states(matrix: Array, device: Device, limit: float = np.inf, count: int = 0) -> tuple[Floats, Complexes]:
    """The eigenvalues up to a `limit`, or else the lowest `count`, and their vectors as columns."""
    if device.on_host:
        subset = {"subset_by_index": (0, count - 1)} if count else {"subset_by_value": (-np.inf, limit)}
        return linalg.eigh(matrix, check_finite=False, **subset)
    energies, vectors = device.xp.linalg.eigh(matrix)
    energies = device.get(energies)
    count = count or int(np.searchsorted(energies, limit, side="right"))
    return energies[:count], device.get(vectors[:, :count])


def _folded_states(matrix: Array, core: int, limit: float, device: Device) -> tuple[Floats, Complexes]:
    """Nearly those below the `limit`, from the first `core` pairs with the others folded in at that energy.

    By Sylvester's law of inertia, none is missed.
    """
    xp, others = device.xp, matrix.shape[0] - core
    root = device.cholesky(plus_diagonal(matrix[core:, core:] * 1, np.full(others, -limit), device))
    halves = device.solve_lower(root, matrix[core:, :core])
    energies, vectors = lowest_states(matrix[:core, :core] - device.adjoint(halves) @ halves, device, limit)
    if not len(energies):
        return energies, np.zeros((core + others, 0), dtype=vectors.dtype)
    tails = device.get(device.solve_lower(root, halves @ device.put_as_is(vectors), adjoint=True))
    basis = _orthonormal(device.put_as_is(linalg.block_diag(vectors, tails)), device)
    levels, rotation = np.linalg.eigh(device.get(device.adjoint(basis) @ (matrix @ basis)))
    return levels[: len(energies)], device.get(
        basis @ xp.astype(device.put_as_is(rotation[:, : len(energies)]), basis.dtype)
    )


def _orthonormal(columns: Array, device: Device) -> Array:
    """A basis of their span. Only the small matrix of their overlaps visits the host."""
    overlaps = device.get(device.adjoint(columns) @ columns).astype(complex)
    scales = (overlaps.diagonal().real + 1e-30) ** -0.5
    squares, rotation = np.linalg.eigh(overlaps * np.outer(scales, scales))
    kept = squares > DEPENDENT
    return columns @ device.put_single(scales[:, None] * rotation[:, kept] / np.sqrt(squares[kept]))


def low_eigenstates(inner: InnerGrid, q: int, channel: Integers, limit: float) -> tuple[Floats, Complexes]:
    """The energies of a channel up to `limit` eV, and their vectors as columns. With none, it may give higher."""
    energies, vectors = starting_states(inner, q, channel, limit)
    if len(vectors) < len(channel) and len(energies) and energies[0] < limit:
        return _davidson(inner.operator(q, channel), inner.pair_energies(q)[channel], vectors, limit, inner.device)
    return energies, vectors


def _davidson(
    hamiltonian: Array, free: Floats, start: Complexes, limit: float, device: Device
) -> tuple[Floats, Complexes]:
    """`free` are the energies of the pairs without the kernel."""
    xp, put, count = device.xp, device.put_single, start.shape[1]
    basis, diagonal = put(np.pad(start, ((0, len(free) - len(start)), (0, 0)))), put(free[:, None])
    images = hamiltonian @ basis
    projected = device.get(device.adjoint(basis) @ images)
    while True:
        energies, rotation = (part[..., :count] for part in np.linalg.eigh(projected, UPLO="U"))
        vectors = basis @ put(rotation)
        residuals = images @ put(rotation) - vectors * put(energies)
        lengths = np.sqrt(device.get(xp.sum(device.squares(residuals), axis=0)))
        # A state above the limit matters only as long as it could still sink below it.
        unsettled = np.flatnonzero((lengths > RESIDUAL) & (energies - lengths < limit))
        if not len(unsettled) or basis.shape[1] + len(unsettled) > len(free):
            return energies[energies <= limit].astype(float), device.get(vectors)[:, energies <= limit]
        steps = xp.take(residuals, device.put_as_is(unsettled), axis=1)
        steps = steps * (1 / xp.clip(diagonal - put(energies[unsettled]), min=NEAREST))
        for _ in range(2):  # once leaves rounding that grows
            steps = _orthonormal(steps - basis @ xp.conj(basis.mT @ xp.conj(steps)), device)
        gained = hamiltonian @ steps
        basis, images = xp.concat([basis, steps], axis=1), xp.concat([images, gained], axis=1)
        projected = np.pad(projected, (0, steps.shape[1]))
        projected[:, len(rotation) :] = device.get(basis.mT @ xp.conj(gained)).conj()


class Eigenstates(NamedTuple):
    """Of one block at q = 0, in ascending order."""

    energies: Floats  # (exciton,), eV
    vectors: Array  # (pair, exciton), on the device
    dipoles: Complexes  # (exciton, 3), Å
    residuals: Floats  # (exciton,), eV: |H A − E A|, which is zero for an exact one


def needs_all_eigenstates(pairs: int, exact: bool) -> bool:
    """A small block gives all even if they need not be `exact`."""
    return exact or pairs <= 1.5 * KRYLOV


def bright_eigenstates(hamiltonian: Array, dipoles: Complexes, exact: bool, device: Device) -> Eigenstates:
    """`dipoles` is (pair, 3). Unless it `needs_all_eigenstates`, it only applies the `hamiltonian`."""
    xp = device.xp
    if needs_all_eigenstates(len(dipoles), exact):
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
    hamiltonian: Array, dipoles: Complexes, below: Complexes, scale: float, device: Device
) -> tuple[Floats, Complexes]:
    """A few states that respond to light as all those do that are not in the columns of `below`, in single precision.

    Directions in which the `dipoles` (pair, 3) are tiny beside `scale` are left out.
    """
    xp, basis, block, images = device.xp, device.put_single(below), device.put_single(dipoles + 0j), []
    for _ in range(LUMPED):
        for _ in range(2):  # once leaves rounding that grows
            if block.shape[1]:
                block, lengths, _ = xp.linalg.svd(
                    block - basis @ xp.conj(basis.mT @ xp.conj(block)), full_matrices=False
                )
                block, scale = block[:, : int(np.count_nonzero(device.get(lengths) > 1e-3 * scale))], 1.0
        basis, block = xp.concat([basis, block], axis=1), hamiltonian @ block
        images.append(block)
    basis = device.get(basis)[:, below.shape[1] :]
    energies, vectors = np.linalg.eigh(adjoint(basis) @ device.get(xp.concat(images, axis=1)))
    return energies, basis @ vectors
