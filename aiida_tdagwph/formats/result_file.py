"""The Result file: labelled arrays, headline numbers, and where they came from."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py

from aiida_tdagwph.crystal.arrays import Floats, check_array
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.hdf5 import Format, json_attribute, read_array, text_attribute

FORMAT = Format("tdagwph-result", 1)

_REQUIRED = ("time", "electrons", "holes", "polarization", "populations/total")
_RECORDS = ("summary", "settings", "origin", "warnings")


@dataclass(frozen=True, eq=False)
class Quantity:
    """An array with the names of its axes and its unit."""

    values: Floats
    axes: tuple[str, ...]
    units: str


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
            check_array(name, quantity.values, **{axis: lengths.get(axis) for axis in quantity.axes})
            lengths.update(zip(quantity.axes, quantity.values.shape, strict=True))

    def __getitem__(self, name: str) -> Floats:
        return self.quantities[name].values


def write_result(result: Result, path: str | Path) -> None:
    """Write a Result file, whole or not at all."""
    with FORMAT.writing(Path(path)) as file:
        file.attrs.update({name: json.dumps(getattr(result, name), allow_nan=False) for name in _RECORDS})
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
        return Result(quantities, **{name: json_attribute(file, name) for name in _RECORDS})
