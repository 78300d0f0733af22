"""What the solver needs, from the number of excitons below its cut-off."""

import math
from dataclasses import dataclass

import numpy as np

from aiida_tdagwph.crystal.excitons.eigenstates import starting_states
from aiida_tdagwph.crystal.excitons.images import representatives
from aiida_tdagwph.crystal.excitons.inner_grid import InnerGrid, stride_of
from aiida_tdagwph.crystal.symmetry import find_operations
from aiida_tdagwph.engine.cost.counts import Memory, StateCounts, Work, Workload
from aiida_tdagwph.engine.instruments.absorption import Absorption
from aiida_tdagwph.engine.problem import Numerics, Problem
from aiida_tdagwph.engine.solvers.kadanoff_baym import convergence
from aiida_tdagwph.engine.solvers.kadanoff_baym.bath import line_width
from aiida_tdagwph.engine.solvers.kadanoff_baym.observables.gate import gate_lags
from aiida_tdagwph.engine.solvers.kadanoff_baym.observables.light import absorption_frame
from aiida_tdagwph.engine.solvers.kadanoff_baym.observables.record import PHONON_TIMES
from aiida_tdagwph.engine.solvers.kadanoff_baym.resolution import Resolution, choose_frame, choose_resolution
from aiida_tdagwph.engine.terms.phonons import bose_occupations
from aiida_tdagwph.engine.terms.pump import Pulse
from aiida_tdagwph.methods.approximations import (
    DOORWAY_SAMPLE,
    HOLE_STEP,
    LONGER_STEP,
    SHORTER_MEMORY,
)

SAMPLED_SIDE = 12  # momenta along an axis, at which the excitons are counted
HOT = 0.15  # eV from the lowest exciton to the pump, from which on the pump is what makes a run large
SUPPORT = 150  # pairs of an exciton that enter its matrix elements


@dataclass(frozen=True)
class BasisSize:
    """On the run's own grid, and reduced by symmetry."""

    points: int
    operations: float  # momenta for each one that is solved
    low: float  # excitons
    doorways: float
    occupied: float  # the share of the momenta that have a low exciton
    lowest: float  # eV
    potential: float  # eV: the phonons' root mean square


def foresee_basis(problem: Problem, resolution: Resolution, points: int) -> BasisSize:
    """From a few momenta of the problem, whose grid may be coarser than the run's."""
    system = problem.system
    operations = find_operations(system) if system.kernel.orbitals else []
    maps, side = [np.arange(len(system.grid)), *(operation.points for operation in operations)], math.isqrt(points)
    first, orbits = representatives(maps)
    strides = [stride_of(length, SAMPLED_SIDE) for length in system.grid.size]
    sampled = ~(system.grid.steps[first] % strides).any(axis=1)
    grid, weights = InnerGrid.of(system, resolution.inner_side), np.bincount(orbits)[sampled]
    levels = [_levels(grid, q, resolution.cutoff) for q in first[sampled].tolist()]
    counts, order = np.array([len(found) for found in levels]), len(maps)
    if not all(isinstance(part, Pulse) and _linear(part) for part in problem.pump.parts):
        order = max(order // 2, 1)
    doorway_side = side // stride_of(side, resolution.doorway_side, stride_of(side, resolution.inner_side))
    places = _irreducible(doorway_side, len(maps)) * len(maps) / order
    return BasisSize(
        points,
        points / _irreducible(side, order),
        _irreducible(side, order) * float(np.average(counts, weights=weights)),
        places * resolution.doorways * math.isfinite(resolution.cutoff),
        float(np.average(counts > 0, weights=weights)),
        min(problem.lowest_exciton, *(float(found.min(initial=np.inf)) for found in levels)),
        _potential(problem),
    )


def _linear(pulse: Pulse) -> bool:
    return math.isclose(abs(np.sum(pulse.polarization**2)), 1, abs_tol=1e-6)


def _irreducible(side: int, order: int) -> float:
    """The momenta of a square grid that a group leaves, with those on its mirror lines."""
    return side**2 / order + (order > 1) * side / 2


def _levels(grid: InnerGrid, q: int, cutoff: float) -> np.ndarray:
    """Rough energies of the excitons up to the cut-off. Near the continuum the free pairs stand for them."""
    if cutoff > grid.system.gap:
        free = grid.system.pair_energies(*grid.pairs(q)) - 0.2
        return free[free < cutoff]
    energies = np.concatenate([starting_states(grid, q, channel, cutoff)[0] for channel in grid.channels(q)]) - 0.02
    return energies[energies < cutoff]


def _potential(problem: Problem) -> float:
    """That of an electron at its band edge and of a hole at its own, of which an exciton feels about as much."""
    system, variance = problem.system, 0.0
    assert system.vibrations is not None
    thermal = 2 * bose_occupations(system.vibrations.energies, problem.temperature or 0.0) + 1
    for coupling in (
        system.vibrations.coupling("conduction", np.array([system.conduction.argmin()])),
        system.vibrations.coupling("valence", np.array([system.valence.argmax()])),
    ):
        variance += float(((np.abs(coupling) ** 2).sum(axis=(2, 3)) * thermal).sum()) / len(system.grid)
    return math.sqrt(variance)


def workload(problem: Problem, numerics: Numerics, size: BasisSize) -> Workload:
    """Set-up and observables are the host's, and the two-time function is the device's."""
    system, resolution = problem.system, choose_resolution(problem, numerics)
    assert system.vibrations is not None
    step = choose_frame(problem, numerics, size.lowest, size.potential).step
    steps, low, states = (problem.span[1] - problem.pump.start) / step + 12, size.low, size.low + size.doorways
    gates = [gate_lags(gate, step) for gate in (problem.probe, problem.luminescence)]
    felt = min(steps, resolution.memory / step + 1)
    lags, copies = max(felt, *gates), 1 if system.kernel.orbitals else 2
    device = Memory(each=felt * low * (states + (copies - 1) * size.doorways) + 1.15 * states * lags * (lags + 12))

    def propagation(steps: float, felt: float, lags: float) -> Work:
        each = Work(
            elements=(0.5 * felt * low * (states + size.doorways) + 0.9 * states * lags**2) / 1.6, calls=28 * felt
        )
        return each * steps + Work(
            dense=felt * low**2 * (8 * size.doorways + 45 * low), elements=felt * 14 * low * states
        )

    checked = min(steps, (convergence.LENGTH + 60) / step) / LONGER_STEP.coarser
    shorter = [min(checked, share * felt / LONGER_STEP.coarser) for share in (1, *[SHORTER_MEMORY.coarser] * 3)]
    run = sum((propagation(checked, count, count) for count in shorter), propagation(steps, felt, lags))

    bands, modes = system.conduction.shape[1] * system.valence.shape[1], system.vibrations.energies.shape[1]
    side, momenta = math.isqrt(size.points), size.points / size.operations
    inner = size.points / (stride_of(side, resolution.inner_side) ** 2 if copies == 1 else 1)
    block, lines = inner * bands, 2 * system.vibrations.energies.max() / line_width(resolution.memory) + 2
    places, reached = (
        size.doorways / resolution.doorways,
        size.points * size.occupied + size.doorways * size.operations / 20,
    )
    tables = size.points * inner * modes * (system.conduction.shape[1] ** 2 + system.valence.shape[1] ** 2)
    setup = Work(dense=4e3 * tables + 1.3e10 * inner / 576, elements=4 * tables)
    setup += Work(dense=4e3 * block**2, elements=6 * block**2) * (momenta * size.occupied + places)
    setup += Work(dense=0.25 * block**3 + 6 * numerics[DOORWAY_SAMPLE] * block**2 + 3e9) * places
    setup += Work(elements=copies * low * reached * min(SUPPORT, block) * (5 * modes + 40))
    setup += Work(elements=(inner < size.points) * states * size.points * 2500)
    setup += Work(
        dense=32 * low * states * PHONON_TIMES * lines * felt, elements=low * states * size.operations * 12 * lines
    )
    setup += _observables(problem, size, resolution, lines)

    pairs = size.points * bands
    kept = 8 * (states * (pairs + block) + steps * states * (gates[0] + 2) + 2 * PHONON_TIMES * states * lags)
    kept += (
        4 * copies * low * states * (size.operations * modes + 3 * lines) + 8 * problem.outputs * low * size.operations
    )
    brief = max(8 * tables + 24 * low * pairs, 8 * block**2 * 4, bool(problem.probe) * (4e8 + 14 * states * pairs))
    brief = max(brief, _light_memory(problem, size, resolution, gates[1]))
    counts = StateCounts(
        size.points, *(size.points * system.levels(name).shape[1] for name in ("conduction", "valence"))
    )
    excess, cause = problem.pump.photons[1] + problem.pump.beat - problem.lowest_exciton, ""
    if excess > HOT + 0.1:
        cause = (
            f"The pump reaches {excess:.2f} eV above the lowest exciton, and this solver must keep all "
            f"{low * size.operations:,.0f} excitons and free pairs up to there; lower [pump] photon_energy_ev, or "
            "lengthen the pulse"
        )
    basis = f"about {low * size.operations:,.0f} excitons, a memory of {resolution.memory:.0f} fs"
    return Workload(device, setup, run, step, counts, Memory(each=kept + brief), basis, cause)


def _observables(problem: Problem, size: BasisSize, resolution: Resolution, lines: float) -> Work:
    work, states = Work(), size.low + size.doorways
    if problem.probe is not None:
        holes, lags = 2 * size.points / size.operations, 3.6 * problem.probe.pulse.fwhm
        work += Work(dense=4e3 * 36 * holes * size.points)
        work += Work(
            elements=3 * lags / HOLE_STEP.default * holes * (holes * (lines + 8) + 9 * lags / HOLE_STEP.default)
        )
        for detector in (
            detector for detector in problem.probe.detectors.values() if detector.manifold == "conduction"
        ):
            regions = len(detector.regions) * (
                size.points / len(problem.system.grid) if len(detector.regions) > 16 else 1
            )
            work += Work(elements=states * lags * (30 * max(regions / size.operations, 2) + 3 * len(detector.delays)))
            work += Work(dense=8 * lags * regions * len(detector.delays) * (len(detector.energies) + 100))
    if (absorption := problem.absorption) is not None:
        steps, lags = _absorption_steps(absorption, resolution)
        work += Work(elements=lags * states * (size.low * (lines + 10) + lags))
        work += (
            Work(elements=4 * len(absorption.energies) + 2 * lags * size.low * size.operations / size.points, calls=20)
            * steps
        )
    return work


def _absorption_steps(absorption: Absorption, resolution: Resolution) -> tuple[float, float]:
    """Their number, and the lags among them that feel the phonons."""
    step = absorption_frame(absorption).step
    return absorption.duration / step, min(absorption.duration, resolution.memory) / step


def _light_memory(problem: Problem, size: BasisSize, resolution: Resolution, gate: int) -> float:
    """Bytes: the propagators of the absorption, or the waves of a luminescence whose `gate` has so many lags."""
    absorbing = emitting = 0.0
    if (absorption := problem.absorption) is not None:
        lags = _absorption_steps(absorption, resolution)[1]
        absorbing = 16 * (lags * (9 * (size.low + size.doorways) + 600) + 8 * len(absorption.energies))
    if (light := problem.luminescence) is not None:
        emitting = 16 * 3 * gate * (len(light.energies) + len(light.delays))
    return max(absorbing, emitting)
