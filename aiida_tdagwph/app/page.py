"""The whole app."""

from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import ipywidgets as ipw
from aiida import orm
from aiidalab_widgets_base import WizardAppWidget

from aiida_tdagwph.app.browser import Browser
from aiida_tdagwph.app.elements import Notice, hint, paragraph
from aiida_tdagwph.app.material_step import MaterialStep
from aiida_tdagwph.app.step import DeferredStep
from aiida_tdagwph.app.theory_step import TheoryStep
from aiida_tdagwph.app.viewer.run_settings import changed_values, describe, job_inputs, values_of
from aiida_tdagwph.errors import InputError

if TYPE_CHECKING:
    from aiida_tdagwph.app.experiment_step import ExperimentStep
    from aiida_tdagwph.app.submit_step import SubmitStep
    from aiida_tdagwph.app.viewer.runs import Runs

_CREDIT = (
    "Excitons and phonons in a 2D semiconductor after a laser pulse, by the TD-aGW-ph method of Z. Zheng and "
    "co-workers. Please cite their paper if you publish results."
)


class App(ipw.VBox):
    """It needs a loaded profile. The later steps and the viewer are imported and made when they are first opened."""

    def __init__(self) -> None:
        self.browser, self.material = Browser(), MaterialStep()
        self.theory = TheoryStep(self.material)
        self.experiment, self.submission = DeferredStep(self._make_experiment), DeferredStep(self._make_submission)
        self.steps = self.material, self.theory, self.experiment, self.submission
        titles = "Material", "Level of theory", "Pump, probe and sample", "Resources and submission"
        self.wizard = WizardAppWidget(list(zip(titles, self.steps, strict=True)), show_header=False)
        self.reused, self.viewer = Notice(), ipw.VBox([ipw.HTML(paragraph("Loading…", "busy"))])
        self.tabs = ipw.Tab([ipw.VBox([self.reused, self.wizard]), self.viewer], titles=["New run", "Runs and results"])
        title = ipw.HTML(paragraph("Simulated tr-ARPES", "title"))
        super().__init__([self.browser, title, hint(_CREDIT), self.tabs], _dom_classes=["td-page"])
        self.material.on_finish, self.theory.on_finish = partial(self._go_to, 1), partial(self._go_to, 2)
        self.wizard.observe(self._open_step, "selected_index")
        self.tabs.observe(lambda change: self.runs.present(None) if change.new == 1 else None, "selected_index")
        self.wizard.selected_index = 0

    def _make_experiment(self) -> "ExperimentStep":
        from aiida_tdagwph.app.experiment_step import ExperimentStep

        self.browser.load_plotly()
        step = ExperimentStep(self.theory)
        step.on_finish = partial(self._go_to, 3)
        return step

    def _make_submission(self) -> "SubmitStep":
        from aiida_tdagwph.app.submit_step import SubmitStep

        return SubmitStep(self.experiment.step, self._follow)

    @cached_property
    def runs(self) -> "Runs":
        from aiida_tdagwph.app.viewer.runs import Runs

        self.browser.load_plotly()
        self.viewer.children = [runs := Runs(self.browser, self._reuse)]
        return runs

    def _go_to(self, number: int | None) -> None:
        self.wizard.selected_index = number

    def _open_step(self, change: Any) -> None:
        if change.new is not None:
            self.steps[change.new].refresh()

    def _follow(self, node: orm.ProcessNode) -> None:
        self.runs.present(node.pk)
        self.tabs.selected_index, self.reused.value = 1, ""

    def _reuse(self, node: orm.ProcessNode) -> None:
        """Fill the form as a run had it, and say what the form cannot hold."""
        inputs, values, lost = job_inputs(node), changed_values(values_of(node)), []
        if not values_of(node):
            raise InputError(f"The settings of run {node.pk} are not valid in this release.")
        kernel = inputs["kernel"].value if "kernel" in inputs else "model" if values.get("kernel.model") else None
        values.pop("kernel.model", None)
        if "material" in inputs:
            self.material.write(inputs["material"])
            lost += [] if self.theory.write(kernel) else [f"the {kernel} kernel"]
        else:
            lost.append("its crystal, which is no stored Material")
        lost += filter(None, [describe(values, self.experiment.step.write(values))])
        text = f"The form has the settings of run {node.pk}"
        self.reused.say(f"{text}, except for: {', '.join(lost)}." if lost else f"{text}.", "note" if lost else "good")
        self.tabs.selected_index, self.wizard.selected_index = 0, None
        self.wizard.selected_index = self.steps.index(self.experiment)
