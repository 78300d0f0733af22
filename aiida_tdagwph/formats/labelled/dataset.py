"""A Result as an xarray Dataset."""

import json
from typing import Any

import numpy as np
import xarray as xr

from aiida_tdagwph.datasets import RECORDS, StoredResult

# For an axis, the dataset of its values.
COORDINATES = {
    "time": "time",
    "pump_time": "pump/time",
    "snapshot": "arpes/time",
    "energy": "arpes/energy",
    "delay": "intensities/time",
    "valley_energy": "valley_spectra/energy",
    "photon_energy": "absorption/energy",
    "path": "path/distance",
    "band_point": "bands/distance",
    "phonon_time": "phonons/time",
    "luminescence_delay": "luminescence/time",
    "luminescence_energy": "luminescence/energy",
}
_REPEATED = ("mean/", "error/", "valley_spectra/time")


def to_dataset(result: StoredResult) -> xr.Dataset:
    """Every dataset with its axes and unit. Underscores stand for the slashes that netCDF does not allow in names."""
    variables = {
        name: xr.Variable(quantity.axes, quantity.values, {"units": quantity.units})
        for name, quantity in result.quantities.items()
        if not name.startswith(_REPEATED)
    }
    coordinates: dict[str, Any] = {axis: variables.pop(name) for axis, name in COORDINATES.items() if name in variables}
    first = result.settings["phonons"].get("first_trajectory", 0)
    coordinates |= {"trajectory": first + np.arange(len(result["electrons"])), "xyz": list("xyz")}
    return xr.Dataset({name.replace("/", "_"): v for name, v in variables.items()}, coordinates, records(result))


def records(result: StoredResult) -> dict[str, str]:
    """The summary, settings, origin and warnings as JSON, since netCDF's attributes cannot be nested."""
    return {name: json.dumps(getattr(result, name)) for name in RECORDS}
