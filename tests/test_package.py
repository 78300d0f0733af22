"""The package as others install it."""

import os
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import yaml

from aiida_tdagwph import __version__

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def test_the_citation_is_of_this_release():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text())
    assert (citation["version"], citation["license"]) == (__version__, PROJECT["license"])
    theory = " ".join((ROOT / "docs" / "theory.md").read_text().split())
    assert [author for author in citation["references"][0]["authors"] if author["family-names"] not in theory] == []


def test_the_engines_tests_run_without_aiida():
    """All are collected, and one of each solver runs."""
    script = "import sys, pytest; sys.modules['aiida'] = None; sys.exit(pytest.main(sys.argv[1:]))"
    words = "-q", "-p", "no:cacheprovider", "-k", "test_a_solver_reads_no_approximation"
    done = subprocess.run([sys.executable, "-c", script, *words], cwd=ROOT, capture_output=True, text=True)
    assert (done.returncode, "4 passed" in done.stdout) == (0, True), done.stdout + done.stderr


@pytest.mark.slow
def test_it_runs_wse2_when_installed_outside_the_checkout(tmp_path):
    """From a wheel, and then from git, which has only what is committed."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("PYTHON")}
    environment |= {"AIIDA_PATH": str(tmp_path), "PATH": f"{tmp_path / 'env' / 'bin'}{os.pathsep}{os.defpath}"}

    def call(*words):
        done = subprocess.run(words, cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    call(sys.executable, "-m", "venv", "env")
    call("pip", "wheel", "--no-deps", ROOT)
    (tmp_path / "job.py").write_bytes((ROOT / "wse2_workchain.py").read_bytes())
    ends = "h5", "aiida", "yaml", "js", "css", "c", "h", "toml"
    data = [path for end in ends for path in (ROOT / "aiida_tdagwph").rglob(f"*.{end}")]
    for name, source in ("wheel", *tmp_path.glob("*.whl")), ("git", f"git+{ROOT.as_uri()}"):
        call("pip", "install", "--no-compile", source)
        folder = Path(call("python", "-c", "import aiida_tdagwph as package; print(package.__path__[0])").strip())
        assert folder.is_relative_to(tmp_path)
        assert [path for path in data if not (folder / path.relative_to(ROOT / "aiida_tdagwph")).is_file()] == []
        call("verdi", "presto", "--no-broker", "--profile-name", name)
        for group, points in PROJECT["entry-points"].items():
            assert set(points) <= set(call("verdi", "plugin", "list", group).split())
        assert "Direct gap" in call(
            "verdi", "-p", name, "run", "job.py", "--grid", "6", "--stop", "60", "--figures", name
        )
        assert (tmp_path / name / "fig2.png").is_file()
        call("pip", "uninstall", "--yes", PROJECT["name"])
