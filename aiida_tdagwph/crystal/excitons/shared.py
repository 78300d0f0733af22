"""What the runs of one crystal on one grid can share, whatever their temperature and pump."""

from dataclasses import dataclass, field

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes
from aiida_tdagwph.crystal.excitons.multiplets import Solved
from aiida_tdagwph.crystal.excitons.scattering import InnerCoupling
from aiida_tdagwph.crystal.system import System


@dataclass(frozen=True, eq=False)
class SharedExcitons:
    """Both are filled as they are found. They go by the inner grid's strides, and by the count of symmetries."""

    gauge: Complexes
    solved: dict[tuple[tuple[int, ...], int], Solved] = field(default_factory=dict)
    couplings: dict[tuple[int, ...], InnerCoupling] = field(default_factory=dict)

    def suits(self, system: System) -> bool:
        """Another machine might give the Bloch states other phases, and the amplitudes would then be wrong."""
        gauge = gauge_of(system)
        return gauge.shape == self.gauge.shape and np.allclose(gauge, self.gauge, rtol=0, atol=1e-4)


def gauge_of(system: System) -> Complexes:
    """(state,): each Bloch state's overlap with a fixed vector. A System without orbitals has its file's gauge."""
    if (orbitals := system.kernel.orbitals) is None:
        return np.zeros(0, dtype=complex)
    vectors = np.concatenate([orbitals.conduction.vectors, orbitals.valence.vectors], axis=2)
    return (np.cos(np.arange(vectors.shape[1]) ** 2.0) @ vectors).ravel()
