"""U = exp(−iW dt/ħ) of one manifold at given times, from the potential itself."""

from dataclasses import dataclass

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats, Integers
from aiida_tdagwph.engine.runtime.backend import Array
from aiida_tdagwph.engine.solvers.splitting.exponential import Exponential
from aiida_tdagwph.engine.solvers.splitting.phonons.potential import WindowPotential
from aiida_tdagwph.engine.solvers.splitting.planes import put_real
from aiida_tdagwph.engine.terms.phonons import Oscillators
from aiida_tdagwph.units import HBAR

LOSS = 2.5e-7  # of the norm in each fs, that an approximation may cost in single precision
PHASE_ERROR = 0.002  # of a kick at a node in single precision, over θ²


def kick_errors(squares: Floats, step: float) -> tuple[float, float]:
    """What the exponential at a node may be off by, in size and in phase. The first ripples, and averages out."""
    return 2 * LOSS * step, PHASE_ERROR * float(squares.sum()) * (step / HBAR) ** 2 + LOSS * step


@dataclass(frozen=True)
class KickRule:
    """How the potential becomes a kick."""

    step: float  # fs
    weight: float = 1.0  # the Z of `excitons.blocks`
    commutator: bool = False  # whether the splitting's error is removed at each instant, or only on average


@dataclass(frozen=True, eq=False)
class _States:
    """Those among which one propagator acts."""

    shifts: Array  # (row,): what joins the diagonal of the exponent
    order: Array  # (state,): where each is among the rows and their partners
    factors: tuple[Array, Array]  # (state,): what multiplies the propagator's rows, and its columns


class NodeKicks:
    """Among the kept states, and among the `low` ones of those alone. `amplitudes` are (batch, q, mode).

    Each member of a team exponentiates one of `team.size` times, and gets its own rows of all.
    """

    def __init__(self, potential: WindowPotential, amplitudes: Complexes, rule: KickRule, low: Integers | None) -> None:
        self._potential, self._rule, self._batch = potential, rule, len(amplitudes)
        self._backend, coupling = potential.backend, potential.coupling
        self._oscillators = Oscillators(amplitudes.swapaxes(0, 1), potential.energies[:, None], self._backend)
        self._scale, shifts = rule.weight * rule.step / HBAR, potential.shifts(0.0 if rule.commutator else rule.step)
        radius = (potential.largest + np.abs(potential.shifts(rule.step)).max()) * rule.step / HBAR
        errors = kick_errors(potential.squares, rule.step)
        self._exponential = Exponential(radius, self._backend, errors, coupling.planes.algebra)
        states = coupling.columns[:, : coupling.rows]
        chosen = [np.ones(coupling.rows, dtype=bool)]
        if low is not None:
            chosen.append(np.isin(states[0], np.sort(states.ravel())[low]))
        self._narrowed = None if low is None else potential.narrowing(chosen[1])
        self._states = [self._arrange(np.flatnonzero(rows), shifts) for rows in chosen]
        self.sizes = [int(rows.sum()) * len(states) for rows in chosen]

    def _arrange(self, rows: Integers, shifts: Floats) -> _States:
        """What a Kramers pair shares of its shifts joins the exponent. The rest is tiny, and acts on both sides."""
        backend, coupling, shifts = self._backend, self._potential.coupling, shifts[:, rows] * self._scale
        halves, phases = np.exp(-0.5j * (shifts - shifts.mean(axis=0))), coupling.phases[:, rows]
        order = np.argsort(coupling.columns[:, rows].ravel())
        left, right = (backend.put((halves * turns).ravel()[order]) for turns in (phases, phases.conj()))
        return _States(put_real(shifts.mean(axis=0), backend), backend.put(order), (left, right))

    def __call__(self, times: list[float]) -> list[Array]:
        """For each of the `sizes`, flat: (time, batch, row of this member, real or imaginary part, state)."""
        backend, xp, potential, coupling = self._backend, self._backend.xp, self._potential, self._potential.coupling
        amplitudes = self._oscillators.at(times)
        amplitudes = xp.reshape(amplitudes, (amplitudes.shape[0], -1, amplitudes.shape[3]))
        rows = backend.exchange(
            coupling.conjugate_rows(amplitudes), *self._shares(coupling.rows, coupling.columns.size)
        )
        potentials = [potential.folded(xp.reshape(rows, (self._batch, coupling.rows, *coupling.columns.shape)))]
        del rows
        if self._rule.commutator:
            potentials[0] += potential.splitting_error(potentials[0], self._rule.step)
        if self._narrowed is not None:
            potentials.append(self._narrowed(potentials[0]))
        return [self._exponentiate(potentials.pop(0), states) for states in self._states]

    def _exponentiate(self, potential: Array, states: _States) -> Array:
        backend, xp, rows = self._backend, self._backend.xp, potential.shape[-1]
        exponent = xp.reshape(potential, (-1, self._batch, rows * rows))
        exponent *= self._scale
        exponent[0, :, :: rows + 1] += states.shifts
        exponent = xp.reshape(exponent, (-1, self._batch, rows, rows))
        kick = self._arranged(*self._exponential.cosine_and_sine(exponent), states)
        ours, theirs = self._shares(kick.shape[1], 2 * self._batch * kick.shape[1])
        return backend.exchange(kick, theirs, ours)

    def _arranged(self, cosine: Array, sine: Array, states: _States) -> Array:
        """U as (batch, row, real or imaginary part, state), in the order and the gauge of the System's states."""
        xp, planes, size = self._backend.xp, self._potential.coupling.planes, states.order.shape[0]
        if (loops := self._backend.compiled("products", self._backend.double)) is not None:
            kick, units = np.empty((self._batch, size, 2, size), loops.real), planes.algebra.units.astype(loops.complex)
            for member, into in enumerate(kick):
                parts = (np.ascontiguousarray(part[:, member]) for part in (cosine, sine))
                loops(
                    "arrange_kick", into, *parts, sine.shape[-1], *units.shape[:2], units, states.order, *states.factors
                )
            return kick
        kick = planes.as_matrix(cosine, sine)
        if len(self._potential.coupling.columns) > 1:
            kick = xp.take(xp.take(kick, states.order, axis=1), states.order, axis=2)
            kick *= states.factors[0][:, None]
            kick *= states.factors[1]
        return xp.stack([xp.real(kick), xp.imag(kick)], axis=2)

    def _shares(self, rows: int, length: int) -> tuple[list[int], list[int]]:
        """The numbers in this member's rows of each member's matrix, and in each member's rows of one."""
        team = self._backend.team
        return [team.counts(rows)[team.rank] * length] * team.size, [count * length for count in team.counts(rows)]
