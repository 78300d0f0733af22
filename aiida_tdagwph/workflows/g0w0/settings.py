"""The inputs of G0W0 that mean the same for every GW code, and what follows from them."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from aiida import orm
from aiida_quantumespresso.workflows.pw.base import PwBaseWorkChain

from aiida_tdagwph.calculations.ports import optional_inputs
from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.crystal.electrons.bands import BAND_EDGE
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.crystal.lattice.layer import coarsest_divisor
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.gw import choices
from aiida_tdagwph.workflows.outline.stage import within
from aiida_tdagwph.workflows.provenance.folders import grid_of
from aiida_tdagwph.workflows.wannier import PW_FILLED_IN

SHARED_PORTS = "screening_cutoff_ry", "bands", "corrected_bands"
YAMBO_PORTS = "corrected_window_ev", "self_energy_band_share"


def _validate_band_range(node: orm.List | None, _: Any) -> str | None:
    ends = [1, 2] if node is None else node.get_list()
    if len(ends) == 2 and all(type(end) is int for end in ends) and 0 < ends[0] < ends[1]:
        return None
    return "it must be the first and the last band, counted from 1, such as [12, 15]"


def define_settings(spec: Any) -> None:
    """The `SHARED_PORTS`, the `YAMBO_PORTS`, and the namespace `nscf`."""
    spec.input(
        "screening_cutoff_ry",
        valid_type=orm.Float,
        validator=within(1, 200),
        help="The cut-off of the dielectric matrix.",
    )
    optional_inputs(
        spec,
        orm.Int,
        validator=within(2, 100_000),
        bands="The number of spinless bands in the sums, by default those up to the screening's cut-off. The "
        "nearest number that splits no degeneracy is used.",
    )
    optional_inputs(
        spec,
        orm.List,
        validator=_validate_band_range,
        corrected_bands="The first and the last spinless band whose self-energy is computed, by default those of the "
        "Wannier functions. Any other band is corrected as the nearest of these.",
    )
    optional_inputs(
        spec,
        orm.Float,
        validator=within(BAND_EDGE, 1000),
        corrected_window_ev="With Yambo, only the states this close to a band edge get their own self-energy, and the "
        "two bands at the gap. `corrected_bands` takes its place.",
    )
    optional_inputs(
        spec,
        orm.Float,
        validator=within(0.05, 1),
        self_energy_band_share="With Yambo, the share of the screening's bands that the self-energy sums over, with "
        "a terminator for the rest. It takes at least four times the filled bands, and by default all.",
    )
    spec.expose_inputs(PwBaseWorkChain, namespace="nscf", exclude=PW_FILLED_IN)
    spec.inputs["nscf"].help = "The inputs of aiida-quantumespresso's `PwBaseWorkChain`, for the pw.x jobs."


def wanted_bands(inputs: Mapping[str, Any], lattice: Floats, spinors: bool = False) -> int:
    """The number in the sums."""
    matched = choices.plane_waves_within(lattice, inputs["screening_cutoff_ry"].value)
    return int(inputs["bands"].value if "bands" in inputs else matched) * (1 + spinors)


def self_energy_bands(inputs: Mapping[str, Any], bands: int, filled: int) -> int:
    """Of the screening's `bands`."""
    share = inputs["self_energy_band_share"].value if "self_energy_band_share" in inputs else 1
    return min(bands, max(round(share * bands), 4 * filled))


def corrected_window(inputs: Mapping[str, Any]) -> float | None:
    """In eV, if it applies."""
    applies = "corrected_window_ev" in inputs and "corrected_bands" not in inputs
    return inputs["corrected_window_ev"].value if applies else None


def screening_grid(inputs: Mapping[str, Any], lattice: Floats, material_grid: Grid) -> Grid:
    """The k and q grid that the inputs of `tdagwph.gw` ask for."""
    if "kpoints" in inputs:
        return grid_of(inputs["kpoints"])
    if "kpoints_distance" in inputs:
        return coarsest_divisor(lattice, material_grid, inputs["kpoints_distance"].value)
    return material_grid


def computed_bands(wanted: int) -> int:
    """Those above the `wanted` ones show the degeneracies."""
    return wanted + 4 + math.ceil(0.02 * wanted)


def given_band_range(inputs: Mapping[str, Any], spinors: bool) -> range | None:
    """The `corrected_bands`, counted from 0."""
    if "corrected_bands" not in inputs:
        return None
    first, last = inputs["corrected_bands"].get_list()
    return range((first - 1) * (1 + spinors), last * (1 + spinors))


def check_cutoffs(inputs: Mapping[str, Any], lattice: Floats, cutoff: float) -> None:
    """Against the `cutoff` of DFT, in Ry."""
    if (screening := inputs["screening_cutoff_ry"].value) > cutoff:
        raise InputError(f"the screening's cut-off, {screening:g} Ry, is above the {cutoff:g} Ry of DFT")
    if (bands := wanted_bands(inputs, lattice)) > (limit := choices.plane_waves_within(lattice, cutoff) // 3):
        reason = f"pw.x can find about {limit} bands at {cutoff:g} Ry, and {bands} are asked for"
        raise InputError(f"{reason}; lower `bands` or `screening_cutoff_ry`")


def check_bands(inputs: Mapping[str, Any], lattice: Floats, filled: int, spinors: bool) -> None:
    """Against the number of `filled` bands, which is that of the spinors if there are any."""
    if (wanted := wanted_bands(inputs, lattice, spinors)) < 2 * filled:
        raise InputError(f"{wanted} bands are too few beside {filled} filled ones; raise `bands`")
    if (given := given_band_range(inputs, spinors)) and not given.start < filled < given.stop <= wanted:
        top, last = (count // (1 + spinors) for count in (filled, wanted))
        raise InputError(f"`corrected_bands` must hold the bands {top} and {top + 1} at the gap, and end by {last}")


def levels_of(nscf: Any, grid: Grid) -> tuple[Floats, Floats]:
    """The irreducible k of a finished pw.x run, and the energies there."""
    bands = nscf.outputs.output_band
    return np.rint(bands.get_kpoints() * grid.size) / grid.size, bands.get_bands()
