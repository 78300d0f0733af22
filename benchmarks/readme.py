"""The table of the README, from the two runs of `scripts/wse2`. It takes under three minutes of one core."""

import warnings

from aiida_tdagwph.analysis.report import with_error
from aiida_tdagwph.api import Result, TdagwphWarning, simulate
from aiida_tdagwph.workflows.request import MATERIAL, Experiment

TITLES = "Ab initio WSe2 at 100 K", "quantum phonons, converged", "classical phonons, 24×24", "paper (classical)"
METHODS = "kadanoff-baym", "weak-pump"
# Each row's summary key, decimals and unit, and what the paper reports.
ROWS = {
    "K peaks at": ("k_peak_time_fs", 0, "fs", "38 fs"),
    "Q peaks at": ("q_peak_time_fs", 0, "fs", "222 fs"),
    "Q overtakes K at": ("intensity_crossing_time_fs", 0, "fs", ""),
    "Late intensity ratio K/Q": ("late_ratio", 2, "", "about 0.5"),
    "Excitons after 1 ps": ("final_exciton_temperature_k", 0, "K", ""),
}


def run(method: str) -> Result:
    """The script's run, without the maps and the clamped crystal, which the table does not need."""
    tables = Experiment({"solver.method": method}).tables()
    tables["probe"] |= {"kpoints": "none", "clamped_reference": False}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the excitons are far hotter", TdagwphWarning)  # the table says so
        return simulate({"material": MATERIAL} | tables)


def _cell(result: Result, key: str, decimals: int, unit: str) -> str:
    if key == "final_exciton_temperature_k" and result.summary["overheated"]:
        return "still heating"
    return f"{with_error(result.summary, key, decimals)} {unit}".strip()


def table(results: list[Result]) -> str:
    """Markdown, with a column for each result."""
    rows = [list(TITLES), ["---"] * len(TITLES)]
    for title, (key, decimals, unit, paper) in ROWS.items():
        rows.append([title, *(_cell(result, key, decimals, unit) for result in results), paper])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


if __name__ == "__main__":
    print(table([run(method) for method in METHODS]))
