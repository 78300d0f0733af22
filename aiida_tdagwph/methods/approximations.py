"""Every approximation that a solver can refine, by name. `docs/reference/approximations.md` is made from these."""

from dataclasses import dataclass
from typing import Generic, TypeVar

Value = TypeVar("Value")


@dataclass(frozen=True)
class Key:
    """A key of [solver] that overrides an approximation. `converge` sets it to `factor` × the run's + `addend`."""

    name: str
    title: str
    unit: str
    factor: float = 1.0
    addend: float = 0.0


@dataclass(frozen=True)
class SelfCheck:
    """What a run measures of an approximation's error, as a share."""

    measure: str  # its key in the summary
    finding: str  # with a place for the share
    budget: float
    remedy: str
    coarser: float = 0.0  # for a check that repeats the run's start: its factor, or for the cut-off its eV

    def complaint(self, share: float) -> str:
        return f"{self.finding.format(f'{share:.1%}')}; {self.remedy}"


@dataclass(frozen=True)
class Approximation(Generic[Value]):
    """One entry of a solver's record."""

    name: str
    drops: str
    meaning: str  # of the two values
    default: Value
    finer: Value
    key: Key | None = None
    check: SelfCheck | None = None
    tight: bool = True  # whether accuracy = "tight" refines it, or only its name does

    def value(self, refined: frozenset[str]) -> Value:
        """In a run that refines these names."""
        return self.finer if self.name in refined else self.default


def _repeat(name: str, coarser: float, change: str, remedy: str) -> SelfCheck:
    """The run's start again with one coarser setting, which may put a twentieth of the carriers at another k."""
    return SelfCheck(f"{name}_change", f"{change} moves {{}} of the carriers", 0.05, remedy, coarser)


TIME_STEP = Key("time_step_fs", "step", "fs", factor=0.5)

# Of several solvers.

PRECISION = Approximation(
    "precision",
    drops="Digits beyond the seventh, when the nuclei move. Kicks are interpolated in time to a matching error.",
    meaning="That of the steps",
    default="single",
    finer="double",
)
ALIASING = SelfCheck(
    "aliasing",
    finding="{} of the peak intensity lies at the edge of the sampled energies",
    budget=0.02,
    remedy='use [solver] accuracy = "tight" or a larger window_ev',
)
SAMPLING = Approximation(
    "sampling",
    drops="Faint replicas of the bands in the photoemission, which fold back into the sampled energies.",
    meaning="Whether the probe samples only the energies that a weak pump fills",
    default=True,
    finer=False,
    check=ALIASING,
)
MESH = Approximation(
    "mesh",
    drops="In the photoemission between the grid's points, detail that is finer than the mesh on which it is computed.",
    meaning="The fewest points of that mesh along an axis; a grid below 24×24 gets proportionally fewer",
    default=144,
    finer=216,
    tight=False,
)
SYMMETRY = Approximation(
    "symmetry",
    drops="What the Material's bands and kernel have of asymmetry, which is up to 3 meV in the bands.",
    meaning="Whether one momentum of each star stands for the others",
    default=True,
    finer=False,
)

# Of weak-pump and full.

DRIFT = SelfCheck(
    "number_drift",
    finding="the number of electrons drifts by {} after the pulse",
    budget=5e-3,
    remedy='use [solver] accuracy = "tight", or a lower time_step_fs',
)
SPLITTING_STEP = Approximation(
    "step",
    drops="The commutator of the phonons with the rest. The default counts on its errors to average out over k.",
    meaning="What the longest step that the phonons allow is divided by",
    default=1,
    finer=4,
    key=TIME_STEP,
    check=DRIFT,
)
RIM = SelfCheck(
    "rim_share",
    finding="{} of the carriers reach the rim of the window",
    budget=0.02,
    remedy="raise [solver] window_ev or leave it out",
)
WINDOW = Approximation(
    "window",
    drops="Carriers far from the band edges. Those states act on the others only to second order.",
    meaning="Whether grids from 12×12 on have a window, of 0.63 eV or more",
    default=True,
    finer=False,
    key=Key("window_ev", "window", "eV", addend=0.3),
    check=RIM,
)

# Of weak-pump.

CORNER = Approximation(
    "corner",
    drops="Pairs in the window whose electron and hole are both high. They too act only to second order.",
    meaning="Whether they are left out where that saves a fifth of the work",
    default=True,
    finer=False,
)
LONG_KICK = Approximation(
    "long_kick",
    drops="The splitting's error beyond its leading commutator, which each kick removes.",
    meaning="Whether a run in a window uses that for a step up to 1.6 times as long",
    default=True,
    finer=False,
)
LUMPING = Approximation(
    "lumping",
    drops="The phases of the high excitons, in the photoemission without phonons that stands beside a probe's.",
    meaning="The share of the pairs that may be in them",
    default=1e-4,
    finer=0.0,
)

# Of full.

NONLINEAR_STEP = Approximation(
    "nonlinear_step",
    drops="The change of the field and of the kernel's potential within a step.",
    meaning="The radians by which those may turn a state in a step",
    default=0.1,
    finer=0.007,
)
MIDPOINT = Approximation(
    "midpoint",
    drops="The second order of Pauli blocking within a step.",
    meaning="The occupation up to which the midpoint rule replaces a unitary rotation",
    default=0.01,
    finer=0.0,
)
CLAMPED_ERROR = Approximation(
    "clamped_error",
    drops="The error of the adaptive steps, without phonons and probe.",
    meaning="Its share of the peak coherence and occupation, summed over the run",
    default=2e-3,
    finer=1e-6,
)
BLOCKING_ERROR = Approximation(
    "blocking_error",
    drops="The error of those steps in Pauli blocking.",
    meaning="Its share of what blocking does to the coherence",
    default=0.02,
    finer=1e-4,
)

# Of reference.

RUNGE_KUTTA_STEP = Approximation(
    "step",
    drops="The fifth order of each Runge-Kutta step.",
    meaning="The radians by which the optical phase may be off at the end",
    default=1e-2,
    finer=2e-5,
    key=TIME_STEP,
)

# Of kadanoff-baym.

LONGER_STEP = _repeat("step", 1.4, "a step 1.4 times as long", "lower [solver] time_step_fs")
TWO_TIME_STEP = Approximation(
    "step",
    drops="The third order of each step, which turns the occupied energies by up to 0.7 radians.",
    meaning="What that step is divided by",
    default=1,
    finer=3,
    key=TIME_STEP,
    check=LONGER_STEP,
)
LOWER_CUTOFF = _repeat("cutoff", 0.04, "a slightly lower cut-off", "raise [solver] cutoff_ev")
CUTOFF = Approximation(
    "cutoff",
    drops="The populations of high excitons. Doorways stand for them in scattering, and a few lumped ones for light.",
    meaning="The eV that are added to a cut-off 0.15 eV and 4 kT above the pump",
    default=0.0,
    finer=0.08,
    key=Key("cutoff_ev", "cut-off", "eV", addend=0.08),
    check=LOWER_CUTOFF,
)
FEEDBACK = Approximation(
    "feedback",
    drops="A part of what the in-scattering at two times does to itself, which is extrapolated from the steps before.",
    meaning="The share of the extrapolation's error that is left after iterating",
    default=0.1,
    finer=1e-4,
)
SHORTER_MEMORY = _repeat("memory", 0.5, "half the memory", "raise [solver] memory_fs, or use a finer grid")
MEMORY = Approximation(
    "memory",
    drops="The phonons' correlation at long lags, which makes their lines about 5 meV wide. Below 100 K, shells treat "
    "a part of the soft phonons as elastic to make up for that.",
    meaning="What multiplies a memory of 480 fs at 100 K and up to 1600 fs in the cold, or 300 fs if classical",
    default=1.0,
    finer=2.5,
    key=Key("memory_fs", "memory", "fs", factor=2),
    check=SHORTER_MEMORY,
)
FEWER_DOORWAYS = _repeat(
    "doorway", 0.5, "halving the doorways", 'use [solver] refine = ["doorways"], or raise cutoff_ev'
)
DOORWAYS = Approximation(
    "doorways",
    drops="The weaker ways through the excitons above the cut-off, but for their mean shift.",
    meaning="The doorways at a momentum",
    default=16,
    finer=24,
    check=FEWER_DOORWAYS,
)
EARLIER_HANDOVER = _repeat("handover", 0.5, "handing over twice as soon", "raise [solver] handover_fs")
HANDOVER = Approximation(
    "handover",
    drops="In a long run: the memory, the coherences, and the spread of energies within a line beyond a thermal one.",
    meaning="What multiplies the time for which the steps go on after the pump, before rates take over",
    default=1.0,
    finer=3.0,
    key=Key("handover_fs", "hand-over", "fs", factor=3),
    check=EARLIER_HANDOVER,
)
PIN_REACH = Approximation(
    "pin_reach",
    drops="The change of the excitons' amplitudes, doorways and cut-off while the pins of `[sample]` move the bands.",
    meaning="The eV of such a move, beyond which the excitons are solved again",
    default=0.06,
    finer=0.0,
)
DOORWAY_GRID = Approximation(
    "doorway_grid",
    drops="The change of the doorways between neighbouring momenta.",
    meaning="The fewest momenta along an axis that carry doorways",
    default=12,
    finer=18,
)
DOORWAY_SAMPLE = Approximation(
    "doorway_sample",
    drops="The low excitons that are not in the sample which chooses the doorways.",
    meaning="The excitons in that sample",
    default=256,
    finer=1024,
    tight=False,
)
CLOUD_SAMPLE = Approximation(
    "cloud_sample",
    drops="How crossed phonon lines, and what the doorways leave out, differ between excitons that are alike.",
    meaning="The excitons for which those are computed",
    default=48,
    finer=128,
    tight=False,
)
INNER_GRID = Approximation(
    "inner_grid",
    drops="The part of an exciton that lies beyond the supercell of the k grid inside it.",
    meaning="The meV by which six more points along an axis may move the lowest excitons",
    default=1.0,
    finer=0.25,
)
SCATTERING_GRID = Approximation(
    "scattering_grid",
    drops="In the couplings and the doorways, an exciton's overlap with its copy in the next supercell.",
    meaning="The share of the points that the inner grid needs along an axis, on which those may be summed",
    default=0.8,
    finer=1.0,
)
SHELLS = Approximation(
    "shells",
    drops="Without `[grid] size`: the spread of energies within a shell, and its excitons' directions.",
    meaning="What multiplies the shells' widths",
    default=1.0,
    finer=0.5,
)
WEAK_PAIRS = Approximation(
    "weak_pairs",
    drops="An exciton's weakest pairs, in its coupling to the phonons.",
    meaning="Their share of its weight",
    default=1e-2,
    finer=1e-3,
)
HOLE_STEP = Approximation(
    "hole_step",
    drops="In the photoemission, a share of the phonons' effect on the hole of up to half the value's square.",
    meaning="The radians by which the hole turns in a step",
    default=1 / 3,
    finer=0.1,
    tight=False,
)
