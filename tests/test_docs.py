"""The manual's examples run, and its reference is complete."""

import os
import re
import shutil
import subprocess
import sysconfig
import tomllib
from pathlib import Path

import pytest

from aiida_tdagwph import api
from aiida_tdagwph.calculations.conversions import IMPORT_KEYS
from aiida_tdagwph.calculations.dynamics import DynamicsCalculation
from aiida_tdagwph.campaign.table import COLUMNS
from aiida_tdagwph.formats.inputs.campaign_file import (
    JOB_KINDS,
    CampaignTable,
    DftTable,
    JobTable,
    MaterialEntry,
    read_campaign_file,
)
from aiida_tdagwph.formats.inputs.projection_table import ProjectionTable
from aiida_tdagwph.formats.inputs.run_file import parse_settings
from aiida_tdagwph.settings.observables import DiscTable
from aiida_tdagwph.settings.pump import PulseTable
from aiida_tdagwph.workflows.base import DynamicsBaseWorkChain
from aiida_tdagwph.workflows.gw_bse import GwBseWorkChain
from aiida_tdagwph.workflows.outline.stage import EXIT_CODES

DOCS = Path(__file__).parents[1] / "docs"


def example(page, language):
    return re.search(f"```{language}\n(.*?)```", (DOCS / page).read_text(), re.DOTALL)[1]


@pytest.mark.parametrize(("page", "printed"), [("aiida.md", "(1, 33, 36, 2)"), ("interface.md", "(1, 33) 1/cell")])
def test_python_examples_run(page, printed, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(example(page, "python"), {})
    assert printed in capsys.readouterr().out


def test_the_tutorial_works_as_written(tmp_path):
    page = (DOCS / "tutorial.md").read_text()
    (tmp_path / "run.toml").write_text(example("tutorial.md", "toml"))
    shutil.copy(DOCS.parent / "wse2_workchain.py", tmp_path)
    private = {"AIIDA_PATH": str(tmp_path), "PATH": sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"]}
    commands = "".join(re.findall("```bash\n(.*?)```", page, re.DOTALL))
    done = subprocess.run(
        ["bash", "-ec", commands], cwd=tmp_path, env=os.environ | private, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    named = re.findall(r"`([\w/]+\.(?:png|csv))`", page)
    assert [(tmp_path / name).is_file() for name in named] == [True] * 4
    for title in ("Pump", "E(Q) − E(K)", "Peaks", "Transfer", "Gap", "Kernel"):
        alone, through_aiida = (line for line in done.stdout.splitlines() if line.startswith(f"{title} "))
        assert (f"`{title}`" in page, alone) == (True, through_aiida)
    assert "Finished [0]" in done.stdout


def test_the_ports_and_exit_codes_of_the_dynamics_are_documented():
    job, page = DynamicsCalculation.spec(), (DOCS / "aiida.md").read_text()
    ports = {*job.inputs, *job.outputs} - {"metadata", "code", "monitors", "remote_folder", "remote_stash"}
    codes = [item for spec in (job, DynamicsBaseWorkChain.spec()) for item in spec.exit_codes.items()]
    ours = [label for label, code in codes if code.status >= 310 and code.status not in (401, 402)]
    assert [name for name in (*ports, *ours) if f"`{name}`" not in page] == []


def test_every_run_file_key_is_documented():
    tables = tomllib.loads(example("run-file.md", "toml")) | {"path": {}, "absorption": {}, "excitons": {}}
    settings = parse_settings(tables).model_dump()
    keys = [key for name, value in settings.items() for key in (value if isinstance(value, dict) else [name])]
    keys += [*DiscTable.model_fields, *PulseTable.model_fields]
    assert [key for key in keys if f"`{key}`" not in (DOCS / "run-file.md").read_text()] == []


def test_the_chain_from_a_structure_is_documented():
    page = (DOCS / "from-structure.md").read_text() + (DOCS / "gw.md").read_text()
    assert [
        name for name in (*EXIT_CODES, *ProjectionTable.model_fields, *IMPORT_KEYS) if f"`{name}`" not in page
    ] == []


def test_every_input_of_gw_is_documented():
    inputs, page = GwBseWorkChain.spec().inputs, (DOCS / "gw.md").read_text()
    ports = [f"{part}.{name}" for part in ("gw", "bse") for name in inputs[part] if name != "metadata"]
    assert [name for name in ports if f"`{name}`" not in page] == []


def test_every_key_and_column_of_a_campaign_is_documented_and_its_examples_are_valid(tmp_path):
    tables = CampaignTable, MaterialEntry, DftTable, JobTable
    names = {*COLUMNS, *JOB_KINDS, *(key for table in tables for key in table.model_fields)} - {"text"}
    assert [name for name in names if f"`{name}`" not in (DOCS / "campaigns.md").read_text()] == []
    (tmp_path / "first.toml").write_text(example("campaigns.md", "toml"))
    files = tmp_path / "first.toml", *sorted((DOCS.parent / "examples").rglob("*.toml"))
    assert [len(read_campaign_file(path).keys.materials) for path in files] == [4, 3, 4]


def test_every_public_name_is_listed():
    assert [name for name in api.__all__ if f"`{name}`" not in (DOCS / "interface.md").read_text()] == []
