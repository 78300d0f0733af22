"""A job's `resources`, in the terms of its computer's scheduler."""

from collections.abc import Mapping
from typing import Any

from aiida import orm

from aiida_tdagwph.errors import InputError

NODES, PER_NODE, RANKS = "num_machines", "num_mpiprocs_per_machine", "tot_num_mpiprocs"
ONE_RANK = {NODES: 1, PER_NODE: 1}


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
    scheduler, resources = node.computer.get_scheduler(), dict(node.get_option("resources") or {})
    scheduler.preprocess_resources(resources, node.computer.get_default_mpiprocs_per_machine())
    granted = scheduler.create_job_resource(**resources)
    ranks = granted.get_tot_num_mpiprocs()
    return ranks, -(-ranks // (granted.get(NODES) or 1))
