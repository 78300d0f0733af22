"""The fourth order in the phonons that Fan-Migdal and the doorways leave out, from the clouds of a sample of excitons.

Each low exciton takes the values of those in the sample that are most like it, in every image. With the shift δ and
the weight z that the doorways lack,

    H_aa′ − E  →  (H_aa′ + δ_a − E) / √((1 + z_a)(1 + z_a′))
    G(b, a)    →  G(b, a) (1 + ⟨χ_b|V|χ_a⟩/⟨b|V|a⟩) / √((1 + z_a)(1 + z_b))

and the two-phonon strength that they lack couples a and b to a second bath, whose correlation is D(τ)² for the mean D
of a cloud. That is again a sum of lines, at ω + ω′ and ω − ω′, and each of them keeps detailed balance.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.crystal.excitons.clouds import UNLIKE, CloudSample, likeness, moved, profiles_of
from aiida_tdagwph.crystal.excitons.images import Symmetry
from aiida_tdagwph.crystal.excitons.optical import OpticalExcitons
from aiida_tdagwph.engine.solvers.kadanoff_baym.basis import ExcitonBasis, Transitions
from aiida_tdagwph.engine.solvers.kadanoff_baym.self_energy import Bath, FanMigdal
from aiida_tdagwph.engine.terms.phonons import bose_occupations

UNSEEN = 0.01  # two excitons that the sample covers less than this get less than half of their two-phonon strength
OVERTONE_STRIDE = 4  # of the bath's spacing, between the lines above the highest phonon; that is 2σ


@dataclass(frozen=True, eq=False)
class CloudCorrections:
    """For the low excitons. A pair's value is the mean over the images of its second exciton."""

    energy: float  # eV: E
    shifts: Floats  # (exciton,), eV: δ
    weights: Floats  # (exciton,): z
    vertex: Floats  # (exciton, exciton): ⟨χ_b|V|χ_a⟩/⟨b|V|a⟩, which is between −½ and ½
    two_phonon: Floats  # (exciton, exciton), eV², never negative


@dataclass(frozen=True, eq=False)
class SecondBath:
    """Its part of `FanMigdal.absorption`, and of the emission, is the `spectrum` times the `strengths`."""

    strengths: Floats  # (low element, low element), eV²
    spectrum: Floats  # (line,), with the sum 1
    yields: Floats  # (line, q, mode): the phonons that are made when a line is emitted


def find_corrections(basis: ExcitonBasis, symmetries: list[Symmetry], sample: CloudSample) -> CloudCorrections:
    """`symmetries` are all of the crystal's, so that the corrections have them too."""
    profiles = profiles_of(basis.grid.system, basis.low)
    shares = np.stack([likeness(profiles, moved(sample.profiles, symmetry)) for symmetry in symmetries])
    shares /= shares.sum(axis=(0, 2), keepdims=True) + UNLIKE  # (symmetry, exciton, sample)
    numbers = {symmetry.operation.points.tobytes(): number for number, symmetry in enumerate(symmetries)}
    products = [[numbers[h.operation.points[g.operation.points].tobytes()] for g in symmetries] for h in basis.group]

    def spread(values: Floats, images: Floats) -> Floats:
        """(exciton, exciton), from (sample, sample) and the `shares` of the second exciton's images."""
        return np.tensordot(shares @ ((values + values.T) / 2).astype(np.float32), images, ([0, 2], [0, 2]))

    every = shares[products].sum(axis=0)
    interference = spread(np.vecdot(sample.bare, sample.within).real, every)
    totals, alike = shares.sum(axis=2), shares.sum(axis=0)
    known = alike.sum(axis=1)  # next to 1, but for an exciton that is unlike all of the sample
    squares = spread((np.abs(sample.bare) ** 2 + np.abs(sample.within) ** 2).sum(axis=2), every)
    vertex = interference / (squares + 1e-30) * np.outer(known, known)
    two_phonon = np.zeros_like(vertex)
    for order in products:
        coverage = totals.T @ totals[order] + UNSEEN / len(symmetries)
        two_phonon += spread(sample.direct + sample.exchanged, shares[order]) / coverage / len(products)
    shifts = alike @ sample.shifts + (1 - known) * sample.shifts.mean()
    vertex, two_phonon = ((values + values.T) / 2 for values in (vertex, two_phonon))
    return CloudCorrections(sample.energy, shifts, alike @ sample.weights, vertex, two_phonon.clip(0))


def corrected(
    basis: ExcitonBasis, model: FanMigdal, transitions: tuple[Transitions, Transitions], corrections: CloudCorrections
) -> tuple[FanMigdal, SecondBath]:
    """The doorways stay as they are. The `transitions`' strengths by mode are large, and are corrected in place."""
    low, elements = model.low, model.elements
    rows, columns, populations = elements.rows[:low], elements.columns[:low], ~elements.off_diagonal[:low]
    roots = (1 + corrections.weights) ** -0.5
    relative = basis.hamiltonian[:low] + (corrections.shifts[rows] - corrections.energy) * populations
    hamiltonian = model.hamiltonian.copy()
    hamiltonian[:low] = corrections.energy * populations + relative * roots[rows] * roots[columns]

    amplitudes = ((1 + corrections.vertex) * np.outer(roots, roots)).astype(np.float32)
    factors = amplitudes[np.ix_(rows, rows)] * amplitudes[np.ix_(columns, columns)]
    strengths = corrections.two_phonon[np.ix_(rows, rows)] * np.outer(populations, populations)
    bath, spectrum, yields = phonon_pairs(model.bath, transitions[0].energies, _cloud_modes(basis, transitions[0]))
    added = len(bath.lines) - len(model.bath.lines)

    def by_line(old: Floats) -> Floats:
        new = np.pad(old, ((0, added), (0, 0), (0, 0)))
        for line, share in zip(new, spectrum.tolist(), strict=True):
            line[:, :low] = line[:, :low] * factors + share * strengths
        return new

    for process in set(transitions):
        _scale(basis, process, factors)
    absorption = by_line(model.absorption)
    emission = absorption if model.emission is model.absorption else by_line(model.emission)
    among_doorways = np.pad(model.among_doorways, (0, added))
    model = FanMigdal(elements, hamiltonian, model.weights, absorption, emission, among_doorways, bath)
    return model, SecondBath(strengths, spectrum, yields)


def with_energies_of(model: FanMigdal, shift: float, optical: OpticalExcitons) -> OpticalExcitons:
    """The low ones get the `model`'s Hamiltonian, less the `shift` that is added to every energy later."""
    elements, hamiltonian = model.elements, optical.hamiltonian.copy()
    at = slice(elements.starts[optical.low])
    hamiltonian[elements.rows[at], elements.columns[at]] = model.hamiltonian[at] - shift * ~elements.off_diagonal[at]
    return replace(optical, hamiltonian=hamiltonian)


def _scale(basis: ExcitonBasis, transitions: Transitions, factors: Floats) -> None:
    starts, factors = basis.elements.starts[basis.starts].tolist(), basis.grid.device.put_single(factors)
    for number, star in enumerate(transitions.strengths[: len(basis.low)]):
        star.squares *= factors[:, starts[number] : starts[number + 1], None, None]


def _cloud_modes(basis: ExcitonBasis, transitions: Transitions) -> Floats:
    """(q, mode): |G/(E − E_doorway)|², summed over the low excitons and the doorways."""
    grid, low, device = basis.grid.system.grid, basis.low_count, basis.grid.device
    diagonal, modes = basis.elements.diagonal[:low], np.zeros(transitions.energies.shape)
    lowest = basis.hamiltonian[diagonal].min()
    for multiplet, star in zip(basis.doorways, transitions.strengths[len(basis.low) :], strict=True):
        inverse = device.put_single(multiplet.weight / (multiplet.energies - lowest) ** 2)
        sums = device.get(inverse @ device.xp.reshape(star.squares, (*star.squares.shape[:2], -1)))[diagonal]
        sums = (basis.weights[:low, None] * sums).reshape(low, len(star.momenta), -1)
        np.add.at(modes, grid.minus[star.momenta, basis.momenta[:low, None]], sums)
    return modes + modes[grid.minus[0]]


def phonon_pairs(bath: Bath, energies: Floats, modes: Floats) -> tuple[Bath, Floats, Floats]:
    """The bath with lines up to twice the highest phonon, and the `spectrum` and `yields` of a `SecondBath`."""
    parts = np.moveaxis(bath.shares(energies) * modes[..., None], 2, 0)  # (line, q, mode)
    single, count = parts.sum(axis=(1, 2)), len(bath.lines)
    parts /= single[:, None, None] + 1e-300
    overtones = bath.lines[1] * OVERTONE_STRIDE * np.arange(1, 1 + math.ceil((count - 1) / OVERTONE_STRIDE))
    lines = np.concatenate([bath.lines, bath.lines[-1] + overtones])
    # Emission less absorption, over their sum. Two phonons go the same way with the chance (1 + t t′)/2.
    excess = bath.quantum * (bath.lines > 0) / (2 * bose_occupations(bath.lines, bath.temperature) + 1)
    spectrum, made = np.zeros(len(lines)), np.zeros((len(lines), count))
    for sign in (1, -1):
        chances = np.outer(single, single) / single.sum() ** 2 * (1 + sign * np.outer(excess, excess)) / 2
        together = bath.lines[:, None] + sign * bath.lines
        shared = chances * np.array([np.interp(np.abs(together), lines, unit) for unit in np.eye(len(lines))])
        spectrum += shared.sum(axis=(1, 2))
        made += 2 * (shared * np.sign(together)).sum(axis=2)
    yields = np.tensordot(made / (spectrum[:, None] + 1e-300), parts, 1)
    return replace(bath, lines=lines), spectrum, yields
