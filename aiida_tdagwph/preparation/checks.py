"""A pump that is too strong for its solver, foreseen before the run starts."""

import numpy as np

from aiida_tdagwph.crystal.device import HOST, Device
from aiida_tdagwph.engine.solvers.checks import refuse_overfilling
from aiida_tdagwph.preparation.posed import PosedRun
from aiida_tdagwph.units import HBAR


def check_pump_strength(run: PosedRun, device: Device = HOST) -> None:
    """Refuse a pump under which a solver that is linear in the field would overfill a state."""
    if run.capabilities.strong_fields:
        return
    problem, limit = run.problem, run.capabilities.largest_occupation
    area = sum(part.amplitude * (part.span[1] - part.span[0]) for part in problem.pump.parts)
    if (area * np.linalg.norm(problem.system.dipole) / HBAR) ** 2 < limit:  # then all states together get less
        return
    refuse_overfilling(
        run.solver.peak_occupation(problem, run.numerics, device), "an occupation would reach about", limit
    )
    if (clamped := run.clamped()) is not None:
        finding = "in the run without phonons for [probe] clamped_reference, an occupation would reach"
        refuse_overfilling(run.solver.peak_occupation(clamped.problem, clamped.numerics, device), finding)
