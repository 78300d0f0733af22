"""Step 2: the level of theory."""

from dataclasses import replace

import ipywidgets as ipw
from aiida import orm

from aiida_tdagwph.app.elements import Field, checkbox, heading, hint, paragraph, row, show
from aiida_tdagwph.app.material_step import MaterialStep
from aiida_tdagwph.app.step import Step
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.workflows.main import TdagwphWorkChain, gw_parts
from aiida_tdagwph.workflows.provenance.lineage import lineage_of
from aiida_tdagwph.workflows.request import GW_PROGRAMS, Source, Theory, needs_espresso, usual_gw_program, usual_kernel

KERNELS = {
    "model": "Model: Keldysh's screening. It needs no GW",
    "projected": "GW: G0W0 bands and the screened interaction, from Yambo or BerkeleyGW, on any grid",
    "explicit": "GW as in the paper: BerkeleyGW's kernel for each exciton momentum, on the coarse grid of DFT",
}


class TheoryStep(Step):
    def __init__(self, material: MaterialStep) -> None:
        self.material, wide = material, {"width": "auto"}
        self.kernel, self.limit = ipw.RadioButtons(layout=wide), ipw.HTML()
        protocols = TdagwphWorkChain.get_available_protocols()
        options = [(f"{name}: {protocol['description']}", name) for name, protocol in protocols.items()]
        self.protocol = ipw.RadioButtons(options=options, value=Theory.protocol, layout=wide)
        self.relax = checkbox("Relax the structure first", Theory.relax)
        self.spin_orbit = checkbox("Spin-orbit coupling", Theory.spin_orbit)
        self.pseudos = Field(
            "Pseudopotentials: a family, or a folder's full path", str, "download PseudoDojo", width=380
        )
        self.cutoff = Field("Cut-off (Ry)", float, "as recommended")
        self.gap = Field("Known direct gap (eV)", float, "DFT's")
        self.costly = ipw.VBox([heading("Protocol"), self.protocol])
        self.gap_hint = hint("DFT's gap is much too small. Without GW, give a measured or published one.")
        fields = row(self.pseudos, self.cutoff, self.gap)
        self.dft = ipw.VBox([heading("DFT"), row(self.spin_orbit, self.relax), fields, self.gap_hint])
        programs = [(title, name) for name, title in GW_PROGRAMS.items()]
        self.program = ipw.Dropdown(
            options=programs, value=usual_gw_program(None), description="GW code", layout={"width": "165px"}
        )
        titled = ipw.VBox([self.program], _dom_classes=["td-field"])
        self.gw_grid = Field("k points of GW", int, "those of DFT")
        self.gw_cutoff = Field("Screening cut-off (Ry)", float, "the protocol's")
        grid_hint = hint("The k points count along each axis. A divisor of those of DFT makes GW far cheaper.")
        self.gw = ipw.VBox([heading("GW"), row(titled, self.gw_grid, self.gw_cutoff), grid_hint])
        self._source: str | None = None
        kernels = heading("How electron and hole attract each other"), self.kernel, self.limit
        boxes = [field.box for field in (self.cutoff, self.gap, self.gw_grid, self.gw_cutoff)]
        super().__init__([*kernels, self.costly, self.dft, self.gw], [self.kernel, *boxes])

    def read(self) -> tuple[Source, Theory]:
        if (source := self.material.read()).uuid != self._source:
            self._offer_kernels(source)
        theory = Theory(None if self.kernel.value == _best(source) else self.kernel.value, self.protocol.value)
        if isinstance(source, orm.StructureData):
            gap = None if gw_parts(source, theory.kernel) else self.gap.positive()
            dft = {"pseudos": self.pseudos.read(), "cutoff_ry": self.cutoff.positive(), "gap_ev": gap}
            theory = replace(theory, relax=self.relax.value, spin_orbit=self.spin_orbit.value, **dft)
        if "gw" in (parts := gw_parts(source, theory.kernel)):
            theory = replace(theory, gw_grid=self.gw_grid.positive(), gw_cutoff_ry=self.gw_cutoff.positive())
        return source, replace(theory, gw_program="berkeleygw" if "bse" in parts else self.program.value)

    def draw(self) -> None:
        source, theory = self.read()
        show(self.costly, needs_espresso(source, theory))
        show(self.dft, isinstance(source, orm.StructureData))
        show(self.gw, gw := "gw" in gw_parts(source, theory.kernel))
        show(self.program, theory.kernel != "explicit")
        show(self.gap, not gw)
        show(self.gap_hint, not gw)

    def write(self, kernel: str | None) -> bool:
        """Choose this kernel, or for None the Material's best, and say whether the Material allows it."""
        with self.paused():
            self._offer_kernels(self.material.read())
            if allowed := kernel in [name for _, name in self.kernel.options]:
                self.kernel.value = kernel
        self.refresh()
        return allowed or kernel is None

    def _offer_kernels(self, source: Source) -> None:
        """Those that need new GW jobs also need the folders of DFT."""
        self._source, possible, self.limit.value = source.uuid, list(KERNELS), ""
        try:
            if not isinstance(source, orm.StructureData):
                lineage_of(source)
        except InputError:
            possible = [name for name in KERNELS if not gw_parts(source, name)]
            reason = "New GW jobs need wavefunctions that this material lacks. For those, start from its structure."
            self.limit.value = paragraph(reason, "hint")
        self.kernel.options = [(KERNELS[name], name) for name in possible]
        self.kernel.value = usual_kernel(source) or _best(source)


def _best(source: Source) -> str:
    """What the work chain takes if it is not told."""
    return "model" if gw_parts(source, "projected") else "projected"
