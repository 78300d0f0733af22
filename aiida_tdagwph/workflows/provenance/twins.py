"""Jobs of pw.x that repeat an earlier one on another k grid or without spinors, and how to recognise them."""

import math
from typing import Any

import numpy as np
from aiida import orm
from aiida.common import AttributeDict

from aiida_tdagwph.workflows.provenance.folders import grid_of, system_of, validate_mesh

_SPIN_KEYS = "noncolin", "lspinorb", "nbnd", "starting_magnetization"
_OF_A_RESTART = "restart_mode", "max_seconds", "startingpot", "startingwfc"


def repeated_inputs(job: orm.CalcJobNode, spin_orbit: bool = True) -> Any:
    """Those of a `PwBaseWorkChain` that starts this job anew, without its k points and its parent folder."""
    inputs = AttributeDict(job.get_builder_restart()._inputs(prune=True))
    for port in "kpoints", "parent_folder":
        inputs.pop(port, None)
    dropped = _OF_A_RESTART + (() if spin_orbit else _SPIN_KEYS)
    namelists = job.inputs.parameters.get_dict().items()
    inputs.parameters = orm.Dict(
        {name: {k: v for k, v in keys.items() if k not in dropped} for name, keys in namelists}
    )
    inputs.metadata = {"options": dict(inputs.get("metadata", {}).get("options", {}))}
    return AttributeDict({"pw": inputs})


def with_points(inputs: Any, points: orm.KpointsData, reduced: bool) -> dict[str, Any]:
    """The inputs of a `PwBaseWorkChain`, with no more pools than there are points, once `reduced` by symmetry."""
    count = len(grid_of(points)) if validate_mesh(points, None) is None else len(points.get_kpoints())
    count = math.ceil(count / 12) if reduced else count  # no layer has more rotations and mirrors in its plane
    if "parallelization" in inputs.pw and (pools := inputs.pw.parallelization.get("npool", 1)) > count:
        inputs.pw.parallelization = orm.Dict({"npool": math.gcd(pools, count)})
    return {**inputs, "kpoints": points}


def are_twins(one: orm.CalcJobNode, other: orm.CalcJobNode) -> bool:
    """Whether two scf jobs differ at most in their k grids and their spinors.

    Their dvscf files then have one layout, since without magnetism the potential has one component either way.
    """
    systems = [{k: v for k, v in system_of(job).items() if k not in _SPIN_KEYS} for job in (one, other)]
    pseudos = [{kind: pseudo.md5 for kind, pseudo in dict(job.inputs.pseudos).items()} for job in (one, other)]
    meshes = [job.outputs.output_parameters.get("fft_grid") for job in (one, other)]
    if any(ours != theirs for ours, theirs in (systems, pseudos, meshes)):
        return False
    ours, theirs = (job.inputs.structure.get_ase() for job in (one, other))
    return ours.get_chemical_symbols() == theirs.get_chemical_symbols() and all(
        np.allclose(getattr(ours, name)(), getattr(theirs, name)(), rtol=0, atol=1e-6)
        for name in ("get_cell", "get_positions", "get_masses")
    )
