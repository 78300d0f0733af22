"""The tables and the figures of `docs/wse2.md`, from the folder of `validation_runs.py`."""

import argparse
from dataclasses import replace
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter1d
from validation_runs import RUNS, SHIFTS, SHORT

from aiida_tdagwph.analysis.derived import measured, with_statistics
from aiida_tdagwph.analysis.figures.style import STYLE, WIDTH, draw_curve
from aiida_tdagwph.analysis.fits import peak_time
from aiida_tdagwph.analysis.report import with_error
from aiida_tdagwph.analysis.statistics import bootstrap, headline
from aiida_tdagwph.api import Result, format_summary, read_result, save_figures
from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.units import FWHM_PER_SIGMA

# Each column's summary key, decimals and scale.
COLUMNS = {
    "trajectories": ("trajectories", 0, 1),
    "E(Q) − E(K) (meV)": ("q_minus_k_ev", 0, 1000),
    "pump (eV)": ("photon_energy_ev", 3, 1),
    "K peak (fs)": ("k_peak_time_fs", 0, 1),
    "Q peak (fs)": ("q_peak_time_fs", 0, 1),
    "I_K = I_Q (fs)": ("intensity_crossing_time_fs", 0, 1),
    "τ (fs)": ("transfer_time_fs", 0, 1),
    "late I_K/I_Q": ("late_ratio", 2, 1),
    "share (%)": ("transfer_share", 0, 100),
    "d_K (meV)": ("final_k_width_ev", 0, 1000),
    "d_Q (meV)": ("final_q_width_ev", 0, 1000),
}


def shortened(result: Result, stop: float = SHORT) -> Result:
    """What a run until `stop` would have given."""
    ends = {"time": (result["time"] <= stop).sum(), "delay": (result["intensities/time"] <= stop).sum()}
    cuts = {axis: slice(end) for axis, end in ends.items()}
    quantities = {
        name: replace(quantity, values=quantity.values[tuple(cuts.get(axis, slice(None)) for axis in quantity.axes)])
        for name, quantity in measured(result).quantities.items()
    }
    return with_statistics(replace(measured(result), quantities=quantities))


def print_table(title: str, rows: dict[str, Result]) -> None:
    print(f"\n| {title} | {' | '.join(COLUMNS)} |\n{'|---' * (len(COLUMNS) + 1)}|")
    for label, result in rows.items():
        cells = (with_error(result.summary, *column) or "none" for column in COLUMNS.values())
        print(f"| {label} | {' | '.join(cells)} |")


def print_probe_widths(result: Result) -> None:
    """By the sum rule, a valley's intensity is its population averaged over the probe."""
    times = result["time"]
    for fwhm in (10, 30, 50, 70):

        def peak(population: Floats, sigma: float = fwhm / FWHM_PER_SIGMA / (times[1] - times[0])) -> float:
            return peak_time(times, gaussian_filter1d(population, sigma, mode="nearest"))

        peaks = (with_error(headline("peak", bootstrap(peak, result[f"populations/{name}"])), "peak") for name in "KQ")
        print(f"A probe of {fwhm} fs would see K and Q peak at {' and '.join(peaks)} fs")


def print_curves(result: Result) -> None:
    delays = np.searchsorted(result["intensities/time"], [25, 50, 100, 250, 1000])
    print(f"\nAt {result['intensities/time'][delays]} fs:")
    for name in (
        "derived/ratio",
        "derived/line/K_width",
        "derived/line/Q_width",
        "derived/clamped/line/K_width",
        "intensities/sum_undamped",
        "clamped/intensities/K",
        "clamped/intensities/Q",
    ):
        print(f"{name:<30}", *(f"{value:10.3g}" for value in result.mean(name)[delays]))


def save_ratios(panels: dict[str, dict[str, Result]], path: Path) -> None:
    with matplotlib.rc_context(STYLE):
        figure = Figure(figsize=(WIDTH, 2.8), layout="constrained")
        for axes, (title, runs) in zip(figure.subplots(1, len(panels), sharey=True), panels.items(), strict=True):
            colours = matplotlib.colormaps["viridis"](np.linspace(0, 0.85, len(runs)))
            for (label, result), colour in zip(runs.items(), colours, strict=True):
                draw_curve(axes, result["intensities/time"], result, "derived/ratio", color=colour, label=label)
            axes.axhline(0.5, color="0.4", linestyle=":", label="paper, late")
            axes.set(title=title, xlabel="delay (fs)", xlim=(0, SHORT), yscale="log", ylim=(0.03, 30))
            axes.set_ylabel(r"$I_\mathrm{K}\,/\,I_\mathrm{Q}$")
            axes.label_outer()
            axes.legend(ncols=2, loc="upper right")
        figure.savefig(path, dpi=180)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    runs = {name: read_result(folder / f"{name}.h5") for name in RUNS}
    whole = {name: runs[name] for name in ("classical", "quantum")}
    print_table("to 1 ps", whole)
    for name, result in whole.items():
        print(f"\n{name}\n{format_summary(result)}")
        print_probe_widths(result)
        print_curves(result)
        (folder / name).mkdir(exist_ok=True)
        save_figures(result, folder / name)
    short = {name: shortened(result) if name in whole else result for name, result in runs.items()}
    print_table(f"to {SHORT} fs", short)
    panels = {}
    for name, grid, middle in (("classical", 18, "classical18"), ("quantum", 24, "quantum24")):
        results = short[f"{name}{SHIFTS[0]:+d}"], short[middle], short[f"{name}{SHIFTS[1]:+d}"]
        labels = (f"{1e3 * result.summary['q_minus_k_ev']:+.0f} meV".replace("-", "−") for result in results)
        panels[f"{name.capitalize()} phonons on {grid}×{grid}, by E(Q) − E(K)"] = dict(
            zip(labels, results, strict=True)
        )
    save_ratios(panels, folder / "convergence.png")


if __name__ == "__main__":
    main()
