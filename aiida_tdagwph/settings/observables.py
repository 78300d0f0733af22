"""The tables of a run file that say what to measure. `docs/run-file.md` explains them."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from aiida_tdagwph.settings.tables import Count, Number, Positive, Table, word

KPOINT_WORDS = ("all", "path", "valleys", "none")
RESERVED_NAMES = (
    "total",
    "sum",
    "time",
    "energy",
    "mean",
    "error",
    "ratio",
    "clamped",
)  # they stand beside the valleys' names in results


def _points(value: Any) -> Any:
    def is_point(point: Any) -> bool:
        numbers = isinstance(point, list | tuple) and all(type(x) in (int, float) and abs(x) <= 10 for x in point)
        return numbers and len(point) in (2, 3)

    if not (isinstance(value, list | tuple) and value and all(map(is_point, value))):
        raise ValueError("it must be a list of points in reciprocal lattice vectors, such as [[0, 0], [0.5, 0]]")
    return value


Points = Annotated[tuple[tuple[float, ...], ...], BeforeValidator(_points)]
Energy = Annotated[Number, Field(ge=-1000, le=1000)]
EnergyStep = Annotated[Number, Field(ge=1e-6)]


class DiscTable(Table):
    name: str
    centres: Points
    radius_per_angstrom: Positive | None = None

    @field_validator("name")
    @classmethod
    def _plain(cls, name: str) -> str:
        if not re.fullmatch(r"[A-Za-z][A-Za-z0-9]{0,23}", name) or name.lower() in RESERVED_NAMES:
            raise ValueError(
                'a valley\'s name is up to 24 plain letters and digits, such as "Kprime", starts with a letter, '
                f"and is none of {', '.join(RESERVED_NAMES)}"
            )
        return name


class ValleysTable(Table):
    enabled: bool = True
    radius_per_angstrom: Positive = 0.23
    discs: Annotated[tuple[DiscTable, ...], Field(min_length=1, max_length=16)] | None = None

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        names = [disc.name.lower() for disc in self.discs or ()]
        if len(set(names)) < len(names):
            raise ValueError("two discs have the same name; list equivalent valleys as the centres of one")
        return self


class PathTable(Table):
    labels: Annotated[tuple[Annotated[str, Field(max_length=24)], ...], Field(min_length=2)] | None = None
    points: Points | None = None

    @model_validator(mode="after")
    def _matching(self) -> Self:
        if self.points is not None and len(self.points) != len(self.labels or ()):
            raise ValueError(f'needs one of "labels" for each of its {len(self.points)} "points", and two or more')
        return self


class ProbeTable(Table):
    fwhm_fs: Annotated[Number, Field(ge=0.1, le=1e5)] = 30.0
    times_fs: Annotated[tuple[Annotated[Number, Field(ge=-1e5)], ...], Field(min_length=1)] | None = None
    frames: Annotated[Count, Field(ge=2, le=500)] | None = None
    energy_min_ev: Energy | None = None
    energy_max_ev: Energy | None = None
    energy_step_ev: EnergyStep | None = None
    kpoints: Literal["all", "path", "valleys", "none"] | Points = "all"
    valley_every_fs: Annotated[Number, Field(ge=0.01)] | None = None
    valley_energy_min_ev: Energy | None = None
    valley_energy_max_ev: Energy | None = None
    clamped_reference: bool = True

    @field_validator("kpoints", mode="before")
    @classmethod
    def _selection(cls, value: Any) -> Any:
        if isinstance(value, str) and word(value) not in KPOINT_WORDS:
            raise ValueError(f"use one of {', '.join(KPOINT_WORDS)}, or a list of points")
        return word(value) if isinstance(value, str) else _points(value)

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.frames is not None and self.times_fs is not None:
            raise ValueError('"frames" takes the place of "times_fs"; remove one')
        return self


class AbsorptionTable(Table):
    fwhm_ev: Annotated[Number, Field(ge=1e-4, le=10)] = 0.02
    energy_min_ev: Annotated[Energy, Field(ge=0)] | None = None
    energy_max_ev: Energy | None = None
    energy_step_ev: EnergyStep | None = None


class LuminescenceTable(Table):
    fwhm_fs: Annotated[Number, Field(ge=1, le=1e4)] = 150.0
    every_fs: Annotated[Number, Field(ge=0.1)] | None = None
    energy_min_ev: Annotated[Energy, Field(ge=0)] | None = None
    energy_max_ev: Energy | None = None
    energy_step_ev: EnergyStep | None = None


class ExcitonsTable(Table):
    count: Count = 8
