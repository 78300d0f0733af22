"""Time reversal, as far as a System's phonon potential shows it. Nothing is assumed about spin or gauge.

    W[ȳ, x̄] = φ_y W[y, x]* φ_x*,    and for spinors    φ_ȳ = −φ_y

So the rows of one state of each Kramers pair hold the whole potential.
"""

from dataclasses import dataclass

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Integers
from aiida_tdagwph.crystal.electrons.bands import Manifold
from aiida_tdagwph.crystal.symmetry import Operation, kernel_phases
from aiida_tdagwph.engine.runtime.backend import Backend
from aiida_tdagwph.engine.solvers.splitting.phonons.fields import RealFields

SAMPLES = 24  # states whose coupling to all the others is compared with their partners'


@dataclass(frozen=True, eq=False)
class Kramers:
    """For each state of a manifold."""

    partners: Integers
    phases: Complexes  # φ


def find_kramers(
    fields: RealFields, manifold: Manifold, kept: Integers, operations: list[Operation], backend: Backend
) -> Kramers | None:
    """None unless one of the `operations` pairs all states, the `kept` among themselves, and the coupling too."""
    grid, states = fields.system.grid, np.arange(fields.system.levels(manifold).size)
    reversal = next((operation for operation in operations if np.array_equal(operation.points, grid.minus[0])), None)
    if reversal is None:
        return None
    partners = reversal.electrons if manifold == "conduction" else reversal.holes
    if (partners == states).any() or (partners[partners] != states).any() or not np.isin(partners[kept], kept).all():
        return None
    columns = np.unique(kept[(np.arange(SAMPLES) * (np.sqrt(5) - 1) / 2 % 1 * len(kept)).astype(int)])
    ours, theirs = np.split(_sample(fields, manifold, np.concatenate([columns, partners[columns]]), backend), 2, axis=1)
    match = kernel_phases(ours, theirs[partners][None], columns)[0]
    if match is None or not match[1] or (match[0][partners] * match[0].conj()).real.max() > -0.9:
        return None
    return Kramers(partners, np.exp(1j * np.angle(match[0] - match[0][partners])))


def _sample(fields: RealFields, manifold: Manifold, columns: Integers, backend: Backend) -> Complexes:
    """(state, column): a potential in which every mode takes part, each with its zero-point amplitude."""
    grid, energies, bands = fields.system.grid, fields.energies, fields.system.levels(manifold).shape[1]
    amplitudes = np.exp(2j * np.pi * np.sqrt(2) * np.arange(energies.size).reshape(energies.shape) ** 2) * (
        energies > 0
    )
    values = fields.sources @ np.hstack([amplitudes, amplitudes[grid.minus[0]].conj()])[..., None]
    by_q = (backend.get(fields.coupling(manifold, columns, backend)) * values[..., None]).sum(axis=1)
    by_point = by_q[grid.minus[:, columns // bands], np.arange(len(columns))]
    return by_point.swapaxes(1, 2).reshape(-1, len(columns))
