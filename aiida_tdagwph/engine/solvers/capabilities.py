"""What a solver says of itself. The settings' schema reads this, so it imports nothing of the numerics."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SelftestCase:
    """A small run that `tdagwph selftest` compares with the reference solver's."""

    field: float  # V/Å
    accuracy: str
    moving: bool = True  # whether the nuclei move


@dataclass(frozen=True, kw_only=True)
class Capabilities:
    """Code outside the engine asks these, and never compares a solver's name."""

    strong_fields: bool  # if not, it works to leading order in the field
    short_dephasing: bool  # a T2 below 2 T1
    absorption: bool
    trajectories: bool  # it samples classical phonons; if not, it gets their temperature and no amplitudes
    ranks: bool  # several can share one trajectory
    window: bool  # it can leave out the states far from the band edges
    single_precision: bool  # at default accuracy, when the nuclei move
    records: tuple[str, ...]  # which of rim_share, number_drift, trace_error and purity_error it measures
    selftest: tuple[SelftestCase, ...]
    largest_occupation: float = 1.0  # a solver that is linear in the field refuses a pump that would pass it
    quantum_phonons: bool = False  # and with them the luminescence of excitons that have cooled
    exciton_basis: bool = False  # it works in the excitons below a cut-off, found on an inner grid, and has a memory

    def double(self, tight: bool, moving: bool) -> bool:
        """Whether it works in double precision. Clamped nuclei cost so little that they always do."""
        return tight or not (moving and self.single_precision)
