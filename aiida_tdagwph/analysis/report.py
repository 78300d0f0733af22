"""A result's headline numbers as text."""

import textwrap
from typing import Any

from aiida_tdagwph.crystal.grid import Grid
from aiida_tdagwph.formats.result_file import Result


def format_summary(result: Result) -> str:
    """A few lines for a terminal: the numbers, the models behind them, and any warnings."""
    summary = result.summary
    grid = Grid(tuple(summary["grid"]))
    window = f"window {summary['window_ev']:.2f} eV" if "window_ev" in summary else "no window"
    rows = [
        ("Run", f"{grid} grid, {summary['conduction_bands']}+{summary['valence_bands']} bands, {phonon_label(result)}"),
        ("Solver", f"{summary['solver']}, step {summary['time_step_fs']:.3g} fs, {window}, {summary['seconds']:.0f} s"),
        ("Direct gap", f"{summary['direct_gap_ev']:.3f} eV; exciton binding {summary['binding_energy_ev']:.3f} eV"),
        ("Pump", f"{summary['photon_energy_ev']:.3f} eV; peak density {summary['peak_density_per_cm2']:.2g} /cm²"),
    ]
    if "q_minus_k_ev" in summary:
        crossing = summary["crossing_time_fs"]
        rows += [
            ("E(Q) − E(K)", f"{1e3 * summary['q_minus_k_ev']:.0f} meV"),
            ("K → Q", "Q does not overtake K" if crossing is None else f"Q overtakes K at {crossing:.0f} fs"),
            ("Electrons", f"{_share(summary, 'k')} in K and {_share(summary, 'q')} in Q at {result['time'][-1]:g} fs"),
        ]
    rows += [(part.capitalize(), result.origin[part]) for part in ("gap", "kernel", "note") if part in result.origin]
    rows += [("Warning", warning) for warning in result.warnings]
    return "\n".join(
        textwrap.fill(text, 110, initial_indent=f"{name:<13}", subsequent_indent=" " * 13) for name, text in rows
    )


def phonon_label(result: Result) -> str:
    """What the phonons of a run were."""
    phonons, count = result.settings["phonons"], result.summary["trajectories"]
    if not phonons["enabled"]:
        return "no phonons"
    source = "given phonons" if "amplitudes" in phonons else f"{phonons['temperature_k']:g} K"
    return f"{source}, {count} {'trajectory' if count == 1 else 'trajectories'}"


def _share(summary: dict[str, Any], valley: str) -> str:
    share, error = summary[f"final_{valley}_share"], summary[f"final_{valley}_share_error"]
    if share is None:
        return "none left"
    return f"{share:.0%}" if error is None else f"{100 * share:.1f} ± {100 * error:.1f}%"
