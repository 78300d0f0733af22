"""Step 3: pump, probe and sample."""

import re
from functools import lru_cache

import ipywidgets as ipw
from aiida import orm

from aiida_tdagwph.app import charts
from aiida_tdagwph.app.browser import Chart
from aiida_tdagwph.app.elements import Field, checkbox, heading, hint, paragraph, row, show
from aiida_tdagwph.app.step import Step
from aiida_tdagwph.app.theory_step import TheoryStep
from aiida_tdagwph.engine.problem import Problem
from aiida_tdagwph.engine.solvers.registry import DEFAULT, capabilities, first_solver
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.inputs.run_file import parse_settings
from aiida_tdagwph.preparation.preview import absorbing_crystal, pose_absorber, preview_pump
from aiida_tdagwph.settings.schema import Settings
from aiida_tdagwph.settings.solver_keys import foreign_keys
from aiida_tdagwph.workflows.request import MOVIE_FRAMES, OPTIONS, Experiment, Theory

GROUPS = {
    "Pump": ("--photon-energy", "--duration", "--field", "--polarization"),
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
        self.phonons = checkbox("Phonons", Experiment.phonons)
        self.absorption = checkbox("Also compute the absorption with phonons", Experiment.absorption)
        self.luminescence = checkbox("Also compute the luminescence", Experiment.luminescence)
        self.chart, self.caption, self.about_solver = Chart(), ipw.HTML(), ipw.HTML()
        rest = {option.flag: self.fields[option.key] for option in OPTIONS}
        pump, probe, sample, solver = ([heading(name), row(*map(rest.pop, flags))] for name, flags in GROUPS.items())
        more = ipw.Accordion(
            [ipw.VBox([row(*rest.values()), row(self.phonons, self.absorption, self.luminescence)])],
            titles=["More settings"],
        )
        children = [
            hint("A blank field takes the value shown in grey."),
            *pump,
            self.chart,
            self.caption,
            *probe,
            *sample,
            hint("The k points should be a multiple of 6: 12 give a first look, and 24 take minutes."),
            *solver,
            self.about_solver,
            more,
        ]
        super().__init__(children, [self.phonons, *(field.box for field in self.fields.values())])

    @property
    def method(self) -> str:
        return self.fields["solver.method"].box.value or DEFAULT

    def _hidden(self) -> set[str]:
        """The keys that the chosen solver does not take. Their fields keep their text, and are not read."""
        hidden = foreign_keys(self.method) | (set() if self.phonons.value else {"luminescence"})
        return hidden if capabilities(self.method).quantum_phonons else hidden | {"phonons.statistics"}

    def read(self) -> tuple[Experiment, Settings]:
        """The settings name no file, and have a grid even where the kernel will bring its own."""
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
            return experiment, parse_settings(tables | {"material": "any", "kernel": kernel})
        except InputError as error:
            raise InputError(re.sub(r"\[(\w+)\] (\w+)", self._blame, str(error).removeprefix("settings: "))) from None

    def _blame(self, key: re.Match[str]) -> str:
        """The title of the field for a key that an error names."""
        if (field := self.fields.get(f"{key[1]}.{key[2]}")) is None:
            return key[0]
        field.mark(True)
        return field.title

    def draw(self) -> None:
        hidden = self._hidden()
        for key, widget in (self.fields | {"absorption": self.absorption, "luminescence": self.luminescence}).items():
            show(widget, key not in hidden)
        self.about_solver.value = paragraph(_about(self.method), "hint")
        source, theory = self.theory.read()
        settings = self.read()[1]
        show(self.chart, not isinstance(source, orm.StructureData))
        if isinstance(source, orm.StructureData):
            text = "The absorption is known only after DFT. A blank photon energy will be resonant all the same."
        else:
            preview = preview_pump(_absorber(source.uuid, absorbing_crystal(settings)), settings.pump)
            self.chart.draw(charts.pump_figure(preview))
            text = f"The pump is at {preview.photon_energy:.3f} eV. "
            text += "The absorption is that of the bound excitons, to first order and without phonons, "
            text += f"on a {preview.grid} grid."
            text += _before_gw(source, theory)
        self.caption.value = paragraph(text, "hint")


def _about(method: str) -> str:
    if capabilities(method).quantum_phonons:
        return (
            "This solver is for a weak pump, and has no trajectories and no noise. Its phonons are quantum unless you "
            "choose otherwise, so that the excitons cool to the temperature of the lattice."
        )
    return (
        "The phonons are classical, as in the paper, and heat the excitons without limit; "
        f"{first_solver(lambda solver: solver.quantum_phonons)} lets them cool. "
        "Each trajectory is one sample of the phonons, and two or more give error bars."
    )


@lru_cache(maxsize=4)
def _absorber(material: str, crystal: Settings) -> Problem:
    with orm.load_node(material).as_path() as path:
        return pose_absorber(crystal.model_copy(update={"material": str(path)}))


def _before_gw(source: orm.Data, theory: Theory) -> str:
    changes = theory.kernel == "explicit" or (theory.kernel == "projected" and not source.base.attributes.get("gw"))
    return " The GW jobs will move it." * changes
