"""The solver behind each name of `methods.solvers`."""

from aiida_tdagwph.engine.solvers.base import Solver
from aiida_tdagwph.engine.solvers.full.solver import Full
from aiida_tdagwph.engine.solvers.kadanoff_baym.solver import KadanoffBaym
from aiida_tdagwph.engine.solvers.reference.solver import Reference
from aiida_tdagwph.engine.solvers.weak_pump.solver import WeakPump

ENGINES: dict[str, Solver] = {
    "weak-pump": WeakPump(),
    "full": Full(),
    "kadanoff-baym": KadanoffBaym(),
    "reference": Reference(),
}
