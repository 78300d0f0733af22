"""The overview figure: pulse, coherence factors and valley populations."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from aiida_tdagwph.analysis.populations import standard_error
from aiida_tdagwph.analysis.report import phonon_label
from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.crystal.grid import Grid, cell_area
from aiida_tdagwph.engine.pump import Pump
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.atomic import check_writable, replacing
from aiida_tdagwph.formats.result_file import Result
from aiida_tdagwph.formats.settings import PumpTable
from aiida_tdagwph.units import HBAR

BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#666666"


def check_figure_path(path: str | Path) -> None:
    """Refuse a destination that `save_overview` could not write."""
    path = Path(path)
    check_writable(path)
    if path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"{path}: a figure's name must end in .png, .pdf or .svg")


def save_overview(result: Result, path: str | Path) -> None:
    """Draw the overview of a result that has valleys. Bands show the standard error over trajectories."""
    path = Path(path)
    check_figure_path(path)
    if "populations/K" not in result.quantities:
        raise InputError("the overview figure needs a run with valleys")
    figure = Figure(figsize=(10, 6.8), layout="constrained")
    FigureCanvasAgg(figure)
    (pulse, direct), (valleys, indirect) = figure.subplots(2, 2)
    _draw_pulse(pulse, result)
    _draw_populations(valleys, result)
    times = result["time"]
    _draw_mean(direct, times, result["coherence/KK_bright_envelope"], BLUE, "bright conduction band")
    _draw_mean(direct, times, result["coherence/KK_envelope"], GREY, "lowest conduction band")
    direct.set(title=r"Direct coherence $\rho_{KK}$", ylabel="envelope", ylim=(0, None))
    direct.legend(frameon=False)
    _draw_mean(indirect, times, result["coherence/KQ_envelope"], ORANGE)
    indirect.set(title=r"Indirect coherence $\rho_{KQ}$", ylabel="envelope", ylim=(0, None))
    for axes in figure.axes:
        axes.set_xlabel("time (fs)")
        axes.ticklabel_format(axis="y", scilimits=(-2, 3), useMathText=True)
    grid = Grid(tuple(result.summary["grid"]))
    figure.suptitle(f"{result.origin.get('material', 'System')}, {grid} grid, {phonon_label(result)}", parse_math=False)
    if "kernel" in result.origin:
        notes = f"Gap, {result.origin['gap']}\nKernel, {result.origin['kernel']}"
        figure.supxlabel(notes, fontsize=7, color=GREY, parse_math=False)
    with replacing(path) as scratch:
        figure.savefig(scratch, format=path.suffix[1:].lower(), dpi=150)


def _draw_pulse(axes: Axes, result: Result) -> None:
    pump = Pump.from_table(PumpTable(**result.settings["pump"]), result.summary["photon_energy_ev"])
    cycles = pump.duration * pump.photon_energy / (2 * np.pi * HBAR)
    times = np.linspace(-0.6, 0.6, int(np.clip(30 * cycles, 500, 50_000))) * pump.duration
    for name, component, colour in zip("xyz", pump.field(times).T, (BLUE, ORANGE, GREY), strict=True):
        if component.any():
            axes.plot(times, component, color=colour, linewidth=0.8, label=f"$E_{name}$")
    axes.set(title=f"Pump at {pump.photon_energy:.3f} eV", ylabel="field (V/Å)")
    axes.legend(frameon=False)


def _draw_populations(axes: Axes, result: Result) -> None:
    per_cm2 = 1e16 / cell_area(result["lattice"])
    for name, colour in (("total", GREY), ("K", BLUE), ("Q", ORANGE)):
        _draw_mean(axes, result["time"], result[f"populations/{name}"] * per_cm2, colour, name)
    axes.set(title="Valley populations", ylabel="electrons (1/cm²)", ylim=(0, None))
    axes.legend(frameon=False, ncols=3)


def _draw_mean(axes: Axes, times: Floats, samples: Floats, colour: str, label: str | None = None) -> None:
    mean = samples.mean(axis=0)
    axes.plot(times, mean, color=colour, linewidth=1.3, label=label, clip_on=False, zorder=3)  # zero shows too
    axes.set_xlim(times[0], times[-1])
    if len(samples) > 1:
        error = standard_error(samples)
        axes.fill_between(times, mean - error, mean + error, color=colour, alpha=0.25, linewidth=0)
