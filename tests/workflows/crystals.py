"""Crystals and settings for which Quantum ESPRESSO takes seconds. Nothing about them is converged."""

import os
import shutil
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path

import pytest
from aiida import orm
from aiida_quantumespresso.workflows.protocols.utils import recursive_merge
from ase import Atoms

from aiida_tdagwph.formats.stored.material_file import read_material
from aiida_tdagwph.profile import conda
from aiida_tdagwph.selftest.checks import ANSWERS
from aiida_tdagwph.workflows.builders.protocols import SCF_SETTINGS_ONLY
from aiida_tdagwph.workflows.local import local_code, local_codes, local_options
from aiida_tdagwph.workflows.material import MaterialWorkChain
from tests.models import DATA

needs_espresso = pytest.mark.skipif(
    not all(map(shutil.which, ("pw.x", "ph.x", "epw.x", "ld1.x"))), reason="Quantum ESPRESSO is not on PATH"
)
ESPRESSO_75 = os.environ.get("TDAGWPH_ESPRESSO_75")
needs_espresso_75 = pytest.mark.skipif(not ESPRESSO_75, reason="TDAGWPH_ESPRESSO_75 names no folder of programs")
YAMBO = os.environ.get("TDAGWPH_YAMBO")
needs_yambo = pytest.mark.skipif(not YAMBO, reason="TDAGWPH_YAMBO names no folder of programs")


def make_pseudos(folder, inputs=DATA / "pseudo"):
    for source in inputs.glob("*.in"):
        subprocess.run(["ld1.x"], input=source.read_bytes(), cwd=folder, check=True, capture_output=True)
    return folder


def honeycomb(formula="NB", a=2.6, height=11.0):
    """Upright, at 60°, and in the middle of its cell: nothing like the standard setting. Tension keeps it flat."""
    cell = [[0, a, 0], [height, 0, 0], [0, a / 2, a * 3**0.5 / 2]]
    places = [[0, 0.5, 0], [1 / 3, 0.5, 1 / 3]]
    return orm.StructureData(ase=Atoms(formula, cell=cell, scaled_positions=places, pbc=True))


def quick_codes(berkeleygw=False):
    codes = local_codes(berkeleygw)
    codes["pw"].computer.set_minimum_job_poll_interval(1.0)
    return codes


def codes_75():
    """Those of Quantum ESPRESSO 7.5, whichever release is on PATH."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PATH", ESPRESSO_75, prepend=os.pathsep)
        return quick_codes()


@contextmanager
def conda_programs():
    """As after `tdagwph setup --install`, with the programs that the environment's variables name."""
    for package, folder in zip(conda.PACKAGES, (ESPRESSO_75, YAMBO), strict=True):
        conda.record_environment(package, Path(folder).absolute().parent)
    try:
        yield
    finally:
        for package in conda.PACKAGES:
            conda.record_environment(package, None)


def code_beside(code, executable):
    """Another program on the same computer, with the same environment."""
    settings = {"filepath_executable": str(executable), "prepend_text": code.prepend_text, "with_mpi": False}
    return orm.InstalledCode(computer=code.computer, **settings).store()


def tiny(**overrides):
    system = {"ground_state": {"scf": {"pw": {"parameters": {"system": {"ECUTWFC": 25}}}}}}
    return recursive_merge({"kpoints": [3, 3], "qpoints": [3, 3]} | SCF_SETTINGS_ONLY | system, overrides)


def material_builder(pseudos, structure=None, choices=None, **overrides):
    choices = {"spin_orbit": False, "pseudos": pseudos, "options": local_options(1)} | (choices or {})
    structure = structure or honeycomb()
    return MaterialWorkChain.get_builder_from_protocol(quick_codes(), structure, "fast", tiny(**overrides), **choices)


def jobs(node, label=""):
    found = [child for child in node.called_descendants if isinstance(child, orm.CalcJobNode)]
    return sorted((job for job in found if job.process_label.startswith(label)), key=lambda job: job.pk)


def wait(condition, seconds=400):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the daemon does not get on"
        time.sleep(0.3)


def finished(node, seconds=400):
    wait(lambda: node.is_terminated, seconds)
    return node


def material_of(node):
    with node.outputs.material.as_path() as path:
        return read_material(path)


def brief_dynamics():
    """The inputs of a job of the engine that takes a moment."""
    tables = {"time": {"stop_fs": 0}, "phonons": {"enabled": False}}
    system = orm.SinglefileData(ANSWERS / "exact" / "weak" / "system.h5")
    return {"code": local_code(), "system": system, "parameters": orm.Dict(tables)}
