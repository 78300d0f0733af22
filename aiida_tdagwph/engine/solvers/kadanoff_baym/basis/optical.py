"""The excitons at q = 0, which light reaches, and the symmetry that a pump leaves them."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from aiida_tdagwph.crystal.arrays import Complexes, adjoint
from aiida_tdagwph.crystal.kernel.inner_grid import InnerGrid
from aiida_tdagwph.crystal.system import System
from aiida_tdagwph.engine.solvers.kadanoff_baym.basis.excitons import Multiplet
from aiida_tdagwph.engine.solvers.kadanoff_baym.basis.images import Symmetry, as_group
from aiida_tdagwph.engine.solvers.kadanoff_baym.elements import MatrixElements
from aiida_tdagwph.engine.terms.pump import Pump

LANCZOS = 24  # steps from the dipoles, which give the response of the excitons above the cut-off
ASYMMETRY = 1e-3  # of the absorbed light; an operation that moves more of it is broken by the pump
WIDTH = 0.02  # eV, of the lines in that test


@dataclass(frozen=True, eq=False)
class OpticalExcitons:
    """Those below the cut-off, then a few that respond to light as all the higher ones do."""

    elements: MatrixElements  # of those below the cut-off
    hamiltonian: Complexes  # (exciton, exciton), eV
    amplitudes: Complexes  # (pair, exciton)
    dipoles: Complexes  # (exciton, 3), Å

    @property
    def low(self) -> int:
        return len(self.elements.partners)


def dipoles_of(system: System, amplitudes: Complexes) -> Complexes:
    """(exciton, 3), Å, from (pair, exciton) at q = 0."""
    return adjoint(amplitudes) @ system.dipole.reshape(-1, 3)


def with_higher_excitons(grid: InnerGrid, low: Multiplet) -> OpticalExcitons:
    """`low` has q = 0."""
    bare, energies, columns = grid.system.pair_dipoles(*grid.pairs(0)), [np.zeros(0)], [low.inner[:, :0]]
    for channel in grid.channels(0):
        matrix, below = grid.hamiltonian(0, channel), low.inner[channel]
        basis, block, scale = below, bare[channel].astype(matrix.dtype), np.abs(bare).max()
        for _ in range(LANCZOS):
            for _ in range(2):  # once leaves rounding that grows
                block, lengths, _ = np.linalg.svd(block - basis @ (adjoint(basis) @ block), full_matrices=False)
                block, scale = block[:, lengths > 1e-3 * scale], 1.0
            basis, block = np.hstack([basis, block]), matrix @ block
        basis = basis[:, len(low) :]
        values, vectors = np.linalg.eigh(adjoint(basis) @ matrix @ basis)
        energies.append(values)
        columns.append(np.zeros((len(bare), len(values)), dtype=np.complex64))
        columns[-1][channel] = basis @ vectors
    higher = grid.on_all_points(0, np.hstack(columns).T).reshape(-1, len(low.amplitudes))
    amplitudes = np.hstack([low.amplitudes, higher.T])
    hamiltonian = linalg.block_diag(low.hamiltonian, np.diag(np.concatenate(energies)))
    return OpticalExcitons(low.elements, hamiltonian, amplitudes, dipoles_of(grid.system, amplitudes))


def unbroken(symmetries: list[Symmetry], system: System, low: Multiplet, pump: Pump) -> list[Symmetry]:
    """Those under which the pump drives each exciton at q = 0 as it drives its image, up to a phase."""
    energies = np.linspace(pump.photons[0] - pump.beat, pump.photons[1] + pump.beat, 64) + 0j
    spectrum, responses = pump.response(energies, pump.start, pump.stop), []
    for symmetry in symmetries:
        forces = spectrum @ dipoles_of(system, symmetry.image(system, 0, low.amplitudes)).T
        hamiltonian = low.hamiltonian.conj() if symmetry.reverses else low.hamiltonian
        resolvents = (energies[:, None, None] + 1j * WIDTH) * np.eye(len(low)) - hamiltonian
        responses.append(np.linalg.solve(resolvents, forces[..., None])[..., 0])
    first = responses[0]
    moved = [
        (np.abs(first) ** 2 + np.abs(other) ** 2).sum() - 2 * np.abs(np.vecdot(first.T, other.T)).sum()
        for other in responses
    ]
    limit = ASYMMETRY * (np.abs(first) ** 2).sum() + 1e-300
    return as_group([symmetry for symmetry, weight in zip(symmetries, moved, strict=True) if weight <= limit])
