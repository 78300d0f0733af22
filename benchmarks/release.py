"""The engine as it was released, from the repository's history, for ratios in one run."""

import io
import os
import subprocess
import sys
import tarfile
import time
from pathlib import Path
from typing import Any

import tomli_w

RELEASE, SECOND_RELEASE = "fc8c048", "444f8c7"
ROOT = Path(__file__).parents[1]


def released_package(folder: Path, commit: str = RELEASE) -> Path:
    """The folder that holds it."""
    if not (root := folder / commit).exists():
        archive = subprocess.run(["git", "archive", commit, "aiida_tdagwph"], cwd=ROOT, capture_output=True, check=True)
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(root, filter="data")
    return root


def printed_by(root: Path, *arguments: str, **environment: str) -> list[float]:
    """The numbers that Python prints when it is given these arguments and the package in `root`."""
    settings = os.environ | environment | {"PYTHONPATH": str(root)}
    return list(map(float, subprocess.check_output([sys.executable, *arguments], cwd=root, env=settings).split()))


def command_seconds(root: Path, tables: dict[str, Any], stem: Path) -> float:
    """Of `tdagwph run` with the package in `root`, from the start of the process to its end."""
    run_file = stem.absolute().with_suffix(".toml")
    run_file.write_text(tomli_w.dumps(tables))
    words = "run", "-q", "--fresh", str(run_file), "-o", str(run_file.with_suffix(".h5"))
    begun = time.perf_counter()
    printed_by(root, "-c", "from aiida_tdagwph.cli import main; main()", *words)
    return time.perf_counter() - begun


def against(folder: Path, commit: str, tables: dict[str, Any], rounds: int) -> tuple[float, float]:
    """The command's seconds in that release and now. They take turns, and the best of the `rounds` counts for each."""
    roots = {commit: released_package(folder, commit), "now": ROOT}
    turns = [
        [command_seconds(root, tables, folder / f"run-{name}") for name, root in roots.items()] for _ in range(rounds)
    ]
    before, now = map(min, zip(*turns, strict=True))
    return before, now
