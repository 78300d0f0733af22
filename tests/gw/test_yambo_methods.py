"""Which calculation Yambo's files belong to, and which method made them. The jobs are real unless a test edits them."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

from aiida_tdagwph.errors import InputError, MismatchError
from aiida_tdagwph.formats.stored.material_file import read_material
from aiida_tdagwph.gw.yambo import read_run

pytestmark = pytest.mark.filterwarnings("ignore:.*splits a degeneracy")
AVERAGED, NO_REPORT, NO_RIM_W = "W averaged around each q", "no report of yambo lists", "yambo ran without RIM_W"


@pytest.fixture(autouse=True)
def copy(yambo_jobs, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(yambo_jobs, tmp_path / "jobs"))


@pytest.fixture
def imported_from(tdagwph, gw_files):
    def call(jobs):
        options = f"--material={gw_files / 'material.h5'}", f"--epw={gw_files / 'epw'}"
        outcome = tdagwph("import", "yambo", *jobs.split(), *options)
        assert outcome.exit_code == 0, outcome.stderr
        return read_material(Path("material_gw.h5"))

    return call


def read(jobs):
    return read_run([Path(job) for job in jobs.split()], Path("SAVE"))


def gap(run):
    """At K."""
    return float(np.diff(run.table.energies[2, 2:4])[0])


def remove_reports(pattern="*"):
    for path in Path().glob(f"r-{pattern}"):
        path.unlink()


def edit(path, **values):
    with h5py.File(path, "r+") as file:
        for name, value in values.items():
            file.pop(name, None)
            file[name] = np.frombuffer(value.ljust(100).encode(), "S1")[None] if isinstance(value, str) else value


def test_split_unfragmented_and_classic_files_give_the_material_of_the_whole_run(imported_from):
    """`no_chimod` has the kernel "none", as all of Yambo 5.1's screenings have."""
    whole = imported_from("gw")
    assert whole.origin["gap"].startswith(f"G0W0 by Yambo on 3×3 with {AVERAGED}, 2.55 Ry and 23 bands")
    assert "gw_warning" not in whole.origin
    for jobs in "k12 k3 screening", "whole", "classic/gw", "no_chimod":
        other = imported_from(jobs)
        assert other.origin == whole.origin
        assert other.self_energy.shifts == pytest.approx(whole.self_energy.shifts, abs=1e-5)
        assert other.self_energy.remainder == pytest.approx(whole.self_energy.remainder, abs=1e-5)
        assert other.interaction.direct == pytest.approx(whole.interaction.direct, abs=1e-6)


@pytest.mark.parametrize("jobs", ["filled empty screening", "k3 screening k12", "k12 gw", "gw plain evgw"])
def test_jobs_may_share_states_and_come_in_any_order_and_the_first_calculation_counts(jobs):
    run = read(jobs)
    assert run.table.energies == pytest.approx(read("gw").table.energies, abs=1e-4)
    assert (run.method, run.details, run.warnings) == ("G0W0", AVERAGED, ())


@pytest.mark.parametrize(
    ("jobs", "difference"),
    [
        ("k12 plain screening", "its RIM_W is False, and not True"),
        ("k3 evgw", "its start of G is earlier GW energies"),
        ("filled bands16 screening", "its QP_X_bands is 1 16, and not 1 23"),
    ],
)
def test_parts_of_different_calculations_are_refused(jobs, difference):
    with pytest.raises(MismatchError, match=difference):
        read(jobs)


def test_parts_that_differ_in_a_shared_state_are_refused_whatever_they_record():
    with h5py.File("empty/ndb.QP", "r+") as file:
        file["QP_E"][:, 0] += 1e-3  # Hartree
    with pytest.raises(MismatchError, match=r"a state that both have differs by 0\.027 eV"):
        read("filled empty gw")


def test_another_jobs_rim_w_is_not_credited(imported_from):
    assert gap(read("plain gw")) - gap(read("gw")) == pytest.approx(2.75, abs=0.01)
    origin = imported_from("plain gw").origin
    assert origin["gw_warning"].startswith(NO_RIM_W)
    assert "with one small q" in origin["gap"]


def test_a_report_is_known_by_its_energies_wherever_it_and_the_job_were_moved():
    Path("plain").rename("renamed")
    Path("reports").mkdir()
    for path in Path().glob("r-*"):
        path.rename("reports" / path)
    Path("r_binary").write_bytes(b"\x89HDF\0")
    assert [warning[:23] for warning in read("renamed gw").warnings] == [NO_RIM_W]


def test_the_report_of_an_earlier_run_in_the_same_folder_is_not_believed():
    shutil.copy("plain/ndb.QP", "gw")
    assert read("gw").warnings[0].startswith(NO_RIM_W)
    remove_reports("plain_*")
    run = read("gw")
    assert run.details == "an unknown treatment of q → 0"
    assert run.warnings[0].startswith(NO_REPORT)
    assert run.warnings[0].endswith("whether it had RIM_W")


def test_a_report_without_rim_w_still_warns_if_its_energies_are_not_those_on_disk():
    with h5py.File("plain/ndb.QP", "r+") as file:
        file["QP_E"][:, 0] += 0.02
    assert read("plain gw").warnings[0].startswith(NO_RIM_W)


def test_the_lost_plane_waves_of_another_set_up_are_not_blamed_on_this_run(yambo_files):
    shutil.copy(yambo_files / "failures/lost_shells/r-gw_setup", ".")
    assert read("gw").warnings == ()


@pytest.mark.parametrize(
    ("jobs", "expected"),
    [
        ("evgw", f"evGW: earlier GW energies in G, earlier GW energies in the screening, {AVERAGED}"),
        ("evgw0 screening", f"evGW0: earlier GW energies in G, {AVERAGED}"),
        ("scissor screening", f"GW: a scissor in the screening, {AVERAGED}"),
        ("cohsex", "static COHSEX: one small q"),
        ("real_axis cohsex", "G0W0: full frequency, one small q"),
        ("mpa gw", "G0W0: multipoles, one small q"),
    ],
)
def test_the_method_has_its_true_name(jobs, expected):
    run = read(jobs)
    assert f"{run.method}: {run.details}" == expected


def test_the_kernel_of_evgw_says_so_although_its_header_does_not(imported_from):
    origin = imported_from("evgw").origin
    assert origin["gap"].startswith("evGW by Yambo")
    assert origin["kernel"].endswith("its screening has earlier GW energies")
    assert read("evgw").kernel_note != read("evgw0 screening").kernel_note == ""


def test_without_reports_evgw_is_still_not_called_g0w0():
    remove_reports()
    assert [read(jobs).method for jobs in ("evgw", "scissor", "gw")] == ["evGW or evGW0", "GW", "G0W0"]
    assert "may not be those of DFT" in read("evgw").kernel_note
    edit("evgw/ndb.QP", Xp_energies_xc_KIND="Slater exchange(X)+Perdew & Zunger(C)+ E < gw/ndb.QP + @E Fit")
    assert read("evgw").method == "evGW"


@pytest.mark.parametrize("gone", ["nothing", "screening_*"])
def test_a_scissor_that_yambo_recorded_and_did_not_apply_is_not_credited(gone):
    remove_reports(gone)
    run = read("reused screening")
    assert gap(run) == pytest.approx(gap(read("gw")), abs=1e-4)
    assert run.method == "G0W0"
    assert "but reused an earlier one as it was" in run.warnings[0]


def test_the_gap_and_the_kernel_each_name_their_own_screening():
    """The three shortest G in the plane, and their opposites, have 2.18 Ry."""
    fewer, other = read("fewer screening"), read("screening bands16")
    assert (fewer.cutoff_ry, fewer.bands) == (pytest.approx(2.18, abs=0.005), 23)
    assert (other.cutoff_ry, other.bands) == (pytest.approx(2.55, abs=0.005), 16)
    assert fewer.kernel_note == other.kernel_note == "; its screening has 2.55 Ry and 23 bands"


def test_a_job_of_the_same_name_in_another_working_directory_is_another_job():
    shutil.copytree("failures/killed", "elsewhere")
    shutil.copy("bands16/ndb.pp", "gw")
    assert read("gw").kernel_note == "; its screening has 2.55 Ry and 16 bands"


def test_a_screening_that_an_unfinished_run_began_to_replace_is_refused():
    """As a run with 16 bands leaves it if it is killed after the header."""
    shutil.copy("bands16/ndb.pp", "gw")
    shutil.copy(next(Path("failures/killed").glob("r-gw*")), "r-gw_01")
    with pytest.raises(MismatchError, match="its fragments may be of both"):
        read("gw")


@pytest.mark.parametrize(
    ("jobs", "message"),
    [
        ("hf screening", "only Hartree-Fock energies"),
        ("ip gw", 'ndb.QP: it was made with Chimod= "IP"'),
        ("real_axis", "ndb.em1d lacks the static screening"),
        ("merged screening", "give the jobs that it merged"),
    ],
)
def test_other_methods_are_refused_by_name(jobs, message):
    with pytest.raises(InputError, match=message):
        read(jobs)


def test_a_fragment_that_was_being_written_at_a_kill_is_refused():
    """It has its full size, and yambo itself goes on from it without an error."""
    assert Path("failures/killed/ndb.pp_fragment_3").stat().st_size == Path("gw/ndb.pp_fragment_3").stat().st_size
    shutil.copy("failures/killed/ndb.pp_fragment_3", "gw")
    with pytest.raises(InputError, match="is unfinished"):
        read("gw").screening.finite.inverse(1)


@pytest.mark.parametrize("size", [3, 200, 20_000])
def test_a_truncated_classic_file_is_refused(size):
    path = Path("classic/gw/ndb.pp_fragment_2")
    path.write_bytes(path.read_bytes()[:size])
    with pytest.raises(InputError, match="fragment_2: is truncated"):
        read("classic/gw").screening.finite.inverse(0)


def as_version_5_1(iterations=(0, 0), kind=402):
    """Edited as its source writes these files."""
    header = {"HEAD_VERSION": [5.0, 1, 2], "HEAD_REVISION": [21871.0]}
    edit("gw/ndb.pp", X_TDDFT_KERNEL="none", **header)
    edit("gw/ndb.QP", PARS=[7.0, 3, 18, *iterations, 29], QP_DB_kind=[kind], **{"QP_X_xc-Kernel": "none"}, **header)
    with h5py.File("gw/ndb.QP", "r+") as file:
        file.pop("QP_X_Hxc_Kernel", None)


def test_version_5_1_is_read_with_its_own_iterations():
    expected = read("gw").table.energies
    as_version_5_1()
    assert np.array_equal(read("gw").table.energies, expected)
    assert read("gw").method == "G0W0"
    as_version_5_1((3, 0), kind=404)
    assert read("gw").method == "evGW0"
    as_version_5_1((0, 3))
    with pytest.raises(InputError, match="made with GWIter"):
        read("gw")


@pytest.mark.parametrize(
    ("path", "values", "message"),
    [
        ("gw/ndb.QP", {"HEAD_VERSION": [5.0, 0, 4]}, r"from Yambo 5\.0, and 5\.1 or later is needed"),
        ("gw/ndb.QP", {"QP_El-Ph_correlation": [1]}, "include phonons"),
        ("gw/ndb.QP", {"G_wavefunctions_xc_KIND": "SC COHSEX"}, "states of yambo_sc"),
        ("gw/ndb.QP", {"G_energies_xc_KIND": ""}, "whether its method is G0W0 or a self-consistent one"),
        ("gw/ndb.pp", {"HEAD_R_LATT": [7.0, 36, 7, 36]}, "on a grid of 36 points"),
    ],
)
def test_edited_headers_of_other_versions_programs_and_grids_are_refused(path, values, message):
    edit(path, **values)
    with pytest.raises((InputError, MismatchError), match=message):
        read("gw")
