"""The arrays and headline numbers of a Result, from what a solver returned."""

from typing import Any

from aiida_tdagwph.analysis.coherence import coherence_elements, coherence_factors
from aiida_tdagwph.analysis.populations import populations, transfer_summary
from aiida_tdagwph.crystal.grid import cell_area
from aiida_tdagwph.crystal.valleys import Valleys
from aiida_tdagwph.engine.problem import Dynamics, Problem
from aiida_tdagwph.formats.result_file import Quantity


def assemble_quantities(problem: Problem, dynamics: Dynamics, valleys: Valleys | None) -> dict[str, Quantity]:
    """Every dataset of the Result file."""
    system = problem.system
    quantities = {
        "time": Quantity(problem.times, ("time",), "fs"),
        "lattice": Quantity(system.lattice, ("vector", "xyz"), "angstrom"),
        "kpoints": Quantity(system.grid.points, ("k", "vector"), "reciprocal lattice vectors"),
        "energies/conduction": Quantity(system.conduction, ("k", "conduction"), "eV"),
        "energies/valence": Quantity(system.valence, ("k", "valence"), "eV"),
        "field": Quantity(problem.pump.field(problem.times), ("time", "xyz"), "V/angstrom"),
        "electrons": Quantity(dynamics.electrons, ("trajectory", "time", "k", "conduction"), "1"),
        "holes": Quantity(dynamics.holes, ("trajectory", "time", "k", "valence"), "1"),
        "polarization": Quantity(dynamics.polarization, ("trajectory", "time", "xyz"), "e angstrom/cell"),
    } | populations(dynamics.electrons, valleys)
    if valleys is not None:
        quantities |= coherence_factors(coherence_elements(system, valleys), dynamics.coherences)
    return quantities


def assemble_summary(problem: Problem, quantities: dict[str, Quantity], valleys: Valleys | None) -> dict[str, Any]:
    """The headline numbers, with the unit in each key."""
    system, total = problem.system, quantities["populations/total"].values
    summary: dict[str, Any] = {
        "grid": list(system.grid.size),
        "conduction_bands": system.conduction.shape[1],
        "valence_bands": system.valence.shape[1],
        "trajectories": problem.trajectories,
        "direct_gap_ev": system.direct_gap,
        "lowest_exciton_ev": problem.lowest_exciton,
        "binding_energy_ev": system.direct_gap - problem.lowest_exciton,
        "photon_energy_ev": problem.pump.photon_energy,
        "peak_density_per_cm2": float(total.mean(axis=0).max()) * 1e16 / cell_area(system.lattice),
    }
    if valleys is not None:
        lowest = system.conduction[:, 0]
        summary["q_minus_k_ev"] = float(lowest[valleys.q_points].mean() - lowest[valleys.k_points].mean())
        in_valleys = (quantities[f"populations/{name}"].values for name in "KQ")
        summary |= transfer_summary(problem.times, total, *in_valleys)
    return summary
