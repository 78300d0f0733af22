import os
import shutil
import tarfile
import tempfile
from importlib.util import find_spec
from pathlib import Path

import pytest
from click.testing import CliRunner

# Importing AiiDA makes its configuration folder, which must not be the user's.
_CONFIGURATION = tempfile.TemporaryDirectory()
os.environ["AIIDA_PATH"] = _CONFIGURATION.name
os.environ.setdefault("TDAGWPH_CACHE_DIR", str(Path(__file__).parents[1] / ".compiled_cache"))  # nor is the cache
# Open MPI otherwise refuses a container's root, and more ranks than cores, and pins every job to the same cores.
os.environ.update(OMPI_ALLOW_RUN_AS_ROOT="1", OMPI_ALLOW_RUN_AS_ROOT_CONFIRM="1", OMPI_MCA_mpi_yield_when_idle="1")
os.environ.update(OMPI_MCA_rmaps_base_oversubscribe="1", OMPI_MCA_hwloc_base_binding_policy="none")
os.environ.update(PRTE_MCA_rmaps_default_mapping_policy=":oversubscribe", PRTE_MCA_hwloc_default_binding_policy="none")


from aiida_tdagwph.cli import main  # noqa: E402
from aiida_tdagwph.formats.epw.folder import find_epw_files, read_epw  # noqa: E402
from aiida_tdagwph.formats.stored.material_file import read_material, write_material  # noqa: E402
from aiida_tdagwph.selftest.checks import ANSWERS  # noqa: E402
from tests.models import DATA, wse2_run  # noqa: E402

# A GPU's machine may have the engine alone, whose tests are in these folders.
ENGINE_TESTS = "compiled", "crystal", "engine", "methods", "selftest"
if find_spec("aiida") is not None:
    pytest_plugins = ["aiida.tools.pytest_fixtures", "tests.with_aiida"]
else:
    collect_ignore = [path.name for path in Path(__file__).parent.iterdir() if path.name not in ENGINE_TESTS]


def pytest_collection_modifyitems(items):
    """The longest files first, so that no worker is left alone with one at the end."""
    first = ["workflows", "campaign", "app", "tests", "cli", "engine"]
    items.sort(key=lambda item: [*first, item.path.parent.name].index(item.path.parent.name))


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


@pytest.fixture(scope="session")
def nanosecond():
    """A pinned sample that radiates, followed by rates and under constant light."""
    tables = {
        "solver": {"method": "kadanoff-baym", "handover_fs": 500, "memory_fs": 150},
        "sample": {"below": "hBN", "exciton_ev": 1.72},
        "pump": {"fwhm_fs": 30, "density_per_cm2": 1e10, "intensity_w_per_cm2": 10},
        "probe": {"times_fs": [50, 1e6], "kpoints": "valleys", "valley_every_fs": 25},
        "absorption": {"fwhm_ev": 0.05},
    }
    return wse2_run(6, 1e6, damping={"lifetime_fs": 1e6}, luminescence={}, excitons={}, **tables)


@pytest.fixture
def tdagwph():
    """Call the command with these arguments."""
    return lambda *arguments: CliRunner().invoke(main, [str(a) for a in arguments], catch_exceptions=False)


@pytest.fixture
def small_run(tmp_path):
    """The folder of a run that takes a moment, to be altered by the test."""
    return shutil.copytree(ANSWERS / "exact" / "weak_damped", tmp_path / "run")


@pytest.fixture
def epw_folder(tmp_path):
    return shutil.copytree(DATA / "hbn_epw", tmp_path / "epw")


def _unpacked(name, folder):
    with tarfile.open(DATA / name) as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)  # Python has it from 3.11.4
        archive.extractall(folder)
    return folder


@pytest.fixture(scope="session")
def yambo_files(tmp_path_factory):
    """Runs of Yambo for the crystal of `gw_files`. Not to be altered."""
    return _unpacked("hbn_yambo.tar.xz", tmp_path_factory.mktemp("yambo"))


@pytest.fixture(scope="session")
def yambo_jobs(tmp_path_factory):
    """Many small jobs of Yambo on one SAVE, for the same crystal. Not to be altered."""
    return _unpacked("hbn_yambo_jobs.tar.xz", tmp_path_factory.mktemp("yambo_jobs"))


@pytest.fixture(scope="session")
def gw_files(tmp_path_factory):
    """A whole small run of BerkeleyGW for hBN, and `material.h5` from its folder `epw`. Not to be altered."""
    folder = _unpacked("hbn_gw.tar.xz", tmp_path_factory.mktemp("gw"))
    write_material(read_epw(find_epw_files(folder / "epw")), folder / "material.h5")
    return folder
