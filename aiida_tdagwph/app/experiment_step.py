"""Step 3: pump, probe and sample."""

import math
from collections.abc import Mapping
from typing import Any

import ipywidgets as ipw
from aiida import orm

from aiida_tdagwph.app import charts
from aiida_tdagwph.app.browser import Chart
from aiida_tdagwph.app.elements import Field, button, checkbox, heading, hint, paragraph, row, show, table
from aiida_tdagwph.app.pump_advice import absorber_of, advise, excitation_of, excitation_rows
from aiida_tdagwph.app.step import Step
from aiida_tdagwph.app.theory_step import TheoryStep
from aiida_tdagwph.app.wording import SWITCHES, named_fields
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.inputs.run_file import parse_settings
from aiida_tdagwph.methods.solvers import DEFAULT, SOLVERS, first_solver
from aiida_tdagwph.preparation.preview import preview_pump
from aiida_tdagwph.settings.plausibility import check_units
from aiida_tdagwph.settings.pump import ALTERNATIVES
from aiida_tdagwph.settings.schema import Settings
from aiida_tdagwph.settings.solver_keys import foreign_keys
from aiida_tdagwph.workflows.request import MOVIE_FRAMES, OPTIONS, Experiment, Theory

PUMP = (
    ("--wavelength", "--fwhm", "--fluence", "--envelope"),
    ("--photon-energy", "--duration", "--field", "--polarization"),
)
GROUPS = {
    "Probe": ("--probe", "--stop", "--frames"),
    "Sample": ("--temperature", "--grid"),
    "Solver": ("--method", "--statistics", "--trajectories"),
}


class ExperimentStep(Step):
    busy = "Computing the absorption…"

    def __init__(self, theory: TheoryStep) -> None:
        self.theory = theory
        self.fields = {
            option.key: Field(option.title, option.kind, option.default, option.choices, 190) for option in OPTIONS
        }
        self.fields["probe.frames"].box.value = str(MOVIE_FRAMES)  # as the script's bare --frames
        self._defaults = {option.key: option.default for option in OPTIONS}
        self.switches = {key: checkbox(title, key == "phonons.enabled") for key, title in SWITCHES.items()}
        self.phonons, self.absorption, self.luminescence = self.switches.values()
        self.excitation, self.advice = ipw.HTML(), ipw.HTML()
        self._proposed: str | None = None
        self.accept = button("", lambda: self.fields["solver.method"].write(self._proposed))
        self.chart, self.caption, self.about_solver = Chart(), ipw.HTML(), ipw.HTML()
        rest = {option.flag: self.fields[option.key] for option in OPTIONS}
        pump = [row(*map(rest.pop, flags)) for flags in PUMP]
        probe, sample, solver = ([heading(name), row(*map(rest.pop, flags))] for name, flags in GROUPS.items())
        more = ipw.Accordion(
            [ipw.VBox([row(*rest.values()), row(self.phonons, self.absorption, self.luminescence)])],
            titles=["More settings"],
        )
        children = [
            hint("A blank field takes the value shown in grey."),
            heading("Pump"),
            hint("Fill in at most one field of each of the first three columns. The FWHM is that of the intensity."),
            *pump,
            self.excitation,
            self.advice,
            self.accept,
            self.chart,
            self.caption,
            *probe,
            *sample,
            hint(
                "The k points should be a multiple of 6: 12 give a first look, and 24 take minutes. "
                "If you leave them blank, kadanoff-baym converges by itself and gives its errors."
            ),
            *solver,
            self.about_solver,
            more,
        ]
        super().__init__(children, [*self.switches.values(), *(field.box for field in self.fields.values())])

    @property
    def method(self) -> str:
        return self.fields["solver.method"].box.value or DEFAULT

    def _hidden(self) -> set[str]:
        """The keys that the chosen solver does not take. Their fields keep their text, and are not read."""
        hidden = foreign_keys(self.method) | (set() if self.phonons.value else {"luminescence"})
        return hidden if SOLVERS[self.method].quantum_phonons else hidden | {"phonons.statistics"}

    def read(self) -> tuple[Experiment, Settings]:
        """The settings name no file, and may have a grid even where the kernel will bring its own."""
        theory = self.theory.read()[1]
        hidden = self._hidden()
        values = {key: field.read() for key, field in self.fields.items() if key not in hidden}
        extras = {name: getattr(self, name).value and name not in hidden for name in ("absorption", "luminescence")}
        experiment = Experiment(values, self.phonons.value, **extras)
        tables = experiment.tables(theory.kernel == "explicit")
        try:
            if theory.kernel == "explicit":
                parse_settings(tables | {"system": "any"})
            kernel = tables.get("kernel", {}) | {"model": theory.kernel == "model"}
            settings = parse_settings(tables | {"material": "any", "kernel": kernel})
            check_units(settings)
        except InputError as error:
            for key in self.fields.keys() & named_fields(str(error)):
                self.fields[key].mark(True)
            raise
        return experiment, settings

    def write(self, values: Mapping[str, Any]) -> list[str]:
        """Fill the form, by key, and leave the rest at its defaults. The keys that it cannot hold are returned."""
        values, size = dict(values), values.get("grid.size")
        if size is not None and size == [size[0], size[0], 1]:
            values["grid.size"] = size[0]
        if not values.pop("damping", True):
            values["damping.lifetime_fs"] = math.inf
        with self.paused():
            lost = [key for key, field in self.fields.items() if not field.write(values.get(key))]
            for key, box in self.switches.items():
                box.value = values.get(key, key == "phonons.enabled")
        return lost + [key for key in values if key not in self.fields | self.switches]

    def draw(self) -> None:
        hidden = self._hidden()
        for key, widget in (self.fields | self.switches).items():
            show(widget, key not in hidden)
        self.about_solver.value = paragraph(_about(self.method), "hint")
        try:
            self._draw_pump()
        except Exception:
            self._clear_advice()
            raise

    def _clear_advice(self) -> None:
        """Only where there is no new one, so that the fields below do not jump at each change."""
        self.excitation.value, self.advice.value = "", ""
        show(self.accept, False)
        self._show_defaults({})

    def _draw_pump(self) -> None:
        source, theory = self.theory.read()
        settings = self.read()[1]
        show(self.chart, not isinstance(source, orm.StructureData))
        if isinstance(source, orm.StructureData):
            self._clear_advice()
            text = "The absorption and the density are known only after DFT. "
            text += "A blank photon energy will be resonant all the same."
        else:
            preview = preview_pump(absorber_of(source, settings), settings.pump)
            self.chart.draw(charts.pump_figure(preview))
            text = f"The pump is at {preview.photon_energy:.3f} eV. "
            text += "The absorption is that of the bound excitons, to first order and without phonons, "
            text += f"on a {preview.grid} grid."
            text += _before_gw(source, theory)
            self._draw_advice(source, settings)
        self.caption.value = paragraph(text, "hint")

    def _draw_advice(self, material: orm.Data, settings: Settings) -> None:
        excitation, advice = excitation_of(material, settings), advise(material, settings)
        self._show_defaults(excitation.laser)
        self.excitation.value = table(excitation_rows(excitation, settings))
        self.advice.value = paragraph(advice.text, "error" if advice.required else "note" if advice.method else "good")
        self._proposed, self.accept.description = advice.method, f"Use the {advice.method} solver"
        show(self.accept, advice.method)

    def _show_defaults(self, laser: Mapping[str, Any]) -> None:
        """In grey, a blank field shows what follows from its alternative."""
        for pair in ALTERNATIVES.values():
            for key, other in (pair, pair[::-1]):
                text = self._defaults[f"pump.{key}"]
                if self.fields[f"pump.{other}"].box.value.strip():
                    text = "from the field " + ("below" if other == pair[0] else "above")
                value = laser.get(f"pump_{key}", laser.get(key))
                self.fields[f"pump.{key}"].show_default(text if value is None else f"{value:.4g}")


def _about(method: str) -> str:
    if SOLVERS[method].quantum_phonons:
        return (
            "This solver is for a weak pump, and has no trajectories and no noise. Its phonons are quantum unless you "
            "choose otherwise, so that the excitons cool to the temperature of the lattice."
        )
    return (
        "The phonons are classical, as in the paper, and heat the excitons without limit; "
        f"{first_solver(lambda solver: solver.quantum_phonons)} lets them cool. "
        "Each trajectory is one sample of the phonons, and two or more give error bars."
    )


def _before_gw(source: orm.Data, theory: Theory) -> str:
    changes = theory.kernel == "explicit" or (theory.kernel == "projected" and not source.base.attributes.get("gw"))
    return " The GW jobs will move it." * changes
