"""The solvers by name, with what each supports and its record of approximations. This loads none of them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from aiida_tdagwph.methods import approximations as entry
from aiida_tdagwph.methods.approximations import Approximation


@dataclass(frozen=True)
class SelftestCase:
    """A small run that `tdagwph selftest` compares with the reference solver's."""

    field: float  # V/Å
    accuracy: str
    moving: bool = True  # whether the nuclei move


@dataclass(frozen=True)
class Effort:
    """What device = "auto" reckons with. The calls are counted, and the flops are from runs of WSe2 on a CPU."""

    set_up_calls: int  # array calls on a GPU outside the steps, on a grid where the choice is close
    step_calls: int
    flops: float  # that take as long as one step's share of the run, for each number in the solver's arrays


@dataclass(frozen=True, kw_only=True)
class Capabilities:
    """Code outside the engine asks these, and never compares a solver's name."""

    approximations: tuple[Approximation[Any], ...]
    omissions: tuple[str, ...]  # what no setting restores
    effort: Effort
    exact_cases: tuple[tuple[str, str], ...]  # the exact answers that `tdagwph selftest` takes, with the accuracy
    selftest: tuple[SelftestCase, ...]
    records: tuple[str, ...] = ()  # which of rim_share, number_drift, trace_error and purity_error it measures
    strong_fields: bool = False  # if not, it works to leading order in the field
    short_dephasing: bool = False  # a T2 below 2 T1
    absorption: bool = False
    trajectories: bool = False  # it samples classical phonons; if not, it gets their temperature and no amplitudes
    ranks: bool = False  # several can share one trajectory
    largest_occupation: float = 1.0  # a solver that is linear in the field refuses a pump that would pass it
    quantum_phonons: bool = False  # and with them the luminescence of excitons that have cooled
    exciton_basis: bool = False  # it works in the excitons below a cut-off, found on an inner grid

    @property
    def keys(self) -> set[str]:
        """Those of [solver] that override one of its approximations."""
        return {approximation.key.name for approximation in self.approximations if approximation.key}

    @property
    def tight(self) -> frozenset[str]:
        """The names that accuracy = "tight" refines."""
        return frozenset(approximation.name for approximation in self.approximations if approximation.tight)

    def double(self, refined: frozenset[str], moving: bool) -> bool:
        """Whether it works in double precision. Clamped nuclei cost so little that they always do."""
        return not (moving and entry.PRECISION in self.approximations) or entry.PRECISION.name in refined


_LINEAR = "Pauli blocking and all else beyond the leading order in the field."
_CLASSICAL = "Spontaneous emission of phonons, so the carriers heat up without end."
_SPLITTING = entry.SPLITTING_STEP, entry.WINDOW, entry.SYMMETRY, entry.PRECISION, entry.SAMPLING

SOLVERS = {
    "weak-pump": Capabilities(
        approximations=(*_SPLITTING, entry.CORNER, entry.LONG_KICK, entry.LUMPING, entry.MESH),
        omissions=(_LINEAR, _CLASSICAL),
        effort=Effort(50_000, 500, 100),
        exact_cases=(("weak", "default"), ("weak_damped", "tight")),
        selftest=(SelftestCase(1e-5, "default"), SelftestCase(1e-5, "tight")),
        records=("rim_share", "number_drift"),
        absorption=True,
        trajectories=True,
        ranks=True,
    ),
    "full": Capabilities(
        approximations=(*_SPLITTING, entry.NONLINEAR_STEP, entry.MIDPOINT, entry.CLAMPED_ERROR, entry.BLOCKING_ERROR),
        omissions=(_CLASSICAL,),
        effort=Effort(30_000, 420, 400),
        exact_cases=(("strong", "default"), ("strong_damped", "tight")),
        selftest=(SelftestCase(0.02, "default"), SelftestCase(0.02, "tight"), SelftestCase(0.02, "tight", False)),
        records=("rim_share", "number_drift", "trace_error", "purity_error"),
        strong_fields=True,
        short_dephasing=True,
        trajectories=True,
        ranks=True,
    ),
    "kadanoff-baym": Capabilities(
        approximations=(
            entry.TWO_TIME_STEP,
            entry.FEEDBACK,
            entry.CUTOFF,
            entry.MEMORY,
            entry.HANDOVER,
            entry.DOORWAYS,
            entry.PIN_REACH,
            entry.DOORWAY_GRID,
            entry.DOORWAY_SAMPLE,
            entry.CLOUD_SAMPLE,
            entry.INNER_GRID,
            entry.SCATTERING_GRID,
            entry.SHELLS,
            entry.WEAK_PAIRS,
            entry.HOLE_STEP,
            entry.MESH,
            entry.PRECISION,
            replace(entry.SAMPLING, drops="Without phonons: faint replicas of the bands in the photoemission."),
            replace(entry.SYMMETRY, tight=False),
        ),
        omissions=(
            _LINEAR,
            "Crossed phonon lines through the excitons below the cut-off, and all beyond the fourth order.",
            "The self-energy and the coherences between different excitons, but for the halves of a valley doublet.",
            "The phonons' effect on what the counter-rotating half of the pump drives.",
            "The true scattering among the doorways, and the true width of the lumped excitons. Both are models.",
        ),
        effort=Effort(250_000, 140, 170),
        exact_cases=(("cold", "tight"), ("warm", "default")),
        selftest=(SelftestCase(1e-5, "default"), SelftestCase(1e-5, "tight", moving=False)),
        records=("number_drift",),
        absorption=True,
        largest_occupation=0.1,  # its theory is that of a single pair
        quantum_phonons=True,
        exciton_basis=True,
    ),
    "reference": Capabilities(
        approximations=(entry.RUNGE_KUTTA_STEP,),
        omissions=(_CLASSICAL,),
        effort=Effort(2_000, 200, 300),
        exact_cases=(("strong_damped", "default"),),
        selftest=(SelftestCase(0.02, "default"),),
        strong_fields=True,
        short_dephasing=True,
        trajectories=True,
    ),
}
DEFAULT = "weak-pump"  # the fastest
REFERENCE = "reference"  # which the others are tested against
LONG_RUN = 1e4  # fs; beyond it, a solver in a basis of excitons hands over to rates
FEWEST_INSIDE = 20  # points along an axis of its inner grid, on which the couplings are summed too
LINEAR_LIMIT = 0.02  # the occupation at which Pauli blocking starts to matter


def first_solver(suits: Callable[[Capabilities], bool]) -> str:
    """The name of the one to recommend for a need."""
    return next(name for name, supports in SOLVERS.items() if suits(supports))


def is_linear(name: str) -> bool:
    """Whether the solver of this name works to leading order in the field. A stored result may name an unknown one."""
    return name in SOLVERS and not SOLVERS[name].strong_fields
