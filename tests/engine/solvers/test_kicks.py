"""The phonon step of the fast solvers, against the literal V + V† of the reference solver."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import expm

from aiida_tdagwph.crystal.excitons.blocks import scattering_denominators
from aiida_tdagwph.crystal.excitons.window import whole_levels
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.crystal.phonons.vibrations import StoredVibrations
from aiida_tdagwph.crystal.sampling import Sampling, clamped_system, with_vibrations
from aiida_tdagwph.crystal.symmetry import find_operations, with_symmetric_bands
from aiida_tdagwph.engine.runtime.backend import Backend
from aiida_tdagwph.engine.solvers.splitting.exponential import series
from aiida_tdagwph.engine.solvers.splitting.phonons.coupling import RealFields, WindowCoupling, find_kramers
from aiida_tdagwph.engine.solvers.splitting.phonons.nodes import KickRule, NodeKicks
from aiida_tdagwph.engine.solvers.splitting.phonons.potential import WindowPotential
from aiida_tdagwph.engine.solvers.splitting.phonons.step import PhononPropagator
from aiida_tdagwph.engine.solvers.splitting.planes import COMPLEX, QUATERNION, Planes
from aiida_tdagwph.engine.terms.phonons import Oscillators, PhononPotential, thermal_amplitudes
from aiida_tdagwph.units import HBAR


@pytest.fixture(scope="module")
def system(wse2):
    sampling = Sampling(Grid((6, 6, 1)))
    system = with_vibrations(clamped_system(wse2, sampling), wse2, sampling, True)
    return with_symmetric_bands(system, find_operations(system))


def stored(system, noise):
    """With every element of the conduction bands' coupling off by about this share, which no real potential allows."""
    g = system.vibrations.coupling("conduction", np.arange(72)).reshape(36, 9, 36, 2, 2).transpose(0, 2, 1, 4, 3)
    g = g * (1 + noise * np.random.default_rng(0).normal(size=g.shape))
    return replace(system, vibrations=StoredVibrations(system.vibrations.energies, {"conduction": g}))


def potential_of(system, backend, paired, depth=np.inf, offsets=0.0):
    fields, kept = RealFields(system), whole_levels(system.conduction.ravel(), system.conduction.min() + depth)
    kramers = find_kramers(fields, "conduction", kept, find_operations(system) * paired, backend)
    amplitudes = thermal_amplitudes(fields.energies, 300, 0, range(3))
    coupling = WindowCoupling(fields, "conduction", kept, kramers, backend)
    return WindowPotential(system, "conduction", coupling, amplitudes, offsets + 0 * system.conduction, backend)


def literal(system, amplitudes, time=0.0, coupling=None):
    coupling = coupling or PhononPotential(system, "conduction", Backend())
    half = coupling.adjoint(Oscillators(amplitudes, system.vibrations.energies, Backend()).at([time]))
    return half + half.conj().T


@pytest.mark.parametrize("algebra", [COMPLEX, QUATERNION])
def test_a_product_of_planes_is_that_of_the_complex_matrices(algebra, monkeypatch):
    monkeypatch.setattr("aiida_tdagwph.engine.solvers.splitting.planes.PANEL", 3)
    planes = Planes(algebra, Backend())
    factor = np.random.default_rng(0).normal(size=(len(algebra.units), 11, 11))
    matrix = planes.as_matrix(factor)
    assert np.allclose(
        planes.as_matrix(planes.hermitian_product(factor, planes.adjoint(factor))), matrix @ matrix.conj().T
    )


@pytest.mark.parametrize("radius", [0.1, 0.8, 1.3, 5.0])
def test_a_short_series_keeps_its_errors_in_size_and_in_phase(radius):
    halvings, (cosine, sine) = series(radius, False, (5e-7, 2e-4))
    x = np.linspace(-radius, radius, 1001)
    ratio = (np.polyval(cosine[::-1], x**2) + 1j * x * np.polyval(sine[::-1], x**2)) ** 2**halvings / np.exp(1j * x)
    assert np.abs(np.abs(ratio) - 1).max() < 5.5e-7
    assert np.abs(np.angle(ratio)).max() < 2e-4


def test_kramers_pairs_are_found_only_where_the_coupling_has_them(system):
    cases = (system, QUATERNION), (stored(system, 0.0), QUATERNION), (stored(system, 0.05), COMPLEX)
    for case, algebra in cases:
        assert potential_of(case, Backend(), True).coupling.planes.algebra is algebra


@pytest.mark.parametrize("paired", [False, True])
def test_mean_square_potential_is_the_average_over_phases(system, paired):
    potential = potential_of(system, Backend(), paired)
    amplitudes, columns = thermal_amplitudes(potential.energies, 300, 0, range(1))[0], potential.coupling.columns
    coupling, modes = PhononPotential(system, "conduction", Backend()), np.eye(amplitudes.size)
    # The modes' phases are independent, and the mean over two at right angles is that over all.
    singles = (phase * amplitudes * mode.reshape(amplitudes.shape) for mode in modes for phase in (1, 1j))
    exact = sum(np.abs(literal(system, one, coupling=coupling)) ** 2 for one in singles) / 2
    found = potential.coupling.mean_squares(amplitudes)[0]
    assert np.allclose(exact[columns[0]][:, columns], found, rtol=0, atol=1e-9 * exact.mean())
    assert potential.size == pytest.approx(np.sqrt(exact.sum(axis=1).mean()), rel=1e-4)


@pytest.mark.parametrize(
    ("double", "step", "paired", "noise", "tolerance"),
    [
        (False, 1.0, False, None, 2e-3),
        (False, 1.0, True, None, 2e-3),
        (True, 0.1, False, None, 1e-10),
        (True, 0.1, False, 0.3, 1e-10),
    ],
)
@pytest.mark.parametrize("depth", [0.6, np.inf])
def test_interpolated_kicks_are_the_exponentials_at_their_times(system, double, step, paired, noise, tolerance, depth):
    system = system if noise is None else stored(system, noise)
    offsets = np.random.default_rng(1).normal(size=system.conduction.shape) * 3e-3
    potential = potential_of(system, Backend(double=double), paired, depth, offsets)
    amplitudes = thermal_amplitudes(potential.energies, 300, 7, range(1))[0]
    kicks = PhononPropagator(potential, amplitudes[None], -7.0, KickRule(step))
    states = potential.coupling.columns[:, : potential.coupling.rows].ravel()
    kept, shifts, depths = (
        np.sort(states),
        potential.shifts(step).ravel()[np.argsort(states)],
        system.conduction.ravel(),
    )
    outer, coupling = np.setdiff1d(np.arange(72), kept), PhononPotential(system, "conduction", Backend())
    assert bool(len(outer)) == np.isfinite(depth)
    for number in range(-20, 400, 13):
        rows = literal(system, amplitudes, -7.0 + number * step, coupling)[kept]
        folded = rows[:, outer] / scattering_denominators(depths[outer] - depths.min()) @ rows[:, outer].conj().T
        exact = expm(-1j * (rows[:, kept] - folded + np.diag(shifts)) * step / HBAR)
        assert np.linalg.norm(kicks.whole(number) - exact, axis=1).max() < tolerance


@pytest.mark.parametrize("paired", [False, True])
def test_a_long_kick_has_the_double_commutator_and_the_low_states_have_the_others_folded_in(system, paired):
    potential, step = potential_of(system, Backend(), paired), 1.5
    amplitudes, levels = thermal_amplitudes(potential.energies, 300, 7, range(1))[0], system.conduction.ravel()
    low = whole_levels(levels, levels.min() + 0.4)
    kicks, high = NodeKicks(potential, amplitudes[None], KickRule(step, 1.0, True), low), np.setdiff1d(range(72), low)
    matrix = literal(system, amplitudes, 11.0)
    inner = matrix * levels - levels[:, None] * matrix
    matrix = matrix + (matrix @ inner - inner @ matrix) * (step / HBAR) ** 2 / 24
    folded = matrix[low][:, high] / scattering_denominators(levels[high] - levels.min()) @ matrix[high][:, low]
    for found, exponent in zip(kicks([11.0]), (matrix, matrix[low][:, low] - folded), strict=True):
        parts = found.reshape(len(exponent), 2, -1)
        assert np.abs(parts[:, 0] + 1j * parts[:, 1] - expm(-1j * exponent * step / HBAR)).max() < 2e-3 * paired + 1e-12
