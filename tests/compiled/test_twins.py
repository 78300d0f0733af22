"""Each compiled loop against its plain twin, at sizes that leave remainders, and in vectors of each width."""

import platform
from dataclasses import replace

import numpy as np
import pytest

from aiida_tdagwph.compiled import lapack, library
from aiida_tdagwph.crystal.excitons.inner_grid import InnerGrid
from aiida_tdagwph.crystal.kernel import convolution
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.crystal.sampling import Sampling, clamped_system
from aiida_tdagwph.engine.runtime.backend import Backend
from aiida_tdagwph.engine.solvers.kadanoff_baym import resolution
from aiida_tdagwph.engine.solvers.kadanoff_baym.elements import MatrixElements
from aiida_tdagwph.engine.solvers.kadanoff_baym.operations.phonon_sums import PhononSums
from aiida_tdagwph.engine.solvers.kadanoff_baym.self_energy import FanMigdal, phonon_bath
from aiida_tdagwph.engine.solvers.splitting.planes import COMPLEX, QUATERNION, ComplexFactor, Planes, mixed
from aiida_tdagwph.formats.stored.material_file import read_material
from tests.models import assert_same, needs_compiler, relative_error, run

pytestmark = needs_compiler
NARROWER = ["-march=x86-64-v3", "-march=x86-64"] * (platform.machine() == "x86_64")
BRIEF = {"material": "wse2", "grid": {"size": [6, 6]}, "pump": {"duration_fs": 20}, "time": {"stop_fs": 16}}
QUANTUM = {"method": "kadanoff-baym", "memory_fs": 55}
RUNS = {
    "kicks beside a corner": BRIEF | {"grid": {"size": [12, 12]}, "probe": {"fwhm_fs": 8, "times_fs": [8]}},
    "kicks without symmetry": BRIEF | {"solver": {"refine": ["symmetry", "precision"]}},
    "full": BRIEF | {"solver": {"method": "full"}},
    "two times": BRIEF | {"solver": QUANTUM, "time": {"stop_fs": 80}, "bands": {"valence": 4}},
    "two times in double": BRIEF | {"solver": QUANTUM | {"refine": ["precision"]}, "pump": {"polarization": "sigma+"}},
}


@pytest.fixture(
    scope="module", autouse=True, params=[None, *(pytest.param(x, marks=pytest.mark.slow) for x in NARROWER)]
)
def width(request):
    with pytest.MonkeyPatch.context() as patch:
        if request.param is not None:
            patch.setattr(library, "TUNINGS", [request.param])
            patch.setattr(library, "_processor", lambda: request.param)
            patch.setattr(library, "_loaded", library.cache(library._loaded.__wrapped__))
        assert [library.why_plain(source.stem) for source in library.SOURCES.glob("*.c")] == [None] * 4
        yield


def twins(work):
    """The compiled outcome, and the plain one."""
    compiled = work()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv(library.SWITCH, "0")
        return compiled, work()


def noise(*shape, kind=np.complex64):
    values = np.random.default_rng(shape).normal(size=(*shape, 2)).view(complex)[..., 0]
    return (values if np.issubdtype(kind, np.complexfloating) else values.real).astype(kind)


@pytest.mark.parametrize("double", [False, True])
@pytest.mark.parametrize(
    ("name", "size", "strides"),
    [("mose2-ab-initio", (12, 10), (1, 1)), ("wse2", (14, 11), (2, 1)), ("wse2", (13, 3), (1, 1))],
)
def test_a_block_of_the_kernel_and_its_convolution(monkeypatch, name, size, strides, double):
    monkeypatch.setattr(convolution, "BREAK_EVEN", 0)
    grid = InnerGrid(clamped_system(read_material(name), Sampling(Grid((*size, 1)))), (*strides, 1))
    for channel in grid.channels(17):
        block, plain = twins(lambda channel=channel: grid.hamiltonian(17, channel, double))
        assert np.abs(block - plain).max() < (1e-13 if double else 1e-6)
        kets = noise(len(channel), 3, kind=block.dtype)
        assert np.abs(grid.convolved(17, channel, double) @ kets - plain @ kets).max() < 2e-5
    electrons, holes = grid.system.pairs(5)
    rows, columns = (electrons[:37], holes[:37]), (electrons[::-5], holes[::-5])
    assert relative_error(*twins(lambda: grid.system.kernel.block(5, rows, columns))) < 1e-12


def test_a_grid_that_the_fft_cannot_take_has_its_block_built(monkeypatch):
    monkeypatch.setattr(convolution, "BREAK_EVEN", 0)
    grid = InnerGrid(clamped_system(read_material("wse2"), Sampling(Grid((17, 3, 1)))), (1, 1, 1))
    assert isinstance(grid.operator(0, grid.channels(0)[0]), np.ndarray)


@pytest.mark.parametrize("kind", [np.float32, np.float64])
@pytest.mark.parametrize(("rows", "depth", "columns"), [(1, 1, 1), (13, 17, 33), (101, 1100, 48), (0, 5, 3), (7, 0, 9)])
def test_products_of_planes(kind, rows, depth, columns):
    backend = Backend(double=kind is np.float64)
    left, right = noise(2, rows, 2, depth, kind=kind), noise(2, depth, columns, kind=backend.dtype)
    wanted = (left[:, :, 0] + 1j * left[:, :, 1]) @ right.astype(complex)
    tolerance = (1e-13 if backend.double else 1e-5) * max(depth, 1) ** 0.5 * 4
    for factor in (
        ComplexFactor(right.real, right.imag, backend),
        ComplexFactor(right.real.mT, -right.imag.mT, backend, True),
    ):
        real, imaginary = factor.after((left[:, :, 0], left[:, :, 1]))
        assert np.abs(real + 1j * imaginary - wanted).max(initial=0) < tolerance
    for algebra in (COMPLEX, QUATERNION) if rows and depth else ():
        factor = noise(len(algebra.units), 2, rows, depth, kind=kind)
        both = factor, Planes(algebra, backend).adjoint(factor)
        for product in ("product", "hermitian_product"):
            found = twins(lambda: getattr(Planes(algebra, backend), product)(*both))  # noqa: B023
            assert relative_error(*found) < 20 * np.finfo(kind).eps
        assert relative_error(*twins(lambda: mixed(noise(3, len(factor), kind=kind), factor, backend))) < 1e-6  # noqa: B023


@pytest.mark.parametrize("double", [False, True])
@pytest.mark.parametrize(("low", "doorways"), [(1, 0), (7, 30), (37, 0), (34, 13)])
def test_the_sums_over_phonons(low, doorways, double):
    bath, count = phonon_bath(np.array([0.02]), 100, True, 200), low + doorways
    strengths = noise(len(bath.lines), low, count, kind=np.float32)
    strengths[..., :low] += strengths[..., :low].mT
    weights, among = 1 + np.arange(count) % 5.0, noise(len(bath.lines), kind=float)
    model = FanMigdal(MatrixElements(np.arange(count)), weights, weights, strengths, strengths, among, bath)
    backend, correlations = Backend(double=double), bath.correlations(9.0 * np.arange(8), 200)
    values = noise(count, 1, 9, kind=backend.dtype)
    found, plain = twins(lambda: PhononSums(model, backend).at(*correlations)(values, range(1, 8)))
    unpacked = PhononSums(replace(model, emission=strengths.copy()), backend).at(*correlations)(values, range(1, 8))
    assert max(relative_error(found, plain), relative_error(found, unpacked)) < (1e-13 if double else 1e-5)
    assert not found[..., 7:].any()


@pytest.mark.parametrize("case", RUNS)
def test_whole_runs(case):
    """For the loops whose arguments only a solver can make."""
    compiled, plain = twins(lambda: run(**RUNS[case]))
    assert_same(compiled, plain, 1e-9 if case == "kicks without symmetry" else 1e-4)
    assert not np.array_equal(compiled["electrons"], plain["electrons"])


@pytest.mark.slow
def test_matrix_elements_on_a_part_of_the_inner_grid(monkeypatch):
    monkeypatch.setattr(resolution, "_scattering_side", lambda *_: 5)
    assert_same(*twins(lambda: run(**BRIEF | {"grid": {"size": [6, 6]}, "solver": QUANTUM})), 1e-4)


@pytest.mark.parametrize("kind", [np.complex64, np.complex128])
def test_lapacks_routines_that_leave_the_interpreter_free(kind):
    factor, kets = noise(9, 20, kind=kind), noise(9, 4, kind=kind)
    matrix = factor @ factor.conj().T
    root = lapack.cholesky(matrix.copy())
    assert relative_error(np.tril(root), np.linalg.cholesky(matrix)) < 1e-5
    solved = lapack.solve_lower(root, lapack.solve_lower(root, kets, False), True)
    assert relative_error(matrix @ solved, kets) < 1e-4
    with pytest.raises(np.linalg.LinAlgError):
        lapack.cholesky(-matrix)
