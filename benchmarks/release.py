"""The engine as it was released, from the repository's history, for ratios in one run."""

import io
import os
import subprocess
import sys
import tarfile
from pathlib import Path

RELEASE = "fc8c048"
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
