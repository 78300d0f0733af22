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
    assert [own for own in citation["references"][0]["authors"] if own["family-names"] not in theory] == []


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_it_runs_wse2_when_installed_outside_the_checkout(source, tmp_path):
    """It installs every dependency, and from git only what is committed."""
    environment = {name: own for name, own in os.environ.items() if not name.startswith("PYTHON")}
    environment |= {"AIIDA_PATH": str(tmp_path), "PATH": f"{tmp_path / 'env' / 'bin'}{os.pathsep}{os.defpath}"}

    def call(*words):
        done = subprocess.run(words, cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    call(sys.executable, "-m", "venv", "env")
    if source == "wheel":
        call("pip", "wheel", "--no-deps", ROOT)
    call("pip", "install", "--no-compile", *(tmp_path.glob("*.whl") if source == "wheel" else [f"git+{ROOT.as_uri()}"]))
    folder = Path(call("python", "-c", "import aiida_tdagwph as own; print(own.__path__[0])").strip())
    assert folder.is_relative_to(tmp_path)
    data = [path for end in ("h5", "yaml", "js", "css") for path in (ROOT / "aiida_tdagwph").rglob(f"*.{end}")]
    assert [path for path in data if not (folder / path.relative_to(ROOT / "aiida_tdagwph")).is_file()] == []
    call("verdi", "presto", "--no-broker")
    for group, points in PROJECT["entry-points"].items():
        assert set(points) <= set(call("verdi", "plugin", "list", group).split())
    (tmp_path / "job.py").write_bytes((ROOT / "wse2_workchain.py").read_bytes())
    assert "Keldysh" in call("verdi", "run", "job.py", "--grid", "6", "--stop", "60")
    assert (tmp_path / "wse2_figures" / "fig2.png").is_file()
