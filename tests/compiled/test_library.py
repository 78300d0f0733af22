"""Building the loops, keeping them, and doing without them."""

import os
import subprocess
import sys

import numpy as np
import pytest

from aiida_tdagwph.compiled import cache, library
from aiida_tdagwph.compiled.library import loops, why_plain
from tests.models import assert_same, needs_compiler, wse2_run


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """An empty cache, and a process that has loaded nothing."""
    monkeypatch.setenv(cache.VARIABLE, str(tmp_path / "cache"))
    monkeypatch.setattr(library, "_loaded", library._loaded.__wrapped__)
    return tmp_path / "cache"


@needs_compiler
def test_what_one_job_has_built_serves_the_next_without_a_compiler(fresh, monkeypatch):
    assert loops("scattering") is not None
    assert [path.suffix for path in fresh.iterdir()] == [".so"]
    monkeypatch.setenv("CC", "no-such-compiler")
    assert loops("scattering") is not None
    monkeypatch.setattr(library, "_processor", lambda: "another kind of node")
    assert why_plain("scattering") == "there is no C compiler named no-such-compiler"


@needs_compiler
def test_a_damaged_file_is_built_again(fresh):
    code = "from aiida_tdagwph.compiled.library import loops; print(loops('scattering').lanes)"
    first = subprocess.check_output([sys.executable, "-c", code])
    next(fresh.iterdir()).write_text("the disk was full")
    assert subprocess.check_output([sys.executable, "-c", code]) == first


@needs_compiler
def test_without_any_cache_they_are_built_for_this_process(fresh, monkeypatch):
    monkeypatch.setattr(library, "cache_folder", lambda: None)
    assert loops("scattering") is not None
    assert not fresh.exists()


def test_a_run_whose_compiler_fails_gives_the_same_result_and_no_warning(fresh, monkeypatch):
    tables = {"solver": {"method": "kadanoff-baym", "memory_fs": 50}}
    with monkeypatch.context() as patch:
        patch.setenv("CC", "false")
        patch.setattr(library, "_loaded", library.cache(library._loaded))
        plain = wse2_run(6, 20, **tables)
        assert why_plain("two_time").startswith("false failed")
    monkeypatch.undo()
    assert_same(plain, compiled := wse2_run(6, 20, **tables), 1e-4)
    assert plain.warnings == compiled.warnings


def test_the_cache_falls_back_from_the_home_to_a_private_temporary_folder(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv(cache.VARIABLE, str(tmp_path / "file" / "below"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    assert cache.cache_folder() == tmp_path / "home" / "aiida-tdagwph"
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    monkeypatch.setattr(cache.tempfile, "tempdir", str(tmp_path))
    private = tmp_path / f"aiida-tdagwph-{os.getuid()}"
    assert cache.cache_folder() == private
    private.chmod(0o777)
    assert cache.cache_folder() is None


@needs_compiler
@pytest.mark.parametrize("array", [np.zeros(8), np.zeros(16, np.float32)[::2], np.zeros(8, np.int32)])
def test_an_array_that_c_would_misread_is_refused(array):
    with pytest.raises(TypeError, match="cannot take"):
        loops("products")("mix", array)
