"""`tdagwph setup --install`. A script stands in for micromamba here; CI installs its programs with the real one."""

import json
import os
import shlex
import subprocess
from pathlib import Path

import pytest
from aiida.manage import get_config

from aiida_tdagwph.errors import InputError
from aiida_tdagwph.profile.computer import has_yambo, local_codes
from aiida_tdagwph.profile.conda import install_packages
from tests.workflows.crystals import ESPRESSO_75, YAMBO, needs_espresso_75, needs_yambo

MANAGER = """#!/bin/sh
PATH=/usr/bin:/bin
echo "$*" >> "$0.calls"
mkdir -p "$4/bin" && cd "$4/bin"
if [ -e "$0.fails" ]; then echo "nothing provides $8"; exit 1; fi
for name in pw.x ph.x epw.x pw2bgw.x p2y yambo mpirun; do
    printf '#!/bin/sh\\necho PWSCF v.7.5 Ver. 5.3\\n' > $name && chmod +x $name
done
"""


@pytest.fixture
def manager(aiida_profile, tmp_path, monkeypatch):
    """The only program on PATH."""
    (path := tmp_path / "conda").write_text(MANAGER)
    path.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    for name in ("MAMBA_EXE", "CONDA_EXE"):
        monkeypatch.delenv(name, raising=False)
    yield path
    Path(get_config().dirpath, "tdagwph-programs.json").unlink(missing_ok=True)


def calls(manager):
    return [line.split() for line in manager.with_suffix(".calls").read_text().splitlines()]


def test_it_installs_once_from_conda_forge_alone_and_the_codes_need_no_path(manager, tdagwph, tmp_path):
    with pytest.raises(InputError, match=r"pw\.x, ph\.x, epw\.x cannot be found.*setup --install"):
        local_codes()
    assert tdagwph("setup", "--install", "--folder", tmp_path / "programs").exit_code == 0
    codes = local_codes()
    assert tdagwph("setup", "--install").stdout.count("is already in") == 2
    assert [call[4:-1] for call in calls(manager)] == [["--override-channels", "--channel", "conda-forge"]] * 2
    assert {name: code.uuid for name, code in local_codes().items()} == {n: code.uuid for n, code in codes.items()}
    folders = {
        name: Path(code.filepath_executable).parents[1].name for name, code in codes.items() if name != "tdagwph"
    }
    assert folders == dict.fromkeys(("pw", "ph", "epw"), "qe-7.5") | dict.fromkeys(("p2y", "yambo"), "yambo-5.3")


def test_what_was_cut_short_or_damaged_is_not_used_and_is_installed_again(manager, tmp_path):
    manager.with_suffix(".fails").touch()
    with pytest.raises(InputError, match=r"could not install Quantum ESPRESSO 7\.5.*nothing provides qe=7\.5"):
        install_packages(tmp_path / "programs", print)
    manager.with_suffix(".fails").unlink()
    (leftover := tmp_path / "programs" / "qe-7.5" / "half").touch()
    install_packages(tmp_path / "programs", print)
    assert (has_yambo(), leftover.exists()) == (True, False)
    (tmp_path / "programs" / "yambo-5.3" / "bin" / "p2y").unlink()
    assert not has_yambo()
    install_packages(None, print)
    assert (has_yambo(), [call[-1][:2] for call in calls(manager)]) == (True, ["qe", "qe", "ya", "ya"])


@pytest.mark.parametrize(
    ("system", "subdir", "advised"), [("Darwin", "", True), ("Darwin", "osx-64", False), ("Linux", "", False)]
)
def test_a_failure_on_apple_silicon_names_the_builds_for_intel(manager, tmp_path, monkeypatch, system, subdir, advised):
    manager.with_suffix(".fails").touch()
    monkeypatch.setattr("platform.system", lambda: system)
    monkeypatch.setattr("platform.machine", lambda: "arm64")
    monkeypatch.setenv("CONDA_SUBDIR", subdir)
    with pytest.raises(InputError, match="could not install") as caught:
        install_packages(tmp_path / "programs", print)
    assert ("CONDA_SUBDIR=osx-64" in str(caught.value)) == advised


def test_refusals_name_their_cause_and_remove_nothing(manager, tmp_path):
    (thesis := tmp_path / "mine" / "qe-7.5" / "thesis.tex").parent.mkdir(parents=True)
    thesis.touch()
    for folder, message in (
        ("mine", "was not made by this command"),
        ("a:b", "with ':' in it"),
        ("conda", "not a folder"),
    ):
        with pytest.raises(InputError, match=message):
            install_packages(tmp_path / folder, print)
    manager.unlink()
    with pytest.raises(InputError, match="none of micromamba, mamba, conda is on PATH"):
        install_packages(tmp_path / "programs", print)
    assert thesis.exists()
    Path(get_config().dirpath, "tdagwph-programs.json").write_text(
        json.dumps({"format_version": 2, "environments": {}})
    )
    with pytest.raises(InputError, match="later release"):
        local_codes()


@needs_espresso_75
@needs_yambo
@pytest.mark.parametrize(
    ("name", "arguments", "folder", "words"),
    [("pw", "", ESPRESSO_75, "running on 2 processor"), ("yambo", "-version", YAMBO, "MPI")],
    ids=["pw", "yambo"],
)
def test_each_real_program_starts_under_the_mpirun_beside_it(installed, tmp_path, name, arguments, folder, words):
    code = local_codes()[name]
    program = shlex.quote(str(code.filepath_executable))
    script = f"{code.prepend_text}\ncommand -v mpirun\nmpirun -np 2 {program} {arguments}"
    environment = os.environ | {"PATH": str(tmp_path)}
    done = subprocess.run(
        ["/bin/sh", "-c", script], cwd=tmp_path, env=environment, input="", capture_output=True, text=True
    )
    assert Path(done.stdout.splitlines()[0]).parent.samefile(folder)
    assert words in " ".join((done.stdout + done.stderr).split())
