"""The charts of what only some runs have: the cooling of the excitons, the absorption and the luminescence."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import plotly.graph_objects as go
from plotly.subplots import make_subplots

from aiida_tdagwph.analysis.figures.style import BLUE, GREY, ORANGE
from aiida_tdagwph.app.charts import Run, page_layout
from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.methods.solvers import first_solver
from aiida_tdagwph.result import Result

Curves = dict[str, tuple[Floats, Floats]]  # x and y, by name


@dataclass(frozen=True)
class Panel:
    title: str
    dataset: str  # which a run must have
    x_title: str
    y_title: str
    curves: Callable[[Result], Curves]
    logarithmic: bool = False
    mode: str = "lines"


def _temperature(result: Result) -> Curves:
    times, lattice = result["time"], result.settings["phonons"]["temperature_k"]
    return {"excitons": (times, result["derived/exciton_temperature"]), "lattice": (times, 0 * times + lattice)}


def _populations(result: Result) -> Curves:
    """States that symmetry relates make one point."""
    last = result.mean("exciton_states/population")[-1]
    filled = last > 1e-6 * last.max()
    energies, first = np.unique(result["exciton_states/energy"][filled].round(5), return_index=True)
    return {"populations": (energies, last[filled][first])}


def _phonons(result: Result) -> Curves:
    pairs = np.interp(result["phonons/time"], result["time"], result.mean("populations/total"))
    gained = 1e3 * result.mean("phonons/energy_gained") / max(pairs.max(), 1e-300)
    return {"phonons": (result["phonons/time"], gained)}


def _absorption(result: Result) -> Curves:
    names = {"absorbance": "absorption/absorbance", "without phonons": "absorption/bethe_salpeter"}
    return {name: (result["absorption/energy"], 100 * result.mean(dataset)) for name, dataset in names.items()}


def _spectrum(result: Result) -> Curves:
    spectra = result.mean("luminescence/total")
    chosen = {"brightest": spectra[spectra.sum(axis=1).argmax()], "last": spectra[-1]}
    return {name: (result["luminescence/energy"], y / max(y.max(), 1e-300)) for name, y in chosen.items()}


def _emission(result: Result) -> Curves:
    names, energies = {"σ+": "luminescence/sigma_plus", "σ−": "luminescence/sigma_minus"}, result["luminescence/energy"]
    return {
        name: (result["luminescence/time"], np.asarray(np.trapezoid(result.mean(dataset), energies)))
        for name, dataset in names.items()
    }


_DELAY, _PHOTON = "delay (fs)", "photon energy (eV)"
PANELS = (
    Panel("Temperature of the excitons", "derived/exciton_temperature", _DELAY, "K", _temperature, True),
    Panel(
        "Excitons at the end", "exciton_states/population", "energy (eV)", "per state", _populations, True, "markers"
    ),
    Panel("Energy given to the phonons", "phonons/energy_gained", _DELAY, "meV per exciton", _phonons),
    Panel("Absorption", "absorption/absorbance", _PHOTON, "absorbance (%)", _absorption),
    Panel("Spectrum of the luminescence", "luminescence/total", _PHOTON, "relative to its peak", _spectrum),
    Panel("Luminescence", "luminescence/total", _DELAY, "photons per fs and cell", _emission),
)


def exciton_figure(runs: Sequence[Run]) -> go.Figure | None:
    """The panels for which any of the runs has data. A second run is dashed."""
    panels = [panel for panel in PANELS if any(panel.dataset in result.quantities for _, result in runs)]
    if not panels:
        return None
    rows, titles = (len(panels) + 1) // 2, [panel.title for panel in panels]
    figure = make_subplots(rows, 2, subplot_titles=titles, horizontal_spacing=0.27, vertical_spacing=0.34 / rows)
    for number, panel in enumerate(panels):
        place, legend = {"row": number // 2 + 1, "col": number % 2 + 1}, f"legend{number + 2}"
        for (pk, result), dash, symbol in zip(runs, ("solid", "dash"), ("circle", "circle-open"), strict=False):
            curves = panel.curves(result) if panel.dataset in result.quantities else {}
            for (name, (x, y)), colour in zip(curves.items(), (BLUE, GREY if number == 0 else ORANGE), strict=False):
                trace = go.Scatter(x=x, y=y, name=name + f", run {pk}" * (len(runs) > 1), mode=panel.mode)
                trace.update(line={"color": colour, "dash": dash}, marker={"color": colour, "symbol": symbol})
                figure.add_trace(trace.update(legend=legend, showlegend=len(curves) * len(runs) > 1), **place)
        figure.update_xaxes(title=panel.x_title, **place)
        figure.update_yaxes(title=panel.y_title, type="log" if panel.logarithmic else "linear", **place)
        axes = figure.get_subplot(**place)
        corner = {"x": axes.xaxis.domain[1], "y": axes.yaxis.domain[1], "xanchor": "left", "yanchor": "top"}
        figure.update_layout({legend: corner | {"font_size": 10}})
    figure.update_yaxes(exponentformat="power").update_layout(page_layout(40 + 280 * rows))
    return figure.update_annotations(font_size=13)


def caption(runs: Sequence[Run]) -> str:
    """How to get the panels that are missing."""
    has = {name for _, result in runs for name in result.quantities}
    quantum = first_solver(lambda solver: solver.quantum_phonons)
    advice = {
        "exciton_states/population": f"The solver {quantum} adds the excitons' populations and their temperature.",
        "absorption/absorbance": 'The absorption is asked for under "More settings".',
        "luminescence/total": f'With {quantum}, the luminescence is asked for under "More settings".',
    }
    return " ".join(text for dataset, text in advice.items() if dataset not in has)
