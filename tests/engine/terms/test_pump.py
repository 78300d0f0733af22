"""The envelopes, and a pulse's length and fluence as a laboratory measures them."""

import numpy as np
import pytest
from scipy import constants

from aiida_tdagwph.engine.terms.pump import GaussianPulse, Pulse, Pump, Waveform
from aiida_tdagwph.units import HBAR

X, CIRCULAR = np.array([1, 0, 0j]), np.array([1, 1j, 0]) * np.exp(0.4j) / np.sqrt(2)


@pytest.mark.parametrize(("begin", "end"), [(-23, 37), (-23, -22.9), (5, 5.01), (0, 20), (30, 37)])
def test_the_response_to_a_gaussian_is_the_integral_of_its_field(begin, end):
    pulse, levels = GaussianPulse(1.8, 60, 0.3, CIRCULAR, 7), np.array([0, 1.8, 1.83 - 0.01j, -1.8, 9, 2 - 3j])
    nodes, weights = np.polynomial.legendre.leggauss(500)
    times = begin + (end - begin) * (1 + nodes) / 2
    phases = np.exp(-1j * np.outer(levels, end - times) / HBAR) * weights * (end - begin) / (2j * HBAR)
    assert np.abs(pulse.response(levels, begin, end) - phases @ pulse.field(times)).max() < 1e-11


def test_a_long_gaussian_has_the_spectrum_of_its_formula_and_overflows_nowhere():
    pulse = GaussianPulse(1.72, 1e5, 1.0, X)
    detunings = np.array([0, 1, 2, 1e5, -1e6j]) * HBAR / pulse.sigma
    spectrum = np.abs(pulse.response(1.72 + detunings, *pulse.span)[:, 0]) * HBAR / (pulse.sigma * np.sqrt(np.pi / 2))
    assert spectrum == pytest.approx([1, np.exp(-0.5), np.exp(-2), 0, 0], abs=1e-3)


def test_both_envelopes_reach_equally_far_in_units_of_their_beat():
    offsets = np.linspace(-30, 30, 6001)

    def beyond(pulse):
        power = np.abs(pulse.response(5 + pulse.beat * offsets + 0j, *pulse.span)[:, 0]) ** 2
        return np.array([power[np.abs(offsets) > reach].sum() / power.sum() for reach in (0.5, 1, 1.8, 2, 3)])

    ratios = beyond(GaussianPulse(5, 400, 1, X)) / beyond(Pulse(5, 400, 1, X))
    assert (ratios < 1.1).all()
    assert (ratios[:3] > 0.7).all()


@pytest.mark.parametrize("kind", [Pulse, GaussianPulse])
def test_the_intensity_is_half_its_peak_at_half_the_fwhm(kind):
    pulse = kind(1.8, 80, 2.0, CIRCULAR, 3)
    intensity = np.sum(pulse.field(3 + pulse.fwhm * np.array([-0.5, 0, 0.5])) ** 2, axis=1)
    assert intensity == pytest.approx([1, 2, 1], rel=5e-4)


@pytest.mark.parametrize(
    "parts",
    [
        [Pulse(1.8, 50, 1e-3, X)],
        [Pulse(0.3, 6, 1e-3, 1j * X)],  # half a cycle
        [GaussianPulse(1.72, 1158, 1e-3, CIRCULAR)],
        [Pulse(1.8, 50, 1e-3, X), GaussianPulse(1.8, 90, 2e-3, CIRCULAR, 5.5), Pulse(2, 20, 1e-3, X, 300)],
        [Waveform(times := np.linspace(-25, 25, 300), Pulse(1.8, 50, 1e-3, X).field(times))],
    ],
)
def test_the_fluence_is_the_integral_of_poyntings_vector(parts):
    pump = Pump(tuple(parts))
    times = np.linspace(pump.start, pump.stop, 50_001)
    flux = constants.epsilon_0 * constants.c * np.sum((1e10 * pump.field(times)) ** 2, axis=1)  # W/m²
    assert pump.fluence == pytest.approx(100 * np.trapezoid(flux, 1e-15 * times), rel=1e-5)
