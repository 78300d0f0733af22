"""What only the browser can do: keep time, and save a file."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import anywidget
import traitlets

PIECE = 4 << 20  # bytes of one message


class Browser(anywidget.AnyWidget):
    """Its ticks arrive like clicks, so AiiDA is used from one thread. The next is sent once the last is answered."""

    _esm = Path(__file__).with_name("browser.js").read_text(encoding="utf-8")
    _css = Path(__file__).with_name("style.css").read_text(encoding="utf-8")
    ticking = traitlets.Bool(False).tag(sync=True)

    def __init__(self) -> None:
        super().__init__()
        self.on_tick: Callable[[], None] = lambda: None
        self.on_msg(self._tick)

    def _tick(self, *_: Any) -> None:
        try:
            self.on_tick()
        finally:
            self.send({"kind": "answer"})

    def save(self, path: Path) -> None:
        """Offer the file as a download."""
        with path.open("rb") as file:
            while piece := file.read(PIECE):
                self.send({"kind": "piece"}, [piece])
        self.send({"kind": "save", "name": path.name})
