"""Writes that the operating system really refuses: one line, no litter, and what was there stays whole."""

import json
import os
import resource
import shutil
import subprocess
import sys
from functools import partial

import h5py
import pytest
import tomli_w

from aiida_tdagwph.api import InputError, export_csv, read_result, write_result
from aiida_tdagwph.formats.atomic import replacing_files
from tests.models import COMMAND, DATA, exact_tables, run

RELEASED = DATA / "released"
TABLES = exact_tables("weak_damped", time={"stop_fs": 60}, solver={"device": "cpu"})


def limited(size, folder, *command, **variables):
    """As under `ulimit -f`, with files of at most `size` bytes."""
    env = os.environ | {"PYTHONDONTWRITEBYTECODE": "1"} | variables
    limit = partial(resource.setrlimit, resource.RLIMIT_FSIZE, (size, size))
    return subprocess.run(
        list(map(str, command)), cwd=folder, env=env, preexec_fn=limit, capture_output=True, text=True
    )


def contents(folder):
    return {path.relative_to(folder): path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def assert_refused(folder, name, *arguments, size=20_000):
    before, ended = contents(folder), limited(size, folder, COMMAND, *arguments)
    (line,) = ended.stderr.splitlines()
    assert line.startswith(f"Input error: {name}: cannot be written: ")
    assert ended.returncode == 2
    assert contents(folder) == before


@pytest.mark.slow
def test_a_result_and_a_checkpoint(small_run):
    (small_run / "run.toml").write_text(tomli_w.dumps(TABLES))
    shutil.copy(RELEASED / "result-1.h5", small_run / "result.h5")
    assert_refused(small_run, "result.h5", "run", "-q", "run.toml")
    saving = "run", "-q", "run.toml", "--checkpoint-every", "0"
    assert_refused(small_run, "result.h5.checkpoint/main-0.1.0of1.h5", *saving)

    earlier = shutil.copytree(RELEASED / "checkpoint-1-weak-pump", small_run / "result.h5.checkpoint")
    with h5py.File(earlier / "main-0.done.h5") as file:
        (small_run / "run.toml").write_text(tomli_w.dumps(json.loads(file.attrs["settings"])))
    before, ended = contents(small_run), limited(20_000, small_run, COMMAND, *saving)
    assert (ended.returncode, contents(small_run)) == (2, before)
    assert "File too large; raise the limit" in ended.stderr.splitlines()[-1]


# Each is written again under limits from nothing to a byte short of its size, so that HDF5 fails in every phase.
SWEEP = """
import gc, resource, sys
from pathlib import Path
import numpy as np
from aiida_tdagwph.errors import WriteError
from aiida_tdagwph.formats.labelled.arpes import export_netcdf
from aiida_tdagwph.formats.stored.checkpoint_folder import CheckpointFolder
from aiida_tdagwph.formats.stored.material_file import read_material, write_material
from aiida_tdagwph.formats.stored.result_file import write_result
from aiida_tdagwph.result import read_result
from aiida_tdagwph.formats.stored.system_file import read_system, write_system

released, path = Path(sys.argv[1]), Path("main-0.done.h5")
result = read_result(released / "result-1-probe.h5")
for write, what in [
    (write_result, result),
    (write_material, read_material(released / "material-1.h5")),
    (write_system, read_system(released / "system-1.h5")),
    (lambda *given: export_netcdf(*given, k_step_per_angstrom=0.1), result),
    (lambda arrays, _: CheckpointFolder(Path(), {}, "").write_finished(0, arrays), {"a": np.ones(10**6), "b/c": 1}),
]:
    write(what, path)
    whole, refused = path.read_bytes(), 0
    for size in np.linspace(0, len(whole) - 1, 5):
        resource.setrlimit(resource.RLIMIT_FSIZE, (int(size), -1))
        try:
            write(what, path)
        except WriteError as error:
            refused += str(error).startswith(f"{path}: cannot be written: File too large")
        gc.collect()
        resource.setrlimit(resource.RLIMIT_FSIZE, (-1, -1))
    print(refused, path.read_bytes() == whole, list(Path().iterdir()) == [path])
"""


@pytest.mark.slow
def test_every_stored_format_wherever_the_room_ends(tmp_path):
    ended = subprocess.run([sys.executable, "-Bc", SWEEP, RELEASED], cwd=tmp_path, capture_output=True, text=True)
    assert (ended.returncode, ended.stderr, ended.stdout) == (0, "", "5 True True\n" * 5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("tables/valley_spectra.csv", ["export", "-o", "tables"]),
        ("new/tables/valley_spectra.csv", ["export", "-o", "new/tables"]),
        ("movie.gif", ["export", "-o", "movie.gif"]),
        ("movie.mp4", ["export", "-o", "movie.mp4"]),
        ("merged.h5", ["merge", "-o", "merged.h5"]),
    ],
)
def test_what_is_made_from_a_result(tmp_path, name, arguments):
    if name.endswith(".mp4") and not shutil.which("ffmpeg"):
        pytest.skip("ffmpeg is not on PATH")
    export_csv(read_result(RELEASED / "result-1.h5"), tmp_path / "tables")
    assert_refused(tmp_path, name, *arguments, RELEASED / "result-1-probe.h5")


@pytest.mark.slow
@pytest.mark.parametrize(("size", "name"), [(8000, "absorption.pdf"), (60_000, "absorption.png")])
def test_a_set_of_figures(tmp_path, size, name):
    flags = "--figure", "absorption", "--format", "pdf", "--format", "png"
    assert_refused(tmp_path, f"figures/{name}", "plot", RELEASED / "result-1-probe.h5", *flags, size=size)


@pytest.mark.slow
def test_converge_ends_at_the_first_result_that_it_cannot_keep(small_run):
    write_result(run(small_run, **TABLES), small_run / "result.h5")
    before, ended = contents(small_run), limited(20_000, small_run, COMMAND, "converge", "result.h5")
    assert (ended.returncode, contents(small_run)) == (2, before)
    assert ended.stderr.count("Running with") == ended.stderr.count("cannot be written") == 1


def test_no_module_is_compiled_to_disk_under_a_limit(tmp_path):
    """Python would store it cut short. This limit is too high for that."""
    script = "import sys; from aiida_tdagwph.cli import main; main(['--version'], standalone_mode=False); "
    script += "print(sys.dont_write_bytecode)"
    assert limited(10**9, tmp_path, sys.executable, "-c", script, PYTHONDONTWRITEBYTECODE="").stdout.endswith("True\n")


def test_output_that_cannot_be_printed(tmp_path):
    ended = limited(0, tmp_path, "sh", "-c", '"$0" info "$1" > log', COMMAND, RELEASED / "result-1.h5")
    assert ended.stderr.splitlines()[0].startswith("Input error: the output: cannot be written: File too large")
    assert "Traceback" not in ended.stderr


def test_an_export_removes_the_tables_of_an_earlier_one_but_no_other_file(tmp_path):
    export_csv(read_result(RELEASED / "result-1-probe.h5"), tmp_path)
    (measured := tmp_path / "absorption.csv").write_text("energy (eV),absorbance\n1.7,0.1\n")
    files = export_csv(read_result(RELEASED / "result-1.h5"), tmp_path)
    assert len(files) < 7
    assert set(tmp_path.iterdir()) == {*files, measured}


def test_no_file_of_a_set_moves_if_one_cannot(tmp_path):
    (tmp_path / "a").write_text("earlier")
    (tmp_path / "b").mkdir()
    before = contents(tmp_path)
    with pytest.raises(InputError, match="b: is not an ordinary file"), replacing_files(tmp_path) as scratch:  # noqa: PT012
        (scratch / "a").write_text("later")
        (scratch / "b").write_text("later")
    assert contents(tmp_path) == before
