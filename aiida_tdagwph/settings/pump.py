"""The tables of a run file that describe the pump. `docs/run-file.md` explains them."""

from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from aiida_tdagwph.crystal.arrays import Complexes
from aiida_tdagwph.settings.tables import Number, Positive, Table, word

NAMED_POLARIZATIONS = {"x": (1, 0, 0), "y": (0, 1, 0), "z": (0, 0, 1), "sigma+": (1, 1j, 0), "sigma-": (1, -1j, 0)}
SHAPE_KEYS = {"photon_energy_ev", "duration_fs", "field_v_per_angstrom"}


def unit_polarization(given: str | tuple[float, float, float]) -> Complexes:
    """ê: (3,)."""
    vector = np.array(NAMED_POLARIZATIONS[given] if isinstance(given, str) else given, dtype=complex)
    return vector / np.linalg.norm(vector)


def _direction(value: Any) -> Any:
    if isinstance(value, str) and word(value) in NAMED_POLARIZATIONS:
        return word(value)
    numbers = isinstance(value, list | tuple) and all(type(x) in (int, float) for x in value)
    if numbers and len(value) == 3 and 1e-100 < sum(map(abs, value)) < 1e100:
        return value
    raise ValueError(f"use one of {', '.join(NAMED_POLARIZATIONS)}, or a direction such as [1, 1, 0]")


Polarization = Annotated[str | tuple[float, float, float], BeforeValidator(_direction)]
PhotonEnergy = Annotated[Positive, Field(le=100)]
Strength = Annotated[Number, Field(ge=1e-30, le=100)]


class PulseTable(Table):
    centre_fs: Annotated[Number, Field(ge=-1e7, le=1e7)] = 0.0
    phase_rad: Number = 0.0
    photon_energy_ev: PhotonEnergy | None = None
    duration_fs: Positive | None = None
    field_v_per_angstrom: Strength | None = None
    polarization: Polarization | None = None


class PumpTable(Table):
    photon_energy_ev: PhotonEnergy | None = None
    duration_fs: Positive = 50.0
    field_v_per_angstrom: Strength = 1e-4
    polarization: Polarization = "x"
    pulses: Annotated[tuple[PulseTable, ...], Field(min_length=1, max_length=100)] | None = None
    table: str | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        others = sorted(self.model_fields_set & (SHAPE_KEYS | {"pulses"}))
        if self.table is not None and others:
            raise ValueError(f'"table" gives the whole field, so "{others[0]}" would do nothing; remove one')
        return self

    @property
    def onset(self) -> float:
        """fs: when the first pulse begins."""
        return min(
            pulse.centre_fs - (pulse.duration_fs or self.duration_fs) / 2 for pulse in self.pulses or [PulseTable()]
        )
