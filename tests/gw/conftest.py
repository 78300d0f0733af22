import contextlib
import shutil
from pathlib import Path

import pytest
from click.testing import CliRunner

from aiida_tdagwph.cli import main
from tests.gw.commands import MATERIAL, SYSTEM


@pytest.fixture
def folder(gw_files, tmp_path, monkeypatch):
    """A copy of the run to alter, as the working directory."""
    monkeypatch.chdir(shutil.copytree(gw_files, tmp_path / "run"))
    return Path()


@pytest.fixture(scope="session")
def imported(gw_files, tmp_path_factory):
    """The folder of `material.h5` with GW, and of `system.h5`."""
    output = tmp_path_factory.mktemp("imported")
    with contextlib.chdir(gw_files):
        for arguments, name in (MATERIAL, "material.h5"), (SYSTEM, "system.h5"):
            outcome = CliRunner().invoke(main, [*arguments, "-o", str(output / name)], catch_exceptions=False)
            assert outcome.exit_code == 0, outcome.stderr
    return output
