"""The linear absorption, the luminescence, and the excitons' bands."""

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from aiida_tdagwph.analysis.figures import style
from aiida_tdagwph.analysis.figures.style import BLUE, GREY, ORANGE, draw_curve
from aiida_tdagwph.analysis.snapshots import pixel_edges
from aiida_tdagwph.crystal.lattice.grid import cell_area
from aiida_tdagwph.datasets import StoredResult


def absorption_figure(result: StoredResult) -> Figure:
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


def luminescence_figure(result: StoredResult) -> Figure:
    """The emission of the incoherent excitons against energy and delay, and cuts along both."""
    figure, times, energies = style.new_figure(result, 3.0), result["luminescence/time"], result["luminescence/energy"]
    whole, cuts, summed = figure.subplots(1, 3)
    spectra = result.mean("luminescence/total")
    scale = 1 / max(spectra.max(), 1e-300)
    edges = pixel_edges(times), pixel_edges(energies)
    mesh = whole.pcolormesh(
        *edges, (scale * spectra.T).clip(1e-3), norm=LogNorm(1e-3, 1, clip=True), cmap=style.HEAT, rasterized=True
    )
    figure.colorbar(mesh, ax=whole, pad=0.02, extend="min")
    gate = result.settings["luminescence"]["fwhm_fs"]
    whole.set(title=f"Luminescence, gate of {gate:g} fs", xlabel="delay (fs)", ylabel="photon energy (eV)")
    for cut, colour in style.time_cuts(times, (0.05, 0.25, 1.0)):
        cuts.plot(energies, spectra[cut] / max(spectra[cut].max(), 1e-300), color=colour, label=f"{times[cut]:.0f} fs")
    cuts.set(title="Spectra, each to its peak", xlabel="photon energy (eV)", ylabel="relative intensity", ylim=(0, 1.4))
    cuts.legend(loc="upper left")
    per_cm2_ps = 1e19 / cell_area(result["lattice"])
    for name, label, ink in (("total", "all", GREY), ("sigma_plus", "σ+", BLUE), ("sigma_minus", "σ−", ORANGE)):
        rate = np.trapezoid(result.mean(f"luminescence/{name}"), energies) * per_cm2_ps
        summed.plot(times, rate, color=ink, label=label, linestyle="--" if name == "sigma_minus" else "-")
    summed.set(title="Over all energies", xlabel="delay (fs)", ylabel="photons (1/cm² ps)", ylim=(0, None))
    summed.legend()
    style.letter_panels((whole, cuts, summed))
    return figure


def exciton_band_figure(result: StoredResult) -> Figure:
    """The lowest excitons at each grid point of the path."""
    figure = style.new_figure(result, 3.6, width=4.5)
    axes = figure.subplots()
    style.draw_path(axes, result)
    axes.plot(result["path/distance"], result["excitons/energies"], "o-", color=BLUE, markersize=2, linewidth=0.5)
    axes.axhline(result.summary["photon_energy_ev"], color=ORANGE, linestyle="--", linewidth=0.8, label="pump")
    axes.set(title="Exciton bands, no phonons", xlabel="exciton momentum", ylabel="energy (eV)")
    axes.legend()
    return figure
