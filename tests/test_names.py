"""The package stays easy to find one's way in."""

import ast
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import grimp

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


def test_no_imports_form_a_circle():
    """Those within functions and those for the type checker count too."""
    graph = grimp.build_graph("aiida_tdagwph", cache_dir=None)
    TopologicalSorter({module: graph.find_modules_directly_imported_by(module) for module in graph.modules}).prepare()
    by_name = {
        path.relative_to(ROOT).as_posix()
        for path in MODULES
        for node in nodes(path)
        if isinstance(node, ast.Call) and ast.unparse(node.func).endswith("import_module")
        if not isinstance(node.args[0], ast.Constant) or node.args[0].value.startswith("aiida_tdagwph")
    }
    assert by_name == {"aiida_tdagwph/cli/__init__.py"}  # which loads its own commands


def test_only_the_crystal_knows_the_kinds_of_kernel():
    users = {
        path.relative_to(ROOT).parts[1]
        for path in MODULES
        for node in nodes(path)
        if getattr(node, "id", None) in ("StoredKernel", "WannierKernel")
        or (isinstance(node, ast.Attribute) and ast.unparse(node).endswith("kernel.orbitals"))
    }
    assert users == {"crystal", "formats", "gw"}  # the last two make stored kernels
