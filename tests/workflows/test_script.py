"""`verdi run wse2_workchain.py` as a user types it, in a profile of its own."""

import os
import re
import subprocess
import sysconfig
from pathlib import Path

import pytest
from matplotlib.image import imread

from aiida_tdagwph.profile.computer import has_berkeleygw
from tests.workflows.crystals import needs_espresso

pytestmark = pytest.mark.slow  # the tutorial's test runs the script too
SCRIPT = Path(__file__).parents[2] / "wse2_workchain.py"
NO_EXPLICIT_KERNEL = "GW needs the wavefunctions" if has_berkeleygw() else "cannot be found on PATH"


@pytest.fixture(scope="module")
def verdi(tmp_path_factory):
    folder = tmp_path_factory.mktemp("a folder")

    def call(*arguments):
        command = [Path(sysconfig.get_path("scripts")) / "verdi", *arguments]
        environment = os.environ | {"AIIDA_PATH": str(folder)}
        return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, check=False)

    assert call("presto", "--no-broker").returncode == 0
    return call


def test_script_prints_a_summary_and_its_node_and_saves_the_figures(verdi, tmp_path):
    options = ["--grid", "6", "--stop", "60", "--temperature", "300", "--trajectories", "2", "--q-minus-k", "-0.05"]
    done = verdi("run", SCRIPT, "--material", "wse2", *options, "--figure", tmp_path / "figure.png")
    assert done.returncode == 0, done.stderr
    for phrase in ("6×6 grid, 2+2 bands, 300 K, 2 trajectories", "-58 meV", "±", "Keldysh", "rigid shift"):
        assert phrase in done.stdout
    shown = verdi("process", "show", re.search(r"TdagwphWorkChain<(\d+)>", done.stdout)[1]).stdout
    assert "Finished [0]" in shown
    assert "coherence" in shown
    assert "valley_spectra" in shown
    for name in ("figure", *(f"wse2_figures/fig{number}" for number in (1, 2, 3))):
        assert imread(tmp_path / f"{name}.png")[..., :3].std() > 0.05


def test_script_runs_quantum_phonons_under_a_pump_that_is_typed_as_a_laser(verdi, tmp_path):
    options = ["--grid", "6", "--stop", "80", "--method", "kadanoff-baym", "--statistics", "quantum", "--luminescence"]
    laser = ["--wavelength", "720", "--fwhm", "20", "--fluence", "0.01", "--envelope", "gaussian"]
    done = verdi(
        "run", SCRIPT, "--material", "wse2", *options, *laser, "--no-probe", "--figure", tmp_path / "figure.png"
    )
    assert done.returncode == 0, done.stderr
    assert ("kadanoff-baym" in done.stdout, "1.722 eV" in done.stdout) == (True, True)
    shown = verdi("process", "show", re.search(r"TdagwphWorkChain<(\d+)>", done.stdout)[1]).stdout
    assert [port for port in ("exciton_states", "phonons_made", "luminescence") if port not in shown] == []


def test_the_projected_kernel_brings_the_material_with_gw(verdi, tmp_path):
    options = ["--grid", "6", "--stop", "30", "--no-probe", "--no-phonons", "--kernel", "projected"]
    done = verdi("run", SCRIPT, *options, "--figure", tmp_path / "figure.png")
    assert done.returncode == 0, done.stderr
    assert "G0W0 by" in done.stdout
    assert "projected on the Wannier functions" in done.stdout


def test_a_run_is_extended_with_its_material_whatever_the_default_is(verdi, tmp_path):
    options = ["--grid", "6", "--stop", "10", "--no-probe", "--figure", tmp_path / "figure.png"]
    first = re.search(r"TdagwphWorkChain<(\d+)>", verdi("run", SCRIPT, "--material", "ws2", *options).stdout)[1]
    done = verdi("run", SCRIPT, *options, "--trajectories", "2", "--extend", first)
    assert (done.returncode, "Running WS2" in done.stdout) == (0, True), done.stderr


@needs_espresso
def test_the_crystal_and_its_cost_are_shown_before_any_job(verdi, relativistic_pseudos, tmp_path):
    """No job runs, so boron's file can stand in under other headers, with PseudoDojo's electrons."""
    text = (relativistic_pseudos / "B.upf").read_text()
    for element, valence in ("W", 14), ("Se", 16):
        named = re.sub(r'element="[^"]*"', f'element="{element}"', text)
        (tmp_path / f"{element}.upf").write_text(re.sub(r'z_valence="[^"]*"', f'z_valence="{valence}.0"', named))
    done = verdi("run", "--", SCRIPT, "--from-scratch", "--dry-run", "--pseudos", tmp_path, "--cutoff", "78")
    assert done.returncode == 0, done.stderr
    for phrase in ("WSe2", "a = 3.3", "46 electrons (W 14, Se 16), 78 Ry", " h of one core", "Nothing was run"):
        assert phrase in done.stdout


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--grid", "10"], "misses the K valley"),
        (["--temperature", "-1"], "temperature_k = -1.0"),
        (["--statistics", "quantum"], 'needs [solver] method = "kadanoff-baym"'),
        (["--figure", "figure.txt"], "must end in .png"),
        (["--figures", str(SCRIPT / "figures")], "cannot be used as a folder"),
        (["--kernel", "explicit"], NO_EXPLICIT_KERNEL),
        (["--gpus", "1", "--device", "cpu"], "remove one"),
        (["--extend", "987654"], "987654"),
    ],
)
def test_script_fails_in_plain_words(verdi, options, message):
    done = verdi("run", SCRIPT, *options)
    assert done.returncode == 1
    assert message in done.stderr
    assert "Traceback" not in done.stderr
