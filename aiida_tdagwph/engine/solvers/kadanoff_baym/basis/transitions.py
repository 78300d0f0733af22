"""All the squared matrix elements, and their sums for each line of the bath:

    K_ab(τ) = Σ_ν |G_ν(b, a)|² n exp(iωτ/ħ) + |G_ν(a, b)|² (n + 1) exp(−iωτ/ħ)

a is below the cut-off, and b is any exciton or doorway. Within doublets, a and b run over the matrix elements, and
|G|² stands for the product of `self_energy`.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.crystal.excitons.multiplets import Multiplet
from aiida_tdagwph.crystal.excitons.scattering import InnerCoupling, Sources
from aiida_tdagwph.engine.problem import Progress
from aiida_tdagwph.engine.runtime.threads import map_in_threads
from aiida_tdagwph.engine.solvers.kadanoff_baym.basis.states import ExcitonBasis
from aiida_tdagwph.engine.solvers.kadanoff_baym.bath import Bath
from aiida_tdagwph.engine.solvers.kadanoff_baym.elements import MatrixElements


@dataclass(frozen=True, eq=False)
class Transitions:
    """Those in which the pair goes from a to b by one kind of process, absorption or emission."""

    energies: Floats  # (q, mode), eV: of the phonon, where the pair gains q
    strengths: list[dict[int, Floats]]  # for each multiplet b and each momentum of its star: |G|² (a, b, mode), eV²
    by_line: Floats  # (line, a, b), eV²: |G|² (2n + 1), averaged over the star


def find_transitions(
    basis: ExcitonBasis, sources: Sources, coupling: InnerCoupling, bath: Bath, progress: Progress
) -> Transitions:
    """From every low exciton to every image of every exciton."""
    system, shares, elements = basis.grid.system, bath.shares(coupling.energies), basis.elements
    low = slice(elements.starts[basis.low_count])
    rows, columns, coherent = elements.rows[low], elements.columns[low], elements.off_diagonal[low, None, None]

    def to_star(multiplet: Multiplet) -> tuple[dict[int, Floats], Floats]:
        final, reached = (
            MatrixElements(multiplet.partners),
            np.array([s.operation.points[multiplet.q] for s in basis.group]),
        )
        strengths, by_line = {}, np.zeros((len(rows), len(final), len(bath.lines)), dtype=np.float32)
        for q in np.unique(reached).tolist():
            symmetries = [basis.group[n] for n in np.flatnonzero(reached == q)]
            images = np.hstack([symmetry.image(system, multiplet.q, multiplet.amplitudes) for symmetry in symmetries])
            g = sources.matrix_elements(coupling, q, images)
            g = g.reshape(len(g), len(symmetries), len(multiplet), -1)
            products = (g[:, :, final.rows][rows].conj() * g[:, :, final.columns][columns]).real.mean(axis=1)
            strengths[q] = products * (coherent == final.off_diagonal[:, None])
            by_line += strengths[q] @ shares[system.grid.minus[q, sources.momenta[rows]]]
        return strengths, np.moveaxis(by_line, 2, 0) / len(strengths)

    found = map_in_threads(to_star, basis.multiplets, partial(progress, "scattering"))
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
