"""Cuts through the k-resolved photoemission, and how they become images."""

import numpy as np
from scipy.interpolate import PchipInterpolator

from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.crystal.electrons.bands import MANIFOLDS
from aiida_tdagwph.crystal.lattice.grid import Grid, plane_vectors
from aiida_tdagwph.crystal.lattice.zone_map import ZoneMap, map_reach, plane_basis
from aiida_tdagwph.datasets import StoredResult
from aiida_tdagwph.engine.observables.expansion import FAINT
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.labelled.any_k import (
    SpectraAt,
    band_shares,
    has_mesh,
    map_tables,
    map_text,
    mesh_tables,
    mesh_text,
    probed_rows,
)
from aiida_tdagwph.formats.labelled.valley_discs import valley_discs
from aiida_tdagwph.methods.solvers import is_linear

PIXELS = 161  # along each side of a smooth map, and along the path
FINE_PIXELS = 241  # the same where the spectra are known at any k, and their lines are thin
UNCERTAIN = 1e-4  # of a snapshot's peak; below it the sum of terms is mostly its error, and a map stays black


def covers_path(result: StoredResult) -> bool:
    """Whether the spectra are known all along the path."""
    known = "arpes/kpoints" in result.quantities and "path/kpoints" in result.quantities
    return known and (has_mesh(result) or bool((probed_rows(result, result["path/kpoints"]) >= 0).all()))


def constant_energy_cut(result: StoredResult, energy: float) -> Floats:
    """(snapshot, probed k), 1/eV: the mean intensity at one energy."""
    return np.sum([_cut(result, manifold, energy) for manifold in _manifolds_at(result, energy)], axis=0)


def _cut(result: StoredResult, manifold: str, energy: float) -> Floats:
    numbers = np.arange(len(result["arpes/energy"]))
    weights = (1 - np.abs(numbers - np.interp(energy, result["arpes/energy"], numbers))).clip(0)
    return result.mean(f"arpes/{manifold}") @ weights


def _manifolds_at(result: StoredResult, energy: float) -> tuple[str, ...]:
    """Those that a cut shows."""
    energies = result["arpes/energy"]
    if not energies[0] - 1e-9 <= energy <= energies[-1] + 1e-9:
        raise InputError(f"{energy:g} eV is outside the probed energies, {energies[0]:g} to {energies[-1]:g} eV")
    # A weak pump leaves the valence bands nothing so far up but rounding, which could outshine a faint replica.
    far_above = energy > result["energies/valence"].max() + result.summary["lowest_exciton_ev"] / 2
    return ("conduction",) if far_above and is_linear(result.summary["solver"]) else MANIFOLDS


class MomentumMaps:
    """Cuts at constant energy through a square around the first zone, whose pixels are at `axis` in 1/Å."""

    def __init__(self, result: StoredResult) -> None:
        self._result = result
        tables = map_tables(result)
        self.axis = map_reach(result["lattice"]) * np.linspace(-1, 1, FINE_PIXELS if tables else PIXELS)
        self._spectra = SpectraAt(tables, result["lattice"], np.stack(np.meshgrid(self.axis, self.axis), axis=-1))

    def at(self, energy: float, snapshots: slice | list[int] = slice(None)) -> tuple[Floats, Floats]:
        """1/eV: the values (snapshot, point) that set a colour scale, and the images (snapshot, ky, kx)."""
        result = self._result
        if not self._spectra.manifolds:
            cut = constant_energy_cut(result, energy)[snapshots]
            return cut, smooth_maps(result, cut)[1]
        images = np.sum([self._images(name, energy, snapshots) for name in _manifolds_at(result, energy)], axis=0)
        return images.reshape(len(images), -1), images

    def _images(self, manifold: str, energy: float, snapshots: slice | list[int]) -> Floats:
        if manifold not in self._spectra.manifolds:
            return smooth_maps(self._result, _cut(self._result, manifold, energy)[snapshots], len(self.axis))[1]
        values = self._spectra(manifold, np.array([energy]), snapshots)[..., 0]
        peaks = self._result.mean(f"arpes/{manifold}").max(axis=(1, 2), keepdims=True)
        return values * (values > UNCERTAIN * np.maximum(peaks, FAINT * peaks.max())[snapshots])


def telling_energies(result: StoredResult) -> list[float]:
    """The strongest of the excitons' replicas, and a cut through the top of the valence bands, if probed."""
    energies = result["arpes/energy"]
    replica = energies[result.mean("arpes/conduction").sum(axis=(0, 1)).argmax()]
    below = result["energies/valence"].max() - 0.2
    return [float(energy) for energy in (replica, below) if energies[0] <= energy <= energies[-1]]


def after_onset(images: Floats, delays: Floats) -> Floats:
    """The brightest of a movie's images and those after it. The faint onset sets no scale."""
    return images[delays >= delays[images.reshape(len(images), -1).max(axis=1).argmax()]]


def brightening(conduction: Floats, valence: Floats) -> tuple[float, float, float]:
    """Factors for these two stacks of images that let one colour scale show both, and the top of that scale."""
    conduction_peak, valence_peak = saturation(conduction), valence.max()
    weight = float(valence_peak > 1e-3)  # less is only rounding, in energies far from the valence bands
    factor = max(1.0, float(f"{weight * valence_peak / conduction_peak:.1g}")) if conduction_peak else 1.0
    return factor, weight, float(max(weight * valence_peak, factor * conduction_peak, 1e-300))


def saturation(images: Floats) -> float:
    """Where a shared colour scale ends, so that late and broad snapshots stay visible beside early, sharp ones."""
    peaks = images.reshape(len(images), -1).max(axis=1)
    return float(min(peaks.max(), 2 * peaks[peaks >= 0.02 * peaks.max()].min()))


def pixel_edges(centres: Floats) -> Floats:
    """Between the centres, and on the outermost two."""
    if len(centres) == 1:
        return centres + np.array([-0.005, 0.005])
    return np.concatenate([centres[:1], (centres[1:] + centres[:-1]) / 2, centres[-1:]])


def smooth_maps(result: StoredResult, values: Floats, count: int = PIXELS) -> tuple[Floats, Floats]:
    """A square around the first zone: its pixels' k in 1/Å, and images (..., ky, kx) of `values` (..., probed k).

    A pixel whose nearest grid point was not probed is NaN.
    """
    axis, grid = map_reach(result["lattice"]) * np.linspace(-1, 1, count), Grid(tuple(result.summary["grid"]))
    zone_map = ZoneMap(result["lattice"], grid, result["arpes/kpoints"], np.stack(np.meshgrid(axis, axis), axis=-1))
    return axis, np.where(zone_map.nearest < 0, np.nan, zone_map(values))


def smooth_path(result: StoredResult, group: str = "arpes", count: int | None = None) -> tuple[Floats, Floats, Floats]:
    """Even distances along the path, and there the conduction and the valence spectra (snapshot, distance, energy)."""
    if not has_mesh(result, group):
        return _interpolated_path(result, group, count or PIXELS)
    distances, lattice = np.linspace(0, result["path/corners"][-1], count or FINE_PIXELS), result["lattice"]
    corners = result["path/corner_points"][:, :2] @ plane_basis(lattice)
    places = np.column_stack([np.interp(distances, result["path/corners"], axis) for axis in corners.T])
    spectra, energies = SpectraAt(mesh_tables(result.quantities, group), lattice, places), result["arpes/energy"]
    return distances, spectra("conduction", energies), spectra("valence", energies)


def _interpolated_path(result: StoredResult, group: str, count: int) -> tuple[Floats, Floats, Floats]:
    """The excitons' replicas are interpolated at constant energy.

    The valence bands rise by more than their width from one grid point to the next, so each band's intensity is carried
    along its dispersion.
    """
    rows, known, energies = probed_rows(result, result["path/kpoints"]), result["path/distance"], result["arpes/energy"]
    conduction, valence = (result.mean(f"{group}/{name}")[:, rows] for name in ("conduction", "valence"))
    distances = np.linspace(known[0], known[-1], count)
    with np.errstate(over="ignore"):  # the slopes of the faintest tails
        replicas = PchipInterpolator(known, np.sqrt(conduction.clip(0)), axis=1)(distances) ** 2
    at_points, between = (
        np.array([np.interp(places, result["bands/distance"], band) for band in result["bands/valence"].T]).T
        for places in (known, distances)
    )
    shares = band_shares(at_points, energies)
    bands = np.zeros_like(replicas)
    for point, hat in enumerate(np.eye(len(known))):
        weights = np.interp(distances, known, hat)
        near = np.flatnonzero(weights)
        for share, shifts in zip(shares[point], (between[near] - at_points[point]).T, strict=True):
            for snapshot, spectrum in zip(bands, valence[:, point] * share, strict=True):
                snapshot[near] += weights[near, None] * np.interp(energies - shifts[:, None], energies, spectrum, 0, 0)
    return distances, replicas, bands


def interpolation_note(result: StoredResult, maps: bool = True, path: bool = True) -> str:
    """How `MomentumMaps` and `smooth_path` fill the space between the grid's points, for a caption."""
    if has_mesh(result):
        return map_text(result)
    notes = [map_text(result)] * maps
    if path and covers_path(result):
        notes.append(
            f"The path is interpolated between its {len(result['path/distance'])} grid points: the replicas by "
            "monotone cubics at constant energy, and the valence bands linearly along their dispersion."
        )
    return " ".join(notes)


def path_note(result: StoredResult) -> str:
    """The same for the path of a run and of the one without phonons beside it."""
    note = interpolation_note(result, maps=False)
    if has_mesh(result) or not has_mesh(result, "clamped/arpes"):
        return note
    return f"With phonons: {note} Without phonons: The spectra are {mesh_text(result, 'clamped/arpes')}."


def valley_marks(result: StoredResult) -> list[tuple[str, float, float]]:
    """Labels for a map, with their kx and ky in 1/Å: Γ, and of each valley the disc that lies furthest to the right."""
    shifts, marks = plane_vectors(1)[:, :2] @ plane_basis(result["lattice"]), []
    for name in result.valleys:
        centres = np.concatenate([disc.centre + shifts for disc in valley_discs(result) if disc.name == name])
        lengths = np.linalg.norm(centres, axis=1)
        kx, ky = max(centres[lengths < lengths.min() + 1e-6].round(6).tolist())
        marks.append((name, kx, ky))
    return marks + [("Γ", 0.0, 0.0)] * all(np.hypot(kx, ky) > 1e-6 for _, kx, ky in marks)
