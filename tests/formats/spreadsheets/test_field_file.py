import numpy as np
import pytest

from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.spreadsheets.field_file import read_field
from aiida_tdagwph.preparation.pump import read_waveform

TIMES = np.arange(-120, 121) / 8
FIELD = np.round(0.01 * np.exp(-((TIMES / 5) ** 2)) * np.cos(2.7 * TIMES), 9)


def text(header="time (fs),Ey", times=TIMES, field=FIELD):
    return "\n".join([header, *(f"{t:.6f},{e:.9f}" for t, e in zip(times, field, strict=True))]) + "\n"


@pytest.mark.parametrize(
    "content",
    [
        text().encode(),
        text("TIME (FS),EY (V/Å)").replace("\n", "\r\n").encode("cp1252"),
        text("# t,E_y [V/Å]").replace(",", "\t").encode("utf-16"),
        text().replace(",", ";").replace(".", ",").encode("utf-8-sig"),
        text("time (ps),Ey (MV/cm)", TIMES / 1000, FIELD * 100).encode(),
        text("time_fs,field_y_v_per_angstrom").encode(),
    ],
    ids=range(6),
)
def test_other_ways_of_saving_give_the_same_field(tmp_path, content):
    (tmp_path / "e.csv").write_bytes(content)
    times, field = read_field(tmp_path / "e.csv")
    assert np.allclose(times, TIMES, rtol=0, atol=1e-9)
    assert np.allclose(field, np.outer(FIELD, [0, 1, 0]), rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (text(""), 'head the columns like "time'),
        (text("time,intensity"), '"intensity" is not one each of Ex'),
        (text("time,Ex (a.u.)"), "the unit of"),
        (text("time,Ex (mV/cm)"), "the unit of"),
        (text(times=TIMES[::-1]), "line 3 is not later"),
        (text(field=FIELD * 1e10), "name another unit"),
        (text(field=0 * FIELD), "not zero at all"),
        (text(times=TIMES[:130], field=FIELD[:130]), "would jump to zero"),
        (text(times=TIMES[::6], field=FIELD[::6]), "too far for a field"),
        (text() + "16,\n", "line 243 has an empty cell"),
    ],
    ids=range(10),
)
def test_a_table_that_would_give_a_wrong_field_is_refused(tmp_path, content, message):
    (tmp_path / "e.csv").write_text(content)
    with pytest.raises(InputError, match=message):
        read_waveform(tmp_path / "e.csv")
