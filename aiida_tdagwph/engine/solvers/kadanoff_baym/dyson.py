"""Dyson's equation for the propagator, in a frame that turns at the energy `centre`:

    iħ dU_a/dt = E_a U_a + ∫ Σ_a(t − s) U_a(s) ds,    U(0) = 1

The steps are the phonon average of Cayley's, ψ(n+1) − ψ(n) = −iλ (H ψ̄(n) + force), with λ = dt/ħ and ψ̄ the mean of
both ends. That conserves the number exactly. A state of any energy, however high, acts correctly on those near the
centre, and a wave that turns by x in one step has the energy (2/λ) tan(x/2). With h = iλ/2, ψ̄ responds to a force by

    R(0) = −h [1 + h (H + Σ(0))]⁻¹,    R(l) = R(0) [ Σ(j) R(l − j) − R_start(l)/h ],    summed over j ≥ 1
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats
from aiida_tdagwph.engine.cost.stopwatch import skim
from aiida_tdagwph.engine.solvers.kadanoff_baym.operations.phonon_sums import PhononSums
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
    self_energy: Complexes  # (element, lag), eV: Σ dt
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

    def survival(self, low: int) -> Floats:
        """(lag,): the largest |D U| of the first `low` elements, over that at lag 0."""
        envelope = np.abs(self.correlations[0][:, -1]) + np.abs(self.correlations[1][:, -1])
        left = np.abs(self.midpoint[:low, : len(envelope)]).max(axis=0) / self.frame.rate
        return np.pad(envelope * left, (0, self.lags - len(envelope)))

    def shortened(self, low: int, least: int) -> Self:
        """Without the lags at which D U has died out, but with at `least` so many."""
        absorbed, emitted = self.correlations
        lags = max(1 + int(np.flatnonzero(self.survival(low) > FADED).max(initial=1)), least)
        midpoint, start, self_energy = self.midpoint[:, :lags], self.start[:, :lags], self.self_energy[:, :lags]
        correlations = absorbed[:lags], emitted[:lags]
        return replace(self, midpoint=midpoint, start=start, self_energy=self_energy, correlations=correlations)


def solve_dyson(phonons: PhononSums, frame: Frame, memory: float, lags: int) -> Propagators:
    """For so many `lags`, of which those within `memory` fs feel the phonons."""
    model, elements, half = phonons.model, phonons.model.elements, 0.5j * frame.rate
    correlations = model.bath.correlations(frame.step * np.arange(min(lags, int(memory / frame.step) + 1)), memory)
    midpoint, start, self_energy, direct, crossed = np.zeros((5, len(elements), lags), dtype=complex)
    bare = ~elements.off_diagonal * (1 - half * frame.centre) + half * (
        model.hamiltonian - 0.5j * model.radiative
    )  # 1 + h H
    self_energy_at = phonons.one_by_one(*correlations)
    for lag in skim(range(lags), "Dyson", patience=2.0):
        felt = lag < len(correlations[0])
        forces = elements.convolution(direct[:, 1:lag], crossed[:, 1:lag], midpoint[:, 1:lag]) - start[:, lag] / half
        if felt and lag > 2:  # R and Σ at this lag need each other, and are iterated from this guess
            self_energy[:, lag] = 2 * self_energy[:, lag - 1] - self_energy[:, lag - 2]
        for _ in range(ITERATIONS):
            if lag == 0:
                response = -half * elements.inverse(bare + half * self_energy[:, 0])
            else:
                newest = elements.product(self_energy[:, lag], midpoint[:, 0])
                response = elements.product(midpoint[:, 0], forces + newest)
            change = np.abs(response - midpoint[:, lag]).max()
            midpoint[:, lag] = response
            if not felt:
                break
            self_energy[:, lag] = self_energy_at(lag, response)
            if change < PRECISION * abs(half):
                break
        else:
            raise NumericalError("the self-energy does not settle within a step; lower [solver] time_step_fs")
        direct[:, lag], crossed[:, lag] = elements.on_left(self_energy[:, lag])
        if lag + 1 < lags:
            start[:, lag + 1] = 2 * midpoint[:, lag] - start[:, lag]
    return Propagators(frame, midpoint, start, self_energy, correlations)
