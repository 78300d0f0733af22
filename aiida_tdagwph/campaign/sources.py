"""From the entries of `materials` to crystals: stored Materials, and structures that need DFT."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from aiida import orm
from aiida.common.exceptions import AiidaException
from ase import Atoms
from tabulate import tabulate

from aiida_tdagwph.crystal.lattice.formulas import formula_atoms, formula_layer, formula_name
from aiida_tdagwph.crystal.lattice.layer import describe_lattice, describe_layer
from aiida_tdagwph.data.material import MaterialData
from aiida_tdagwph.data.structure import as_structure
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.inputs.campaign_file import SOURCE_KEYS, CampaignFile, MaterialEntry
from aiida_tdagwph.formats.stored.material_file import bundled_materials, locate_material
from aiida_tdagwph.workflows.provenance.folders import formula_of, layer_of


@dataclass(frozen=True)
class Source:
    name: str
    crystal: MaterialData | orm.StructureData | None  # stored only when a job needs it
    origin: str  # where it came from, in words
    entry: MaterialEntry
    problem: str | None = None  # why there is no crystal

    @property
    def description(self) -> str:
        """The formula and the lattice that were read."""
        if self.crystal is None:
            return "not read"
        if isinstance(self.crystal, MaterialData):
            facts = self.crystal.base.attributes
            return f"{facts.get('name')}, {describe_lattice(np.array(facts.get('lattice')))}"
        try:
            return describe_layer(layer_of(self.crystal)) + ", before relaxing" * self.is_guess
        except InputError:  # its task says why
            sides = ", ".join(f"{length:.3f}" for length in self.crystal.cell_lengths)
            return f"{formula_of(self.crystal)}, in a cell with sides of {sides} Å"

    def gets_gw(self, campaign: CampaignFile) -> bool:
        """Whether GW is to be run for it."""
        has_gw = isinstance(self.crystal, MaterialData) and self.crystal.base.attributes.get("gw", False)
        return campaign.keys.gw is not None and self.entry.gw and self.crystal is not None and not has_gw

    @property
    def is_guess(self) -> bool:
        """Whether it is the structure of a formula without its sizes."""
        return self.entry.formula is not None and self.entry.a_angstrom is None


def find_sources(campaign: CampaignFile) -> list[Source]:
    """In the file's order, with names that differ. An entry that cannot be read has a `problem`. Nothing is stored."""
    sources, folder = [], campaign.path.parent
    for entry in campaign.keys.materials:
        text = next(value for key in ("text", *SOURCE_KEYS) if (value := getattr(entry, key)) is not None).strip()
        if entry.text and campaign.keys.dft is not None and text.lower() in bundled_materials() and formula_atoms(text):
            raise InputError(
                f'{campaign.path}: materials: "{text}" is bundled, but [dft] could compute it; '
                f'write {{ stored = "{text}" }} or {{ formula = "{text}" }}'
            )
        try:
            sources += _sources(entry if entry.text is None else _classified(entry, folder), folder)
        except (InputError, OSError, RuntimeError) as error:  # the last two from a path that cannot be one
            sources.append(Source(entry.name or Path(text).stem[:80] or text, None, f'"{text}"', entry, str(error)))
    if all(source.problem for source in sources):
        raise InputError(f"{campaign.path}: materials: " + "; ".join(str(source.problem) for source in sources))
    seen: Counter[str] = Counter()
    for number, source in enumerate(sources):
        seen[source.name] += 1
        if seen[source.name] > 1:
            sources[number] = replace(source, name=f"{source.name} ({seen[source.name]})")
    return sources


def format_sources(sources: list[Source]) -> str:
    """A line for each, with what was read."""
    kinds: dict[type, str] = {MaterialData: "stored, ", orm.StructureData: "DFT, "}
    lines = [
        [source.name, f"{kinds.get(type(source.crystal), '')}from {source.origin}", source.description]
        for source in sources
    ]
    return str(tabulate(lines, tablefmt="plain", disable_numparse=True))


def _classified(entry: MaterialEntry, folder: Path) -> MaterialEntry:
    text = (entry.text or "").strip()
    if text.lower() in bundled_materials():
        kind = "stored"
    elif (folder / Path(text).expanduser()).is_file():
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
        return [_of_member(node, entry) for node in _members(text)]
    if kind == "node":
        try:
            return [_of_node(orm.load_node(text.lower()), entry)]
        except (AiidaException, OverflowError) as error:
            raise InputError(f'no node can be loaded by "{text}": {error}') from error
    if kind == "stored":
        material = MaterialData.find_or_make(locate_material(text, folder))
        bundled = text.lower() in bundled_materials()
        variant = "".join(text.lower().partition("-")[1:]) * bundled
        name = material.base.attributes.get("name").removesuffix(variant) + variant
        return [Source(entry.name or name, material, "the package" if bundled else f"the file {text}", entry)]
    if kind == "formula":
        layer = formula_layer(text, entry.a_angstrom, entry.thickness_angstrom)
        atoms = Atoms(layer.symbols, layer.positions, cell=layer.lattice, pbc=(True, True, False))
        return [Source(entry.name or formula_name(layer.symbols), orm.StructureData(ase=atoms), "its formula", entry)]
    path = folder / Path(text).expanduser()
    structure = as_structure(path)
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


def _of_member(node: orm.Node, entry: MaterialEntry) -> Source:
    try:
        return _of_node(node, entry)
    except InputError as error:
        return Source(" ".join(node.label.split()) or f"node {node.pk}", None, f"node {node.pk}", entry, str(error))


def _of_node(node: orm.Node, entry: MaterialEntry) -> Source:
    """A process stands for the Material that it made."""
    crystal = getattr(getattr(node, "outputs", None), "material", node)
    label, origin = " ".join(crystal.label.split()), f"node {crystal.pk}"
    if isinstance(crystal, MaterialData):
        name = crystal.base.attributes.get("name")
    elif isinstance(crystal, orm.StructureData | orm.CifData):
        name = formula_of(crystal := as_structure(crystal))
    else:
        raise InputError(f"node {node.pk} is no StructureData, CifData or Material, and has made none")
    return Source(entry.name or label or name, crystal, origin, entry)
