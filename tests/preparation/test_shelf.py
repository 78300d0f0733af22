"""Runs of one crystal share its excitons and couplings, in memory or through a file."""

import h5py
import pytest
import tomli_w

from aiida_tdagwph.api import read_result, simulate_all
from aiida_tdagwph.crystal.excitons import multiplets
from aiida_tdagwph.engine.solvers.kadanoff_baym import model
from tests.models import relative_error, wse2_run

METHOD = {"method": "kadanoff-baym"}
COMMON = {"material": "wse2", "grid": {"size": [6, 6]}, "time": {"stop_fs": 28}, "solver": METHOD}
WARM = {"phonons": {"temperature_k": 300}, "pump": {"polarization": "sigma+"}}
SHIFTED = {"bands": {"q_minus_k_correction_ev": 0.02}}


@pytest.fixture
def calls(monkeypatch):
    """The momenta whose excitons are solved, and the word "couplings" whenever those are interpolated."""
    calls, solve, couple = [], multiplets.low_eigenstates, model.inner_coupling
    monkeypatch.setattr(multiplets, "low_eigenstates", lambda *given: calls.append(given[1]) or solve(*given))
    monkeypatch.setattr(model, "inner_coupling", lambda *given: calls.append("couplings") or couple(*given))
    return calls


def test_a_sweep_solves_the_excitons_and_couplings_once(calls):
    swept = simulate_all([COMMON, COMMON | WARM])
    together = calls.copy()
    calls.clear()
    alone = wse2_run(6, 28, solver=METHOD, **WARM)
    assert together == calls
    assert relative_error(swept[1]["electrons"], alone["electrons"]) < 1e-3
    calls.clear()
    simulate_all([COMMON, COMMON | SHIFTED])
    assert calls.count("couplings") == 2


@pytest.fixture
def command(tdagwph, tmp_path):
    def call(tables, name="excitons.h5"):
        (tmp_path / "run.toml").write_text(tomli_w.dumps(COMMON | tables))
        return tdagwph("run", tmp_path / "run.toml", "-o", tmp_path / "result.h5", "--excitons", tmp_path / name)

    return call


def test_a_file_serves_only_its_own_crystal_and_gauge(command, calls, tmp_path):
    assert "written to" in command({}).stdout
    calls.clear()
    assert "taken from" in command(WARM).stdout
    assert not any(calls)
    taken = read_result(tmp_path / "result.h5")

    with h5py.File(tmp_path / "excitons.h5", "r+") as file:
        file["6,6,1/gauge"][5] *= 1j
    assert "written to" in command(WARM).stdout
    assert relative_error(taken["electrons"], read_result(tmp_path / "result.h5")["electrons"]) < 1e-3

    before = (tmp_path / "excitons.h5").read_bytes()
    (tmp_path / "link.h5").symlink_to(tmp_path / "excitons.h5")
    assert "written to" in command(SHIFTED, "link.h5").stdout
    assert (tmp_path / "excitons.h5").read_bytes() == before


def test_a_damaged_or_missing_file_is_made_anew(command, tmp_path):
    (tmp_path / "excitons.h5").symlink_to(tmp_path / "cleaned" / "excitons.h5")
    assert "written to" in command({}).stdout
    with h5py.File(tmp_path / "excitons.h5") as file:
        start = file["6,6,1/couplings/1,1,1/valence"].id.get_chunk_info(0).byte_offset
    with (tmp_path / "excitons.h5").open("r+b") as file:
        file.seek(start)
        file.write(b"damage")
    ended = command({})
    assert ("written to" in ended.stdout, "solved again" in ended.output) == (True, True)


@pytest.mark.parametrize(
    ("tables", "name", "words"),
    [
        ({}, "run.toml", "give --excitons another name"),
        ({}, "result.h5", "both the result and the excitons"),
        ({"solver": {}}, "excitons.h5", "weak-pump has no excitons"),
    ],
)
def test_no_other_file_is_replaced(command, tmp_path, tables, name, words):
    assert words in " ".join(command(tables, name).stderr.split())
    assert [path.name for path in tmp_path.iterdir()] == ["run.toml"]
