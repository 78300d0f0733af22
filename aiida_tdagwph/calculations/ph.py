"""The CalcJob that runs ph.x for one q."""

from aiida_quantumespresso.calculations.ph import PhCalculation

from aiida_tdagwph.calculations.job import RunsOnce
from aiida_tdagwph.versions import PROGRAM_CACHE_VERSION


class PhPointCalculation(RunsOnce, PhCalculation):
    """aiida-quantumespresso's job under another entry point, so that it can go on from one of its own kind.

    Version 5.1 raises a KeyError when it copies the dynamical matrices of a parent that it knows for a ph.x job.
    With one q there are none to copy, and all else is in `out`.
    """

    CACHE_VERSION = PROGRAM_CACHE_VERSION
