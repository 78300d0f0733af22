"""The tables and the figures of `docs/wse2.md`, from the folder of `validation_runs.py`."""

import argparse
from dataclasses import replace
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter1d
from validation_runs import RUNS, SHORT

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


def shortened(result: Result, trajectories: int | None = None, stop: float = SHORT) -> Result:
    """What a run of only the first trajectories until `stop` would have given."""
    ends = {"time": (result["time"] <= stop).sum(), "delay": (result["intensities/time"] <= stop).sum()}
    cuts = {axis: slice(end) for axis, end in ends.items()} | {"trajectory": slice(trajectories)}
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


def print_differences(default: Result, others: dict[str, Result]) -> None:
    """The same trajectories with other numerics, so that no statistical error enters."""
    print("\n| largest change, over the peak | I_K(t), I_Q(t) | I(E, t) |\n|---|---|---|")
    for label, other in others.items():
        curves = [
            np.array([[result[f"{group}/{name}"] for name in "KQ"] for result in (default, other)])
            for group in ("intensities", "valley_spectra")
        ]
        changes = (np.abs(ours - theirs).max() / ours.max() for ours, theirs in curves)
        print(f"| {label} | {' | '.join(f'{change:.3f}' for change in changes)} |")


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
            axes.set(title=title, xlabel="delay (fs)", xlim=(0, SHORT), yscale="log", ylim=(0.1, 30))
            axes.set_ylabel(r"$I_\mathrm{K}\,/\,I_\mathrm{Q}$")
            axes.label_outer()
            axes.legend(ncols=2, loc="upper right")
        figure.savefig(path, dpi=180)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    runs = {name: read_result(folder / f"{name}.h5") for name in RUNS}
    paper = with_statistics(measured(runs["paper"]))
    print(format_summary(paper))
    print_table("to 1 ps", {"24×24": paper})
    print_probe_widths(paper)
    print_curves(paper)
    save_figures(paper, folder)

    grids = {f"{n}×{n}": shortened(runs.get(f"grid{n}", paper)) for n in (18, 24, 30, 36)}
    print_table("grid", grids)
    print_table("bands and kernel", {"model": grids["24×24"], "G0W0": shortened(runs["gw"])})
    changed = {
        f"{result.summary['window_ev']:.1f} eV, {result.summary['time_step_fs']:.3g} fs": shortened(result)
        for result in (runs[name] for name in ("narrow", "wide", "step"))
    }
    default = shortened(paper, runs["step"].summary["trajectories"])
    print_table("window, step", {"0.8 eV, 2 fs": default} | changed)
    print_differences(default, changed)
    shifted = [runs.get(f"shift{mev:+d}", runs["grid18"]) for mev in (-100, -50, 0, 50, 100)]
    shifts = {
        f"{1e3 * result.summary['q_minus_k_ev']:+.0f} meV".replace("-", "−"): shortened(result) for result in shifted
    }
    print_table("E(Q) − E(K)", shifts)
    save_ratios({"Grid": grids, "E(Q) − E(K), on 18×18": shifts}, folder / "convergence.png")


if __name__ == "__main__":
    main()
