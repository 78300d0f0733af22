"""What the reader of any GW code gives: the DFT run, the method, its energies and the dielectric matrices."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import Enum
from pathlib import Path

from aiida_tdagwph.crystal.arrays import Complexes, Floats, Integers, Mask
from aiida_tdagwph.crystal.lattice.grid import Grid


def screens(head: float) -> bool:
    """Whether this can be the head of a semiconductor's ε⁻¹."""
    return 0 < head < 1 - 1e-9


class StartingEnergies(Enum):
    """Those that G or the screening is built from."""

    DFT = "the energies of DFT"
    SCISSOR = "a scissor"
    EARLIER = "earlier GW energies"
    CORRECTED = "corrected energies"  # in either way


@dataclass(frozen=True)
class GwMethod:
    """How a self-energy was made."""

    frequencies: str  # "plasmon pole", "static", or another treatment that the `details` then name
    green: StartingEnergies = StartingEnergies.DFT
    screening: StartingEnergies | None = StartingEnergies.DFT  # None if nothing tells

    @property
    def name(self) -> str:
        """Any step towards self-consistent eigenvalues is called evGW, or evGW0 if it keeps the screening."""
        if self.frequencies == "static":
            return "static COHSEX"
        if self.green == StartingEnergies.EARLIER:
            names = {StartingEnergies.DFT: "evGW0", StartingEnergies.SCISSOR: "evGW0", None: "evGW or evGW0"}
            return names.get(self.screening, "evGW")
        return "G0W0" if self.green == self.screening == StartingEnergies.DFT else "GW"

    @property
    def details(self) -> list[str]:
        """What sets it apart from a plasmon pole or a static W on the energies of DFT."""
        details = [] if self.frequencies in ("plasmon pole", "static") else [self.frequencies]
        for part, energies in ("G", self.green), ("the screening", self.screening):
            if energies != StartingEnergies.DFT:
                details.append(f"{energies.value if energies else 'unknown energies'} in {part}")
        return details


@dataclass(frozen=True, eq=False)
class MeanField:
    """The DFT run that a file was made from."""

    lattice: Floats  # (3, 3), rows, Å
    atom_positions: Floats  # (atom, 3), Å
    elements: Floats  # (atom,)
    spinors: bool
    filled: int
    points: Floats  # (k, 3)
    energies: Floats  # (k, band), eV


@dataclass(frozen=True, eq=False)
class Quasiparticles:
    """The same bands at each point."""

    points: Floats  # (k, 3)
    bands: range  # counted from 0
    mean_field: Floats  # (k, band), eV
    energies: Floats  # (k, band), eV
    computed: Mask | None = None  # (k, band): false where a state has its neighbour's correction; None if none has


@dataclass(frozen=True, eq=False)
class DielectricMatrices(ABC):
    """Those of some q. They are read one at a time."""

    path: Path
    mean_field: MeanField
    grid: Grid
    points: Floats  # (q, 3)
    cutoff_ry: float
    bands: int

    @abstractmethod
    def inverse(self, q: int) -> tuple[Integers, Complexes]:
        """The vectors (G, 3), and the static ε⁻¹ (G, G′) with which W = ε⁻¹(G, G′) v(q + G′)."""
