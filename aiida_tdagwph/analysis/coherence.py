"""The paper's coherence factors.

    ρ_KK = Σ_{k = K, −K} (ρ[c1 k, v1 k] + c.c.)
    ρ_KQ = Σ_{k = K, −K} Σ_{Q next to k} (ρ[c1 Q, v1 k] + c.c.)

In the tungsten compounds c1 at K has the other spin than v1, and light in the plane cannot reach it.
`KK_bright` is ρ_KK with the conduction band that it does reach.

These sums oscillate at the exciton's frequency and depend on the phases of the Bloch states. Their
envelope 2 Σ |ρ| does neither.

A solver without trajectories knows each element's mean and its variance over the phonons. ρ_KQ averages to zero. The
elements' fluctuations have random phases and are uncorrelated, so a factor's mean square is the square of its mean plus
2 Σ variance, and its envelope is 2 Σ √⟨|ρ|²⟩.
"""

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats, Integers
from aiida_tdagwph.crystal.lattice.valleys import Valleys
from aiida_tdagwph.crystal.system import System
from aiida_tdagwph.datasets import Quantity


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


def coherence_factors(
    elements: dict[str, Integers], values: Complexes, variances: Floats | None = None
) -> dict[str, Quantity]:
    """The factors and their envelopes, from the `values` (trajectory, time, element) of all elements in order.

    With `variances` on the same axes, the values are an ensemble's means.
    """
    axes, start, factors = ("trajectory", "time"), 0, {}
    for name, indices in elements.items():
        terms = np.s_[..., start : start + len(indices)]
        factor, sizes = 2 * values[terms].real.sum(axis=-1), np.abs(values[terms])
        if variances is not None:
            sizes = np.sqrt(sizes**2 + variances[terms])
            factors[f"coherence/{name}_mean_square"] = Quantity(factor**2 + 2 * variances[terms].sum(-1), axes, "1")
        factors[f"coherence/{name}"] = Quantity(factor, axes, "1")
        factors[f"coherence/{name}_envelope"] = Quantity(2 * sizes.sum(axis=-1), axes, "1")
        start += len(indices)
    return factors
