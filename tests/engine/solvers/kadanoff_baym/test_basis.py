"""Symmetry, the inner grid and the cut-off save work, and must change little."""

import numpy as np
import pytest

from aiida_tdagwph.crystal.coulomb.interaction import Keldysh
from aiida_tdagwph.crystal.excitons import images
from aiida_tdagwph.crystal.excitons.blocks import bethe_salpeter
from aiida_tdagwph.crystal.excitons.inner_grid import InnerGrid
from aiida_tdagwph.crystal.excitons.multiplets import low_excitons, lowest_excitons
from aiida_tdagwph.crystal.excitons.scattering import Sources, inner_coupling
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.crystal.sampling import Sampling, clamped_system, with_vibrations
from aiida_tdagwph.engine.solvers.kadanoff_baym import model
from aiida_tdagwph.formats.stored.material_file import BUNDLED, read_material
from tests.models import honeycomb, relative_error, wse2_run

METHOD = {"method": "kadanoff-baym"}


def system_of(name, side):
    if name == "honeycomb":
        return clamped_system(honeycomb(), Sampling(Grid((side, side, 1)), 1, 1, gap=7.25, screening=Keldysh(10.0)))
    return clamped_system(read_material(BUNDLED / f"{name}.h5"), Sampling(Grid((side, side, 1))))


@pytest.mark.parametrize("name", ["wse2", "wse2-gw", "honeycomb"])
def test_the_image_of_an_exciton_is_an_exciton(name):
    system, q = system_of(name, 6), 8
    symmetries, (energies, vectors) = (
        images.crystal_symmetries(system),
        np.linalg.eigh(bethe_salpeter(system, q, *system.pairs(q))),
    )
    assert len(symmetries) == 12
    for symmetry in symmetries:
        there, image = int(symmetry.operation.points[q]), symmetry.image(system, q, vectors[:, :4])
        residuals = bethe_salpeter(system, there, *system.pairs(there)) @ image - image * energies[:4]
        assert np.linalg.norm(residuals, axis=0).max() < 0.01


def test_davidsons_method_finds_every_exciton_below_the_cut_off():
    system = system_of("wse2", 18)
    for q in (0, 57):
        exact = lowest_excitons(system, q, 60)
        found = np.linalg.eigvalsh(low_excitons(InnerGrid(system, (1, 1, 1)), 2.0, q).hamiltonian)
        assert 0 < np.count_nonzero(exact < 2.0) < len(exact)
        assert found[found < 2.0] == pytest.approx(exact[exact < 2.0], abs=2e-4)


def test_an_exciton_that_fits_the_inner_supercell_is_that_of_the_fine_grid():
    system, q = system_of("honeycomb", 36), 39  # a momentum off the inner grid
    energies, vectors = np.linalg.eigh(bethe_salpeter(system, q, *system.pairs(q)))
    coarse = low_excitons(InnerGrid(system, (2, 2, 1)), energies[0] + 0.01, q)
    levels, rotation = np.linalg.eigh(coarse.hamiltonian)
    assert levels[0] == pytest.approx(energies[0], abs=1e-3)
    assert abs(np.vdot(vectors[:, 0], coarse.amplitudes @ rotation[:, 0])) > 0.9999


@pytest.mark.parametrize(("polarization", "operations"), [("x", 12), ("sigma+", 6)])
def test_symmetry_changes_nothing(prepared, monkeypatch, polarization, operations):
    tables = {"solver": METHOD, "pump": {"polarization": polarization}, "phonons": {"temperature_k": 300}}
    monkeypatch.setattr(model, "_doorways", lambda *_: ([], 0.0))  # their choice depends on the order of the excitons
    symmetric = wse2_run(6, 60, **tables)
    monkeypatch.setattr(model, "crystal_symmetries", lambda system: [images.identity(system)])
    plain = wse2_run(6, 60, **tables)
    assert [len(run.model.basis.group) for run in prepared] == [operations, 1]
    assert relative_error(symmetric["electrons"], plain["electrons"]) < 5e-3  # it averages over the pump's direction
    orbits = np.eye(72)[prepared[0].carriers.electron_orbits]  # sums over them hold no direction
    ours, theirs = (result.mean("electrons").reshape(-1, 72) @ orbits for result in (symmetric, plain))
    assert relative_error(ours, theirs) < 2e-3
    for name in ("holes", "polarization"):
        assert relative_error(symmetric[name], plain[name]) < 2e-3, name


@pytest.mark.slow
def test_the_inner_grid_gives_the_matrix_elements_of_the_fine_one():
    """A short screening length makes the exciton small enough for a supercell of 12×12. The momenta are off it."""
    material, sampling = read_material(BUNDLED / "wse2.h5"), Sampling(Grid((24, 24, 1)), screening=Keldysh(15.0))
    system, strengths = with_vibrations(clamped_system(material, sampling), material, sampling, False), []
    for grid in (InnerGrid(system, (1, 1, 1)), InnerGrid(system, (2, 2, 1))):
        first, *others = (low_excitons(grid, lowest_excitons(system, q, 1)[0] + 0.03, q) for q in (25, 48, 101))
        coupling, sources = inner_coupling(grid, system.vibrations), Sources(grid, [first], 1e-3)
        elements = [sources.matrix_elements(coupling, final.q, final.amplitudes) for final in others]
        strengths.append(np.array([(np.abs(g) ** 2).sum(axis=(0, 1)) for g in elements]))
    for fine, inner in zip(*strengths, strict=True):
        assert relative_error(inner, fine) < 0.1


@pytest.mark.slow
def test_doorways_stand_for_the_excitons_above_the_cut_off():
    """With them the shift of the absorption line is that of a far higher cut-off."""
    tables = {"absorption": {"energy_min_ev": 1.2, "energy_max_ev": 1.6}}
    low, high = (wse2_run(6, 28, **tables, solver=METHOD | {"cutoff_ev": cutoff}) for cutoff in (0.25, 1.0))
    peaks = [result.summary["absorption_peak_ev"] - result.summary["photon_energy_ev"] for result in (low, high)]
    assert peaks[0] == pytest.approx(peaks[1], rel=0.1)
