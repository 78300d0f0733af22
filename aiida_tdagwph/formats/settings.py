"""The tables and keys of a run file, with their defaults and limits. `docs/run-file.md` explains them."""

from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, field_validator, model_validator

NAMED_POLARIZATIONS = {"x": (1, 0, 0), "y": (0, 1, 0), "z": (0, 0, 1), "sigma+": (1, 1j, 0), "sigma-": (1, -1j, 0)}


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("it must be a number")
    return value


def _word(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


Number = Annotated[float, BeforeValidator(_not_boolean)]
Whole = Annotated[int, BeforeValidator(_not_boolean)]
Positive = Annotated[Number, Field(gt=0)]
Count = Annotated[Whole, Field(gt=0, le=10**6)]


class Table(BaseModel):
    """A table of a run file."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class GridTable(Table):
    size: tuple[Count, ...] = (24, 24, 1)

    @field_validator("size")
    @classmethod
    def _three_axes(cls, size: tuple[int, ...]) -> tuple[int, ...]:
        if len(size) not in (2, 3):
            raise ValueError("give the points along each axis, such as [24, 24, 1]")
        return (*size, 1)[:3]


class BandsTable(Table):
    conduction: Count = 2
    valence: Count = 2
    gap_ev: Positive | None = None
    q_minus_k_correction_ev: Annotated[Number, Field(ge=-1, le=1)] = 0.0


class KernelTable(Table):
    screening_length_angstrom: Positive | None = None
    exchange: bool = True


class PhononsTable(Table):
    enabled: bool = True
    temperature_k: Annotated[Number, Field(ge=0, le=5000)] = 100.0
    seed: Annotated[Whole, Field(ge=0, lt=2**63)] = 0
    trajectories: Count = 1
    amplitudes: str | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        thermal = sorted(self.model_fields_set & {"temperature_k", "seed", "trajectories"})
        if self.amplitudes is not None and thermal:
            raise ValueError(f'"amplitudes" fixes every trajectory, so "{thermal[0]}" would do nothing; remove one')
        return self


class PumpTable(Table):
    photon_energy_ev: Annotated[Positive, Field(le=100)] | None = None
    duration_fs: Positive = 50.0
    field_v_per_angstrom: Annotated[Number, Field(ge=1e-30, le=100)] = 1e-4
    polarization: str | tuple[float, float, float] = "x"

    @field_validator("polarization", mode="before")
    @classmethod
    def _direction(cls, value: Any) -> Any:
        if isinstance(value, str) and _word(value) in NAMED_POLARIZATIONS:
            return _word(value)
        numbers = isinstance(value, list | tuple) and all(type(x) in (int, float) for x in value)
        if numbers and len(value) == 3 and 1e-100 < sum(map(abs, value)) < 1e100:
            return value
        raise ValueError(f"use one of {', '.join(NAMED_POLARIZATIONS)}, or a direction such as [1, 1, 0]")


class DampingTable(Table):
    lifetime_fs: Annotated[Number, Field(ge=1)] = 2200.0


class TimeTable(Table):
    start_fs: Annotated[Number, Field(ge=-1e7)] | None = None
    stop_fs: Annotated[Number, Field(le=1e7)] = 1000.0
    output_every_fs: Annotated[Number, Field(ge=1e-3, le=1e7)] = 4.0


class SolverTable(Table):
    method: Annotated[Literal["weak-pump", "full", "reference"], BeforeValidator(_word)] = "weak-pump"
    accuracy: Annotated[Literal["default", "tight"], BeforeValidator(_word)] = "default"
    time_step_fs: Annotated[Number, Field(ge=1e-4)] | None = None
    window_ev: Annotated[Number, Field(ge=0.1)] | None = None

    @model_validator(mode="after")
    def _window_applies(self) -> Self:
        if self.window_ev is not None and (self.method != "weak-pump" or self.accuracy == "tight"):
            raise ValueError('"window_ev" is for the weak-pump method at default accuracy; the others keep all states')
        return self


class ValleysTable(Table):
    enabled: bool = True
    radius_per_angstrom: Positive = 0.23


class ProbeTable(Table):
    """Accepted so that a complete run file works. This release computes no photoemission, and says so."""

    fwhm_fs: Positive | None = None
    times_fs: tuple[Number, ...] | None = None
    energy_min_ev: Number | None = None
    energy_max_ev: Number | None = None
    energy_step_ev: Positive | None = None
    kpoints: Annotated[Literal["all"], BeforeValidator(_word)] | None = None


class Settings(Table):
    """A whole run file."""

    version: Literal[1] = 1
    material: str | None = None
    system: str | None = None
    grid: GridTable = GridTable()
    bands: BandsTable = BandsTable()
    kernel: KernelTable = KernelTable()
    phonons: PhononsTable = PhononsTable()
    pump: PumpTable = PumpTable()
    damping: DampingTable | None = None
    time: TimeTable = TimeTable()
    solver: SolverTable = SolverTable()
    valleys: ValleysTable | None = None
    probe: ProbeTable | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.material is None) == (self.system is None):
            raise ValueError('give exactly one of material = "…" and system = "…", above the first table')
        fixed = sorted(self.model_fields_set & {"grid", "bands", "kernel"})
        if self.system is not None and fixed:
            raise ValueError(f"a System file fixes its own grid, bands and kernel; remove [{fixed[0]}]")
        onset = -self.pump.duration_fs / 2
        if self.time.start_fs is not None and self.time.start_fs > onset:
            raise ValueError(
                f"[time] start_fs = {self.time.start_fs:g} cuts off the pump, which begins at {onset:g} fs; "
                "start earlier or leave start_fs out"
            )
        if self.time.stop_fs <= onset:
            raise ValueError(f"[time] stop_fs = {self.time.stop_fs:g} is before the pump begins, at {onset:g} fs")
        return self

    def in_effect(self) -> dict[str, Any]:
        """The run file with its defaults filled in, less the keys that do not apply to it."""
        unused: dict[str, Any] = dict.fromkeys(("grid", "bands", "kernel") if self.system else (), True)
        if self.phonons.amplitudes is not None:
            unused["phonons"] = {"temperature_k", "seed", "trajectories"}
        return self.model_dump(mode="json", exclude_none=True, exclude=unused)
