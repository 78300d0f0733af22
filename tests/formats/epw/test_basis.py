"""Bad Wannier bases and vertices are refused at import, and a run is told of those in a stored Material."""

import shutil
from dataclasses import replace

import numpy as np
import pytest

from aiida_tdagwph.crystal.electrons.basis_check import check_basis, warn_of_basis
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.crystal.phonons.vertex_symmetry import warn_of_vertex
from aiida_tdagwph.errors import InputError, TdagwphWarning
from aiida_tdagwph.formats.epw import folder as epw
from aiida_tdagwph.formats.epw.removed_term import Finding
from aiida_tdagwph.formats.stored.material_file import bundled_materials, read_material, write_material
from tests.formats.epw.runs import edit, material_of
from tests.models import DATA


@pytest.fixture(scope="module")
def good(epw_runs):
    return material_of(epw_runs / "good")


@pytest.mark.parametrize("without", [("*.wout",), ("*.out",), ("*.out", "*.wout")])
def test_a_bad_basis_is_refused_with_its_logs_or_without(refused, copy_of, without):
    message = refused(copy_of("bad_wannier", *without))
    assert "break the crystal's symmetry" in message
    assert "the gap is 4.22 eV on the 3×3 grid and closes between its points" in message
    assert ("the spreads reach 27.1 Å²" in message) == (len(without) == 1)


def test_spreads_alone_refuse_a_basis_if_they_are_of_its_functions(refused, copy_of, epw_runs):
    folder = copy_of("good")
    shutil.copy(epw_runs / "bad_wannier/aiida.wout", folder)
    assert "spreads of up to 1.4 Å²" in material_of(folder).origin["bands"]
    edit(folder / "epw.out", " 1.41510", "11.41510")
    assert "the spreads reach 11.4 Å² (limit 7.6)" in refused(folder)


def test_a_good_basis_at_half_the_cells_height_is_not_refused_for_its_false_spreads(epw_runs, good):
    with pytest.warns(TdagwphWarning, match=r"31.3 Å².*z = c/2"):
        raised = material_of(epw_runs / "raised")
    assert np.allclose(np.abs(raised.hamiltonian), np.abs(good.hamiltonian), atol=1e-3)


def with_hopping(material, energy, cells):
    """Boron's p_z, which makes the conduction band, hops to these cells."""
    hamiltonian = material.hamiltonian.copy()
    steps = np.array(cells)
    hamiltonian[material.electron_grid.number(np.concatenate([steps, -steps])), 0, 0] += energy
    return replace(material, hamiltonian=hamiltonian)


@pytest.mark.parametrize("rounding", [0, 2e-4])
def test_broken_symmetry_alone_is_a_warning_and_then_a_refusal(good, rounding):
    good = replace(good, atom_positions=good.atom_positions + np.array([[rounding, 0, 0], [0, 0, 0]]))
    with pytest.warns(TdagwphWarning, match="may interpolate poorly: the bands break the crystal's symmetry"):
        check_basis(with_hopping(good, 0.02, [[1, 0, 0]]), None, "hBN")
    with pytest.raises(InputError, match="not fit for interpolation: the bands break the crystal's symmetry"):
        check_basis(with_hopping(good, 0.2, [[1, 0, 0]]), None, "hBN")


@pytest.mark.parametrize(("hopping", "outcome"), [(0.1, None), (0.4, TdagwphWarning), (1.0, InputError)])
def test_a_gap_that_falls_between_the_points_is_found_though_the_bands_are_symmetric(good, hopping, outcome):
    """Two flat bands, 4 eV apart, and a hopping whose minimum is at no special point and off the 4×4 grid."""
    grid = Grid((4, 4, 1))
    hamiltonian = np.zeros((16, 4, 4), complex)
    hamiltonian[0] = np.diag([4, 0, 0, 0])
    arrays = {"position": np.zeros((16, 4, 4, 3), complex), "vertex": np.zeros((9, 6, 16, 4, 4), complex)}
    flat = replace(good, electron_grid=grid, hamiltonian=hamiltonian, **arrays)
    material = with_hopping(flat, hopping, [[1, -1, 0], [2, 1, 0], [1, 2, 0]])
    if outcome is None:
        check_basis(material, None, "model")
    else:
        with pytest.raises(outcome, match=r"(poorly|interpolation): the gap is \S+ eV on the 4×4 grid and falls to"):
            check_basis(material, None, "model")


def test_functions_that_ran_into_the_vacuum_show_in_their_centres(good):
    with pytest.warns(TdagwphWarning, match="a centre lies 3.0 Å outside the layer"):
        warn_of_basis(replace(good, centres=good.centres + np.array([0, 0, 3])))


@pytest.mark.parametrize("name", [*bundled_materials(), DATA / "released" / "material-1.h5"])
def test_the_bundled_and_released_materials_raise_no_doubt(name, recwarn):
    material = read_material(name)
    warn_of_basis(material)
    warn_of_vertex(material)
    assert not recwarn


@pytest.mark.parametrize(
    ("name", "tell", "message"),
    [("bad_wannier", warn_of_basis, "not fit for interpolation"), ("lpolar_2d", warn_of_vertex, "long-range term")],
)
def test_a_material_that_was_stored_unchecked_opens_and_is_warned_of(
    epw_runs, monkeypatch, tmp_path, name, tell, message
):
    for step in "check_basis", "check_vertex_symmetry":
        monkeypatch.setattr(epw, step, lambda *_: None)
    monkeypatch.setattr(epw, "removed_term", lambda *_, **__: Finding(None, []))
    write_material(material_of(epw_runs / name), tmp_path / "material.h5")
    with pytest.warns(TdagwphWarning, match=message):
        tell(read_material(tmp_path / "material.h5"))
