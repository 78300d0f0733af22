"""The propagator of a hole that is left alone with the phonons, from the same Dyson equation as the excitons'."""

import math

import numpy as np
from scipy import sparse

from aiida_tdagwph.crystal.arrays import Complexes
from aiida_tdagwph.crystal.phonons.vibrations import StoredVibrations
from aiida_tdagwph.engine.solvers.kadanoff_baym.bath import Bath
from aiida_tdagwph.engine.solvers.kadanoff_baym.dyson import Frame, solve_dyson
from aiida_tdagwph.engine.solvers.kadanoff_baym.elements import MatrixElements
from aiida_tdagwph.engine.solvers.kadanoff_baym.observables.occupations import Carriers
from aiida_tdagwph.engine.solvers.kadanoff_baym.self_energy import FanMigdal
from aiida_tdagwph.units import HBAR

CHUNK = 64  # states whose coupling is worked out at once
DEPTH = 0.25  # eV below the valence edge, where the frame is centred


def valence_propagators(
    carriers: Carriers, bath: Bath, memory: float, interval: float, count: int, turn: float
) -> Complexes:
    """h: (orbit of holes, time) at `count` times, `interval` fs apart. Without phonons it is exp(−iεt/ħ).

    A hole turns by at most `turn` radians in one step.
    """
    system, sizes = carriers.basis.grid.system, np.bincount(carriers.hole_orbits).astype(float)
    energies = -system.valence.ravel()[carriers.first_holes]
    centre = float(energies.min()) + DEPTH
    stride = math.ceil(interval * max(float(energies.max()) - centre, 1.0) / (turn * HBAR))
    frame, emission = Frame(centre, interval / stride), _strengths(carriers, bath)
    absorption = np.ascontiguousarray(emission.swapaxes(1, 2))
    if not isinstance(system.vibrations, StoredVibrations):
        absorption = emission = (absorption + emission) / 2
    # Each level is entered as the one that the steps turn at its true energy.
    levels, elements = frame.energies((energies - centre) * frame.rate), MatrixElements(np.arange(len(energies)))
    model = FanMigdal(elements, levels, sizes, absorption, emission, 0 * bath.lines, bath)
    response = solve_dyson(model, frame, memory, stride * (count - 1) + 1).midpoint[:, ::stride]
    propagators = response / (2j * response[:, :1].imag)
    propagators[:, 0] = 1
    return (propagators * np.exp(-1j * centre * interval * np.arange(count) / HBAR)).conj()


def _strengths(carriers: Carriers, bath: Bath) -> np.ndarray:
    """(line, hole a, hole b), eV²: for emission, which is the adjoint of an electron's absorption from a to b."""
    system, orbits = carriers.basis.grid.system, carriers.hole_orbits
    assert system.vibrations is not None
    (points, bands), sizes, states = system.valence.shape, np.bincount(orbits), carriers.first_holes
    shares = bath.shares(system.vibrations.energies) * (system.vibrations.energies > 0)[..., None] / points
    means = sparse.csr_array((1 / sizes[orbits], (orbits, np.arange(len(orbits)))), dtype=np.float32)
    strengths = np.empty((len(bath.lines), len(states), len(states)), dtype=np.float32)
    for start in range(0, len(states), CHUNK):
        squares = np.abs(system.vibrations.coupling("valence", states[start : start + CHUNK])).astype(np.float32) ** 2
        for n in range(squares.shape[2]):
            by_q = squares[:, :, n].swapaxes(1, 2) @ shares  # (q, band, line)
            by_state = by_q[system.grid.minus[:, states[start + n] // bands]]
            strengths[:, start + n] = (means @ by_state.reshape(len(orbits), -1)).T
    return strengths
