import os
import shutil
import tempfile

import pytest
from click.testing import CliRunner

# Importing AiiDA makes its configuration folder, which must not be the user's.
_CONFIGURATION = tempfile.TemporaryDirectory()
os.environ["AIIDA_PATH"] = _CONFIGURATION.name
# Open MPI otherwise refuses a container's root, and more ranks than cores, and pins every job to the same cores.
os.environ.update(OMPI_ALLOW_RUN_AS_ROOT="1", OMPI_ALLOW_RUN_AS_ROOT_CONFIRM="1", OMPI_MCA_mpi_yield_when_idle="1")
os.environ.update(OMPI_MCA_rmaps_base_oversubscribe="1", OMPI_MCA_hwloc_base_binding_policy="none")
os.environ.update(PRTE_MCA_rmaps_default_mapping_policy=":oversubscribe", PRTE_MCA_hwloc_default_binding_policy="none")

from aiida_tdagwph.cli import main  # noqa: E402
from aiida_tdagwph.formats.material_file import read_material  # noqa: E402
from tests.models import DATA, wse2_run  # noqa: E402

pytest_plugins = ["aiida.tools.pytest_fixtures"]


def pytest_collection_modifyitems(items):
    """The longest files first, so that no worker is left alone with one at the end."""
    items.sort(key=lambda item: ["workflows", "cli", "engine", item.path.parent.name].index(item.path.parent.name))


def pytest_unconfigure():
    _CONFIGURATION.cleanup()


@pytest.fixture(scope="session")
def wse2():
    return read_material("wse2")


@pytest.fixture(scope="session")
def ensemble():
    """Three trajectories with every observable, on the coarsest grid that has valleys."""
    tables = {"damping": {"lifetime_fs": 400}, "pump": {"polarization": "sigma+"}, "probe": {"fwhm_fs": 20}}
    return wse2_run(6, 200, phonons={"trajectories": 3}, absorption={"fwhm_ev": 0.05}, excitons={}, **tables)


@pytest.fixture
def tdagwph():
    """Call the command with these arguments."""
    return lambda *arguments: CliRunner().invoke(main, [str(a) for a in arguments], catch_exceptions=False)


@pytest.fixture
def small_run(tmp_path):
    """The folder of a run that takes a moment, to be altered by the test."""
    return shutil.copytree(DATA / "exact" / "weak_damped", tmp_path / "run")


@pytest.fixture
def epw_folder(tmp_path):
    return shutil.copytree(DATA / "hbn_epw", tmp_path / "epw")
