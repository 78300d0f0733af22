"""`tdagwph import epw` on real epw.x output for hBN."""

import os
import re
import shutil

import numpy as np
import pytest

from aiida_tdagwph.crystal.electrons.bands import bloch_states
from aiida_tdagwph.crystal.lattice.wigner_seitz import fourier_sum
from aiida_tdagwph.crystal.phonons.cutoff_term import lacks_cutoff_term
from aiida_tdagwph.crystal.phonons.modes import stable_phonons
from aiida_tdagwph.crystal.phonons.vertex import displacement_coupling, unfold_vertex
from aiida_tdagwph.formats.epw.input_file import read_epw_input
from aiida_tdagwph.formats.epw.ph_matrices import read_star
from aiida_tdagwph.formats.epw.records import read_crystal, read_data
from aiida_tdagwph.formats.epw.vectors import implied_vectors, read_vectors
from tests.formats.epw.runs import assert_same_material, material_of
from tests.models import DATA, run

TEXT_FILES = ["epw.in", "crystal.fmt", "epwdata.fmt", "vmedata.fmt"]


def test_bands_phonons_and_couplings_are_those_that_epw_prints(imported, epw_folder):
    material = imported(epw_folder)
    assert (material.filled_bands, material.spinors) == (3, False)
    rows = re.findall(r"^ +\d +\d +\d +-?\d+\.\d{4} .*E[-+]\d\d$", (epw_folder / "epw.out").read_text(), re.MULTILINE)
    table = np.loadtxt(rows).reshape(2, 4, 4, 6, 7)  # (k, band at k, band at k + q, mode, column)
    k, q = np.array([[0.25, 0.25, 0], [0.25, 0, 0]]), np.array([[0.5, 0, 0]])
    initial, final, phonons = bloch_states(material, k), bloch_states(material, k + q), stable_phonons(material, q)
    by_atom = displacement_coupling(unfold_vertex(material), final, initial)
    coupling = np.einsum("kmukn,uv->knmv", by_atom, phonons.displacements[0])
    assert np.allclose(initial.energies, table[:, :, 0, 0, 3], atol=1e-4)
    assert np.allclose(1e3 * phonons.energies, table[0, 0, 0, :, 5], atol=1e-3)
    assert table[..., 6].max() > 200
    assert np.allclose(1e3 * np.abs(coupling), table[..., 6], atol=0.1)


def test_an_imported_material_runs_and_its_origin_reaches_the_result(imported, epw_folder, tmp_path):
    imported(epw_folder, "--name", "hBN", "--gap-ev", "7.1", "--gap-source", "a table", "--note", "coarse; $HOME")
    tables = {"grid": {"size": [6, 6]}, "bands": {"conduction": 1, "valence": 2}, "time": {"stop_fs": 30}}
    result = run(tmp_path, material="material.h5", **tables)
    assert result.summary["direct_gap_ev"] == pytest.approx(7.1, abs=0.2)
    assert result["populations/total"][0, -1] > 0
    assert (result.origin["material"], result.origin["note"]) == ("hBN", "coarse; $HOME")
    assert "7.1 eV (a table)" in result.origin["gap"]
    assert "singlets" in result.origin["spin"]


def test_rounding_is_bounded_and_its_error_recorded(imported, epw_folder):
    exact, rounded = imported(epw_folder), imported(epw_folder, "--vertex-step", "1e-3")
    assert 1e-4 < np.abs(rounded.vertex.real - exact.vertex.real).max() < 5.01e-4
    errors = [float(re.search(r"at most (\S+) meV", m.origin["vertex"])[1]) for m in (exact, rounded)]
    assert errors[0] < 0.01 * errors[1] < 0.02


def test_other_encodings_cases_line_breaks_and_places_give_the_same_material(imported, epw_folder):
    clean = imported(epw_folder)
    for name, encoding in zip(TEXT_FILES, ("utf-16", "utf-8-sig", "ascii", "ascii"), strict=True):
        text = (epw_folder / name).read_text()
        text = text.upper().replace("./OUT/", "./out/") if name == "epw.in" else text.replace("   ", "\n ").lower()
        (epw_folder / name).unlink()
        (epw_folder / name.upper()).write_text(text, encoding=encoding, newline="\r\n")
    (epw_folder / "out").mkdir()
    (epw_folder / "hbn.epmatwp").rename(epw_folder / "out" / "hbn.epmatwp")
    other = imported(epw_folder)
    for name in ("lattice", "hamiltonian", "position", "force_constants", "vertex"):
        assert np.array_equal(getattr(other, name), getattr(clean, name))


@pytest.mark.parametrize("lost", [5, 100])
@pytest.mark.parametrize("name", [*TEXT_FILES, "hbn.epmatwp"])
def test_a_truncated_file_is_named(refused, epw_folder, name, lost):
    os.truncate(epw_folder / name, len((epw_folder / name).read_bytes().rstrip()) - lost)
    assert re.search(f"{name}: .*truncated", refused(epw_folder))


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("epw.in", "nk1=4, nk2=4", "nk1=6, nk2=6", "has 19 lattice vectors, but the 6×6 grid of the input file has 43"),
        ("epw.in", "nq1=2", "nq1=3", "not a multiple"),
        ("epw.in", "lpolar=.false.", "shortrange=.true.", "the vertex then loses its phases"),
        ("epw.in", "use_ws=.false.", "use_ws=T", "or use_ws was set otherwise"),
        ("epw.in", "etf_mem=1", "lifc=.true.", "force constants are then not in epwdata.fmt"),
        ("epw.in", "etf_mem=1", "lsda='up'", "magnets are not supported"),
        ("epw.in", "prefix='hbn'", "prefix='wse2'", "holds no wse2.epmatwp"),
        ("crystal.fmt", r"\A\s*2\s+6", "3 9", "it has 3 atoms, and epwdata.fmt 6 modes"),
        ("crystal.fmt", " F\n", " F\n F\n", "not in a format of Quantum ESPRESSO 6.7 to 7.5"),
        ("epwdata.fmt", r"\A\s*\S+", "-0.6", "no gap at the Fermi energy"),
        ("epwdata.fmt", r"\([^,]*,", "(NaN,", "NaN or infinity in the Hamiltonian"),
        ("vmedata.fmt", r"\([^,]*,", "(3.0,", "equivalent lattice vectors"),
    ],
)
def test_files_that_do_not_fit_are_refused(refused, epw_folder, name, old, new, message):
    text, changes = re.subn(old, new, (epw_folder / name).read_text(), count=1)
    assert changes == 1
    (epw_folder / name).write_text(text)
    assert message in refused(epw_folder)


@pytest.mark.parametrize(("value", "message"), [(np.nan, "NaN"), (0, "damaged")])
def test_a_vertex_that_was_not_written_to_its_end_is_refused(refused, epw_folder, value, message):
    vertex = np.fromfile(epw_folder / "hbn.epmatwp", dtype=complex)
    vertex[len(vertex) // 2 :] = value
    vertex.tofile(epw_folder / "hbn.epmatwp")
    assert message in refused(epw_folder)


def test_the_vertex_of_another_run_is_refused_though_its_size_fits(refused, epw_folder):
    shutil.copy(DATA / "hbn_epw_cutoff" / "hbn.epmatwp", epw_folder)
    assert "translational sum rule" in refused(epw_folder)


def test_the_wrong_couplings_of_epw_with_a_2d_cutoff_are_refused(refused):
    assert "2D Coulomb cut-off" in refused(DATA / "hbn_epw_cutoff")


@pytest.mark.parametrize("name", ["good", "skew/quadrupole_no_ws", "flat/quadrupole_7.4"])
def test_the_vectors_and_weights_that_the_settings_imply_are_those_that_epw_lists(epw_runs, name):
    folder = epw_runs / name
    crystal = read_crystal(folder / "crystal.fmt", read_data(folder / "epwdata.fmt"))
    implied, listed = implied_vectors(read_epw_input(folder / "epw.in"), crystal), read_vectors(folder / "wigner.fmt")
    assert crystal.layout == ((7, 4) if "7.4" in name else (7, 5))
    for ours, theirs in zip(implied, listed, strict=True):
        assert np.array_equal(ours, theirs)


@pytest.mark.parametrize("name", ["forms", "xml"])
def test_the_force_constants_between_the_atoms_are_those_of_the_dyn_files(epw_runs, name):
    material = material_of(epw_runs / name / "plain")
    stars = [read_star(path, 2) for path in sorted((epw_runs / name / "save").iterdir())]
    assert np.allclose(stars[0].dielectric_tensor, material.dielectric_tensor, rtol=0, atol=1e-14)
    assert sum(len(star.points) for star in stars) == 9
    for star in stars:
        points = star.points @ material.lattice.T / np.linalg.norm(material.lattice[0])
        ours = fourier_sum(points, material.phonon_grid.steps, material.force_constants)
        assert np.abs(ours - star.matrices)[:, :3, 3:].max() < 1e-5


def test_the_records_of_7_3_are_read_but_its_long_range_term_is_refused(refused, copy_of, epw_runs):
    """No epw.x 7.3 made these: they are those of 7.5 without the values that came later."""
    folder = copy_of("good", "wigner.fmt")
    lines = (folder / "crystal.fmt").read_text().splitlines()[:-2]
    lines[2] = lines[2].split()[0]
    (folder / "crystal.fmt").write_text("\n".join(lines) + "\n")
    assert_same_material(material_of(folder), material_of(epw_runs / "good"))
    (folder / "crystal.fmt").write_text("\n".join([*lines[:-1], "4.9"]) + "\n")
    assert "only for Quantum ESPRESSO 7.4 and 7.5" in refused(folder)


def test_the_vectors_that_a_file_lists_are_the_ones_used(refused, copy_of):
    folder = copy_of("good")
    lines = (folder / "wigner.fmt").read_text().splitlines(keepends=True)
    lines[1], lines[6] = lines[6], lines[1]
    (folder / "wigner.fmt").write_text("".join(lines))
    assert "equivalent lattice vectors" in refused(folder)


def test_a_vertex_from_elsewhere_is_marked_and_the_long_range_term_can_be_left_off(imported, epw_folder, tmp_path):
    plain = imported(epw_folder)
    moved = (epw_folder / "hbn.epmatwp").rename(tmp_path / "gwpt.epmatwp")
    marked = imported(epw_folder, "--vertex", moved, "--gwpt", "--no-long-range", "--substrate", "3.9")
    assert (plain.origin["coupling"], plain.long_range, plain.substrate) == ("DFPT", True, 1)
    assert (marked.origin["coupling"][:4], marked.long_range, marked.substrate) == ("GWPT", False, 3.9)
    assert "gwpt.epmatwp" in marked.origin["files"]


def test_the_cure_is_for_the_versions_before_quantum_espresso_7_1():
    versions = ["5.3.1", "5.4", "5.4.1", "5.5", "5.7", "5.8.1", "5.10", "6.0"]
    assert [version for version in versions if lacks_cutoff_term(version)] == versions[:3]
