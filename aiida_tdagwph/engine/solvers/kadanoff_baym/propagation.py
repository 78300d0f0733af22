"""One propagation of the two-time function: all that it needs, its steps, and what it leaves for the observables."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats, Integers
from aiida_tdagwph.engine.control import Integrator, State, part_of
from aiida_tdagwph.engine.problem import Numerics, Problem
from aiida_tdagwph.engine.runtime.backend import Array, Backend
from aiida_tdagwph.engine.solvers.checks import divergence
from aiida_tdagwph.engine.solvers.kadanoff_baym.coherent import Coherent, coherent_part, step_times
from aiida_tdagwph.engine.solvers.kadanoff_baym.dyson import Frame, Propagators, solve_dyson
from aiida_tdagwph.engine.solvers.kadanoff_baym.model import ExcitonModel
from aiida_tdagwph.engine.solvers.kadanoff_baym.observables.occupations import Carriers
from aiida_tdagwph.engine.solvers.kadanoff_baym.operations.history import BLOCK, EVEN, ODD
from aiida_tdagwph.engine.solvers.kadanoff_baym.operations.phonon_sums import PhononSums
from aiida_tdagwph.engine.solvers.kadanoff_baym.self_energy import FanMigdal
from aiida_tdagwph.engine.solvers.kadanoff_baym.two_time import TwoTimeFunction
from aiida_tdagwph.errors import warn
from aiida_tdagwph.methods.approximations import FEEDBACK
from aiida_tdagwph.units import HBAR

FEWEST_LAGS = 12  # from which the mean energy can be told


@dataclass(frozen=True)
class Wanted:
    """How much of each new row of C is kept."""

    optical: int  # the excitons at q = 0, which are the first
    probe_lags: int = 0  # of all excitons
    luminescence_lags: int = 0  # of those at q = 0
    integrals: tuple[int, ...] = ()  # the steps up to which C is summed


@dataclass(frozen=True, eq=False)
class TwoTimeHistory:
    """For a field in units of the pump's amplitude."""

    density: Complexes  # (step, element): the incoherent ⟨ψ ψ†⟩ at the start of each step
    probe: Complexes  # (lag, step, exciton): the incoherent C(n, n − lag)
    luminescence: Complexes  # (lag, step, exciton at q = 0): likewise
    trace: Complexes  # (step, lag): the whole C, summed over the crystal's excitons
    integrals: Complexes  # (time, element, lag): the whole C, summed since the time before
    populations: Floats  # (step, state that takes the steps): the incoherent pairs in all that it stands for


class KadanoffBaymIntegrator:
    """An `Integrator`. It hands its TwoTimeHistory to `conclude`. The device is read after each `BLOCK` of steps."""

    def __init__(
        self,
        run: "Propagation",
        phonons: PhononSums,
        propagators: Propagators,
        coherent: Coherent,
        wanted: Wanted,
        conclude: Callable[[TwoTimeHistory], None],
    ) -> None:
        """With shells, the `phonons` are between those. The history is always that of the grid's excitons."""
        model, backend, shells = phonons.model, run.backend, run.model.shells
        self._model, self._coherent, self._wanted, self._backend = model, coherent, wanted, backend
        self._conclude, self._decay, self._lags = conclude, propagators.decay, propagators.lags
        self.numbers = range(steps := len(coherent.times))
        function = TwoTimeFunction(phonons, propagators, steps, run.numerics[FEEDBACK], backend)
        self._function: TwoTimeFunction | None = function  # until the end
        self._on_grid = shells.on_grid if shells else np.asarray
        self._elements = elements = shells.grid_elements if shells else model.elements
        kind = np.complex128 if backend.double else np.complex64
        self._integrals: Integers = np.array(wanted.integrals, dtype=np.int64)
        self._trace_weights = backend.put((model.weights * ~model.elements.off_diagonal)[:, None, None])
        self._done = 0  # steps
        self._unread: list[Array] = []  # the densities at the start of the steps that are not yet in the history
        self._sources = range(0), backend.zeros(0)  # some steps, and their φ̄ φ̄† as (step, diagonal, element, 1, column)
        self._history = TwoTimeHistory(
            np.zeros((steps, len(elements)), dtype=kind),
            np.zeros((wanted.probe_lags, steps, len(elements.diagonal)), dtype=kind),
            np.zeros((wanted.luminescence_lags, steps, wanted.optical), dtype=kind),
            np.zeros((steps, self._lags), dtype=complex),
            np.zeros((len(self._integrals), len(elements), self._lags), dtype=kind),
            np.zeros((steps, len(model.elements.diagonal)), dtype=np.float32),
        )

    def advance(self, number: int) -> None:
        assert self._function is not None
        if number not in self._sources[0]:
            self._prepare_sources(range(number, number + BLOCK), self._function.columns)
        step, sources = number - self._sources[0].start, self._sources[1]
        self._unread.append(self._function.density)
        self._function.advance(number, (sources[step, ODD, ...], sources[step, EVEN, ...]))
        self._done = number + 1
        if len(self._unread) == BLOCK or self._done == len(self.numbers):
            self._read_out(self._function)

    def _products(self, first: Integers, second: Integers) -> Complexes:
        """(element at q = 0, ...): φ̄ φ̄† for one of the excitons that it stands for, at these steps."""
        elements, midpoint = self._model.elements, self._coherent.midpoint
        optical, inside = slice(elements.starts[self._wanted.optical]), (second >= 0) & (first < len(midpoint))
        later, earlier = (
            midpoint[steps.clip(0, len(midpoint) - 1)[..., None], states[optical]]
            for steps, states in ((first, elements.rows), (second, elements.columns))
        )
        return np.moveaxis(later * earlier.conj() * inside[..., None] / self._model.weights[optical], -1, 0)

    def _prepare_sources(self, numbers: range, columns: int) -> None:
        steps, column = np.array(numbers)[:, None, None], np.arange(columns)
        products = self._products(steps + column, steps - column - np.array([[1], [0]]))
        sources = self._sources[1]
        if not sources.shape[0]:
            sources = self._backend.zeros(len(numbers), 2, len(self._model.elements), 1, columns)
        sources[:, :, : len(products), 0, :] = self._backend.put(np.moveaxis(products, 0, 2))
        self._sources = numbers, sources

    def _read_out(self, function: TwoTimeFunction) -> None:
        backend, xp, history, wanted = self._backend, self._backend.xp, self._history, self._wanted
        elements, at = self._model.elements, slice(self._done - len(self._unread), self._done)
        numbers = np.arange(at.start, at.stop)
        density, self._unread = backend.get(xp.concat(self._unread, axis=2))[:, 0] / self._decay, []
        history.density[at] = self._on_grid(density).T
        history.populations[at] = (density.real.T * self._model.weights)[:, elements.diagonal]
        if not (finite := np.isfinite(density).all(axis=0)).all():
            raise divergence(float(self._coherent.times[numbers[finite.argmin()]]))

        rows = function.history.latest(len(numbers), self._lags)
        if wanted.probe_lags:
            probed = backend.get(rows[..., : wanted.probe_lags]).reshape(len(elements), -1)
            history.probe[:, at] = (
                self._on_grid(probed)[self._elements.diagonal].reshape(-1, len(numbers), wanted.probe_lags).T
            )
        products = self._products(numbers[:, None], numbers[:, None] - np.arange(self._lags))
        optical = backend.get(rows[: len(products), :, : wanted.luminescence_lags])
        history.luminescence[:, at] = optical[elements.diagonal[: wanted.optical]].T

        rows[: len(products), ...] += backend.put(products)
        history.trace[at] = backend.get(xp.sum(self._trace_weights * rows, axis=0))
        intervals = np.searchsorted(self._integrals, numbers, side="right")
        for interval in np.unique(intervals[intervals < len(self._integrals)]):
            first, last = np.searchsorted(intervals, [interval, interval + 1]).tolist()
            history.integrals[interval] += self._on_grid(backend.get(xp.sum(rows[:, first:last, :], axis=1)))

    def finish(self) -> None:
        self._function, self._sources = None, (range(0), None)
        self._conclude(self._history)

    def _fingerprint(self) -> Floats:
        """It changes if the excitons come out in another order, as they may with another linear-algebra library."""
        model = self._model
        driven = np.abs(self._coherent.midpoint[:, : self._wanted.optical]).max(axis=0)
        generic = np.cos(np.arange(len(model.weights)) * math.e)
        return np.concatenate([model.energies, driven / (driven.max() + 1e-300), 1e3 * model.variances @ generic])

    def state(self) -> State:
        kept = {f"kept/{entry.name}": getattr(self._history, entry.name) for entry in fields(TwoTimeHistory)}
        motion = {} if self._function is None else self._function.state()
        unread = {f"unread/{n:02}": self._backend.get(density) for n, density in enumerate(self._unread)}
        return motion | kept | unread | {"excitons": self._fingerprint(), "done": self._done}

    def restore(self, state: State) -> None:
        known, done = self._fingerprint(), int(state["done"])
        if state["excitons"].shape != known.shape or not np.allclose(state["excitons"], known, rtol=0, atol=1e-4):
            retake_steps(self, done)
        elif done < len(self.numbers) and "correlations" not in state:  # an earlier release went row by row
            for number in range(done):
                self.advance(number)
        else:
            if self._function is not None and done < len(self.numbers):
                self._function.restore(state, done)
            state = {"kept/populations": self._history.populations} | state  # an earlier release had no use for them
            self._history = TwoTimeHistory(*(state[f"kept/{entry.name}"] for entry in fields(TwoTimeHistory)))
            self._unread = [self._backend.put(density) for _, density in sorted(part_of("unread", state).items())]
            self._done = done


def retake_steps(integrator: Integrator, count: int) -> None:
    """In place of a saved state whose excitons are others."""
    warn("the excitons here are not quite those of the checkpoint, so its steps were taken again")
    for number in range(count):
        integrator.advance(number)


@dataclass(frozen=True, eq=False)
class Propagation:
    """The convergence check changes the coefficients, the frame, the memory, and the model's shift."""

    problem: Problem
    numerics: Numerics
    model: ExcitonModel
    carriers: Carriers
    backend: Backend
    cutoff: float  # eV
    coefficients: FanMigdal
    frame: Frame
    memory: float  # fs
    handover: float = math.inf  # fs

    def stepped(self) -> FanMigdal:
        """The coefficients of the states that take the steps, with what light takes from those at q = 0."""
        shells, optical = self.model.shells, self.model.optical
        model = shells.coefficients(self.coefficients, self.memory) if shells else self.coefficients
        widths, at = np.zeros(len(model.weights)), model.elements.diagonal[: optical.low]
        widths[at] = HBAR * self.spontaneous_rates() / model.weights[at]
        return replace(model, radiative=widths)

    def spontaneous_rates(self, energies: Floats | None = None) -> Floats:
        """(..., low exciton at q = 0), 1/fs: R, at these photon `energies` (..., 1) or else at each one's line."""
        optical, radiation = self.model.optical, self.problem.radiation
        if energies is None:
            energies = optical.hamiltonian.diagonal().real[: optical.low] + (radiation.dressing if radiation else 0)
        if radiation is None:
            return energies * np.zeros(optical.low)
        return energies.clip(0) ** 3 * radiation.strengths(self.problem.system, optical.dipoles[: optical.low])

    @property
    def coherent_widths(self) -> Floats:
        """(exciton at q = 0,), eV: ħΓ. The lumped ones are only virtually excited, and have none."""
        optical, radiation = self.model.optical, self.problem.radiation
        energies = optical.hamiltonian.diagonal().real * (np.arange(len(optical.dipoles)) < optical.low)
        return radiation.widths(self.problem.system, energies, optical.dipoles) if radiation else 0 * energies

    def dressed(self, stepped: FanMigdal) -> Propagators:
        """The undamped propagators over the whole memory."""
        lags = max(int(self.memory / self.frame.step) + 1, FEWEST_LAGS)
        return solve_dyson(PhononSums(stepped, self.backend), self.frame, self.memory, lags).shortened(
            stepped.low, FEWEST_LAGS
        )

    def driven(self, undamped: Propagators, times: Floats, offset: float = 0.0) -> Coherent:
        """The coherent part at the steps with these middles, in a crystal whose gap is wider by `offset` eV."""
        damped = undamped.damped(float(self.problem.damping.coherence_decay(self.frame.step)))
        shifts = self.model.shift + offset - 0.5j * self.coherent_widths
        return coherent_part(self.problem.pump, self.model.optical, shifts, damped, times)

    def integrator(
        self, stop: float, wanted: Wanted, conclude: Callable[[Propagators, Coherent, TwoTimeHistory], None]
    ) -> KadanoffBaymIntegrator:
        """Until `stop` fs. `conclude` gets the propagators without their damping."""
        problem, frame, stepped = self.problem, self.frame, self.stepped()
        times = step_times(problem.pump, stop, frame.step)
        least = max(wanted.probe_lags, wanted.luminescence_lags, FEWEST_LAGS)
        lags = max(min(len(times), int(self.memory / frame.step) + 1), least)
        phonons = PhononSums(stepped, self.backend)
        undamped = solve_dyson(phonons, frame, self.memory, lags).shortened(stepped.low, least)
        propagators = undamped.damped(float(problem.damping.coherence_decay(frame.step)))
        coherent = self.driven(undamped, times)
        return KadanoffBaymIntegrator(
            self, phonons, propagators, coherent, wanted, partial(conclude, undamped, coherent)
        )

    def on_grid(self, propagators: Propagators) -> Propagators:
        """Those of the grid's excitons, each as the mean over its cell."""
        if (shells := self.model.shells) is None:
            return propagators
        names = "midpoint", "start", "self_energy"
        means: dict[str, Any] = {name: shells.on_grid(getattr(propagators, name)) for name in names}
        return replace(propagators, **means)
