"""The runs behind the pages on quantum phonons and on the four dichalcogenides, and their tables and figures.

Each result is kept in FOLDER, so the script goes on where it was stopped.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from tabulate import tabulate

from aiida_tdagwph.api import Result, read_result, simulate, write_result

MATERIALS = {"mos2": "MoS2", "mose2": "MoSe2", "ws2": "WS2", "wse2": "WSe2"}
WSE2 = "wse2-ab-initio"
GRIDS = {100: (36, 24), 300: (24, 18)}  # by temperature; warm lines are wide, and need fewer momenta
VALLEYS_ONLY = {"kpoints": "none", "clamped_reference": False}
CORRECTIONS = (-0.06, -0.03, -0.015, 0.0, 0.03)  # eV, added to E(Q) − E(K)
MEASURED_RATIO = 0.47  # by Madéo and co-workers


def kept(folder: Path, name: str, material: str, side: int, temperature: float, **tables: Any) -> Result:
    """The result of this name, which is computed if the folder lacks it."""
    if not (path := folder / f"{name}.h5").exists():
        common = {"material": material, "grid": {"size": [side, side]}, "solver": {"method": "kadanoff-baym"}}
        phonons = {"temperature_k": temperature} | tables.pop("phonons", {})
        write_result(simulate(common | {"phonons": phonons} | tables), path)
    return read_result(path)


def transfer(folder: Path, material: str, side: int, temperature: float) -> Result:
    return kept(folder, f"{material}-{side}-{temperature:g}", material, side, temperature, probe=VALLEYS_ONLY)


def share(result: Result, valley: str) -> Any:
    total = result.mean("populations/total")
    return result.mean(f"populations/{valley}") / np.where(result["time"] >= 0, total, np.nan)


def dichalcogenides(folder: Path) -> Iterator[list[Any]]:
    """Shares at 100 fs and at 1 ps. The figure has the finer grid in full lines, and the coarser in dashed ones."""
    figure, panels = plt.subplots(1, 2, figsize=(8, 3), sharey=True, layout="constrained")
    for (temperature, sides), panel in zip(GRIDS.items(), panels, strict=True):
        for number, (material, label) in enumerate(MATERIALS.items()):
            for side, style in zip(sides, ("-", "--"), strict=True):
                result = transfer(folder, material, side, temperature)
                summary, curve = result.summary, share(result, "Q")
                panel.plot(result["time"], 100 * curve, f"C{number}{style}", label=label * (side == sides[0]))
                numbers = [summary[key] for key in ("transfer_time_fs", "late_ratio", "final_k_share")]
                changes = max(float(result[f"numerics/{name}_change"][0]) for name in ("step", "memory", "cutoff"))
                early, heat = np.interp(100, result["time"], curve), summary["final_exciton_temperature_k"]
                yield [label, temperature, side, *numbers, early, curve[-1], heat, changes]
        title = f"{temperature} K, {sides[0]}×{sides[0]} (dashed: {sides[1]}×{sides[1]})"
        panel.set(title=title, xlabel="time (fs)", xlim=(0, 1000), ylim=(0, 100))
    panels[0].set_ylabel("electrons in Q (%)")
    panels[0].legend(frameon=False, loc="center right")
    figure.savefig(folder / "tmds.png", dpi=130)


def offsets(folder: Path) -> Iterator[list[Any]]:
    """WSe2's late ratio at 100 K against E(Q) − E(K)."""
    results = [
        kept(
            folder,
            f"offset-{shift:g}",
            WSE2,
            24,
            100,
            probe=VALLEYS_ONLY,
            bands={"q_minus_k_correction_ev": shift},
        )
        if shift
        else transfer(folder, WSE2, 24, 100)
        for shift in CORRECTIONS
    ]
    rows = [[1e3 * result.summary["q_minus_k_ev"], result.summary["late_ratio"]] for result in results]
    figure, panel = plt.subplots(figsize=(4.5, 3), layout="constrained")
    panel.semilogy(*zip(*rows, strict=True), "o-", label="quantum phonons, 100 K")
    panel.axhline(MEASURED_RATIO, color="gray", linestyle="--", label="measured at 90 K")
    panel.plot(*rows[CORRECTIONS.index(0.0)], "ks", markersize=10, fillstyle="none", label=WSE2)
    panel.set(xlabel="E(Q) − E(K) (meV)", ylabel="$I_K/I_Q$ from 500 fs on")
    panel.legend(frameon=False)
    figure.savefig(folder / "late_ratio.png", dpi=130)
    yield from rows


def widths(folder: Path) -> Iterator[list[Any]]:
    """WSe2's lowest absorption line."""
    absorption = {"fwhm_ev": 0.004, "energy_min_ev": 1.42, "energy_max_ev": 1.75}
    for temperature in (100, 200, 300):
        name = f"line-24-{temperature}"
        summary = kept(folder, name, WSE2, 24, temperature, absorption=absorption, time={"stop_fs": 28}).summary
        yield [temperature, summary["absorption_peak_ev"], summary["absorption_fwhm_ev"]]


STUDIES = {
    "dichalcogenides": (
        dichalcogenides,
        ["", "T", "grid", "τ", "ratio", "K", "Q, 100 fs", "Q", "T of excitons", "check"],
    ),
    "offsets": (offsets, ["E(Q) − E(K), meV", "late ratio"]),
    "widths": (widths, ["T", "centre, eV", "FWHM, eV"]),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("folder", type=Path)
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    study, headers = STUDIES[arguments.study]
    print(tabulate(list(study(arguments.folder)), headers, floatfmt=".4g"))


if __name__ == "__main__":
    main()
