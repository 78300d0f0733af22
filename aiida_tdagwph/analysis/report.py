"""A result's headline numbers as text."""

import math
import textwrap
from typing import Any

from aiida_tdagwph.analysis.convergence.errors import unsettled_numbers
from aiida_tdagwph.analysis.convergence.spacing import spacing_text
from aiida_tdagwph.analysis.intensities import LATE, population_order, unfitted_transfer
from aiida_tdagwph.analysis.laser import laser_row
from aiida_tdagwph.analysis.sample import format_time, light_rows, sample_rows
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.datasets import StoredResult
from aiida_tdagwph.engine.instruments.probe import ProbePulse
from aiida_tdagwph.methods.solvers import LONG_RUN
from aiida_tdagwph.units import FWHM_PER_SIGMA

FEW = 8  # trajectories; with fewer, a standard error is itself uncertain by more than a quarter
# For a summary's `transfer`, where it has no time.
VERDICTS = {
    "none": "no transfer",
    "within the pump": "within the pump",
    "too slow": "slower than the run",
    "too short": "run too short",
    "unsettled": "not settled in the run",
    "backwards": "in the other direction",
    "elsewhere": "mostly with other states",
    "empty": "both valleys empty",
}
# For a summary's `absorption_peak` and `luminescence_peak`. Earlier releases stored neither.
_ABSORPTION_PEAKS = {"main line": "lowest line at {} eV", "sideband": "no main line in this range; a sideband at {} eV"}
_LUMINESCENCE_PEAKS = {
    "main line": "peak of the main line",
    "sideband": "the strongest peak is a phonon sideband",
    "other exciton": "the strongest peak is another exciton's line",
    None: "strongest peak, which may be a sideband,",
}
# For a summary's `crossing`.
_ORDERS = {
    "crosses": "{target} overtakes {source} at {time} fs",
    "crosses back": "{target} overtakes {source} at {time} fs, but {source} leads again later",
    "from the start": "{target} leads from the start",
    "backwards": "{target} leads at first, and {source} takes over",
    "after the decay": "{target} leads only once both have all but emptied",
    "level": "{source} and {target} stay level",
    "empty": "{source} and {target} both stay empty",
    "none": "{target} does not overtake {source}",
}


def format_summary(result: StoredResult) -> str:
    """The `summary_rows` for a terminal."""
    return format_rows(summary_rows(result))


def format_rows(rows: list[tuple[str, str]]) -> str:
    """Each text wrapped beside its title."""
    return "\n".join(
        textwrap.fill(text, 110, initial_indent=f"{name:<12} ", subsequent_indent=" " * 13) for name, text in rows
    )


def summary_rows(result: StoredResult) -> list[tuple[str, str]]:
    """The numbers, how far to trust them, the models behind them, and any warnings."""
    summary = result.summary
    grid = Grid(tuple(summary["grid"]))
    ranks = sum(summary.get("ranks", [1]))
    effort = f"{summary['seconds']:.0f} s on {summary.get('device', 'cpu')}" + f" with {ranks} ranks" * (ranks > 1)
    effort += " since the last checkpoint" * summary.get("resumed", False)
    rows = [
        ("Run", f"{grid} grid, {summary['conduction_bands']}+{summary['valence_bands']} bands, {phonon_label(result)}"),
        ("Solver", f"{summary['solver']}, step {summary['time_step_fs']:.3g} fs, {_states_kept(summary)}, {effort}"),
        ("Direct gap", f"{summary['direct_gap_ev']:.3f} eV; exciton binding {summary['binding_energy_ev']:.3f} eV"),
        ("Pump", _pump_text(summary)),
    ]
    if "device_choice" in summary:
        rows.insert(2, ("Device", summary["device_choice"]))
    if names := result.settings["solver"].get("refine"):
        rows.insert(2, ("Refined", ", ".join(names)))
    if laser := laser_row(summary):
        rows.append(("Laser", laser))
    rows += sample_rows(result)
    if "q_minus_k_ev" in summary:
        rows.append(("E(Q) − E(K)", f"{1e3 * summary['q_minus_k_ev']:.0f} meV"))
    rows += _population_rows(result) + _probe_rows(result) + _exciton_rows(result) + _optical_rows(result)
    rows += light_rows(result)
    if "grid_too_coarse" in summary:
        rows.append(("Grid", spacing_text(summary)))
    rows += _error_rows(result)
    origin = dict(result.origin)
    if "long_range" in origin:
        origin["coupling"] = f"{origin.get('coupling', 'DFPT')}, with {origin['long_range']}"
    parts = "gap", "kernel", "coupling", "symmetry", "note"
    rows += [(part.capitalize(), origin[part]) for part in parts if part in origin]
    return rows + [("Warning", warning) for warning in result.warnings]


def format_duration(seconds: float) -> str:
    """In the unit that suits it."""
    if seconds < 180:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def format_size(size: float) -> str:
    """From bytes."""
    return f"{size / 1e9:.1f} GB" if size >= 3e8 else f"{math.ceil(size / 1e6)} MB"


def phonon_label(result: StoredResult) -> str:
    """What the phonons of a run were."""
    phonons, count = result.settings["phonons"], result.summary["trajectories"]
    if not phonons["enabled"]:
        return "no phonons"
    source = "given phonons" if "amplitudes" in phonons else f"{phonons['temperature_k']:g} K"
    if not has_trajectories(result):
        return f"{source}, {phonons['statistics']} phonons"
    return f"{source}, {count} {'trajectory' if count == 1 else 'trajectories'}"


def has_trajectories(result: StoredResult) -> bool:
    """Whether the run sampled its phonons. Only a solver that averages over them stores their `statistics`."""
    return result.settings["phonons"]["enabled"] and "statistics" not in result.settings["phonons"]


def with_error(summary: dict[str, Any], key: str, decimals: int = 0, scale: float = 1.0) -> str:
    """A number of the summary, and its error if it has one, with up to two decimals more for that."""
    value, error = summary[key], summary.get(f"{key}_error")
    decimals += sum(error is not None and scale * error < 0.95 / 10 ** (decimals + more) for more in (0, 1))
    return " ± ".join(f"{scale * number:.{decimals}f}" for number in (value, error) if number is not None)


def _pump_text(summary: dict[str, Any]) -> str:
    text = f"{summary['photon_energy_ev']:.3f} eV; peak density {summary['peak_density_per_cm2']:.2g} /cm²"
    if "pairs_per_photon" in summary:
        text += f", or {summary['pairs_per_photon']:.2g} pairs for each photon"
    return text


def _states_kept(summary: dict[str, Any]) -> str:
    if "memory_fs" in summary:
        cutoff = f"cut-off {summary['cutoff_ev']:.2f} eV" if "cutoff_ev" in summary else "no cut-off"
        return f"{cutoff}, {summary['exciton_count']:,} excitons, memory {summary['memory_fs']:.0f} fs"
    return f"window {summary['window_ev']:.2f} eV" if "window_ev" in summary else "no window"


def _delay(time: float) -> str:
    return format_time(time) if time > 2 * LONG_RUN else f"{time:g} fs"


def _exciton_rows(result: StoredResult) -> list[tuple[str, str]]:
    summary, rows = result.summary, []
    if summary.get("final_exciton_temperature_k") is not None:
        temperature = with_error(summary, "final_exciton_temperature_k")
        rows.append(("Excitons", f"{temperature} K at {_delay(result['time'][-1])}"))
    if summary.get("energy_imbalance") is not None:
        loss, gain = 1e3 * summary["exciton_energy_loss_ev"], 1e3 * summary["phonon_energy_gain_ev"]
        text = (
            f"after the pump an exciton {'loses' if loss >= 0 else 'gains'} {abs(loss):.1f} meV, "
            f"and the phonons {'gain' if gain >= 0 else 'lose'} {abs(gain):.1f} meV"
        )
        rows.append(("Energy", text))
    return rows


def _optical_rows(result: StoredResult) -> list[tuple[str, str]]:
    summary, rows = result.summary, []
    absorption = {
        "absorption_peak_ev": (_ABSORPTION_PEAKS[summary.get("absorption_peak", "main line")], 3, 1),
        "absorption_fwhm_ev": ("FWHM {} meV without the broadening and the lifetime", 1, 1000),
    }
    if phrases := _phrases(summary, absorption):
        rows.append(("Absorption", ", ".join(phrases)))
    if summary.get("luminescence_peak_ev") is not None:
        gate = 1e3 * FWHM_PER_SIGMA * ProbePulse(result.settings["luminescence"]["fwhm_fs"]).resolution
        peak = _LUMINESCENCE_PEAKS[summary.get("luminescence_peak")]
        luminescence = {
            "luminescence_peak_ev": (f"{peak} at {{}} eV after {_delay(result['luminescence/time'][-1])}", 3, 1),
            "luminescence_fwhm_ev": (f"FWHM {{}} meV with the gate's {gate:.0f} meV", 0, 1000),
        }
        if abs(summary.get("luminescence_line_ev", 0.0) - summary["luminescence_peak_ev"]) > 2e-3:
            luminescence["luminescence_line_ev"] = "the main line itself is at {} eV", 3, 1
        rows.append(("Luminescence", ", ".join(_phrases(summary, luminescence))))
    return rows


def _population_rows(result: StoredResult) -> list[tuple[str, str]]:
    summary, rows = result.summary, []
    if len(result.valleys) > 1:
        source, target = result.valleys[:2]
        # From the curves, so that it also holds for a result whose summary has no verdict.
        time = with_error(summary, "crossing_time_fs") if summary["crossing_time_fs"] is not None else None
        text = _ORDERS[population_order(result)].format(source=source, target=target, time=time)
        rows.append((f"{source} → {target}", text))
    if result.valleys:
        shares = _phrases(summary, {f"final_{v.lower()}_share": (f"{{}}% in {v}", 0, 100) for v in result.valleys})
        rows.append(("Electrons", f"{', '.join(shares) or 'none left'} at {_delay(result['time'][-1])}"))
    return rows


def _probe_rows(result: StoredResult) -> list[tuple[str, str]]:
    if "probe" not in result.settings or "simulated_fs" not in result.summary:
        return []
    summary, (first, last) = result.summary, result.summary["simulated_fs"]
    span = f"{first:.0f}{' fs' * (last > 2 * LONG_RUN)} to {_delay(round(last))}"
    rows = [("Probe", f"{result.settings['probe']['fwhm_fs']:g} fs long; simulated from {span}")]
    unfitted = summary.get("transfer", "fitted") != "fitted"
    ratio = "/".join(f"I_{name}" for name in result.valleys[:2])
    for title, templates in {
        "Peaks": {f"{v.lower()}_peak_time_fs": (f"I_{v} at {{}} fs", 0, 1) for v in result.valleys},
        "Transfer": {
            "transfer_time_fs": ("time constant {} fs", 0, 1),
            "transfer_share": (f"{{}}% of the decay of {''.join(result.valleys[:1])}", 0, 100),
            "late_ratio": (f"{ratio} = {{}} from {LATE:g} fs on", 2, 1),
        },
        "Last widths": {f"final_{v.lower()}_width_ev": (f"{{}} meV in {v}", 0, 1000) for v in result.valleys},
    }.items():
        verdict = VERDICTS[unfitted_transfer(result)] if title == "Transfer" and unfitted else None
        if phrases := [*filter(None, [verdict]), *_phrases(summary, templates)]:
            rows.append((title, ", ".join(phrases)))
    return rows


def _phrases(summary: dict[str, Any], templates: dict[str, tuple[str, int, int]]) -> list[str]:
    """Each template filled with its key's number, to its decimals and times its scale, where the summary has one."""
    return [
        text.format(with_error(summary, key, decimals, scale))
        for key, (text, decimals, scale) in templates.items()
        if summary.get(key) is not None
    ]


def _error_rows(result: StoredResult) -> list[tuple[str, str]]:
    count = result.summary["trajectories"]
    if "step_change" in result.summary:
        step, memory, cutoff = (f"{result.summary[f'{name}_change']:.1%}" for name in ("step", "memory", "cutoff"))
        text = f"a longer step moves up to {step} of the carriers, a shorter memory {memory}"
        if "cutoff_ev" in result.summary:
            text += f", a lower cut-off {cutoff}"
            if "doorway_change" in result.summary:
                text += f", half the doorways {result.summary['doorway_change']:.1%}"
        return [("Convergence", text), *_companion_rows(result.summary)]
    if not has_trajectories(result):
        return _companion_rows(result.summary)
    if count == 1:
        return [("Errors", "none: one trajectory is one sample of the phonons, and more give standard errors")]
    rough = f", and rough with only {count}" if count < FEW else ""
    return [
        ("Errors", f"± is the standard error over trajectories{rough}; it holds no error of the grid or the models")
    ]


def _companion_rows(summary: dict[str, Any]) -> list[tuple[str, str]]:
    if "companions" not in summary:
        return []
    text = (
        "± is the numerical error, estimated from repeats with coarser settings; "
        "it is no bound, and holds none of the theory or the Material"
    )
    if unsettled := unsettled_numbers(summary):
        text += f". These have none, since a repeat does not give them: {', '.join(unsettled)}"
    return [("Errors", text)]
