"""A campaign's results as one table."""

import math
import textwrap
from dataclasses import asdict
from pathlib import Path
from typing import Any

import pandas as pd
from aiida import orm
from tabulate import tabulate

from aiida_tdagwph.analysis.report import VERDICTS, with_error
from aiida_tdagwph.campaign.ledger import Ledger, open_ledger
from aiida_tdagwph.campaign.plan import Row
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.spreadsheets.csv_export import write_text_table
from aiida_tdagwph.methods.solvers import SOLVERS

NUMBERS = (
    "direct_gap_ev",
    "binding_energy_ev",
    "q_minus_k_ev",
    "transfer_time_fs",
    "transfer_time_fs_error",
    "late_ratio",
    "late_ratio_error",
    "photon_energy_ev",
)
COLUMNS = (
    *("material", "temperature_k", "pump", "substrate", "state", "transfer", *NUMBERS),
    *("trajectories", "grid", "theory", "origin", "warnings", "cause", "pk", "uuid", "method", "statistics"),
)
_TEXTS = "transfer", "grid", "theory", "origin", "warnings", "cause", "uuid", "method", "statistics"
_TYPES = dict.fromkeys(("temperature_k", "substrate", *NUMBERS), "float64") | {"trajectories": "Int64", "pk": "Int64"}


def load_table(campaign: str | Path) -> pd.DataFrame:
    """A row for each run of a campaign in the loaded profile, by its file or its name. A missing number is NaN."""
    ledger, changed = open_ledger(campaign)
    if changed:
        raise InputError(
            f"{campaign} has changed since it was last submitted. Submit it again, which repeats no finished run, "
            "or give the campaign's name for its table as it was"
        )
    query = ledger.processes(project="id")
    query.append(orm.Dict, with_incoming="process", edge_filters={"label": "summary"}, project="attributes")
    summaries = dict(query.all())
    return pd.DataFrame([_row(row, ledger, summaries) for row in ledger.plan.rows], columns=COLUMNS).astype(_TYPES)


def _row(row: Row, ledger: Ledger, summaries: dict[int, Any]) -> dict[str, Any]:
    state = ledger.row_state(row.task)
    cells = dict.fromkeys(COLUMNS) | dict.fromkeys(_TEXTS, "")
    cells |= {name: value for name, value in asdict(row).items() if name in COLUMNS and value is not None}
    task = ledger.culprit(row.task) if state == "failed" else ledger.plan.tasks[row.task]
    if ledger.states[task.key] != "waiting" and (attempts := ledger.attempts.get(task.key)):
        cells |= {"pk": attempts[-1].pk, "uuid": attempts[-1].uuid}
    if state != "done":
        return cells | {"state": state, "cause": f"{task.title}: {ledger.cause(task)}" if state == "failed" else ""}
    summary = summaries[ledger.attempts[row.task][-1].pk]
    origin, method, phonons = summary["origin"], summary["solver"], summary["settings"]["phonons"]
    sampled = method not in SOLVERS or SOLVERS[method].trajectories
    cells |= {name: summary.get(name) for name in NUMBERS}
    return cells | {
        "state": state,
        "method": method,
        "statistics": phonons.get("statistics", "classical") if phonons["enabled"] else "",
        "trajectories": summary["trajectories"] if sampled else None,
        "transfer": summary.get("transfer", "not measured"),
        "grid": str(Grid(tuple(summary["grid"]))),
        "theory": _theory(origin),
        "origin": " | ".join(f"{part}: {text}" for part, text in sorted(origin.items()) if part != "files"),
        "warnings": " | ".join(summary["warnings"]),
    }


def _theory(origin: dict[str, str]) -> str:
    """The short form of where a result's gap, kernel and coupling came from."""
    gap, level = origin["gap"], "GW" if "E(K) is GW" in origin["gap"] else "DFT"
    parts = [
        f"{level} bands"
        + " with a model gap" * gap.startswith("model")
        + " with an uncorrected gap" * gap.startswith("DFT"),
        "model kernel" if origin["kernel"].startswith("model") else "projected kernel",
        ("GWPT" if "GWPT" in origin.get("coupling", "") else "DFPT") + " coupling",
    ]
    parts += ["Q shifted by hand"] * (not gap.endswith("corrected by 0 meV"))
    parts += ["no Fröhlich term"] * origin["long_range"].startswith("no") + ["no spin-orbit"] * ("spin" in origin)
    return ", ".join(parts)


def write_table(table: pd.DataFrame, path: str | Path) -> None:
    """As CSV, with an empty cell for a missing number."""
    rows = ([None if pd.isna(cell) else cell for cell in row] for row in table.itertuples(index=False))
    write_text_table(Path(path), list(table.columns), rows)


def format_table(table: pd.DataFrame) -> str:
    """For a terminal. The levels of theory and the warnings are numbered, and spelled out below."""
    rows = [{key: None if pd.isna(value) else value for key, value in row.items()} for row in table.to_dict("records")]
    levels = [level_text(row) for row in rows if row["theory"]]
    warned = [text for row in rows for text in _warnings(row)]
    notes = {text: number for number, text in enumerate(dict.fromkeys([*levels, *warned]), start=1)}
    lines, swept = [], solver_columns(table)
    for row in rows:
        line = {"material": row["material"], "T (K)": _number(row["temperature_k"], "g")}
        line |= {"pump": row["pump"]} if table["pump"].ne("default").any() else {}
        line |= {"substrate": _number(row["substrate"], "g")} if table["substrate"].notna().any() else {}
        line |= {name: row[name] for name in swept}
        line |= {
            "gap (eV)": _number(row["direct_gap_ev"], ".3f"),
            "binding (eV)": _number(row["binding_energy_ev"], ".3f"),
            "Q − K (meV)": _number(row["q_minus_k_ev"], ".0f", 1e3),
            "transfer (fs)": transfer_text(row),
            "late I_K/I_Q": "" if row["late_ratio"] is None else with_error(row, "late_ratio", 2),
            "theory": f"[{notes[level_text(row)]}]" if row["theory"] else "",
            "node": _number(row["pk"], "d"),
        }
        lines.append(line | ({"warnings": "".join(f"[{notes[text]}]" for text in _warnings(row))} if warned else {}))
    foot = [(f"[{number}]", "Warning: " * (text in warned) + text) for text, number in notes.items()]
    if has_errors(table):
        foot.append(("±", "One standard error over trajectories. It holds no error of the grids or the models."))
    if has_numerical_errors(table):
        foot.append(("±", "For a converged run, its numerical error. It holds none of the theory or the Material."))
    foot += [("Failed", cause) for cause in dict.fromkeys(table["cause"]) if cause]
    wrapped = (textwrap.fill(text, 110, initial_indent=f"{mark:<7}", subsequent_indent=" " * 7) for mark, text in foot)
    return "\n".join([tabulate(lines, "keys", disable_numparse=True), "", *wrapped]).rstrip()


def solver_columns(table: pd.DataFrame) -> list[str]:
    """Which of `method` and `statistics` tell its rows apart."""
    return [name for name in ("method", "statistics") if len(set(table.get(name, ())) - {""}) > 1]


def has_errors(table: pd.DataFrame) -> bool:
    """Whether any row is an ensemble of trajectories."""
    return bool(table["trajectories"].gt(1).any())


def has_numerical_errors(table: pd.DataFrame) -> bool:
    """Whether any row has an error although it is no ensemble."""
    errors = table[["transfer_time_fs_error", "late_ratio_error"]].notna().any(axis=1)
    return bool((errors & table["trajectories"].eq(1)).any())


def level_text(row: dict[str, Any]) -> str:
    """The level of theory of a finished row."""
    if not pd.isna(row["trajectories"]):
        return f"{row['theory']}; {row['grid']} grid, trajectories: {row['trajectories']}"
    phonons = f" with {row['statistics']} phonons" * bool(row["statistics"])
    return f"{row['theory']}; {row['grid']} grid, {row['method']}{phonons}, which has no statistical error"


def transfer_text(row: dict[str, Any]) -> str:
    """The time with its error, or else why there is none."""
    if row["state"] != "done":
        return f"({row['state']})"
    if row["transfer"] == "fitted":
        return with_error(row, "transfer_time_fs")
    return VERDICTS.get(row["transfer"], row["transfer"])


def _warnings(row: dict[str, Any]) -> list[str]:
    return row["warnings"].split(" | ") if row["warnings"] else []


def _number(value: float | None, form: str, scale: float = 1) -> str:
    return "" if value is None or math.isnan(value) else format(scale * value, form)
