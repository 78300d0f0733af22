"""The programs in `tests/exact`: against the stored answers, a closed form, and the solvers on new cases."""

import ast
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.stats import skellam

from aiida_tdagwph.api import simulate
from aiida_tdagwph.selftest.checks import ANSWERS
from aiida_tdagwph.units import BOLTZMANN, HBAR
from tests.exact.__main__ import main
from tests.exact.cases import write_datasets
from tests.exact.fock_space import QUANTA
from tests.models import relative_error

ROOT = Path(__file__).parents[1]


def command(*words):
    main([str(word) for word in words])


def datasets(path):
    names = []
    with h5py.File(path) as file:
        file.visit(names.append)
        return {name: file[name][()] for name in names if isinstance(file[name], h5py.Dataset)}


def edited_run(case, folder, changes):
    text = (ANSWERS / case / "run.toml").read_text()
    for old, new in changes.items():
        assert old in text
        text = text.replace(old, new)
    (folder / "run.toml").write_text(text)
    return folder / "run.toml"


def test_the_programs_import_nothing_of_the_product():
    imported = set()
    for path in (ROOT / "tests" / "exact").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                imported |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                imported.add("." * node.level + (node.module or ""))
    outside = {name.split(".")[0] for name in imported if not name.startswith("tests.exact.")}
    assert outside - (sys.stdlib_module_names - {"importlib"}) == {"h5py", "numpy", "scipy"}


@pytest.mark.slow
@pytest.mark.parametrize("folder", sorted(ANSWERS.glob("exact/*/")), ids=lambda folder: folder.name)
def test_the_stored_classical_answers_are_reproduced(folder, tmp_path):
    command("answer", folder, tmp_path / "answer.h5")
    ours, stored = datasets(tmp_path / "answer.h5"), datasets(folder / "expected.h5")
    assert ours.keys() == stored.keys()
    for name, values in stored.items():
        rounding = 1e-14 if name == "holes" else 0  # a weak pump's holes are 1e-9 of the full bands
        assert np.abs(ours[name] - values).max() <= 3e-8 * np.abs(values).max() + rounding, name
        assert ours[name].shape == values.shape, name


@pytest.mark.slow
@pytest.mark.parametrize("folder", sorted(ANSWERS.glob("quantum/*/")), ids=lambda folder: folder.name)
def test_the_stored_quantum_answers_are_reproduced(folder, tmp_path):
    with h5py.File(folder / "expected.h5") as file:
        command("answer", folder, tmp_path / "answer.h5", "--quanta", file.attrs.get("quanta", QUANTA))
    ours, stored = datasets(tmp_path / "answer.h5"), datasets(folder / "expected.h5")
    assert ours.keys() == stored.keys()
    for name, values in stored.items():
        assert relative_error(ours[name], values) < 5e-6, name


@pytest.mark.parametrize("temperature", [0, 300])
def test_the_fock_space_solves_the_independent_boson_model(temperature, tmp_path):
    """One level with one mode has lines at E − Sω + mω, where m is the difference of two Poisson numbers."""
    gap, binding, phonon, conduction, valence, dipole = 2.1, 0.15, 0.03, 0.02, -0.01, 1.5
    system = {
        "grid": [1, 1, 1],
        "energies/conduction": [[gap]],
        "energies/valence": [[0.0]],
        "dipole": [[[[dipole, 0, 0]]]],
        "kernel": np.full((1,) * 7, -binding),
        "phonon_energies": [[phonon]],
        "coupling/conduction": np.full((1,) * 5, conduction * 1j),
        "coupling/valence": np.full((1,) * 5, valence * 1j),
    }
    write_datasets(tmp_path / "system.h5", system)
    edited_run("quantum/warm", tmp_path, {"temperature_k = 150": f"temperature_k = {temperature}"})
    command("answer", tmp_path, tmp_path / "answer.h5", "--quanta", 40)
    answer = datasets(tmp_path / "answer.h5")

    huang_rhys = ((conduction - valence) / phonon) ** 2
    occupation = 1 / np.expm1(phonon / (BOLTZMANN * temperature)) if temperature else 1e-15
    emitted = np.arange(-30, 31)
    weights = skellam.pmf(emitted, huang_rhys * (occupation + 1), huang_rhys * occupation)
    lines = gap - binding + (emitted - huang_rhys) * phonon
    # The run file's pump has 1e-5 V/Å at 1.98 eV for 50 fs, and cos² is the sum of three waves.
    cycles = (lines - 1.98) * 50 / (2 * np.pi * HBAR)
    spectrum = 1e-5 * 50 * (np.sinc(cycles - 1) + 2 * np.sinc(cycles) + np.sinc(cycles + 1)) / 4
    pairs = weights @ (dipole * spectrum / (2 * HBAR)) ** 2
    for name in "electrons", "holes":
        assert answer[name][0, answer["time"] >= 25, 0, 0] == pytest.approx(pairs, rel=1e-9, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "changes"),
    [
        ("exact/weak", {"sigma+": "sigma-", "-60.0": "-31.0", "140.0": "60.0", "70.0": "-3.5", "2.8": "2.792"}),
        ("exact/strong_damped", {"sigma+": "y", "140.0": "40.0"}),
    ],
)
def test_the_solvers_match_a_new_classical_case(case, changes, tmp_path):
    folder = tmp_path / "new"
    command("new", edited_run(case, tmp_path, changes), folder, "--seed", 1, "--grid", 3, 1, 2, "--bands", 1, 2)
    result = simulate(folder / "run.toml")
    for name, values in datasets(folder / "expected.h5").items():
        assert relative_error(result[name], values) < (3e-4 if name.startswith("arpes") else 1e-4), name


@pytest.mark.slow
@pytest.mark.parametrize(("case", "options"), [("cold", []), ("warm", ["--quanta", "3"])])
def test_the_solver_matches_a_new_quantum_case(case, options, tmp_path):
    folder = tmp_path / "new"
    words = ["new", ANSWERS / "quantum" / case / "run.toml", folder, "--seed", "1", *options]
    subprocess.run([sys.executable, "-m", "tests.exact", *words], cwd=ROOT, check=True)
    result, exact = simulate(folder / "run.toml"), datasets(folder / "expected.h5")
    assert result["time"] == pytest.approx(exact["time"])
    late = exact["time"] >= 25
    for name in "electrons", "holes":
        assert relative_error(result[name][:, late], exact[name][:, late]) < 0.02, name


def test_a_seed_fixes_the_case(tmp_path):
    for name, seed in ("first", 1), ("again", 1), ("other", 2):
        command("new", ANSWERS / "quantum" / "cold" / "run.toml", tmp_path / name, "--seed", seed, "--quanta", 1)
    first, again, other = (datasets(tmp_path / name / "system.h5") for name in ("first", "again", "other"))
    assert all(np.array_equal(values, again[name]) for name, values in first.items())
    assert {name for name, values in first.items() if np.array_equal(values, other[name])} == {"grid", "lattice"}


@pytest.mark.parametrize(
    ("case", "changes", "options", "message"),
    [
        ("exact/weak", {"[pump]": "[pump]\nphase_rad = 1"}, [], "[pump] phase_rad is not implemented"),
        ("exact/weak", {"duration_fs = 50.0": ""}, [], "[pump] duration_fs has no default"),
        ("exact/weak", {'"all"': '"path"'}, [], "[probe] kpoints = 'path' is not implemented"),
        ("exact/weak", {"[probe]": "[damping]\nlifetime_fs = 99\n[probe]"}, [], "remove [probe] or [damping]"),
        ("exact/weak", {"-60.0": "-20.0"}, [], "cuts off the pump"),
        ("exact/weak", {'system = "system.h5"': 'material = "wse2"'}, [], 'needs system = "system.h5"'),
        ("exact/weak", {}, ["--grid", 24, 24, 1], "1327104 pairs"),
        ("quantum/warm", {'"quantum"': '"classical"'}, [], "statistics = 'classical' is not implemented"),
        ("quantum/warm", {"[pump]": "[damping]\nlifetime_fs = 99\n[pump]"}, [], "[damping] is not implemented"),
        ("quantum/warm", {}, ["--quanta", 6], "9.8e+08 amplitudes"),
    ],
)
def test_what_the_programs_cannot_solve_is_refused(case, changes, options, message, tmp_path, capsys):
    with pytest.raises(SystemExit):
        command("new", edited_run(case, tmp_path, changes), tmp_path / "new", "--seed", 1, *options)
    assert message in capsys.readouterr().err
    assert not (tmp_path / "new").exists()


def test_nothing_is_overwritten(small_run, capsys):
    before = {path: path.read_bytes() for path in small_run.iterdir()}
    for words in (
        ["answer", small_run, small_run / "expected.h5"],
        ["new", small_run / "run.toml", small_run, "--seed", 1],
    ):
        with pytest.raises(SystemExit):
            command(*words)
        assert "exists; give a new name" in capsys.readouterr().err
    assert {path: path.read_bytes() for path in small_run.iterdir()} == before
