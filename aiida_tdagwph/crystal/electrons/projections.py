"""Which Wannier functions describe a layer, and which bands they are made from."""

import math
from dataclasses import dataclass
from typing import Any

from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.crystal.lattice.layer import CHALCOGENS, Layer, describe_lattice
from aiida_tdagwph.crystal.lattice.valleys import is_hexagonal
from aiida_tdagwph.errors import InputError

APART = 0.02  # eV; bands that are further apart at every k can be told from each other
FROZEN = 1.3  # eV above the conduction band's edge; a little beyond where carriers get
SMALLEST_GAP = 0.05  # eV; with less, phonons cross the gap, which the method leaves out


@dataclass(frozen=True)
class Windows:
    """Absolute energies in eV. None is no limit."""

    bands: range  # counted from 0
    frozen: float | None
    outer: float | None


def automatic_projections(layer: Layer, filled: int, spinors: bool) -> dict[str, Any]:
    """The keys of `ProjectionTable` for a known family, and none for another crystal.

    The skipped bands are counted down from the gap, so semicore states do not matter.
    """
    spins = 2 if spinors else 1
    if layer.family == "MX2":
        anions = [f"{symbol}:p" for symbol in dict.fromkeys(layer.symbols[1:])]
        return {
            "orbitals": [f"{layer.symbols[0]}:d", *anions],
            "functions": 11 * spins,
            "skipped_bands": filled - 7 * spins,
            "extra_bands": 2 * spins,
        }
    if layer.family == "hBN":
        # Around Γ the lowest empty bands are states of the vacuum, more of them in a taller cell, and π* is far above.
        return {
            "orbitals": ["B:pz", "N:p"],
            "functions": 4 * spins,
            "skipped_bands": filled - 3 * spins,
            "extra_bands": spins * math.ceil(3 + 0.5 * layer.lattice[2, 2]),
            "frozen_window_ev": -1.0,
            "outer_window_ev": 8.0,
            "vacuum_states_per_angstrom": 0.8,
        }
    return {}


def unknown_family(layer: Layer) -> str:
    """What a layer without automatic projections is, and how it differs from those with them."""
    metals = sum(symbol in ("Mo", "W") for symbol in layer.symbols)
    anions = sum(symbol in CHALCOGENS for symbol in layer.symbols)
    if not (3 * metals == 1.5 * anions == len(layer.symbols) or set(layer.symbols) == {"B", "N"}):
        return f"this is {layer.formula}"
    if len(layer.symbols) > 3:
        return f"this is {layer.formula}, whose atoms repeat in no smaller cell"
    if not is_hexagonal(layer.lattice):
        return f"this {layer.formula} is strained, or its lattice has too few digits: {describe_lattice(layer.lattice)}"
    return f"the atoms of this {layer.formula} are not on a honeycomb, as in the 1T phase or with too few digits"


def gap_problem(energies: Floats, filled: int) -> str | None:
    """Why bands (k, band), eV, are not those of a semiconductor."""
    gap = energies[:, filled].min() - energies[:, filled - 1].max()
    if gap >= SMALLEST_GAP:
        return None
    found = f"the bands overlap by {-gap:.2f} eV" if gap < -0.005 else f"the gap is only {abs(gap):.2f} eV"
    return f"{found}, so this is a metal or a semimetal; the method needs a gap of {SMALLEST_GAP} eV at least"


def choose_windows(energies: Floats, filled: int, wanted: range, frozen: float | None, outer: float | None) -> Windows:
    """The `wanted` bands alone if they touch no others, or else all above them too, to be disentangled.

    `energies` are (k, band), eV. `frozen` and `outer` count from the conduction band's edge.
    """
    if wanted.start and (energies[:, wanted.start] - energies[:, wanted.start - 1]).min() < APART:
        raise InputError(f"the {wanted.start} skipped bands touch the next one; choose other projections")
    separate = (energies[:, wanted.stop] - energies[:, wanted.stop - 1]).min() >= APART
    if separate and frozen is None and outer is None:
        return Windows(wanted, None, None)
    edge = float(energies[:, filled].min())
    highest = float(energies[:, wanted.stop].min()) - APART  # no more states can be frozen than there are functions
    if frozen is not None and edge + frozen > highest:
        raise InputError(
            f"a frozen window of {frozen:g} eV holds more states than there are functions; "
            f"it can reach {highest - edge:.2f} eV above the conduction band's edge"
        )
    top = min(edge + FROZEN, highest) if frozen is None else edge + frozen
    return Windows(range(wanted.start, energies.shape[1]), top, None if outer is None else edge + outer)
