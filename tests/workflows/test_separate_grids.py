"""A Material whose stress, DFPT, dielectric tensor, bands and vertex each have settings of their own."""

import numpy as np
import pytest
from aiida import orm
from aiida.engine import run_get_node

from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.crystal.phonons.modes import normal_modes
from aiida_tdagwph.formats.espresso.logs import phonon_frequencies
from aiida_tdagwph.units import WAVENUMBER
from aiida_tdagwph.workflows.local import local_options
from aiida_tdagwph.workflows.material import MaterialWorkChain
from aiida_tdagwph.workflows.provenance.folders import ground_state_of, job_log, system_of
from aiida_tdagwph.workflows.provenance.lineage import lineage_of
from tests.workflows.crystals import (
    ESPRESSO_75,
    codes_75,
    honeycomb,
    jobs,
    material_of,
    needs_espresso,
    quick_codes,
    tiny,
)

pytestmark = [pytest.mark.slow, needs_espresso]


@pytest.fixture(scope="module")
def run(relativistic_pseudos):
    overrides = tiny(
        kpoints=[6, 6],
        stress_cutoff_ry=60,
        stress_kpoints_distance=1.0,
        ground_state={"check_magnetism": False, "scf": {"kpoints": [3, 3]}},
        wannier={"projections": {"outer_window_ev": 7.0}},  # on 6×6 a band at 7.7 eV would mix with π*
        phonons={"spin_orbit": False, "dielectric_kpoints": [6, 6], "max_concurrent": 1},
        coupling={"vertex_kpoints": [3, 3]},
    )
    codes = codes_75() if ESPRESSO_75 else quick_codes()
    choices = {"pseudos": relativistic_pseudos, "options": local_options(1)}
    builder = MaterialWorkChain.get_builder_from_protocol(codes, honeycomb(), "fast", overrides, **choices)
    node = run_get_node(builder).node
    assert node.is_finished_ok, node.exit_message
    return node


def test_a_spinless_potential_serves_spinor_states(run):
    material, at_k = material_of(run), run.outputs.phonon_folders.q_3
    assert material.spinors
    assert not system_of(ground_state_of(at_k).creator).get("noncolin")
    assert run.outputs.material.base.attributes.get("sum_rule_ev_per_angstrom") < 0.01
    frequencies = normal_modes(material, np.array([[1, 1, 0]]) / 3)[0][0] / WAVENUMBER
    assert frequencies == pytest.approx(phonon_frequencies(job_log(at_k.creator)), rel=0.03)
    assert "DFPT on 3×3 k without spin-orbit coupling" in material.origin["note"]


def test_the_vertex_has_its_grid_and_gw_finds_that_of_the_bands(run):
    material = material_of(run)
    assert (material.electron_grid, material.vertex_grid) == (Grid((6, 6, 1)), Grid((3, 3, 1)))
    assert run.outputs.material.base.attributes.get("format_version") == 2
    assert lineage_of(run.outputs.material).nscf.inputs.kpoints.get_kpoints_mesh()[0] == [6, 6, 1]


def test_the_dielectric_tensor_is_that_of_the_finer_grid(run):
    material, folders = material_of(run), (run.outputs.dielectric_folder, run.outputs.phonon_folders.q_1)
    fine, coarse = (folder.creator.outputs.output_parameters for folder in folders)
    assert np.allclose(material.dielectric_tensor, fine["dielectric_constant"], atol=1e-6)
    assert fine["dielectric_constant"][0][0] < coarse["dielectric_constant"][0][0] - 0.1
    boron, nitrogen = np.array(fine["effective_charges_eu"])
    assert np.allclose(material.born_charges[0], (boron - nitrogen) / 2, atol=1e-4)


def test_the_stress_is_measured_at_its_own_cutoff_and_warned_of(run):
    residuals = material_of(run).residuals
    (job,) = (job for job in jobs(run, "Pw") if system_of(job)["ecutwfc"] == 60)
    gigapascal = job.outputs.output_trajectory.get_array("stress")[-1, 0, 0]
    assert (residuals.cutoff, residuals.stress) == (60, pytest.approx(gigapascal * 1.1, abs=0.01))
    assert any("it is stretched by" in log.message for log in orm.Log.collection.get_logs_for(job.caller.caller))


def test_only_what_has_changed_is_computed_again(run):
    builder = MaterialWorkChain.get_builder_from_run(run)
    builder.stop_after = orm.Str("phonons")
    same = run_get_node(builder).node
    assert same.outputs.dielectric_folder.uuid == run.outputs.dielectric_folder.uuid
    assert len(jobs(same)) == 1  # which lists the q
    builder.phonons.spin_orbit = orm.Bool(True)
    mixed = run_get_node(builder).node
    assert (mixed.exit_status, jobs(mixed)) == (506, [])
    assert "without spin-orbit coupling, and not on 3×3 k with" in mixed.exit_message
