"""The record of approximations is what the solvers do."""

from functools import cache

import numpy as np
import pytest

from aiida_tdagwph.analysis.convergence.refinement import refinements
from aiida_tdagwph.api import InputError, Result, format_summary, merge_results, read_result, write_result
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.engine.solvers.kadanoff_baym.resolution import choose_resolution
from aiida_tdagwph.formats.inputs.campaign_file import read_campaign_file
from aiida_tdagwph.formats.inputs.run_file import parse_settings
from aiida_tdagwph.methods.approximations import Approximation
from aiida_tdagwph.methods.solvers import SOLVERS
from aiida_tdagwph.preparation.inputs import read_inputs
from aiida_tdagwph.preparation.posed import pose
from aiida_tdagwph.selftest.checks import ANSWERS
from tests.models import DATA, relative_error, run, wse2_run

BRIEF = {"pump": {"duration_fs": 10}, "time": {"stop_fs": 8}}
PROBE = {"probe": {"fwhm_fs": 6, "times_fs": [0]}}
CLAMPED = {"phonons": {"enabled": False}}
TINY = {"system": "system.h5", "time": {"stop_fs": 12}}
WEAK, STRONG = ({"pump": {"duration_fs": 10, "field_v_per_angstrom": field}} for field in (1e-3, 0.1))


def wse2(side, **tables):
    return {"material": "wse2", "grid": {"size": [side, side]}} | BRIEF | tables


# Small runs, each with a solver and the approximations that act in it.
CASES = {
    "window": ("weak-pump", wse2(12), "step window corner symmetry precision"),
    "warm": ("weak-pump", wse2(12, phonons={"temperature_k": 300}), "long_kick"),
    "beside": ("weak-pump", wse2(18, **PROBE, solver={"window_ev": 0.3}) | {"pump": {}}, "lumping"),
    "probed": ("weak-pump", wse2(3, **PROBE) | {"pump": {"duration_fs": 40}}, "sampling mesh"),
    "dilute": ("full", wse2(3, **WEAK), "step symmetry precision midpoint"),
    "narrow": ("full", wse2(12, time={"stop_fs": -4, "output_every_fs": 1}), "window"),
    "strong": ("full", TINY | STRONG | PROBE, "nonlinear_step sampling"),
    "adaptive": ("full", TINY | STRONG | CLAMPED, "clamped_error"),
    "blocked": ("full", TINY | WEAK | CLAMPED, "blocking_error"),
    "literal": ("reference", TINY | STRONG, "step"),
    "quantum": (
        "kadanoff-baym",
        wse2(6, pump={}, time={"stop_fs": 28}),
        "step feedback cutoff doorways doorway_sample cloud_sample precision symmetry",
    ),
    "pinned": ("kadanoff-baym", wse2(6, pump={}, time={"stop_fs": 28}, sample={"dark_below_ev": 0.06}), "pin_reach"),
    "long": ("kadanoff-baym", TINY | {"time": {"stop_fs": 2e4}, "solver": {"memory_fs": 100}}, "handover"),
    "many pairs": ("kadanoff-baym", wse2(12, pump={}, time={"stop_fs": 0}), "weak_pairs"),
    "remembering": ("kadanoff-baym", TINY | PROBE, "memory hole_step"),
    "at rest": ("kadanoff-baym", wse2(3, **PROBE, **CLAMPED) | {"pump": {"duration_fs": 40}}, "sampling mesh"),
}
ON_FINE_GRIDS = {("kadanoff-baym", name) for name in ("inner_grid", "scattering_grid", "doorway_grid", "shells")}
ACTING = [(case, name) for case, (*_, names) in CASES.items() for name in names.split()]


@cache
def case_run(case, *refine, accuracy="default"):
    method, tables, _ = CASES[case]
    solver = tables.get("solver", {}) | {"method": method, "accuracy": accuracy, "refine": refine}
    return run(ANSWERS / "quantum" / "warm", **tables | {"solver": solver})


def differ(ours, theirs):
    names = [name for name in ours.quantities if not name.startswith("numerics/")]
    return any(not np.array_equal(ours[name], theirs[name], equal_nan=True) for name in names)


def test_the_cases_cover_every_entry():
    entries = {(method, entry.name) for method, solver in SOLVERS.items() for entry in solver.approximations}
    assert {(CASES[case][0], name) for case, name in ACTING} | ON_FINE_GRIDS == entries


@pytest.mark.slow
@pytest.mark.parametrize(("case", "name"), ACTING)
def test_each_name_refines_the_run_and_is_stored(case, name):
    default, finer = case_run(case), case_run(case, name)
    assert differ(default, finer)
    assert relative_error(default["populations/total"][:, -1], finer["populations/total"][:, -1]) < 0.3
    entry = next(entry for entry in SOLVERS[CASES[case][0]].approximations if entry.name == name)
    assert default.summary["approximations"][name] == entry.default
    assert finer.summary["approximations"] == default.summary["approximations"] | {name: entry.finer}


@pytest.mark.slow
def test_the_names_of_the_grids_refine_those():
    def sides(*refine):
        tables = {"material": "wse2-ab-initio", "solver": {"method": "kadanoff-baym", "refine": refine}}
        posed = pose(read_inputs(parse_settings(tables), DATA), Grid((6, 6, 1)))
        resolution = choose_resolution(posed.problem, posed.numerics)
        inner = resolution.inner_side, resolution.scattering_side
        return posed.grid.size[0], *inner, resolution.doorway_side, resolution.shells[1]

    assert sides() == (30, 30, 24, 12, 1)
    assert [sides(name) for name in ("inner_grid", "scattering_grid", "doorway_grid", "shells")] == [
        (36, 36, 29, 12, 1),
        (30, 30, 30, 12, 1),
        (30, 30, 24, 18, 1),
        (30, 30, 24, 12, 0.5),
    ]


def beside_finer(name, **tables):
    """For a crystal that no constant was chosen on: the errors in the number of electrons, and in the share at K."""
    solvers = ({"method": "kadanoff-baym", "refine": names} for names in ([], [name]))
    default, finer = (run(material="mos2-ab-initio", **tables, solver=solver) for solver in solvers)
    assert differ(default, finer)
    after = default["time"] >= default.pump_span[1]
    shares = [one["populations/K"][:, after] / one["populations/total"][:, after] for one in (default, finer)]
    return relative_error(default["populations/total"], finer["populations/total"]), np.abs(np.subtract(*shares)).max()


@pytest.mark.slow
def test_the_extrapolated_feedback_is_near_the_iterated_one():
    assert max(beside_finer("feedback", grid={"size": [6, 6]}, phonons={"temperature_k": 300})) < 0.003


@pytest.mark.slow
def test_a_part_of_the_inner_grid_is_near_the_whole_one():
    electrons, share = beside_finer("scattering_grid", grid={"size": [42, 42]}, time={"stop_fs": 100})
    assert electrons < 0.03
    assert share < 0.005


@pytest.mark.parametrize("case", ["probed", "adaptive", "literal", "remembering"])
def test_tight_is_its_names_and_no_more(case):
    assert not differ(case_run(case, accuracy="tight"), case_run(case, *SOLVERS[CASES[case][0]].tight))


@pytest.mark.parametrize("case", ["probed", "dilute", "literal", "remembering"])
def test_a_solver_reads_no_approximation_that_its_record_lacks(case, monkeypatch):
    read, value = set(), Approximation.value
    monkeypatch.setattr(Approximation, "value", lambda self, refined: read.add(self.name) or value(self, refined))
    case_run.__wrapped__(case)
    assert read <= {entry.name for entry in SOLVERS[CASES[case][0]].approximations}


def test_the_values_survive_a_file_and_a_merge(tmp_path):
    solver = {"refine": ["Symmetry"], "time_step_fs": 1}
    parts = [wse2_run(3, 0, solver=solver, phonons={"first_trajectory": number}) for number in (0, 1)]
    write_result(parts[0], tmp_path / "part.h5")
    whole = merge_results([read_result(tmp_path / "part.h5"), parts[1]])
    assert type(whole) is Result
    stored = whole.summary["approximations"]
    assert (stored["step"], stored["symmetry"], stored["window"], stored["precision"]) == (None, False, True, "single")
    assert "Refined      symmetry" in format_summary(whole)
    assert wse2_run(3, 0, **CLAMPED).summary["approximations"]["precision"] == "double"


def test_equal_requests_have_equal_settings():
    def stored(*refine):
        return parse_settings(wse2(6, solver=dict.fromkeys(["refine"] * len(refine), *refine))).in_effect()

    assert stored(["window", "STEP ", "step"]) == stored(["step", "window"]) != stored("step") == stored(["step"])
    assert stored([]) == stored()
    assert "refine" not in stored()["solver"]


@pytest.mark.parametrize(
    ("solver", "words"),
    [
        ({"refine": ["doorways"]}, 'refine has "doorways", but the approximations of weak-pump are step, window'),
        ({"refine": ["step"], "time_step_fs": 1}, '"time_step_fs" sets the step'),
        ({"refine": True}, "must be a list of names"),
        ({"refine": [3]}, "must be a list of names"),
    ],
)
def test_a_name_that_would_do_nothing_is_refused(solver, words):
    with pytest.raises(InputError, match=words):
        parse_settings(wse2(6, solver=solver))


@pytest.mark.parametrize("method", SOLVERS)
def test_converge_refines_every_entry(method):
    record = SOLVERS[method].approximations
    settings = parse_settings(wse2(6, solver={"method": method, "refine": "step"})).in_effect()
    summary = {entry.key.name: 40.0 for entry in record if entry.key} | {
        "shell_count": 100,
        "pinned": {"exciton_ev": 1.7},
    }
    finer = refinements(settings, summary)
    assert list(finer) == ["grid", *(entry.name for entry in record)]
    for entry in record:
        solver = parse_settings(finer[entry.name].tables).solver
        if entry.key:
            assert getattr(solver, entry.key.name) == pytest.approx(40 * entry.key.factor + entry.key.addend)
        else:
            assert solver.refined == {"step", entry.name}


def test_converge_varies_only_what_is_named(tdagwph, tmp_path):
    (tmp_path / "run.toml").write_text('material = "wse2"\ngrid.size = [3, 3]\ntime.stop_fs = 0\n')
    arguments = "converge", tmp_path / "run.toml", "-o", tmp_path / "finer"
    assert "With finer precision, nothing changes much" in tdagwph(*arguments, "--vary", "precision").stdout
    assert sorted(path.stem for path in (tmp_path / "finer").glob("*.h5")) == ["as_run", "finer_precision"]
    assert read_result(tmp_path / "finer" / "finer_precision.h5").summary["approximations"]["precision"] == "double"
    assert 'no "doorways" that could be refined' in tdagwph(*arguments, "--vary", "doorways").stderr


def test_each_solver_of_a_campaign_refines_the_names_that_it_has(tmp_path):
    def campaign(names):
        text = f'materials = ["wse2"]\nmethods = ["weak-pump", "kadanoff-baym"]\nsolver.refine = {names}\n'
        (tmp_path / "campaign.toml").write_text(text)
        return read_campaign_file(tmp_path / "campaign.toml")

    both = campaign(["Doorways", "step", "corner"])
    refined = [both.tables("default", **solver)["solver"]["refine"] for solver in both.solvers]
    assert refined == [["step", "corner"], ["Doorways", "step"]]
    with pytest.raises(InputError, match='refine has "midpoint"'):
        campaign(["midpoint"])
