"""The few lowest eigenstates of a Bethe-Salpeter block, by Davidson's method."""

import numpy as np
from scipy import linalg

from aiida_tdagwph.crystal.arrays import Complexes, Floats, Integers, adjoint
from aiida_tdagwph.crystal.kernel.inner_grid import InnerGrid

START = 160  # pairs at least, from whose eigenstates the search starts
REACH = 0.45  # eV; pairs up to this far above the highest wanted exciton join them
OVERSHOOT = 0.1  # eV; the start's energies are too high by less than this
RESIDUAL = 2e-3  # eV; energies are then within about 1e-5 eV


def starting_states(inner: InnerGrid, q: int, channel: Integers, limit: float) -> tuple[Floats, Complexes]:
    """The eigenstates among the lowest pairs of a channel, as columns, up to a little above `limit` eV."""
    energies = inner.system.pair_energies(*(states[channel] for states in inner.pairs(q)))
    count = max(START * len(inner.grid) // 576, START, int(np.searchsorted(energies, limit + REACH)))
    whole = count > 0.6 * len(channel)
    matrix = inner.hamiltonian(q, channel if whole else channel[:count])
    if whole:  # a small block costs little in double precision
        return linalg.eigh(matrix.astype(complex), subset_by_value=(-np.inf, limit), check_finite=False)
    return linalg.eigh(matrix, subset_by_value=(-np.inf, limit + OVERSHOOT), check_finite=False)


def refine(hamiltonian: Complexes, start: Complexes, limit: float) -> tuple[Floats, Complexes]:
    """The energies up to `limit` and their vectors as columns, from `starting_states`."""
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
