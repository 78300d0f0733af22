"""One step of the form."""

from collections.abc import Callable, Sequence
from typing import Any

import ipywidgets as ipw
from aiidalab_widgets_base import WizardAppWidgetStep

from aiida_tdagwph.app.elements import Notice, button


class Step(ipw.VBox, WizardAppWidgetStep):
    """Later steps `read` the earlier ones afresh, so what is submitted is always what the page shows."""

    busy = ""  # what it says during `draw`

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

    def refresh(self, _: Any = None) -> None:
        with self.notice.catching(self.busy):
            self.draw()
        self.state = self.State.FAIL if self.notice.failed else self.State.CONFIGURED

    def finish(self) -> None:
        self.refresh()
        if not self.notice.failed:
            self.state = self.State.SUCCESS
            self.on_finish()
