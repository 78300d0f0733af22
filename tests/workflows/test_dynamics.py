"""The real engine through AiiDA, in a temporary profile."""

import json
import os
import shlex
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from aiida import orm, plugins
from aiida.engine import run_get_node
from IPython.core.formatters import DisplayFormatter

from aiida_tdagwph.api import InputError
from aiida_tdagwph.formats.stored.material_file import write_material
from aiida_tdagwph.selftest.checks import ANSWERS
from aiida_tdagwph.workflows.base import load_result
from aiida_tdagwph.workflows.local import local_code
from tests.models import COMMAND, MPIRUN, exact_tables, needs_mpi, relative_error, wse2_run

MaterialData = plugins.DataFactory("tdagwph.material")
WorkChain = plugins.WorkflowFactory("tdagwph.dynamics.base")
EXACT = ANSWERS / "exact" / "weak_damped"


def launch(parameters, options=None, **files):
    inputs = {"code": local_code(), "parameters": orm.Dict(parameters), "metadata": {"options": options or {}}}
    return run_get_node(WorkChain, dynamics=inputs | files).node


def launch_exact(**options):
    tables = {name: table for name, table in exact_tables("weak_damped").items() if name not in ("system", "phonons")}
    files = {"system": orm.SinglefileData(EXACT / "system.h5"), "amplitudes": orm.SinglefileData(EXACT / "phonons.h5")}
    return launch(tables, options, **files)


def test_material_nodes_are_checked_shared_and_queryable(aiida_profile_clean):
    node = MaterialData.get_or_create("wse2")
    assert MaterialData.get_or_create("WSe2").uuid == node.uuid
    assert orm.QueryBuilder().append(MaterialData, filters={"attributes.quasiparticle_gap_ev": {">": 2.0}}).count() == 1
    with pytest.raises(InputError, match=r'system.h5: .* "tdagwph-material" file is needed'):
        MaterialData(EXACT / "system.h5")


def test_aiidalabs_viewer_shows_a_material_and_its_text_stays_text(wse2, tmp_path):
    from aiidalab_widgets_base import viewer

    write_material(replace(wse2, name="<b>mine</b>", origin=wse2.origin | {"<i>": "a & b"}), tmp_path / "mine.h5")
    page = DisplayFormatter().format(viewer(MaterialData(tmp_path / "mine.h5").store()))[0]["text/html"]
    wanted = "&lt;b&gt;mine", "&lt;i&gt;", "a &amp; b", "hexagonal, a = ", "Spin-orbit"
    assert [text for text in wanted if text not in page] == []


def test_curves_and_bands_are_of_aiidas_own_types(aiida_config, aiida_profile, tmp_path):
    tables = {"grid": {"size": [6, 6]}, "time": {"stop_fs": 40}, "probe": {"fwhm_fs": 15, "kpoints": "none"}}
    tables |= {"absorption": {"fwhm_ev": 0.1}, "excitons": {"count": 3}, "phonons": {"trajectories": 2}}
    node = launch(tables, material=MaterialData.get_or_create("wse2"))
    result, outputs = load_result(node), node.outputs
    for port, axis, name, expected in (
        ("population_curves", "time", "Q_error", result.error("populations/Q")),
        ("coherence_curves", "time", "KQ", result.mean("coherence/KQ")),
        ("intensity_curves", "intensities/time", "K", result.mean("intensities/K")),
        ("replica_spectra", "valley_spectra/energy", "Q", result.mean("valley_spectra/Q")[-1]),
        ("absorption_spectrum", "absorption/energy", "absorbance", result.mean("absorption/absorbance")),
    ):
        assert np.array_equal(outputs[port].get_x()[1], result[axis])
        assert np.array_equal({title: values for title, values, _ in outputs[port].get_y()}[name], expected)
    assert outputs.replica_spectra.base.attributes.get("delay_fs") == result["valley_spectra/time"][-1]
    assert np.allclose(outputs.exciton_bands.get_kpoints(), result["path/kpoints"])
    assert np.array_equal(outputs.exciton_bands.get_bands(), result["excitons/energies"])
    labels = {name: at for at, name in outputs.bands.labels}
    assert list(labels) == ["M", "K", "Q", "GAMMA"]
    assert np.diff(outputs.bands.get_bands()[labels["K"]])[1] == pytest.approx(result.summary["direct_gap_ev"])
    words = "data", "core.bands", "export", "-F", "json", "-o", str(tmp_path / "b"), outputs.bands.uuid
    subprocess.run(
        [Path(COMMAND).with_name("verdi"), "-p", aiida_profile.name, *words],
        env=os.environ | {"AIIDA_PATH": aiida_config.dirpath},
        check=True,
    )
    assert len(json.loads((tmp_path / "b").read_text())["paths"]) == 3


def test_the_luminescence_is_a_curve_too():
    tables = {"grid": {"size": [6, 6]}, "time": {"stop_fs": 60}, "solver": {"method": "kadanoff-baym"}}
    node = launch(tables | {"luminescence": {}}, material=MaterialData.get_or_create("wse2"))
    name, values, _ = min(node.outputs.luminescence_spectrum.get_y(), key=lambda curve: curve[0] != "total")
    assert np.array_equal(values, load_result(node).mean(f"luminescence/{name}")[-1])
    assert name == "total"


def test_the_local_engine_is_registered_once_beside_the_users_computer(aiida_profile_clean, aiida_localhost):
    before = aiida_localhost.metadata, aiida_localhost.get_configuration()
    assert local_code().uuid == local_code().uuid
    assert local_code().computer.uuid != aiida_localhost.uuid
    assert (aiida_localhost.metadata, aiida_localhost.get_configuration()) == before


def test_arrays_have_axes_and_units_and_numbers_can_be_queried():
    material = MaterialData.get_or_create("wse2")
    node = launch(
        {"Grid": {"size": [6, 6]}, "time": {"stop_fs": 40}, "phonons": {"trajectories": 2}}, material=material
    )
    assert node.is_finished_ok
    result, coherence, populations = load_result(node), node.outputs.coherence, node.outputs.populations
    assert np.array_equal(coherence.get_array("KQ"), result["coherence/KQ"])
    assert populations.get_array("Q").shape == (2, len(populations.get_array("time")))
    assert coherence.base.attributes.get("axes")["KK"] == ["trajectory", "time"]
    assert populations.base.attributes.get("units").items() >= {"time": "fs", "total": "1/cell", "Q": "1/cell"}.items()
    assert np.array_equal(populations.get_array("Q_error"), result.error("populations/Q"))
    assert "arpes" not in node.outputs
    assert "Keldysh" in node.outputs.summary["origin"]["kernel"]
    query = orm.QueryBuilder().append(MaterialData, filters={"id": material.pk}, tag="material")
    query.append(orm.Dict, with_ancestors="material", filters={"attributes.direct_gap_ev": {">": 2.0}}, project="id")
    assert node.outputs.summary.pk in query.all(flat=True)


def test_spectra_are_stored_and_an_ensemble_grows_with_provenance(tdagwph, tmp_path):
    material = MaterialData.get_or_create("wse2")
    tables = {"grid": {"size": [6, 6]}, "time": {"stop_fs": 80}, "probe": {"fwhm_fs": 15, "kpoints": "path"}}
    tables |= {"absorption": {"fwhm_ev": 0.1}, "excitons": {"count": 3}}
    first = launch(tables, material=material)
    node = launch(tables | {"phonons": {"trajectories": 2}}, material=material, extend=first.outputs.retrieved)
    result, outputs = load_result(node), node.outputs
    assert np.array_equal(result["arpes/conduction"][0], first.outputs.arpes.get_array("conduction_mean"))
    for port, array, expected, axes, units in (
        ("arpes", "conduction_error", result.error("arpes/conduction"), "snapshot probed_k energy", "1/eV"),
        ("arpes", "energy", result["arpes/energy"], "energy", "eV"),
        ("valley_spectra", "Q", result["valley_spectra/Q"], "trajectory delay valley_energy", "1/eV/cell"),
        ("intensities", "clamped_K", result["clamped/intensities/K"], "delay", "1/cell"),
        ("intensities", "K_width_error", result.error("derived/line/K_width"), "delay", "eV"),
        ("intensities", "time", result["intensities/time"], "delay", "fs"),
        ("absorption", "absorbance_mean", result.mean("absorption/absorbance"), "photon_energy", "1"),
        ("path", "excitons_energies", result["excitons/energies"], "path exciton", "eV"),
    ):
        assert np.array_equal(outputs[port].get_array(array), expected, equal_nan=True)
        attributes = outputs[port].base.attributes
        assert (attributes.get("axes")[array], attributes.get("units")[array]) == (axes.split(), units)

    query = orm.QueryBuilder().append(orm.CalcJobNode, filters={"id": first.called[0].pk}, tag="first")
    filters = {"attributes.captured_share": {">": 0.5}, "attributes.trajectories": 2}
    query.append(orm.Dict, with_ancestors="first", filters=filters, project="id")
    assert outputs.summary.pk in query.all(flat=True)

    for source in (node.pk, outputs.arpes.uuid):
        assert tdagwph("plot", source, "-o", tmp_path / str(source), "--figure", "fig2").exit_code == 0
        assert sorted(path.name for path in (tmp_path / str(source)).iterdir()) == ["fig2.pdf", "fig2.png"]
    assert "is no dynamics job" in tdagwph("plot", material.pk).stderr
    assert "no node can be loaded" in tdagwph("export", 987654321).stderr


def test_a_system_file_gives_the_exact_answer():
    node = launch_exact()
    assert "coherence" not in node.outputs
    with h5py.File(EXACT / "expected.h5") as expected:
        assert np.allclose(node.outputs.polarization.get_array("polarization"), expected["polarization"], atol=1e-8)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"pump": {"duraton_fs": 5}}, 'did you mean "duration_fs"'),
        ({"material": "wse2"}, "the `material` input"),
        ({"pump": {"fwhm_fs": 0.241}}, "meant in ps"),
    ],
)
def test_bad_parameters_are_refused_before_anything_runs(parameters, message):
    with pytest.raises(ValueError, match=message):
        launch(parameters, material=MaterialData.get_or_create("wse2"))


@pytest.mark.parametrize(
    ("size", "solver", "statuses", "reason"),
    [
        (8, {}, (410, [310]), "misses the K valley"),
        (6000, {}, (411, [311]), "GB of memory"),
        (6, {"method": "reference", "time_step_fs": 2}, (412, [312]), "diverged"),
        (6, {"device": "cuda"}, (413, [313]), "CuPy"),
    ],
)
def test_a_refusal_by_the_engine_ends_the_work_chain_with_its_reason(size, solver, statuses, reason):
    tables, options = {"grid": {"size": [size, size]}, "valleys": {}, "solver": solver}, {}
    options["environment_variables"] = {"CUDA_VISIBLE_DEVICES": "-1"}
    node = launch(tables, options, material=MaterialData.get_or_create("wse2"))
    assert (node.exit_status, [job.exit_status for job in node.called]) == statuses
    with pytest.raises(InputError, match=reason):
        load_result(node)


def test_a_truncated_result_is_run_again(tmp_path):
    marker = shlex.quote(str(tmp_path / "once"))
    node = launch_exact(append_text=f"[ -e {marker} ] || {{ touch {marker}; echo cut > result.h5; }}")
    assert node.is_finished_ok
    assert sorted(job.exit_status for job in node.called) == [0, 321]


@pytest.mark.slow
def test_a_result_that_is_truncated_twice_has_its_own_exit_code():
    assert launch_exact(append_text="truncate -s 2000 result.h5").exit_status == 421


def test_an_engine_of_another_version_is_refused(monkeypatch):
    monkeypatch.setattr("aiida_tdagwph.calculations.dynamics.__version__", "7.3.0")
    node = launch_exact()
    assert (node.exit_status, [job.exit_status for job in node.called]) == (414, [314])
    assert "7.3.0 is required" in node.exit_message


def stopping_once(tmp_path):
    """The scheduler's SIGTERM is played by a watcher, which sends it once the first job has a checkpoint."""
    marker = shlex.quote(str(tmp_path / "once"))
    wait = "until ls checkpoint/*.h5 >/dev/null 2>&1; do sleep 0.02; done; pkill -TERM -P $$ tdagwph"
    return f"[ -e {marker} ] || {{ touch {marker}; ({wait}) & }}"


@pytest.mark.slow
def test_quantum_phonons_go_on_from_a_checkpoint_and_their_datasets_become_arrays(tmp_path):
    tables = {"solver": {"method": "kadanoff-baym"}, "luminescence": {"fwhm_fs": 30}}
    options = {"checkpoint_every_seconds": 0.05, "prepend_text": stopping_once(tmp_path)}
    size = {"grid": {"size": [6, 6]}, "time": {"stop_fs": 400}}
    node = launch(tables | size, options, material=MaterialData.get_or_create("wse2"))
    assert [job.exit_status for job in sorted(node.called, key=lambda job: job.pk)] == [330, 0]
    result, whole = load_result(node), wse2_run(6, 400, **tables)
    assert (result.summary["resumed"], result.quantities.keys()) == (True, whole.quantities.keys())
    for name in ("electrons", "exciton_states/population", "phonons/made", "luminescence/total"):
        assert relative_error(result[name], whole[name]) < 1e-4, name

    ports = {"exciton_states": "exciton_states", "phonons": "phonons_made", "luminescence": "luminescence"}
    arrays = {"populations/coherent_excitons": ("populations", "coherent_excitons_mean")}
    arrays |= {f"derived/{name}": ("exciton_states", name) for name in ("exciton_energy", "exciton_temperature")}
    for dataset, quantity in result.quantities.items():
        group, _, name = dataset.partition("/")
        if port := (ports | {"numerics": "numerics"}).get(group):
            arrays[dataset] = port, name + "_mean" * ("trajectory" in quantity.axes[:-1])
    assert len(arrays) > 20
    for dataset, (port, name) in arrays.items():
        assert np.array_equal(node.outputs[port].get_array(name).squeeze(), result.mean(dataset), equal_nan=True), (
            dataset
        )
    assert np.isnan(node.outputs.exciton_states.get_array("exciton_temperature")[[0, -1]]).tolist() == [True, False]


def test_a_job_that_is_stopped_goes_on_from_its_checkpoint(tmp_path):
    node = launch_exact(checkpoint_every_seconds=0.3, prepend_text=stopping_once(tmp_path))
    first, second = sorted(node.called, key=lambda job: job.pk)
    assert (node.exit_status, first.exit_status, second.exit_status) == (0, 330, 0)
    assert second.inputs.parent_folder.uuid == first.outputs.remote_folder.uuid
    assert node.outputs.summary["resumed"]
    with h5py.File(EXACT / "expected.h5") as expected:
        assert np.allclose(node.outputs.polarization.get_array("polarization"), expected["polarization"], atol=1e-8)


@pytest.mark.slow
def test_a_wall_time_in_which_nothing_gets_done_ends_the_work_chain():
    options = {"max_wallclock_seconds": 1}
    node = launch({"grid": {"size": [18, 18]}}, options, material=MaterialData.get_or_create("wse2"))
    assert (node.exit_status, [job.exit_status for job in node.called]) == (430, [330, 330])


@pytest.mark.slow
@needs_mpi
def test_a_job_with_two_ranks_takes_a_field_from_a_table(aiida_computer_local, tmp_path):
    computer = aiida_computer_local(label="parallel")
    computer.set_mpirun_command([*MPIRUN[:-1], "{tot_num_mpiprocs}"])
    times = np.arange(-10, 10, 0.2)
    field = 1e-4 * np.exp(-((times / 3) ** 2)) * np.cos(2.6 * times)
    np.savetxt(tmp_path / "pulse.txt", np.transpose([times, field]), header="time Ex")
    node = launch(
        {"grid": {"size": [6, 6]}, "time": {"stop_fs": 20}},
        {"resources": {"num_machines": 1, "num_mpiprocs_per_machine": 2}, "max_memory_kb": 4_000_000},
        material=MaterialData.get_or_create("wse2"),
        field=orm.SinglefileData(tmp_path / "pulse.txt"),
        code=orm.InstalledCode(computer=computer, filepath_executable=COMMAND).store(),
    )
    assert node.outputs.summary["ranks"] == [2]
    assert node.outputs.summary["pump_fs"] == pytest.approx([-10, 9.8])


# The engine, on which the second trajectory of a rank that works alone finds no memory.
CRAMPED = """
from aiida_tdagwph.cli import main
from aiida_tdagwph.engine.control import Control

def drive(self, *arguments, drive=Control.drive):
    if self._team.size == 1 and self.finished:
        raise MemoryError("Out of memory allocating 512 bytes")
    drive(self, *arguments)

Control.drive = drive
main()
"""


@pytest.mark.slow
@needs_mpi
def test_after_running_out_of_memory_a_larger_team_goes_on(aiida_computer_local, tmp_path):
    computer = aiida_computer_local(label="parallel")
    computer.set_mpirun_command([*MPIRUN[:-1], "{tot_num_mpiprocs}"])
    (tmp_path / "engine").write_text(f"#!{sys.executable}{CRAMPED}")
    (tmp_path / "engine").chmod(0o755)
    inputs = {"code": orm.InstalledCode(computer=computer, filepath_executable=str(tmp_path / "engine")).store()}
    inputs["material"] = MaterialData.get_or_create("wse2")
    tables = {"grid": {"size": [6, 6]}, "time": {"stop_fs": 20}, "phonons": {"trajectories": 3}}
    node = launch(tables, {"resources": {"num_machines": 1, "num_mpiprocs_per_machine": 2}}, **inputs)
    assert [job.exit_status for job in sorted(node.called, key=lambda job: job.pk)] == [311, 0]
    assert (node.outputs.summary["ranks"], node.outputs.summary["resumed"]) == ([2], True)
    assert (
        relative_error(load_result(node)["electrons"], wse2_run(6, 20, phonons=tables["phonons"])["electrons"]) < 1e-4
    )
    alone = launch(tables, **inputs)
    assert (alone.exit_status, len(alone.called), "512 bytes" in alone.exit_message) == (411, 1, True)


@pytest.mark.slow
def test_a_job_that_is_lost_twice_fails():
    node = launch_exact(prepend_text="echo 'the node went down' >&2; exit 1")
    assert (node.exit_status, [job.exit_status for job in node.called]) == (420, [320, 320])
    assert "the node went down" in node.exit_message
