"""The bundled ab initio Materials are what the manual says they are."""

import hashlib
import re
import zipfile

import numpy as np
import pytest
from aiida import orm
from aiida.engine import run_get_node
from aiida.tools.archive import import_archive
from aiida_pseudo.data.pseudo import UpfData

from aiida_tdagwph.calculations.dynamics import DynamicsCalculation
from aiida_tdagwph.crystal.electrons.bands import sector_bases
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.crystal.sampling import Sampling, clamped_system, quasiparticle_bands
from aiida_tdagwph.data.material import MaterialData
from aiida_tdagwph.formats.stored.material_file import bundled_materials, read_material
from aiida_tdagwph.workflows.request import MATERIAL
from benchmarks.bundle import write_provenance
from tests.models import wse2_run
from tests.workflows.crystals import brief_dynamics

# C2DB's lattice constant in Å, and its G0W0 gap in eV.
C2DB = {"mos2-ab-initio": (3.184, 2.533), "mose2-ab-initio": (3.320, 2.119), "ws2-ab-initio": (3.186, 2.532)}


def test_the_default_is_relaxed_and_small_and_has_the_grids_of_both_valleys():
    material = read_material(MATERIAL)
    assert bundled_materials()[MATERIAL].stat().st_size < 8e6
    assert (material.electron_grid.size, material.phonon_grid.size) == ((12, 12, 1), (6, 6, 1))
    assert material.spinors
    assert np.linalg.norm(material.lattice[0]) == pytest.approx(3.319, rel=3e-3)  # C2DB's
    empty, _ = quasiparticle_bands(material, Sampling(Grid((6, 6, 1))), np.array([[1, 1, 0], [2, 2, 0]]) / 6)
    assert abs(empty[0, 0] - empty[1, 0]) < 0.06


@pytest.mark.parametrize("name", [MATERIAL, *C2DB])
def test_it_runs_with_no_model_and_no_warning_about_the_crystal(name):
    result = wse2_run(6, 30, name)
    assert "model" not in result.origin["gap"] + result.origin["kernel"]
    assert [warning for warning in result.warnings if "grid" not in warning] == []


@pytest.mark.parametrize("name", C2DB)
def test_those_of_the_campaign_are_small_and_relaxed_and_keep_their_mirror(name):
    """Without the mirror's two sectors, a run finds no symmetry at all and takes ten times the memory."""
    material, (side, gap) = read_material(name), C2DB[name]
    assert bundled_materials()[name].stat().st_size < 6e6
    assert (material.electron_grid.size, material.phonon_grid.size) == ((12, 12, 1), (6, 6, 1))
    assert [basis.shape[1] for basis in sector_bases(material)] == [11, 11]
    assert float(re.search(r"at 100 Ry, .*\((\S+) kbar", material.origin["residuals"])[1]) < 2
    assert np.linalg.norm(material.lattice[0]) == pytest.approx(side, rel=3e-3)
    assert clamped_system(material, Sampling(Grid((6, 6, 1)))).direct_gap == pytest.approx(gap, abs=0.1)


def test_their_archives_lead_from_the_structure_to_the_bundled_file(aiida_profile_clean, tdagwph):
    for name in C2DB:
        path = bundled_materials()[name]
        assert tdagwph("info", name).stdout.endswith(f"verdi archive import {path.with_suffix('.aiida')}\n")
        import_archive(path.with_suffix(".aiida"))
        digest = hashlib.sha256(path.read_bytes()).hexdigest()
        query = orm.QueryBuilder().append(orm.Dict, filters={"attributes.sha256": digest}, tag="material")
        jobs = query.append(orm.CalcJobNode, with_descendants="material").distinct().all(flat=True)
        (relaxation,) = (job for job in jobs if "output_structure" in job.outputs)
        assert "calculation = 'vc-relax'" in relaxation.base.repository.get_object_content("aiida.in")
        assert relaxation.outputs.output_parameters["creator_version"] == "7.5"
        (yambo,) = (job for job in jobs if job.process_label == "YamboCalculation" and job.is_finished_ok)
        assert yambo.outputs.output_parameters["version"] == "5.3.0"
        assert yambo.outputs.quasiparticles.get_array("energies").shape[0] == 7
        assert not MaterialData.find_or_make(name).is_stored  # or a run would get a node without its file
    assert not orm.QueryBuilder().append(UpfData).count()


def test_an_archive_holds_no_path_and_no_address_of_its_machine(aiida_profile_clean, tmp_path):
    inputs = brief_dynamics()
    job = run_get_node(DynamicsCalculation, **inputs).node
    write_provenance(job.outputs.summary, tmp_path / "small.aiida")
    private = [job.get_remote_workdir(), str(inputs["code"].filepath_executable), job.user.email]
    bundled = [bundled_materials()[name].with_suffix(".aiida") for name in C2DB]
    for path in tmp_path / "small.aiida", *bundled:
        with zipfile.ZipFile(path) as archive:
            content = b"".join(map(archive.read, archive.namelist()))
        assert b"tdagwph-bundled" in content
        assert not [text for text in private if text.encode() in content and text != "aiida@localhost"]
        assert not re.search(rb"/(home|tmp|srv|scratch|work|root)/", content)
