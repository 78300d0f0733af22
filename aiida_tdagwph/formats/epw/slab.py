"""The screening of `system_2d = 'dipole_sh'`, in Sio and Giustino's model of a dielectric slab.

The slab fills −d < z < 0 and has the dielectric constant ε. A wave of charge with momentum p in the plane, at the
height z of an atom, has the potential exp(−p|z′ − z|)/ε and binds charges σ to the slab's two faces. Each kernel below
is the sum of these three, and comes with its derivative by z.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from aiida_tdagwph.crystal.arrays import Complexes, Floats
from aiida_tdagwph.units import BOHR

WIDE_VACUUM = 30.0  # p (c − d) beyond which epw.x changes to an asymptotic form


@dataclass(frozen=True, eq=False)
class Slab:
    """Lengths are in Å. In the methods `p` is (wave, 1), and the results are (kernel or derivative, wave, atom)."""

    dielectric: float
    thickness: float
    period: float
    heights: Floats  # (atom,), from the upper face

    @classmethod
    def of(cls, dielectric_tensor: Floats, period: float, heights: Floats) -> Self | None:
        """The slab that gives the cell its dielectric tensor, if there is one.

        A tensor with tilted axes has none, because epw.x may then take another of its values for that along z.
        """
        along, across = np.trace(dielectric_tensor[:2, :2]) / 2, dielectric_tensor[2, 2]
        if np.abs(dielectric_tensor[:2, 2]).max() > 1e-6 or across <= 1 or along - 1 <= 1 - 1 / across:
            return None
        dielectric = (along - 1) / (1 - 1 / across)
        thickness = period * (along - 1) / (dielectric - 1)
        if thickness >= period:
            return None
        return cls(dielectric, thickness, period, heights - (heights.max() + heights.min() + thickness) / 2)

    def isolated_kernel(self, p: Floats, width: float) -> Floats:
        """The potential on the upper face of a lone slab, smeared along z by the Gaussian exp(−width² p_z²)."""

        def smeared(z: Floats | float) -> Floats:
            up, down = (
                np.exp((width * p) ** 2 + sign * p * z) * special.erfc(width * p + sign * z / (2 * width))
                for sign in (1, -1)
            )
            return np.stack([up + down, p * (up - down)]) / 2

        rising, falling = self._tails(p)
        upper, lower = self._bound_charges(rising, falling, np.exp(-p * self.thickness))
        faces = upper * smeared(0.0)[0] + lower * smeared(self.thickness)[0]
        return self.period * (smeared(self.heights) / self.dielectric + faces)

    def stacked_kernel(self, p: Floats, p_z: Floats) -> Complexes:
        """The Fourier component p_z of the potential in a periodic stack of slabs."""
        wide = p * (self.period - self.thickness) > WIDE_VACUUM
        upper, lower = np.where(wide, self._asymptotic_charges(p), self._stacked_charges(np.where(wide, 1.0, p)))
        # epw.x differentiates the atom's wave with |p_z| in place of p_z.
        atom = np.exp(-1j * p_z * self.heights) / self.dielectric * np.stack([np.ones_like(p_z), -1j * np.abs(p_z)])
        return 2 * p / (p**2 + p_z**2) * (atom + upper + lower * np.exp(1j * p_z * self.thickness))

    def _tails(self, p: Floats) -> tuple[Floats, Floats]:
        """exp(−p × distance) from the atom to the upper face, and to the lower one."""
        rising, falling = np.exp(p * self.heights), np.exp(-p * (self.thickness + self.heights))
        return np.stack([rising, p * rising]), np.stack([falling, -p * falling])

    def _bound_charges(self, upper_field: Floats, lower_field: Floats, between: Floats) -> Floats:
        """σ on both faces, from the atom's field at each and the field of one face at the other."""
        mirror = (self.dielectric - 1) / (self.dielectric + 1)
        charges = np.stack([upper_field + mirror * between * lower_field, lower_field + mirror * between * upper_field])
        return mirror / self.dielectric * charges / (1 - (mirror * between) ** 2)

    def _stacked_charges(self, p: Floats) -> Floats:
        def field(distance: Floats | float, sign: int) -> Floats:
            reach = p * (self.period / 2 - distance)
            return np.stack([np.sinh(reach), -sign * p * np.cosh(reach)]) / np.sinh(p * self.period / 2)

        below = self.thickness + self.heights
        return self._bound_charges(field(-self.heights, -1), field(below, 1), field(self.thickness, 1)[0])

    def _asymptotic_charges(self, p: Floats) -> Floats:
        """They are not the limit of `_stacked_charges`, but they are what epw.x takes out."""
        inverse = 1 / self.dielectric
        mean, contrast, x = (1 + inverse) / 2, (1 - inverse) / 2, np.exp(-p * self.thickness)
        (rising, falling), scale = self._tails(p), inverse / mean**2
        mixed = contrast * x * rising + mean * falling
        upper = contrast * (scale * x * mixed + inverse * (rising - x * falling))
        echo = contrast * (mean - contrast * np.exp(-2 * self.thickness / BOHR)) * x * rising
        echo += mean * (mean - contrast * x**2) * falling
        return np.stack([upper, scale * (mixed + echo) / 2 - inverse * mixed])
