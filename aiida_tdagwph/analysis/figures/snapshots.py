"""The k-resolved photoemission: along the path, as in the paper's Fig. 2, and at constant energy."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.patches import Polygon
from matplotlib.ticker import MaxNLocator

from aiida_tdagwph.analysis.figures import style
from aiida_tdagwph.analysis.snapshots import (
    brightening,
    constant_energy_cut,
    pixel_edges,
    plane_cell,
    probed_rows,
    saturation,
    telling_energies,
    zone_basis,
)
from aiida_tdagwph.crystal.lattice.grid import plane_vectors
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.stored.result_file import Result

COLUMNS = 6  # of delays, unless the user picks them
GAMMA = 0.5  # colours follow the square root of the intensity


def path_figure(result: Result, delays: Sequence[float] = ()) -> Figure:
    """Each column of pixels is one grid point, and nothing is interpolated."""
    shown, rows = _snapshots(result, delays), probed_rows(result, result["path/kpoints"])
    runs = {"with phonons" if result.settings["phonons"]["enabled"] else "no phonons": "arpes"}
    if "clamped/arpes/valence" in result.quantities:
        runs["no phonons"] = "clamped/arpes"
    maps = [
        [result.mean(f"{group}/{name}")[shown][:, rows] for name in ("conduction", "valence")]
        for group in runs.values()
    ]
    factor, valence_weight, top = brightening(*maps[0])
    norm = PowerNorm(GAMMA, 0, top)

    figure = style.new_figure(result, 0.8 + 2.3 * len(runs), min(style.WIDTH, 2.4 + 1.4 * len(shown)))
    panels = figure.subplots(len(runs), len(shown), sharex=True, sharey=True, squeeze=False)
    energies = pixel_edges(result["arpes/energy"])
    for row, label, (conduction, valence) in zip(panels, runs, maps, strict=True):
        for axes, image in zip(row, factor * conduction + valence_weight * valence, strict=True):
            mesh = axes.pcolormesh(
                pixel_edges(result["path/distance"]), energies, image.T, norm=norm, cmap=style.HEAT, rasterized=True
            )
            style.draw_bands(axes, result, color="0.75", linewidth=0.5)
            style.draw_path(axes, result, lines=False)
            axes.set_ylim(energies[0], energies[-1])
        row[0].set_ylabel(f"{label}\nenergy (eV)")
    for axes, delay in zip(panels[0], result["arpes/time"][shown], strict=True):
        axes.set_title(_delay_label(delay))
    scaled = f"; conduction bands × {factor:,.0f}" if 1 < factor < 1e7 else f"; conduction bands × {factor:.0e}"
    figure.colorbar(mesh, ax=panels, extend="max", aspect=30, pad=0.02, label=f"I (1/eV){scaled * (factor > 1)}")
    return figure


def momentum_figure(result: Result, delays: Sequence[float] = (), energies: Sequence[float] = ()) -> Figure:
    """What a momentum microscope shows. Each tile is one grid point of the plane k3 = 0."""
    shown, energies = _snapshots(result, delays), list(energies) or telling_energies(result)
    cuts = [constant_energy_cut(result, energy)[shown] for energy in energies]
    basis = zone_basis(result)
    zone, tile = plane_cell(basis), plane_cell(basis / np.array(result.summary["grid"][:2])[:, None])
    reach = 1.3 * np.linalg.norm(zone, axis=1).max()
    rows = np.flatnonzero(result["arpes/kpoints"][:, 2] == 0)
    centres = (result["arpes/kpoints"][rows, None, :2] + plane_vectors(3)[:, :2]) @ basis
    near = np.abs(centres).max(axis=-1) < reach + np.abs(tile).max()
    tiles, owners = centres[near][:, None] + tile, rows[np.nonzero(near)[0]]

    side = min(1.8, 5.6 / len(shown))
    figure = style.new_figure(result, 1.2 + side * len(cuts), max(4.0, 1.5 + side * len(shown)))
    panels = figure.subplots(len(cuts), len(shown), sharex=True, sharey=True, squeeze=False)
    for row, energy, cut in zip(panels, energies, cuts, strict=True):
        top = saturation(cut)
        power = min(0, math.floor(math.log10(top))) if top > 1e-200 else 0
        norm = PowerNorm(GAMMA, 0, max(top / 10.0**power, 1e-3))
        for axes, values in zip(row, cut / 10.0**power, strict=True):
            image = PolyCollection(list(tiles), array=values[owners], norm=norm, cmap=style.HEAT, rasterized=True)
            image.set(edgecolor="face", linewidth=0.3)
            axes.add_collection(image)
            axes.add_patch(Polygon(zone, fill=False, edgecolor="0.6", linewidth=0.5))
            axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal", facecolor="0.9")
        row[0].set_ylabel(f"{energy:.2f} eV\n$k_y$ (1/Å)".replace("-", "−"))
        label = f"I ($10^{{{power}}}$/eV)" if power else "I (1/eV)"
        bar, extend = row[-1].inset_axes((1.06, 0, 0.06, 1)), "max" if top < cut.max() else "neither"
        figure.colorbar(image, cax=bar, label=label, ticks=MaxNLocator(3), extend=extend)
    for top, bottom, delay in zip(panels[0], panels[-1], result["arpes/time"][shown], strict=True):
        top.set_title(_delay_label(delay))
        bottom.set_xlabel("$k_x$ (1/Å)")
    return figure


def _snapshots(result: Result, delays: Sequence[float]) -> list[int]:
    """The numbers of the snapshots at these delays, or of a few that are spread over all."""
    times = result["arpes/time"]
    for delay in delays:
        if not np.isclose(times, delay).any():
            raise InputError(f"there is no snapshot at {delay:g} fs; there are {', '.join(f'{t:g}' for t in times)}")
    spread = np.argsort(times)[np.linspace(0, len(times) - 1, min(COLUMNS, len(times))).round().astype(int)]
    return [int(np.abs(times - delay).argmin()) for delay in delays] or spread.tolist()


def _delay_label(delay: float) -> str:
    return f"{delay:g} fs".replace("-", "−")
