"""AiiDA's cache returns the results of this engine, and of no other."""

import ast
import io
import tokenize
from importlib.metadata import distribution
from pathlib import Path

import pytest
from aiida.engine import run_get_node
from aiida.manage.caching import enable_caching

import aiida_tdagwph
from aiida_tdagwph.calculations.dynamics import DynamicsCalculation
from aiida_tdagwph.versions import bare_source, engine_cache_version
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


@pytest.mark.parametrize(
    ("name", "old", "new", "matters"),
    [
        ("a.py", "x = 1\n", '"""Why."""\n\n# it\'s so\nx = 1  # eV\n', False),
        ("a.py", "def f():\n    return 1\n", 'def f():\n    """One.\n\n    Two."""\n    return 1\n', False),
        ("a.py", 'x = "#1"\n', 'x = "#2"\n', True),
        ("a.py", 'f(\n    """1"""\n)\n', 'f(\n    """2"""\n)\n', True),
        ("a.py", "if x:\n    a()\n    b()\n", "if x:\n    a()\nb()\n", True),
        ("a.c", "#define N 1\n", "/* It's\n   so. */\n#define N 1 // rows\n", False),
        ("a.c", "#define N 1\n", "#define N 2\n", True),
    ],
)
def test_the_version_survives_a_comment_and_no_other_change(tmp_path, name, old, new, matters):
    for release, text in ("old", old), ("new", new):
        (tmp_path / release).mkdir()
        (tmp_path / release / name).write_text(text)
    assert (engine_cache_version(tmp_path / "old") != engine_cache_version(tmp_path / "new")) == matters


def test_the_bare_source_has_all_the_code_of_the_package():
    def code(text):
        tokens = [one for one in tokenize.generate_tokens(io.StringIO(text).readline) if one.string.strip()]
        return [(one.start, one.string) for one in tokens if one.type != tokenize.COMMENT]

    for path in Path(aiida_tdagwph.__file__).parent.rglob("*.py"):
        tree = ast.parse(text := path.read_text())
        alone = [node for node in ast.walk(tree) if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)]
        remarks = {(node.lineno, node.col_offset) for node in alone if isinstance(node.value.value, str)}
        wanted = [word for start, word in code(text) if start not in remarks]
        bare = [word for _, word in code(bare_source(path))]
        assert ["".join(word.split()) for word in bare] == ["".join(word.split()) for word in wanted], path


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
