"""Real time against the Bethe-Salpeter equation, also in a crystal with one phonon frozen in."""

import h5py
import numpy as np
import pytest

from aiida_tdagwph.selftest.checks import ANSWERS
from aiida_tdagwph.units import HBAR
from tests.models import exact_tables, relative_error, run, wse2_run

SIZE, SPACING, DIPOLE, EXCHANGE = (4, 3), np.array([3.0, 4.0]), np.array([1.5, 0.7j, 0]), 0.05
CELLS = np.indices(SIZE).reshape(2, -1).T
COUNT = len(CELLS)
# Level, hopping along each axis, and what the phonon changes: the level, and the hopping along the first axis.
BANDS = {"conduction": (2.4, [-0.12 + 0.03j, -0.08], 0.11, 0.04), "valence": (-0.4, [0.1, 0.06 - 0.02j], -0.05, 0.02)}
PHONON, AMPLITUDE = 4, 1.7 * np.exp(0.6j)  # q = (1/4, 1/3)
ABSORPTION = {"fwhm_ev": 0.04, "energy_min_ev": 1.6, "energy_max_ev": 3.4}


def attraction(offsets):
    wrapped = np.minimum(offsets % SIZE, -offsets % SIZE)
    return 0.45 / (1 + np.linalg.norm(wrapped, axis=-1))


def supercell_excitons(amplitude):
    """Energies and dipoles of the distorted crystal, from its own orbitals in real space. Nothing here knows k."""
    displacement = 2 * (amplitude * np.exp(2j * np.pi * CELLS @ (CELLS[PHONON] / SIZE))).real / np.sqrt(COUNT)
    solutions = []
    for level, hopping, on_site, on_bond in BANDS.values():
        matrix = np.diag(level + on_site * displacement) / 2 + 0j
        for axis, step in enumerate(np.eye(2, dtype=int)):
            neighbours = np.ravel_multi_index((CELLS + step).T, SIZE, mode="wrap")
            matrix[neighbours, np.arange(COUNT)] += hopping[axis] + on_bond * displacement * (axis == 0)
        solutions.append(np.linalg.eigh(matrix + matrix.conj().T))
    (electrons, c), (holes, v) = solutions
    direct = np.einsum(
        "rc,rd,rs,sv,sw->cvdw", c.conj(), c, attraction(CELLS[:, None] - CELLS), v, v.conj(), optimize=True
    )
    charges = np.einsum("rc,rv->cvr", c.conj(), v).reshape(-1, COUNT)
    hamiltonian = np.diag((electrons[:, None] - holes).ravel()) - direct.reshape(COUNT**2, -1)
    energies, vectors = np.linalg.eigh(hamiltonian + EXCHANGE * charges @ charges.conj().T)
    return energies, (vectors.conj().T @ charges.sum(axis=1))[:, None] * DIPOLE


@pytest.fixture
def crystal(tmp_path):
    """The undistorted crystal as a System file, whose one phonon branch has no frequency."""
    k = 2 * np.pi * CELLS / SIZE
    transfers = np.exp(-1j * (k[:, None] - k) @ CELLS.T) @ attraction(CELLS)
    with h5py.File(tmp_path / "system.h5", "w") as file:
        file.attrs.update(format="tdagwph-system", version=1)
        file.update(lattice=np.diag([*SPACING, 15]), grid=[*SIZE, 1], phonon_energies=np.zeros((COUNT, 1)))
        file["dipole"] = np.broadcast_to(DIPOLE, (COUNT, 1, 1, 3))
        file["kernel"] = np.tile((EXCHANGE - transfers) / COUNT, (COUNT, 1, 1)).reshape(COUNT, COUNT, 1, 1, COUNT, 1, 1)
        for name, (level, hopping, on_site, on_bond) in BANDS.items():
            file[f"energies/{name}"] = level + 2 * (np.exp(-1j * k) @ hopping).real[:, None]
            coupling = on_site + on_bond * (np.exp(-1j * (k[:, :1] + k[:, 0])) + np.exp(1j * k[:, 0]))
            file[f"coupling/{name}"] = coupling.reshape(COUNT, COUNT, 1, 1, 1)
    with h5py.File(tmp_path / "frozen.h5", "w") as file:
        file["amplitudes"] = np.outer([0, AMPLITUDE], np.arange(COUNT) == PHONON)[..., None]
    return tmp_path


def test_a_frozen_phonon_gives_the_absorption_of_the_distorted_supercell(crystal):
    tables = {"phonons": {"amplitudes": "frozen.h5"}, "time": {"stop_fs": 0}, "pump": {"polarization": "sigma+"}}
    result = run(crystal, system="system.h5", absorption=ABSORPTION, solver={"time_step_fs": 0.1}, **tables)
    photons, sigma, expected = result["absorption/energy"], 0.04 / np.sqrt(8 * np.log(2)), []
    for amplitude in (0, AMPLITUDE):
        energies, dipoles = supercell_excitons(amplitude)
        lines = np.exp(-0.5 * ((photons[:, None] - energies) / sigma) ** 2) / (sigma * np.sqrt(2 * np.pi))
        strengths = np.abs(dipoles @ [1, 1j, 0]) ** 2 / 2
        expected.append(4 * np.pi**2 / 137.036 * photons * (lines @ strengths) / (COUNT * SPACING.prod()))
    assert relative_error(expected[0], expected[1]) > 0.5
    assert relative_error(result["absorption/bethe_salpeter"], expected[0]) < 1e-6
    assert relative_error(result["absorption/absorbance"][0], expected[0]) < 1e-4
    assert relative_error(result["absorption/absorbance"][1], expected[1]) < 1e-3


@pytest.mark.parametrize("solver", [{"time_step_fs": 0.1}, {"method": "reference", "time_step_fs": 0.04}])
def test_the_polarization_of_an_ordinary_pump_holds_the_same_spectrum(crystal, solver):
    tables = {"pump": {"duration_fs": 3, "photon_energy_ev": 2.3}, "damping": {"lifetime_fs": 5}, "solver": solver}
    tables |= {"phonons": {"amplitudes": "frozen.h5"}, "time": {"stop_fs": 90, "output_every_fs": 0.2}}
    result, photons = run(crystal, system="system.h5", **tables), np.linspace(1.8, 2.8, 50)
    transform = np.exp(1j * np.outer(photons, result["time"]) / HBAR)
    for polarization, amplitude in zip(result["polarization"], (0, AMPLITUDE), strict=True):
        energies, dipoles = supercell_excitons(amplitude)
        z = photons[:, None] + 1j * HBAR / 10
        expected = (1 / (energies - z) + 1 / (energies + z)) @ np.abs(dipoles[:, 0]) ** 2 / COUNT
        assert relative_error((transform @ polarization[:, 0]) / (transform @ result["field"][:, 0]), expected) < 3e-3


def test_damping_broadens_the_lines_of_a_clamped_crystal_alike_in_both():
    result = run(
        ANSWERS / "exact" / "weak_damped", **exact_tables("weak_damped", phonons={"enabled": False}, absorption={})
    )
    assert relative_error(result["absorption/absorbance"][0], result["absorption/bethe_salpeter"]) < 1e-3


def test_phonons_lower_and_broaden_the_exciton_more_when_hot_and_keep_its_strength():
    absorption, lines = {"fwhm_ev": 0.04, "energy_min_ev": 0.5, "energy_max_ev": 6}, []
    for phonons in (
        {"enabled": False},
        {"temperature_k": 50, "trajectories": 2},
        {"temperature_k": 600, "trajectories": 2},
    ):
        result = wse2_run(6, -20, phonons=phonons, absorption=absorption)
        photons = result["absorption/energy"]
        strength = result.mean("absorption/absorbance") / photons
        first = photons < result.summary["photon_energy_ev"] + 0.15
        lines.append((strength[first].max(), photons[strength[first].argmax()], strength.sum()))
    heights, positions, totals = np.transpose(lines)
    assert (np.diff(heights) < 0).all()
    assert (np.diff(positions) < 0).all()
    assert np.allclose(totals, totals[0], rtol=0.01)


def test_exciton_bands_are_those_of_the_supercell_that_holds_every_momentum(crystal):
    tables = {"phonons": {"enabled": False}, "time": {"stop_fs": 0}, "excitons": {"count": 99}}
    corners = [[0, 0], [0.75, 0], [0.75, 0.333], [0, 0.333], [0, 0.667], [0.75, 0.667]]
    result = run(crystal, system="system.h5", path={"labels": list("ABCDEF"), "points": corners}, **tables)
    assert np.allclose(np.sort(result["excitons/energies"].ravel()), supercell_excitons(0)[0])
    assert result["path/corners"][1] == pytest.approx(0.75 * 2 * np.pi / SPACING[0])


def test_circular_light_picks_a_valley_and_linear_light_none():
    contrasts = {}
    for polarization in ("sigma+", "sigma-", "x"):
        result = wse2_run(12, 40, phonons={"enabled": False}, pump={"polarization": polarization})
        contrasts[polarization] = [result[f"derived/valley_polarization/{name}"][-1] for name in ("electrons", "holes")]
    assert min(np.abs(contrasts["sigma+"])) > 0.99
    assert np.allclose(contrasts["sigma-"], -np.array(contrasts["sigma+"]), atol=1e-3)
    assert np.allclose(contrasts["x"], 0, atol=1e-2)


def test_a_window_keeps_the_lowest_line_and_reports_where_it_fails():
    tables = {"phonons": {"enabled": False}, "solver": {"window_ev": 0.8}}
    low, high = (wse2_run(18, 0, absorption=table, **tables) for table in ({}, {"energy_max_ev": 2.6}))
    assert relative_error(low["absorption/absorbance"][0], low["absorption/bethe_salpeter"]) < 0.1
    assert low.warnings == []
    assert "[absorption] is not converged from 2." in high.warnings[0]
