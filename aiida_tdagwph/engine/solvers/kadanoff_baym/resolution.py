"""The solver's own choice of cut-off, memory and step."""

import math
from dataclasses import dataclass

from aiida_tdagwph.engine.problem import Numerics, Problem
from aiida_tdagwph.engine.solvers.kadanoff_baym.dyson import Frame
from aiida_tdagwph.engine.solvers.kadanoff_baym.self_energy import line_width
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.methods.approximations import (
    CLOUD_SAMPLE,
    CUTOFF,
    DOORWAY_GRID,
    DOORWAY_SAMPLE,
    DOORWAYS,
    HANDOVER,
    MEMORY,
    SCATTERING_GRID,
    SHELLS,
    SYMMETRY,
    TWO_TIME_STEP,
    WEAK_PAIRS,
)
from aiida_tdagwph.methods.solvers import FEWEST_INSIDE, LONG_RUN
from aiida_tdagwph.units import BOLTZMANN, HBAR

HEADROOM = 0.15  # eV from the pump to the cut-off, before the heat is added
CLASSICAL_HEAT = 0.1  # eV that classical phonons are given room to add
FEW_PAIRS = 400  # in all; so small a crystal needs no cut-off, and its long-lived beats need short steps
USUAL_MEMORY = 480.0  # fs at 100 K. The phonons' lines are then 5 meV wide
LONGEST_MEMORY = {False: 800.0, True: 1600.0}  # fs, without shells and with. Narrow lines would miss a grid's levels
SETTLING = 1500.0  # fs after the pump, or one memory if that is longer, from which on rates describe a long run
THICKER = 2.0  # the shells of the companion on a coarser grid
FIRST_EXCITED = 0.4  # of the binding energy; no 2s or 2p state of a sheet lies closer to the 1s state
TURN = 0.7  # radians that the occupied energies turn in one step, at the most
KICK = 0.6  # radians that the phonon potential turns an exciton in one step


@dataclass(frozen=True)
class Resolution:
    """What is fixed before any exciton is known."""

    cutoff: float  # eV: the highest exciton that is kept as it is
    memory: float  # fs
    handover: float  # fs: when rates take over from the steps, or infinity if they never do
    symmetric: bool  # whether one momentum of each star stands for the others
    inner_side: int  # the fewest points along an axis of the inner grid
    scattering_side: int  # likewise, of the part of it on which the couplings and doorways are summed
    doorways: int  # at each of their momenta
    doorway_side: int  # the fewest of those momenta along an axis
    parents: int  # the low excitons from which the doorways are chosen
    clouds: int  # the low excitons whose phonon clouds give the crossed phonon lines
    dropped: float  # of an exciton's weight, in its matrix elements
    shells: tuple[float, float] | None  # the eV of a valley's first shell, and what multiplies the widths of all
    shared: bool  # whether the excitons and couplings are kept for other runs


def choose_resolution(problem: Problem, numerics: Numerics) -> Resolution:
    """The cut-off lies above all that the pump and the heat can fill, and above the absorption that is asked for."""
    temperature = problem.temperature or 0.0
    pumped = max(problem.pump.photons[1], problem.lowest_exciton)
    cutoff = pumped + max(HEADROOM, 1.8 * problem.pump.beat) + 2 * _heat(problem) + numerics[CUTOFF]
    if problem.absorption is not None:
        cutoff = max(cutoff, float(problem.absorption.energies[-1]) + 0.02)
    if _is_tiny(problem):
        cutoff = math.inf
    if numerics.cutoff is not None:
        cutoff = problem.lowest_exciton + numerics.cutoff
        if cutoff < pumped + problem.pump.beat:
            raise InputError(
                f"[solver] cutoff_ev = {numerics.cutoff:g} leaves out excitons that the pump reaches; it counts from "
                f"the lowest exciton, and must be at least {pumped + problem.pump.beat - problem.lowest_exciton:.2f}"
            )
    # The phonons' lines must be narrow beside kT in the cold. In the warm the soft modes are strong, and a wide line
    # would let them take up too much energy. Classical phonons have neither balance to keep.
    warmth = max(temperature, 1) / 100
    memory = min(USUAL_MEMORY * max(1 / warmth, warmth**0.3), LONGEST_MEMORY[numerics.shells])
    memory = numerics.memory or (memory if problem.quantum else 300.0) * numerics[MEMORY]
    thickness = numerics[SHELLS] * (THICKER if numerics.companion == "grid" else 1)
    inner_side = numerics.inner_side or max(problem.system.grid.size)
    return Resolution(
        cutoff=cutoff,
        memory=memory,
        handover=_handover(problem, numerics, memory),
        symmetric=numerics[SYMMETRY],
        inner_side=inner_side,
        scattering_side=_scattering_side(problem, numerics, inner_side, cutoff),
        doorways=numerics[DOORWAYS],
        doorway_side=numerics[DOORWAY_GRID],
        parents=numerics[DOORWAY_SAMPLE],
        clouds=numerics[CLOUD_SAMPLE],
        dropped=numerics[WEAK_PAIRS],
        shells=(_first_shell(problem, memory), thickness) if numerics.shells else None,
        shared=numerics.shared is not None,
    )


def _scattering_side(problem: Problem, numerics: Numerics, inner_side: int, cutoff: float) -> int:
    """Excited states are far larger than the lowest ones, so a run that fills them sums on the whole inner grid."""
    binding, share = problem.system.direct_gap - problem.lowest_exciton, numerics[SCATTERING_GRID]
    if cutoff - HEADROOM > problem.lowest_exciton + FIRST_EXCITED * binding:
        return inner_side
    return min(inner_side, max(math.ceil(share * inner_side - 1e-9), FEWEST_INSIDE))


def _handover(problem: Problem, numerics: Numerics, memory: float) -> float:
    time = problem.pump.stop + (numerics.handover or max(SETTLING, memory) * numerics[HANDOVER])
    wanted = numerics.handover is not None or problem.times[-1] > LONG_RUN + problem.interval
    return time if problem.intensity is not None or (wanted and time < problem.times[-1]) else math.inf


def last_step(problem: Problem, handover: float) -> float:
    """fs: how far the steps go. A gate that opens before the `handover` reaches beyond it."""
    gates = (gate.pulse.reach for gate in (problem.probe, problem.luminescence) if gate)
    return handover + max(gates, default=0.0) if math.isfinite(handover) else problem.span[1]


def choose_frame(problem: Problem, numerics: Numerics, lowest: float, potential: float) -> Frame:
    """For the `lowest` exciton of all momenta, and the root mean square of its phonon `potential`, both in eV."""
    pump, gates = problem.pump, [gate.pulse.sigma for gate in (problem.probe, problem.luminescence) if gate]
    bottom = min(lowest - potential, pump.photons[0] - pump.beat / 2)
    top = max(pump.photons[1] + pump.beat / 2, problem.lowest_exciton) + _heat(problem)
    step = min(
        TURN * HBAR / max((top - bottom) / 2, 1.3 * pump.beat, potential * TURN / KICK),
        *(sigma / 2 for sigma in gates),
        problem.damping.lifetime / 10,
    ) / (TWO_TIME_STEP.finer if _is_tiny(problem) else numerics[TWO_TIME_STEP])
    step = min(numerics.time_step or float(f"{step:.2g}"), *(sigma for sigma in gates), 4 * step)
    return Frame(round((top + bottom) / 2, 3), step)


def _first_shell(problem: Problem, memory: float) -> float:
    """eV: as wide as the phonons' lines, within kT/2 and kT. In the cold it stops at a quarter of a line."""
    width, thermal = line_width(memory), BOLTZMANN * (problem.temperature or 0.0)
    return max(min(width, max(thermal, width / 4)) if problem.quantum else width, thermal / 2)


def _is_tiny(problem: Problem) -> bool:
    return problem.system.conduction.size * problem.system.valence.size <= FEW_PAIRS


def _heat(problem: Problem) -> float:
    """eV: how far the phonons lift the excitons."""
    thermal = 2 * BOLTZMANN * (problem.temperature or 0.0)
    return thermal + CLASSICAL_HEAT / 2 * (problem.moving and not problem.quantum)
