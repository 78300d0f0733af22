"""What a run leaves behind, as plain data. `result.Result` adds the methods that need the analysis."""

from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from aiida_tdagwph.crystal.arrays import Floats, check_array
from aiida_tdagwph.errors import InputError

K_UNITS = "reciprocal lattice vectors"
DERIVED = "derived/"  # datasets from the mean over trajectories; NaN marks where one is not defined
_REQUIRED = ("time", "electrons", "holes", "polarization", "populations/total")
RECORDS = ("summary", "settings", "origin", "warnings")


@dataclass(frozen=True, eq=False)
class Quantity:
    """An array with the names of its axes and its unit."""

    values: Floats
    axes: tuple[str, ...]
    units: str

    def __repr__(self) -> str:
        return f"<Quantity {self.layout}>"

    @property
    def layout(self) -> str:
        """Its axes with their lengths, and its unit."""
        axes = ", ".join(f"{axis}: {length}" for axis, length in zip(self.axes, self.values.shape, strict=True))
        return f"({axes}) in {self.units}"


@dataclass(frozen=True, eq=False, repr=False)
class StoredResult:
    """`result["time"]` is short for `result.quantities["time"].values`."""

    quantities: dict[str, Quantity]
    summary: dict[str, Any]  # headline numbers, with the unit in the key
    settings: dict[str, Any]  # the run file, with every default filled in
    origin: dict[str, str]  # where each ingredient came from, models included
    warnings: list[str]

    def __post_init__(self) -> None:
        for name in _REQUIRED:
            if name not in self.quantities:
                raise InputError(f'the dataset "{name}" is missing')
        lengths: dict[str, int] = {}
        for name, quantity in self.quantities.items():
            known = np.nan_to_num(quantity.values) if name.startswith(DERIVED) else quantity.values
            check_array(name, known, **{axis: lengths.get(axis) for axis in quantity.axes})
            lengths.update(zip(quantity.axes, quantity.values.shape, strict=True))

    def __getitem__(self, name: str) -> Floats:
        return self.quantities[name].values

    @property
    def pump_span(self) -> tuple[float, float]:
        """fs: when the field begins and ends."""
        half = self.settings["pump"].get("duration_fs", 0.0) / 2
        start, stop = self.summary.get("pump_fs", (-half, half))
        return start, stop

    @property
    def valleys(self) -> list[str]:
        """The valleys' names. A transfer is from the first to the second."""
        return self.summary.get("valleys", ["K", "Q"] if "populations/K" in self.quantities else [])

    def mean(self, name: str) -> Floats:
        """A dataset's mean over the trajectories, or the dataset itself if it has no such axis."""
        return self[name].mean(axis=0) if "trajectory" in self.quantities[name].axes else self[name]

    def error(self, name: str) -> Floats | None:
        """The standard error of `mean`. A single trajectory has none."""
        if "trajectory" not in self.quantities[name].axes:
            return self[f"{name}_error"] if f"{name}_error" in self.quantities else None
        count = len(self[name])
        return self[name].std(axis=0, ddof=1) / np.sqrt(count) if count > 1 else None


AnyResult = TypeVar("AnyResult", bound=StoredResult)  # for what returns the kind that it is given
