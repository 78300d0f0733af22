"""AiiDA's cache returns the results of this engine, and of no other."""

from importlib.metadata import distribution

import pytest
from aiida.engine import run_get_node
from aiida.manage.caching import enable_caching

from aiida_tdagwph.calculations.dynamics import DynamicsCalculation
from aiida_tdagwph.versions import engine_cache_version
from aiida_tdagwph.workflows.ground_state import standardize_structure
from aiida_tdagwph.workflows.outline.stage import uncached
from tests.workflows.crystals import brief_dynamics, honeycomb

POINTS = distribution("aiida-tdagwph").entry_points
JOBS = [point.load() for point in POINTS.select(group="aiida.calculations")]


def test_every_job_and_parser_has_a_version_and_the_engines_follow_its_source():
    parsers = {point.name: point.load() for point in POINTS.select(group="aiida.parsers")}
    assert all(isinstance(plugin.CACHE_VERSION, int) for plugin in (*JOBS, *parsers.values()))
    ours = "tdagwph.dynamics", "tdagwph.conversion"
    running = [job for job in JOBS if job.spec_options["parser_name"].default in ours]
    assert len(running) == 6
    assert {plugin.CACHE_VERSION for plugin in (*running, *map(parsers.get, ours))} == {engine_cache_version()}


@pytest.mark.parametrize(("changed", "matters"), [("engine/terms/pump.py", True), ("app/page.py", False)])
def test_the_version_changes_with_the_source_that_a_job_runs(tmp_path, changed, matters):
    for release in "old", "new":
        for name in "engine/terms/pump.py", "app/page.py":
            (path := tmp_path / release / name).parent.mkdir(parents=True)
            path.write_text("sign = -1" if (release, name) == ("new", changed) else "sign = 1")
    assert (engine_cache_version(tmp_path / "old") != engine_cache_version(tmp_path / "new")) == matters


def test_a_calcfunction_of_a_work_chain_is_never_reused():
    with enable_caching(identifier="*"):
        made = [standardize_structure(honeycomb()) for _ in range(2)] + [uncached(standardize_structure, honeycomb())]
    assert [node.creator.base.caching.is_created_from_cache for node in made[1:]] == [True, False]


def test_a_job_is_reused_by_the_same_engine_alone(monkeypatch):
    def is_reused():
        with enable_caching(identifier="aiida.calculations:tdagwph.dynamics"):
            node = run_get_node(DynamicsCalculation, **brief_dynamics()).node
        assert node.is_finished_ok
        return node.base.caching.is_created_from_cache

    is_reused()
    assert is_reused()
    monkeypatch.setattr(DynamicsCalculation, "CACHE_VERSION", engine_cache_version() + 1)
    assert not is_reused()
