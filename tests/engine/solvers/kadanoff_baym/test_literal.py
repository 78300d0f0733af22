"""The literal solver against exact answers, and the fast one against the literal one."""

import tomllib

import h5py
import numpy as np
import pytest

from aiida_tdagwph.crystal.arrays import adjoint
from aiida_tdagwph.crystal.kernel.blocks import StoredKernel
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.crystal.phonons.vibrations import StoredVibrations
from aiida_tdagwph.crystal.system import System
from aiida_tdagwph.engine.solvers.reference.kadanoff_baym import PhononLines, solve_literally
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.inputs.run_file import parse_settings
from aiida_tdagwph.formats.stored.system_file import write_system
from aiida_tdagwph.preparation.posed import pose_run
from aiida_tdagwph.selftest.checks import ANSWERS
from tests.models import relative_error, run

NAMES = "electrons", "holes", "polarization"
TABLES = {
    "system": "system.h5",
    "time": {"stop_fs": 60, "output_every_fs": 5},
    "pump": {"photon_energy_ev": 1.98, "duration_fs": 30, "field_v_per_angstrom": 1e-5, "polarization": "sigma+"},
}
SOLVER = {"method": "kadanoff-baym", "accuracy": "tight", "memory_fs": 2e4}  # its phonon lines are then sharp
CONDITIONS = {
    "cold": {"phonons": {"temperature_k": 0}},
    "warm": {"phonons": {"temperature_k": 300}},
    "classical": {"phonons": {"temperature_k": 300, "statistics": "classical"}},
    "damped": {"phonons": {"temperature_k": 150}, "damping": {"lifetime_fs": 60}},
}


def write(folder, conduction, valence, dipole, kernel, couplings):
    """A chain, whose two phonons have other energies at each |q|."""
    grid = Grid((len(conduction), 1, 1))
    energies = [0.015, 0.03] + 0.01 * np.minimum(np.arange(len(grid)), grid.minus[0])[:, None]
    kernel = StoredKernel(grid, kernel.reshape(len(grid), *dipole.shape[:3], *dipole.shape[:3]))
    vibrations = StoredVibrations(energies, dict(zip(("conduction", "valence"), couplings, strict=True)))
    write_system(System(3 * np.eye(3), grid, conduction, valence, dipole, kernel, vibrations), folder / "system.h5")


def write_generic(folder, bands=(1, 1)):
    """Three points with no symmetry, where all that can be is complex."""
    generator = np.random.default_rng(5)

    def noise(*shape):
        return generator.normal(size=shape) + 1j * generator.normal(size=shape)

    conduction, valence = (np.sort(generator.uniform(-0.02, 0.02, (3, count))) for count in bands)
    kernel = 0.005 * noise(3, 3 * np.prod(bands), 3 * np.prod(bands))
    couplings = [0.004 * noise(3, 3, 2, count, count) for count in bands]
    write(folder, 1.98 + conduction, valence, noise(3, *bands, 3), kernel + adjoint(kernel), couplings)


def write_doublets(folder):
    """Two points, whose pairs form one doublet at each momentum.

    Each phonon moves only the electron or only the hole, and is real. Then the fast solver drops nothing of Σ.
    """
    generator = np.random.default_rng(5)
    kernel = 1e-4 * np.array([[[3, 9], [9, -3]], [[-102, -8], [-8, -98]]])
    couplings = 0.01 * generator.normal(size=(2, 2, 2, 2, 1, 1)) * np.eye(2)[:, None, None, :, None, None]
    dipole = np.array([[1, 0.2j, 0], [0.3, 0.5 + 0.4j, 0]])[:, None, None]
    write(folder, np.full((2, 1), 1.98), np.zeros((2, 1)), dipole, kernel + 0j, couplings + 0j)


def problem_of(folder, tables):
    return pose_run(parse_settings(tables), folder).problem


def extrapolated(coarse, fine):
    """Richardson's, from the results of one step and of its half."""
    return {name: (4 * fine[name] - coarse[name]) / 3 for name in NAMES}


def assert_same_equation(folder, tables):
    """While the pump is on, the fast solver only estimates the response to its counter-rotating half."""
    problem = problem_of(folder, tables | {"solver": SOLVER})
    literal = extrapolated(*(vars(solve_literally(problem, step)) for step in (2.5, 1.25)))
    fast = extrapolated(*(run(folder, **tables, solver=SOLVER | {"time_step_fs": step}) for step in (2, 1)))
    clamped, late = vars(solve_literally(problem.clamped(), 5)), problem.times >= 20
    for name in NAMES:
        errors = np.abs(fast[name] - literal[name]) / np.abs(literal[name]).max()
        assert errors.max() < 1e-3, name
        assert errors[:, late].max() < 5e-5, name
        assert relative_error(clamped[name], literal[name]) > 0.03, name


def keep_only_diagonals(monkeypatch, system):
    """Make the literal Σ and S diagonal in the excitons, and blind to all else, as the fast ones are."""
    pairs = [system.pairs(q) for q in range(len(system.grid))]
    blocks = [np.diag(system.pair_energies(*at)) + system.kernel.block(q, at, at) for q, at in enumerate(pairs)]
    excitons, average = np.linalg.eigh(blocks)[1], PhononLines.average
    projectors = np.einsum("qia,qja->qaij", excitons, excitons.conj())

    def diagonal(row):
        values = np.einsum("qaji,qisj->qas", projectors, row.reshape(*row.shape[:2], -1, row.shape[1]))
        return np.einsum("qaij,qas->qisj", projectors, values).reshape(row.shape)

    monkeypatch.setattr(PhononLines, "average", lambda self, row, *rest: diagonal(average(self, diagonal(row), *rest)))


@pytest.mark.parametrize(
    ("condition", "bands"), [("cold", (2, 1)), ("warm", (1, 2)), ("classical", (1, 1)), ("damped", (1, 1))]
)
def test_the_fast_solver_is_the_literal_one_with_a_diagonal_self_energy(tmp_path, monkeypatch, condition, bands):
    write_generic(tmp_path, bands)
    tables = TABLES | CONDITIONS[condition]
    keep_only_diagonals(monkeypatch, problem_of(tmp_path, tables).system)
    assert_same_equation(tmp_path, tables)


def test_within_doublets_it_is_the_literal_one(tmp_path, prepared):
    write_doublets(tmp_path)
    assert_same_equation(tmp_path, TABLES | CONDITIONS["damped"])
    assert prepared[0].coefficients.elements.paired.all()


def test_on_clamped_nuclei_the_literal_solver_is_the_reference_solver(tmp_path):
    write_generic(tmp_path, (2, 2))
    tables = TABLES | {"phonons": {"enabled": False}, "damping": {"lifetime_fs": 60}, "time": {"stop_fs": 25}}
    reference = run(tmp_path, **tables, solver={"method": "reference", "accuracy": "tight"})
    literal = vars(solve_literally(problem_of(tmp_path, tables), 5))
    for name in NAMES:
        assert relative_error(literal[name], reference[name]) < 2e-5, name


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "step", "from_exact", "from_fast"),
    [
        ("cold", 5, {"electrons": 0.006, "holes": 0.002}, 0.012),
        ("warm", 2.5, {"electrons": 0.03, "holes": 0.002}, 0.025),
    ],
)
def test_the_literal_solver_against_exact_quantum_phonons(case, step, from_exact, from_fast):
    """It lacks the crossed diagrams. The fast solver, as it is run, also has wide lines and a diagonal self-energy."""
    folder = ANSWERS / "quantum" / case
    tables = tomllib.loads((folder / "run.toml").read_text())
    literal, fast = vars(solve_literally(problem_of(folder, tables), step)), run(folder, **tables)
    late = fast["time"] >= 25  # the exact pump has only its rotating half
    with h5py.File(folder / "expected.h5") as exact:
        for name, limit in from_exact.items():
            assert relative_error(literal[name][:, late], exact[name][:][:, late]) < limit, name
            assert relative_error(fast[name], literal[name]) < from_fast, name


@pytest.mark.parametrize(
    "changes", [{"phonons": {"trajectories": 2}}, {"phonons": {"enabled": False}, "damping": {"dephasing_fs": 20}}]
)
def test_the_literal_solver_refuses_what_its_equations_lack(tmp_path, changes):
    write_generic(tmp_path)
    with pytest.raises(InputError, match="no trajectories, and no dephasing"):
        solve_literally(problem_of(tmp_path, TABLES | changes | {"solver": {"method": "reference"}}), 5)
