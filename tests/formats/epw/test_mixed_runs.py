"""Files of different runs in one folder, and files that were changed after the run, never pass silently."""

import shutil

import numpy as np
import pytest

from aiida_tdagwph.errors import TdagwphWarning
from tests.formats.epw.runs import assert_same_material, edit, material_of

WITNESSES = "decay.*", "*.out"


def scale_quadrupoles(path, factor):
    table = np.loadtxt(path, skiprows=1) * [1, 1, *[factor] * 6]
    np.savetxt(path, table, fmt=["%d"] * 2 + ["%.8f"] * 6, header="changed")


@pytest.mark.parametrize(
    ("run", "name", "other", "witness"),
    [
        ("forms/plain", "epwdata.fmt", "forms/gaussian_q", "decay.dynmat"),
        ("forms/plain", "epwdata.fmt", "forms/localised", "decay.H"),
        ("forms/plain", "vmedata.fmt", "forms/localised", "decay.v"),
        ("forms/plain", "hbn.epmatwp", "forms/localised", "decay.epmatp"),
        ("forms/plain", "crystal.fmt", "strained", "decay.H"),
        ("forms/plain", "hbn.epmatwp", "strained", "decay.epmatp"),
        ("forms/dipole_sp_q", "vmedata.fmt", "forms/quadrupole_q", "decay.r"),
        ("xml/plain", "hbn.epmatwp", "xml/dipole_sp_q", "decay.epmatp"),
    ],
)
def test_the_decay_files_name_the_file_of_another_run(refused, copy_of, epw_runs, run, name, other, witness):
    shutil.copy(epw_runs / other / name, folder := copy_of(run))
    message = refused(folder)
    assert f"{name}: is not of the run that wrote" in message
    assert f"that run's {witness}" in message


def test_decay_files_that_are_all_of_another_run_or_damaged_are_passed_over(copy_of, epw_runs):
    folder, plain = copy_of("forms/plain"), material_of(epw_runs / "forms/plain")
    for path in (epw_runs / "strained").glob("decay.*"):
        shutil.copy(path, folder)
    (folder / "decay.r").write_text("# Spatial decay\n 4.5 0.0\n 4.5")
    material = material_of(folder)
    assert_same_material(material, plain)
    assert "of one run" not in material.origin["files"]


def test_a_vertex_from_gwpt_need_not_fit_the_decay_files(imported, refused, copy_of, epw_runs):
    folder = copy_of("forms/plain")
    (1.2 * np.fromfile(folder / "hbn.epmatwp", dtype=complex)).tofile(folder / "hbn.epmatwp")
    assert "If you changed the file on purpose, remove decay.epmatp" in refused(folder)
    assert np.allclose(imported(folder, "--gwpt").vertex, 1.2 * material_of(epw_runs / "forms/plain").vertex, atol=1e-5)


@pytest.mark.parametrize(
    ("run", "name", "other", "message"),
    [
        ("forms/plain", "epwdata.fmt", "forms/gaussian_q", "force constants fit lpolar with system_2d = 'gaussian', b"),
        ("forms/gaussian_q", "epwdata.fmt", "forms/plain", "force constants fit no lpolar, but"),
        ("forms/dipole_sp_q", "epwdata.fmt", "forms/plain", "force constants fit no lpolar, but"),
        ("forms/dipole_sp_q", "epwdata.fmt", "forms/quadrupole_q", "are not those of ph.x"),
        ("forms/dipole_sp_q", "vmedata.fmt", "forms/quadrupole_q", "It fits lpolar with system_2d = 'dipole_sp'"),
        ("forms/gaussian_q", "vmedata.fmt", "forms/3d_q", "It fits lpolar with system_2d = 'gaussian'"),
        ("skew/plain", "hbn.epmatwp", "skew/gaussian", "the vertex fits lpolar with system_2d = 'gaussian'"),
        ("skew/gaussian", "hbn.epmatwp", "skew/plain", "the vertex fits no lpolar"),
        ("skew/quadrupole", "hbn.epmatwp", "xml/dipole_sp_q", "belongs to another run"),
    ],
)
def test_the_arrays_alone_show_that_they_lack_different_terms(refused, copy_of, epw_runs, run, name, other, message):
    shutil.copy(epw_runs / other / name, folder := copy_of(run, *WITNESSES))
    assert message in refused(folder)


def test_force_constants_that_lack_an_unknown_term_are_warned_of_and_dyn_files_refuse_them(refused, copy_of, epw_runs):
    shutil.copy(epw_runs / "forms/dipole_sp_q/epwdata.fmt", folder := copy_of("forms/plain", *WITNESSES))
    with pytest.warns(TdagwphWarning, match="the force constants are not those of ph.x"):
        material_of(folder)
    for number, path in enumerate(sorted((epw_runs / "forms/save").iterdir()), 1):
        (folder / f"HBN.DYN{number}").write_text(path.read_text(), encoding="utf-16", newline="\r\n")
    assert "the force constants are not those of ph.x" in refused(folder)


def test_after_xml_the_dyn_files_must_vouch_for_the_force_constants(refused, copy_of, epw_runs, tmp_path):
    folder = copy_of("xml/dipole_sp_q", *WITNESSES)
    with pytest.warns(TdagwphWarning, match="nothing shows that epwdata.fmt lacks the term of lpolar"):
        assert "ph.x's" not in material_of(folder).origin["phonons"]
    shutil.copytree(epw_runs / "xml/save", tmp_path / "save")
    assert "borne out by ph.x's dyn files" in material_of(folder).origin["phonons"]
    shutil.copy(epw_runs / "xml/plain/epwdata.fmt", folder)
    assert "the force constants fit no lpolar" in refused(folder)


def test_dyn_files_of_another_run_or_damaged_ones_do_no_harm(copy_of, epw_runs, tmp_path):
    folder = copy_of("xml/gaussian_q")
    shutil.copytree(epw_runs / "forms/save", tmp_path / "save")
    for source in epw_runs / "xml/save/hbn.dyn_q2.xml", epw_runs / "forms/save/hbn.dyn_q2":
        (folder / source.name).write_bytes(source.read_bytes()[:1500])
    assert_same_material(material_of(folder), material_of(epw_runs / "xml/plain"))


@pytest.mark.parametrize("run", ["forms/quadrupole_q", "forms/3d_q", "skew/quadrupole", "skew/quadrupole_3d"])
def test_the_arrays_alone_show_a_change_of_the_quadrupoles_by_a_thousandth(refused, copy_of, run):
    folder = copy_of(run, *WITNESSES)
    scale_quadrupoles(folder / "quadrupole.fmt", 1.001)
    assert "quadrupole.fmt was changed since the run" in refused(folder)


def test_after_xml_the_log_or_the_dyn_files_must_vouch_for_the_quadrupoles(refused, copy_of, epw_runs, tmp_path):
    folder = copy_of("xml/quadrupole_q")
    assert "borne out by the quadrupoles in epw.out" in material_of(folder).origin["phonons"]
    scale_quadrupoles(folder / "quadrupole.fmt", 1.001)
    assert "does not have the quadrupoles that the run used" in refused(folder)
    (folder / "epw.out").unlink()
    with pytest.warns(TdagwphWarning, match="is taken to be the file that the run used"):
        material_of(folder)
    shutil.copytree(epw_runs / "xml/save", tmp_path / "save")
    assert "quadrupole.fmt was changed since the run" in refused(folder)


def test_the_data_outweigh_a_log_with_other_quadrupoles(copy_of, epw_runs):
    edit((folder := copy_of("forms/3d_q")) / "epw.out", "-2.19400", "-1.00000")
    assert_same_material(material_of(folder), material_of(epw_runs / "forms/plain"))


@pytest.mark.parametrize(
    ("run", "other"),
    [("forms/plain", "strained"), ("forms/plain", "forms/localised"), ("forms/dipole_sp_q", "forms/quadrupole_q")],
)
def test_a_log_with_another_cell_other_centres_or_another_l_is_warned_of(copy_of, epw_runs, run, other):
    shutil.copy(epw_runs / other / "epw.out", folder := copy_of(run))
    with pytest.warns(TdagwphWarning, match="epw.out: does not have the cell, the Wannier centres or the L of"):
        assert_same_material(material_of(folder), material_of(epw_runs / "forms/plain"))
    shutil.copy(epw_runs / run / "epw.out", folder / "slurm-12.out")
    assert_same_material(material_of(folder), material_of(epw_runs / "forms/plain"))
