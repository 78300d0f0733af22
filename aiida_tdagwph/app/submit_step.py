"""Step 4: codes and resources, the estimate, and the submission."""

import math
from collections.abc import Callable
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any

import ipywidgets as ipw
from aiida import engine, orm
from aiidalab_widgets_base import ComputationalResourcesWidget

from aiida_tdagwph.app.elements import Field, heading, hint, paragraph, row, show, table
from aiida_tdagwph.app.experiment_step import ExperimentStep
from aiida_tdagwph.app.pump_advice import advise, excitation_of, excitation_rows
from aiida_tdagwph.app.step import Step
from aiida_tdagwph.app.sweep import SweepForm, mark_sweep
from aiida_tdagwph.app.wording import in_form_words, worded_rows
from aiida_tdagwph.calculations.resources import NODES, PER_NODE, Hardware
from aiida_tdagwph.errors import InputError, TooLargeError
from aiida_tdagwph.formats.inputs.sweep_table import Point
from aiida_tdagwph.formats.stored.material_file import locate_material
from aiida_tdagwph.preparation.estimate import estimate_rows
from aiida_tdagwph.profile.computer import (
    BERKELEYGW_PROGRAMS,
    COMPUTER,
    ESPRESSO_PROGRAMS,
    INSTALL,
    PLUGINS,
    YAMBO_PROGRAMS,
    has_berkeleygw,
    local_code,
    local_codes,
)
from aiida_tdagwph.profile.daemon import start_daemon
from aiida_tdagwph.settings.schema import Settings
from aiida_tdagwph.workflows.builders.gw_protocols import PROGRAMS
from aiida_tdagwph.workflows.footprint import planned_outline
from aiida_tdagwph.workflows.main import gw_parts
from aiida_tdagwph.workflows.request import (
    GW_PROGRAMS,
    STAND_IN,
    add_dynamics,
    check_builder,
    cost_rows,
    material_part,
    needs_espresso,
)

_KERNEL_PROGRAMS = "pw2bgw", "kernel", "absorption"


class SchedulerOptions(ipw.VBox):
    """The scheduler's options for the `engine`'s jobs, or for those of DFT and GW."""

    def __init__(self, engine: bool) -> None:
        self.gpus = Field("GPUs per node", int, "none", width=140)
        self.cores = Field("Cores per node", int, "automatic", width=140)
        self.memory = Field("Memory per node (GB)", float, "automatic", width=180)
        hardware = [self.gpus] * engine + [self.cores, self.memory]
        self.numbers = [Field(title, int, "automatic", width=140) for title in ("Nodes", "Processes per node")]
        self.hours = Field("Wall time (h)", float, "automatic", width=140)
        self.names = {"queue_name": Field("Queue", str, "", width=140), "account": Field("Account", str, "", width=140)}
        others = [*self.numbers, self.hours, *self.names.values()]
        self.fields = hardware + others
        super().__init__([row(*hardware), row(*others)])

    def hardware(self) -> Hardware:
        return Hardware(self.gpus.positive(), self.cores.positive(), self.memory.positive())

    def read(self) -> dict[str, Any]:
        options = {key: name for key, field in self.names.items() if (name := field.read())}
        nodes, ranks = (field.positive() for field in self.numbers)
        if nodes or ranks:
            options["resources"] = {"num_machines": nodes or 1} | ({"num_mpiprocs_per_machine": ranks} if ranks else {})
        if hours := self.hours.positive():
            options["max_wallclock_seconds"] = math.ceil(3600 * hours)
        return options


class SubmitStep(Step):
    busy = "Estimating…"

    def __init__(self, experiment: ExperimentStep, on_submit: Callable[[orm.ProcessNode], None]) -> None:
        self.experiment, self.on_submit, local = experiment, on_submit, {"tdagwph": local_code()}
        with suppress(InputError):  # a stored Material needs no Quantum ESPRESSO
            local = local_codes(has_berkeleygw())
        self.engine = _picker("Engine", "tdagwph", local)
        titles = ESPRESSO_PROGRAMS | YAMBO_PROGRAMS | BERKELEYGW_PROGRAMS | {"tdagwph": "tdagwph, for conversions"}
        self.codes = {name: _picker(title, name, local) for name, title in titles.items()}
        self.dynamics, self.espresso, self.estimate = SchedulerOptions(True), SchedulerOptions(False), ipw.HTML()
        self.label, self.sweep = Field("Label of the run", str, "", width=480), SweepForm(experiment)
        self.before = ipw.VBox([heading("DFT and GW, all on one computer"), row(*self.codes.values()), self.espresso])
        codes = hint("The manual's page on clusters shows how to add codes on another computer.")
        children = (
            self.before,
            heading("Dynamics"),
            self.engine,
            self.dynamics,
            codes,
            self.sweep,
            heading("Estimate"),
            self.estimate,
        )
        boxes = [field.box for field in (*self.dynamics.fields, *self.espresso.fields, self.label)] + self.sweep.inputs
        super().__init__([*children, self.label], [self.engine, *self.codes.values(), *boxes], "Submit")
        self._estimated: dict[Any, list[tuple[str, str]]] = {}

    def read(self, point: Point | None = None) -> Any:
        """The builder, of the form or of one `point` of its sweep."""
        (source, theory), experiment = self.experiment.theory.read(), self.experiment.read(point)[0]
        names = ["pw", "ph", "epw"] if isinstance(source, orm.StructureData) else ["pw"]
        needed = {"gw": PROGRAMS[GW_PROGRAMS[theory.gw_program or "yambo"]], "bse": _KERNEL_PROGRAMS}
        names += ["tdagwph", *(name for part in gw_parts(source, theory.kernel) for name in needed[part])]
        show(self.before, costly := needs_espresso(source, theory))
        for name, picker in self.codes.items():
            show(picker, name in names)
        codes = {name: _code(self.codes[name]) for name in names if costly}
        options = None
        if costly and (computer := codes["pw"].computer) is not None:
            options = self.espresso.hardware().options(self.espresso.read(), computer, threaded=False)
        builder = material_part(source, theory, codes, options)
        add_dynamics(builder, experiment, _code(self.engine), self.dynamics.read(), self.dynamics.hardware())
        self.label.show_default(builder.metadata.label)
        builder.metadata.label = (self.label.read() or builder.metadata.label)[:255]
        check_builder(builder)
        return builder

    def draw(self) -> None:
        self.estimate.value = ""
        if not (points := self.sweep.read()):
            self.estimate.value = self._estimate({})
            return
        if needs_espresso(*self.experiment.theory.read()):
            raise InputError(
                "A sweep would repeat DFT or GW for each value. Submit one run, then sweep with its stored material."
            )
        estimates = []
        for point in points:
            with self.sweep.naming(point):
                estimates.append(paragraph(self.sweep.title(point), "heading") + self._estimate(point))
        self.estimate.value = paragraph(f"These {len(points)} runs start at once.", "note") + "".join(estimates)

    def _estimate(self, point: Point) -> str:
        builder, settings, rows = self.read(point), self.experiment.read(point)[1], []
        if "material" not in builder:
            wanted, empty = settings.bands.conduction, planned_outline(builder.crystal).conduction
            if wanted > empty and builder.get("kernel") != "explicit":
                raise InputError(f'Set "Conduction bands" in step 3 to {empty}, which is all that this crystal gets.')
        rows += cost_rows(builder)
        notes = ["The bundled WSe2 stands in for your crystal."] * ("material" not in builder)
        if "material" in builder:
            rows += _pump_rows(builder.material, settings, refuse=builder.get("kernel") != "explicit")
        if builder.get("kernel") != "explicit":
            rows += self._dynamics_rows(builder, settings)
        if builder.dynamics.code.computer.label != COMPUTER:
            notes.append(
                "The time is for processors like this machine's. The job checks its own memory when it starts."
            )
            if settings.solver.device == "cuda" and not self.dynamics.hardware().gpus:
                notes.append('Step 3 needs a GPU, and none is asked for; most schedulers need "GPUs per node".')
        return table(worded_rows(rows)) + paragraph(" ".join(notes), "hint")

    def _dynamics_rows(self, builder: Any, settings: Settings) -> list[tuple[str, str]]:
        """What the run itself would refuse is an error, as far as this machine can tell."""
        material = builder.get("material")
        here, resources = builder.dynamics.code.computer.label == COMPUTER, self.dynamics.read().get("resources", {})
        hardware = self.dynamics.hardware()
        per_node = resources.get(PER_NODE, hardware.gpus or 1)
        ranks = resources.get(NODES, 1) * per_node
        # The memory of another machine's GPU is not known, so all is left to the job's own check.
        told = hardware.memory_gb if here or not hardware.gpus else None
        memory = 1e9 * told / per_node if told else None if here else math.inf
        device = hardware.device(settings.solver.device) if here else "cpu"
        if (key := (settings, material and material.uuid, device, memory, ranks)) not in self._estimated:
            solver = settings.solver.model_copy(update={"device": device})
            with material.as_path() if material else nullcontext(locate_material(STAND_IN)) as path:
                located = settings.model_copy(update={"material": str(path), "solver": solver})
                try:
                    rows = estimate_rows(located, Path(), ranks, memory)
                except InputError as error:
                    if material and (here or told or not isinstance(error, TooLargeError)):
                        raise
                    rows = [("Dynamics", f"Not estimated: {in_form_words(str(error))}")]
            self._estimated[key] = [line for line in rows if line[0] != "Solver"]
        return self._estimated[key]

    def finish(self) -> None:
        """The button stays off until the step is opened or changed again, so a double click submits once."""
        if self.button.disabled:
            return
        self.button.disabled = True
        nodes: list[orm.ProcessNode] = []
        with self.notice.catching("Submitting…"):
            self.draw()
            start_daemon()
            points = self.sweep.read()
            for point, builder in [(point, self.read(point)) for point in points or [{}]]:
                nodes.append(engine.submit(builder))
                if point:
                    mark_sweep(nodes[-1], nodes[0], point)
        self.state = self.State.FAIL if self.notice.failed else self.State.SUCCESS
        self.button.disabled = not self.notice.failed
        if not self.notice.failed:
            runs = f"run{'s' * (len(nodes) > 1)} {', '.join(str(node.pk) for node in nodes)}"
            self.notice.say(f"Submitted as {runs}. Change any setting to submit another.", "good")
            self.on_submit(nodes[0])

    def refresh(self, _: Any = None) -> None:
        super().refresh()
        self.button.disabled = False


def _pump_rows(material: orm.Data, settings: Settings, refuse: bool) -> list[tuple[str, str]]:
    if (advice := advise(material, settings)).required and refuse:
        raise InputError(f"{advice.text} Step 3 has a button for it.")
    rows = excitation_rows(excitation_of(material, settings), settings)
    return rows + [("Advice", advice.text)] * (advice.method is not None or advice.doubtful)


def _picker(title: str, name: str, local: dict[str, orm.InstalledCode]) -> ComputationalResourcesWidget:
    picker = ComputationalResourcesWidget(title, default_calc_job_plugin=PLUGINS[name], include_setup_widget=False)
    picker.value = local[name].uuid if name in local and local[name].uuid in picker.codes.values() else None
    picker.code_select_dropdown.layout.width = "290px"
    show(picker.output, False)
    picker.add_class("td-field")
    return picker


def _code(picker: ComputationalResourcesWidget) -> orm.AbstractCode:
    if picker.value is None:
        title = picker.code_select_dropdown.description
        advice = f"If none is listed, install it and open this page again; {INSTALL}."
        raise InputError(f"Choose a code for {title}. {advice}")
    return orm.load_code(picker.value)
