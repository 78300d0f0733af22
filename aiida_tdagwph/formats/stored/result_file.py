"""The Result file: labelled arrays, headline numbers, and where they came from."""

import json
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

import h5py
import numpy as np

from aiida_tdagwph.crystal.arrays import Floats, check_array
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.stored.hdf5 import Format, json_attribute, read_array, text_attribute

if TYPE_CHECKING:
    import xarray as xr

FORMAT = Format("tdagwph-result", 1)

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


@dataclass(frozen=True, eq=False)
class Result:
    """What a run gives. `result["time"]` is short for `result.quantities["time"].values`."""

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

    def __repr__(self) -> str:
        grid, phonons = Grid(tuple(self.summary["grid"])), self.settings["phonons"]
        parts = [self.origin.get("material", "System"), f"{grid} grid", self.summary["solver"]]
        if not phonons["enabled"]:
            parts.append("no phonons")
        elif "temperature_k" in phonons:
            parts.append(f"{phonons['temperature_k']:g} K")
        parts.append(f"{self['time'][0]:g} to {self['time'][-1]:g} fs")
        counts = {"trajectories": len(self["electrons"]), "datasets": len(self.quantities)}
        parts += [f"{count} {name}" for name, count in counts.items() if count > 1]
        return f"<Result: {', '.join(parts)}, warnings: {len(self.warnings)}>"

    # The modules behind these three methods build on this one and take a second to load, so they are loaded by name.

    def _repr_png_(self) -> bytes:
        """The overview, which a notebook shows."""
        return import_module("aiida_tdagwph.analysis.figures.catalogue").overview_png(self)

    def to_xarray(self) -> "xr.Dataset":
        """Every dataset with its axes and unit, and with underscores for the slashes in its name."""
        return import_module("aiida_tdagwph.formats.labelled.dataset").to_dataset(self)

    def arpes(
        self,
        *,
        energy_resolution_ev: float = 0.0,
        momentum_resolution_per_angstrom: float = 0.0,
        k_step_per_angstrom: float | None = None,
        bands: str = "all",
    ) -> "xr.DataArray":
        """The mean photoemission on the axes kx, ky, energy and delay, in 1/Å, eV and fs.

        Its integral over kx, ky and energy is electrons per cell. The resolutions are an instrument's Gaussian FWHM.
        `bands` may also be "conduction" or "valence". Pixels that were not probed are NaN.
        """
        options = energy_resolution_ev, momentum_resolution_per_angstrom, k_step_per_angstrom, bands
        return import_module("aiida_tdagwph.formats.labelled.arpes").arpes_array(self, *options)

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


def write_result(result: Result, path: str | Path) -> None:
    """Write a Result file, whole or not at all."""
    with FORMAT.writing(Path(path)) as file:
        file.attrs.update({name: json.dumps(getattr(result, name), allow_nan=False) for name in RECORDS})
        for name, quantity in result.quantities.items():
            dataset = file.create_dataset(name, data=quantity.values, shuffle=True, compression=1, fletcher32=True)
            dataset.attrs.update(axes=" ".join(quantity.axes), units=quantity.units)


def read_result(path: str | Path) -> Result:
    """Read and check a Result file."""
    with FORMAT.reading(Path(path)) as file:
        names: list[str] = []
        file.visit(names.append)
        quantities = {
            name: Quantity(
                read_array(file, name),
                tuple(text_attribute(file[name], "axes").split()),
                text_attribute(file[name], "units"),
            )
            for name in names
            if isinstance(file[name], h5py.Dataset)
        }
        return Result(quantities, **{name: json_attribute(file, name) for name in RECORDS})
