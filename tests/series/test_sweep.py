"""A run file with [sweep], without AiiDA."""

import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

from aiida_tdagwph.api import InputError, TdagwphWarning, TooLargeError, read_result, simulate_sweep
from aiida_tdagwph.errors import NumericalError
from aiida_tdagwph.formats.inputs.sweep_table import read_axes, with_point
from aiida_tdagwph.series import runner, sweep
from tests.models import relative_error, wse2_run

BASE = """
material = "wse2"
grid.size = [6, 6]
time.stop_fs = 20
pump.duration_fs = 20
"""
CLAMPED = BASE + "phonons.enabled = false\n"


@pytest.fixture
def plan(tmp_path):
    def make(text, encoding="utf-8"):
        (tmp_path / "a.toml").write_bytes(text.encode(encoding))
        return sweep.plan_sweep(tmp_path / "a.toml", tmp_path / "out", runner.Runner())

    return make


@pytest.fixture
def unposed(monkeypatch):
    """Only the file is checked."""
    monkeypatch.setattr(sweep, "_rehearse", lambda *_: None)


@pytest.fixture
def undrawn(monkeypatch):
    monkeypatch.setattr(sweep, "_draw", lambda *_: [])


def test_a_sweep_runs_the_product_and_repeats_nothing(tdagwph, tmp_path, monkeypatch):
    text = CLAMPED + '[sweep]\nsample.below = ["vacuum", "HBN"]\npump.fwhm_fs = [5, 8]'
    (file := tmp_path / "a.toml").write_text(text)
    arguments = "sweep", file, "-o", (folder := tmp_path / "out")
    assert (tdagwph(*arguments, "--dry-run").stdout.count("to run"), folder.exists()) == (4, False)
    assert tdagwph(*arguments).exit_code == 0
    table = pd.read_csv(folder / "sweep.csv")
    assert table.iloc[:, :2].to_numpy().tolist() == [["vacuum", 5], ["vacuum", 8], ["hBN", 5], ["hBN", 8]]
    alone = wse2_run(6, 20, phonons={"enabled": False}, sample={"below": "hBN"}, pump={"fwhm_fs": 5})
    assert relative_error(read_result(folder / table["file"][2])["electrons"], alone["electrons"]) < 1e-10
    assert table["direct_gap_ev"][2] == pytest.approx(alone.summary["direct_gap_ev"])
    assert table["direct_gap_ev"][2] < table["direct_gap_ev"][0] - 0.05
    assert imread(folder / "overlay.png")[..., :3].std() > 0.05

    monkeypatch.setattr(sweep, "_draw", lambda *_: [])
    file.write_text(text.replace("[5, 8]", "[8.0, 6, 8]"))
    said = tdagwph(*arguments).stderr
    assert (said.count("Taking"), said.count("Running"), len(list(folder.glob("*.h5")))) == (2, 2, 6)
    file.write_text(text.replace("stop_fs = 20", "stop_fs = 24"))
    assert tdagwph(*arguments, "--dry-run").stdout.count("to run") == 4
    for command in ("run", "estimate", "converge"):
        assert "Give the file to `tdagwph sweep`" in tdagwph(command, file).stderr


def test_a_failed_point_stops_no_other_and_is_tried_again(tdagwph, tmp_path, monkeypatch, undrawn):
    def failing(settings, *others, run=runner.run_settings):
        if settings.bands.gap_ev == 2:
            raise NumericalError("=it blew up")
        return run(settings, *others)

    (file := tmp_path / "a.toml").write_text(CLAMPED + "sweep.bands.gap_ev = [2, 2.1]")
    with monkeypatch.context() as patch:
        patch.setattr(runner, "run_settings", failing)
        ended = tdagwph("sweep", file, "-o", tmp_path)
        with pytest.warns(TdagwphWarning, match="bands.gap_ev = 2 failed"):
            assert simulate_sweep(file, tmp_path)["state"].tolist() == ["failed", "done"]
    assert (ended.exit_code, "1 of the 2 runs failed" in ended.stderr) == (4, True)
    assert "bands.gap_ev = 2: =it blew up" in ended.stdout
    assert pd.read_csv(tmp_path / "sweep.csv")["cause"][0] == "'=it blew up"
    assert simulate_sweep(file, tmp_path)["direct_gap_ev"].tolist() == pytest.approx([2, 2.1])


def test_runs_of_one_crystal_follow_one_another_and_share_its_excitons(tmp_path, undrawn):
    tables = {"material": "wse2", "grid": {"size": [6, 6]}, "time": {"stop_fs": 20}, "pump": {"duration_fs": 20}}
    tables |= {"solver": {"method": "kadanoff-baym"}, "phonons": {"enabled": False}}
    axes = {"damping.lifetime_fs": np.array([200, 300]), "kernel.exchange": [True, False]}
    said, lent = [], []

    class Spy(runner.Shelf):
        def lend(self, run):
            lent.append((run := super().lend(run)).numerics.shared)
            return run

    watching = runner.Runner(said.append, lambda _: None, shelf=Spy())
    rows = sweep.run_sweep(sweep.plan_sweep(tables | {"sweep": axes}, tmp_path, watching), tmp_path, watching).rows
    assert re.findall(r"Running.*?(\d00).*?(true|false)", "\n".join(said)) == [
        (lifetime, exchange) for exchange in ("true", "false") for lifetime in ("200", "300")
    ]
    assert (len(lent), lent[0] is lent[1], lent[1] is lent[2], lent[2] is lent[3]) == (4, True, False, True)
    assert [row["damping.lifetime_fs"] for row in rows] == [200, 200, 300, 300]


@pytest.mark.parametrize(
    ("given", "axis", "left"),
    [
        (
            {"pump": {"wavelength_nm": 700, "fwhm_fs": 9}},
            "pump.detuning_ev",
            {"pump": {"fwhm_fs": 9, "detuning_ev": 1}},
        ),
        ({"pump": {"fluence_uj_per_cm2": 2}}, "pump.density_per_cm2", {"pump": {"density_per_cm2": 1}}),
        ({"bands": {"gap_ev": 2}}, "sample.exciton_ev", {"bands": {}, "sample": {"exciton_ev": 1}}),
        ({"system": "a.h5"}, "material", {"material": 1}),
    ],
)
def test_a_swept_key_replaces_its_alternative(given, axis, left):
    assert with_point(given, {axis: 1}) == left


def test_lists_tables_and_materials_are_values_too(plan, unposed):
    runs = plan(f"""{BASE}sample.exciton_ev = 1.7
        [sweep]
        material = ["wse2", "MoS2"]
        "grid.size" = [[6, 6], [12, 12]]
        sample = [{{ below = "hBN", above = "hBN" }}, {{ below = 2 }}]""")
    found = {
        (r.settings.material, r.settings.grid.size[0], r.settings.sample.below, r.settings.sample.above) for r in runs
    }
    assert found == {(m, n, *s) for m in ("wse2", "MoS2") for n in (6, 12) for s in (("hBN", "hBN"), (2, None))}
    assert ({run.settings.sample.exciton_ev for run in runs}, len({run.file for run in runs})) == ({1.7}, 8)


def test_each_solver_gets_the_keys_that_it_takes(plan, unposed):
    keys = 'phonons.trajectories = 3\nsolver.memory_fs = 300\nsweep.solver.method = ["weak-pump", "kadanoff-baym"]'
    taken = [(run.settings.phonons.trajectories, run.settings.solver.memory_fs) for run in plan(BASE + keys)]
    assert taken == [(3, None), (1, 300)]


def test_encoding_line_ends_and_letter_case_change_nothing(plan, unposed):
    text = BASE + '[sweep.sample]\nbelow = ["hBN", "silica"]\n[sweep]\npump.polarization = ["x", "sigma+"]\n'
    shouted = plan(text.upper().replace("\n", "\r\n"), "utf-16")
    assert [(run.point, run.file) for run in shouted] == [(run.point, run.file) for run in plan(text)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "has no table [sweep]"),
        ("[sweep]", "has no axis"),
        ("sweep = 3", "must be a table of lists"),
        ("sweep.temperature_k = [1]", "it belongs in [phonons]"),
        ("sweep.phonons.temperature = [1]", 'did you mean "temperature_k"'),
        ("sweep.phonons.temperature_k = 300", "must be a list"),
        ("sweep.phonons.temperature_k = []", "one or more values"),
        ("sweep.phonons.temperature_k = [300, -1]", "with phonons.temperature_k = -1: [phonons] temperature_k = -1"),
        ("sweep.phonons.temperature_k = [300, 0.0259]", "Was it meant in eV"),
        ("sweep.grid.size = [6, 12]", "a list of lists"),
        ("sweep.sample = ['hBN']", "name one of its keys"),
        ("sweep.sample.below = ['glass']", "use one of vacuum"),
        ("sweep.material = ['wse2', 'none.h5']", "neither a file nor bundled"),
        ("sweep.pump = { fwhm_fs = [9], duration_fs = [9] }", "set the same thing"),
        ("sweep.solver.memory_fs = [300]", '"memory_fs" is for method'),
        ("phonons.enabled = false\nsweep.phonons.temperature_k = [1, 2]", "since there are no phonons"),
        ("pump.pulses = [{ fwhm_fs = 9 }]\nsweep.pump.duration_fs = [9, 10]", "has its own"),
        ("valleys = {}\nsweep.grid.size = [[50, 50]]", "with grid.size = [50, 50]: "),
        ("sweep.bands.valence = [2, 99]", "has only"),
        ("phonons.enabled = false\nsweep.pump.field_v_per_angstrom = [1e-4, 1]", "an occupation would reach"),
    ],
)
def test_a_mistake_at_any_point_is_named_before_the_first_run(plan, tmp_path, text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        plan(BASE + text)
    assert not (tmp_path / "out").exists()


def test_too_many_points_are_refused():
    with pytest.raises(TooLargeError, match="1,000,000 points"):
        read_axes({"phonons": {"seed": range(1000), "temperature_k": range(1000)}}, "a", sweep.MOST_POINTS)
