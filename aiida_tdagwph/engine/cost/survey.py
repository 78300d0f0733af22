"""The sizes of a problem on a fine grid, scaled up from the same problem on a coarse one."""

from dataclasses import dataclass, replace

import numpy as np

from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.crystal.electrons.bands import MANIFOLDS
from aiida_tdagwph.crystal.symmetry import find_operations, with_symmetric_bands
from aiida_tdagwph.engine.cost.counts import Blocks
from aiida_tdagwph.engine.problem import Numerics, Problem
from aiida_tdagwph.engine.runtime.backend import Backend
from aiida_tdagwph.engine.solvers.splitting import accuracy
from aiida_tdagwph.engine.solvers.splitting.exponential import spectral_radius, spectral_top
from aiida_tdagwph.engine.solvers.splitting.folding import folded_hamiltonian
from aiida_tdagwph.engine.solvers.splitting.orbits import find_orbits, stars
from aiida_tdagwph.engine.solvers.splitting.vertical import vertical_excitons
from aiida_tdagwph.engine.solvers.splitting.window import PAIR_REACH, Window, choose_window

SAMPLES = 24  # states of each manifold whose coupling stands for all


@dataclass(frozen=True, eq=False)
class Survey:
    """All that a solver's `Cost` depends on."""

    outline: accuracy.Outline
    blocks: Blocks
    squares: Floats  # (q, mode), eV²: what each phonon adds to the mean square of the stronger potential


def survey(problem: Problem, numerics: Numerics, points: int, timed: bool) -> Survey:
    """For a grid of so many `points`. Unless it is to be `timed`, what only the step depends on is guessed."""
    moving, scale = problem.amplitudes is not None, points / len(problem.system.grid)
    operations = find_operations(problem.system) if moving and not numerics.tight else []
    system = with_symmetric_bands(problem.system, operations)
    window = choose_window(system, accuracy.window_width(problem, numerics, points), moving)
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
    own = accuracy.outline(problem, window, _top(problem, window) if timed else top)
    squares = _squares(problem, window) if moving and timed else np.zeros((1, 1))
    if timed and len(window.vertical) < 1200:
        own = replace(own, coherence=accuracy.peak_coherence(problem, vertical_excitons(system, window)))
    electrons, holes = round(own.electrons * scale), round(own.holes * scale)
    own = replace(own, points=points, electrons=electrons, holes=holes, disorder=float(np.sqrt(squares.sum())))
    return Survey(own, blocks, squares)


def _top(problem: Problem, window: Window) -> float:
    """eV: the highest exciton in the largest blocks of a few momenta."""
    backend, top = Backend(double=False), 0.0
    for q in {window.blocks[n].q for n in np.linspace(0, len(window.blocks) - 1, 5, dtype=int)}:
        block = max((own for own in window.blocks if own.q == q), key=lambda own: len(own.pairs))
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
    return max((2 * own * np.abs(problem.amplitudes[0]) ** 2 / len(system.grid) for own in found), key=np.sum)
