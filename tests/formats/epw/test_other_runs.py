"""What an import takes from other runs: the stress, the dielectric tensor, and a vertex on a coarser k grid."""

import shutil
from dataclasses import replace

import h5py
import numpy as np
import pytest

from aiida_tdagwph.crystal.electrons.bands import bloch_states
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.crystal.lattice.wigner_seitz import fourier_sum
from aiida_tdagwph.crystal.phonons.vertex import displacement_coupling, translation_residual, unfold_vertex
from aiida_tdagwph.crystal.phonons.vertex_grid import with_phonons_of
from aiida_tdagwph.crystal.residuals import Residuals
from aiida_tdagwph.crystal.sampling import Sampling, clamped_system, with_vibrations
from aiida_tdagwph.errors import MismatchError, TdagwphWarning
from aiida_tdagwph.formats.espresso.properties import Geometry, parse_residuals
from aiida_tdagwph.formats.stored.material_file import compact, read_material, write_material
from aiida_tdagwph.formats.stored.system_file import read_system, write_system
from tests.formats.epw.runs import material_of
from tests.models import DATA, run

LOGS = DATA / "hbn_properties"
COARSE = Grid((2, 2, 1))
BRIEF = {"grid": {"size": [6, 6]}, "bands": {"conduction": 1, "valence": 2}, "time": {"stop_fs": 0}}


def test_a_log_in_the_folder_gives_the_stress_and_info_and_runs_warn_of_it(imported, tdagwph, epw_folder, tmp_path):
    shutil.copy(LOGS / "scf_25.out", epw_folder)
    (epw_folder / "slurm-7").write_text((LOGS / "scf_60.out").read_text(), encoding="utf-16", newline="\r\n")
    with pytest.warns(TdagwphWarning, match="compressed by 1.58 N/m"):
        material = imported(epw_folder, "--gap-ev", "7")
    assert material.residuals.stress == pytest.approx(19.76e8 * 8e-10, rel=1e-4)
    assert "at 60 Ry" in material.origin["residuals"]
    assert "(19.8 kbar)" in material.origin["residuals"]
    assert "compressed by 1.58 N/m" in tdagwph("info", tmp_path / "material.h5").stderr
    result = run(tmp_path, material="material.h5", **BRIEF)
    assert sum("is not relaxed" in message for message in result.warnings) == 1


def test_a_system_file_keeps_the_warning(tmp_path):
    material = replace(material_of(DATA / "hbn_epw"), residuals=Residuals(60, 0, 1.0), quasiparticle_gap=7.0)
    sampling = Sampling(Grid((3, 3, 1)), 1, 3)
    with pytest.warns(TdagwphWarning):
        write_system(with_vibrations(clamped_system(material, sampling), material, sampling, True), tmp_path / "s.h5")
    with pytest.warns(TdagwphWarning, match="compressed by 1.00 N/m"):
        read_system(tmp_path / "s.h5")


def test_the_stress_at_a_low_cutoff_is_not_recorded(imported, epw_folder):
    """pw.x prints −167 kbar there, and +20 kbar at 60 Ry."""
    material = imported(epw_folder, "--stress", LOGS / "scf_25.out")
    assert material.residuals == Residuals(25, 0, None)
    assert "unknown stress, since that needs 60 Ry" in material.origin["residuals"]


def test_a_force_is_read_and_warned_of():
    log = (LOGS / "scf_25.out").read_text().replace("force =     0.00000000    0.00000000", "force = 0.003 -0.004", 1)
    residuals = parse_residuals(log, "")[1]
    assert residuals.force == pytest.approx(0.005 * 25.711, rel=1e-4)
    assert "a force of 0.13 eV/Å" in residuals.warning
    assert Residuals(60, 0.09, -0.29).warning is None
    assert "stretched by 0.31" in Residuals(60, 0.09, -0.31).warning


def test_a_structure_is_recognised_in_another_setting():
    material = read_material("wse2")
    ours, turn = Geometry(material.lattice, material.atom_positions), np.array([[0, 1, 0], [-1, 0, 0], [0, 0, 1]])
    moved = material.atom_positions[::-1] + np.array([0.3, 0.1, 2]) + np.outer([1, 0, -2], material.lattice[0])
    assert ours.is_congruent(Geometry(material.lattice @ turn, moved @ turn))
    assert not ours.is_congruent(Geometry(material.lattice, material.atom_positions * [1, 1, 1.002]))
    assert not ours.is_congruent(Geometry(material.lattice * [1.002, 1.002, 1], material.atom_positions))


def test_the_response_to_a_field_replaces_that_of_epw(imported, epw_folder):
    material = imported(epw_folder, "--dielectric", LOGS / "ph.out")
    assert material.screening_length == pytest.approx(8.0 * (2.588461237 - 1) / 2)
    assert material.born_charges[:, 0, 0] == pytest.approx(np.array([1, -1]) * (2.70737 + 2.62968) / 2)
    assert "7 irreducible k points" in material.origin["dielectric"]


@pytest.mark.parametrize(
    ("option", "name", "change", "message"),
    [
        ("--stress", "scf_60.out", ("celldm(1)=   4.724", "celldm(1)=   4.744"), "another structure"),
        ("--stress", "scf_60.out", ("Forces acting", ""), "has no forces"),
        ("--stress", "scf_60.out", ("crystal axes", ""), "is not the output of pw.x"),
        ("--dielectric", "scf_60.out", ("", ""), "has no dielectric tensor"),
        ("--dielectric", "ph.out", ("celldm(1)=    4.724", "celldm(1)=    4.744"), "not those that epw.x had"),
        ("--dielectric", "ph.out", ("(d Force / dE)", ""), "has no Born charges"),
    ],
)
def test_a_log_that_cannot_serve_is_refused_if_it_was_named(
    tdagwph, imported, epw_folder, option, name, change, message
):
    (log := epw_folder / name).write_text((LOGS / name).read_text().replace(*change))
    outcome = tdagwph("import", "epw", epw_folder, "-o", epw_folder / "out.h5", option, log)
    assert outcome.exit_code == 2
    assert message in outcome.stderr
    if option == "--stress":
        assert imported(epw_folder).residuals is None


def thinned(material):
    """What epw.x would give at every other k, in the same basis."""
    folding = np.equal.outer(np.arange(len(COARSE)), COARSE.number(material.electron_grid.steps))
    parts = {name: np.tensordot(folding, getattr(material, name), 1) for name in ("hamiltonian", "position")}
    return replace(
        material, electron_grid=COARSE, vertex=np.einsum("cr,purmn->pucmn", folding, material.vertex), **parts
    )


def test_a_coarser_vertex_is_exact_on_its_grid_and_needs_version_2(tmp_path):
    fine = material_of(DATA / "hbn_epw")
    for name, material in ("1.h5", fine), ("2.h5", with_phonons_of(fine, thinned(fine), "")):
        write_material(material, tmp_path / name)
        with h5py.File(tmp_path / name) as file:
            assert file.attrs["version"] == int(name[0])
    joined, states = read_material(tmp_path / "2.h5"), bloch_states(fine, COARSE.points)
    assert (joined.electron_grid, joined.vertex_grid) == (fine.electron_grid, COARSE)
    ours, exact = (displacement_coupling(unfold_vertex(material), states, states) for material in (joined, fine))
    assert np.abs(ours - exact).max() < 1e-4 < 1 < np.abs(exact).max()
    assert translation_residual(joined) < 0.01


def regauged(material, rotation):
    """With the orbitals at each k turned by `rotation` (k, old, new)."""
    grid = material.electron_grid

    def turned(values):
        by_k = np.einsum(
            "kam,k...ab,kbn->k...mn", rotation.conj(), fourier_sum(grid.points, grid.steps, values), rotation
        )
        return fourier_sum(-grid.points, grid.steps, by_k) / len(grid)

    vertex = np.moveaxis(turned(np.moveaxis(material.vertex, 2, 0)), 0, 2)
    return replace(material, hamiltonian=turned(material.hamiltonian), vertex=vertex)


def test_a_vertex_in_another_basis_is_refused_even_if_the_hamiltonian_is_the_same():
    fine = material_of(DATA / "hbn_epw")
    coarse, bands = thinned(fine), bloch_states(fine, COARSE.points).vectors
    flipped = np.diag([1, -1, 1, 1]) * np.ones((len(COARSE), 1, 1))
    rephased = bands @ np.diag([1, 1, 1, np.exp(0.2j)]) @ bands.conj().swapaxes(1, 2)
    for other, message in (
        (regauged(coarse, flipped), r"H\(k\) differs"),
        (regauged(coarse, rephased), "the vertex at q = 0 differs"),
        (replace(coarse, centres=coarse.centres + coarse.lattice[0]), "centres are up to 2.50 Å apart"),
        (replace(coarse, masses=coarse.masses * 1.1), "another crystal"),
    ):
        with pytest.raises(MismatchError, match=message):
            with_phonons_of(fine, other, "")
    with pytest.raises(MismatchError, match="4×4 does not divide 2×2"):
        with_phonons_of(coarse, fine, "")


def test_the_command_checks_the_second_folder(tdagwph, epw_folder, epw_runs):
    outcome = tdagwph("import", "epw", epw_folder, "-o", epw_folder / "out.h5", "--phonons", epw_runs / "good")
    assert outcome.exit_code == 2
    assert "good: is of another crystal" in outcome.stderr


def test_a_large_step_makes_a_small_file_with_the_same_bands(tmp_path):
    exact = read_material("mos2")
    write_material(compact(exact, 1e-3), tmp_path / "small.h5", 1e-3)
    small, points = read_material(tmp_path / "small.h5"), np.random.default_rng(0).random((5, 3)) * [1, 1, 0]
    assert (tmp_path / "small.h5").stat().st_size < exact.vertex.size + exact.position.nbytes / 2
    assert np.abs(bloch_states(small, points).energies - bloch_states(exact, points).energies).max() < 2e-5
    assert np.abs(small.position - exact.position).max() < 2e-4
