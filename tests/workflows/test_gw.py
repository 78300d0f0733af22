"""From a structure through GW and the kernel at every Q to the dynamics, with the real BerkeleyGW."""

import numpy as np
import pytest
from aiida import orm
from aiida.engine import submit

from aiida_tdagwph.crystal.sampling import Sampling, clamped_system
from aiida_tdagwph.formats.stored.system_file import read_system
from aiida_tdagwph.profile.computer import has_berkeleygw
from aiida_tdagwph.workflows.base import load_result
from aiida_tdagwph.workflows.gw_bse import GwBseWorkChain
from aiida_tdagwph.workflows.local import local_options
from aiida_tdagwph.workflows.main import TdagwphWorkChain
from aiida_tdagwph.workflows.material import MaterialWorkChain
from tests.excitons import exciton_bands, summed_couplings
from tests.models import relative_error
from tests.workflows.crystals import finished, honeycomb, jobs, material_of, needs_espresso, quick_codes, tiny

pytestmark = [
    needs_espresso,
    pytest.mark.skipif(not has_berkeleygw(), reason="BerkeleyGW is not on PATH"),
]
GW = {"screening_cutoff_ry": 4, "small_q_points": 3}
DYNAMICS = {"time": {"stop_fs": 40}}


def succeeded(builder):
    node = finished(submit(builder), 1200)
    assert node.is_finished_ok, node.exit_message
    return node


def from_structure(pseudos, overrides, spin_orbit):
    choices = {"spin_orbit": spin_orbit, "pseudos": pseudos, "options": local_options(1), "parameters": DYNAMICS}
    arguments = quick_codes(berkeleygw=True), honeycomb(), "fast", overrides
    return succeeded(TdagwphWorkChain.get_builder_from_protocol(*arguments, kernel="explicit", **choices))


def gw_builder(material, **overrides):
    arguments = quick_codes(berkeleygw=True), material, "fast", overrides
    return GwBseWorkChain.get_builder_from_protocol(
        *arguments, explicit_kernel="bse" in overrides, options=local_options(1)
    )


def system_of(node):
    with node.outputs.system.as_path() as path:
        return read_system(path)


@pytest.fixture(scope="module")
def run(daemon, pseudos):
    crystal = tiny(coupling={"vertex": {"epw": {"parameters": {"epbwrite": True}}}})
    return from_structure(pseudos, {"crystal": crystal, "gw": GW, "bse": {"valence": 1}}, spin_orbit=False)


@pytest.fixture(scope="module")
def other_phases(run):
    builder = MaterialWorkChain.get_builder_from_run(run, redo=["wannier"])
    electrons = builder.wannier.nscf.pw.parameters["ELECTRONS"] | {"startingwfc": "random"}
    builder.wannier.nscf.pw.parameters = orm.Dict({"ELECTRONS": electrons})
    return succeeded(gw_builder(succeeded(builder).outputs.material, gw=GW, bse={"valence": 1}))


def test_one_graph_leads_from_the_structure_through_every_kernel_to_the_dynamics(run):
    query = orm.QueryBuilder().append(orm.Node, filters={"id": run.outputs.populations.pk}, tag="result")
    ancestors = set(query.append(orm.Node, with_descendants="result", project="id").all(flat=True))
    assert len(jobs(run, "Kernel")) == 9
    assert {run.inputs.crystal.structure.pk, *(job.pk for job in jobs(run, "Kernel") + jobs(run, "Sigma"))} <= ancestors
    result = load_result(run)
    assert result["populations/total"][0, -1] > 0
    assert "G0W0 by BerkeleyGW" in result.origin["gap"]
    assert "BerkeleyGW's at each Q" in result.origin["kernel"]
    assert result.origin["check"].count("of absorption's") == 2
    names = [str(name) for job in jobs(run) for name in job.outputs.retrieved.base.repository.glob()]
    assert not [name for name in names if any(part in name for part in ("WFN", "mat.h5"))]


def test_other_phases_change_no_exciton_and_no_summed_coupling(run, other_phases):
    first, second = system_of(run), system_of(other_phases)
    assert np.abs(first.expansions["valence"] - second.expansions["valence"]).max() > 1
    assert np.abs(exciton_bands(first) - exciton_bands(second)).max() < 1e-4
    assert relative_error(summed_couplings(first), summed_couplings(second)) < 1e-3


@pytest.mark.parametrize(("port", "message"), [("kernel_folders", "own phases"), ("epw_folder", "not the file")])
def test_the_files_of_the_two_runs_do_not_mix(run, other_phases, port, message):
    builder, foreign = jobs(run, "ImportBerk")[-1].get_builder_restart(), jobs(other_phases, "ImportBerk")[-1].inputs
    if port == "kernel_folders":
        builder.kernel_folders = {**builder.kernel_folders, "q_5": foreign.kernel_folders.q_5}
    else:
        builder.epw_folder = foreign.epw_folder
    node = finished(submit(builder))
    assert node.exit_status == 313
    assert message in node.exit_message


@pytest.mark.parametrize(("kernel", "text"), [("projected", "projected on the Wannier"), ("model", "Keldysh")])
def test_the_stored_material_serves_a_finer_grid_with_either_kernel(run, kernel, text):
    parameters = DYNAMICS | {"grid": {"size": [6, 6]}, "bands": {"conduction": 1, "valence": 1}}
    builder = TdagwphWorkChain.get_builder_from_protocol(
        quick_codes(), run.outputs.material, kernel=kernel, parameters=parameters
    )
    node = succeeded(builder)
    assert len(jobs(node)) == 1
    assert text in node.outputs.summary["origin"]["kernel"]
    assert node.outputs.summary["direct_gap_ev"] == pytest.approx(run.outputs.summary["direct_gap_ev"], abs=1e-6)


def test_a_keyword_that_kernel_lacks_ends_the_chain_with_its_message(run):
    builder = gw_builder(run.outputs.material, bse={"valence": 1, "max_concurrent": 2})
    builder.pop("gw")
    builder.bse.kernel.parameters = orm.Dict({"no_such_word": True})
    node = finished(submit(builder))
    assert (node.exit_status, len(jobs(node, "Kernel"))) == (534, 2)
    assert "no_such_word" in node.exit_message


@pytest.mark.slow
def test_gw_without_spinors_serves_a_material_that_has_them(daemon, relativistic_pseudos):
    """Spin-orbit coupling is too weak in hBN to matter. With a pw2bgw.x that takes spinors, both ways are run."""
    overrides = {"crystal": tiny(), "gw": GW | {"spinors": True}}
    node = from_structure(relativistic_pseudos, overrides, spin_orbit=True)
    system, material = system_of(node), material_of(node)
    refused = any(job.exit_status == 311 for job in jobs(node, "Pw2bgw"))
    assert ("without spin-orbit coupling" in system.origin["gap"]) == refused
    levels = exciton_bands(system)
    assert np.ptp(levels[0, :6]) < 0.01  # the triplets of K and −K
    assert np.abs(exciton_bands(clamped_system(material, Sampling(system.grid)))[0, :6] - levels[0, :6]).max() < 0.15
    if not refused:
        dft = jobs(node, "ImportEpw")[0].outputs.material
        spinless = system_of(succeeded(gw_builder(dft, gw=GW | {"spinors": False}, bse={})))
        assert "without spin-orbit coupling" in spinless.origin["gap"]
        assert np.abs(exciton_bands(spinless) - levels)[:, :8].max() < 0.01
        assert relative_error(summed_couplings(spinless), summed_couplings(system)) < 0.02
