"""The continuum of the excitons' momenta, as shells of nearly equal energy in each valley.

Each exciton of the grid stands for its cell, over which its energy varies as its `Branch` says. The cells of a valley
are cut into shells, which are thinnest at its bottom. A shell s has a share P(a|s) of its states from the cell a, and
that cell's couplings, so the steps take K_st = Σ_ab P(a|s) K_ab P(b|t). Their number does not follow the grid.

Light reaches only Q = 0. Those excitons stay as they are, but stand for a sliver of their cell.
"""

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse, special

from aiida_tdagwph.crystal.arrays import Floats, Integers, Mask
from aiida_tdagwph.crystal.excitons.branches import Branch, cell_samples
from aiida_tdagwph.crystal.excitons.optical import BRIGHT, OpticalExcitons
from aiida_tdagwph.engine.solvers.kadanoff_baym.basis import ExcitonBasis, Transitions
from aiida_tdagwph.engine.solvers.kadanoff_baym.elements import MatrixElements
from aiida_tdagwph.engine.solvers.kadanoff_baym.self_energy import Bath, FanMigdal, line_width
from aiida_tdagwph.errors import warn

WIDENING = 0.15  # of its height above the valley's bottom, which a shell is wider than the first
DEGENERATE = 3e-3  # eV; symmetry may exchange excitons this close
SHARP = 50.0, 100.0  # K: up to the first, soft phonons cool as sharp lines would, and from the second on as they are


@dataclass(frozen=True, eq=False)
class _Piece:
    """What one shell has of one exciton's cell."""

    exciton: int
    shell: int
    samples: Mask


@dataclass(frozen=True, eq=False)
class Shells:
    """They take the place of the low excitons. The doorways follow them unchanged."""

    elements: MatrixElements
    grid_elements: MatrixElements
    shares: sparse.csr_array  # (low element, low element of the grid): of the latter's cell
    offsets: Floats  # (low element,), eV: its H, less the mean of its cells' centres
    acoustic: Floats  # (line, low element, low element), eV²: G* G (2n + 1) within the cells
    valleys: Integers  # (low element,): equal for the shells of one valley, and negative for the excitons that stay
    heights: Floats  # (low state,), eV: its mean energy above its lowest

    @property
    def count(self) -> int:
        """With the excitons that stay as they are, and both halves of a doublet."""
        return int(self.elements.rows[self.shares.shape[0] - 1]) + 1

    def coefficients(self, grid: FanMigdal, memory: float) -> FanMigdal:
        """From those of the grid's excitons, for a `memory` in fs."""
        counts = self.shares.toarray() * grid.weights[: grid.low]
        weights = counts.sum(axis=1)
        mixture = counts / weights[:, None]

        def mixed(strengths: Floats) -> Floats:
            single = mixture.astype(strengths.dtype)
            rows = single @ strengths
            return np.concatenate([rows[..., : grid.low] @ single.T + self.acoustic, rows[..., grid.low :]], axis=2)

        absorption = mixed(grid.absorption)
        model = replace(
            grid,
            elements=self.elements,
            hamiltonian=np.append(mixture @ grid.hamiltonian[: grid.low] + self.offsets, grid.hamiltonian[grid.low :]),
            weights=np.append(weights, grid.weights[grid.low :]),
            absorption=absorption,
            emission=absorption if grid.emission is grid.absorption else mixed(grid.emission),
        )
        width, warmth = line_width(memory), float(np.interp(grid.bath.temperature, SHARP, (0, 1)))
        if warmth == 1 or not grid.bath.quantum:
            return model
        return with_elastic_part(model, self.valleys, width, warmth * width)

    def on_grid(self, values: NDArray[Any]) -> NDArray[Any]:
        """(element of the grid, ...): the mean over each cell of `values` (element, ...)."""
        low = self.shares.shape[0]
        return np.concatenate([self.shares.T @ values[:low], values[low:]], dtype=values.dtype)


def with_elastic_part(model: FanMigdal, valleys: Integers, width: float, true_width: float) -> FanMigdal:
    """A line of σ = `width` eV takes more energy from an exciton than one of the `true_width` would.

    So only that share of its strength joins the nearby shells of one of the `valleys` (low element,). The rest returns
    to the shell that it came from, at the same rate. K stays symmetric, which keeps the number and detailed balance.
    """
    low, bath, weights = model.low, model.bath, model.weights[: model.low]
    levels = (model.energies + model.energies[model.elements.partners])[model.elements.rows[:low]] / 2
    first, second = np.nonzero((valleys[:, None] == valleys) & (valleys >= 0) & ~np.eye(low, dtype=bool))
    distances, lines = np.abs(levels[first] - levels[second]) / width, bath.lines[:, None] / width
    excess = (1 - bath.losses(true_width) / bath.losses(width))[:, None] * special.expit(2 * (lines + 4 - distances))
    on_shell = (np.exp(-((distances - lines) ** 2) / 2) + np.exp(-((distances + lines) ** 2) / 2)) / 2

    def divided(strengths: Floats) -> Floats:
        strengths, moved = strengths.copy(), excess * strengths[:, first, second]
        strengths[:, first, second] -= moved
        rates = np.bincount(first, (moved * on_shell).sum(axis=0) * weights[second], low)
        strengths[0, range(low), range(low)] += rates / weights
        return strengths

    absorption = divided(model.absorption)
    emission = absorption if model.emission is model.absorption else divided(model.emission)
    return replace(model, absorption=absorption, emission=emission)


def make_shells(
    basis: ExcitonBasis,
    branches: dict[int, Branch],
    transitions: Transitions,
    bath: Bath,
    width: float,
    scale: float,
    cone: float | None = None,
) -> Shells:
    """The first shell of a valley is `width` eV wide. All widths are multiplied by `scale`.

    If the excitons radiate, the sliver at Q = 0 is the light `cone`'s share of its cell.
    """
    places, areas = cell_samples(basis.grid.system)
    if cone is not None:
        areas = np.append(cone, areas[1:] * (1 - cone) / (1 - areas[0]))
    pieces, partners, labels = _pieces(basis, branches, len(areas), scale * width, scale * WIDENING)
    ours, theirs = MatrixElements(np.array(partners)), basis.elements
    shares = sparse.lil_array((len(ours), theirs.starts[basis.low_count]))
    sums, bottoms, centres = np.zeros(len(ours)), np.full(len(partners), np.inf), np.zeros(len(partners))
    for piece in pieces:
        area, branch = areas * piece.samples, branches.get(piece.exciton)
        centre = basis.hamiltonian[theirs.diagonal[piece.exciton]]
        bottoms[piece.shell] = min(
            bottoms[piece.shell], centre + (branch.energies[piece.samples].min() if branch else 0)
        )
        centres[piece.shell] += basis.weights[piece.exciton] * area.sum() * centre
        for beside in range(1 + ours.paired[piece.shell]):
            element = ours.diagonal[piece.shell] + beside
            shares[element, theirs.diagonal[piece.exciton] + beside] = area.sum()
            if branch is not None:
                sums[element] += basis.weights[piece.exciton] * area @ (branch.exchange if beside else branch.energies)
    weights = shares.tocsr() @ basis.weights[theirs.rows[: shares.shape[1]]]
    offsets = sums / weights

    acoustic = np.zeros((len(bath.lines), len(ours), len(ours)), dtype=np.float32)
    for exciton, branch in branches.items():
        within = [piece for piece in pieces if piece.exciton == exciton]
        parts = np.array([areas * piece.samples for piece in within])
        strengths = _acoustic(basis, exciton, branch, transitions, bath, _distances(places, parts))
        # Around Q = 0 the phase of exchange winds, and scattering across the cell keeps none of a doublet's coherence.
        for beside in range(1 + (theirs.paired[exciton] and basis.momenta[exciton] != 0)):
            at = ours.diagonal[[piece.shell for piece in within]] + beside
            mixture = parts.sum(axis=1) / weights[at]
            acoustic[:, at[:, None], at] += strengths * np.outer(mixture, mixture) * basis.weights[exciton]

    elements = MatrixElements(np.append(partners, len(partners) + np.arange(len(basis.weights) - basis.low_count)))
    valleys = 2 * np.array(labels)[ours.rows] + ours.off_diagonal
    heights = centres / weights[ours.diagonal] + offsets[ours.diagonal] - bottoms
    return Shells(elements, theirs, shares.tocsr(), (offsets + offsets[ours.flipped]) / 2, acoustic, valleys, heights)


def _pieces(
    basis: ExcitonBasis, branches: dict[int, Branch], count: int, width: float, widening: float
) -> tuple[list[_Piece], list[int], list[int]]:
    """With each shell's partner and valley. The first are the excitons at Q = 0, and those that have no branch."""
    partners, centre = basis.elements.partners, np.arange(count) == 0
    kept = [n for n in range(basis.low_count) if basis.momenta[n] == 0 or n not in branches]
    pieces = [_Piece(n, shell, centre if n in branches else np.ones(count, dtype=bool)) for shell, n in enumerate(kept)]
    joined, labels = [kept.index(partners[n]) for n in kept], [-1] * len(kept)

    valleys: dict[tuple[int, ...], set[tuple[int, ...]]] = defaultdict(set)
    for exciton in branches:
        halves = tuple(sorted({exciton, int(partners[exciton])}, key=lambda n: (branches[n].valley, n)))
        valleys[tuple(branches[n].valley for n in halves)].add(halves)
    for members in map(sorted, valleys.values()):
        levels = np.array([_upper_level(basis, branches, halves) for halves in members])
        rungs = np.floor(np.log1p(widening * (levels - levels.min()) / width) / widening)
        rungs[:, 0] = np.where(basis.momenta[[halves[0] for halves in members]] == 0, -1, rungs[:, 0])
        for rung in np.unique(rungs[rungs >= 0]):
            shells = range(len(joined), len(joined) + len(members[0]))
            joined += reversed(shells)
            labels += members[0]
            for halves, samples in zip(members, rungs == rung, strict=True):
                pieces += [_Piece(n, shell, samples) for n, shell in zip(halves, shells, strict=True) if samples.any()]
    return pieces, joined, labels


def _upper_level(basis: ExcitonBasis, branches: dict[int, Branch], halves: tuple[int, ...]) -> Floats:
    """(sample,), eV. That of a doublet rises the faster, so its shells also resolve the exchange."""
    elements, hamiltonian = basis.elements, basis.hamiltonian
    levels = [
        hamiltonian[elements.diagonal[n]]
        + branches[n].energies
        + (hamiltonian[elements.beside[n]] + branches[n].exchange) * elements.paired[n]
        for n in halves
    ]
    return np.mean(levels, axis=0)


def _distances(places: Floats, parts: Floats) -> Floats:
    """(part, part), 1/Å: the root mean square between the samples of two `parts` (part, sample) of a cell."""
    shares = parts / parts.sum(axis=1, keepdims=True)
    means, squares = shares @ places, shares @ (places**2).sum(axis=1)
    return np.sqrt((squares[:, None] + squares - 2 * means @ means.T).clip(1e-8))


def _acoustic(
    basis: ExcitonBasis, exciton: int, branch: Branch, transitions: Transitions, bath: Bath, distances: Floats
) -> Floats:
    """(line, part, part), eV²: what the modes that vanish at q = 0 do within a cell, which the grid leaves out.

    ω and |G|² both grow as q. They are scaled down from the adjacent cells, with a Gaussian form factor.
    """
    grid, modes = basis.grid.system.grid, transitions.energies[0] == 0
    total = np.zeros((*distances.shape, len(bath.lines)))
    adjacent = [neighbour for neighbour in branch.neighbours if neighbour.adjacent]
    for neighbour in adjacent:
        final = basis.low[neighbour.multiplet]
        alike = np.abs(final.energies - final.energies[neighbour.exciton]) < DEGENERATE
        star, row = transitions.strengths[neighbour.multiplet], int(basis.elements.diagonal[exciton])
        squares = basis.grid.device.get(star.squares[row, :, int(star.momenta.searchsorted(neighbour.q)), :])
        squares = squares[MatrixElements(final.partners).diagonal[alike]].sum(axis=0)[modes]
        energies = transitions.energies[grid.minus[neighbour.q, basis.momenta[exciton]], modes]
        nearer = distances[..., None] / np.linalg.norm(neighbour.step)
        weakening = neighbour.form_factor ** (nearer**2 - 1)
        total += nearer * weakening * (squares @ bath.shares(nearer * energies)) / len(adjacent)
    return np.moveaxis(total, 2, 0)


def warn_of_lost_valleys(model: FanMigdal, optical: OpticalExcitons, branches: dict[int, Branch]) -> None:
    """If the lowest exciton or the lowest bright one has no branch."""
    strengths = (np.abs(optical.dipoles[: optical.low]) ** 2).sum(axis=1)
    bright = np.where(strengths >= BRIGHT * strengths.max(), model.energies[: optical.low], np.inf).argmin()
    for name, exciton in (("lowest", model.energies.argmin()), ("lowest bright", bright)):
        if exciton not in branches:
            warn(
                f"the {name} exciton could not be followed from one momentum to the next, so its valley has no shells "
                "and is not converged; raise [solver] cutoff_ev, or give a finer [grid] size with shells = true"
            )
