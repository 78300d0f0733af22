"""From a crystal to the coefficients of the equation: excitons, doorways, and the phonons between them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats
from aiida_tdagwph.crystal.device import Device
from aiida_tdagwph.crystal.excitons.branches import find_branches
from aiida_tdagwph.crystal.excitons.clouds import Clouds
from aiida_tdagwph.crystal.excitons.doorways import HighExcitons, Parents, doorways_at
from aiida_tdagwph.crystal.excitons.images import Symmetry, crystal_symmetries, identity, representatives, star
from aiida_tdagwph.crystal.excitons.inner_grid import InnerGrid, stride_of
from aiida_tdagwph.crystal.excitons.multiplets import (
    Multiplet,
    low_excitons,
    on_coarser_grid,
    split_doorways,
    split_excitons,
)
from aiida_tdagwph.crystal.excitons.optical import OpticalExcitons, with_higher_excitons
from aiida_tdagwph.crystal.excitons.scattering import InnerCoupling, Sources, inner_coupling
from aiida_tdagwph.crystal.excitons.shared import SharedExcitons
from aiida_tdagwph.crystal.phonons.vibrations import StoredVibrations
from aiida_tdagwph.crystal.symmetry import with_symmetric_bands
from aiida_tdagwph.engine.cost.stopwatch import lap
from aiida_tdagwph.engine.problem import Problem, Progress
from aiida_tdagwph.engine.solvers.kadanoff_baym.basis import (
    ExcitonBasis,
    Transitions,
    find_transitions,
    reciprocal_strengths,
    unbroken,
)
from aiida_tdagwph.engine.solvers.kadanoff_baym.crossed import SecondBath, corrected, find_corrections, with_energies_of
from aiida_tdagwph.engine.solvers.kadanoff_baym.resolution import Resolution
from aiida_tdagwph.engine.solvers.kadanoff_baym.self_energy import Bath, FanMigdal, phonon_bath
from aiida_tdagwph.engine.solvers.kadanoff_baym.shells import Shells, make_shells, warn_of_lost_valleys
from aiida_tdagwph.engine.terms.phonons import bose_occupations

ASYMMETRY = 0.1  # relative; a coupling that differs more from its image has not the symmetry of the bands
EDGE = 0.15  # eV below the cut-off, within which the sums hand over
FAR = 0.1  # eV; the least distance of a level that only shifts another


@dataclass(frozen=True, eq=False)
class ExcitonModel:
    """All that does not depend on the steps."""

    basis: ExcitonBasis
    optical: OpticalExcitons
    transitions: tuple[Transitions, Transitions]  # by absorption, and by emission
    coefficients: FanMigdal
    shift: float  # eV: what the excitons that no doorway stands for add to every energy
    second_bath: SecondBath | None
    shells: Shells | None

    def moved(self, shifts: Floats) -> "ExcitonModel":
        """To first order in these `shifts` (k, c) of the conduction bands, which leave the amplitudes as they are."""
        basis, system = self.basis, self.basis.grid.system

        def felt(q: int, amplitudes: Complexes) -> Floats:
            weights = np.abs(amplitudes) ** 2
            return shifts.ravel()[system.pairs(q)[0]] @ weights / weights.sum(axis=0, dtype=float)

        changes = [felt(multiplet.q, multiplet.amplitudes) for multiplet in basis.multiplets]
        multiplets = [
            replace(multiplet, hamiltonian=multiplet.hamiltonian + np.diag(change))
            for multiplet, change in zip(basis.multiplets, changes, strict=True)
        ]
        by_element = np.concatenate(changes)[basis.elements.rows] * ~basis.elements.off_diagonal
        optical = self.optical.hamiltonian + np.diag(felt(0, self.optical.amplitudes))
        return replace(
            self,
            basis=replace(basis, low=multiplets[: len(basis.low)], doorways=multiplets[len(basis.low) :]),
            optical=replace(self.optical, hamiltonian=optical),
            coefficients=replace(self.coefficients, hamiltonian=self.coefficients.hamiltonian + by_element),
        )


def build_model(
    problem: Problem,
    resolution: Resolution,
    device: Device,
    progress: Progress,
    admit: Callable[[int, int, int], None],
    shared: SharedExcitons | None = None,
) -> ExcitonModel:
    """`admit` is told the numbers of low excitons, doorways and operations early on, and may refuse.

    What depends on neither the temperature nor the pump is taken from `shared`, or left there.
    """
    symmetries = crystal_symmetries(problem.system) if resolution.symmetric else [identity(problem.system)]
    model, asymmetry = _with_symmetries(problem, symmetries, resolution, device, progress, admit, shared)
    if asymmetry > ASYMMETRY and len(model.basis.group) > 1:
        model, _ = _with_symmetries(problem, symmetries[:1], resolution, device, progress, admit, shared)
    return model


def _with_symmetries(
    problem: Problem,
    symmetries: list[Symmetry],
    resolution: Resolution,
    device: Device,
    progress: Progress,
    admit: Callable[[int, int, int], None],
    shared: SharedExcitons | None,
) -> tuple[ExcitonModel, float]:
    system = with_symmetric_bands(problem.system, [symmetry.operation for symmetry in symmetries[1:]])
    vibrations, temperature = system.vibrations, problem.temperature
    assert vibrations is not None
    assert temperature is not None
    inner = InnerGrid.of(system, resolution.inner_side, device)
    grid = inner.coarsened(resolution.scattering_side)
    solved = None if shared is None else shared.solved.setdefault((inner.strides, len(symmetries)), {})
    solve = partial(low_excitons, inner, resolution.cutoff, solved=solved)
    optical = solve(0)
    group = unbroken(symmetries, system, optical, problem.pump)
    lap("optical")
    momenta = representatives([symmetry.operation.points for symmetry in symmetries])[0][1:].tolist()
    every = [optical, *device.map(solve, momenta, partial(progress, "excitons"))]
    every = [on_coarser_grid(multiplet, grid) if multiplet.q in grid.points else multiplet for multiplet in every]
    distinct = [multiplet for multiplet in every if len(multiplet)]
    low = split_excitons(system, symmetries, group, distinct)
    places, strides = _doorway_places(grid, every, resolution)
    count = len(places) * resolution.doorways * len(symmetries) // len(group)
    admit(sum(map(len, low)), count, len(group))
    lap("excitons")

    couplings = {} if shared is None else shared.couplings
    coupling = couplings[grid.strides] = (couplings.get(grid.strides) or inner_coupling(grid, vibrations)).on(device)
    bath = phonon_bath(vibrations.energies, temperature, problem.quantum, resolution.memory)
    lap("couplings")
    weight, thermal = math.prod(strides), 2 * bose_occupations(coupling.energies, temperature) + 1
    clouds = Clouds(grid, symmetries, distinct, coupling, thermal, strides, resolution.clouds) if places else None
    doorways, shift = _doorways(
        grid, symmetries, distinct, places, weight, coupling, bath, resolution, progress, clouds
    )
    sample = clouds.sample() if clouds and doorways else None
    del clouds
    doorways = split_doorways(system, symmetries, group, doorways)
    lap("doorways")
    basis = ExcitonBasis(grid, group, low, doorways, strides)
    sources = Sources(grid, low, resolution.dropped)
    absorption = emission = find_transitions(basis, sources, coupling, bath, progress)
    if isinstance(vibrations, StoredVibrations):
        emission = find_transitions(
            basis, sources, inner_coupling(grid, vibrations.emitting(system.grid)), bath, progress
        )
    absorbed, emitted, asymmetry = reciprocal_strengths(absorption, emission)
    elements = basis.elements
    hamiltonian, weights = basis.hamiltonian + shift * ~elements.off_diagonal, basis.weights[elements.rows]
    coefficients = FanMigdal(elements, hamiltonian, weights, absorbed, emitted, 0 * bath.lines, bath)
    coefficients = _with_continuum(coefficients) if doorways else coefficients
    lit, second = with_higher_excitons(inner, optical), None
    dressings: Floats = np.zeros(basis.low_count)
    if sample is not None:
        corrections = find_corrections(basis, symmetries, sample)
        coefficients, second = corrected(basis, coefficients, (absorption, emission), corrections)
        coefficients = _with_smooth_edge(basis, coefficients, resolution.cutoff)
        lit, dressings = with_energies_of(coefficients, shift, lit), corrections.weights
    lap("scattering")
    shells = None
    if resolution.shells is not None:
        branches = find_branches(system, group, low, lit)
        warn_of_lost_valleys(coefficients, lit, branches)
        branches = {exciton: branch.slowed(1 + dressings[exciton]) for exciton, branch in branches.items()}
        cone = problem.radiation.cone(system, problem.lowest_exciton) if problem.radiation else None
        shells = make_shells(basis, branches, absorption, coefficients.bath, *resolution.shells, cone)
    lap("shells")
    return ExcitonModel(basis, lit, (absorption, emission), coefficients, shift, second, shells), asymmetry


def _with_smooth_edge(basis: ExcitonBasis, model: FanMigdal, cutoff: float) -> FanMigdal:
    """Excitons are summed on the grid below the `cutoff` and on that of the doorways above, so the edge is ragged.

    Each low one gets the second-order shift that a smooth hand-over from the one sum to the other would add.
    """
    low, strides = model.low, basis.doorway_strides
    rows, populations = model.elements.rows[:low], ~model.elements.off_diagonal[:low]
    levels, steps = basis.hamiltonian[model.elements.diagonal[rows]], basis.grid.system.grid.steps[basis.momenta[rows]]
    handed_over = np.sin(np.pi / 2 * np.clip(1 + (levels - cutoff) / EDGE, 0, 1)) ** 2
    excess = handed_over * (math.prod(strides) * ~(steps % strides).any(axis=1) - 1)
    shifts = model.variances[:, :low] / np.minimum(levels[:, None] - levels, -FAR) @ excess * populations
    return replace(model, hamiltonian=model.hamiltonian + np.pad(shifts, (0, len(model.weights) - low)))


def _with_continuum(model: FanMigdal) -> FanMigdal:
    """A model for what the doorways do to each other: all that they do to a low exciton, on average.

    Each gets that shift, and scatters into them all with that total strength.
    """
    low, weights = model.low, (model.weights * ~model.elements.off_diagonal)
    strengths = (weights[:low] @ (model.absorption + model.emission)[..., low:]) @ weights[low:] / 2
    hamiltonian = model.hamiltonian + doorway_shift(model) * (np.arange(len(weights)) >= low)
    return replace(model, hamiltonian=hamiltonian, among_doorways=strengths / weights[:low].sum() / weights[low:].sum())


def doorway_shift(model: FanMigdal) -> float:
    """eV: the mean by which the doorways lower the low excitons."""
    return float(doorway_shifts(model).sum())


def doorway_shifts(model: FanMigdal) -> Floats:
    """(doorway,), eV: the part of each in that, with all that it stands for."""
    low, populations = model.low, ~model.elements.off_diagonal[: model.low]
    distances = np.minimum(model.hamiltonian[:low, None] - model.hamiltonian[low:], -FAR)
    return np.average(model.variances[:, low:] / distances, axis=0, weights=model.weights[:low] * populations)


def _doorway_places(
    grid: InnerGrid, every: list[Multiplet], resolution: Resolution
) -> tuple[list[Multiplet], tuple[int, ...]]:
    """The low excitons at the momenta that carry doorways, and the strides between those momenta."""
    fine = grid.system.grid
    strides = [stride_of(side, resolution.doorway_side, n) for side, n in zip(fine.size, grid.strides, strict=True)]
    places = [m for m in every if not (fine.steps[m.q] % strides).any() and len(m) < len(m.inner)]
    return places, tuple(strides)


def _doorways(
    grid: InnerGrid,
    group: list[Symmetry],
    low: list[Multiplet],
    places: list[Multiplet],
    weight: int,
    coupling: InnerCoupling,
    bath: Bath,
    resolution: Resolution,
    progress: Progress,
    clouds: Clouds | None,
) -> tuple[list[Multiplet], float]:
    if clouds is None:
        return [], 0.0
    parents = Parents(
        grid,
        group,
        low,
        2 * bose_occupations(coupling.energies, bath.temperature) + 1,
        resolution.parents,
    )

    def above(below: Multiplet) -> tuple[Multiplet, float]:
        high = HighExcitons(grid, below, parents.energy)
        multiplet, shift = doorways_at(high, parents.scattered(coupling, below.q), resolution.doorways, weight)
        clouds.add(high, multiplet)
        return multiplet, -shift * len(star(group, below.q))

    found = grid.device.map(above, places, partial(progress, "doorways"))
    return [multiplet for multiplet, _ in found if len(multiplet)], sum(shift for _, shift in found)
