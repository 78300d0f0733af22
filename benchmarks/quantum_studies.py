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

from aiida_tdagwph.analysis.report import with_error
from aiida_tdagwph.api import Result, read_result, write_result
from aiida_tdagwph.formats.inputs.run_file import parse_settings
from aiida_tdagwph.preparation.shelf import Shelf
from aiida_tdagwph.simulation import Execution, run_settings

AB_INITIO = {f"{formula.lower()}-ab-initio": formula for formula in ("MoS2", "MoSe2", "WS2", "WSe2")}
SAMPLES = {"free": {}, "in hBN": {"below": "hBN", "above": "hBN"}}
WSE2 = "wse2-ab-initio"
NUMBERS = (
    ("final_q_share", 1, 100),
    ("late_ratio", 2, 1),
    ("final_exciton_temperature_k", 0, 1),
    ("transfer_time_fs", 0, 1),
)
VALLEYS_ONLY = {"kpoints": "none", "clamped_reference": False}
CORRECTION = "q_minus_k_correction_ev"
CORRECTIONS = (-0.06, -0.03, -0.015, 0.0, 0.03)  # eV, added to E(Q) − E(K)
MEASURED_RATIO = 0.47  # by Madéo and co-workers
_SWEEP = Execution(shelf=Shelf())


def kept(folder: Path, name: str, material: str, side: int | None, temperature: float, **tables: Any) -> Result:
    """The result of this name, which is computed if the folder lacks it. Without a `side` it is converged."""
    if not (path := folder / f"{name}.h5").exists():
        common = {"material": material, "solver": {"method": "kadanoff-baym"}}
        tables |= {"grid": {"size": [side, side]}} if side else {}
        phonons = {"temperature_k": temperature} | tables.pop("phonons", {})
        result = run_settings(parse_settings(common | {"phonons": phonons} | tables), folder, _SWEEP)
        assert result is not None
        write_result(result, path)
        print(f"{name}: {result.summary['seconds']:.0f} s", *result.warnings, sep="\n    ", flush=True)
    return read_result(path)


def transfer(folder: Path, material: str, temperature: float, name: str = "converged", **tables: Any) -> Result:
    """With the paper's pump and lifetime, and the valleys' photoemission."""
    usual = {"probe": VALLEYS_ONLY, "damping": {}}
    return kept(folder, f"{material}-{temperature:g}-{name}", material, None, temperature, **usual | tables)


def share(result: Result, valley: str) -> Any:
    total = result.mean("populations/total")
    return result.mean(f"populations/{valley}") / np.where(result["time"] >= 0, total, np.nan)


def dichalcogenides(folder: Path) -> Iterator[list[Any]]:
    """The rows of `examples/tmds.toml`, with the shares at 100 fs and at 1 ps."""
    figure, panels = plt.subplots(1, 2, figsize=(8, 3), sharey=True, layout="constrained")
    for material, label in AB_INITIO.items():
        for (place, sample), panel in zip(SAMPLES.items(), panels, strict=True):
            result = transfer(
                folder, material, 100, place.split()[-1], sample=sample, grid={"size": [30, 30], "shells": True}
            )
            summary, curve = result.summary, 100 * share(result, "Q")
            (line,) = panel.plot(result["time"], curve, label=label)
            error = 100 * (summary.get("final_q_share_error") or np.nan)
            panel.errorbar(result["time"][-1], curve[-1], error, color=line.get_color(), capsize=3)
            panel.set(title=f"{place}, 100 K", xlabel="time (fs)", xlim=(0, 1030), ylim=(0, 100))
            numbers = [with_error(summary, *number) if summary[number[0]] is not None else "" for number in NUMBERS]
            energies = summary["photon_energy_ev"], summary["binding_energy_ev"]
            yield [label, place, summary["grid"][0], *energies, np.interp(100, result["time"], curve), *numbers]
    panels[0].set_ylabel("electrons in Q (%)")
    panels[0].legend(frameon=False, loc=(0.4, 0.18), ncols=2)
    figure.savefig(folder / "tmds.png", dpi=130)


def offsets(folder: Path) -> Iterator[list[Any]]:
    """WSe2's late ratio at 100 K against E(Q) − E(K)."""
    results = [
        transfer(folder, WSE2, 100, f"offset{shift:+g}", grid={"size": [24, 24]}, bands={CORRECTION: shift})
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
        ["", "", "grid", "line", "binding", "Q, 100 fs", "Q", "ratio", "T of excitons", "τ"],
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
