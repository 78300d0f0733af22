"""The solver's states, reduced by the symmetry that the pump leaves, and the transitions between them.

For each line of the bath, the squared matrix elements are summed to

    K_ab(τ) = Σ_ν |G_ν(b, a)|² n exp(iωτ/ħ) + |G_ν(a, b)|² (n + 1) exp(−iωτ/ħ)

a is below the cut-off, and b is any exciton or doorway. Within doublets, a and b run over the matrix elements, and
|G|² stands for the product of `self_energy`.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from aiida_tdagwph.crystal.arrays import Floats, Integers
from aiida_tdagwph.crystal.device import Array, rows_of
from aiida_tdagwph.crystal.excitons.images import Symmetry, as_group, star
from aiida_tdagwph.crystal.excitons.inner_grid import InnerGrid
from aiida_tdagwph.crystal.excitons.multiplets import Multiplet
from aiida_tdagwph.crystal.excitons.optical import dipoles_of
from aiida_tdagwph.crystal.excitons.scattering import InnerCoupling, Sources
from aiida_tdagwph.crystal.system import System
from aiida_tdagwph.engine.problem import Progress
from aiida_tdagwph.engine.solvers.kadanoff_baym.elements import MatrixElements
from aiida_tdagwph.engine.solvers.kadanoff_baym.self_energy import Bath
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


@dataclass(eq=False)
class StarStrengths:
    """From every low exciton to the images of one multiplet."""

    momenta: Integers  # (image,), ascending
    squares: Array  # (a, b, image, mode), eV², on the device: |G|²


@dataclass(frozen=True, eq=False)
class Transitions:
    """Those in which the pair goes from a to b by one kind of process, absorption or emission."""

    energies: Floats  # (q, mode), eV: of the phonon, where the pair gains q
    strengths: list[StarStrengths]  # for each multiplet
    by_line: Floats  # (line, a, b), eV²: |G|² (2n + 1), averaged over the star


def find_transitions(
    basis: ExcitonBasis, sources: Sources, coupling: InnerCoupling, bath: Bath, progress: Progress
) -> Transitions:
    """From every low exciton to every image of every exciton."""
    system, device, xp, elements = basis.grid.system, basis.grid.device, basis.grid.device.xp, basis.elements
    low, shares = slice(elements.starts[basis.low_count]), device.put_single(bath.shares(coupling.energies))
    rows, columns, coherent = elements.rows[low], elements.columns[low], elements.off_diagonal[low, None]

    def to_star(multiplet: Multiplet) -> tuple[StarStrengths, Floats]:
        final, amplitudes = MatrixElements(multiplet.partners), device.put_as_is(multiplet.amplitudes)
        reached = np.array([s.operation.points[multiplet.q] for s in basis.group])
        alike = device.put_single((coherent == final.off_diagonal)[:, None, :, None])
        places = np.arange(len(basis.group) // len(set(reached)))[:, None] * len(multiplet)  # of the images at one q
        bras, kets = (
            device.put_as_is((first[:, None, None] * places.size * len(multiplet) + places + second).ravel())
            for first, second in ((rows, final.rows), (columns, final.columns))
        )

        def squared(q: int) -> Array:
            symmetries = (basis.group[n] for n in np.flatnonzero(reached == q))
            images = xp.concat([s.image(system, multiplet.q, amplitudes, device) for s in symmetries], axis=1)
            g = xp.reshape(sources.matrix_elements(coupling, q, images), (-1, shares.shape[1]))
            products = xp.real(xp.conj(xp.take(g, bras, axis=0)) * xp.take(g, kets, axis=0))
            return xp.mean(xp.reshape(products, (len(rows), len(places), len(final), -1)) * alike, axis=1)

        momenta = np.unique(reached)
        squares = xp.stack([squared(q) for q in momenta.tolist()], axis=2)
        lines = rows_of(shares, system.grid.minus[momenta, sources.momenta[rows, None]], device)
        by_line = xp.reshape(squares, (*squares.shape[:2], -1)) @ xp.reshape(lines, (len(rows), -1, shares.shape[2]))
        return StarStrengths(momenta, squares), np.moveaxis(device.get(by_line), 2, 0) / len(momenta)

    found = device.map(to_star, basis.multiplets, partial(progress, "scattering"))
    return Transitions(coupling.energies, [star for star, _ in found], np.concatenate([sums for _, sums in found], 2))


def reciprocal_strengths(absorbing: Transitions, emitting: Transitions) -> tuple[Floats, Floats, float]:
    """The two `by_line`, with emission from a to b made equal to absorption from b to a, which conserves the number.

    The last number is their relative difference before that. It shows a coupling that lacks the symmetry in use.
    """
    low = absorbing.by_line.shape[1]
    forth, back = absorbing.by_line[..., :low], emitting.by_line[..., :low].swapaxes(1, 2)
    difference = np.abs((forth - back).sum(axis=0)).sum() / max(float(np.abs((forth + back).sum(axis=0)).sum()), 1e-30)
    absorption = np.concatenate([(forth + back) / 2, absorbing.by_line[..., low:]], axis=2)
    if emitting is absorbing:
        return absorption, absorption, float(difference)
    emission = np.concatenate([absorption[..., :low].swapaxes(1, 2), emitting.by_line[..., low:]], axis=2)
    return absorption, emission, float(difference)
