"""The equilibrium of the Kadanoff-Baym equation, from Dyson's equation in imaginary time with sharp phonons.

dU/dτ = −H U + ∫ K(τ − s) U(τ − s) U(s) ds,    population ∝ U(1/kT)
"""

import numpy as np
from scipy.special import expit

from aiida_tdagwph.units import BOLTZMANN


def equilibrium(model, steps=800):
    """(state,): the populations of a `FanMigdal`, for one pair in all."""
    elements, low, lines = model.elements, model.low, model.bath.lines
    cold = 1 / (BOLTZMANN * model.bath.temperature)
    step, unit = cold / steps, 1.0 * ~elements.off_diagonal
    small = -(model.hamiltonian - unit * model.energies.min()) * step / 2**16
    free = unit + small + elements.product(small, small) / 2
    for _ in range(16):
        free = elements.product(free, free)
    propagator, direct, crossed = np.zeros((3, steps + 1, len(elements)))
    propagator[0], memory = unit, np.zeros(len(elements))
    for n in range(steps + 1):
        emitted, absorbed = (
            expit(cold * lines) * np.exp(-lines * n * step),
            expit(-cold * lines) * np.exp(lines * n * step),
        )
        forth, back = (
            np.tensordot(first, model.absorption, 1) + np.tensordot(second, model.emission, 1)
            for first, second in ((absorbed, emitted), (emitted, absorbed))
        )
        shared = (absorbed + emitted) @ model.among_doorways
        carried = elements.product(free, propagator[n - 1] + step / 2 * memory) if n else unit
        earlier = propagator[1:n][::-1]
        inner = (direct[1:n] * earlier + crossed[1:n] * earlier[:, elements.other_row]).sum(axis=0)
        for _ in range(4):
            propagator[n] = carried + step / 2 * memory
            weighted = model.weights * propagator[n]
            above = weighted[:low] @ back[:, low:] + shared * weighted[low:].sum()
            self_energy = np.concatenate([forth @ weighted, above])
            direct[n], crossed[n] = elements.on_left(self_energy)
            ends = self_energy + direct[0] * propagator[n] + crossed[0] * propagator[n][elements.other_row]
            memory = (n > 0) * step * (inner + ends / 2)
    populations = propagator[-1][elements.diagonal]
    return populations / (populations @ model.weights[elements.diagonal])
