"""What only the browser can do: keep time, save a file, and draw a chart."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import anywidget
import traitlets

if TYPE_CHECKING:
    import plotly.graph_objects as go

PIECE = 4 << 20  # bytes of one message


class Browser(anywidget.AnyWidget):
    """Its ticks arrive like clicks, so AiiDA is used from one thread. The next is sent once the last is answered."""

    _esm = Path(__file__).with_name("browser.js").read_text(encoding="utf-8")
    _css = Path(__file__).with_name("style.css").read_text(encoding="utf-8")
    plotly = traitlets.Unicode().tag(sync=True)  # its script, for all charts and without a network
    ticking = traitlets.Bool(False).tag(sync=True)

    def __init__(self) -> None:
        super().__init__()
        self.on_tick: Callable[[], None] = lambda: None
        self.on_msg(self._tick)

    def load_plotly(self) -> None:
        """Before the first chart. Its 5 MB would hold up the page's opening."""
        from plotly.offline import get_plotlyjs

        self.plotly = self.plotly or get_plotlyjs()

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


class Chart(anywidget.AnyWidget):
    """It sends a figure whole. Plotly's own widget sends changes, and loses those that come while it loads."""

    _esm = Path(__file__).with_name("chart.js").read_text(encoding="utf-8")
    content = traitlets.Unicode('{"data": [], "layout": {}}').tag(sync=True)

    def draw(self, figure: "go.Figure") -> None:
        self.content = figure.to_json()
