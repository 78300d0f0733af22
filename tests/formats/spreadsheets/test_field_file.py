import numpy as np
import pytest

from aiida_tdagwph.engine.terms.pump import FLUENCE
from aiida_tdagwph.errors import InputError, TdagwphWarning
from aiida_tdagwph.formats.spreadsheets.field_file import read_field
from aiida_tdagwph.preparation.pump import pose_pump, read_waveform
from aiida_tdagwph.settings.pump import PumpTable
from aiida_tdagwph.units import HBAR
from tests.models import DATA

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
        (text(field=0.01 * np.exp(-((TIMES / 5) ** 2))), "an envelope or an intensity"),
        (text(field=100 * FIELD**2), "an envelope or an intensity"),
        (text(field=FIELD + 5e-4), "offset of 0.0005 V/Å"),
        (text(field=FIELD - 0.02), "offset of 0.02 V/Å"),
        (text(times=np.r_[TIMES[30:-30], TIMES[30:-30] + 200], field=np.tile(FIELD[30:-30], 2)), "no rows between"),
        (text("time,Ex\nfs,V/nm\n,x 1e-3"), "the unit of"),
    ],
    ids=range(16),
)
def test_a_table_that_would_give_a_wrong_field_is_refused(tmp_path, content, message):
    (tmp_path / "e.csv").write_text(content)
    with pytest.raises(InputError, match=message):
        read_waveform(tmp_path / "e.csv")


def test_the_envelope_of_a_users_pulse_is_refused():
    with pytest.raises(InputError, match=r"envelope .* Give the field with its carrier"):
        read_waveform(DATA / "users_tables" / "field_without_carrier.csv")


@pytest.mark.parametrize(
    ("times", "field", "message"),
    [
        (TIMES * 41.34, FIELD, "0.04 eV, far below"),  # atomic units
        (TIMES / 6.28, FIELD, "far above"),
        (SLOW := np.arange(-80, 81, 2.0), 0.01 * np.exp(-((SLOW / 25) ** 2)) * np.cos(2.8 * SLOW), "0.4 fs apart"),
    ],
    ids=["slow", "fast", "aliased"],
)
def test_a_carrier_far_from_the_excitons_is_reported(tmp_path, times, field, message):
    (tmp_path / "e.csv").write_text(text(times=times, field=field))
    excitons = np.array([1.72]), np.ones((1, 3))
    with pytest.warns(TdagwphWarning, match=message):
        pose_pump(PumpTable(table="e.csv"), read_waveform(tmp_path / "e.csv"), excitons)


def test_a_table_with_few_rows_of_zeros_keeps_its_spectrum(tmp_path):
    far = 15 + np.geomspace(0.125, 500, 40)
    (tmp_path / "e.csv").write_text(text(times=np.r_[TIMES, far], field=np.r_[FIELD, 0 * far]))
    padded = read_waveform(tmp_path / "e.csv")
    assert padded.photon_energy == pytest.approx(2.7 * HBAR, rel=1e-3)
    assert padded.fluence == pytest.approx(FLUENCE * np.sum(FIELD**2) / 8, rel=1e-3)


def read(tmp_path, content):
    (tmp_path / "e.csv").write_text(content, encoding="utf-8")
    return read_field(tmp_path / "e.csv")


@pytest.mark.parametrize(
    ("header", "fs", "v_per_angstrom"),
    [
        ("time (fs),Ey\n,V/nm", 1, 0.1),
        ("time,Ey\nps,", 1e3, 1),
        ("time,Ey\n# [ps],[kV/cm]", 1e3, 1e-5),
        ("time (fs),Ey (V/nm)\nfs,V/nm", 1, 0.1),
        ("# mesuré au laboratoire, on Au\ntime,Ey", 1, 1),
        ("Time,Ey\nps,V/nm\n,after the compressor", 1e3, 0.1),
        ("t/as,Ey / V nm⁻¹", 1e-3, 0.1),
        ("TimePs,Ey in GV/m", 1e3, 0.1),
        ("t,Ey(t) (V/A\u030a)", 1, 1),
        ('"time\n(ps)","Ey\n(V/nm)"', 1e3, 0.1),
        ("t (Hartree a.u.),Ey (Hartree a.u.)", 0.02418884, 51.42207),
        ("Pulse of 0.05 ps at 0.1 V/nm\nTime step,0.125,Points,241\ntime,Ey", 1, 1),
    ],
)
def test_a_unit_counts_wherever_it_stands(tmp_path, header, fs, v_per_angstrom):
    times, field = read(tmp_path, text(header))
    assert np.allclose(times, TIMES * fs, rtol=1e-6, atol=0)
    assert np.allclose(field[:, 1], FIELD * v_per_angstrom, rtol=1e-6, atol=0)


@pytest.mark.parametrize(
    ("header", "message"),
    [
        *((f"{title},Ex", "the unit of") for title in ("t/a.u.", "t_au", "time in jiffies", "t (10^-15 s)", "t/T0 x2")),
        ("time,Ex\na.u.,", 'write "Hartree a.u."'),
        ("time (fs),Ex\nps,", "the unit of"),
        ("time,Ex\n,statV/cm", "the unit of"),
        ("time,Ex (V/nm)\n,V/m", "the unit of"),
        ("time,Ex_au", "the unit of"),
        ("time,Ex (1e9 V/m)", "the unit of"),
        ("# times in ps\ntime,Ex", '"time" has no unit, and line 1 speaks of one'),
        ("# all in atomic units\ntime (fs),Ex", '"Ex" has no unit, and line 1 speaks of one'),
        (",V/nm\ntime,Ex", '"Ex" has no unit'),
        ("time,Ex,Ex (V/nm)", "which is Ex"),
        ("time,Ex,t (fs)", 'which is the time, "time" or "t'),
    ],
)
def test_a_unit_or_a_column_is_never_guessed(tmp_path, header, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text(header))


@pytest.mark.parametrize(
    ("header", "cell", "message"),
    [
        ("time,Ex (V/nm),Ey", "0.001", '"Ey" has none'),
        ("time,Ex,E2", "0.001", '"E2" is not one each of'),
        ("time,Ex,", "0.001", "column 3 has numbers but no title"),
        ("time,Ex,unit", "V/nm", "column 3 gives units"),
        ("time,Ex", "V/nm", "more cells than the header"),
    ],
)
def test_a_third_column_that_bears_on_the_field_is_not_dropped(tmp_path, header, cell, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, header + text("").replace("\n", f",{cell}\n")[len(cell) + 1 :])


@pytest.mark.parametrize("remark", ["", "ok", "7", "shutter open, 2 mW", '"two\nlines"', '"', '5" lens'])
def test_remarks_change_nothing(tmp_path, remark):
    rows = "".join(f"{row},{remark}\n" for row in text("").split())
    times, field = read(tmp_path, f"time,Ex,Remarks\n{rows}")
    assert (times.tolist(), field[:, 0].tolist()) == (TIMES.tolist(), FIELD.tolist())


def test_tables_past_the_limits_are_refused(tmp_path):
    with pytest.raises(InputError, match="may have 2,000,000 rows"):
        read(tmp_path, "time,Ex\n" + "0,0\n" * 2_100_000)
    with pytest.raises(InputError, match="give each time a row"):
        read(tmp_path, "time" + ",0" * 20_000)
    with (tmp_path / "e.csv").open("wb") as file:
        file.truncate(300_000_000)
    with pytest.raises(InputError, match=r"has 300.0 MB, and a file of its kind may have 250 MB"):
        read_field(tmp_path / "e.csv")
