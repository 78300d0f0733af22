"""`tdagwph import epw` on real epw.x output for hBN."""

import os
import re
import shutil

import numpy as np
import pytest

from aiida_tdagwph.crystal.electrons.bands import bloch_states
from aiida_tdagwph.crystal.phonons.cutoff_term import lacks_cutoff_term
from aiida_tdagwph.crystal.phonons.modes import stable_phonons
from aiida_tdagwph.crystal.phonons.vertex import displacement_coupling, unfold_vertex
from aiida_tdagwph.formats.epw.input_file import read_epw_input
from aiida_tdagwph.formats.epw.records import read_crystal, read_data
from aiida_tdagwph.formats.epw.vectors import implied_vectors
from aiida_tdagwph.formats.stored.material_file import read_material
from tests.models import DATA, run

TEXT_FILES = ["epw.in", "crystal.fmt", "epwdata.fmt", "vmedata.fmt"]


@pytest.fixture
def imported(tdagwph, tmp_path):
    def call(folder, *options):
        outcome = tdagwph("import", "epw", folder, "-o", tmp_path / "material.h5", *options)
        assert outcome.exit_code == 0, outcome.stderr
        return read_material(tmp_path / "material.h5")

    return call


@pytest.fixture
def refused(tdagwph, tmp_path):
    def call(folder):
        (tmp_path / "output").mkdir()
        outcome = tdagwph("import", "epw", folder, "-o", tmp_path / "output" / "material.h5")
        assert outcome.exit_code == 2
        assert list((tmp_path / "output").iterdir()) == []
        return outcome.stderr

    return call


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
        ("epw.in", "lpolar=.false.", "lpolar=.true.", "wrong for a monolayer"),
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


def rewrite_as(folder, version):
    """The same numbers in the records that the source of a later version writes. No such epw.x made them."""
    settings = read_epw_input(folder / "epw.in")
    vectors = implied_vectors(settings, read_crystal(folder / "crystal.fmt", read_data(folder / "epwdata.fmt")))
    lines = (folder / "crystal.fmt").read_text().splitlines()
    lines[2] += " 1" * (version >= 7.4)
    lines = [*lines[:-1], " T", lines[-1], " 0.0", *[" 0.0", " 0"] * (version >= 7.5)]
    (folder / "crystal.fmt").write_text("\n".join(lines) + "\n")
    (folder / "vmedata.fmt").write_text((folder / "vmedata.fmt").read_text().replace("\n", "\n (7.0,0.0)\n"))
    if version >= 7.4:
        lists = vectors.electrons, vectors.phonons, vectors.vertex[0]
        rows = [f"{a:6}{b:6}{c:6}   1.00000000000000000E+000\n1\n" for own in lists for a, b, c in own]
        (folder / "wigner.fmt").write_text(" ".join(str(len(own)) for own in lists) + " 1 1\n" + "".join(rows))


@pytest.mark.parametrize("version", [7.3, 7.4, 7.5])
def test_the_records_of_later_versions_give_the_same_material(imported, epw_folder, version):
    clean = imported(epw_folder)
    rewrite_as(epw_folder, version)
    other = imported(epw_folder)
    for name in ("lattice", "centres", "hamiltonian", "position", "force_constants", "vertex"):
        assert np.array_equal(getattr(other, name), getattr(clean, name))


def test_the_vectors_that_a_file_lists_are_the_ones_used(refused, epw_folder):
    rewrite_as(epw_folder, 7.5)
    header, first, weight, second, *rest = (epw_folder / "wigner.fmt").read_text().splitlines(keepends=True)
    (epw_folder / "wigner.fmt").write_text("".join([header, second, weight, first, *rest]))
    assert "equivalent lattice vectors" in refused(epw_folder)


def test_epws_own_quadrupole_term_is_refused(refused, epw_folder):
    (epw_folder / "quadrupole.fmt").touch()
    assert "quadrupole.fmt: makes epw.x take its own long-range term out" in refused(epw_folder)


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
