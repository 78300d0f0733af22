"""Acoustic phonons cool the shells of one valley as sharp lines do, though the memory makes the lines wider."""

import numpy as np
import pytest

from aiida_tdagwph.engine.runtime.backend import Backend
from aiida_tdagwph.engine.solvers.kadanoff_baym.dyson import Frame, solve_dyson
from aiida_tdagwph.engine.solvers.kadanoff_baym.elements import MatrixElements
from aiida_tdagwph.engine.solvers.kadanoff_baym.observables.cooling import centred, mean_energies
from aiida_tdagwph.engine.solvers.kadanoff_baym.operations.phonon_sums import PhononSums
from aiida_tdagwph.engine.solvers.kadanoff_baym.self_energy import FanMigdal, line_width, phonon_bath
from aiida_tdagwph.engine.solvers.kadanoff_baym.shells import WIDENING, with_elastic_part
from aiida_tdagwph.engine.solvers.kadanoff_baym.two_time import TwoTimeFunction
from aiida_tdagwph.methods.approximations import FEEDBACK
from aiida_tdagwph.units import BOLTZMANN, HBAR

MEMORY, FRAME = 1600.0, Frame(0.01, 25.0)
SOUND = 1e-4  # eV: 2 m v², so that the phonon between two energies has ω² = SOUND (E + E′)
BROADENING = 25e-6  # eV/K, of an exciton's line in the warm
INJECTED = 0.012  # eV


def valley(temperature):
    """A parabolic band with a deformation potential."""
    first = min(line_width(MEMORY), BOLTZMANN * temperature)
    edges = first * np.expm1(WIDENING * np.arange(30)) / WIDENING
    edges = edges[edges < 0.045]
    levels = (edges[1:] + edges[:-1]) / 2
    phonons = np.sqrt(SOUND * (levels[:, None] + levels))
    bath = phonon_bath(phonons, temperature, True, MEMORY)
    strengths = np.moveaxis(bath.shares(phonons), 2, 0) * phonons * BROADENING / (4 * np.pi * BOLTZMANN) / 1e4
    elements = MatrixElements(np.arange(len(levels)))
    return FanMigdal(elements, levels, 1e4 * np.diff(edges), strengths, strengths, 0 * bath.lines, bath)


def cooling(model):
    """Its rate over the golden rule's for sharp lines, and the rate at which the injected shell empties in 1/fs."""
    lags, times, backend = int(MEMORY / FRAME.step) + 1, np.arange(0, 4000, FRAME.step), Backend()
    phonons, shell = PhononSums(model, backend), np.abs(model.energies - INJECTED).argmin()
    propagators = solve_dyson(phonons, FRAME, MEMORY, lags)
    function, trace = TwoTimeFunction(phonons, propagators, len(times), FEEDBACK.default, backend), []
    pulse = np.exp(-(((times - 600) / 250) ** 2) - 1j * FRAME.turns(np.array(INJECTED)) * np.arange(len(times)))
    pulse, columns = np.pad(pulse, (0, lags)), np.arange(function.columns)  # so that it is zero at negative steps
    for number in range(len(times)):
        products = np.zeros((2, len(model.weights), 1, len(columns)), dtype=complex)
        products[:, shell, 0] = pulse[number + columns] * pulse[number - columns - [[1], [0]]].conj()
        function.advance(number, tuple(products))
        trace.append(model.weights @ function.history.latest(1, lags)[:, 0])
    assert trace[-1][0].real == pytest.approx(trace[70][0].real, rel=3e-3)
    energies = np.interp([1600, 3600], times, mean_energies(FRAME, centred(np.array(trace), 1.0)))
    golden = BROADENING / BOLTZMANN * SOUND * (energies.mean() - BOLTZMANN * model.bath.temperature) / HBAR
    decay = np.log(np.abs(propagators.midpoint[shell, 30] / propagators.midpoint[shell, -1]))
    return (energies[0] - energies[1]) / 2000 / golden, decay / (FRAME.step * (lags - 31))


@pytest.mark.parametrize(("temperature", "error", "otherwise"), [(4, 0.1, 1.05), (10, 0.05, 1.3), (30, 0.25, 2)])
def test_the_elastic_part_restores_the_cooling_of_sharp_lines_and_keeps_the_width(temperature, error, otherwise):
    wide = valley(temperature)
    divided = with_elastic_part(wide, np.zeros(wide.low, dtype=int), line_width(MEMORY), 0.0)
    (too_fast, width), (rate, same_width) = cooling(wide), cooling(divided)
    assert rate == pytest.approx(1, abs=error)
    assert too_fast > otherwise
    assert same_width == pytest.approx(width, rel=0.02)
    assert np.allclose(divided.absorption, divided.absorption.swapaxes(1, 2), rtol=1e-6, atol=0)


def test_the_elastic_part_leaves_other_valleys_and_the_bright_excitons_alone():
    wide = valley(10)
    labels = np.array([-1, -1, *np.arange(wide.low - 2) % 2])
    changed = (with_elastic_part(wide, labels, line_width(MEMORY), 0.0).absorption != wide.absorption).any(axis=0)
    assert changed[2, 4]
    assert not changed[(labels[:, None] != labels) | (labels < 0)].any()
