"""What all figures share: size, colours, error bands, and the note that says what is drawn."""

import textwrap
from collections.abc import Iterable
from string import ascii_lowercase
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from aiida_tdagwph.analysis.report import has_trajectories, phonon_label
from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.datasets import StoredResult

BLUE, ORANGE, GREEN, GREY = "#0072B2", "#D55E00", "#009E73", "#666666"  # safe for colour blindness
VALLEY_COLOURS = (BLUE, ORANGE, GREEN, "#CC79A7", "#E69F00", "#56B4E9")
HEAT = "inferno"
WIDTH = 7.1  # inches: two columns of a journal
STYLE: dict[Any, Any] = {
    "font.size": 8,
    "axes.titlesize": 8,
    "figure.titlesize": 9,
    "legend.fontsize": 7,
    "legend.frameon": False,
    "legend.handlelength": 1.6,
    "lines.linewidth": 1.2,
    "axes.linewidth": 0.6,
    "axes.formatter.use_mathtext": True,
    "axes.formatter.limits": (-3, 4),
    "pdf.fonttype": 42,  # text stays text
    "savefig.dpi": 300,
}


def new_figure(result: StoredResult, height: float, width: float = WIDTH, note: str = "") -> Figure:
    """With the run in its title, and at its foot a `note`, its models and its warnings."""
    figure = Figure(figsize=(width, height), layout="constrained")
    FigureCanvasAgg(figure)
    grid = Grid(tuple(result.summary["grid"]))
    figure.suptitle(f"{result.origin.get('material', 'System')}, {grid} grid, {phonon_label(result)}", parse_math=False)
    notes = [f"{part.capitalize()}, {result.origin[part]}." for part in ("gap", "kernel") if part in result.origin]
    if result.summary["trajectories"] > 1:
        notes.insert(0, "Means over the trajectories; bands around curves are one standard error.")
    elif has_trajectories(result):
        notes.insert(0, "One trajectory has no error bars.")
    notes += [f"Warning: {warning}." for warning in result.warnings]
    figure.supxlabel(
        textwrap.fill(" ".join([note, *notes]).strip(), int(24 * width)), fontsize=5.5, color=GREY, parse_math=False
    )
    return figure


def draw_curve(axes: Axes, x: Floats, result: StoredResult, name: str, scale: float = 1.0, **line: Any) -> None:
    """A dataset's mean, in a band of its standard error."""
    mean, error = result.mean(name) * scale, result.error(name)
    (drawn,) = axes.plot(x, mean, zorder=3, **line)  # above the axis, so that zero shows too
    if x[-1] > x[0]:
        axes.set_xlim(x[0], x[-1])
    if error is not None:
        axes.fill_between(x, mean - error * scale, mean + error * scale, color=drawn.get_color(), alpha=0.25, lw=0)


def time_cuts(times: Floats, shares: Iterable[float]) -> list[tuple[int, Floats]]:
    """The numbers of the times nearest to these shares of the last one, each with a colour that says how late it is."""
    cuts = list(dict.fromkeys(int(np.abs(times - share * times[-1]).argmin()) for share in shares))
    return list(zip(cuts, colormaps["viridis"](np.linspace(0.05, 0.75, len(cuts))), strict=True))


def draw_path(axes: Axes, result: StoredResult, lines: bool = True) -> None:
    """Make the path the horizontal axis."""
    axes.set_xticks(result["path/corners"], result.summary["path_labels"], parse_math=False)
    axes.set_xlim(0, result["path/corners"][-1])
    for corner in result["path/corners"][1:-1] if lines else ():
        axes.axvline(corner, color="0.8", linewidth=0.4)


def draw_bands(axes: Axes, result: StoredResult, **line: Any) -> None:
    """The quasiparticle bands along the path."""
    for manifold in ("conduction", "valence"):
        axes.plot(result["bands/distance"], result[f"bands/{manifold}"], **line)


def letter_panels(panels: Iterable[Axes]) -> None:
    """a, b, c, … at each panel's upper left."""
    for letter, axes in zip(ascii_lowercase, panels, strict=False):
        axes.annotate(letter, (0, 1), (-26, 5), "axes fraction", "offset points", fontsize=10, fontweight="bold")
