"""The linear absorption, and the excitons' bands."""

from matplotlib.figure import Figure

from aiida_tdagwph.analysis.figures import style
from aiida_tdagwph.analysis.figures.style import BLUE, GREY, ORANGE, draw_curve
from aiida_tdagwph.formats.stored.result_file import Result


def absorption_figure(result: Result) -> Figure:
    """From real time, beside the Bethe-Salpeter equation of the clamped crystal."""
    figure = style.new_figure(result, 3.4, width=4.5)
    axes, energies = figure.subplots(), result["absorption/energy"]
    label = "real time, with phonons" if result.settings["phonons"]["enabled"] else "real time"
    draw_curve(axes, energies, result, "absorption/absorbance", 100, color=BLUE, label=label)
    line = {"color": GREY, "linestyle": "--", "linewidth": 0.8, "label": "diagonalised, no phonons"}
    draw_curve(axes, energies, result, "absorption/bethe_salpeter", 100, **line)
    if energies[0] < (gap := result.summary["direct_gap_ev"]) < energies[-1]:
        axes.axvline(gap, color=ORANGE, linewidth=0.7, label="direct gap")
    axes.set_title(f"Absorption, Gaussian broadening of {1e3 * result.settings['absorption']['fwhm_ev']:g} meV")
    axes.set(xlabel="photon energy (eV)", ylabel="absorbance, to first order (%)")
    axes.set_ylim(top=1.3 * axes.get_ylim()[1])
    axes.legend(loc="upper left")
    return figure


def exciton_band_figure(result: Result) -> Figure:
    """The lowest excitons at each grid point of the path."""
    figure = style.new_figure(result, 3.6, width=4.5)
    axes = figure.subplots()
    style.draw_path(axes, result)
    axes.plot(result["path/distance"], result["excitons/energies"], "o-", color=BLUE, markersize=2, linewidth=0.5)
    axes.axhline(result.summary["photon_energy_ev"], color=ORANGE, linestyle="--", linewidth=0.8, label="pump")
    axes.set(title="Exciton bands, no phonons", xlabel="exciton momentum", ylabel="energy (eV)")
    axes.legend()
    return figure
