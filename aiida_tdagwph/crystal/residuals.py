"""How far a layer is from its equilibrium, and whether that is enough to move a valley.

In WSe2 a stress of 1 N/m, which is 0.6% of the lattice constant, moves E(Q) − E(K) by 0.1 eV. A force of 0.18 eV/Å on
selenium, which is 0.01 Å of its height, moves it by 55 meV. Both limits below stand for 30 meV.
"""

import math
from dataclasses import dataclass

from scipy import constants

from aiida_tdagwph.errors import InputError

LARGE_STRESS = 0.3  # N/m
LARGE_FORCE = 0.1  # eV/Å
STRESS_CUTOFF = 60.0  # Ry; with fewer plane waves the stress is mostly the error of the basis
KILOBAR_ANGSTROM = constants.kilo * constants.bar * constants.angstrom  # N/m


@dataclass(frozen=True)
class Residuals:
    """What one scf run of pw.x left."""

    cutoff: float  # Ry
    force: float  # eV/Å: the largest on any atom
    stress: float | None  # N/m: the larger principal value in the plane, positive if the layer is compressed

    def __post_init__(self) -> None:
        values = self.cutoff, self.force, 0.0 if self.stress is None else self.stress
        if not all(isinstance(value, int | float) and math.isfinite(value) for value in values):
            raise InputError(f"the residual stress and force, and their cut-off, must be finite numbers, not {values}")

    def describe(self, height: float) -> str:
        """`height` is that of the cell in Å, on which a stress in kbar depends."""
        if self.stress is not None:
            stress = f"a stress of {self.stress:z.2f} N/m ({self.stress / KILOBAR_ANGSTROM / height:z.1f} kbar)"
        elif self.cutoff < STRESS_CUTOFF:
            stress = f"an unknown stress, since that needs {STRESS_CUTOFF:g} Ry or more"
        else:
            stress = "an unknown stress, since pw.x ran without tstress"
        return f"at {self.cutoff:g} Ry, forces of up to {self.force:.3f} eV/Å and {stress}"

    @property
    def warning(self) -> str | None:
        """What a reader of any result should know."""
        causes = []
        if self.stress is not None and abs(self.stress) > LARGE_STRESS:
            causes.append(f"it is {'compressed' if self.stress > 0 else 'stretched'} by {abs(self.stress):.2f} N/m")
        if self.force > LARGE_FORCE:
            causes.append(f"a force of {self.force:.2f} eV/Å acts on an atom")
        if not causes:
            return None
        return (
            f"the layer is not relaxed: at {self.cutoff:g} Ry {' and '.join(causes)}. That can move a valley: in WSe2, "
            "1 N/m or 0.3 eV/Å changes E(Q) − E(K) by 0.1 eV. Relax the structure unless the strain is intended"
        )
