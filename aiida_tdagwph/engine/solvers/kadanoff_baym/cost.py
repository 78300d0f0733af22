"""The solver's arrays, and how its work grows with the grid, from the number of excitons below its cut-off."""

import math
from dataclasses import dataclass, replace

import numpy as np

from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.crystal.device import HOST
from aiida_tdagwph.crystal.excitons.eigenstates import starting_states
from aiida_tdagwph.crystal.excitons.images import crystal_symmetries, representatives
from aiida_tdagwph.crystal.excitons.inner_grid import InnerGrid, stride_of
from aiida_tdagwph.crystal.phonons.vibrations import StoredVibrations
from aiida_tdagwph.engine.cost.counts import Buffer, StateCounts, Workload
from aiida_tdagwph.engine.problem import Numerics, Problem
from aiida_tdagwph.engine.solvers.kadanoff_baym.long_times.rates import CHUNK
from aiida_tdagwph.engine.solvers.kadanoff_baym.observables.between import emission_buffers
from aiida_tdagwph.engine.solvers.kadanoff_baym.observables.gate import gate_lags
from aiida_tdagwph.engine.solvers.kadanoff_baym.observables.light import absorption_frame
from aiida_tdagwph.engine.solvers.kadanoff_baym.observables.photoemission import BLOCK
from aiida_tdagwph.engine.solvers.kadanoff_baym.observables.record import PHONON_TIMES
from aiida_tdagwph.engine.solvers.kadanoff_baym.operations import history
from aiida_tdagwph.engine.solvers.kadanoff_baym.resolution import Resolution, choose_frame, choose_resolution, last_step
from aiida_tdagwph.engine.solvers.kadanoff_baym.self_energy import phonon_bath
from aiida_tdagwph.engine.solvers.kadanoff_baym.shells import WIDENING
from aiida_tdagwph.engine.solvers.weak_pump.clamped import clamped_buffers
from aiida_tdagwph.engine.terms.phonons import bose_occupations
from aiida_tdagwph.engine.terms.pump import Pulse

SAMPLED_SIDE = 12  # momenta along an axis, at which the excitons are counted
VALLEYS = 10  # of excitons that symmetry does not relate, as in a dichalcogenide; they take half of the low ones
HOT = 0.25  # eV from the lowest exciton to the pump, from which on the pump is what makes a run large


@dataclass(frozen=True)
class BasisSize:
    """Reduced by symmetry."""

    points: int
    inner: float  # the points of the inner grid
    scattering: float  # those of its part that has the couplings and doorways
    operations: float  # momenta for each one that is solved
    low: float  # excitons
    doorways: float


def grid_points(problem: Problem, resolution: Resolution, points: int) -> tuple[int, float, float]:
    """Those of the first three entries of a `BasisSize`. The problem's own grid may be coarser."""
    if points == len(problem.system.grid):
        inner = InnerGrid.of(problem.system, resolution.inner_side)
        return points, len(inner.grid), len(inner.coarsened(resolution.scattering_side).grid)
    stride = stride_of(side := math.isqrt(points), resolution.inner_side)
    return points, points / stride**2, points / stride_of(side, resolution.scattering_side, stride) ** 2


def workload(problem: Problem, numerics: Numerics, points: int, itemsize: int) -> Workload:
    """From a few momenta of the problem, whose grid may be coarser than that of so many `points`."""
    system, resolution = problem.system, choose_resolution(problem, numerics)
    counts = StateCounts(points, points * system.conduction.shape[1], points * system.valence.shape[1])
    grid, bands = InnerGrid.of(system, resolution.inner_side), system.dipole[0, ..., 0].size
    grids, rehearsal = (grid_points(problem, resolution, count) for count in (points, len(system.grid)))
    inner, (finer, wider, summed) = grids[1], np.divide(grids, rehearsal).tolist()
    convolved = HOST.compiled("kernel") is not None  # and then a block costs little more than its pairs
    growth = {"optical": wider ** (1 if convolved else 2), "set-up": finer * wider, "outputs": finer, "probe": finer}
    if not problem.moving:
        block = Buffer("a block at q = 0", (inner * bands, inner * bands), 16, stage="excitons")
        return Workload(
            [_inner_kernel(problem, inner), block, *clamped_buffers(problem, counts)],
            counts,
            problem.outputs,
            growth,
            "the excitons at q = 0",
        )

    maps = [symmetry.operation.points for symmetry in crystal_symmetries(system)]
    first, orbits = representatives(maps)
    sampled = ~(system.grid.steps[first] % [stride_of(side, SAMPLED_SIDE) for side in system.grid.size]).any(axis=1)
    levels = [_levels(grid, q, resolution.cutoff) for q in first[sampled].tolist()]
    each = float(np.average([len(found) for found in levels], weights=np.bincount(orbits)[sampled]))
    lowest = min(problem.lowest_exciton, *(float(found.min(initial=np.inf)) for found in levels))
    step = choose_frame(problem, numerics, lowest, _potential(problem)).step
    size = _basis_size(problem, resolution, grids, len(maps), each)
    ours = _basis_size(problem, resolution, rehearsal, len(maps), each)
    low, states = (size.low + 1) / (ours.low + 1), (size.low + size.doorways) / (ours.low + ours.doorways)
    lags = resolution.memory / step
    growth |= {
        "excitons": finer * wider ** (1.3 if convolved else 2),
        "couplings": finer * summed,
        "doorways": summed**2,
    }
    growth |= dict.fromkeys(("scattering", "phonons", "tasks"), low * states)
    stepped, rehearsed = _stepped(problem, resolution, size), _stepped(problem, resolution, ours)
    low, states = (stepped + 1) / (rehearsed + 1), (stepped + size.doorways) / (rehearsed + ours.doorways)
    growth |= {"Dyson": low * states, "start": low**2 * states, "steps": states * (stepped + lags) / (rehearsed + lags)}
    steps = (last_step(problem, resolution.handover) - problem.span[0]) / step
    if problem.absorption is not None:
        steps += problem.absorption.duration / absorption_frame(problem.absorption).step
    basis = f"about {size.low * size.operations:,.0f} excitons, a memory of {resolution.memory:.0f} fs"
    table = buffers(problem, resolution, size, step, itemsize)
    return Workload(table, counts, steps, growth, basis, cause(problem, size))


def _basis_size(
    problem: Problem, resolution: Resolution, grids: tuple[int, float, float], group: int, each: float
) -> BasisSize:
    """For these `grid_points`, the order of the crystal's `group`, and the excitons of `each` q."""
    linear = all(
        isinstance(part, Pulse) and abs(np.sum(part.polarization**2)) > 1 - 1e-6 for part in problem.pump.parts
    )
    side, unbroken = math.isqrt(grids[0]), group if linear else max(group // 2, 1)
    doorway_side = side // stride_of(side, resolution.doorway_side, round(math.sqrt(grids[0] / grids[2])))
    doorways = _irreducible(doorway_side, group) * group / unbroken * resolution.doorways
    momenta = _irreducible(side, unbroken)
    return BasisSize(*grids, grids[0] / momenta, momenta * each, doorways * math.isfinite(resolution.cutoff))


def _stepped(problem: Problem, resolution: Resolution, size: BasisSize) -> float:
    """The low states that take the steps."""
    if resolution.shells is None or not math.isfinite(resolution.cutoff):
        return size.low
    (width, scale), height = resolution.shells, resolution.cutoff - problem.lowest_exciton
    rungs = math.log1p(WIDENING * height / width) / (scale * WIDENING)
    return size.low / 2 + VALLEYS / min(size.operations, VALLEYS) * VALLEYS * rungs


def _irreducible(side: int, order: int) -> float:
    """The momenta of a square grid that a group leaves, with those on its mirror lines."""
    return side**2 / order + (order > 1) * side / 2


def _levels(grid: InnerGrid, q: int, cutoff: float) -> Floats:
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


def cause(problem: Problem, size: BasisSize) -> str:
    """Why the basis is so large, if that is the pump's doing."""
    if (excess := problem.pump.photons[1] + problem.pump.beat - problem.lowest_exciton) <= HOT:
        return ""
    return (
        f"The pump reaches {excess:.2f} eV above the lowest exciton, and this solver must keep all "
        f"{size.low * size.operations:,.0f} excitons and free pairs up to there; lower [pump] photon_energy_ev, or "
        "lengthen the pulse"
    )


def _inner_kernel(problem: Problem, inner: float) -> Buffer:
    """In single precision, and in double precision for the excitons at q = 0."""
    return Buffer("the kernel's factors", (3, problem.system.kernel.nbytes(round(inner))[1] / 16), 8, plain=True)


def buffers(problem: Problem, resolution: Resolution, size: BasisSize, step: float, itemsize: int) -> list[Buffer]:
    """The large arrays of the set-up, of the steps and of the photoemission are on the device."""
    system, vibrations, low, states = problem.system, problem.system.vibrations, size.low, size.low + size.doorways
    assert vibrations is not None
    conduction, valence, modes = system.conduction.shape[1], system.valence.shape[1], vibrations.energies.shape[1]
    pairs, block = size.points * conduction * valence, size.inner * conduction * valence
    processes = 2 if isinstance(vibrations, StoredVibrations) else 1  # whether emission has its own coupling
    lines = len(phonon_bath(vibrations.energies, 0.0, False, resolution.memory).lines)
    steps = (last_step(problem, resolution.handover) - problem.pump.start) / step + 12
    felt = min(steps, resolution.memory / step + 1)
    probed, emitting = gate_lags(problem.probe, step), gate_lags(problem.luminescence, step)
    lags, stepped = max(felt, probed, emitting), _stepped(problem, resolution, size)
    coupled = "" if resolution.shared else "set-up"
    summed, stored = size.scattering * conduction * valence, processes == 2
    doorway_momenta = min(size.doorways * size.operations / resolution.doorways, size.scattering)
    whole = stored or resolution.cutoff > system.gap  # whether the blocks are built in any case
    half, elements = (felt, stepped, stepped / 2 + size.doorways), stepped + size.doorways
    on_device = [
        _inner_kernel(problem, size.inner),
        Buffer("a block of the inner grid, with its terms", (block, block), 8, "set-up", plain=not whole),
        Buffer("couplings", (size.points, size.scattering, conduction**2 + valence**2, modes), 8, coupled),
        Buffer("Cholesky factors, and the phonons that they are solved for", (2, summed, summed), 8, "set-up"),
        Buffer("phonon clouds", (resolution.clouds, doorway_momenta + 2 * resolution.clouds, summed), 8, "set-up"),
        Buffer("|G|² by mode", (processes, low, states * size.operations, modes), 4),
        Buffer("|G|² of the states that take the steps", (processes, lines, stepped, elements), 4, "steps"),
        Buffer("half of K at each lag", half, itemsize, "steps"),
        Buffer("its other half", half, itemsize, "steps", plain=not stored),
        Buffer("C and S", (elements, 2 * history.band_size(lags) + 5 * history.BLOCK * lags), itemsize, "steps"),
    ]
    on_host = [
        Buffer("excitons", (states, pairs + block), 8),
        Buffer("|G|² by line", (3 * processes, lines, low, states), 4),
        Buffer("C for the observables", (states, steps * (probed + 2) + 2 * PHONON_TIMES * lags), 8),
        Buffer("populations", (problem.outputs, low * size.operations), 8),
        Buffer("the excitons' strongest pairs", (3, low, pairs), 8, "set-up"),
    ]
    if resolution.shells is not None:
        on_host.append(Buffer("|G|² between shells", (2 * lines, stepped, stepped + size.doorways), 4, "steps"))
    if math.isfinite(resolution.handover):
        every = stepped + size.doorways
        on_host.append(Buffer("rates through the clouds", (4 * stepped + 2 * every, every, CHUNK), 4, "steps"))
        on_host.append(Buffer("|G|² between all states", (processes, every, every, lines), 4, "steps"))
    if problem.probe is not None:
        regions = max(len(detector.regions) for detector in problem.probe.detectors.values()) / size.operations
        on_device.append(Buffer("spectra by exciton", (2, min(BLOCK, states * probed * regions * 4)), 8, "probe"))
        on_host.append(Buffer("|A|² by hole", (2, states, pairs), 8, "probe"))
        on_device += emission_buffers(problem, size.points, size.operations)
    if (absorption := problem.absorption) is not None:
        remembered = min(absorption.duration, resolution.memory) / absorption_frame(absorption).step
        on_host.append(Buffer("the absorption's propagators", (9, states, remembered), 16, "absorption"))
    if (light := problem.luminescence) is not None:
        on_host.append(Buffer("waves", (3, emitting, len(light.energies) + len(light.delays)), 16, "luminescence"))
    return on_device + [replace(buffer, host=True) for buffer in on_host]
