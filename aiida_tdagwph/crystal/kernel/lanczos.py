"""The excitons that light reaches, by block Lanczos. The low ones are exact, and the high ones are lumped together."""

from typing import NamedTuple

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats
from aiida_tdagwph.crystal.device import Array, Device

KRYLOV = 320  # vectors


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
