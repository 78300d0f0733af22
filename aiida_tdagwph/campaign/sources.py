"""From the entries of `materials` to crystals: stored Materials, and structures that need DFT."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

from aiida import orm
from aiida.common.exceptions import AiidaException
from ase import Atoms

from aiida_tdagwph.crystal.lattice.formulas import formula_atoms, formula_layer, formula_name
from aiida_tdagwph.data.material import MaterialData
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.inputs.campaign_file import SOURCE_KEYS, CampaignFile, MaterialEntry
from aiida_tdagwph.formats.stored.material_file import bundled_materials, locate_material
from aiida_tdagwph.workflows.provenance.folders import formula_of, structure_from_file


@dataclass(frozen=True)
class Source:
    name: str
    crystal: MaterialData | orm.StructureData  # stored only when a job needs it
    origin: str  # where it came from, in words
    entry: MaterialEntry

    @property
    def is_guess(self) -> bool:
        """Whether it is the structure of a formula without its sizes."""
        return self.entry.formula is not None and self.entry.a_angstrom is None


def find_sources(campaign: CampaignFile) -> list[Source]:
    """In the file's order, with names that differ. Nothing is stored."""
    sources = []
    for entry in campaign.keys.materials:
        try:
            sources += _sources(entry if entry.text is None else _classified(entry, campaign), campaign.path.parent)
        except InputError as error:
            raise InputError(f"{campaign.path}: materials: {error}") from error
    seen: Counter[str] = Counter()
    for number, source in enumerate(sources):
        seen[source.name] += 1
        if seen[source.name] > 1:
            sources[number] = replace(source, name=f"{source.name} ({seen[source.name]})")
    return sources


def _classified(entry: MaterialEntry, campaign: CampaignFile) -> MaterialEntry:
    text = (entry.text or "").strip()
    if text.lower() in bundled_materials():
        kind = "stored"
        if campaign.keys.dft is not None and formula_atoms(text):
            raise InputError(
                f'"{text}" is bundled, but [dft] could compute it; '
                f'write {{ stored = "{text}" }} or {{ formula = "{text}" }}'
            )
    elif (campaign.path.parent / Path(text).expanduser()).is_file():
        kind = "stored" if text.lower().endswith((".h5", ".hdf5")) else "file"
    elif formula_atoms(text):
        kind = "formula"
    elif re.fullmatch(r"\d+|[0-9a-f]{8}[0-9a-f-]*", text.lower()):
        kind = "node"
    else:
        raise InputError(
            f'"{text}" is no file, node or known formula, and is not bundled ({", ".join(bundled_materials())}). '
            f'A group is written {{ group = "{text}" }}'
        )
    return entry.model_copy(update={"text": None, kind: text})


def _sources(entry: MaterialEntry, folder: Path) -> list[Source]:
    kind = next(key for key in SOURCE_KEYS if getattr(entry, key) is not None)
    text = getattr(entry, kind).strip()
    if kind == "group":
        return [_of_node(node, entry) for node in _members(text)]
    if kind == "node":
        try:
            return [_of_node(orm.load_node(text.lower()), entry)]
        except (AiidaException, OverflowError) as error:
            raise InputError(f'no node can be loaded by "{text}": {error}') from error
    if kind == "stored":
        material, bundled = (
            MaterialData.find_or_make(locate_material(text, folder)),
            text.lower() in bundled_materials(),
        )
        name = material.base.attributes.get("name") + "".join(text.lower().partition("-")[1:]) * bundled
        return [Source(entry.name or name, material, "the package" if bundled else f"the file {text}", entry)]
    if kind == "formula":
        layer = formula_layer(text, entry.a_angstrom, entry.thickness_angstrom)
        atoms = Atoms(layer.symbols, layer.positions, cell=layer.lattice, pbc=(True, True, False))
        return [Source(entry.name or formula_name(layer.symbols), orm.StructureData(ase=atoms), "its formula", entry)]
    path = folder / Path(text).expanduser()
    structure = structure_from_file(path)
    name = formula_of(structure) if path.stem.upper() in ("POSCAR", "CONTCAR") else path.stem
    return [Source(entry.name or name, structure, f"the file {text}", entry)]


def _members(label: str) -> list[orm.Node]:
    query = orm.QueryBuilder().append(orm.Group, filters={"label": label}, tag="group")
    if not query.count():
        raise InputError(f'there is no group "{label}"')
    query.append((orm.StructureData, orm.CifData, MaterialData), with_group="group", tag="node")
    if not (nodes := query.order_by({"node": "id"}).all(flat=True)):
        raise InputError(f'the group "{label}" holds no structure and no Material')
    return nodes


def _of_node(node: orm.Node, entry: MaterialEntry) -> Source:
    """A process stands for the Material that it made."""
    crystal = getattr(getattr(node, "outputs", None), "material", node)
    if isinstance(crystal, MaterialData):
        name = crystal.base.attributes.get("name")
    elif isinstance(crystal, orm.StructureData):
        name = formula_of(crystal)
    else:
        advice = "; convert it with its get_structure()" if isinstance(node, orm.CifData) else ""
        raise InputError(f"node {node.pk} is no StructureData or Material, and has made none{advice}")
    return Source(entry.name or " ".join(crystal.label.split()) or name, crystal, f"node {crystal.pk}", entry)
