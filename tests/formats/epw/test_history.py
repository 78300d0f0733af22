"""An input that did not write the files gives the right Material, or a refusal."""

import shutil

import pytest

from aiida_tdagwph.errors import TdagwphWarning
from tests.formats.epw.runs import assert_same_material, edit, forget_digits, material_of

READS = " epwread = .true.\n epwwrite = .false.\n"


def make_reader(path):
    edit(path, " epwwrite = .true.\n", READS)


@pytest.mark.parametrize("without", [(), ("epw1.in",), ("epw1.*", "*.out")])
def test_a_restart_without_lpolar_gives_the_right_material(copy_of, epw_runs, without):
    with pytest.warns(TdagwphWarning, match="epw.in: has no lpolar, but the run that wrote the files had lpolar"):
        material = material_of(copy_of("lpolar_restart", *without))
    assert_same_material(material, material_of(epw_runs / "good"))


@pytest.mark.parametrize("name", ["dipole_sh_isolated", "quadrupole"])
def test_a_form_that_marks_the_files_needs_no_input(copy_of, epw_runs, name):
    folder = copy_of(f"flat/{name}", "*.out")
    shutil.copy(epw_runs / "flat/plain/epw.in", folder)
    with pytest.warns(TdagwphWarning, match="the import follows the files"):
        assert_same_material(material_of(folder), material_of(epw_runs / "flat/plain"))


@pytest.mark.parametrize(
    ("files", "claimed", "message"),
    [
        ("3d", "plain", "fits lpolar with system_2d = 'no', while epw.in has no lpolar"),
        ("gaussian", "plain", "fits lpolar with system_2d = 'gaussian', while"),
        ("dipole_sh", "plain", "fits lpolar with system_2d = 'dipole_sh', while"),
        ("gaussian", "3d", "fits lpolar with system_2d = 'gaussian', while epw.in has lpolar with system_2d = 'no'"),
        ("plain", "gaussian", "fits no lpolar, while"),
        ("plain", "quadrupole", "fits no lpolar, while"),
        ("3d_6.7", "plain", "the files lack a long-range term"),
    ],
)
def test_the_vertex_alone_shows_that_the_input_was_changed(refused, copy_of, epw_runs, files, claimed, message):
    folder = copy_of(f"flat/{files}", "*.out")
    shutil.copy(epw_runs / "flat" / claimed / "epw.in", folder)
    forget_digits(folder)
    assert message in refused(folder)


@pytest.mark.parametrize(
    ("files", "claimed"),
    [
        ("flat/3d", "flat/plain"),
        ("flat/gaussian", "flat/3d"),
        ("flat/dipole_sh", "flat/plain"),
        ("flat/plain", "flat/quadrupole"),
        ("skew/gaussian", "skew/plain"),
        ("skew/plain", "skew/gaussian"),
        ("xml/gaussian_q", "xml/plain"),
    ],
)
def test_where_the_force_constants_bear_out_the_vertex_a_changed_input_does_no_harm(copy_of, epw_runs, files, claimed):
    folder = copy_of(files, "*.out")
    shutil.copy(epw_runs / claimed / "epw.in", folder)
    with pytest.warns(TdagwphWarning, match="the import follows the files"):
        assert_same_material(material_of(folder), material_of((epw_runs / files).with_name("plain")), 1e-3)


@pytest.mark.parametrize("name", ["flat/3d", "flat/gaussian", "flat/dipole_sh", "skew/gaussian"])
@pytest.mark.parametrize("witness", ["epw.in", "epw.out"])
def test_the_writers_input_or_log_serves_under_any_name(copy_of, epw_runs, name, witness):
    folder, plain = copy_of(name, "*.out"), (epw_runs / name).with_name("plain")
    (folder / "first run.txt").write_text((epw_runs / name / witness).read_text(), encoding="utf-16", newline="\r\n")
    (folder / "job.sh").write_text("cat > epw.in << END\n&inputepw\n nk1 = $N\n")
    make_reader(shutil.copy(plain / "epw.in", folder / "epw.in"))
    with pytest.warns(TdagwphWarning, match="the import follows the files"):
        assert_same_material(material_of(folder), material_of(plain), 1e-3)


@pytest.mark.parametrize("name", ["plain", "gaussian"])
def test_a_reader_serves_if_the_vertex_bears_it_out_whatever_older_runs_left(copy_of, epw_runs, name):
    folder = copy_of(f"flat/{name}", "*.out")
    make_reader(folder / "epw.in")
    assert_same_material(material_of(folder), material_of(epw_runs / "flat/plain"))
    shutil.copy(epw_runs / "flat/3d/epw.out", folder / "older.out")
    assert_same_material(material_of(folder), material_of(epw_runs / "flat/plain"))


def test_without_symmetry_the_sum_rule_tells_against_an_input_or_a_log(refused, copy_of, epw_runs):
    folder = copy_of("xml/gaussian_q", "decay.*")
    shutil.copy(epw_runs / "xml/plain/epw.in", folder)
    shutil.copy(epw_runs / "xml/dipole_sp_q/epw.out", folder)
    assert "epw.in has no lpolar, and epw.out has lpolar with system_2d = 'dipole_sp'" in refused(folder)
    (folder / "epw.out").unlink()
    make_reader(folder / "epw.in")
    assert "this input does not write the files" in refused(folder)


def test_a_vertex_from_a_run_without_lpolar_is_refused_among_files_with_it(refused, copy_of, epw_runs):
    shutil.copy(epw_runs / "good/aiida.epmatwp", folder := copy_of("lpolar_2d"))
    assert "belongs to another run" in refused(folder)


@pytest.mark.parametrize("key", ["lifc = .true.", "eig_read = .true.", "shortrange = .true.", "lsda = 'up'"])
def test_it_is_the_writer_whose_flags_count(refused, copy_of, epw_runs, key):
    folder = copy_of("good", "*.out")
    writer, reader = shutil.copy(folder / "epw.in", folder / "epw1.in"), folder / "epw.in"
    make_reader(reader)
    edit(reader, READS, f"{READS} {key}\n")
    assert_same_material(material_of(folder), material_of(epw_runs / "good"))
    edit(reader, key, "")
    edit(writer, " elph", f" {key}\n elph")
    assert f"epw1.in: {key.split()[0]} is not supported" in refused(folder)


def test_the_energies_that_eig_read_leaves_behind_give_it_away(refused, copy_of):
    ((folder := copy_of("good")) / "ksdata.fmt").touch()
    assert "ksdata.fmt: is from a run with eig_read" in refused(folder)
