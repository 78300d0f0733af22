import os
import subprocess
import sys

import h5py
import numpy as np
import pytest

from aiida_tdagwph.api import InputError, TdagwphWarning, read_result, simulate, write_result


def refusal(tdagwph, folder, status=2):
    """Run, and check that the failure changed nothing in the folder."""
    (folder / "result.h5").write_text("an earlier result")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    outcome = tdagwph("run", folder / "run.toml", "-o", folder / "result.h5")
    assert outcome.exit_code == status
    assert {path: path.read_bytes() for path in folder.iterdir()} == before
    return outcome.stderr


def test_command_runs_from_any_folder_with_a_progress_bar_and_no_aiida(tmp_path, small_run):
    program = "import sys; sys.modules['aiida'] = None; from aiida_tdagwph.cli import main; main()"
    done = subprocess.run(
        [sys.executable, "-c", program, "run", "run/run.toml"], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert "dynamics 100%" in done.stderr
    assert "weak-pump" in done.stdout
    with h5py.File(tmp_path / "result.h5") as ours, h5py.File(small_run / "expected.h5") as expected:
        assert (ours.attrs["format"], ours.attrs["version"]) == ("tdagwph-result", 1)
        assert ours["electrons"].attrs["axes"] == "trajectory time k conduction"
        assert np.allclose(ours["electrons"], expected["electrons"], atol=1e-12)


def test_what_is_not_computed_as_asked_is_said():
    tables = {"material": "wse2", "grid": {"size": [2, 2]}, "pump": {"duration_fs": 2}, "time": {"stop_fs": 1}}
    with pytest.warns(TdagwphWarning) as caught:
        result = simulate(tables)
    assert "misses the band edge" in str(caught[0].message)
    assert "no valley populations" in str(caught[1].message)
    assert result.warnings == [str(warning.message) for warning in caught]


@pytest.mark.parametrize(
    ("name", "index", "value", "message"),
    [
        ("kernel", (1, 0, 0, 0, 2, 1, 0), 0.3, "the kernel is not Hermitian: at q = (0, 0.3333, 0)"),
        ("kernel", (0,) * 7, np.nan, '"kernel" holds NaN'),
        ("dipole", (2, 1, 0, 0), np.nan, '"dipole" holds NaN or infinity, first at index (2, 1, 0, 0)'),
        ("coupling/valence", (0,) * 5, np.inf, '"coupling/valence" holds NaN'),
        ("energies/conduction", (0, 0), 9.0, "ascending order"),
        ("energies/valence", (0, 0), 3.0, "needs a gap"),
        ("phonon_energies", (3, 1), -0.01, "mode 2 at q = (0.5, 0, 0) is unstable: -80.7 /cm"),
        ("grid", 0, 3, "its axes must be (k=9, c)"),
    ],
)
def test_a_bad_system_is_refused(tdagwph, small_run, name, index, value, message):
    with h5py.File(small_run / "system.h5", "r+") as file:
        file[name][index] = value
    error = refusal(tdagwph, small_run)
    assert message in error
    assert "system.h5" in error


def test_damaged_and_foreign_files_are_refused(tdagwph, small_run):
    with h5py.File(small_run / "phonons.h5", "r+") as file:
        file["amplitudes"][0, 0, 0] = np.nan
    assert '"amplitudes" holds NaN' in refusal(tdagwph, small_run)
    with h5py.File(small_run / "system.h5", "r+") as file:
        del file["dipole"]
    assert 'the dataset "dipole" is missing' in refusal(tdagwph, small_run)
    with h5py.File(small_run / "system.h5", "r+") as file:
        file.attrs["version"] = 2
    assert "upgrade the package" in refusal(tdagwph, small_run)
    os.truncate(small_run / "system.h5", 5000)
    assert "truncated" in refusal(tdagwph, small_run)


@pytest.mark.parametrize(
    ("text", "status", "message"),
    [
        ("[phonons]\ntemprature_k = 5", 2, 'did you mean "temperature_k"?'),
        ("[grid]\nsize = [8, 8]\n[valleys]", 2, "the 8×8 grid misses the K valley"),
        ("[grid]\nsize = [9, 9]\n[valleys]", 2, "the 9×9 grid misses the Q valley"),
        ("[grid]\nsize = [6, 6]\n[valleys]\nradius_per_angstrom = 0.5", 2, "overlap"),
        ("[grid]\nsize = [6, 6, 2]", 2, "one point along its third axis"),
        ("[grid]\nsize = [6, 6]\n[bands]\nvalence = 1", 2, "splits a degeneracy"),
        ("[grid]\nsize = [6, 6]\n[bands]\ngap_ev = 0.2", 2, "binds it by more than the gap"),
        ("[grid]\nsize = [6000, 6000]", 3, "GB of memory"),
        ("[grid]\nsize = [6, 6]\n[phonons]\ntrajectories = 1000000\n[time]\nstop_fs = 1e6", 3, "fewer trajectories"),
        ("[probe]\ntimes_fs = [0, 2000]", 2, "a delay of 2000 fs, after the run's end at 1000 fs"),
        ('[probe]\nkpoints = "line"', 2, "use one of all, path, valleys, none"),
        ("[grid]\nsize = [6, 6]\n[probe]\nkpoints = [[0.1, 0]]", 2, "(0.1, 0, 0) is not on the 6×6 grid"),
        ("[grid]\nsize = [6, 6]\n[probe]\nenergy_min_ev = 5", 2, "energy_min_ev = 5 must be below energy_max_ev"),
        ('[grid]\nsize = [4, 4]\n[probe]\nkpoints = "valleys"', 2, "this run has no valleys"),
        ('[grid]\nsize = [4, 4]\n[probe]\nkpoints = "path"', 2, 'the 4×4 grid misses the point "K"'),
        ("[grid]\nsize = [12, 12]\n[probe]\nfwhm_fs = 50000", 3, "a shorter pulse"),
        ("[grid]\nsize = [12, 12]\n[probe]\nenergy_step_ev = 1e-6", 3, "fewer kpoints, times or energies"),
        ('[grid]\nsize = [6, 6]\n[path]\nlabels = ["G", "X"]', 2, 'the point "X" is not known'),
        ("[path]\npoints = [[0, 0], [0.5, 0]]", 2, 'needs one of "labels" for each'),
        ('[[valleys.discs]]\nname = "a/b"\ncentres = [[0, 0]]', 2, "plain letters and digits"),
        ('[[valleys.discs]]\nname = "X"\ncentre = [[0, 0]]', 2, 'has no key "centre"; did you mean "centres"?'),
        ('[[valleys.discs]]\nname = "X"\ncentres = [0, 0]', 2, "a list of points"),
        ("[damping]\ndephasing_fs = 50", 2, 'needs [solver] method = "full"'),
        ("[damping]\nlifetime_fs = 10\ndephasing_fs = 50", 2, "no coherence outlives its carriers"),
        ("[[pump.pulses]]\ncentre_fs = -80\n[time]\nstart_fs = -30", 2, "cuts off the pump, which begins at -105 fs"),
        ("[[pump.pulses]]\ncenter_fs = 5", 2, '[pump.pulses] has no key "center_fs"; did you mean "centre_fs"?'),
        ("[pump]\npulses = 2", 2, "as a [[pump.pulses]] table"),
        ('[pump]\ntable = "e.csv"\nduration_fs = 5', 2, '"duration_fs" would do nothing'),
        ('[pump]\ntable = "e.csv"', 2, "e.csv: cannot be read"),
        ("[grid]\nsize = [6, 6]\n[solver]\nranks_per_trajectory = 2", 2, "but the job has 1"),
        (
            '[grid]\nsize = [6, 6]\n[pump]\nfield_v_per_angstrom = 1e-9\n[probe]\n[solver]\nmethod = "full"',
            2,
            "rounding",
        ),
        ('[absorption]\n[solver]\nmethod = "reference"', 2, 'needs [solver] method = "weak-pump"'),
    ],
)
def test_a_bad_request_is_refused(tdagwph, tmp_path, text, status, message):
    (tmp_path / "run.toml").write_text(f'material = "wse2"\n{text}')
    assert message in refusal(tdagwph, tmp_path, status)


def test_a_full_disk_leaves_no_half_written_result(tdagwph, small_run, monkeypatch):
    def full(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(h5py.Group, "create_dataset", full)
    assert "No space left" in refusal(tdagwph, small_run)


def test_the_output_is_checked_first(tdagwph, small_run):
    assert "one of the inputs" in tdagwph("run", small_run / "run.toml", "-o", small_run / "system.h5").stderr
    assert "does not exist" in tdagwph("run", small_run / "run.toml", "-o", small_run / "no" / "r.h5").stderr


def test_a_result_is_read_back_whole_and_not_mistaken_for_a_system(small_run):
    result = simulate(small_run / "run.toml")
    write_result(result, small_run / "system.h5")
    again = read_result(small_run / "system.h5")
    assert (again.summary, again.settings, again.origin) == (result.summary, result.settings, result.origin)
    assert all(np.array_equal(again[name], result[name]) for name in result.quantities)
    with pytest.raises(InputError, match='a "tdagwph-system" file is needed'):
        simulate(small_run / "run.toml")
