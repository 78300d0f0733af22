"""Dyson's equation for the propagator, in a frame that turns at the energy `centre`:

    iħ dU_a/dt = E_a U_a + ∫ Σ_a(t − s) U_a(s) ds,    U(0) = 1

The steps are the phonon average of Cayley's, ψ(n+1) − ψ(n) = −iλ (H ψ̄(n) + force), with λ = dt/ħ and ψ̄ the mean of
both ends. That conserves the number exactly. A state of any energy, however high, acts correctly on those near the
centre, and a wave that turns by x in one step has the energy (2/λ) tan(x/2).
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats
from aiida_tdagwph.engine.solvers.kadanoff_baym.self_energy import FanMigdal
from aiida_tdagwph.errors import NumericalError
from aiida_tdagwph.units import HBAR

ITERATIONS = 60  # of the self-energy at one lag. Each gains about (λV/2)², a few percent
FADED = 2e-3  # of D U at lag 0
PRECISION = 2e-7  # of the propagator at the first lag


@dataclass(frozen=True)
class Frame:
    """The steps, and the frame that they are taken in."""

    centre: float  # eV
    step: float  # fs

    @property
    def rate(self) -> float:
        """λ, in 1/eV."""
        return self.step / HBAR

    def energies(self, turns: Floats) -> Floats:
        """eV: of waves that turn by so many radians in a step."""
        return self.centre + 2 / self.rate * np.tan(turns / 2)

    def turns(self, energies: Floats) -> Floats:
        """The way back."""
        return 2 * np.arctan((energies - self.centre) * self.rate / 2)


@dataclass(frozen=True, eq=False)
class Propagators:
    """The responses to a force some lags earlier. U is i/λ times the `midpoint` one, which is halved at lag 0."""

    frame: Frame
    midpoint: Complexes  # (element, lag), 1/eV: of ψ̄
    start: Complexes  # (element, lag), 1/eV: of ψ at the start of a step
    self_energy: Complexes  # (state, lag), eV: Σ dt
    correlations: tuple[Complexes, Complexes]  # (lag, line): those of the bath, up to the memory
    decay: float = 1.0  # of ψ in one step

    @property
    def lags(self) -> int:
        return self.midpoint.shape[1]

    def damped(self, decay: float) -> Self:
        """A lifetime that all states share only scales each lag."""
        scale = decay ** np.arange(self.lags)
        midpoint, start, self_energy = self.midpoint * scale, self.start * scale, self.self_energy * scale
        return replace(self, midpoint=midpoint, start=start, self_energy=self_energy, decay=decay)

    def survival(self, states: int) -> Floats:
        """(lag,): the largest |D U| of the first `states`, over that at lag 0."""
        envelope = np.abs(self.correlations[0][:, -1]) + np.abs(self.correlations[1][:, -1])
        left = np.abs(self.midpoint[:states, : len(envelope)]).max(axis=0) / self.frame.rate
        return np.pad(envelope * left, (0, self.lags - len(envelope)))

    def shortened(self, states: int, least: int) -> Self:
        """Without the lags at which D U has died out, but with at `least` so many."""
        absorbed, emitted = self.correlations
        lags = max(1 + int(np.flatnonzero(self.survival(states) > FADED).max(initial=1)), least)
        midpoint, start, self_energy = self.midpoint[:, :lags], self.start[:, :lags], self.self_energy[:, :lags]
        correlations = absorbed[:lags], emitted[:lags]
        return replace(self, midpoint=midpoint, start=start, self_energy=self_energy, correlations=correlations)


def solve_dyson(model: FanMigdal, frame: Frame, memory: float, lags: int) -> Propagators:
    """For so many `lags`, of which those within `memory` fs feel the phonons."""
    elements, states, half = model.elements, len(model.energies), 0.5j * frame.rate
    correlations = model.bath.correlations(frame.step * np.arange(min(lags, int(memory / frame.step) + 1)), memory)
    midpoint, start = np.zeros((2, len(elements), lags), dtype=complex)
    self_energy = np.zeros((len(elements), lags), dtype=complex)  # that of each element's row
    direct, crossed = np.zeros((2, len(elements)), dtype=complex)
    for lag in range(lags):
        kernels = model.kernels(*(part[lag] for part in correlations)) if lag < len(correlations[0]) else None
        known = start[:, lag] - half * (
            self_energy[:, 1:lag] * midpoint[:, lag - 1 : 0 : -1][:, : lag and lag - 1]
        ).sum(1)
        self_energy[:, lag] = 2 * self_energy[:, lag - 1] - self_energy[:, lag - 2] if kernels and lag > 2 else 0
        for _ in range(ITERATIONS):
            if lag == 0:
                diagonal = 1 + half * (model.energies - frame.centre + self_energy[:states, 0])
                inverse = elements.inverse(diagonal, half * model.exchange)
                (direct, crossed), response = elements.factors(inverse), -half * inverse
            else:
                driven = known - half * self_energy[:, lag] * midpoint[:, 0]
                response = direct * driven + crossed * driven[elements.mates]
            change, midpoint[:, lag] = np.abs(response - midpoint[:, lag]).max(), response
            if kernels is None:
                break
            self_energy[:, lag] = _self_energy(model, kernels, response[:states])[elements.rows]
            if change < PRECISION * abs(half):
                break
        else:
            raise NumericalError("the self-energy does not settle within a step; lower [solver] time_step_fs")
        if lag + 1 < lags:
            start[:, lag + 1] = 2 * midpoint[:, lag] - start[:, lag]
    return Propagators(frame, midpoint, start, self_energy[:states], correlations)


def _self_energy(model: FanMigdal, kernels: tuple[Complexes, Complexes], response: Complexes) -> Complexes:
    forth, back = kernels
    weighted = (model.weights * response).astype(forth.dtype)
    return np.concatenate([forth @ weighted, weighted[: model.low] @ back[:, model.low :]])
