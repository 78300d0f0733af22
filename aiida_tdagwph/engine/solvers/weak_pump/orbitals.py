"""The photoemission's orbitals under a weak pump, ψ_v = Uv(t, t0) and ψ_c = P Uv(t, t0). They give

G<_cc(t1, t2) = i P(t1) Uv(t1, t2) P†(t2)
"""

from functools import partial

import numpy as np

from aiida_tdagwph.crystal.electrons.bands import Manifold
from aiida_tdagwph.engine.control import State, nested, part_of
from aiida_tdagwph.engine.instruments.probe import Probe
from aiida_tdagwph.engine.observables.bandwidth import weak_bandwidth
from aiida_tdagwph.engine.observables.photoemission import row_norms, with_norms
from aiida_tdagwph.engine.runtime.backend import Array
from aiida_tdagwph.engine.solvers.splitting.planes import as_complex
from aiida_tdagwph.engine.solvers.splitting.recording import WindowSpectrometer
from aiida_tdagwph.engine.solvers.splitting.trajectory import Trajectory
from aiida_tdagwph.engine.terms.bands import band_phases
from aiida_tdagwph.methods.approximations import SAMPLING


class LinearOrbitals:
    """Carries Uv along, and hands ψ to the spectrometer."""

    def __init__(self, trajectory: Trajectory, probe: Probe, since: float) -> None:
        problem, window, self._backend = trajectory.problem, trajectory.window, trajectory.backend
        self._amplitude, potential = problem.pump.amplitude, trajectory.scales.potential
        bandwidth = weak_bandwidth(problem, probe.pulse, window.width, potential, trajectory.numerics[SAMPLING])
        self.spectrometer = WindowSpectrometer(trajectory, probe, len(window.holes), bandwidth, self._amplitude, since)
        levels = problem.system.valence.ravel()[window.holes]
        self._phases = self._backend.put(band_phases(levels, trajectory.step)[:, None])
        self._valence = self._backend.put(np.eye(len(levels)))

    def advance(self, number: int, kick: tuple[Array, Array], pairs: tuple[Array, Array, Array]) -> None:
        """One step. `pairs` are this member's rows of P before the kick, after its electron half, and after it."""
        if self.spectrometer.first <= number <= self.spectrometer.last:
            before = self._phases * self._valence
            self._valence = self._backend.product(as_complex(*kick, self._backend), before)
            self.spectrometer.record(number, partial(self._rows, before, pairs))

    def _rows(self, valence: Array, pairs: tuple[Array, Array, Array], manifold: Manifold, rows: Array) -> Array:
        """Halfway through the kick: the mean of both sides, with the occupations that the recorder stores."""
        backend, xp, (before, half, after) = self._backend, self._backend.xp, pairs
        if manifold == "conduction":
            before, half = xp.take(before, rows, axis=0), xp.take(half, rows, axis=0)
            electrons = (row_norms(before, backend) + row_norms(half, backend)) / 2
            return with_norms(backend.multiply(before + half, valence), electrons, backend)
        rank_rows = self.spectrometer.rank_rows["valence"]
        holes = backend.total(xp.sum(backend.squares(before) + backend.squares(after), axis=0))
        full = 1 - xp.take(holes[rank_rows], rows) * (self._amplitude**2 / 2)
        return with_norms(xp.take(valence[rank_rows, :] + self._valence[rank_rows, :], rows, axis=0), full, backend)

    def state(self) -> State:
        return {"valence": self._backend.get(self._valence)} | nested("probe", self.spectrometer.state())

    def restore(self, state: State) -> None:
        self._valence = self._backend.put(state["valence"])
        self.spectrometer.restore(part_of("probe", state))
