"""What a trajectory in a window costs. Its sizes on a fine grid are scaled up from those on a coarse one."""

from dataclasses import dataclass, replace

import numpy as np

from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.crystal.electrons.bands import MANIFOLDS
from aiida_tdagwph.crystal.excitons.blocks import folded_hamiltonian
from aiida_tdagwph.crystal.excitons.optical import vertical_excitons
from aiida_tdagwph.crystal.excitons.orbits import find_orbits, stars
from aiida_tdagwph.crystal.excitons.window import PAIR_REACH, Window, choose_window
from aiida_tdagwph.crystal.symmetry import find_operations, with_symmetric_bands
from aiida_tdagwph.engine.cost.counts import Memory, StateCounts, Work
from aiida_tdagwph.engine.problem import Numerics, Problem
from aiida_tdagwph.engine.runtime.backend import Backend
from aiida_tdagwph.engine.solvers.splitting import accuracy
from aiida_tdagwph.engine.solvers.splitting.exponential import spectral_radius, spectral_top
from aiida_tdagwph.engine.solvers.splitting.phonons.fields import RealFields, field_count
from aiida_tdagwph.engine.solvers.splitting.phonons.interpolation import taps
from aiida_tdagwph.engine.solvers.splitting.phonons.kramers import find_kramers
from aiida_tdagwph.engine.solvers.splitting.phonons.step import CHUNK, node_spacing
from aiida_tdagwph.engine.solvers.splitting.planes import panels
from aiida_tdagwph.methods.approximations import SYMMETRY

SAMPLES = 24  # states of each manifold whose coupling stands for all


@dataclass(frozen=True)
class Blocks:
    """The Bethe-Salpeter blocks of a window."""

    count: float
    elements: float  # of all of them
    stored: float  # the share that symmetry leaves
    size: float  # of a typical one, weighted by its elements


@dataclass(frozen=True, eq=False)
class ProblemSize:
    """All that a solver's `Workload` depends on."""

    scales: accuracy.EnergyScales
    blocks: Blocks
    squares: Floats  # (q, mode), eV²: what each phonon adds to the mean square of the stronger potential
    low: tuple[float, float] | None = None  # the `shares` of the corner, if there is one


def problem_size(
    problem: Problem, numerics: Numerics, points: int, timed: bool, shortcuts: bool = False
) -> ProblemSize:
    """For a grid of so many `points`. Unless it is to be `timed`, what only the step depends on is guessed."""
    moving, scale = problem.moving, points / len(problem.system.grid)
    operations = find_operations(problem.system) if moving and numerics[SYMMETRY] else []
    system = with_symmetric_bands(problem.system, operations)
    window = choose_window(
        system, numerics.window * accuracy.WIDENING ** accuracy.foreseen_widenings(problem, numerics), moving
    )
    corner = accuracy.choose_corner(replace(problem, system=system), numerics, window, points) if shortcuts else None
    window = corner.removed_from(window) if corner else window
    sizes = np.array([len(block.pairs) for block in window.blocks], dtype=float)
    star = max(stars(window, operations), key=len)
    stored = sum(len(orbit.block.pairs) ** 2 for orbit in find_orbits(system, window, operations, star))
    momenta = scale if moving else 1.0
    blocks = Blocks(
        count=len(sizes) * momenta,
        elements=float(sizes @ sizes) * scale**2 * momenta,
        stored=stored / sum(len(block.pairs) ** 2 for block in star),
        size=float((sizes**3).sum() / (sizes @ sizes)) * scale,
    )
    top = min(system.gap + window.width + PAIR_REACH, system.conduction.max() - system.valence.min())
    scales = accuracy.energy_scales(problem, window, _top(problem, window) if timed else top, corner)
    squares = _squares(problem, window) if moving and timed else np.zeros((1, 1))
    if timed and len(window.vertical) < 1200:
        scales = replace(scales, coherence=accuracy.peak_coherence(problem, vertical_excitons(system, window)))
    if operations:
        fields, backend = RealFields(system), Backend(double=False)
        paired = all(find_kramers(fields, name, window.kept(name), operations, backend) for name in MANIFOLDS)
        scales = replace(scales, paired=paired)
    electrons, holes = round(scales.electrons * scale), round(scales.holes * scale)
    scales = replace(scales, points=points, electrons=electrons, holes=holes, potential=float(np.sqrt(squares.sum())))
    return ProblemSize(scales, blocks, squares, corner.shares if corner else None)


def _top(problem: Problem, window: Window) -> float:
    """eV: the highest exciton in the largest blocks of a few momenta."""
    backend, top = Backend(double=False), 0.0
    for q in {window.blocks[n].q for n in np.linspace(0, len(window.blocks) - 1, 5, dtype=int)}:
        block = max((block for block in window.blocks if block.q == q), key=lambda block: len(block.pairs))
        matrix = backend.put(folded_hamiltonian(problem.system, window, block))
        centre = float(matrix.diagonal().real.mean())
        matrix[np.diag_indices(len(matrix))] -= centre
        top = max(top, centre + spectral_top(matrix, spectral_radius(matrix, backend), backend))
    return top


def _squares(problem: Problem, window: Window) -> Floats:
    system, found = problem.system, []
    assert system.vibrations is not None
    assert problem.amplitudes is not None
    for manifold in MANIFOLDS:
        kept = window.kept(manifold)
        coupling = system.vibrations.coupling(manifold, kept[:: -(-len(kept) // SAMPLES) | 1])
        found.append((np.abs(coupling) ** 2).sum(axis=3).mean(axis=2))
    return max((2 * squares * np.abs(problem.amplitudes[0]) ** 2 / len(system.grid) for squares in found), key=np.sum)


def coupling_size(problem: Problem, counts: accuracy.EnergyScales) -> float:
    """The elements of the window's couplings."""
    system = problem.system
    columns = counts.electrons * system.conduction.shape[1] + counts.holes * system.valence.shape[1]
    return problem.moving * field_count(system) * counts.points * columns / (1 + counts.paired)


def coupling_work(problem: Problem, counts: accuracy.EnergyScales) -> Work:
    """Their interpolation, and the statistics of one trajectory."""
    return Work(dense=2500, elements=25) * coupling_size(problem, counts)


def _kick_sizes(sizes: ProblemSize) -> Floats:
    """The states of each propagator."""
    whole = np.array([sizes.scales.electrons, sizes.scales.holes], dtype=float)
    return whole if sizes.low is None else np.concatenate([whole, whole * sizes.low])


def node_memory(counts: accuracy.EnergyScales) -> float:
    """While the larger propagator is worked out."""
    return (7 if counts.paired else 12) * max(counts.electrons, counts.holes) ** 2


def step_memory(problem: Problem, sizes: ProblemSize, step: float, double: bool) -> Memory:
    """The kicks with their couplings, and the static step without its propagators."""
    system, pump, counts = problem.system, problem.pump, sizes.scales
    vertical = counts.points * system.conduction.shape[1] * system.valence.shape[1]
    gains = 3 * vertical * min(sum(np.ptp(part.span) for part in pump.parts), np.ptp(problem.span)) / step
    if not problem.moving:
        return Memory(each=gains)
    squares, pairs = float((_kick_sizes(sizes) ** 2).sum()), counts.electrons * counts.holes
    split = coupling_size(problem, counts) + (taps(double) + CHUNK - 2) * squares + 6 * pairs
    return Memory(split, 2 * squares + node_memory(counts) + 4 * pairs + gains)


def static_cost(blocks: Blocks, pairs: float) -> tuple[Memory, Work, Work]:
    """The propagators: their memory, their set-up, and one application."""
    stored = blocks.elements * blocks.stored
    setup = Work(dense=6 * 9 * stored * blocks.size, elements=130 * stored + 500 * pairs, calls=150 * blocks.count)
    return Memory(1.12 * stored), setup, Work(thin=9 * blocks.elements, elements=9 * pairs, calls=120)


def kick_work(problem: Problem, sizes: ProblemSize, step: float, double: bool, commutator: bool = False) -> Work:
    """Uc and Uv for one step."""
    if not problem.moving:
        return Work()
    counts, states, spacing = sizes.scales, _kick_sizes(sizes), node_spacing(problem, sizes.squares, step, double)
    triangle = (1 + 1 / np.array([panels(size / (1 + counts.paired)) for size in states])) / 2
    products = float((5 if double else 4) * triangle @ states**3 + commutator * (states[:2] ** 3).sum())
    node = Work((2 if counts.paired else 6) * products, 0.0, (18 if counts.paired else 30) * float(states @ states))
    node += Work(elements=coupling_size(problem, counts) / 2, calls=200 * len(states))
    return node * (1 / spacing) + Work(thin=(spacing > 1) * 4 * taps(double) * float(states @ states), calls=10)


def index_memory(problem: Problem, counts: StateCounts) -> Memory:
    """The bytes on the host that say where each pair is."""
    pairs = problem.moving * counts.electrons * counts.holes
    return Memory(48 * pairs, 24 * pairs)
