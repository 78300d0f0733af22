"""The solver's states: excitons and doorways at the momenta that the symmetry which the pump leaves does not relate."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aiida_tdagwph.crystal.arrays import Floats, Integers
from aiida_tdagwph.crystal.excitons.images import Symmetry, as_group, star
from aiida_tdagwph.crystal.excitons.inner_grid import InnerGrid
from aiida_tdagwph.crystal.excitons.multiplets import Multiplet
from aiida_tdagwph.crystal.excitons.optical import dipoles_of
from aiida_tdagwph.crystal.system import System
from aiida_tdagwph.engine.solvers.kadanoff_baym.elements import MatrixElements
from aiida_tdagwph.engine.terms.pump import Pump

ASYMMETRY = 1e-3  # of the absorbed light; an operation that moves more of it is broken by the pump
WIDTH = 0.02  # eV, of the lines in that test


@dataclass(frozen=True, eq=False)
class ExcitonBasis:
    """Multiplets below the cut-off, then doorways. Their excitons are numbered in that order.

    Every operation of the `group` gives an image of each multiplet. Where several reach one momentum they share it.
    """

    grid: InnerGrid
    group: list[Symmetry]
    low: list[Multiplet]  # the first has q = 0
    doorways: list[Multiplet]
    doorway_strides: tuple[int, ...]  # between their momenta

    @property
    def multiplets(self) -> list[Multiplet]:
        return self.low + self.doorways

    @cached_property
    def starts(self) -> Integers:
        """(multiplet + 1,): the number of each one's first exciton, and the count of all."""
        return np.cumsum([0, *map(len, self.multiplets)])

    @property
    def low_count(self) -> int:
        return int(self.starts[len(self.low)])

    @cached_property
    def momenta(self) -> Integers:
        """(exciton,)."""
        return np.repeat([multiplet.q for multiplet in self.multiplets], np.diff(self.starts))

    @cached_property
    def weights(self) -> Floats:
        """(exciton,): how many excitons of the crystal each stands for."""
        stars = [len(star(self.group, m.q)) for m in self.multiplets]
        return np.repeat(np.multiply(stars, [m.weight for m in self.multiplets]), np.diff(self.starts)).astype(float)

    @cached_property
    def elements(self) -> MatrixElements:
        pairs = zip(self.starts, self.multiplets, strict=False)
        return MatrixElements(np.concatenate([start + multiplet.partners for start, multiplet in pairs]))

    @cached_property
    def hamiltonian(self) -> Floats:
        """(element,), eV."""
        parts = ((multiplet.hamiltonian.real, MatrixElements(multiplet.partners)) for multiplet in self.multiplets)
        return np.concatenate([matrix[elements.rows, elements.columns] for matrix, elements in parts])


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
