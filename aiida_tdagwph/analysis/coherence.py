"""The paper's coherence factors.

    ρ_KK = Σ_{k = K, −K} (ρ[c1 k, v1 k] + c.c.)
    ρ_KQ = Σ_{k = K, −K} Σ_{Q next to k} (ρ[c1 Q, v1 k] + c.c.)

In the tungsten compounds c1 at K has the other spin than v1, and light in the plane cannot reach it.
`KK_bright` is ρ_KK with the conduction band that it does reach.

These sums oscillate at the exciton's frequency and depend on the phases of the Bloch states. Their
envelope 2 Σ |ρ| does neither.
"""

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Integers
from aiida_tdagwph.crystal.lattice.valleys import Valleys
from aiida_tdagwph.crystal.system import System
from aiida_tdagwph.formats.stored.result_file import Quantity


def coherence_elements(system: System, valleys: Valleys) -> dict[str, Integers]:
    """For each factor, its elements of ρ_cv: (element, 2), the electron state and the hole state."""
    conduction, valence = system.conduction.shape[1], system.valence.shape[1]
    holes = valleys.k_points * valence + valence - 1
    strengths = np.linalg.norm(system.dipole[valleys.k_points, :, -1], axis=-1)
    bright = (strengths >= 0.3 * strengths.max(axis=1, keepdims=True)).argmax(axis=1)
    return {
        "KK": np.column_stack([valleys.k_points * conduction, holes]),
        "KK_bright": np.column_stack([valleys.k_points * conduction + bright, holes]),
        "KQ": np.column_stack([valleys.q_points.ravel() * conduction, holes.repeat(3)]),
    }


def coherence_factors(elements: dict[str, Integers], values: Complexes) -> dict[str, Quantity]:
    """The factors and their envelopes, from the `values` (trajectory, time, element) of all elements in order."""
    axes, start, factors = ("trajectory", "time"), 0, {}
    for name, indices in elements.items():
        terms = values[..., start : start + len(indices)]
        factors[f"coherence/{name}"] = Quantity(2 * terms.real.sum(axis=-1), axes, "1")
        factors[f"coherence/{name}_envelope"] = Quantity(2 * np.abs(terms).sum(axis=-1), axes, "1")
        start += len(indices)
    return factors
