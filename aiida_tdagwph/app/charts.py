"""The charts of curves. Plotly reads markup in its labels, so they hold no text of a user's."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import plotly.graph_objects as go
from matplotlib.colors import to_rgb
from plotly.subplots import make_subplots

from aiida_tdagwph.analysis.figures.style import BLUE, GREY, ORANGE, VALLEY_COLOURS
from aiida_tdagwph.analysis.lifetime import LifetimeFit
from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.formats.result_file import Result
from aiida_tdagwph.preparation.preview import Preview

Run = tuple[int, Result]  # with its PK
_TOOLS = ["toImage", "zoom2d", "pan2d", "resetScale2d"]  # and not the one that uploads a chart


def page_layout(height: int) -> dict[str, Any]:
    """The size is fixed, since a chart cannot measure a tab that is hidden."""
    margin = {"l": 60, "r": 20, "t": 40, "b": 45}
    return {"template": "simple_white", "width": 940, "height": height, "margin": margin, "font_size": 12}


def new_chart(figure: go.Figure, height: int) -> go.FigureWidget:
    """Each costs the browser a copy of Plotly's script, so they are made once and drawn again."""
    figure.update_layout(page_layout(height))
    figure.update_xaxes(exponentformat="power").update_yaxes(exponentformat="power")
    chart = go.FigureWidget(figure)
    chart._config = chart._config | {"displaylogo": False, "modeBarButtons": [_TOOLS]}
    return chart


def pump_chart() -> go.FigureWidget:
    """For `draw_pump`."""
    absorption = go.Scatter(name="absorption", mode="lines", line_color=BLUE)
    pump = go.Scatter(name="pump", mode="lines", line_color=ORANGE, fill="tozeroy", fillcolor=_pale(ORANGE), yaxis="y2")
    figure = go.Figure([absorption, pump]).update_layout(
        xaxis_title="photon energy (eV)",
        yaxis={"title": "absorbance (%)", "rangemode": "tozero"},
        yaxis2={"overlaying": "y", "range": [0, 1.05], "visible": False},
    )
    return new_chart(figure, 240).update_layout(margin_t=10, width=820)


def draw_pump(chart: go.FigureWidget, preview: Preview) -> None:
    """The pulse's spectrum over the absorption."""
    with chart.batch_update():
        chart.data[0].update(x=preview.energies.tolist(), y=(100 * preview.absorbance).tolist())
        chart.data[1].update(x=preview.pulse_energies.tolist(), y=preview.pulse.tolist())


def curve_chart() -> go.FigureWidget:
    """For `draw_curves`."""
    titles = "Valley intensities", "Ratio of the intensities", "Direct coherence, K to K", "Indirect coherence, K to Q"
    figure = make_subplots(2, 2, subplot_titles=titles, horizontal_spacing=0.14, vertical_spacing=0.17)
    figure.update_xaxes(title="delay (fs)").update_yaxes(rangemode="tozero").update_annotations(font_size=13)
    labels = {
        "yaxis_title": "relative to the peak of their sum",
        "yaxis3_title": "envelope",
        "yaxis4_title": "envelope",
    }
    return new_chart(figure.update_layout(**labels, hovermode="x"), 640)


def draw_curves(chart: go.FigureWidget, runs: Sequence[Run], fit: LifetimeFit | None) -> None:
    """A second run is dashed. The measured points are scaled to the first."""
    traces: list[go.Scatter] = []
    for (pk, result), dash in zip(runs, ("solid", "dash"), strict=False):
        has, suffix = result.quantities, f", run {pk}" * (len(runs) > 1)
        curves: list[tuple[int, str, str, str, float]] = []  # panel, dataset, name, colour, scale
        if "intensities/sum" in has:
            for name, colour in zip(result.valleys, VALLEY_COLOURS, strict=False):
                curves.append((1, f"intensities/{name}", name, colour, _scale(result)))
            curves.append((1, "intensities/sum", "sum", GREY, _scale(result)))
            curves.append((2, "derived/ratio", " / ".join(result.valleys[:2]), "#222222", 1.0))
        curves.append((3, "coherence/KK_bright_envelope", "KK, bright band", VALLEY_COLOURS[2], 1.0))
        curves.append((3, "coherence/KK_envelope", "KK, lowest band", VALLEY_COLOURS[5], 1.0))
        curves.append((4, "coherence/KQ_envelope", "KQ", VALLEY_COLOURS[3], 1.0))
        for panel, dataset, name, colour, scale in (own for own in curves if own[1] in has):
            times, error = result["intensities/time" if panel < 3 else "time"], result.error(dataset)
            style = _panel(panel) | {"legendgroup": name + suffix}
            mean, line = scale * result.mean(dataset), {"color": colour, "dash": dash}
            traces += [] if error is None else [_band(times, mean, scale * error, colour).update(style)]
            traces.append(go.Scatter(x=times, y=mean, name=name + suffix, mode="lines", line=line, **style))
    ratios = [own["derived/ratio"] for _, own in runs if "derived/ratio" in own.quantities]
    top = max([3.0, *(2 * float(np.nanmedian(own)) for own in ratios if np.isfinite(own).any())])
    chart.data = []
    chart.add_traces(traces + ([] if fit is None else _measured(runs[0][1], fit)))
    chart.update_layout(yaxis2_range=[0, top], legend_tracegroupgap=0)


def _measured(result: Result, fit: LifetimeFit) -> list[go.Scatter]:
    scale, colours = _scale(result), dict(zip(result.valleys, VALLEY_COLOURS, strict=False))
    traces = [
        go.Scatter(
            x=curve.times,
            y=curve.values * scale / fit.scale,
            error_y=None if curve.errors is None else {"array": curve.errors * scale / fit.scale, "thickness": 1},
            name=f"measured {name}",
            mode="markers",
            marker={"color": colours.get(name, GREY), "symbol": "circle-open", "size": 7},
        )
        for name, curve in fit.curves.items()
    ]
    line = {"color": "black", "dash": "dot"}
    return [*traces, go.Scatter(x=result["intensities/time"], y=scale * fit.model, name="fit", mode="lines", line=line)]


def _band(times: Floats, mean: Floats, error: Floats, colour: str) -> go.Scatter:
    known = np.isfinite(mean + error)
    x, y = np.r_[times[known], times[known][::-1]], np.r_[(mean + error)[known], (mean - error)[known][::-1]]
    return go.Scatter(x=x, y=y, mode="none", fill="toself", fillcolor=_pale(colour), showlegend=False, hoverinfo="skip")


def _scale(result: Result) -> float:
    return 1 / max(result.mean("intensities/sum").max(), 1e-300)


def _panel(number: int) -> dict[str, Any]:
    return {"xaxis": f"x{number}", "yaxis": f"y{number}"}


def _pale(colour: str) -> str:
    return "rgba({:.0f}, {:.0f}, {:.0f}, 0.22)".format(*(255 * part for part in to_rgb(colour)))
