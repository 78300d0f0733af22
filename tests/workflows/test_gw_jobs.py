"""The parsers on real logs, and what the work chains refuse before any job. BerkeleyGW is not needed."""

import shutil

import numpy as np
import pytest
from aiida import orm, plugins
from aiida.common import LinkType
from aiida.engine import run_get_node

from aiida_tdagwph.api import InputError
from aiida_tdagwph.data.material import MaterialData
from aiida_tdagwph.formats.berkeleygw.inputs import format_input
from aiida_tdagwph.workflows.local import local_code, local_options
from aiida_tdagwph.workflows.main import TdagwphWorkChain
from tests.models import DATA
from tests.workflows.crystals import honeycomb, jobs, needs_espresso, quick_codes, tiny

FAILURES = DATA / "berkeleygw_failures"


def parse(program, folder, **keywords):
    node = orm.CalcJobNode(computer=local_code().computer, process_type=f"aiida.calculations:tdagwph.{program}")
    node.base.links.add_incoming(orm.Dict(keywords).store(), LinkType.INPUT_CALC, "parameters")
    retrieved = orm.FolderData(tree=folder)
    retrieved.base.links.add_incoming(node.store(), LinkType.CREATE, "retrieved")
    retrieved.store()
    parser = plugins.ParserFactory("tdagwph.pw2bgw" if program == "pw2bgw" else "tdagwph.berkeleygw")(node)
    return parser.parse(), parser.outputs


def test_the_logs_of_good_runs_give_their_numbers(gw_files):
    folders = {"epsilon": "epsilon", "sigma": "sigma", "kernel": "kernel_1", "absorption": "absorption_0"}
    outputs = {}
    for program, name in folders.items():
        failure, outputs[program] = parse(program, gw_files / name)
        assert failure is None
        assert outputs[program]["output_parameters"]["version"] == "3.0"
    heads = outputs["epsilon"]["output_parameters"]["inverse_heads"]
    assert len(heads) == 4
    assert heads[0] > 0.95 > max(heads[1:])
    assert "checkbz: unfolded BZ" in outputs["sigma"]["output_parameters"]["warnings"][0]
    rows, table = np.loadtxt(gw_files / "sigma/eqp1.dat").reshape(-1, 7, 4), outputs["sigma"]["quasiparticles"]
    assert table.get_array("bands").tolist() == [2, 3, 4, 5, 6, 7]
    assert np.array_equal(table.get_array("energies"), rows[:, 1:, 3])
    listed = np.loadtxt(gw_files / "absorption_0/eigenvalues.dat")
    assert np.array_equal(outputs["absorption"]["excitons"].get_array("energies"), listed[:, 0])


@pytest.mark.parametrize(
    ("name", "status", "message"),
    [
        ("sigma_degenerate", 311, "breaks degenerate subspace"),
        ("kernel_flag_2", 310, "Incorrect normalization"),
        ("kernel_keyword", 310, "Unexpected keyword no_such_word"),
        ("epsilon_no_empty_bands", 321, "the head of ε⁻¹ at q number 1 is 1;"),  # it exits with 0
        ("pw2bgw_spinors", 311, "cannot use spinors"),
        ("pw2bgw_spinors_vxc", 311, "full spinors do not support VXC"),  # Quantum ESPRESSO 7.5
    ],
)
def test_real_failures_are_named(name, status, message):
    failure, outputs = parse(name.partition("_")[0], FAILURES / name)
    assert (failure.status, outputs) == (status, {})
    assert message in failure.message


@pytest.mark.parametrize(
    ("name", "status"),
    [
        ("kernel_1/kernel.out", 320),
        ("epsilon/epsilon.out", 320),
        ("sigma/eqp1.dat", 321),
        ("absorption_0/eigenvalues.dat", 321),
    ],
)
def test_a_file_that_ends_early_is_a_failure(gw_files, tmp_path, name, status):
    path = gw_files / name
    folder = shutil.copytree(path.parent, tmp_path / "job")
    (folder / path.name).write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    assert parse(name.partition("/")[0].partition("_")[0], folder)[0].status == status


def test_a_sigma_that_left_out_a_point_is_a_failure(gw_files):
    assert "has 3 of the 4 k points" in parse("sigma", gw_files / "sigma", kpoints=[[0, 0, 0, 1]] * 4)[0].message


def test_keywords_are_spelled_as_the_programs_need_and_stay_keywords():
    values = {
        "EXCITON_q_SHIFT": [0, 0.5, 0, 0],
        "Use_Velocity": True,
        "verbose": False,
        "qpoints": [[0.001, 0, 0, 1, 1]],
    }
    assert format_input(values) == "exciton_Q_shift 0 0.5 0 0\nuse_velocity\nbegin qpoints\n  0.001 0 0 1 1\nend\n"
    for wrong in {"a\nb": 1}, {"number_bands": "4\nsubsample"}, {"exciton_Q_shift": [2, 0.5, 0, 0]}, {"a": 1, "A": 2}:
        with pytest.raises(InputError):
            format_input(wrong)


def unused_codes():
    """For runs that must end before any job."""
    codes = quick_codes()
    return codes | dict.fromkeys(("pw2bgw", "epsilon", "sigma", "kernel", "absorption"), codes["pw"])


@needs_espresso
@pytest.mark.parametrize(
    ("kernel", "overrides", "status", "message"),
    [
        ("projected", {"gw": {"screening_cutoff_ry": 30}}, 530, "above the 25 Ry of DFT"),
        ("projected", {"gw": {"bands": 5000}}, 530, "5000 are asked for"),
        ("projected", {"gw": {"kpoints": [4, 4]}}, 504, "must be a multiple or a divisor of the Material's 3×3"),
        ("projected", {"gw": {"sigma": {"parameters": {"number_bands": 9}}}}, 530, "is set by the work chain"),
        ("explicit", {"crystal": tiny(kpoints=[24, 24])}, 530, "takes 49 GB"),
    ],
)
def test_a_slip_in_gw_costs_no_dft(pseudos, kernel, overrides, status, message):
    choices = {"spin_orbit": False, "pseudos": pseudos, "options": local_options(1), "kernel": kernel}
    arguments = unused_codes(), honeycomb(), "fast", {"crystal": tiny()} | overrides
    node = run_get_node(TdagwphWorkChain.get_builder_from_protocol(*arguments, **choices)).node
    assert (node.exit_status, jobs(node)) == (status, [])
    assert message in node.exit_message


@needs_espresso
def test_gw_needs_the_folders_that_a_material_came_from():
    material = MaterialData.get_or_create("wse2")
    node = run_get_node(TdagwphWorkChain.get_builder_from_protocol(unused_codes(), material, kernel="projected")).node
    assert (node.exit_status, jobs(node)) == (506, [])
    assert "tdagwph import berkeleygw" in node.exit_message


def test_the_import_job_makes_a_material_whose_kernel_an_input_chooses(gw_files):
    code, folders = local_code(), {}
    for name in "epw", "epsilon", "sigma":
        folders[f"{name}_folder"] = orm.RemoteData(str(gw_files / name), computer=code.computer)
    job = plugins.CalculationFactory("tdagwph.import_berkeleygw")
    material = run_get_node(job, code=code, material=MaterialData(gw_files / "material.h5"), **folders).result[
        "material"
    ]
    assert material.base.attributes.get("gw")
    parameters = {"grid": {"size": [6, 6]}, "bands": {"conduction": 1, "valence": 1}, "time": {"stop_fs": 30}}
    builder = TdagwphWorkChain.get_builder_from_protocol(
        {"tdagwph": code}, material, kernel="model", parameters=parameters
    )
    origin = run_get_node(builder).result["summary"]["origin"]
    assert "G0W0 by BerkeleyGW" in origin["gap"]
    assert "model: Keldysh" in origin["kernel"]
    builder.material, builder.kernel = MaterialData.get_or_create("wse2"), orm.Str("projected")
    with pytest.raises(ValueError, match="needs the inputs under `gw`"):
        run_get_node(builder)
