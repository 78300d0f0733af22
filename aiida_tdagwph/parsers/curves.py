"""A Result's main curves and its bands as AiiDA's own types, which `verdi data` and other plugins' viewers know."""

import re
from typing import Any

import numpy as np
from aiida import orm

from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.datasets import StoredResult
from aiida_tdagwph.parsers.arrays import NODE_VERSION

# For each output: the dataset of its x axis, and the pattern of its curves, whose group is their name.
_CURVES = {
    "population_curves": ("time", r"populations/(\w+)"),
    "coherence_curves": ("time", r"coherence/(\w+)"),
    "intensity_curves": ("intensities/time", r"intensities/(?!time$)(\w+)"),
    "replica_spectra": ("valley_spectra/energy", r"valley_spectra/(?!time$|energy$)(\w+)"),
    "absorption_spectrum": ("absorption/energy", r"absorption/(?!energy$)(\w+)"),
    "luminescence_spectrum": ("luminescence/energy", r"luminescence/(total|sigma_plus|sigma_minus)"),
}


def standard_nodes(result: StoredResult) -> dict[str, orm.ArrayData]:
    """By output port, for those that the result has data for."""
    nodes = {port: _curves(result, *names) for port, names in _CURVES.items() if names[0] in result.quantities}
    if {"lattice", "path/corner_points"} <= result.quantities.keys():
        energies = np.hstack([np.sort(result[f"bands/{name}"]) for name in ("valence", "conduction")])
        nodes["bands"] = _bands(result, result["bands/distance"], energies)
        if "excitons/energies" in result.quantities:
            nodes["exciton_bands"] = _bands(result, result["path/distance"], result["excitons/energies"])
    found = {port: node for port, node in nodes.items() if node is not None}
    for node in found.values():
        node.base.attributes.set("format_version", NODE_VERSION)
    return found


def _curves(result: StoredResult, axis: str, pattern: str) -> Any:
    """Means over the trajectories, with their errors. Of spectra at many delays it takes the last."""
    x, curves, node = result.quantities[axis], dict[str, tuple[Floats, str]](), orm.XyData()
    for dataset, quantity in result.quantities.items():
        if (match := re.fullmatch(pattern, dataset)) is None or quantity.axes[-1:] != x.axes:
            continue
        for suffix, values in ("", result.mean(dataset)), ("_error", result.error(dataset)):
            if values is not None:
                curves[match[1] + suffix] = values[-1] if values.ndim == 2 else values, quantity.units
            if values is not None and values.ndim == 2:
                node.base.attributes.set("delay_fs", float(result[f"{dataset.partition('/')[0]}/time"][-1]))
    if not curves:
        return None
    node.set_x(x.values, axis.rpartition("/")[2], x.units)
    node.set_y([values for values, _ in curves.values()], list(curves), [units for _, units in curves.values()])
    return node


def _bands(result: StoredResult, distances: Floats, energies: Floats) -> orm.BandsData:
    """At these distances along the path. A corner that is not among the points has no label."""
    corners, node = result["path/corners"], orm.BandsData()
    points = np.column_stack([np.interp(distances, corners, axis) for axis in result["path/corner_points"].T])
    places = np.abs(distances[:, None] - corners).argmin(axis=0).tolist()
    named = zip(places, result.summary["path_labels"], corners, strict=True)
    labels = [
        (at, "GAMMA" if name == "Γ" else name) for at, name, corner in named if abs(distances[at] - corner) < 1e-6
    ]
    node.set_cell(result["lattice"], pbc=(True, True, False))
    node.set_kpoints(points, labels=labels)
    node.set_bands(energies, units="eV")
    return node
