"""A Result as CSV files: one table for each set of axes, with means and standard errors as columns."""

import csv
import json
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.formats.atomic import make_folder, replacing
from aiida_tdagwph.formats.stored.result_file import Result

# For the leading axes of a dataset: its table, and the datasets that label the rows.
TABLES = {
    ("time",): ("dynamics", ["time"]),
    ("delay",): ("intensities", ["intensities/time"]),
    ("delay", "valley_energy"): ("valley_spectra", ["valley_spectra/time", "valley_spectra/energy"]),
    ("snapshot", "probed_k", "energy"): ("arpes", ["arpes/time", "arpes/kpoints", "arpes/energy"]),
    ("photon_energy",): ("absorption", ["absorption/energy"]),
    ("path",): ("path", ["path/distance"]),
    ("band_point",): ("bands", ["bands/distance"]),
}
SPREAD = ("xyz", "vector", "conduction", "valence", "exciton")  # a last axis that becomes several columns
CHUNK = 10_000  # rows


def export_csv(result: Result, folder: str | Path) -> list[Path]:
    """Write every curve and spectrum, and the summary, into a folder. Return the files."""
    make_folder(folder := Path(folder))
    labels = {name for _, names in TABLES.values() for name in names}
    members = defaultdict(list)
    for name in sorted(result.quantities.keys() - labels):
        if not (name.startswith(("mean/", "error/")) or name.endswith("_error")):
            members[_row_axes(result, name)].append(name)
    files = [write_text_table(folder / "summary.csv", ["key", "value"], _summary_rows(result))]
    for axes, (table, names) in TABLES.items():
        if members[axes]:
            shape = tuple(len(result[name]) for name in names)
            columns = {
                title: np.broadcast_to(values.reshape([-1 if other == axis else 1 for other in axes]), shape)
                for axis, name in zip(axes, names, strict=True)
                for title, values in _columns(result, name)
            } | {title: values for name in members[axes] for title, values in _columns(result, name)}
            files.append(_write(folder / f"{table}.csv", list(columns), _rows(list(columns.values()))))
    return files


def _row_axes(result: Result, name: str) -> tuple[str, ...]:
    return tuple(axis for axis in result.quantities[name].axes if axis not in ("trajectory", *SPREAD))


def _columns(result: Result, name: str) -> Iterator[tuple[str, Floats]]:
    quantity = result.quantities[name]
    for suffix, values in (("", result.mean(name)), (" error", result.error(name))):
        if values is None:
            continue
        if quantity.axes[-1] not in SPREAD:
            yield f"{name}{suffix} ({quantity.units})", values
            continue
        for number in range(values.shape[-1]):
            part = "xyz"[number] if quantity.axes[-1] == "xyz" else number + 1
            yield f"{name} {part}{suffix} ({quantity.units})", values[..., number]


def _rows(columns: list[Floats]) -> Iterator[list[str]]:
    for start in range(0, columns[0].size, CHUNK):
        for row in np.column_stack([column.flat[start : start + CHUNK] for column in columns]).tolist():
            yield [f"{value:.8g}" if value == value else "" for value in row]


def _summary_rows(result: Result) -> Iterator[list[Any]]:
    entries = result.summary | {f"origin/{key}": value for key, value in result.origin.items()}
    for key, value in (entries | {"warnings": result.warnings, "settings": result.settings}).items():
        yield [key, json.dumps(value, ensure_ascii=False) if isinstance(value, list | dict) else value]


def _as_text(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    return f"'{value}" if isinstance(value, str) and value.lstrip()[:1] in ("=", "+", "-", "@") else value


def write_text_table(path: Path, header: list[str], rows: Iterable[Sequence[Any]]) -> Path:
    """One whose cells may hold any text. Excel reads letters beyond ASCII right after a byte-order mark."""
    return _write(path, header, ([_as_text(cell) for cell in row] for row in rows), "utf-8-sig")


def _write(path: Path, header: list[str], rows: Iterable[Sequence[Any]], encoding: str = "utf-8") -> Path:
    with replacing(path) as scratch, scratch.open("w", newline="", encoding=encoding) as file:
        writer = csv.writer(file)
        writer.writerow(map(_as_text, header))
        writer.writerows(rows)
    return path
