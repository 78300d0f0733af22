"""A known table, written in many spellings. Each reads back the same, or is refused by the title that is unclear."""

import csv
import io
import random
import unicodedata

import numpy as np
import pytest

from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.spreadsheets.field_file import read_field
from aiida_tdagwph.formats.spreadsheets.measurement_file import read_measurement

TIMES = np.arange(-4, 8) * 12.5
FIRST, SECOND = np.random.default_rng(0).uniform(0.1, 1, (2, len(TIMES)))
# A unit's size in fs or V/Å, or None for one that must be refused.
TIME_UNITS = {"": 1, "fs": 1, "ps": 1e3, "picoseconds": 1e3, "as": 1e-3, "µs": 1e9, "s": 1e15, "a.u.": None, "mm": None}
FIELD_UNITS = {"": 1, "V/Å": 1, "V/nm": 0.1, "MV/cm": 0.01, "V/m": 1e-10, "GV/m": 0.1, "a.u.": None, "esu": None}
PLACES = ("{} ({})", "{} [{}]", "{}/{}", "{} in {}", "{}_{}", "{}, {}", "row")
ABOVE = ([], [["Échantillon 3"], []], [["Pump (eV)", "1.7", "Fluence", "12"]], [["# time scan of 3 May"]])
REMARKS = ("", "ok", "re-aligned; 2 mW, again", "très bien", "12")


def write(path, rng, columns):
    """`columns` are (name, unit, values)."""
    delimiter, place = rng.choice(",;\t|"), rng.choice(PLACES)
    form, mark = rng.choice(["{:.10g}", "{:.9e}", "{:+.9E}"]), rng.choice(".,")
    cells = [
        [name if place == "row" or not unit else place.format(name, unit), *[unit] * (place == "row")]
        + [form.format(value).replace(".", mark) for value in values]
        for name, unit, values in columns
    ]
    if rng.random() < 0.5:
        cells.append(
            [rng.choice(["Remarks", "comment"]), *[""] * (place == "row"), *rng.choices(REMARKS, k=len(TIMES))]
        )
    rng.shuffle(cells)
    text = io.StringIO()
    quoting, ending = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]), rng.choice(["\n", "\r\n", "\r"])
    writer = csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator=ending)
    writer.writerows([*rng.choice(ABOVE), *zip(*cells, strict=True)])
    spelled = unicodedata.normalize(rng.choice(["NFC", "NFD"]), text.getvalue())
    path.write_bytes(spelled.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"])))


def time_column(rng):
    name, unit = rng.choice(["t", "time", "Time", "DELAY", "pump-probe delay", "Δt"]), rng.choice(list(TIME_UNITS))
    return name, unit, TIMES / (TIME_UNITS[unit] or 1)


@pytest.mark.parametrize("seed", range(4))
def test_a_field_reads_back_or_is_refused_by_name(tmp_path, seed):
    rng, path = random.Random(seed), tmp_path / "field.csv"
    for _ in range(100):
        time, unit = time_column(rng), rng.choice(list(FIELD_UNITS))
        name, size = rng.choice(["E{}", "E_{}", "field {}", "Electric field {}"]), FIELD_UNITS[unit]
        parts = [(name.format(axis), unit, values / (size or 1)) for axis, values in (("x", FIRST), ("z", SECOND))]
        write(path, rng, [time, *parts])
        if None in (TIME_UNITS[time[1]], size):
            with pytest.raises(InputError, match=r'field.csv: the unit of ".*(a\.u\.|mm|esu)'):
                read_field(path)
            continue
        times, field = read_field(path)
        assert np.allclose(times, TIMES, rtol=1e-8)
        assert np.allclose(field, np.column_stack([FIRST, 0 * FIRST, SECOND]), rtol=1e-8)


@pytest.mark.parametrize("seed", range(4))
def test_a_measurement_reads_back_or_is_refused_by_name(tmp_path, seed):
    rng, path = random.Random(seed), tmp_path / "points.csv"
    for _ in range(100):
        time, unit = time_column(rng), rng.choice(["", "a.u.", "counts", "arb. units", "kcps"])
        name, q = (
            rng.choice(["{}", "I_{}", "I({})", "{} valley", "Intensity {}"]),
            rng.choice(["Q", "Σ", "Λ", "Lambda"]),
        )
        error = rng.choice(["K error", "err_K", "σ(K)", "sigma_K", "K std"]), unit, FIRST / 10
        write(path, rng, [time, (name.format("K"), unit, FIRST), (name.format(q), unit, SECOND), error])
        if TIME_UNITS[time[1]] is None:
            with pytest.raises(InputError, match=r'points.csv: the unit of ".*(a\.u\.|mm)'):
                read_measurement(path, ["K", "Q"])
            continue
        curves = read_measurement(path, ["K", "Q"])
        assert (list(curves), curves["Q"].errors) == (["K", "Q"], None)
        found = curves["K"].times, curves["K"].values, curves["K"].errors, curves["Q"].values
        assert np.allclose(found, [TIMES, FIRST, FIRST / 10, SECOND], rtol=1e-8)
