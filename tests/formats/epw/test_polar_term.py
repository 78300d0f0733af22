"""A run with lpolar or quadrupoles gives the Material of the same run without them."""

import re
from dataclasses import replace

import numpy as np
import pytest

from aiida_tdagwph.crystal.electrons.bands import bloch_states
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.crystal.phonons.modes import stable_phonons
from aiida_tdagwph.crystal.phonons.vertex import displacement_coupling, unfold_vertex
from aiida_tdagwph.errors import InputError, TdagwphWarning
from aiida_tdagwph.formats.epw.input_file import format_epw_input
from aiida_tdagwph.formats.epw.polar_term import PolarTerm
from aiida_tdagwph.formats.epw.records import read_crystal, read_data, read_vertex
from aiida_tdagwph.units import BOHR
from tests.formats.epw.runs import assert_same_material, edit, forget_digits, material_of


@pytest.mark.parametrize(
    ("name", "plain", "form"),
    [
        ("lpolar_2d", "good", "dipole_sp"),
        ("flat/3d", "flat/plain", "no"),
        ("flat/gaussian", "flat/plain", "gaussian"),
        ("flat/dipole_sh", "flat/plain", "dipole_sh"),
        ("flat/dipole_sh_isolated", "flat/plain", "dipole_sh"),
        ("flat/quadrupole", "flat/plain", "quadrupole"),
        ("flat/quadrupole_7.4", "flat/plain", "quadrupole"),
        ("skew/gaussian", "skew/plain", "gaussian"),
        ("skew/quadrupole", "skew/plain", "quadrupole"),
        ("skew/quadrupole_3d", "skew/plain", "no"),
        ("skew/quadrupole_no_ws", "skew/plain", "quadrupole"),
        ("forms/3d", "forms/plain", "no"),
        ("forms/3d_q", "forms/plain", "no"),
        ("forms/gaussian_q", "forms/plain", "gaussian"),
        ("forms/dipole_sp_q", "forms/plain", "dipole_sp"),
        ("forms/dipole_sh_q", "forms/plain", "dipole_sh"),
        ("forms/quadrupole_q", "forms/plain", "quadrupole"),
        ("xml/gaussian_q", "xml/plain", "gaussian"),
        ("xml/dipole_sp_q", "xml/plain", "dipole_sp"),
        ("xml/quadrupole_q", "xml/plain", "quadrupole"),
        ("even/dipole_sh_q", "even/plain", "dipole_sh"),
    ],
)
def test_each_form_of_the_term_is_added_back(epw_runs, name, plain, form):
    material = material_of(epw_runs / name)
    # At q = 0 the stacked slab's formula cancels most of epw.x's digits.
    stacked = {"flat/dipole_sh": 1e-3, "forms/dipole_sh_q": 1e-3, "even/dipole_sh_q": 2e-3}
    assert_same_material(material, material_of(epw_runs / plain), stacked.get(name, 2e-4))
    assert f"system_2d = '{form}' added back" in material.origin["phonons"]
    assert "borne out by ph.x's" in material.origin["phonons"]


@pytest.mark.parametrize(
    ("name", "used"),
    [("3d_q", True), ("quadrupole_q", True), ("gaussian_q", False), ("dipole_sp_q", False), ("dipole_sh_q", False)],
)
def test_the_record_says_whether_the_run_used_its_quadrupoles(epw_runs, name, used):
    origin = material_of(epw_runs / "forms" / name).origin
    assert ("Quadrupole tensor is correctly read" in (epw_runs / "forms" / name / "epw.out").read_text()) == used
    assert ("lpolar and quadrupole.fmt" in origin["phonons"]) == used
    assert ("quadrupole.fmt (SHA-256" in origin["files"]) == used
    assert ("the run did not use quadrupole.fmt" in origin["files"]) != used


def test_the_record_has_the_size_of_the_term_and_what_bears_it_out(epw_runs):
    runs = [epw_runs / "forms" / name for name in ("dipole_sp_q", "plain")]
    short, whole = (read_vertex(run / "hbn.epmatwp", read_data(run / "epwdata.fmt")) for run in runs)
    separation = float(re.findall(r"L +(\S+) Bohr with IFC", (runs[0] / "epw.out").read_text())[-1]) * BOHR
    restored, plain = (material_of(run).origin for run in runs)
    assert f"L = {separation:.2f} Å; up to {np.abs(whole - short).max():.2f} eV/Å in the vertex" in restored["phonons"]
    assert "borne out by ph.x's dyn files and by the vertex's symmetry and sum rule" in restored["phonons"]
    assert "no long-range term taken out" in plain["phonons"]
    assert "the decay files show them to be of one run" in plain["files"]


@pytest.mark.parametrize("name", ["good", "lpolar_2d"])
@pytest.mark.parametrize("log", ["ph1.out", "ph2.out", "ph3.out"])
def test_couplings_are_within_1_percent_of_the_largest_of_ph(imported, epw_runs, name, log):
    material, text = imported(epw_runs / name), (epw_runs / "good" / log).read_text()
    to_crystal = material.lattice.T / np.linalg.norm(material.lattice[0])
    q, k = (np.rint(3 * np.loadtxt(re.findall(f"{x} coord.:(.*)", text), ndmin=2) @ to_crystal) / 3 for x in "qk")
    table = np.loadtxt(text.splitlines()[2:]).reshape(4, 4, 6, -1)  # (band at k, band at k + q, mode, column)
    initial, final, phonons = bloch_states(material, k), bloch_states(material, k + q), stable_phonons(material, q)
    by_atom = displacement_coupling(unfold_vertex(material), final, initial)[0, :, :, 0]
    squares = np.abs(1e3 * np.einsum("mun,uv->nmv", by_atom, phonons.displacements[0])) ** 2
    levels = initial.energies[0], final.energies[0], phonons.energies[0]
    degenerate = [np.abs(energies[:, None] - energies) < 1e-4 for energies in levels]
    means = np.einsum("an,bm,cv,nmv->abc", *(d / d.sum(axis=1, keepdims=True) for d in degenerate), squares)
    frozen = (np.abs(table[..., 3] - levels[0][:, None, None]) < 1e-3) & (
        np.abs(table[..., 4] - levels[1][:, None]) < 1e-3
    )
    counted = frozen & (levels[2] > 0)
    assert counted.sum() >= 48
    assert np.abs(np.sqrt(means) - table[..., 6])[counted].max() < 0.01 * table[..., 6][counted].max()
    assert np.allclose(1e3 * levels[2][3:], table[0, 0, 3:, 5], atol=0.2)


@pytest.mark.parametrize("name", ["quadrupole", "quadrupole_no_ws"])
def test_quadrupoles_need_no_list_of_vectors_and_their_file_may_be_written_otherwise(copy_of, epw_runs, name):
    folder = copy_of(f"skew/{name}", "wigner.fmt", "quadrupole.fmt")
    title, *rows = (epw_runs / "skew" / name / "quadrupole.fmt").read_text().splitlines()
    rows = [row.replace(" ", ", ") + "d0  from ABINIT" for row in reversed(rows)]
    (folder / "QUADRUPOLE.FMT").write_text("\n".join([title, "", *rows]), encoding="utf-16", newline="\r\n")
    assert_same_material(material_of(folder), material_of(epw_runs / "skew/plain"))


def test_quadrupoles_that_are_lost_cut_short_or_changed_are_refused(refused, copy_of, epw_runs):
    folder = copy_of("flat/quadrupole", "quadrupole.fmt")
    assert "put that run's quadrupole.fmt beside it" in refused(folder)
    text = (epw_runs / "flat/quadrupole/quadrupole.fmt").read_text()
    (folder / "quadrupole.fmt").write_text(text[:-20])
    assert "one row for each of 2 atoms" in refused(folder)
    (folder / "quadrupole.fmt").write_text(text.replace("-", ""))
    assert "does not have the quadrupoles that the run used, which epw.out lists" in refused(folder)
    (folder / "epw.out").unlink()
    assert "quadrupole.fmt was changed since the run" in refused(folder)
    forget_digits(folder)
    with pytest.warns(TdagwphWarning, match="To have (it|that) checked"):
        assert "the crystal's symmetry" in refused(folder)


def test_a_quadrupole_file_that_the_run_did_not_use_changes_nothing(copy_of, epw_runs):
    folder = copy_of("lpolar_2d")
    (folder / "quadrupole.fmt").write_text((epw_runs / "flat/quadrupole/quadrupole.fmt").read_text())
    assert_same_material(material_of(folder), material_of(epw_runs / "good"))


def test_born_charges_that_epw_erased_are_missed(epw_runs):
    with pytest.warns(TdagwphWarning, match="system_2d without lpolar erases them"):
        material = material_of(epw_runs / "flat/no_lpolar")
    assert not material.long_range
    assert np.abs(material.vertex - material_of(epw_runs / "flat/plain").vertex).max() < 2e-4


@pytest.mark.parametrize(
    ("name", "cause"), [("3d_q", "a quadrupole.fmt"), ("dipole_sp_q", "system_2d"), ("quadrupole_q", "system_2d")]
)
def test_without_lpolar_the_arrays_are_whole_and_the_lost_born_charges_are_missed(epw_runs, name, cause):
    with pytest.warns(TdagwphWarning, match=f"{cause} without lpolar erases them"):
        material = material_of(epw_runs / "forms" / f"{name}_no_lpolar")
    plain = material_of(epw_runs / "forms/plain")
    assert_same_material(material, replace(plain, born_charges=0 * plain.born_charges, long_range=False))


def test_without_lpolar_the_gaussian_form_takes_nothing_out(epw_runs):
    assert_same_material(material_of(epw_runs / "forms/gaussian_q_no_lpolar"), material_of(epw_runs / "forms/plain"))


@pytest.mark.parametrize("without", [(), ("quadrupole.fmt",), ("quadrupole.fmt", "*.out", "decay.*")])
def test_the_quadrupoles_of_7_2_are_refused_even_if_their_file_is_gone(refused, copy_of, without):
    """Their term is 0.83 eV/Å."""
    assert "only for Quantum ESPRESSO 7.4 and 7.5" in refused(copy_of("q_no_lpolar_7.2", *without))


def test_6_7_never_reads_a_quadrupole_file(copy_of, epw_runs):
    material = material_of(epw_runs / "q_no_lpolar_6.7")
    assert_same_material(material, material_of(copy_of("q_no_lpolar_6.7", "quadrupole.fmt")))
    assert material.origin["files"].endswith("to be of one run; the run did not use quadrupole.fmt")


def test_what_was_not_checked_is_refused_by_name(refused, epw_runs, epw_folder, copy_of):
    assert "only for Quantum ESPRESSO 7.4 and 7.5" in refused(epw_runs / "flat/3d_6.7")
    assert "'dipole_sh' can be undone only if" in refused(epw_runs / "skew/dipole_sh_isolated")
    (epw_folder / "quadrupole.fmt").touch()
    forget_digits(epw_folder)
    assert "quadrupole.fmt: The term of lpolar or of a quadrupole.fmt" in refused(epw_folder)
    edit((folder := copy_of("lpolar_2d")) / "epw.in", "dipole_sp", "octupole")
    assert "system_2d = 'octupole' is not supported" in refused(folder)
    with pytest.raises(InputError, match="lpolar is not supported"):
        format_epw_input({"lpolar": True})


def test_the_slab_is_refused_where_no_symmetry_tells_how_epw_summed(epw_runs):
    data = read_data(epw_runs / "flat/dipole_sh/epwdata.fmt")
    term = PolarTerm(
        "dipole_sh", read_crystal(epw_runs / "flat/dipole_sh/crystal.fmt", data), data, Grid((3, 3, 1)), None
    )
    with pytest.raises(InputError, match="less symmetry than its lattice"):
        term.restored_springs(np.zeros((9, 6, 6), complex), np.array([np.eye(3), -np.eye(3)]))
