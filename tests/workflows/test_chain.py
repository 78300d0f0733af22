"""From a structure to spectra, through the daemon and the real Quantum ESPRESSO and Yambo."""

import os
import re
import subprocess
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from aiida import orm
from aiida.engine import submit
from aiida.tools.archive import create_archive
from matplotlib.image import imread

from aiida_tdagwph.campaign.table import load_table
from aiida_tdagwph.crystal.electrons.bands import bloch_hamiltonian
from aiida_tdagwph.crystal.phonons.modes import normal_modes
from aiida_tdagwph.formats.espresso.logs import phonon_frequencies
from aiida_tdagwph.profile.daemon import start_daemon
from aiida_tdagwph.units import WAVENUMBER
from aiida_tdagwph.workflows.base import load_result
from aiida_tdagwph.workflows.local import local_options
from aiida_tdagwph.workflows.main import TdagwphWorkChain
from aiida_tdagwph.workflows.material import MaterialWorkChain
from aiida_tdagwph.workflows.provenance.folders import job_log
from aiida_tdagwph.workflows.provenance.lineage import lineage_of, load_material
from aiida_tdagwph.workflows.request import Experiment, Theory, add_dynamics, material_part, usual_kernel
from tests.models import COMMAND, relative_error
from tests.models import run as run_engine
from tests.workflows.crystals import (
    conda_programs,
    finished,
    honeycomb,
    jobs,
    material_of,
    needs_espresso,
    needs_espresso_75,
    needs_yambo,
    quick_codes,
    tiny,
    wait,
)

pytestmark = needs_espresso
DYNAMICS = {
    "grid": {"size": [6, 6]},
    "bands": {"conduction": 1, "valence": 1},
    "time": {"stop_fs": 60},
    "probe": {"fwhm_fs": 15},
}


def assert_same_material(ours, theirs, tolerance):
    for name in ("hamiltonian", "position", "force_constants", "vertex", "dielectric_tensor", "born_charges"):
        assert relative_error(getattr(ours, name), getattr(theirs, name)) < tolerance, name


def without_point(run, name, **values):
    """A builder that has to repeat one q, with these settings of ph.x."""
    builder = MaterialWorkChain.get_builder_from_run(run)
    builder.phonon_folders = {key: folder for key, folder in builder.phonon_folders.items() if key != name}
    builder.phonons.ph.parameters = orm.Dict({"INPUTPH": builder.phonons.ph.parameters["INPUTPH"] | values})
    return builder


def from_scratch(pseudos):
    """The builder that the script and the app make after `tdagwph setup --install`, on tiny grids."""
    original, structure = TdagwphWorkChain.get_builder_from_protocol, honeycomb()

    def shrunk(codes, source, protocol, overrides, **choices):
        return original(codes, source, protocol, overrides | {"crystal": tiny(**overrides["crystal"])}, **choices)

    with conda_programs(), pytest.MonkeyPatch.context() as patch:
        patch.setattr(TdagwphWorkChain, "get_builder_from_protocol", shrunk)
        patch.setenv("PATH", "")
        dft = {"spin_orbit": False, "pseudos": str(pseudos), "cutoff_ry": 25, "gap_ev": 9.9}  # which GW must replace
        theory = Theory(usual_kernel(structure), **dft, gw_cutoff_ry=4)
        builder = material_part(structure, theory, options=local_options(1))
    values = {"grid.size": 12, "bands.conduction": 1, "bands.valence": 1, "time.stop_fs": 60, "probe.fwhm_fs": 15}
    add_dynamics(builder, Experiment(values | {"damping.lifetime_fs": np.inf}))
    return builder


@pytest.fixture(scope="module")
def run_with(daemon, pseudos):
    """The whole chain, once for each release of Quantum ESPRESSO. With 7.5 it goes through GW."""

    @cache
    def launch(release):
        if release == "7.5":
            quick_codes()
            return finished(submit(from_scratch(pseudos)), 1800)
        properties = {"gap_ev": 7.1, "substrate": 2.0, "note": "it's $HOME; `id`"}
        overrides = {"crystal": tiny(coupling={"properties": properties})}
        choices = {"spin_orbit": False, "pseudos": pseudos, "options": local_options(1), "parameters": DYNAMICS}
        codes = quick_codes()
        builder = TdagwphWorkChain.get_builder_from_protocol(codes, honeycomb(), "fast", overrides, **choices)
        return finished(submit(builder), 900)

    def succeeded(release):
        node = launch(release)
        assert node.is_finished_ok, node.exit_message
        return node

    return succeeded


@pytest.fixture
def run(run_with):
    return run_with("on PATH")


@pytest.fixture(params=["on PATH", pytest.param("7.5", marks=[pytest.mark.slow, needs_espresso_75, needs_yambo])])
def each_run(run_with, request):
    """For what depends on the release."""
    return run_with(request.param)


def dft_material(node):
    """That before any GW."""
    return load_material(lineage_of(node.outputs.material).material)


@pytest.mark.slow
@needs_espresso_75
@needs_yambo
def test_a_structure_goes_through_gw_to_the_dynamics_with_the_programs_of_conda_forge(run_with):
    """G0W0 opens hBN's gap by 2 to 3.5 eV, depending on its settings, and the exciton is bound by about 2 eV."""
    node = run_with("7.5")
    result, dft = load_result(node), dft_material(node)
    assert result.origin["gap"].partition(" from ")[2].startswith("G0W0 by Yambo on 3×3")
    assert "Quantum ESPRESSO 7.5, LDA (PZ) without spin-orbit coupling, 25 Ry" in result.origin["note"]
    assert result.origin["kernel"].startswith("Yambo's screened interaction")
    levels = np.linalg.eigvalsh(bloch_hamiltonian(dft, np.array([[1, 1, 0]]) / 3))[0]
    dft_gap, summary = levels[dft.filled_bands] - levels[dft.filled_bands - 1], result.summary
    assert 2.0 < summary["direct_gap_ev"] - dft_gap < 3.5
    energies, bands = (node.outputs.quasiparticles.get_array(name) for name in ("energies", "bands"))
    assert summary["direct_gap_ev"] == pytest.approx(np.diff(energies[:, np.isin(bands, (4, 5))]).min(), abs=1e-3)
    assert 1.5 < summary["binding_energy_ev"] < 3.0
    # The model knows only the screening length of ph.x, so it is an independent estimate.
    with node.outputs.material.as_path() as path:
        tables = {"material": str(path), "grid": {"size": [12, 12]}, "bands": DYNAMICS["bands"], "time": {"stop_fs": 0}}
        model = run_engine(**tables, kernel={"model": True}, phonons={"enabled": False})
    assert summary["binding_energy_ev"] == pytest.approx(model.summary["binding_energy_ev"], rel=0.2)
    after = result["populations/total"][0, result["time"] >= 30]
    assert after.min() > 0
    assert after == pytest.approx(after[0], rel=5e-3)


@pytest.mark.slow
@needs_espresso_75
@needs_yambo
def test_a_campaign_adds_gw_to_a_material_from_before_the_installation(run_with, tdagwph, tmp_path):
    """Its folders are not in HDF5, so the pw.x that wrote them finds the empty bands."""
    stored, expected = run_with("on PATH").outputs.material, run_with("7.5").outputs.summary
    (path := tmp_path / "gw.toml").write_text(f"""
        materials = [{{ node = {stored.pk} }}, {{ node = {stored.pk}, gw = false }}]
        substrates = [1]
        gw = {{ protocol = "fast", screening_cutoff_ry = 4 }}
        jobs = {{ all.cores = 1, yambo.cores = 2 }}
        grid.size = [12, 12]
        bands = {{ conduction = 1, valence = 1 }}
        phonons.enabled = false
        time.stop_fs = 30
    """)
    with conda_programs():
        assert "2 rows; 6 jobs" in tdagwph("campaign", "submit", path, "--dry-run").output
        done = tdagwph("campaign", "submit", path, "--every", 1)
    assert done.exit_code == 0, done.output
    gw, plain = load_table(path).to_dict("records")
    assert gw["theory"].startswith("GW bands, projected kernel")
    assert plain["theory"].startswith("DFT bands with a model gap, model kernel")
    for name in ("direct_gap_ev", "binding_energy_ev"):
        assert gw[name] == pytest.approx(expected[name], abs=0.03)


@pytest.mark.slow
@needs_espresso_75
@needs_yambo
def test_7_5_needs_no_cure_and_gives_the_material_of_the_release_on_path(run_with):
    """Before 7.1 we add the cut-off's ionic term ourselves, so this checks that term against EPW's."""
    new, old = run_with("7.5"), run_with("on PATH")
    assert {job.outputs.output_parameters["creator_version"] for job in jobs(new, "Pw")} == {"7.5"}
    assert {job.outputs.output_parameters["epw_version"] for job in jobs(new, "Epw")} == {"6.0"}
    assert not jobs(new, "Dvscf")[0].inputs.add_cutoff_term.value
    assert_same_material(dft_material(new), material_of(old), 0.01)


def test_one_graph_leads_from_the_structure_to_the_spectra(run):
    query = orm.QueryBuilder().append(orm.Node, filters={"id": run.outputs.arpes.pk}, tag="spectra")
    ancestors = set(query.append(orm.Node, with_descendants="spectra", project="id").all(flat=True))
    assert {run.inputs.crystal.structure.pk, *(job.pk for job in jobs(run, "Epw"))} <= ancestors
    points = [job.inputs.parameters["INPUTPH"].get("start_q") for job in jobs(run, "Ph") if job.pk in ancestors]
    assert sorted(points) == [1, 2, 3]
    result = load_result(run)
    assert result["populations/total"][0, -1] > 0
    assert result["arpes/conduction"].max() > 0
    assert result.summary["direct_gap_ev"] == pytest.approx(7.1)
    assert result.origin["note"].startswith("it's $HOME; `id`; Quantum ESPRESSO")
    assert "substrate with ε = 2" in result.origin["kernel"]
    assert "2D Fröhlich" in result.origin["long_range"]


def test_the_material_is_that_of_ph_x_and_keeps_the_sum_rule(each_run):
    run = each_run
    material, (cure,) = dft_material(run), jobs(run, "Dvscf")
    assert jobs(run, "Pw")[1].inputs.parameters["SYSTEM"]["assume_isolated"] == "2D"
    assert cure.inputs.add_cutoff_term.value == (
        jobs(run, "Pw")[1].outputs.output_parameters["creator_version"] < "7.1"
    )
    assert run.outputs.material.base.attributes.get("sum_rule_ev_per_angstrom") < 0.01
    at_k = phonon_frequencies(job_log(run.outputs.crystal.phonon_folders.q_3.creator))
    assert normal_modes(material, np.array([[1, 1, 0]]) / 3)[0][0] / WAVENUMBER == pytest.approx(at_k, rel=0.03)
    tensor = run.outputs.crystal.phonon_folders.q_1.creator.outputs.output_parameters["dielectric_constant"]
    assert material.screening_length == pytest.approx(11.0 * (tensor[0][0] - 1) / 2)
    assert abs(run.outputs.crystal.band_check["error_ev"]) < 0.03  # the basis of 25 Ry; test_checks.py has 35 Ry


def test_large_files_stay_on_the_computer(run):
    names = [str(name) for job in jobs(run) for name in job.outputs.retrieved.base.repository.glob()]
    assert "epw.out" in names
    assert not [name for name in names if any(part in name for part in ("dvscf", "epmatwp", "wfc", "material"))]
    assert not any(job.outputs.remote_folder.is_empty for job in jobs(run))


@pytest.mark.slow
def test_wall_time_a_restart_of_the_daemon_and_use_ws_change_nothing(each_run, daemon):
    run = each_run
    # Processor time, since the first run's wall time may have been that of a busy machine.
    times = re.findall(
        r"PHONON +: *(?:(\d+)m)? *([\d.]+)s CPU", job_log(run.outputs.crystal.phonon_folders.q_2.creator)
    )
    builder = without_point(run, "q_2", max_seconds=(60 * int(times[-1][0] or 0) + float(times[-1][1])) / 3)
    builder.phonons.max_iterations = orm.Int(60)  # on a busy machine, each job gets little done in its time
    builder.coupling.vertex.epw.parameters = orm.Dict({"use_ws": True})
    builder.clean_workdir = orm.Bool(True)
    node = submit(builder)
    # While ph.x runs. AiiDA's broker can lose a task that is being sent as it stops.
    wait(lambda: any(job.get_job_id() for job in jobs(node, "Ph")[2:]) or node.is_terminated)
    daemon.stop_daemon(timeout=60)
    interrupted = not node.is_terminated
    assert start_daemon()
    assert interrupted
    assert finished(node).is_finished_ok, node.exit_message
    assert [job.exit_status for job in jobs(node, "Ph")[1:3]] == [400, 400]
    assert not jobs(node, "Pw")
    assert all(job.outputs.remote_folder.is_empty for job in jobs(node))
    assert not any(job.outputs.remote_folder.is_empty for job in jobs(run))
    assert_same_material(material_of(node), dft_material(run), 1e-3)


@pytest.mark.slow
def test_a_phonon_that_does_not_converge_is_run_again(run):
    node = finished(submit(without_point(run, "q_3", niter_ph=2)))
    assert [job.exit_status for job in jobs(node, "Ph")] == [0, 410, 0]
    assert_same_material(material_of(node), material_of(run), 3e-3)


def test_a_new_temperature_repeats_no_dft_and_cleans_only_its_own_folder(run):
    builder = TdagwphWorkChain.get_builder_from_run(run)
    builder.dynamics.parameters = orm.Dict({"phonons": {"temperature_k": 300}} | DYNAMICS)
    builder.clean_workdir = orm.Bool(True)
    (job,) = jobs(node := finished(submit(builder)))
    assert node.outputs.material.uuid == run.outputs.material.uuid
    assert node.outputs.summary["settings"]["phonons"]["temperature_k"] == 300
    assert job.outputs.remote_folder.is_empty
    assert not job.base.caching.is_valid_cache
    assert not any(job.outputs.remote_folder.is_empty for job in jobs(run))


@pytest.mark.parametrize(
    ("change", "status", "message"),
    [
        (lambda builder: builder.qpoints.set_kpoints_mesh([1, 1, 1]), 504, "are of 3×3 q, not of 1×1"),
        (lambda builder: builder.update(wannier_folder=builder.scf_folder), 506, "not that of a finished epw.x job"),
        (lambda builder: builder.phonon_folders.update(q_2=builder.phonon_folders["q_3"]), 506, "is of another q"),
    ],
)
def test_folders_that_do_not_belong_together_are_refused(run, change, status, message):
    builder = MaterialWorkChain.get_builder_from_run(run)
    builder.qpoints = builder.qpoints.clone()
    change(builder)
    node = finished(submit(builder))
    assert (node.exit_status, jobs(node)) == (status, [])
    assert message in node.exit_message


@pytest.mark.slow
def test_an_archive_of_the_run_is_drawn_in_a_new_profile(run, tmp_path):
    create_archive([run], filename=tmp_path / "run.aiida")
    verdi, environment = Path(COMMAND).with_name("verdi"), os.environ | {"AIIDA_PATH": str(tmp_path)}
    for command in (
        [verdi, "presto", "--no-broker"],
        [verdi, "archive", "import", "run.aiida"],
        [COMMAND, "plot", run.uuid, "-o", "figures"],
    ):
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=False)
        assert done.returncode == 0, done.stderr
    for number in (1, 2, 3):
        assert imread(tmp_path / "figures" / f"fig{number}.png")[..., :3].std() > 0.05
