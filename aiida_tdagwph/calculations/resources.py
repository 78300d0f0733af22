"""A job's `resources`, GPUs, cores and memory, in the terms of its computer's scheduler."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

from aiida import orm

from aiida_tdagwph.errors import InputError

NODES, PER_NODE, RANKS = "num_machines", "num_mpiprocs_per_machine", "tot_num_mpiprocs"
THREADS = "num_cores_per_mpiproc"
ONE_RANK = {NODES: 1, PER_NODE: 1}
_DIRECTIVES = {  # for the GPUs of a node, and the cores of a rank
    "core.direct": {"gpus": "", "cores": ""},
    "core.slurm": {"gpus": "#SBATCH --gres=gpu:{}"},
    "core.lsf": {"gpus": '#BSUB -gpu "num={}"', "cores": '#BSUB -R "affinity[core({})]"'},
}
# For these, `max_memory_kb` is the whole job's. AiiDA has LSF and SGE reserve none of it, so a line does for each rank.
_MEMORY_OF_JOB = {
    "core.torque": "",
    "core.lsf": '#BSUB -R "rusage[mem={}MB/task]"',
    "core.sge": "#$ -l mem_free={}M",
}
_THREAD_VARIABLES = "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "SRUN_CPUS_PER_TASK"  # srun 22.05 inherits no cores
# Open MPI would bind all the threads of a rank to one core.
_UNBOUND = dict.fromkeys(("OMPI_MCA_hwloc_base_binding_policy", "PRTE_MCA_hwloc_default_binding_policy"), "none")


def fitted_resources(
    resources: Mapping[str, Any], computer: orm.Computer, per_node: int | None = None
) -> dict[str, Any]:
    """Unless they say otherwise, one node with `per_node` ranks, or with the computer's default.

    LSF and SGE count only ranks, so nodes are converted to those.
    """
    keys, fitted = computer.get_scheduler().job_resource_class.get_valid_keys(), dict(resources)
    if fitted and not {NODES, PER_NODE, RANKS} & {*fitted, *keys}:
        return fitted  # written for a scheduler that counts neither, as HyperQueue does
    if per_node and RANKS not in fitted:
        fitted.setdefault(PER_NODE, per_node)
    if RANKS not in keys or PER_NODE in keys:
        return fitted if {PER_NODE, RANKS} <= fitted.keys() else {NODES: 1} | fitted
    if RANKS not in fitted:
        nodes = fitted.get(NODES, 1) if fitted.get("use_num_machines") else fitted.pop(NODES, 1)
        per_node = fitted.pop(PER_NODE, None) or computer.get_default_mpiprocs_per_machine()
        if per_node is None and nodes > 1:
            raise InputError(f"the scheduler of {computer.label} counts ranks; give {RANKS}, or {PER_NODE} as well")
        fitted[RANKS] = nodes * (per_node or 1)
    # SGE demands a parallel environment. Each site names its own, and this is aiida-quantumespresso's default.
    return {"parallel_env": "mpi"} | fitted if NODES not in keys and "parallel_env" in keys else fitted


def rank_counts(node: orm.CalcJobNode) -> tuple[int, int]:
    """In all, and on each machine. Where the scheduler does not tell, they may all land on one."""
    assert node.computer is not None
    return granted_ranks(node.computer, node.get_option("resources") or {})


def granted_ranks(computer: orm.Computer, asked: Mapping[str, Any]) -> tuple[int, int]:
    """The `rank_counts` of a job that asks for these resources."""
    scheduler, resources = computer.get_scheduler(), dict(asked)
    try:
        scheduler.preprocess_resources(resources, computer.get_default_mpiprocs_per_machine())
        granted = scheduler.create_job_resource(**resources)
    except (ValueError, TypeError) as error:
        raise InputError(f"the scheduler of {computer.label} does not take these resources: {error}") from error
    ranks = granted.get_tot_num_mpiprocs()
    return ranks, -(-ranks // (granted.get(NODES) or 1))


def memory_sharers(computer: orm.Computer, resources: Mapping[str, Any]) -> int:
    """The ranks that share a job's `max_memory_kb`."""
    ranks, on_each = granted_ranks(computer, resources)
    return ranks if computer.scheduler_type in _MEMORY_OF_JOB else on_each


def memory_nodes(computer: orm.Computer, resources: Mapping[str, Any]) -> int:
    """The nodes whose memory a job's `max_memory_kb` holds."""
    if computer.scheduler_type not in _MEMORY_OF_JOB:
        return 1
    counted = math.ceil(resources[RANKS] / resources[PER_NODE]) if {RANKS, PER_NODE} <= resources.keys() else 1
    return int(resources.get(NODES, counted))


def fewer_ranks(resources: Mapping[str, Any], ranks: int) -> dict[str, Any] | None:
    """For a job that had `ranks` in all: powers of two, and if they are, half as many. None if it had only one."""
    if ranks == 1:
        return None
    fewer = {name: value for name, value in resources.items() if name != "num_cores_per_machine"}
    nodes = resources.get(NODES) or 1
    had = nodes, -(-ranks // nodes)
    nodes, per_node = (1 << count.bit_length() - 1 for count in had)
    if (nodes, per_node) == had:
        nodes, per_node = (nodes, per_node // 2) if per_node > 1 else (nodes // 2, 1)
    counts = {NODES: nodes, PER_NODE: per_node, RANKS: nodes * per_node}
    wanted = counts.keys() & resources.keys() | (set() if RANKS in resources else {PER_NODE})
    return fewer | {name: counts[name] for name in wanted}


@dataclass(frozen=True)
class Hardware:
    """What a job asks for on each of its nodes. The script, campaigns and the app all say it in these terms."""

    gpus: int | None = None
    cores: int | None = None
    memory_gb: float | None = None

    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            if value is not None and not 0 < value < 1e6:
                raise InputError(f"{name} = {value}: it must be above 0 and below a million")

    def device(self, asked: str | None) -> str | None:
        """For [solver] device, so that a job which was to have a GPU does not quietly run on its host."""
        if self.gpus and str(asked).strip().lower() == "cpu":
            raise InputError('GPUs are asked for, but [solver] device = "cpu"; remove one')
        return "cuda" if self.gpus else asked

    def options(self, options: Mapping[str, Any], computer: orm.Computer, threaded: bool) -> dict[str, Any]:
        """AiiDA's, with these added. The `threaded` engine gets a rank for each GPU, and others one for each core."""
        options = self._with_processors(dict(options), computer, threaded) if self.gpus or self.cores else dict(options)
        if not self.memory_gb:
            return options
        if "max_memory_kb" in options:
            raise InputError("memory_gb takes the place of max_memory_kb; remove one")
        resources = options.get("resources", {})
        options["max_memory_kb"] = kilobytes = math.ceil(
            memory_nodes(computer, resources) * self.memory_gb * 1e9 / 1024
        )
        if not (directive := _MEMORY_OF_JOB.get(computer.scheduler_type)):
            return options
        ranks = memory_sharers(computer, fitted_resources(resources, computer, per_node=1 if threaded else None))
        return _with_lines(options, [directive.format(math.ceil(kilobytes / 1024 / ranks))])

    def _with_processors(self, options: dict[str, Any], computer: orm.Computer, threaded: bool) -> dict[str, Any]:
        resources = dict(options.get("resources", {}))
        if self.cores and resources.keys() & {THREADS, "num_cores_per_machine"}:
            raise InputError("cores takes the place of the cores in `resources`; remove one")
        if RANKS in resources and PER_NODE not in resources:
            ranks = math.ceil(resources[RANKS] / resources.get(NODES, 1))
        else:
            ranks = resources.setdefault(PER_NODE, (self.gpus or 1) if threaded else self.cores)
        threads, spare = divmod(self.cores or ranks, ranks)
        if spare or (threads > 1 and not threaded):
            share = "a multiple of" if threaded else "equal to"
            raise InputError(f"the {self.cores} cores of a node must be {share} its {ranks} MPI processes")
        if ranks < (self.gpus or 0):
            raise InputError(f"each process uses one GPU, so a node's {ranks} cannot use {self.gpus}")
        if threaded and self.cores:
            variables = dict.fromkeys(_THREAD_VARIABLES, str(threads)) | _UNBOUND
            options["environment_variables"] = variables | options.get("environment_variables", {})
            if THREADS in computer.get_scheduler().job_resource_class.get_valid_keys():
                resources[THREADS] = threads
        wanted = {"gpus": self.gpus, "cores": threads if threads > 1 and THREADS not in resources else None}
        return _with_directives(options | {"resources": resources}, computer, wanted)


def _with_directives(options: dict[str, Any], computer: orm.Computer, wanted: dict[str, int | None]) -> dict[str, Any]:
    """For what AiiDA has no option for. Where we know no directive, the user's is trusted to ask for it."""
    known, given = _DIRECTIVES.get(computer.scheduler_type, {}), options.get("custom_scheduler_commands")
    for name in wanted:
        if wanted[name] and name not in known and not given:
            raise InputError(
                f"we know no directive by which {computer.scheduler_type} asks for {name}; give your site's as well, "
                "in the job's option `custom_scheduler_commands`"
            )
    return _with_lines(options, [known.get(name, "").format(count) for name, count in wanted.items() if count])


def _with_lines(options: dict[str, Any], lines: list[str]) -> dict[str, Any]:
    """Before the user's own directives."""
    joined = "\n".join(filter(None, [*lines, options.get("custom_scheduler_commands")]))
    return options | {"custom_scheduler_commands": joined} if any(lines) else options
