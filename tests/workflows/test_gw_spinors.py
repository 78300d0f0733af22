"""GW with spinors, through the pw2bgw.x of Quantum ESPRESSO 7.5, and on to sigma if that is on PATH."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from aiida.engine import submit

from aiida_tdagwph.gw.run import read_orbitals
from aiida_tdagwph.workflows.gw_bse import GwBseWorkChain
from aiida_tdagwph.workflows.local import local_options
from aiida_tdagwph.workflows.material import MaterialWorkChain
from aiida_tdagwph.workflows.provenance.lineage import lineage_of, load_material
from tests.workflows.crystals import (
    ESPRESSO_75,
    code_beside,
    codes_75,
    finished,
    honeycomb,
    jobs,
    material_of,
    needs_espresso,
    needs_espresso_75,
    tiny,
)

pytestmark = [pytest.mark.slow, needs_espresso, needs_espresso_75]
PROGRAMS = {name: shutil.which(f"{name}.cplx.x") for name in ("epsilon", "sigma")}
needs_sigma = pytest.mark.skipif(not all(PROGRAMS.values()), reason="BerkeleyGW is not on PATH")


@pytest.fixture(scope="module")
def material(daemon, relativistic_pseudos):
    choices = {"pseudos": relativistic_pseudos, "options": local_options(1)}
    overrides = tiny(ground_state={"check_magnetism": False})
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
    overrides = {"gw": {"screening_cutoff_ry": 3, "small_q_points": 2} | overrides}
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
