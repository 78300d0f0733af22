"""The rates between the dressed states, from the Kadanoff-Baym equation for a C that changes slowly:

    C_b(y) = |U_b(y)|² Σ_a ∫ K_ab(y′ − y) C_a(y′) dy′

Each spectral function has a *real* part, from a few kT below its line upwards, and a *virtual* part below that. A
doorway is all virtual. A dressed state a is its real part with the thermal shape p_a ∝ A_a exp(−y/kT), and the cloud
c_a = |U|² K p_a that this feeds in the virtual parts. It goes to b with one phonon, or with two through its cloud:

    ħ W(a → b) / 2π = A_b K p_a + A_b K c_a,    with the real part of A_b

Both terms keep detailed balance. The occupations and the light also count the cloud that c_a feeds in turn, so the
equilibrium is the two-time solver's A exp(−y/kT), but for clouds of three phonons.
Exchange joins the halves of a doublet at the rate that their coherence would give.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from aiida_tdagwph.crystal.arrays import Complexes, Floats, Integers
from aiida_tdagwph.engine.cost.stopwatch import skim
from aiida_tdagwph.engine.solvers.kadanoff_baym.dyson import Propagators
from aiida_tdagwph.engine.solvers.kadanoff_baym.long_times.spectra import DressedStates, spectral_masses
from aiida_tdagwph.engine.solvers.kadanoff_baym.self_energy import FanMigdal, line_width
from aiida_tdagwph.units import HBAR

CHUNK = 32  # nodes whose clouds are held at once
REACH = 0.2  # eV to each side of the low states, over which their spectra are followed
LAST_TURN = 3.0  # radians in a step
LINE = 0.2  # of a spectral function lies below what counts as its line
MARGIN = 3.0  # kT below its line, where the real part begins
COLDEST = 2.0  # K; rates at a lower temperature are those at this one
NOISE = 0.01  # of a state's largest width; the self-energy's cut in time leaves less than this
LONGEST_DETOUR = 3.0  # the most by which ways through further clouds raise a rate through one
NEGLIGIBLE = 1e-14  # of a shape; smaller numbers would be slow in single precision


@dataclass(frozen=True, eq=False)
class Rates:
    """For one pair in each dressed state, which are the low states."""

    rates: Floats  # (state, final state), 1/fs
    log_weights: Floats  # (state,): the logarithm of its share in equilibrium, up to a constant
    density: Floats  # (state, element): the occupation of one exciton of those that an element stands for
    spectrum: Floats  # (state, node): C, summed over the crystal's excitons
    optical: Floats  # (state, exciton at q = 0, node): C


class Kinetics:
    """C is that of the steps' midpoints, summed around each of the `turns`."""

    def __init__(self, model: FanMigdal, undamped: Propagators, memory: float) -> None:
        bath, frame, elements = model.bath, undamped.frame, model.elements
        self._model, self._memory = model, memory
        self._bath = replace(bath, temperature=max(bath.temperature, COLDEST))
        self.count = int(elements.rows[model.low - 1]) + 1
        self.weights = model.weights[elements.diagonal]  # (state,)

        dressed, coldness, low = DressedStates.of(model, undamped), self._bath.coldness, slice(self.count)
        self._spacing = line_width(memory) / 2
        ends = frame.turns(np.array([dressed.levels[low].min() - REACH, dressed.levels[low].max() + REACH]))
        first, last = ends.clip(-LAST_TURN, LAST_TURN).tolist() if coldness else (-LAST_TURN, LAST_TURN)
        self.turns: Floats = np.arange(first, last, self._spacing * frame.rate)
        self.stretch = np.cos(self.turns / 2) ** -2  # the pairs in a wave, over its C
        denominators, heights = dressed.denominators(self.turns), self.turns / frame.rate
        masses = spectral_masses(denominators, self._spacing, coldness)
        spectral = dressed.by_state(masses)

        sums = np.cumsum(spectral * self.stretch, axis=1)
        lines = heights[(sums > LINE * sums[:, -1:]).argmax(axis=1)]
        lines = np.minimum(lines, lines[elements.partners])
        real = (heights - lines[:, None] + 1.5 * self._spacing) * coldness >= -MARGIN
        real[self.count :] = False
        self._real = (spectral * real * self.weights[:, None])[low]  # (state, node): in all that it stands for
        self._virtual = self._spacing * dressed.by_state(np.abs(denominators) ** -2) * ~real  # |U|² dy
        self._widths = dressed.by_state(2 * denominators.imag)

        with np.errstate(divide="ignore"):
            logarithms = np.log(self._real) - coldness * heights
        self._log_sums = special.logsumexp(logarithms, axis=1)
        self._shapes = np.exp(logarithms - self._log_sums[:, None])  # p
        self._coherence = (self._shapes * (dressed.between_halves(masses) / spectral)[low]) @ self.stretch
        self._sizes = self._shapes @ self.stretch  # the pairs in p and its first cloud, once `rates` has added that
        self._strengths = [_between_states(model, model.absorption, model.emission)]
        if model.emission is not model.absorption:
            self._strengths.append(_between_states(model, model.emission, model.absorption))

    def rates(self, optical: int) -> Rates:
        """`optical` is the number of excitons at q = 0, which are the first states."""
        count, elements, low, each = self.count, self._model.elements, slice(self.count), np.arange(self.count)
        rates, numbers = np.zeros((count, count)), np.zeros((count, len(self.weights)))
        spectrum, emitters = self._shapes.copy(), np.zeros((count, optical, len(self.turns)))
        numbers[each, each] = self._shapes @ self.stretch
        emitters[each[:optical], each[:optical]] = self._shapes[:optical] / self.weights[:optical, None]
        second, capacities = np.zeros_like(numbers), self._virtual * self.stretch * self.weights[:, None]
        for nodes in self._chunks():
            sources, fed = self._scattered(self._shapes, nodes)
            finals, onward = self._scattered(self._real, nodes, backwards=True)
            rates[sources] += np.einsum("abk,bk->ab", fed[:, low], self._real[:, nodes].astype(np.float32))
            fed *= self._virtual[:, nodes].astype(np.float32)
            emitters[sources, :, nodes] += fed[:, :optical]
            fed *= self.weights[:, None].astype(np.float32)
            numbers[sources] += fed @ self.stretch[nodes].astype(np.float32)
            spectrum[sources, nodes] += fed.sum(axis=1)
            emitters[sources] += self._fed_in_turn(fed, nodes, optical) * self._virtual[:optical]
            clouds, feeding = self._scattered(capacities, nodes, backwards=True)
            second[np.ix_(sources, clouds)] += np.tensordot(fed, feeding, ((1, 2), (1, 2)))
            # What a cloud loses to other clouds is taken to end where its direct losses do.
            floor = NOISE * self._widths.max(axis=1, keepdims=True)
            detours = (self._widths[:, nodes] + floor) / (2 * math.pi * onward.sum(axis=0) + floor)
            fed *= detours.clip(1, LONGEST_DETOUR).astype(np.float32)
            rates[np.ix_(sources, finals)] += np.tensordot(fed, onward, ((1, 2), (1, 2)))
        self._sizes, numbers = numbers.sum(axis=1), numbers + second
        sizes = numbers.sum(axis=1)
        spectra = spectrum / self._sizes[:, None], emitters / sizes[:, None, None]

        density = np.zeros((count, len(elements)))
        density[:, elements.diagonal] = numbers / self.weights
        paired = np.flatnonzero(elements.paired[low])
        for element in (elements.beside[paired], elements.flipped[elements.beside[paired]]):
            density[paired, element] = self._coherence[paired] / (2 * self.weights[paired])
        scale, log_weights = 1 / sizes[:, None], self._log_sums + np.log(sizes)
        joined = self._with_exchange(2 * math.pi / HBAR * scale * rates, numbers[each, each] / sizes)
        return Rates(_balanced(joined, log_weights), log_weights, scale * density, *spectra)

    def correlations(self, populations: Floats, lags: int) -> Complexes:
        """C(n, n − lag) as (lag, column, state), for the `populations` (column, dressed state). It follows `rates`."""
        populations, waves = populations / self._sizes, self.waves(lags).astype(np.complex64)
        total = np.zeros((len(populations), len(self.weights), lags), dtype=np.complex64)
        total[:, : self.count] = populations[..., None] * ((self._shapes / self.weights[: self.count, None]) @ waves)
        for nodes in self._chunks():
            sources, fed = self._scattered(self._shapes, nodes)
            clouds = np.tensordot(populations[:, sources].astype(np.float32), fed, 1)
            total += ((clouds * self._virtual[:, nodes].astype(np.float32)) @ waves[nodes].view(np.float32)).view(
                np.complex64
            )
        return np.moveaxis(total, 2, 0)

    def waves(self, lags: int) -> Complexes:
        """(node, lag): from C at the nodes to C(n, n − lag)."""
        return np.exp(-1j * np.outer(self.turns, np.arange(lags)))

    def _chunks(self) -> Iterator[slice]:
        return (slice(start, start + CHUNK) for start in skim(range(0, len(self.turns), CHUNK), "rates"))

    def _scattered(self, shapes: Floats, nodes: slice, backwards: bool = False) -> tuple[Integers, Floats]:
        """The states a that reach these nodes, and K times their `shapes` as (a, state, node), in eV.

        The pair goes from a to the node, or else `backwards`.
        """
        numbers, near = np.arange(len(self.turns)), self._near(nodes)
        sources = np.flatnonzero(shapes[:, near].sum(axis=1) > 1e-7 * shapes.sum(axis=1))
        losses = self._spacing * (numbers[near, None] - numbers[nodes]) * (-1 if backwards else 1)
        found = np.zeros((len(sources), len(self.weights), losses.shape[1]), dtype=np.float32)
        for lines, squares in zip(self._lines(losses), self._strengths[:: -1 if backwards else 1], strict=True):
            by_line = _single(np.tensordot(_single(shapes[sources, near]), _single(lines), (1, 1)))  # (a, line, node)
            for row, source, shape in zip(found, sources, by_line, strict=True):
                row += squares[source] @ shape
        return sources, found

    def _fed_in_turn(self, clouds: Floats, nodes: slice, count: int) -> Floats:
        """(a, state, node), eV, for the first `count` states: K times the `clouds` (a, state, one of these nodes)."""
        numbers, near = np.arange(len(self.turns)), self._near(nodes)
        found, losses = np.zeros((len(clouds), count, len(numbers))), numbers[nodes, None] - numbers[near]
        for lines, squares in zip(self._lines(self._spacing * losses), self._strengths, strict=True):
            by_line = np.tensordot(_single(clouds), squares[:, :count], (1, 0))  # (a, node, state, line)
            found[..., near] += np.tensordot(_single(by_line), _single(lines), ((3, 1), (0, 1)))
        return found

    def _near(self, nodes: slice) -> slice:
        """Those within one phonon."""
        reach = math.ceil((self._bath.lines[-1] + 6 * line_width(self._memory)) / self._spacing)
        return slice(max(nodes.start - reach, 0), nodes.stop + reach)

    def _lines(self, losses: Floats) -> list[Floats]:
        """For each of the strengths: the bath's lines at these losses in eV."""
        parts = list(self._bath.spectra(losses, self._memory))
        return parts if len(self._strengths) > 1 else [parts[0] + parts[1]]

    def _with_exchange(self, rates: Floats, residues: Floats) -> Floats:
        """Precession by the element J, which the scattering out of both halves cuts short at the rate γ/ħ."""
        model, elements = self._model, self._model.elements
        states = np.flatnonzero(elements.paired[: self.count])
        partners, residues = elements.partners[states], residues[states]
        widths = HBAR * (rates[states].sum(axis=1) + rates[partners].sum(axis=1)) / 2
        exchange, apart = model.hamiltonian[elements.beside[states]], model.energies[states] - model.energies[partners]
        rates[states, partners] += (
            2 * (residues * exchange) ** 2 * widths / HBAR / ((residues * apart) ** 2 + widths**2 + 1e-30)
        )
        return rates


def _between_states(model: FanMigdal, strengths: Floats, reverse: Floats) -> Floats:
    """(state, final state, line), eV², for the doorways too. `reverse` has the `strengths` of the way back."""
    diagonal = model.elements.diagonal
    low = diagonal[diagonal < model.low]
    whole = np.empty((len(diagonal), len(diagonal), len(strengths)), dtype=np.float32)
    whole[len(low) :, len(low) :] = model.among_doorways
    for state, element in enumerate(low):
        whole[state] = strengths[:, element, diagonal].T
        whole[len(low) :, state] = reverse[:, element, diagonal[len(low) :]].T
    return whole


def _single(values: Floats) -> Floats:
    return np.where(values > NEGLIGIBLE, values, 0).astype(np.float32)


def _balanced(rates: Floats, log_weights: Floats) -> Floats:
    """The rates towards a rarer state are lost to rounding in the cold, so they are taken from those back."""
    rarer = log_weights - log_weights[:, None]
    back = rates.T * np.exp(np.minimum(rarer, 0))
    return np.where(rarer < 0, back, np.where(rarer > 0, rates, (rates + back) / 2)) * ~np.eye(len(rates), dtype=bool)
