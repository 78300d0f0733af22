"""Array nodes, and those of a Result."""

import re
from typing import Any

from aiida import orm

from aiida_tdagwph.datasets import Quantity, StoredResult

NODE_VERSION = 1

# For each output, its datasets. A pattern's groups, joined by underscores, make the array's name.
_OUTPUTS = {
    "populations": (r"populations/(\w+)", r"derived/(valley_polarization)/(\w+)"),
    "coherence": (r"coherence/(\w+)",),
    "polarization": ("(polarization|field)",),
    "arpes": (r"(?:(clamped)/)?arpes/(\w+)",),
    "valley_spectra": (r"(?:(clamped)/)?valley_spectra/(\w+)",),
    "intensities": (r"(?:(clamped)/)?intensities/(\w+)", r"derived/(ratio\w*)", r"derived/(?:(clamped)/)?line/(\w+)"),
    "absorption": (r"absorption/(\w+)",),
    "path": (r"path/(\w+)", r"(bands|excitons)/(\w+)"),
    "exciton_states": (r"exciton_states/(\w+)", r"derived/(exciton_\w+)"),
    "phonons_made": (r"phonons/(\w+)",),
    "luminescence": (r"luminescence/(\w+)",),
    "numerics": (r"numerics/(\w+)",),
}
_LARGE_AXES = {"probed_k", "exciton_state"}


def array_nodes(result: StoredResult) -> dict[str, orm.ArrayData]:
    """By output port, for those that the result has data for."""
    nodes = {}
    for port, patterns in _OUTPUTS.items():
        arrays: dict[str, Quantity] = {}
        for dataset in result.quantities:
            for match in filter(None, (re.fullmatch(pattern, dataset) for pattern in patterns)):
                arrays |= _with_statistics(result, dataset, "_".join(filter(None, match.groups())))
        if any("time" in quantity.axes for quantity in arrays.values()):
            arrays["time"] = result.quantities["time"]
        if arrays:
            nodes[port] = array_node(
                {name: quantity.values for name, quantity in arrays.items()},
                axes={name: list(quantity.axes) for name, quantity in arrays.items()},
                units={name: quantity.units for name, quantity in arrays.items()},
            )
    return nodes


def _with_statistics(result: StoredResult, dataset: str, name: str) -> dict[str, Quantity]:
    """A dataset, its mean and its error. Of those that are large, each trajectory's stays in the file."""
    quantity = result.quantities[dataset]
    if "trajectory" not in quantity.axes or len(quantity.axes) == 1:
        return {name: quantity}
    arrays = {} if _LARGE_AXES.intersection(quantity.axes) else {name: quantity}
    for suffix, values in (("mean", result.mean(dataset)), ("error", result.error(dataset))):
        if values is not None:
            arrays[f"{name}_{suffix}"] = Quantity(values, quantity.axes[1:], quantity.units)
    return arrays


def array_node(arrays: dict[str, Any], **attributes: Any) -> orm.ArrayData:
    """With the version of its format."""
    node = orm.ArrayData(arrays)
    node.base.attributes.set_many({"format_version": NODE_VERSION, **attributes})
    return node
