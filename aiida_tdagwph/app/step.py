"""One step of the form."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any, Generic, TypeVar

import ipywidgets as ipw
import traitlets
from aiidalab_widgets_base import WizardAppWidgetStep

from aiida_tdagwph.app.elements import Notice, button


class Step(ipw.VBox, WizardAppWidgetStep):
    """Later steps `read` the earlier ones afresh, so what is submitted is always what the page shows."""

    busy = ""  # what it says during `draw`
    _paused = False

    def __init__(self, children: Sequence[ipw.Widget], inputs: Sequence[ipw.Widget], action: str = "Continue") -> None:
        self.notice, self.button = Notice(), button(action, self.finish, "primary")
        self.on_finish: Callable[[], None] = lambda: None
        super().__init__([*children, self.notice, self.button])
        self.state = self.State.READY
        for widget in inputs:
            widget.observe(self.refresh, "value")

    def read(self) -> Any:
        """Its choices, or an `InputError`."""
        raise NotImplementedError

    def draw(self) -> None:
        """Bring all that follows from the choices up to date."""
        self.read()

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Changes within the block draw nothing."""
        self._paused = True
        try:
            yield
        finally:
            self._paused = False

    def refresh(self, _: Any = None) -> None:
        if self._paused:
            return
        with self.notice.catching(self.busy):
            self.draw()
        self.state = self.State.FAIL if self.notice.failed else self.State.CONFIGURED

    def finish(self) -> None:
        self.refresh()
        if not self.notice.failed:
            self.state = self.State.SUCCESS
            self.on_finish()


S = TypeVar("S", bound=Step)


class DeferredStep(ipw.VBox, WizardAppWidgetStep, Generic[S]):
    """A step that is made when it is first needed, so that the page opens sooner."""

    def __init__(self, make: Callable[[], S]) -> None:
        self._make, self.notice = make, Notice()
        super().__init__([self.notice])
        self.state = self.State.READY

    @cached_property
    def step(self) -> S:
        step = self._make()
        self.children = [self.notice, step]
        traitlets.dlink((step, "state"), (self, "state"))
        return step

    def refresh(self) -> None:
        with self.notice.catching("Loading…" * (len(self.children) == 1)):
            step = self.step
        if not self.notice.failed:
            step.refresh()
