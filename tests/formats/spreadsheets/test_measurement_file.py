"""The numbers in these files are made up for the reader, and stand for no experiment."""

import pytest

from aiida_tdagwph.api import InputError, TdagwphWarning
from aiida_tdagwph.formats.spreadsheets.measurement_file import read_measurement

CLEAN = "delay (fs),K,K error,Q\n-20,0.5,0.1,0\n100,1.25,0.2,\n1500,2,0.2,3e-1\n"


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "points.csv").write_bytes(text.encode(encoding))
    curves = read_measurement(tmp_path / "points.csv", ["K", "Q"])
    return {
        name: (curve.times.tolist(), curve.values.tolist(), None if curve.errors is None else curve.errors.tolist())
        for name, curve in curves.items()
    }


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN, "utf-8"),
        ("K error,Q,K,delay,Q error\n0.1,0,0.5,-20,\n0.2,,1.25,100,\n0.2,0.3,2,1500,\n", "utf-8"),
        (CLEAN.replace("\n", "\r\n"), "utf-8-sig"),
        (CLEAN.replace(",", "\t").upper(), "utf-16"),
        ("Échantillon 3, 100 K\n\n" + CLEAN.replace(",", ";").replace(".", ",") + ";;;\n", "cp1252"),
        ("# Time [ps]  I_K  sigma  I_Q\n−0.02 .5 .1 0\n0.1 1.25 0.2 nan\n# a gap\n1.5 2 0.2 0.3\n", "utf-8"),
        ('Q (a.u.),t,I(K),err_K\n,fs,,\n0,-20,"0,5","0,1"\n,100,"1,25","0,2"\n"0,3",1500,2,"0,2"\n', "utf-8"),
    ],
)
def test_files_as_people_save_them_give_the_same_points(tmp_path, text, encoding):
    assert read(tmp_path, text, encoding) == {
        "K": ([-20, 100, 1500], [0.5, 1.25, 2], [0.1, 0.2, 0.2]),
        "Q": ([-20, 1500], [0, 0.3], None),
    }


@pytest.mark.parametrize("header", ["", "time,intensity,error\n", "Delay (fs),I_K+I_Q,std\n"])
def test_a_single_curve_is_the_sum(tmp_path, header):
    assert read(tmp_path, f"{header}0,1,0.5\n10,2,0.5\n") == {"sum": ([0, 10], [1, 2], [0.5, 0.5])}


def test_an_unknown_column_is_reported_and_takes_its_error_with_it(tmp_path):
    with pytest.warns(TdagwphWarning, match="is not used"):
        assert read(tmp_path, "time,K,I_M,error\n0,1,2,3\n") == {"K": ([0], [1], None)}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no row holds both"),
        ("x,y\n0,1\n", 'no column is headed "time"'),
        ("time,K\n0,1\n5,one\n", 'line 3: "one" is not a number'),
        ("time,K\n0,1\n5,inf\n", "line 3"),
        ("time,K\n0,1\n,2\n", "line 3 has an intensity but no delay"),
        ("time,K,Q\n#DIV/0!,1,1\n5,2,2\n", 'line 2: "#DIV/0!" is not a number'),
        ("time,K\n0,1\n#REF!,2\n", 'line 3: "#REF!" is not a number'),
        ("time,K\n0,1,5\n", "line 2 has more cells than the header"),
        ('time,K\n0,1\n"1,000",2\n', "may group thousands"),
        ("time;K\n0;1,5\n1.000;2\n", "a comma and other numbers a point"),
        ("time;K\n0.5;1.340,5\n", "a comma and other numbers a point"),
        ("time,K,error\n0,1,0\n", "line 2 needs an error above zero"),
        ("time (min),K\n0,1\n", "the unit of"),
        ("time,K,I_K\n0,1,1\n", 'both stand for "K"'),
    ],
)
def test_an_unclear_file_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=f"points.csv: .*{message}"):
        read(tmp_path, text)


K_AND_Q = {"K": ([0, 50], [1, 2], None), "Q": ([0, 50], [3, 4], None)}


@pytest.mark.parametrize(
    "header",
    [
        *(f"delay,K,{name}" for name in ("Σ", "Λ", "Lambda", "I_Σ", "I_Sigma", "Sigma valley", "Q/Sigma", "IQ")),
        "Pump (eV),1.7,Fluence (uJ/cm2),12\ndelay (fs),K,Q",
        "T (K),E (eV)\n100,1.7\ndelay (fs),K,Q",
        "Delay scan,K valley\nIntegration time,5,Steps,21\ndelay,K,Q",
        "delay,intensity,intensity\nfs,K,Q",
        "De\u0301lai: time (fs),K (counts/s),Q (cps)",
        "delay,K (90 K),Q (90 K)",
        "delay,K valley at 4.2K,Q",
        "delay,K (k counts),Q (k counts)",
        "Delay,K,Q\nfs,counts,counts\nstage 2,upper disc,lower disc",
        "Delay,K,Q\n,upper disc,lower disc",
        "Delay,Intensity,Intensity\nfs,counts,counts\n,K valley of flake 2,Q at 90 K",
        "pump-probe delay,K smoothed,Q smoothed\n# delay stage moved, K realigned",
    ],
)
def test_titles_that_name_both_valleys(tmp_path, header):
    assert read(tmp_path, f"{header}\n0,1,3\n50,2,4\n") == K_AND_Q


@pytest.mark.parametrize(
    "title",
    [
        *("acquisition time", "Lab time (s)", "T (K)", "Temperature (K)", "K energy (eV)", "K'", "K/total"),
        *("M intensity", "cryostat (K)", "90 K", "T = 300K", "k (1/Å)", "q [Å⁻¹]", "K holes", "Q theory"),
    ],
)
def test_another_quantity_is_taken_for_neither_the_delay_nor_a_curve(tmp_path, title):
    with pytest.warns(TdagwphWarning, match="is not used"):
        assert read(tmp_path, f"{title},delay (fs),K,Q\n7,0,1,3\n9,50,2,4\n") == K_AND_Q


@pytest.mark.parametrize("title", ["sum at 90 K", "intensity, 90K", "counts (T = 90 K)", "intensity (k counts)"])
def test_a_k_that_is_no_valley_leaves_the_sum(tmp_path, title):
    assert list(read(tmp_path, f"delay;{title}\n0;1\n")) == ["sum"]


@pytest.mark.parametrize(
    "text",
    [
        "delay (fs),K,error,delay (fs),Q\n0,1,0.5,13,3\n50,2,0.5,,\n",
        "delay (fs),K,error,,delay (ps),Q\n0,1,0.5,,0.013,3\n50,2,0.5,,,\n",
        "delay,Q,delay.1,K,error\n13,3,0,1,0.5\n,,50,2,0.5\n",
        "Q,delay,K,error,delay\n3,13,1,0.5,0\n,,2,0.5,50\n",
        "t_Q (fs),t_K (fs),K,K error,Q\n13,0,1,0.5,3\n,50,2,0.5,\n",
        "Delay 1,K,error,Delay 2,Q\nfs,,,fs,\n0,1,0.5,13,3\n50,2,0.5,--,--\n",
    ],
)
def test_each_curve_may_have_its_own_delays(tmp_path, text):
    assert read(tmp_path, text) == {"K": ([0, 50], [1, 2], [0.5, 0.5]), "Q": ([13], [3], None)}


@pytest.mark.parametrize(
    "rows", ["1,000;2,340.5\n0.5;7", "1.000;2.340,5\n0,5;7", "1 000;2\u202f340,5\n0,5;7", "1'000;2'340.5\n.5;7"]
)
def test_thousands_marks_are_read_where_they_are_certain(tmp_path, rows):
    assert read(tmp_path, f"delay;K\n{rows}\n") == {"K": ([1000, 0.5], [2340.5, 7], None)}


def test_the_error_of_the_delay_is_not_that_of_a_curve(tmp_path):
    with pytest.warns(TdagwphWarning, match='"delay error" is not used'):
        assert read(tmp_path, "delay,K,Q,delay error\n0,1,3,5\n50,2,4,5\n") == K_AND_Q


@pytest.mark.parametrize("header", ["delay,K,error,Sigma,error", "delay,K,σ,Σ,σ", "t,K,sigma_K,Sigma,Sigma error"])
def test_sigma_is_the_valley_where_it_can_be_no_error(tmp_path, header):
    assert read(tmp_path, f"{header}\n0,1,2,3,4\n") == {"K": ([0], [1], [2]), "Q": ([0], [3], [4])}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        *(
            (f"delay,K,{name}\n0,1,2\n", f'is "{name}" the Σ valley, or the error of "K"')
            for name in ("Sigma", "sigma", "SIGMA")
        ),
        ("delay,90 K\n0,1\n", 'the column "90 K" names a temperature, and no valley'),
        ("delay,K at 90 K,Q at 300 K\n0,1,2\n", "differ in temperature"),
        ("delay,K,Q\nfs,counts,counts\n,,x 10\n0,1,2\n", "in one unit"),
        ("delay,K\nfs,counts\n,on a log scale\n0,1\n", "logarithmic"),
        ("delay,K\ngiven in ps,upper disc\n0,1\n", "line 2 speaks of one"),
        ("K,delay,delay,Q\n1,0,5,2\n", "which is the time"),
        ("delay,K,Q,delay\n0,1,2,5\n", "which is the time"),
        ("delay,K\nfs,counts\n0 fs,1 count\n5,2\n", "the unit of"),
        ("delay,delay,K,Q\n0,5,1,2\n", "which is the time"),
        ("delay,K,time (s),Q\n0,1,5,2\n", "which is the time"),
        ("delay (ps),K,delay,Q\n0,1,5,2\n", "give each its unit"),
        ("delay,Q,Λ\n0,1,2\n", 'both stand for "Q"'),
        ("time,delay,K\n0,1,2\n", 'which is the time, "time" or "delay"'),
        ("acquisition time,K\n0,1\n", 'no column is headed "time"'),
        ("delay/mm,K\n0,1\n", "the unit of"),
        ("delay,K\nmm,\n0,1\n", "the unit of"),
        ("Delay unit: ps\ndelay,K\n0,1\n", "line 1 speaks of one"),
        ("# delays in ps\n0,1\n", "line 1 speaks of one"),
        ("delay,K (counts),Q (kcounts)\n0,1,2\n", "in one unit"),
        ("delay,K,Q x10\n0,1,2\n", "in one unit"),
        ("delay,K,error (%)\n0,1,2\n", "in one unit"),
        ("delay,log K\n0,1\n", "logarithmic"),
        ("delay,K,Q,counts\n0,1,2,9\n", 'is "counts" the sum'),
        ("delay,valley,intensity\n0,K,1\n0,Q,2\n", "names valleys row by row"),
        ("delay K error Q\n0 1 2\n", "3 cells under 4 titles"),
        ("delay,K\n0,1\ndelay,Q\n0,2\n", 'line 3: "delay" is not a number'),
    ],
)
def test_a_unit_or_a_column_is_never_guessed(tmp_path, text, message):
    with pytest.raises(InputError, match=f"points.csv: .*{message}"):
        read(tmp_path, text)


@pytest.mark.parametrize(
    "text",
    [
        "note,delay,K,Q\n#1 again,0,1,3\n,50,2,4\n",
        "note,delay,K,Q\nok,0,1,3\n! drift,50,2,4\n",
        "delay,K,Q\n0,1,3\n#25,9,9\n50,2,4\n",
        "delay;K;Q\n0,0;1.0e0;3\n50,0;2.0e0;4\n",
    ],
)
def test_rows_are_told_from_comments_and_decimal_marks_from_thousands(tmp_path, text):
    assert read(tmp_path, text) == K_AND_Q
