"""The whole app."""

from functools import partial
from typing import Any

import ipywidgets as ipw
from aiida import orm
from aiidalab_widgets_base import WizardAppWidget

from aiida_tdagwph.app.browser import Browser
from aiida_tdagwph.app.elements import hint, paragraph
from aiida_tdagwph.app.experiment_step import ExperimentStep
from aiida_tdagwph.app.material_step import MaterialStep
from aiida_tdagwph.app.submit_step import SubmitStep
from aiida_tdagwph.app.theory_step import TheoryStep
from aiida_tdagwph.app.viewer.runs import Runs

_CREDIT = (
    "Excitons and phonons in a 2D semiconductor after a laser pulse, by the TD-aGW-ph method of Z. Zheng and "
    "co-workers. Please cite their paper if you publish results."
)


class App(ipw.VBox):
    """It needs a loaded profile."""

    def __init__(self) -> None:
        browser = Browser()
        self.runs, self.material = Runs(browser), MaterialStep()
        self.theory = TheoryStep(self.material)
        self.experiment = ExperimentStep(self.theory)
        self.submission = SubmitStep(self.experiment, self._follow)
        self.steps = self.material, self.theory, self.experiment, self.submission
        titles = "Material", "Level of theory", "Pump, probe and sample", "Resources and submission"
        self.wizard = WizardAppWidget(list(zip(titles, self.steps, strict=True)), show_header=False)
        self.tabs = ipw.Tab([self.wizard, self.runs], titles=["New run", "Runs and results"])
        title = ipw.HTML(paragraph("Simulated tr-ARPES", "title"))
        super().__init__([browser, title, hint(_CREDIT), self.tabs], _dom_classes=["td-page"])
        for number, step in enumerate(self.steps[:-1], start=1):
            step.on_finish = partial(setattr, self.wizard, "selected_index", number)
        self.wizard.observe(self._open_step, "selected_index")
        self.tabs.observe(lambda change: self.runs.present(None) if change.new == 1 else None, "selected_index")
        self.wizard.selected_index = 0

    def _open_step(self, change: Any) -> None:
        if change.new is not None:
            self.steps[change.new].refresh()

    def _follow(self, node: orm.ProcessNode) -> None:
        self.runs.present(node.pk)
        self.tabs.selected_index = 1
