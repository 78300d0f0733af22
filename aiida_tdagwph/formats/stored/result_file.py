"""The Result file: labelled arrays, headline numbers, and where they came from."""

import json
from pathlib import Path

import h5py

from aiida_tdagwph.datasets import RECORDS, Quantity, StoredResult
from aiida_tdagwph.formats.stored.hdf5 import Format, json_attribute, read_array, text_attribute

FORMAT = Format("tdagwph-result", 1)


def write_result(result: StoredResult, path: str | Path) -> None:
    """Write a Result file, whole or not at all."""
    with FORMAT.writing(Path(path)) as file:
        file.attrs.update({name: json.dumps(getattr(result, name), allow_nan=False) for name in RECORDS})
        for name, quantity in result.quantities.items():
            dataset = file.create_dataset(name, data=quantity.values, shuffle=True, compression=1, fletcher32=True)
            dataset.attrs.update(axes=" ".join(quantity.axes), units=quantity.units)


def read_result(path: str | Path) -> StoredResult:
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
        return StoredResult(quantities, **{name: json_attribute(file, name) for name in RECORDS})
