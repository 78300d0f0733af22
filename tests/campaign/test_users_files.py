"""A dry run on the files that users bring: what it read, and what a bad one does to the rest."""

import shutil

import pytest
from aiida import orm
from ase.build import bulk, mx2
from ase.io import write

from aiida_tdagwph.campaign.forecast import format_forecast
from aiida_tdagwph.campaign.ledger import Ledger
from aiida_tdagwph.campaign.sweep import Sweep
from aiida_tdagwph.errors import InputError, TooLargeError
from aiida_tdagwph.formats.inputs.campaign_file import read_campaign_file
from aiida_tdagwph.profile.pseudos import find_pseudos, pseudo_header
from tests.models import DATA
from tests.workflows.crystals import needs_espresso

FILES = DATA / "users_structures"
HEADER = """<UPF version="2.0.1">
<PP_INFO>
a header alone, as for a dry run
</PP_INFO>
<PP_HEADER element="{}" pseudo_type="NC" has_so="T" functional="PBE" z_valence="{}"/>
<PP_R> 0.1 0.2 </PP_R>
</UPF>
"""
SELENIUM = HEADER.format("Se", 6.0).encode()


@pytest.fixture
def folder(tmp_path):
    shutil.copytree(FILES, tmp_path, dirs_exist_ok=True)
    (tmp_path / "W.upf").write_text(HEADER.format("W", 14.0))
    (tmp_path / "Se.upf").write_bytes(SELENIUM)
    return tmp_path


def sweep(folder, materials):
    (folder / "a.toml").write_text(f"materials = {materials}\ndft.pseudos = '.'\ngrid.size = [6, 6]\ntime.stop_fs = 50")
    return Sweep(read_campaign_file(folder / "a.toml"))


@needs_espresso
def test_a_dry_run_shows_what_was_read_and_a_bad_file_stops_nothing_else(folder):
    (folder / "notes.cif").write_text("no structure")
    write(folder / "silicon.cif", bulk("Si"))
    write(folder / "low.vasp", mx2("WSe2", a=3.3, vacuum=3))
    bilayer = mx2("WSe2", a=3.3, thickness=3.3)
    bilayer += mx2("WSe2", a=3.3, thickness=3.3)
    bilayer.positions[3:, 2] += 6.5
    bilayer.center(vacuum=9, axis=2)
    write(folder / "two.xyz", bilayer)
    good = sorted(path.name for path in FILES.iterdir())
    planned = sweep(folder, ["notes.cif", "lost.cif", "silicon.cif", "low.vasp", "two.xyz", *good])
    lines = format_forecast(planned, retry=False).splitlines()
    for line, name in zip(lines[5:], good, strict=False):
        assert name in line
        assert "WSe2, hexagonal, a = 3.300 Å, 3.3" in line
    failures = dict(line.split(": ", 2)[1:] for line in lines if line.startswith("Will fail"))
    causes = {
        "notes": "notes.cif: ASE reads no structure",
        "lost": '"lost.cif" is no file',
        "silicon": "bulk crystal of Si2",
        "low": "add vacuum",
        "two": "this is a bilayer",
    }
    assert failures.keys() == causes.keys()
    assert all(cause in failures[name] for name, cause in causes.items())
    ready = {task.title for task in Ledger(None, planned.plan).ready()}
    assert ready == {"POSCAR_WSe2", "capital_symbols"}  # the others are the first one's crystal


@needs_espresso
def test_a_group_may_hold_cif_nodes_good_and_bad(folder):
    (folder / "bad.cif").write_text((FILES / "capital_symbols.cif").read_text().replace("W1", "Q1"))
    nodes = [orm.CifData(file=folder / name).store() for name in ("bad.cif", "capital_symbols.cif")]
    orm.Group("from a database").store().add_nodes(nodes)
    bad, good = sweep(folder, '[{ group = "from a database" }]').sources
    assert bad.problem == 'bad.cif: the label "Q1" names no element'
    assert good.description.startswith("WSe2, hexagonal, a = 3.300 Å")


def test_too_many_rows_are_refused_before_a_file_is_read(folder):
    with pytest.raises(TooLargeError, match="20,001 rows"):
        sweep(folder, ["lost.cif"] * 20_001)


@pytest.mark.parametrize(
    "content",
    [
        SELENIUM.replace(b"alone", b"\0" * 80),
        SELENIUM.replace(b"alone", b"1\x002 \xe9\xff\x1b <PP_HEADER>") + b"\0\0\x1a",
        b"\0" + SELENIUM.replace(b"\n", b"\r\n"),
        SELENIUM.decode().encode("utf-16"),
        SELENIUM.replace(b'element="Se"', b'author="O\'Hara <x>" element="SE"'),
    ],
)
def test_a_upf_file_is_read_despite_stray_bytes_and_broken_neighbours(folder, content):
    (folder / "Se.upf").write_bytes(content)
    for name, other in {"Mo": b"", "S": b"<html>404</html>", "._Se": b"\0\5\26\7", "Te": SELENIUM[:70]}.items():
        (folder / f"{name}.upf").write_bytes(other)
    (folder / "old.upf").mkdir()
    shutil.copy(folder / "W.upf", folder / "W copy.upf")
    pseudos, _ = find_pseudos(folder, ["W", "Se"], "normal")
    assert {key: (node.element, pseudo_header(node).valence) for key, node in pseudos.items()} == {
        "Se": ("Se", 6),
        "W": ("W", 14),
    }
    assert b"\0" not in pseudos["Se"].get_content("rb")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (SELENIUM[:-8], "is cut short"),
        (SELENIUM.replace(b"0.1 ", b"0.1\0\0"), "is damaged"),
        (b"<html>404</html>", "is not a whole UPF file"),
    ],
)
def test_a_broken_upf_file_that_is_needed_is_named(folder, content, message):
    (folder / "Se.upf").write_bytes(content)
    with pytest.raises(InputError, match=f"for Se, and holds none. .*Se.upf: {message}"):
        find_pseudos(folder, ["W", "Se"], "normal")
