"""GW with spinors: by Yambo, and through the pw2bgw.x of Quantum ESPRESSO 7.5 to sigma if that is on PATH."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from aiida import orm
from aiida.engine import submit

from aiida_tdagwph.calculations.yambo import computed_fragments
from aiida_tdagwph.campaign.quasiparticles import resume_gw
from aiida_tdagwph.crystal.sampling import Sampling, clamped_system
from aiida_tdagwph.gw.run import read_orbitals
from aiida_tdagwph.workflows.gw_bse import GwBseWorkChain
from aiida_tdagwph.workflows.local import local_options
from aiida_tdagwph.workflows.material import MaterialWorkChain
from aiida_tdagwph.workflows.provenance.lineage import lineage_of, load_material
from tests.excitons import exciton_bands
from tests.workflows.crystals import (
    ESPRESSO_75,
    YAMBO,
    code_beside,
    codes_75,
    finished,
    honeycomb,
    jobs,
    material_of,
    needs_espresso,
    needs_espresso_75,
    needs_yambo,
    tiny,
)

pytestmark = [pytest.mark.slow, needs_espresso, needs_espresso_75]
PROGRAMS = {name: shutil.which(f"{name}.cplx.x") for name in ("epsilon", "sigma")}
needs_sigma = pytest.mark.skipif(not all(PROGRAMS.values()), reason="BerkeleyGW is not on PATH")


@pytest.fixture(scope="module")
def material(daemon, relativistic_pseudos):
    choices = {"pseudos": relativistic_pseudos, "options": local_options(1)}
    overrides = tiny(ground_state={"check_magnetism": False}, phonons={"spin_orbit": True})
    builder = MaterialWorkChain.get_builder_from_protocol(codes_75(), honeycomb(), "fast", overrides, **choices)
    node = finished(submit(builder), 1200)
    assert node.is_finished_ok, node.exit_message
    return node.outputs.material


def run_gw(material, **overrides):
    """By the default protocol, made small. Without BerkeleyGW it ends at epsilon."""
    codes = codes_75()
    programs = {name: path or shutil.which("false") for name, path in PROGRAMS.items()}
    programs["pw2bgw"] = Path(ESPRESSO_75, "pw2bgw.x")
    codes |= {name: code_beside(codes["pw"], path) for name, path in programs.items()}
    overrides = {"gw": {"screening_cutoff_ry": 3, "small_q_points": 2, "spinors": True} | overrides}
    builder = GwBseWorkChain.get_builder_from_protocol(codes, material, None, overrides, options=local_options(1))
    return finished(submit(builder), 1200)


@pytest.fixture(scope="module")
def spinors(material):
    return run_gw(material)


def test_the_trial_has_the_flags_of_the_real_job_and_both_take_spinors(spinors):
    converted = jobs(spinors, "Pw2bgw")
    assert [job.exit_status for job in converted] == [0] * 4
    trial, real = (job for job in converted if "rhog_flag" in job.inputs.parameters)
    assert set(trial.inputs.parameters.keys()) == set(real.inputs.parameters.keys())
    assert all(job.inputs.parameters["SYSTEM"]["noncolin"] for job in jobs(spinors, "PwCalc"))
    lines = [line.split() for line in Path(real.get_remote_workdir(), "out", "vxc.dat").read_text().splitlines()]
    count = real.inputs.parameters["vxc_diag_nmax"]
    vxc = np.array([line[2] for line in lines if len(line) == 4], dtype=float).reshape(-1, count)
    assert vxc[:, :8].max() < -5
    assert vxc[0, ::2] == pytest.approx(vxc[0, 1::2], abs=1e-3)  # Kramers pairs at Γ


def test_the_wavefunctions_of_an_hdf5_build_give_the_materials_wannier_functions(material):
    folder = Path(lineage_of(material).epw.get_remote_workdir())
    orbitals = read_orbitals(load_material(material), folder)
    assert (folder / "out" / "aiida.save" / "wfc1.hdf5").is_file()
    states = orbitals.load(1).coefficients.reshape(8, -1)
    assert states.conj() @ states.T == pytest.approx(np.eye(8), abs=1e-6)


@needs_sigma
def test_sigma_gives_the_energies_of_a_spinless_run_that_integrates_the_potential(material, spinors):
    """Spin-orbit coupling is too weak in hBN to matter. 7.5 has no VXC for spinors, so the second trial fails."""
    spinless = run_gw(material, sigma={"parameters": {"dont_use_vxcdat": True}})
    assert (spinors.exit_status, spinless.exit_status) == (0, 0), spinors.exit_message or spinless.exit_message
    assert jobs(spinless, "Pw2bgw")[0].exit_status == 311
    runs = spinors, spinless
    assert ["without spin-orbit" in material_of(node).origin["gap"] for node in runs] == [False, True]
    logs = [jobs(node, "Sigma")[0].outputs.retrieved.get_object_content("sigma.out") for node in runs]
    assert ["Reading vxc.dat" in log for log in logs] == [True, False]
    paired, single = (node.outputs.quasiparticles for node in runs)
    for band in 3, 4, 5:
        expected = single.get_array("energies")[:, single.get_array("bands") == band]
        found = paired.get_array("energies")[:, (paired.get_array("bands") + 1) // 2 == band]
        assert found.shape == (3, 2)
        assert np.abs(found - expected).max() < 0.02


@needs_yambo
def test_yambo_gives_the_same_excitons_with_and_without_spinors(material):
    """Spin-orbit coupling is too weak in hBN to matter."""
    codes = codes_75()
    codes |= {name: code_beside(codes["pw"], Path(YAMBO, name)) for name in ("p2y", "yambo")}
    levels = []
    for spinors in True, False:
        gw = {"screening_cutoff_ry": 3, "bands": 20, "corrected_bands": [3, 6], "spinors": spinors}
        gw["yambo"] = {"parameters": {"RandQpts": 20000}}
        builder = GwBseWorkChain.get_builder_from_protocol(
            codes, material, "fast", {"gw": gw}, options=local_options(1)
        )
        node = finished(submit(builder), 1200)
        assert node.is_finished_ok, node.exit_message
        assert node.outputs.quasiparticles.get_array("bands")[[0, -1]].tolist() == ([5, 12] if spinors else [3, 6])
        assert jobs(node, "Yambo")[0].outputs.output_parameters["ignored"] == []
        assert ("without spin-orbit" in material_of(node).origin["gap"]) != spinors
        levels.append(exciton_bands(clamped_system(material_of(node), Sampling(material_of(node).electron_grid))))
    assert np.abs(levels[0] - levels[1])[:, :8].max() < 0.02

    # One point from the same wavefunctions and screening and no Material, and then an import that runs no yambo.
    (first,) = (child for child in node.called_descendants if child.process_label == "YamboG0w0WorkChain")
    builder, point = first.get_builder_restart(), orm.KpointsData()
    point.set_kpoints([[2 / 3, 2 / 3, 0]])
    builder.pop("material")
    builder.p2y_folder, builder.corrected_kpoints = first.outputs.p2y_folder, point
    builder.screening_folder = first.outputs.yambo_folder
    single = finished(submit(builder))
    assert [job.process_label for job in jobs(single)] == ["YamboCalculation"]
    at_k = node.outputs.quasiparticles.get_array("energies")[2:]
    assert single.outputs.quasiparticles.get_array("energies") == pytest.approx(at_k, abs=1e-3)
    builder = node.get_builder_restart()
    resume_gw(builder, node)  # as a campaign does after a failure
    resumed = finished(submit(builder))
    assert [job.process_label for job in jobs(resumed)] == [
        "YamboCalculation",
        "PwCalculation",
        "ImportYamboCalculation",
    ]
    assert not computed_fragments(jobs(resumed)[0])
    assert material_of(resumed).self_energy.shifts == pytest.approx(material_of(node).self_energy.shifts, abs=1e-3)
    builder.gw.spinors = orm.Bool(True)
    assert "differs in `spinors`" in finished(submit(builder)).exit_message
    builder = node.get_builder_restart()
    builder.gw.yambo_folder = first.outputs.yambo_folder
    again = finished(submit(builder))
    assert [job.process_label for job in jobs(again)] == ["PwCalculation", "ImportYamboCalculation"]
    assert material_of(again).self_energy.shifts == pytest.approx(material_of(node).self_energy.shifts, abs=1e-4)
