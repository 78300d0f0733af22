"""Step 1: a Material, or a structure to compute one from."""

import io
from functools import cache
from pathlib import Path
from typing import Any

import ipywidgets as ipw
from aiida import orm
from aiidalab_widgets_base import StructureBrowserWidget
from ase import Atoms

from aiida_tdagwph.app.elements import hint, row, show, table, upload_button, uploaded
from aiida_tdagwph.app.step import Step
from aiida_tdagwph.crystal.lattice.layer import Layer, describe_lattice, vacuum_problem
from aiida_tdagwph.data.material import MaterialData, key_facts
from aiida_tdagwph.data.structure import as_structure
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.stored.hdf5 import text_attribute
from aiida_tdagwph.formats.stored.material_file import FORMAT, bundled_materials, locate_material
from aiida_tdagwph.workflows.provenance.folders import formula_of, layer_of
from aiida_tdagwph.workflows.request import MATERIAL, Source

KINDS = "Bundled material", "Stored material", "Upload a structure", "Stored structure"
_VARIANTS = {"gw": " with G0W0", "ab-initio": ", relaxed, with G0W0"}  # by the ending of a bundled name


class MaterialStep(Step):
    def __init__(self) -> None:
        self.kind = ipw.ToggleButtons(options=KINDS, style={"button_width": "160px"})
        names = {
            name: _name_of(path) + _VARIANTS.get(name.partition("-")[2], "")
            for name, path in sorted(bundled_materials().items())
        }
        self.bundled = ipw.Dropdown(
            options=[(text, name) for name, text in names.items()], value=MATERIAL, description="Material"
        )
        self.stored = ipw.Dropdown(description="Stored", layout={"width": "480px"})
        self.upload = upload_button("Choose a file")
        self.browser = StructureBrowserWidget(query_types=(orm.StructureData,))
        self.facts, self.picture = ipw.HTML(layout={"flex": "1 1 420px"}), ipw.Image(format="png", width=380)
        self._uploaded: orm.StructureData | None = None
        self._bundled = cache(lambda name: MaterialData.get_or_create(locate_material(name)))
        files = hint(
            "One layer as CIF, POSCAR, input of pw.x, JSON of pymatgen or any format of ASE. DFT on it takes hours."
        )
        self.choosers = self.bundled, self.stored, ipw.VBox([files, self.upload]), self.browser
        inputs = self.kind, self.bundled, self.stored, self.upload
        super().__init__([self.kind, *self.choosers, row(self.facts, self.picture)], inputs)
        self.browser.observe(self.refresh, "structure")

    def read(self) -> Source:
        if self.kind.value == KINDS[0]:
            return self._bundled(self.bundled.value)
        chosen: Any = (self.stored.value and orm.load_node(self.stored.value), self._uploaded, self.browser.structure)
        if (source := chosen[self.kind.index - 1]) is None:
            raise InputError(f"Choose a {('material', 'file', 'structure')[self.kind.index - 1]} in step 1.")
        if isinstance(source, orm.StructureData):
            try:
                if problem := vacuum_problem(layer_of(source)):
                    raise InputError(problem)
            except InputError as error:
                raise InputError(f"This structure of {formula_of(source)} cannot be computed: {error}") from error
        return source

    def draw(self) -> None:
        for number, chooser in enumerate(self.choosers):
            show(chooser, number == self.kind.index)
        self.facts.value = ""
        show(self.picture, False)
        if self.kind.value == KINDS[1]:
            self._list_stored()
        if self.upload.value:
            self._uploaded = None
            with uploaded(self.upload) as path:
                self._uploaded = as_structure(path)
        if isinstance(source := self.read(), MaterialData):
            self.facts.value = table(key_facts(source))
        else:
            layer = layer_of(source)
            self.facts.value, self.picture.value = table(_layer_facts(source, layer)), _picture(layer)
            show(self.picture, True)

    def write(self, material: MaterialData) -> None:
        """Choose this stored Material."""
        with self.paused():
            self._list_stored()
            self.kind.value, self.stored.value = KINDS[1], material.pk
        self.refresh()

    def _list_stored(self) -> None:
        query = orm.QueryBuilder().append(MaterialData, project=["id", "label", "attributes.name"], tag="node")
        found = tuple((f"{label or name} (node {pk})", pk) for pk, label, name in query.order_by({"node": "id"}).all())
        if found != self.stored.options:
            chosen = self.stored.value
            with self.stored.hold_trait_notifications():
                self.stored.options = found
            self.stored.value = chosen if chosen in [pk for _, pk in found] else None


def _name_of(path: Path) -> str:
    with FORMAT.reading(path) as file:
        return text_attribute(file, "name")


def _layer_facts(structure: orm.StructureData, layer: Layer) -> list[tuple[str, str]]:
    return [
        ("Formula", formula_of(structure)),
        ("Primitive cell", f"{layer.formula}; {describe_lattice(layer.lattice)}"),
        ("Height", f"{layer.thickness:.2f} Å of atoms in a cell of {layer.lattice[2, 2]:.1f} Å"),
    ]


def _picture(layer: Layer) -> bytes:
    from ase.visualize.plot import plot_atoms  # the page opens sooner without Matplotlib
    from matplotlib.figure import Figure

    atoms = Atoms(layer.symbols, layer.positions, cell=layer.lattice).repeat((4, 4, 1))
    figure = Figure((5, 2), layout="tight")
    views = ("from above", ""), ("from the side", "-90x")
    for axes, (title, rotation) in zip(figure.subplots(1, 2), views, strict=True):
        plot_atoms(atoms, axes, rotation=rotation, radii=0.5, show_unit_cell=0)
        axes.set_title(title, fontsize=9)
        axes.set_axis_off()
    figure.savefig(file := io.BytesIO(), format="png", dpi=150)
    return file.getvalue()
