"""The package stays easy to find one's way in."""

import ast
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).parents[1]
MODULES = sorted((ROOT / "aiida_tdagwph").rglob("*.py"))


def nodes(path):
    return ast.walk(ast.parse(path.read_text()))


def test_no_folder_has_more_than_15_modules():
    counts = Counter(path.parent for path in MODULES if path.name != "__init__.py")
    assert {folder: count for folder, count in counts.items() if count > 15} == {}


def test_no_two_classes_share_a_name():
    counts = Counter(node.name for path in MODULES for node in nodes(path) if isinstance(node, ast.ClassDef))
    assert [name for name, count in counts.items() if count > 1] == []


def test_nothing_is_called_own():
    files = [*MODULES, *ROOT.glob("*.py"), *ROOT.glob("benchmarks/*.py"), *ROOT.glob("tests/**/*.py")]
    found = {
        str(path.relative_to(ROOT))
        for path in files
        for node in nodes(path)
        if any(getattr(node, kind, None) in ("own", "_own") for kind in ("id", "arg", "attr", "name", "asname"))
    }
    assert sorted(found) == []
