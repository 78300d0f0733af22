"""The photoemission between the grid's points: against the grid's own, against finer grids, and as users get it."""

import numpy as np
import pytest

from aiida_tdagwph.analysis.figures.snapshots import momentum_figure, path_figure
from aiida_tdagwph.analysis.snapshots import MomentumMaps, smooth_path
from aiida_tdagwph.api import InputError, read_result, write_result
from aiida_tdagwph.crystal.excitons.images import identity
from aiida_tdagwph.crystal.excitons.inner_grid import InnerGrid
from aiida_tdagwph.crystal.excitons.mesh import FineMesh
from aiida_tdagwph.crystal.excitons.multiplets import low_excitons
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.crystal.lattice.zone_map import plane_basis
from aiida_tdagwph.crystal.low_rank import low_rank
from aiida_tdagwph.crystal.sampling import Sampling, clamped_system
from aiida_tdagwph.engine.solvers.kadanoff_baym.basis import ExcitonBasis
from aiida_tdagwph.engine.solvers.kadanoff_baym.observables.between import MeshEmission
from aiida_tdagwph.formats.labelled.any_k import SpectraAt, has_mesh, mesh_tables
from aiida_tdagwph.formats.stored.material_file import write_material
from aiida_tdagwph.selftest.checks import ANSWERS
from aiida_tdagwph.units import HBAR
from tests.finer_grid import curvatures, errors, without_mesh
from tests.models import exact_tables, honeycomb, relative_error, run, wse2_run

CLAMPED = {"phonons": {"enabled": False}}
QUANTUM = {"solver": {"method": "kadanoff-baym"}}
OFF_GRID = [[0.36, 0.31], [0.333, 0.333], [-0.3, 0.65]]


@pytest.fixture(scope="module")
def quantum():
    """A circular pump tells k from −k."""
    probe = {"times_fs": [0, 80], "energy_max_ev": 2.0}
    return wse2_run(12, 80, probe=probe, pump={"polarization": "sigma+"}, **QUANTUM)


@pytest.fixture(scope="module")
def boron_nitride(tmp_path_factory):
    """Runs of a crystal whose exciton a coarse grid holds."""
    write_material(honeycomb(), path := tmp_path_factory.mktemp("honeycomb") / "material.h5")

    def clamped(side, **probe):
        probe = {"times_fs": [0, 40], "energy_min_ev": -1.5, "energy_max_ev": 6.5} | probe
        tables = {"bands": {"conduction": 1, "valence": 1}, "pump": {"polarization": "sigma+"}}
        return wse2_run(side, 40, str(path), probe=probe, **tables, **CLAMPED)

    return clamped


def on_the_grid(result, group, manifold):
    places = result["arpes/kpoints"][:, :2] @ plane_basis(result["lattice"])
    return SpectraAt(mesh_tables(result.quantities, group), result["lattice"], places)(manifold, result["arpes/energy"])


@pytest.mark.parametrize("kind", [np.float32, complex])
def test_every_row_of_a_product_keeps_the_tolerance(kind):
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 300)
    lines = np.exp(-(((x[:, None] - x[::2]) / 0.1) ** 2)) * np.exp(
        rng.uniform(size=150) * (1j if kind is complex else 1)
    )
    left, right = low_rank(1e-20 * lines.astype(kind), 1e-3)
    allowed = 1e-3 * np.linalg.norm(lines, axis=1).max()
    assert np.linalg.norm(1e20 * left @ right - lines, axis=1).max() < allowed
    assert len(right) <= np.count_nonzero(np.linalg.svd(lines, compute_uv=False) > allowed / 2) < 30
    assert not low_rank(np.zeros((4, 3), kind), 1e-3)[0].any()


@pytest.mark.parametrize("group", ["arpes", "clamped/arpes"])
def test_at_the_grids_points_the_mesh_gives_the_grids_spectra(quantum, group):
    for manifold, tolerance in (("conduction", 3e-3), ("valence", 1e-2)):
        for ours, theirs in zip(
            on_the_grid(quantum, group, manifold), quantum.mean(f"{group}/{manifold}"), strict=True
        ):
            assert relative_error(ours, theirs) < tolerance


@pytest.mark.parametrize("group", ["arpes", "clamped/arpes"])
def test_the_holes_show_in_the_difference_of_two_snapshots(quantum, group):
    ours, theirs = on_the_grid(quantum, group, "valence"), quantum.mean(f"{group}/valence")
    whole = (np.abs(quantum["energies/valence"] - quantum["arpes/energy"][0]) > 0.1).all(axis=1)  # no line is cut
    assert relative_error(*(np.diff(spectra[:, whole].sum(axis=-1), axis=0) for spectra in (ours, theirs))) < 0.01


def test_the_clamped_replica_has_the_curvature_of_the_valence_band(quantum):
    replica, band = curvatures(quantum, "clamped/arpes")
    assert replica == pytest.approx(band, rel=0.01)
    assert curvatures(without_mesh(quantum), "clamped/arpes")[0] != pytest.approx(band, rel=0.3)


def test_clamped_nuclei_agree_with_a_finer_grid(boron_nitride):
    coarse, fine = boron_nitride(12), boron_nitride(24)
    for manifold, tolerance in (("conduction", 0.02), ("valence", 0.005)):
        now, interpolated = errors(coarse, fine, manifold)
        assert now.max() < tolerance < 0.5 < interpolated.min()


def test_points_off_the_grid_are_those_of_a_grid_that_has_them(boron_nitride):
    points = [[17 / 24, 8 / 24], [0.667, 0.333], [-9 / 24, 7 / 24]]
    coarse, fine = (boron_nitride(side, kpoints=points) for side in (18, 24))
    assert (has_mesh(coarse), has_mesh(fine)) == (True, False)
    assert np.allclose(coarse["arpes/kpoints"][:, :2], [points[0], [2 / 3, 1 / 3], points[2]], rtol=0, atol=1e-12)
    for name in ("arpes/conduction", "arpes/valence"):
        for point in range(3):
            assert relative_error(coarse[name][:, :, point], fine[name][:, :, point]) < 0.005


def test_a_moving_exciton_emits_between_the_points_what_a_finer_grid_gives_there():
    """Two grids scatter differently, so this fills one exciton by hand, and leaves its hole free."""
    material, lags, momentum = honeycomb(), np.linspace(0, 10, 8), [1 / 6, 0, 0]

    def lowest(side):
        sampling = Sampling(Grid((side, side, 1)), 1, 1)
        grid = InnerGrid.of(system := clamped_system(material, sampling), side)
        found = low_excitons(grid, system.gap - 0.5, int(system.grid.nearest(momentum)))
        return sampling, grid, found, np.exp(-1j * system.valence[..., None] * lags / HBAR).astype(np.complex64)

    sampling, grid, excitons, holes = lowest(12)
    mesh = FineMesh(material, sampling, grid.system, grid.system.gap - excitons.energies.min(), 48)
    emission = MeshEmission(mesh, ExcitonBasis(grid, [identity(grid.system)], [excitons], [], ()), holes, lags)
    filled = np.broadcast_to(np.arange(len(excitons)) == excitons.energies.argmin(), (len(lags), 1, len(excitons)))
    ours = 12**2 * emission.incoherent(filled.astype(np.complex64))[:, 0, emission.orbits].T
    _, grid, excitons, holes = lowest(24)
    by_hole = 24**2 * np.abs(excitons.amplitudes[:, excitons.energies.argmin(), None]) ** 2 * holes[:, 0]
    assert relative_error(ours[grid.grid.plus[excitons.q]], by_hole) < 0.02


def test_the_valence_bands_with_quantum_phonons_agree_with_a_finer_grid(quantum):
    coarse = wse2_run(6, 80, probe=quantum.settings["probe"] | {"clamped_reference": False}, **QUANTUM)
    now, interpolated = errors(coarse, quantum, "valence")
    assert now.max() < 0.25 < 1 < interpolated.min()


def test_a_trajectorys_valence_bands_come_closer_to_a_finer_grid_along_their_dispersion():
    coarse, fine = (wse2_run(side, 0, probe={"times_fs": [0]}, valleys={"enabled": False}) for side in (6, 9))
    now, interpolated = errors(coarse, fine, "valence")
    assert now < min(0.4, interpolated / 3)
    assert "With phonons: The path is interpolated" in path_figure(coarse).get_label()


def test_a_cut_through_the_valence_band_is_an_even_ring(quantum):
    maps, corner = MomentumMaps(quantum), 4 * np.pi / (3 * 3.3)
    offsets, image = maps.axis - corner + 1j * maps.axis[:, None], maps.at(-0.2)[1][0]
    sectors = np.where(np.abs(offsets) < 0.3, np.floor(np.angle(offsets) * 12 / np.pi) % 24, -1)
    ring = np.array([image[sectors == sector].max() for sector in range(24)])
    assert ring.min() > 0.7 * ring.max()
    assert np.mean(image[sectors >= 0] > ring.max() / 2) < 0.2  # and a thin one


def test_captions_say_how_the_spectra_were_made(quantum, tmp_path):
    write_result(quantum, tmp_path / "result.h5")
    stored = read_result(tmp_path / "result.h5")
    assert np.allclose(smooth_path(stored)[1], smooth_path(quantum)[1], rtol=1e-5, atol=0)
    for result, words in (
        (stored, "amplitudes and the bands on a 72×72 mesh"),
        (without_mesh(stored), "interpolated between"),
    ):
        for draw in (path_figure, momentum_figure):
            figure = draw(result, delays=[80])
            assert words in figure.get_label()
            assert ("interpolated" in figure.get_supxlabel()) == ("interpolated" in words)


def test_the_labelled_array_has_the_replica_and_the_valleys_electrons(quantum):
    array = quantum.arpes(bands="conduction").sel(delay=0)
    assert "amplitudes" in array.attrs["interpolation"]
    discs = sum(np.hypot(array.kx - kx, array.ky - ky) <= 0.23 for kx, ky in zip(array.K_kx, array.K_ky, strict=True))
    held = array.where(discs > 0, 0).integrate(["kx", "ky", "energy"])
    assert held == pytest.approx(np.interp(0, quantum["intensities/time"], quantum.mean("intensities/K")), rel=0.02)
    cut = array.sel(ky=0, kx=slice(1.1, 1.26)) + array.sel(ky=0, kx=slice(-1.26, -1.1)).values[::-1]
    distances = quantum["path/corners"][-1] - cut.kx.values  # from K, the path runs straight to Γ
    band = np.interp(distances, quantum["bands/distance"], quantum["bands/valence"][:, -1])
    assert np.ptp(band) > 0.15 > 5 * np.ptp(cut.idxmax("energy").values - band)


def test_quantum_phonons_take_points_off_the_grid():
    whole, listed = (wse2_run(6, 30, probe={"times_fs": [30], "kpoints": k}, **QUANTUM) for k in ("all", OFF_GRID))
    places = listed["arpes/kpoints"][:, :2] @ plane_basis(listed["lattice"])
    for group in ("arpes", "clamped/arpes"):
        spectra = SpectraAt(mesh_tables(whole.quantities, group), whole["lattice"], places)
        for name in ("conduction", "valence"):
            assert relative_error(listed.mean(f"{group}/{name}"), spectra(name, whole["arpes/energy"])) < 1e-2


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({}, "and trajectories are known only there. Other points need a material"),
        (CLAMPED | {"solver": {"method": "full"}}, "the full solver has no excitons' amplitudes"),
        (CLAMPED | {"probe": {"kpoints": [[0.1, 0, 0.5]]}}, "is not in the layer's plane"),
    ],
)
def test_points_off_the_grid_are_refused_where_no_amplitudes_give_them(tables, words):
    with pytest.raises(InputError, match=words):
        wse2_run(6, 30, **{"probe": {"kpoints": OFF_GRID}} | tables)


def test_a_system_file_has_only_its_grid():
    with pytest.raises(InputError, match="a System file has no orbitals"):
        run(ANSWERS / "exact" / "weak", **exact_tables("weak", probe={"kpoints": OFF_GRID}, **CLAMPED))
