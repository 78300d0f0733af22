"""The charts of curves. Plotly reads markup in its labels, so they hold no text of a user's."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import plotly.graph_objects as go
from matplotlib.colors import to_rgb
from plotly.subplots import make_subplots

from aiida_tdagwph.analysis.figures.style import BLUE, GREY, ORANGE, VALLEY_COLOURS
from aiida_tdagwph.analysis.measurement.outcome import LifetimeFit
from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.preparation.preview import Preview
from aiida_tdagwph.result import Result

Run = tuple[int, Result]  # with its PK


def page_layout(height: int) -> dict[str, Any]:
    """The size is fixed, since a chart cannot measure a tab that is hidden."""
    margin = {"l": 60, "r": 20, "t": 40, "b": 45}
    return {"template": "simple_white", "width": 940, "height": height, "margin": margin, "font_size": 12}


def pump_figure(preview: Preview) -> go.Figure:
    """The pulse's spectrum over the absorption."""
    absorption = go.Scatter(x=preview.energies, y=100 * preview.absorbance, name="absorption", line_color=BLUE)
    pump = go.Scatter(x=preview.pulse_energies, y=preview.pulse, name="pump", line_color=ORANGE, yaxis="y2")
    return go.Figure(
        [absorption, pump.update(fill="tozeroy", fillcolor=_pale(ORANGE))], page_layout(240)
    ).update_layout(
        xaxis_title="photon energy (eV)",
        yaxis={"title": "absorbance (%)", "rangemode": "tozero"},
        yaxis2={"overlaying": "y", "range": [0, 1.05], "visible": False},
        margin_t=10,
        width=820,
    )


def curve_figure(runs: Sequence[Run], fit: LifetimeFit | None) -> go.Figure:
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
        for panel, dataset, name, colour, scale in (curve for curve in curves if curve[1] in has):
            times, error = result["intensities/time" if panel < 3 else "time"], result.error(dataset)
            style = _panel(panel) | {"legendgroup": name + suffix}
            mean, line = scale * result.mean(dataset), {"color": colour, "dash": dash}
            traces += [] if error is None else [_band(times, mean, scale * error, colour).update(style)]
            traces.append(go.Scatter(x=times, y=mean, name=name + suffix, mode="lines", line=line, **style))
    ratios = [result["derived/ratio"] for _, result in runs if "derived/ratio" in result.quantities]
    top = max([3.0, *(2 * float(np.nanmedian(ratio)) for ratio in ratios if np.isfinite(ratio).any())])
    figure = _panels().add_traces(traces + ([] if fit is None else _measured(runs[0][1], fit)))
    return figure.update_layout(yaxis2_range=[0, top])


def _panels() -> go.Figure:
    titles = "Valley intensities", "Ratio of the intensities", "Direct coherence, K to K", "Indirect coherence, K to Q"
    figure = make_subplots(2, 2, subplot_titles=titles, horizontal_spacing=0.14, vertical_spacing=0.17)
    figure.update_xaxes(title="delay (fs)").update_yaxes(rangemode="tozero", exponentformat="power")
    labels = {"yaxis_title": "relative to the sum's peak", "yaxis3_title": "envelope", "yaxis4_title": "envelope"}
    figure.update_layout(page_layout(640), hovermode="x", legend_tracegroupgap=0, **labels)
    return figure.update_annotations(font_size=13)


def _measured(result: Result, fit: LifetimeFit) -> list[go.Scatter]:
    scale, colours = _scale(result), dict(zip(result.valleys, VALLEY_COLOURS, strict=False))
    traces = [
        go.Scatter(
            x=points.times,
            y=points.values * scale,
            error_y=None if points.errors is None else {"array": points.errors * scale, "thickness": 1},
            name=f"measured {name}",
            mode="markers",
            marker={"color": colours.get(name, GREY), "symbol": "circle-open", "size": 7},
        )
        for name, points in fit.overlay().items()
    ]
    for name in fit.fitted:
        line, dotted = fit.on_run_axes(name, fit.line(name)), {"color": "black", "dash": "dot"}
        traces.append(go.Scatter(x=line.times, y=line.values * scale, name=f"fit of {name}", mode="lines", line=dotted))
    return traces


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
