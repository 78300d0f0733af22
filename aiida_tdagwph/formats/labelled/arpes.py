"""The photoemission as a momentum microscope bins it, I(kx, ky, energy, delay), and its netCDF file."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from scipy import ndimage

from aiida_tdagwph.crystal.arrays import Floats, Integers, Mask
from aiida_tdagwph.crystal.lattice.grid import Grid, plane_vectors
from aiida_tdagwph.crystal.lattice.zone_map import ZoneMap, in_first_zone, map_reach, plane_basis
from aiida_tdagwph.datasets import StoredResult
from aiida_tdagwph.errors import InputError, TooLargeError
from aiida_tdagwph.formats.atomic import check_writable, replacing_stream
from aiida_tdagwph.formats.labelled.any_k import SpectraAt, has_mesh, map_tables, map_text, probed_rows
from aiida_tdagwph.formats.labelled.dataset import records
from aiida_tdagwph.formats.labelled.valley_discs import ValleyDisc, valley_discs
from aiida_tdagwph.memory import gigabytes, require_memory
from aiida_tdagwph.units import FWHM_PER_SIGMA

FORMAT = {"format": "tdagwph-arpes", "version": 1}
BANDS = {"all": ("conduction", "valence"), "conduction": ("conduction",), "valence": ("valence",)}
LONGEST_STEP = 0.04  # 1/Å between pixels, by default
BLURRED_STEP = 0.02  # 1/Å, at most, between the samples of computed spectra that are to be blurred
WEAK = 0.1  # the largest occupation that a weak pump makes
TRUNCATE = 4.0  # σ, at which a resolution's Gaussian ends
MOST_BYTES = 2**31 - 4  # of one variable in the netCDF format that needs no library beyond SciPy
FINEST_STEP = 1e-6  # 1/Å; one map with a finer step would fit in no machine
_SMALLER = "; use a larger k step (--k-step, k_step_per_angstrom), or a run with fewer delays or energies"


def arpes_array(
    result: StoredResult,
    energy_resolution: float,
    momentum_resolution: float,
    step: float | None,
    bands: str,
    path: Path | None = None,
) -> xr.DataArray:
    """The resolutions are full widths at half maximum, in eV and 1/Å. `step` is between pixels.

    An array that is meant for the netCDF file `path` is refused before it is built, if that could not hold it.
    """
    _check(result, energy_resolution, momentum_resolution, step, bands)
    lattice, grid, discs = result["lattice"], Grid(tuple(result.summary["grid"])), valley_discs(result)
    basis, energies = plane_basis(lattice), result["arpes/energy"]
    step = step or min(LONGEST_STEP, float(f"{0.4 * (np.linalg.norm(basis, axis=1) / grid.size[:2]).min():.2g}"))
    count = math.ceil(max([map_reach(lattice), *(np.abs(disc.centre).max() + disc.radius for disc in discs)]) / step)
    # Thin lines that slip between the pixels would leave a pattern in the blurred map.
    finer = math.ceil(step / BLURRED_STEP) if has_mesh(result) and momentum_resolution else 1
    blur = finer * momentum_resolution / FWHM_PER_SIGMA / step
    margin, (delays, snapshots) = math.ceil(TRUNCATE * blur), np.unique(result["arpes/time"], return_index=True)
    side, padded = 2 * count + 1, 2 * (finer * count + margin) + 1
    shape = f"{len(delays) * len(energies):,} maps of {side:,}×{side:,} pixels"
    stored = 4 * side**2 * len(delays) * len(energies)
    if path is not None and stored > MOST_BYTES:
        raise TooLargeError(f"{path}: {shape} would be {gigabytes(stored)}, and its format takes 2.1 GB{_SMALLER}")
    advice = _SMALLER + ", or a lower --momentum-resolution" * (margin > count / 4)
    copies = 1 if path is None else 3  # SciPy makes two as it writes
    require_memory(copies * stored + (40 * len(energies) + 6000) * padded**2, f"an array of {shape}", advice)

    axis = step / finer * np.arange(-finer * count - margin, finer * count + margin + 1)
    places = np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1)
    regions, pixels = _probed_discs(result, discs, places), _Pixels(result, places, energy_resolution)
    known = np.any([pixels.known, *(images for _, _, images in regions)], axis=0)
    zone_area, inner = abs(np.linalg.det(basis)), slice(margin, len(axis) - margin, finer)
    values = np.zeros((len(delays), len(energies), side, side), dtype=np.float32)
    for manifold in BANDS[bands]:
        for frame, (probed, maps) in zip(values, pixels.maps(manifold, snapshots), strict=True):
            maps /= zone_area
            for points, home, images in regions if manifold == "conduction" else ():
                held = probed[:, points].sum(axis=1) / len(grid)
                spread = maps[:, home].sum(axis=1) * (step / finer) ** 2
                if has_mesh(result):  # its spectra are truer than the sum of the grid's lines
                    held, spread = held.sum(keepdims=True), spread.sum(keepdims=True)
                maps[:, images] *= np.divide(held, spread, out=np.ones_like(held), where=spread > 0)[:, None]
            frame += ndimage.gaussian_filter(maps, (0, blur, blur), truncate=TRUNCATE)[:, inner, inner]
    values[..., ~known[inner, inner]] = np.nan

    coordinates = {
        "kx": ("kx", axis[inner], {"units": "1/angstrom"}),
        "ky": ("ky", axis[inner], {"units": "1/angstrom"}),
        "energy": ("energy", energies, {"units": "eV"}),
        "delay": ("delay", delays, {"units": "fs"}),
    }
    scaling = " The conduction bands are then scaled within each valley's disc, to hold what its grid points hold."
    attributes: dict[str, Any] = {
        "units": "angstrom^2/eV",
        "long_name": "electrons per cell, energy and area of k",
        "bands": bands,
        "interpolation": map_text(result) + scaling * bool(regions and "conduction" in BANDS[bands]),
        "energy_resolution_ev": energy_resolution,
        "momentum_resolution_per_angstrom": momentum_resolution,
        "valence_edge_ev": float(result["energies/valence"].max()),
    }
    for name in result.valleys:
        centres = np.array([disc.centre for disc in discs if disc.name == name])
        radius = next(disc.radius for disc in discs if disc.name == name)
        attributes |= {f"{name}_kx": centres[:, 0], f"{name}_ky": centres[:, 1], f"{name}_radius": radius}
    attributes |= FORMAT | records(result)
    return xr.DataArray(values.transpose(2, 3, 1, 0), coordinates, list(coordinates), "intensity", attributes)


def export_netcdf(
    result: StoredResult,
    path: Path,
    *,
    energy_resolution_ev: float = 0.0,
    momentum_resolution_per_angstrom: float = 0.0,
    k_step_per_angstrom: float | None = None,
    bands: str = "all",
) -> None:
    """`Result.arpes` as a file, whole or not at all, in the classic format that every netCDF reader opens."""
    check_writable(path)
    array = arpes_array(
        result, energy_resolution_ev, momentum_resolution_per_angstrom, k_step_per_angstrom, bands, path
    )
    with replacing_stream(path) as stream:
        array.to_netcdf(stream, engine="scipy")  # type: ignore[call-overload]  # this engine takes a stream


def _check(result: StoredResult, energy: float, momentum: float, step: float | None, bands: str) -> None:
    if "arpes/kpoints" not in result.quantities:
        raise InputError("this run has no k-resolved photoemission; it needs a [probe] with kpoints")
    if bands not in BANDS:
        raise InputError(f'the bands "{bands}" are none of {", ".join(BANDS)}')
    for name, value, unit, other in (("energy", energy, "eV", "meV"), ("momentum", momentum, "1/Å", "1/nm")):
        if not 0 <= value <= 1:
            raise InputError(f"the {name} resolution must be from 0 to 1 {unit}, not {value:g}; was it in {other}?")
    if step is not None and not 0 < step <= 0.1:
        raise InputError(f"the k step must be above 0 and at most 0.1 /Å, not {step:g}")
    if step is not None and step < FINEST_STEP:
        raise TooLargeError(f"a k step of {step:g} /Å would make over a million pixels along each axis{_SMALLER}")


class _Pixels:
    """The spectra at some `places` (kx, ky, 2), as an instrument of this `resolution` in energy sees them."""

    def __init__(self, result: StoredResult, places: Floats, resolution: float) -> None:
        self._result = result
        self._resolution = resolution
        self._spectra = SpectraAt(map_tables(result), result["lattice"], places)
        self._zone_map: ZoneMap | None = None
        self.known: Mask = np.ones(places.shape[:-1], dtype=bool)
        if not has_mesh(result):
            grid = Grid(tuple(result.summary["grid"]))
            self._zone_map = ZoneMap(result["lattice"], grid, result["arpes/kpoints"], places)
            self.known = self._zone_map.nearest >= 0

    def maps(self, manifold: str, snapshots: Integers) -> Iterator[tuple[Floats, Floats]]:
        """For each snapshot, in 1/eV: (energy, probed k) and (energy, kx, ky)."""
        result = self._result
        probed = _seen(result, manifold, result.mean(f"arpes/{manifold}"), self._resolution)
        for snapshot in snapshots.tolist():
            if self._zone_map is not None and manifold not in self._spectra.manifolds:
                yield probed[snapshot].T, self._zone_map(probed[snapshot].T)
            else:
                spectra = self._spectra(manifold, result["arpes/energy"], [snapshot])[0]
                yield probed[snapshot].T, np.moveaxis(_seen(result, manifold, spectra, self._resolution), -1, 0)


def _seen(result: StoredResult, manifold: str, spectra: Floats, resolution: float) -> Floats:
    """The `spectra`, whose third axis is the energy, with this resolution."""
    energies = result["arpes/energy"]
    if manifold == "valence" and result["electrons"].max() < WEAK:
        # A weak pump leaves the valence bands nothing so far up but rounding, which could outshine a faint replica.
        spectra = spectra * (energies <= result["energies/valence"].max() + result.summary["lowest_exciton_ev"] / 2)
    if resolution == 0 or len(energies) == 1:
        return spectra
    blur = resolution / FWHM_PER_SIGMA / (energies[1] - energies[0])
    return ndimage.gaussian_filter(spectra, (0, 0, blur), mode="nearest", truncate=TRUNCATE)


def _probed_discs(result: StoredResult, discs: list[ValleyDisc], places: Floats) -> list[tuple[Integers, Mask, Mask]]:
    """For each disc whose grid points were all probed: their rows, its pixels, and those with its periodic images."""
    lattice, grid = result["lattice"], Grid(tuple(result.summary["grid"]))
    if not discs or grid.size[2] > 1:
        return []
    rows = probed_rows(result, grid.points)
    shifts = plane_vectors(2)[:, :2] @ plane_basis(lattice)

    def membership(positions: Floats) -> tuple[Integers, Mask]:
        """The number of the disc that each lies in, or −1, and whether it lies in the disc itself and not an image."""
        numbers, closest = np.full(positions.shape[:-1], -1), np.full(positions.shape[:-1], np.inf)
        home = np.zeros(numbers.shape, dtype=bool)
        for number, disc in enumerate(discs):
            for shift in shifts:
                distances = np.linalg.norm(positions - disc.centre - shift, axis=-1)
                inside = (distances <= disc.radius) & (distances < closest)
                numbers[inside], closest[inside], home[inside] = number, distances[inside], not shift.any()
        return numbers, home

    (of_points, _), (of_pixels, home) = membership(in_first_zone(grid.points, lattice)), membership(places)
    regions = [(rows[of_points == n], home & (of_pixels == n), of_pixels == n) for n in range(len(discs))]
    return [region for region in regions if (region[0] >= 0).all()]
