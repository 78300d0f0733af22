"""The scripts that AiiDA's own scheduler plugins write for our jobs. Nothing is submitted."""

from pathlib import Path

import pytest
from aiida import orm
from aiida.engine import run_get_node

from aiida_tdagwph.calculations.dynamics import DynamicsCalculation
from aiida_tdagwph.calculations.resources import Hardware, fewer_ranks, fitted_resources, rank_counts
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.workflows.builders.protocols import job_inputs, with_one_process
from tests.workflows.crystals import brief_dynamics

# What each writes for one rank, and for two nodes with four ranks each.
HEADERS = {
    "slurm": ("--ntasks-per-node=1\n", "--nodes=2\n#SBATCH --ntasks-per-node=4\n"),
    "pbspro": ("select=1:mpiprocs=1", "select=2:mpiprocs=4"),
    "torque": ("nodes=1:ppn=1", "nodes=2:ppn=4"),
    "lsf": ("#BSUB -n 1\n", "#BSUB -n 8\n"),
    "sge": ("#$ -pe mpi 1\n", "#$ -pe mpi 8\n"),
}


@pytest.fixture
def code_on(aiida_computer, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def make(scheduler, cores=16):
        computer = aiida_computer(scheduler_type=f"core.{scheduler}", default_mpiprocs_per_machine=cores)
        computer.configure()
        return orm.InstalledCode(computer=computer, filepath_executable="/opt/program").store()

    return make


def dry_run(code, **options):
    inputs = brief_dynamics() | {"code": code, "metadata": {"dry_run": True, "options": options}}
    node = run_get_node(DynamicsCalculation, **inputs).node
    return node, Path(node.dry_run_info["folder"], node.dry_run_info["script_filename"]).read_text()


@pytest.mark.parametrize("scheduler", HEADERS)
def test_the_default_and_a_request_for_nodes_suit_every_scheduler(code_on, scheduler):
    code = code_on(scheduler)
    script = dry_run(code)[1]
    assert HEADERS[scheduler][0] in script
    assert "mpirun" not in script
    script = dry_run(code, resources={"num_machines": 2, "num_mpiprocs_per_machine": 4})[1]
    assert HEADERS[scheduler][1] in script
    assert "'mpirun' '-np' '8'" in script


@pytest.mark.parametrize("scheduler", ["direct", *HEADERS])
def test_protocols_give_espresso_a_node_and_the_engine_one_rank(code_on, scheduler):
    def ranks(options):
        node = orm.CalcJobNode(computer=code.computer)
        node.set_option("resources", options["resources"])
        return rank_counts(node)[0]

    code, many = code_on(scheduler), {"resources": {"tot_num_mpiprocs": 8}}
    for name, options, expected in ("pw", {}, 16), ("pw", many, 8), ("tdagwph", {}, 1), ("tdagwph", many, 1):
        assert ranks(job_inputs({name: code}, name, options)["metadata"]["options"]) == expected
    assert [ranks(with_one_process(options, code.computer)) for options in ({}, many)] == [1, 8]


def test_a_sites_parallel_environment_reaches_the_serial_jobs_too(code_on):
    options = {"resources": {"parallel_env": "orte", "tot_num_mpiprocs": 32}}
    given = job_inputs({"tdagwph": code_on("sge")}, "tdagwph", options)["metadata"]["options"]
    assert given["resources"] == {"parallel_env": "orte", "tot_num_mpiprocs": 1}


def test_nodes_of_unknown_size_are_refused_where_only_ranks_count(code_on):
    with pytest.raises(InputError, match="counts ranks; give tot_num_mpiprocs"):
        fitted_resources({"num_machines": 2}, code_on("lsf", cores=None).computer)


@pytest.mark.parametrize(
    ("scheduler", "lines"),
    [
        ("slurm", ["--gres=gpu:2\n", "--ntasks-per-node=2\n", "--cpus-per-task=6\n", "--mem=61035\n"]),
        ("lsf", ['-gpu "num=2"', "#BSUB -n 2\n", "affinity[core(6)]", "#BSUB -M 62500000"]),
        ("direct", []),
    ],
)
def test_gpus_cores_and_memory_reach_the_scheduler_and_the_engine(code_on, scheduler, lines):
    code = code_on(scheduler)
    options = Hardware(2, 12, 64).options({"custom_scheduler_commands": "#SITE"}, code.computer, threaded=True)
    script = dry_run(code, **with_one_process(options, code.computer))[1]
    always = "#SITE", "'mpirun' '-np' '2'", "export OMP_NUM_THREADS='6'", "'--memory-gb' '32.0'"
    assert [line for line in (*lines, *always) if line not in script] == []


@pytest.mark.parametrize(
    ("scheduler", "lines"),
    [
        ("slurm", ["--mem=61035\n"]),
        ("pbspro", ["select=3:mpiprocs=4:mem=62500000kb"]),
        ("torque", ["nodes=3:ppn=4,mem=187500000kb"]),
        ("lsf", ["#BSUB -n 12\n", '#BSUB -R "rusage[mem=15259MB/task]"']),
        ("sge", ["#$ -pe mpi 12\n", "#$ -l mem_free=15259M"]),
    ],
)
def test_the_memory_is_each_nodes_under_every_scheduler(code_on, scheduler, lines):
    code, nodes = code_on(scheduler), {"resources": {"num_machines": 3, "num_mpiprocs_per_machine": 4}}
    options = Hardware(memory_gb=64).options(nodes, code.computer, threaded=True)
    script = dry_run(code, **with_one_process(options, code.computer))[1]
    assert [line for line in (*lines, "'--memory-gb' '16.0'") if line not in script] == []
    serial = job_inputs({"tdagwph": code}, "tdagwph", options)["metadata"]["options"]
    assert serial["max_memory_kb"] == 62_500_000


def test_a_rank_reserves_its_share_of_a_node_whose_ranks_are_the_default(code_on):
    computer = code_on("sge").computer
    lines = [Hardware(memory_gb=64).options({}, computer, kind)["custom_scheduler_commands"] for kind in (True, False)]
    assert lines == ["#$ -l mem_free=61036M", "#$ -l mem_free=3815M"]


def test_cores_are_processes_for_espresso_and_threads_where_pbs_counts_them(code_on):
    code = code_on("pbspro")
    assert Hardware(cores=8).options({}, code.computer, False) == {"resources": {"num_mpiprocs_per_machine": 8}}
    assert "select=1:mpiprocs=1:ncpus=8" in dry_run(code, **Hardware(cores=8).options({}, code.computer, True))[1]


@pytest.mark.parametrize(
    ("scheduler", "hardware", "options", "message"),
    [
        ("pbspro", Hardware(gpus=1), {}, "no directive by which core.pbspro asks for gpus"),
        ("sge", Hardware(cores=4), {}, "core.sge asks for cores"),
        ("slurm", Hardware(gpus=4, cores=6), {}, "a multiple of its 4 MPI processes"),
        ("slurm", Hardware(gpus=4), {"resources": {"num_mpiprocs_per_machine": 1}}, "1 cannot use 4"),
        ("slurm", Hardware(memory_gb=4), {"max_memory_kb": 1}, "remove one"),
    ],
)
def test_hardware_that_a_job_would_not_get_or_use_is_refused(code_on, scheduler, hardware, options, message):
    with pytest.raises(InputError, match=message):
        hardware.options(options, code_on(scheduler).computer, threaded=True)


def test_a_nodes_memory_is_shared_among_its_own_ranks(code_on):
    resources = {"tot_num_mpiprocs": 8, "num_mpiprocs_per_machine": 2}
    node, script = dry_run(code_on("slurm"), resources=resources, max_memory_kb=4_000_000)
    assert rank_counts(node) == (8, 2)
    assert "'--memory-gb' '2.048'" in script


@pytest.mark.parametrize("scheduler", HEADERS)
@pytest.mark.parametrize(("nodes", "per_node", "expected"), [(3, 14, [16, 8, 4, 2, 1]), (1, 7, [4, 2, 1])])
def test_fewer_ranks_are_powers_of_two_that_each_scheduler_takes(code_on, scheduler, nodes, per_node, expected):
    computer, counts = code_on(scheduler).computer, []
    resources = fitted_resources({"num_machines": nodes, "num_mpiprocs_per_machine": per_node}, computer)
    ranks = nodes * per_node
    while resources := fewer_ranks(resources, ranks):
        node = orm.CalcJobNode(computer=computer)
        node.set_option("resources", resources)
        counts.append(ranks := rank_counts(node)[0])
    assert counts == ([32] if nodes == 3 and scheduler in ("lsf", "sge") else []) + expected
