"""Strang's splitting for the whole equation, with the static propagators of the weak pump.

A step is half a step of the free bands F, a `Rotation`, the other half, and the phonons' kick. The rotation's X
is what the exact linear step S would add to the P that the rotation passes through on average:

    X = F⁻¹ S F⁻¹ Q − Q,    Q = ⟨P⟩ − X/2

For a weak pump Q = P, and the step is that of `integrators`. At any field it is symmetric in time, so of second
order, and ⟨P⟩ makes it keep the number of electrons. The equation for X is solved by iteration.

While the carriers are dilute, the midpoint rule takes the rotation's place: ⟨P⟩ is the mean of P before and after.
It too is of second order and keeps the number of electrons, with 6 matrix products in place of 26.
"""

from functools import partial
from itertools import pairwise

import numpy as np

from aiida_tdagwph.crystal.electrons.bands import MANIFOLDS, Manifold
from aiida_tdagwph.engine.control import State, nested, part_of
from aiida_tdagwph.engine.instruments.probe import Probe
from aiida_tdagwph.engine.observables.bandwidth import Bandwidth
from aiida_tdagwph.engine.observables.photoemission import density_root, with_norms
from aiida_tdagwph.engine.runtime.backend import Array, Backend
from aiida_tdagwph.engine.solvers import checks
from aiida_tdagwph.engine.solvers.full.accuracy import dilute_limit
from aiida_tdagwph.engine.solvers.full.rotation import Density, Rotation, purity_error
from aiida_tdagwph.engine.solvers.splitting.recording import Recorder, WindowSpectrometer
from aiida_tdagwph.engine.solvers.splitting.trajectory import TooCoarse, Trajectory
from aiida_tdagwph.engine.terms.bands import band_phases
from aiida_tdagwph.methods.approximations import DRIFT

REFINEMENTS = 3  # how often a step of the solver's own choice may be halved
STRIP = 64  # rows of a triangular product, at least


def series_order(double: bool) -> int:
    """Of a rotation, which then stays unitary to the precision."""
    return 8 if double else 4


def strips(size: float) -> int:
    """How many strips of rows make up the triangle of a Hermitian product."""
    return int(np.clip(size // STRIP, 1, 6))


def _half_phases(trajectory: Trajectory, manifold: Manifold) -> np.ndarray:
    """(..., state, 1): half a step of the free bands."""
    levels = trajectory.problem.system.levels(manifold).ravel()[trajectory.window.kept(manifold)]
    return band_phases(levels, trajectory.step / 2).reshape(*trajectory.window.shape[:-2], -1, 1)


def _transformed(kick: Array, carriers: Array, adjoint: Array, backend: Backend) -> Array:
    """U c U†. It is Hermitian, so a rank that works alone needs only a triangle of the second product."""
    size = kick.shape[0]
    if backend.team.size > 1 or strips(size) == 1:
        return backend.product(kick, carriers, adjoint)
    left, result = kick @ carriers, backend.xp.empty_like(carriers)
    for start, stop in pairwise(np.linspace(0, size, 1 + strips(size), dtype=int).tolist()):
        result[start:stop, start:] = strip = left[start:stop, :] @ adjoint[:, start:]
        if stop < size:
            result[stop:, start:stop] = backend.adjoint(strip[:, stop - start :])
    return result


class NonlinearIntegrator:
    """ρ under the pump. X is corrected `iterations` times in each step."""

    def __init__(self, trajectory: Trajectory, iterations: int, bandwidth: Bandwidth | None) -> None:
        self._trajectory = trajectory
        self._iterations = iterations
        problem = trajectory.problem
        backend = trajectory.backend
        self._kicks, self._order = trajectory.kicks(problem.start), series_order(backend.double)
        conduction, valence = (_half_phases(trajectory, manifold) for manifold in MANIFOLDS)
        decay = problem.damping.population_decay(trajectory.step / 2)
        dephasing = problem.damping.coherence_decay(trajectory.step / 2)
        blocks = (conduction, conduction, decay), (conduction, valence, dephasing), (valence, valence, decay)
        free = [left * right.conj().swapaxes(-1, -2) * damping for left, right, damping in blocks]
        self._free, self._back = Density(*map(backend.put, free)), backend.put(1 / free[1])
        self.density = Density(*(backend.zeros(*factors.shape) for factors in free))
        self._recorder = Recorder(problem, trajectory.window, trajectory.dynamics, trajectory.index, backend)
        self._probe = _NonlinearOrbitals(trajectory, problem.probe, bandwidth) if problem.probe and bandwidth else None
        self._limit = dilute_limit(problem, trajectory.numerics, trajectory.scales, trajectory.step)
        self._per_output = round(problem.interval / trajectory.step)
        first, last = trajectory.excitons.pumped.start + 1, self._per_output * (problem.outputs - 1)
        if self._probe is not None:
            first, last = min(first, self._probe.spectrometer.first), max(last, self._probe.spectrometer.last)
        self.numbers = range(first, last + 1)

    def advance(self, number: int) -> None:
        trajectory, lit = self._trajectory, number > self._trajectory.excitons.pumped.start
        kicks = {manifold: kick.whole(number) for manifold, kick in self._kicks.items()}
        before, rotation = self.density, None
        if lit:
            middle = self._half_step(self.density)
            rotation, middle = (self._midpoint if self._limit else self._rotated)(middle, number - 1)
            before = self._half_step(middle)
            self.density = self._kicked(before, kicks) if kicks else before
        if self._probe is not None:
            self._probe.advance(number, rotation, kicks, (before, self.density))
        output, remainder = divmod(number, self._per_output)
        if lit and remainder == 0 and output < trajectory.problem.outputs:
            diagonal = trajectory.backend.xp.linalg.diagonal
            self._recorder.record(output, [(diagonal(c), pairs, diagonal(h)) for c, pairs, h in (before, self.density)])
            self._check(output)

    def _half_step(self, density: Density) -> Density:
        return Density(*(block * free for block, free in zip(density, self._free, strict=True)))

    def _rotation(self, pairs: Array, number: int) -> Rotation:
        """From Q."""
        trajectory = self._trajectory
        increment = trajectory.excitons(pairs * self._back, number) * self._back
        increment -= pairs
        return Rotation(increment, trajectory.problem.pump.amplitude, trajectory.backend)

    def _rotated(self, density: Density, number: int) -> tuple[Rotation, Density]:
        rotation = self._rotation(density.pairs, number)
        for _ in range(self._iterations):
            rotation = self._rotation(rotation.mean_pairs(density) - rotation.increment * 0.5, number)
        return rotation, rotation.apply(density, self._order)

    def _midpoint(self, density: Density, number: int) -> tuple[Rotation, Density]:
        """Blocking is of first order in the occupation, so X and the carriers may enter it uncorrected."""
        rotation = self._rotation(density.pairs, number)
        electrons, holes = rotation.carriers(density.pairs * 0.5 + rotation.increment * 0.25)
        electrons += density.electrons
        holes += density.holes
        half = rotation.blocking(electrons, holes, 0.5)
        pairs = density.pairs + half
        rotation = self._rotation(pairs, number)
        electrons, holes = rotation.carriers(pairs + rotation.increment * 0.5)
        electrons += density.electrons
        holes += density.holes
        pairs += rotation.increment
        pairs += half
        return rotation, Density(electrons, pairs, holes)

    def _kicked(self, density: Density, kicks: dict[Manifold, Array]) -> Density:
        backend, (conduction, valence) = self._trajectory.backend, (kicks[manifold] for manifold in MANIFOLDS)
        back = backend.adjoint(valence)
        return Density(
            _transformed(conduction, density.electrons, backend.adjoint(conduction), backend),
            backend.product(conduction, density.pairs, back),
            _transformed(valence, density.holes, back, backend),
        )

    def _check(self, output: int) -> None:
        trajectory, at = self._trajectory, (self._trajectory.index, slice(output + 1))
        drift = checks.number_drift(trajectory.problem, trajectory.dynamics.electrons[at], last_only=True)
        sound = checks.within_pauli(trajectory.dynamics.electrons[trajectory.index, output])
        if trajectory.numerics.time_step is None and trajectory.refinements < REFINEMENTS:
            if drift > DRIFT.budget / 2 or not sound:
                raise TooCoarse
        elif not sound:
            raise checks.divergence(trajectory.problem.times[output])
        trajectory.check_rim()
        self._check_density(output)

    def _check_density(self, outputs: int | slice) -> None:
        """Give up the midpoint rule if the phonons have let the crystal absorb more than was foreseen."""
        dynamics, at = self._trajectory.dynamics, (self._trajectory.index, outputs)
        if max(dynamics.electrons[at].max(), dynamics.holes[at].max()) > self._limit:
            self._limit = 0.0

    def finish(self) -> None:
        trajectory, backend = self._trajectory, self._trajectory.backend
        if self._probe is not None:
            self._probe.spectrometer.finish()
        if not trajectory.problem.damping.present:
            error = purity_error(self.density, trajectory.problem.pump.amplitude, backend)
            trajectory.dynamics.purity_error[trajectory.index] = error

    def state(self) -> State:
        state = {name: self._trajectory.backend.get(block) for name, block in self.density._asdict().items()}
        return state if self._probe is None else state | self._probe.state()

    def restore(self, state: State) -> None:
        self.density = Density(*(self._trajectory.backend.put(state[name]) for name in Density._fields))
        self._check_density(slice(None))
        if self._probe is not None:
            self._probe.restore(state)


class _NonlinearOrbitals:
    """Carries the propagator U of H along, and hands ψ = ρ^½ U to the spectrometer.

    Without damping ρ projects on the columns of U that began in the valence bands, so ψ is just those.
    """

    def __init__(self, trajectory: Trajectory, probe: Probe, bandwidth: Bandwidth) -> None:
        self._backend, self._scale = trajectory.backend, trajectory.problem.pump.amplitude
        *points, electrons, holes = trajectory.window.shape
        self._damped, self._order = trajectory.problem.damping.present, series_order(trajectory.backend.double)
        start = np.eye(electrons + holes)[:, 0 if self._damped else electrons :] * np.ones((*points, 1, 1))
        self._blocks = [trajectory.backend.put(block) for block in np.split(start, [electrons], axis=-2)]
        self._phases = [trajectory.backend.put(_half_phases(trajectory, manifold)) for manifold in MANIFOLDS]
        self.spectrometer = WindowSpectrometer(trajectory, probe, start.shape[-1], bandwidth)

    def advance(
        self, number: int, rotation: Rotation | None, kicks: dict[Manifold, Array], sides: tuple[Density, Density]
    ) -> None:
        """One step. `sides` are ρ before the kick and after it."""
        if not self._damped or self.spectrometer.first <= number:
            if number > self.spectrometer.last:
                return
            blocks = self._half_step(self._blocks)
            if rotation is not None:
                blocks = list(rotation.orbitals(blocks[0], blocks[1], self._order))
            blocks = self._half_step(blocks)
            self._blocks = self._kicked(blocks, kicks)
            if self.spectrometer.wants(number):
                before = self._weighted(blocks, sides[0]) if self._damped else blocks
                after = self._kicked(before, kicks) if self._damped else self._blocks
                self.spectrometer.record(number, partial(self._rows, before, after, sides))

    def _half_step(self, blocks: list[Array]) -> list[Array]:
        return [block * phases for block, phases in zip(blocks, self._phases, strict=True)]

    def _kicked(self, blocks: list[Array], kicks: dict[Manifold, Array]) -> list[Array]:
        if not kicks:
            return blocks
        return [
            self._backend.product(kicks[manifold], block) for manifold, block in zip(MANIFOLDS, blocks, strict=True)
        ]

    def _weighted(self, blocks: list[Array], density: Density) -> list[Array]:
        """ρ^½ U. The root is taken in double precision, since ρ has eigenvalues near 1 beside tiny ones."""
        backend, xp, scale, electrons = self._backend, self._backend.xp, self._scale, blocks[0].shape[-2]
        c, pairs, h = (xp.astype(block, xp.complex128) for block in density)
        valence = xp.eye(h.shape[-1], dtype=h.dtype, device=backend.device) - h * scale**2
        rows = [c * scale**2, pairs * scale], [backend.adjoint(pairs) * scale, valence]
        root = density_root(xp.concat([xp.concat(row, axis=-1) for row in rows], axis=-2), backend)
        whole = backend.product(xp.astype(root, backend.dtype), xp.concat(blocks, axis=-2))
        return [whole[..., :electrons, :], whole[..., electrons:, :]]

    def _rows(
        self, before: list[Array], after: list[Array], sides: tuple[Density, Density], manifold: Manifold, rows: Array
    ) -> Array:
        """Halfway through the kick: the mean of both sides, with the occupations that the recorder stores."""
        backend = self._backend
        xp = self._backend.xp
        rank_rows = self.spectrometer.rank_rows[manifold]
        place = MANIFOLDS.index(manifold)
        first, second = (xp.real(xp.linalg.diagonal(side[2 * place])) for side in sides)
        carriers = xp.take(xp.reshape(first + second, (-1,))[rank_rows], rows) * (self._scale**2 / 2)
        orbitals = xp.reshape(before[place] + after[place], (-1, before[place].shape[-1]))
        return with_norms(xp.take(orbitals[rank_rows, :], rows, axis=0), 1 - carriers if place else carriers, backend)

    def state(self) -> State:
        blocks = {
            f"orbitals/{name}": self._backend.get(block) for name, block in zip(MANIFOLDS, self._blocks, strict=True)
        }
        return blocks | nested("probe", self.spectrometer.state())

    def restore(self, state: State) -> None:
        self._blocks = [self._backend.put(state[f"orbitals/{name}"]) for name in MANIFOLDS]
        self.spectrometer.restore(part_of("probe", state))
