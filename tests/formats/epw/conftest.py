import shutil
import tarfile

import pytest

from aiida_tdagwph.formats.stored.material_file import read_material
from tests.models import DATA


@pytest.fixture(scope="session")
def epw_runs(tmp_path_factory):
    """Real runs of epw.x for hBN. Not to be altered."""
    folder = tmp_path_factory.mktemp("epw_runs")
    for name in "hbn_epw75", "hbn_epw_forms":
        with tarfile.open(DATA / f"{name}.tar.xz") as archive:
            archive.extraction_filter = getattr(tarfile, "data_filter", None)
            archive.extractall(folder)
    return folder


@pytest.fixture
def copy_of(epw_runs, tmp_path):
    """A run's folder, without the files that match the patterns."""
    return lambda name, *without: shutil.copytree(
        epw_runs / name, tmp_path / "run", ignore=shutil.ignore_patterns(*without)
    )


@pytest.fixture
def imported(tdagwph, tmp_path):
    def call(folder, *options):
        outcome = tdagwph("import", "epw", folder, "-o", tmp_path / "material.h5", *options)
        assert outcome.exit_code == 0, outcome.stderr
        return read_material(tmp_path / "material.h5")

    return call


@pytest.fixture
def refused(tdagwph, tmp_path):
    def call(folder):
        (tmp_path / "output").mkdir(exist_ok=True)
        outcome = tdagwph("import", "epw", folder, "-o", tmp_path / "output" / "material.h5")
        assert outcome.exit_code == 2
        assert list((tmp_path / "output").iterdir()) == []
        return outcome.stderr

    return call
