"""The tables of a run file that say what to measure. The manual prints each field's docstring."""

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
    """The valley's name, in up to 24 plain letters and digits."""
    centres: Points
    """The centres of the valley's discs, in reciprocal lattice vectors."""
    radius_per_angstrom: Positive | None = None
    """The radius of these discs, if it differs from that of `[valleys]`."""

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
    """Whether to measure the valleys' populations, coherence factors and valley polarisation."""
    radius_per_angstrom: Positive = 0.23
    """The radius of the discs."""
    discs: Annotated[tuple[DiscTable, ...], Field(min_length=1, max_length=16)] | None = None
    """A list of up to 16 valleys of your own, which replace K and Q. Their discs must not overlap."""

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        names = [disc.name.lower() for disc in self.discs or ()]
        if len(set(names)) < len(names):
            raise ValueError("two discs have the same name; list equivalent valleys as the centres of one")
        return self


class PathTable(Table):
    labels: Annotated[tuple[Annotated[str, Field(max_length=24)], ...], Field(min_length=2)] | None = None
    """The names of the corners, by default M, K, Q and Γ. These four need no `points` on a hexagonal lattice, and Γ (or
    G) needs none on any lattice."""
    points: Points | None = None
    """One corner for each label, in reciprocal lattice vectors. The corners must be on the grid."""

    @model_validator(mode="after")
    def _matching(self) -> Self:
        if self.points is not None and len(self.points) != len(self.labels or ()):
            raise ValueError(f'needs one of "labels" for each of its {len(self.points)} "points", and two or more')
        return self


class ProbeTable(Table):
    fwhm_fs: Annotated[Number, Field(ge=0.1, le=1e5)] = 30.0
    """The FWHM of the probe's intensity. The paper does not state the one that it used."""
    times_fs: Annotated[tuple[Annotated[Number, Field(ge=-1e5)], ...], Field(min_length=1)] | None = None
    """The delays of the k-resolved snapshots. The default is `stop_fs`, and those of −50, 0, 50, 250 and 1000 fs that
    come before it."""
    frames: Annotated[Count, Field(ge=2, le=500)] | None = None
    """In place of `times_fs`, the largest number of snapshots for a movie. They are at whole fs from the pump's start
    to `stop_fs`, and closest together at first."""
    energy_min_ev: Energy | None = None
    """The lowest energy of the snapshots, by default −0.6 eV."""
    energy_max_ev: Energy | None = None
    """The highest energy of the snapshots, by default 2.8 eV."""
    energy_step_ev: EnergyStep | None = None
    """The energy step. The default is 0.01 eV, or less for a probe longer than 39 fs."""
    kpoints: Literal["all", "path", "valleys", "none"] | Points = "all"
    """The k points of the snapshots: one of these words, or a list of points in reciprocal lattice vectors. With a
    `material` they may lie off the grid, for `kadanoff-baym` and for `weak-pump` without phonons."""
    valley_every_fs: Annotated[Number, Field(ge=0.01)] | None = None
    """The interval between the delays of the valleys' I(E, t), which cover the whole run. The default is a sixth of
    `fwhm_fs`, kept between 1 and 10 fs."""
    valley_energy_min_ev: Energy | None = None
    """The lowest energy of the valleys' I(E, t) and of its integral I(t), by default 1.0 eV."""
    valley_energy_max_ev: Energy | None = None
    """The highest energy of the valleys' I(E, t) and of its integral I(t), by default 2.5 eV."""
    clamped_reference: bool = True
    """Whether to compute the photoemission without phonons as well."""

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
    """The Gaussian broadening. Each trajectory runs for another 7 fs eV / `fwhm_ev` to resolve it."""
    energy_min_ev: Annotated[Energy, Field(ge=0)] | None = None
    """The lowest photon energy, by default 0.3 eV below the lowest exciton."""
    energy_max_ev: Energy | None = None
    """The highest photon energy, by default 0.1 eV below the direct gap. Higher lines need a wider
    `[solver] window_ev`. With `kadanoff-baym` the cut-off follows this key, which soon makes a run large."""
    energy_step_ev: EnergyStep | None = None
    """The energy step, by default a tenth of `fwhm_ev`. The last energy is the highest not above `energy_max_ev`."""


class LuminescenceTable(Table):
    fwhm_fs: Annotated[Number, Field(ge=1, le=1e4)] = 150.0
    """The FWHM of the detector's time gate."""
    every_fs: Annotated[Number, Field(ge=0.1)] | None = None
    """The interval between delays, by default a sixth of `fwhm_fs`."""
    energy_min_ev: Annotated[Energy, Field(ge=0)] | None = None
    """The lowest photon energy, by default 0.2 eV below the lowest exciton."""
    energy_max_ev: Energy | None = None
    """The highest photon energy, by default 0.15 eV above the lowest exciton."""
    energy_step_ev: EnergyStep | None = None
    """The energy step, by default at most 0.002 eV."""


class ExcitonsTable(Table):
    count: Count = 8
    """The number of exciton bands."""
