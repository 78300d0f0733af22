"""The work chain that makes a Material from one of a campaign's structures."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from aiida import orm
from aiida.engine import ProcessBuilder
from aiida_quantumespresso.workflows.protocols.utils import recursive_merge

from aiida_tdagwph.campaign.jobs import DFT_KINDS, Place
from aiida_tdagwph.campaign.sources import Source
from aiida_tdagwph.crystal.electrons.outline import Outline
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.inputs.campaign_file import JOB_KINDS, CampaignFile, DftTable, fingerprint
from aiida_tdagwph.profile.computer import is_other_build
from aiida_tdagwph.workflows.builders import protocols
from aiida_tdagwph.workflows.footprint import planned_outline
from aiida_tdagwph.workflows.material import MaterialWorkChain, crystal_problem, take_over_stages
from aiida_tdagwph.workflows.provenance import folders
from aiida_tdagwph.workflows.request import builder_inputs, check_builder

# These say how a job runs or what it is called, and leave its numbers alone.
_INCIDENTAL = {"code", "metadata", "parallelization", "cmdline", "max_concurrent", "max_iterations", "clean_workdir"}


def material_builder(
    campaign: CampaignFile, source: Source, places: Mapping[str, Place], earlier: bool = False
) -> ProcessBuilder:
    """It runs one job at a time, to count as one of `max_concurrent`. `earlier` takes version 1 of the protocols."""
    dft, entry = campaign.keys.dft or DftTable(), source.entry
    codes = {JOB_KINDS[kind]: places[kind].code for kind in DFT_KINDS}
    gap = entry.model_dump(include={"gap_ev", "gap_source"}, exclude_none=True)
    overrides: dict[str, Any] = {
        **(protocols.SCF_SETTINGS_ONLY if earlier else {}),  # which its keys left out
        "clean_workdir": campaign.keys.clean_workdir and campaign.keys.gw is None,  # GW reads the folders
        "ground_state": {
            "scf": {"pw": {"parameters": {"SYSTEM": {"ecutwfc": dft.cutoff_ry} if dft.cutoff_ry else {}}}}
        },
        "phonons": {"max_concurrent": 1},
        "coupling": {"properties": {"name": source.name} | gap},
    }
    for path, name in protocols.JOBS.items():
        place = places["conversion" if name == "tdagwph" else name]
        job = place.inputs if name == "tdagwph" else protocols.job_inputs(codes, name, place.options, place.pools)
        overrides = recursive_merge(overrides, protocols.nested(path, job))
    folder = campaign.path.parent / Path(dft.pseudos or "").expanduser()
    assert isinstance(source.crystal, orm.StructureData)
    pseudos = folder if dft.pseudos and folder.is_dir() else dft.pseudos
    inputs = protocols.material_inputs(
        protocols.protocol_inputs(dft.protocol, protocols.FIRST_FILE if earlier else protocols.FILE),
        codes,
        source.crystal,
        recursive_merge(overrides, protocols.read_overrides(dft.overrides)),
        protocols.Choices(dft.spin_orbit, source.is_guess or dft.relax, pseudos, {}, 1),
    )
    return protocols.filled_builder(MaterialWorkChain, inputs)


def checked_outline(builder: ProcessBuilder) -> Outline:
    """That of its Material. What the work chain would refuse before its first job is an error."""
    check_builder(builder)
    inputs = builder_inputs(builder)
    if "stop_after" in inputs:
        raise InputError("[dft] overrides: with `stop_after` there would be no Material; remove it")
    if problem := crystal_problem(inputs):
        raise InputError(str(problem[1]))
    return planned_outline(inputs)


def material_key(campaign: CampaignFile, source: Source, places: Mapping[str, Place], earlier: bool = False) -> str:
    """Two parts: that of the stages up to the phonons, and that of the last."""
    inputs = physics_of(material_builder(campaign, source, places, earlier)._inputs(prune=True))
    last = inputs.pop("coupling")
    last["properties"].pop("name")
    inputs["wannier"].pop("tolerance_ev", None)  # so that a looser one goes on from the ground state
    return f"{fingerprint(inputs)}-{fingerprint(last)[:8]}"


def resume(builder: Any, earlier: orm.ProcessNode) -> None:
    """Take over what an earlier run with the same first part of its key has left on the same computer."""
    given = [links["scf_folder"] for links in (earlier.outputs, earlier.inputs) if "scf_folder" in links]
    if given and not folders.scf_problem(given[0]) and not folders.computer_problem([builder.phonons.ph.code], given):
        refused = earlier.exit_status == MaterialWorkChain.exit_codes.ERROR_UNSUITABLE_FOLDER.status
        refused |= is_other_build(builder.phonons.ph.code, folders.job_of(given[0]).inputs.code)
        if not refused and not given[0].is_empty:  # a cluster purges its scratch without telling AiiDA
            take_over_stages(builder, earlier)


def physics_of(value: Any) -> Any:
    """Inputs as plain values, without those that leave the result alone."""
    if isinstance(value, orm.Dict):
        value = value.get_dict()
    if isinstance(value, Mapping):
        kept = {key: physics_of(item) for key, item in value.items() if key.lower() not in _INCIDENTAL}
        return {key: item for key, item in kept.items() if item != {}}
    if isinstance(value, orm.StructureData):
        layer, masses = folders.layer_of(value), sorted({round(kind.mass, 4) for kind in value.kinds})
        return [
            layer.symbols,
            masses,
            *((np.round(array, 4) + 0.0).tolist() for array in (layer.lattice, layer.positions)),
        ]
    if isinstance(value, orm.KpointsData):
        return value.get_kpoints_mesh()
    if isinstance(value, orm.SinglefileData):
        return value.base.attributes.get("md5")
    if isinstance(value, orm.Node):
        return physics_of(value.base.attributes.all)
    return float(value) if type(value) is int else value
