"""Absorption and luminescence, both from the excitons at q = 0 with their dipoles d.

    S(E) = −(1/π) Im d† U(E) d,    L(E, t) = Σ_a R_a(E) C_a(E, t) / Nk

L is the spontaneous emission of the incoherent excitons to both sides, at the rates R of `engine.terms.radiation`.
The zero-phonon lines are the maxima of the spectral functions −Im U_a(E)/π.
"""

import math

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats
from aiida_tdagwph.crystal.excitons.optical import BRIGHT, OpticalExcitons
from aiida_tdagwph.engine.control import State
from aiida_tdagwph.engine.cost.stopwatch import lap
from aiida_tdagwph.engine.instruments.absorption import Absorption
from aiida_tdagwph.engine.problem import Problem
from aiida_tdagwph.engine.solvers.kadanoff_baym.coherent import BAND, DrivenExcitons, passband
from aiida_tdagwph.engine.solvers.kadanoff_baym.dyson import Frame, Propagators, solve_dyson
from aiida_tdagwph.engine.solvers.kadanoff_baym.elements import MatrixElements
from aiida_tdagwph.engine.solvers.kadanoff_baym.model import ExcitonModel
from aiida_tdagwph.engine.solvers.kadanoff_baym.operations.phonon_sums import PhononSums
from aiida_tdagwph.engine.solvers.kadanoff_baym.propagation import Propagation, retake_steps
from aiida_tdagwph.engine.terms.radiation import Radiation
from aiida_tdagwph.errors import warn
from aiida_tdagwph.units import HBAR

TURN = 0.4  # radians in a step at the spectrum's ends
STRIDE = 32  # steps of the absorption, between which a run can stop
ROUNDED = 0.01  # eV by which a default range may pass the cut-off
CIRCULAR = np.array([[1, 1j, 0], [1, -1j, 0]]) / math.sqrt(2)
RADIATING = 1e-5  # of the strongest exciton's oscillator strength
TAPER = 3.0  # standard deviations of the Gaussian under which U is cut off


def absorption_frame(absorption: Absorption) -> Frame:
    """It has one of its own, since it reaches further in energy than the pump."""
    low, high = float(absorption.energies[0]), float(absorption.energies[-1])
    return Frame((low + high) / 2, TURN * HBAR / max((high - low) / 2, 0.15))


class AbsorptionIntegrator:
    """An `Integrator` for the response to an impulse, whose spectrum it sums as it goes. It fills `strength` with S."""

    def __init__(self, run: Propagation, absorption: Absorption, strength: Floats) -> None:
        problem, model, memory, frame = run.problem, run.model, run.memory, absorption_frame(absorption)
        self._steps = len(absorption.times(frame.step))
        stepped = model.shells.coefficients(run.coefficients, memory) if model.shells else run.coefficients
        lags = min(self._steps, int(memory / frame.step) + 1)
        propagators = solve_dyson(PhononSums(stepped, run.backend), frame, memory, lags)
        decay = float(problem.damping.coherence_decay(frame.step))
        self._excitons = DrivenExcitons(model.optical, model.shift, propagators.damped(decay))
        self._dipoles = model.optical.dipoles @ absorption.polarization
        self._turns = frame.turns(absorption.energies)
        # The frame stretches the energies by 1/cos²(x/2), so the broadening in it is narrower by as much.
        self._widths = absorption.sigma * frame.rate * np.cos(self._turns / 2) ** 2
        self._sums = np.zeros(len(self._turns), dtype=complex)
        self._strength = strength
        self._done = 0  # strides
        self.numbers = range(math.ceil(self._steps / STRIDE))

    def advance(self, number: int) -> None:
        """Each wave is exp(ixn − (wn)²/2) in step n, and goes on to the next step by two products."""
        first, squares = number * STRIDE, self._widths**2
        waves = np.exp(1j * self._turns * first - squares * first**2 / 2)
        ratios, narrowing = np.exp(1j * self._turns - squares * (first + 0.5)), np.exp(-squares)
        for step in range(first, min(first + STRIDE, self._steps)):
            self._sums += np.vdot(self._dipoles, self._excitons.step(self._dipoles * (step == 0))) * waves
            waves *= ratios
            ratios *= narrowing
        self._done = number + 1
        lap("absorption")

    def finish(self) -> None:
        self._strength[:] = -self._sums.imag / math.pi

    def state(self) -> State:
        amplitudes = {"start": self._excitons.start, "earlier": self._excitons.earlier}
        return amplitudes | {"sums": self._sums, "dipoles": self._dipoles, "done": self._done}

    def restore(self, state: State) -> None:
        """The dipoles change with the excitons' phases, as they may with another linear-algebra library."""
        dipoles, known = state["dipoles"], self._dipoles
        if dipoles.shape == known.shape and np.allclose(dipoles, known, rtol=0, atol=1e-5 * np.abs(known).max()):
            self._excitons.start, self._excitons.earlier = state["start"], state["earlier"]
            self._sums, self._done = state["sums"], int(state["done"])
        else:
            retake_steps(self, int(state["done"]))


def warn_of_ranges(problem: Problem, frame: Frame, cutoff: float) -> None:
    """Of the energies that are asked for, but lie above the `cutoff` in eV or beyond what the steps resolve."""
    for table, spectrum, fault in (
        ("absorption", problem.absorption, "a few broad lines stand for all the excitons"),
        ("luminescence", problem.luminescence, "no exciton emits"),
    ):
        if spectrum is not None and (highest := spectrum.energies[-1]) > cutoff + ROUNDED:
            warn(
                f"[{table}] is not computed above the cut-off at {cutoff:.2f} eV, where {fault}; lower "
                f"energy_max_ev, or set [solver] cutoff_ev to {highest + 0.03 - problem.lowest_exciton:.2f}"
            )
    low, high = frame.energies(BAND[0] * np.array([-1.0, 1.0]))
    if (light := problem.luminescence) is not None and (light.energies[0] < low or light.energies[-1] > high):
        warn(
            f"[luminescence] is computed only from {low:.2f} to {high:.2f} eV, and fades to zero outside; "
            "move energy_min_ev and energy_max_ev within that, or lower [solver] time_step_fs"
        )


def luminescence_spectra(
    problem: Problem, energies: Floats, model: ExcitonModel, frame: Frame, sums: Complexes
) -> Floats:
    """(polarisation, delay, energy), photons/(eV fs cell): all of them, and those of σ+ and of σ− dipoles.

    `sums` is the gated incoherent C as (lag, delay, exciton at q = 0).
    """
    system, dipoles, turns = problem.system, model.optical.dipoles[: model.optical.low], frame.turns(energies)
    parts = [dipoles, *(np.outer(dipoles @ circle, circle.conj()) for circle in CIRCULAR)]
    strengths = np.column_stack([Radiation(system.surroundings).strengths(system, part) for part in parts])
    lags = np.arange(len(sums))
    waves = np.exp(1j * np.outer(turns, lags)) * np.where(lags == 0, 1, 2) * frame.rate / (2 * math.pi)
    # Spinless bands have twice the population of one spin.
    scale = system.spin_degeneracy * problem.pump.amplitude**2 / len(system.grid) * energies**3 * passband(turns)
    return (np.tensordot(waves, sums @ strengths, 1).real.T * scale).clip(0)


def zero_phonon_lines(excitons: OpticalExcitons, undamped: Propagators) -> Floats:
    """(line,), eV: that of the lowest bright exciton first, and then those of the others that radiate."""
    strengths = (np.abs(excitons.dipoles[: excitons.low]) ** 2).sum(axis=1)
    lags, turns = np.arange(undamped.lags), np.linspace(-BAND[0], BAND[0], 4001)
    tapered = undamped.midpoint[MatrixElements(excitons.partners).diagonal] * np.exp(
        -((TAPER * lags / undamped.lags) ** 2) / 2
    )
    peaks = undamped.frame.energies(turns[(tapered @ np.exp(1j * np.outer(lags, turns))).imag.argmin(axis=1)])
    order = np.lexsort((peaks, strengths < BRIGHT * strengths.max()))
    return peaks[order[strengths[order] >= RADIATING * strengths.max()]]
