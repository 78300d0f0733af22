"""The work chain that adds GW to one of a campaign's Materials."""

from collections.abc import Mapping
from typing import Any

from aiida import orm

from aiida_tdagwph.calculations.yambo import YamboCalculation, computed_fragments
from aiida_tdagwph.campaign.crystals import material_builder, physics_of
from aiida_tdagwph.campaign.jobs import Place, gw_kinds
from aiida_tdagwph.campaign.sources import Source
from aiida_tdagwph.data.material import MaterialData
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.inputs.campaign_file import JOB_KINDS, CampaignFile, DftTable, fingerprint
from aiida_tdagwph.profile.computer import codes_for_folders
from aiida_tdagwph.workflows.builders import gw_protocols, protocols
from aiida_tdagwph.workflows.foresight import planned_gw_problem
from aiida_tdagwph.workflows.g0w0.footprint import GroundState
from aiida_tdagwph.workflows.gw_bse import GwBseWorkChain
from aiida_tdagwph.workflows.provenance.folders import computer_problem
from aiida_tdagwph.workflows.provenance.lineage import lineage_of


def gw_builder(
    campaign: CampaignFile, places: Mapping[str, Place], material: MaterialData | None = None, earlier: bool = False
) -> Any:
    """It runs one job at a time. Without the `material` it serves to foresee the task.

    `earlier` takes version 1 of the protocols.
    """
    table, kinds = campaign.keys.gw, gw_kinds(campaign)
    assert table is not None
    codes = {JOB_KINDS[kind]: places[kind].code for kind in kinds}
    codes = codes if material is None else codes_for_folders(codes, lineage_of(material).scf.inputs.code)
    protocol = table.protocol or (campaign.keys.dft or DftTable()).protocol
    file = gw_protocols.FIRST_FILE if earlier else gw_protocols.FILE
    inputs = gw_protocols.gw_inputs(protocol, codes, ["gw"], {}, 1, file)["gw"] | {"max_concurrent": 1}
    for kind in kinds:
        place, parent = places[kind], inputs["nscf"] if kind == "pw" else inputs
        job = place.inputs if kind == "conversion" else protocols.job_inputs(codes, kind, place.options, place.pools)
        parent[kind] = parent[kind] | job
    chosen = {"kpoints": table.grid, "screening_cutoff_ry": table.screening_cutoff_ry}
    inputs |= {port: value for port, value in chosen.items() if value is not None}
    inputs = gw_protocols.with_overrides({"gw": inputs}, {"gw": protocols.read_overrides(table.overrides)})
    return protocols.filled_builder(GwBseWorkChain, inputs | ({} if material is None else {"material": material}))


def resume_gw(builder: Any, earlier: orm.ProcessNode) -> None:
    """Take over the wavefunctions and the screening that an earlier attempt with Yambo has left."""
    if earlier.exit_status == GwBseWorkChain.exit_codes.ERROR_UNSUITABLE_FOLDER.status:
        return
    jobs: list[Any] = [job for job in earlier.called_descendants if job.process_label == YamboCalculation.__name__]
    for job in sorted(jobs, key=lambda job: -job.pk):
        if job.is_finished_ok or computed_fragments(job):
            left = job.inputs.parent_folder, job.outputs.remote_folder
            if not computer_problem([builder.gw.yambo.code], left) and not any(folder.is_empty for folder in left):
                builder.gw.p2y_folder, builder.gw.screening_folder = left
            return


def ground_state(campaign: CampaignFile, source: Source, places: Mapping[str, Place]) -> GroundState:
    """That which GW will find."""
    if isinstance(source.crystal, orm.StructureData):
        return GroundState.planned(material_builder(campaign, source, places))
    assert source.crystal is not None
    try:
        return GroundState.behind(source.crystal)
    except InputError as error:
        raise InputError(f"{error}. With gw = false in its entry, it runs as it is") from error


def check_gw(builder: Any, ground: GroundState) -> None:
    """Refuse now what the work chain would refuse after the DFT."""
    if problem := planned_gw_problem(builder._inputs(prune=True)["gw"], ground):
        raise InputError(f"[gw]: {problem[1]}")


def gw_key(campaign: CampaignFile, places: Mapping[str, Place], material: str, earlier: bool = False) -> str:
    """For the Material with this key or digest."""
    builder = gw_builder(campaign, places, earlier=earlier)
    return fingerprint([material, gw_kinds(campaign), physics_of(builder._inputs(prune=True))])
