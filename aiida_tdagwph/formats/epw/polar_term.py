"""The long-range term that epw.x takes out of its files with `lpolar` or a quadrupole.fmt, so as to add it back.

With p = q + G in the plane, Born charges Z and quadrupoles Q, each form of the term is

    Φ_uv(q) = Σ_G W d_u* d_v,    V_u(q) = Σ_G i W d_u,    d_u = (p·Z − i p·Q·p/2)_u exp(−ip·τ_u)

V multiplies the unit matrix of the Wannier functions. With quadrupoles there is a further part, which multiplies their
position matrix. The forms differ in the screened interaction W:

    no                       4πe² g / (Ω p·ε·p),  with a Gaussian g
    gaussian                 2πe² g / A(p + p·r0·p)
    dipole_sp, quadrupole    2πe² f / A(p + f p·r0·p),  f = 1 − tanh(pL/2),  and a like part for dipoles along z
    dipole_sh                that with L = 0 for Φ, and a dielectric slab for V

The sums stop where those of epw.x stop, since not all of them converge.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from aiida_tdagwph.crystal.arrays import Complexes, Floats, Integers
from aiida_tdagwph.crystal.lattice.grid import Grid, cell_area, plane_vectors, reciprocal
from aiida_tdagwph.crystal.lattice.wigner_seitz import fourier_sum, in_cells
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.epw.records import EpwCrystal, EpwData
from aiida_tdagwph.formats.epw.slab import Slab
from aiida_tdagwph.units import BOHR, COULOMB

GAUSSIAN_REACH = 14.0  # the exponent at which epw.x drops its Gaussian
TINY_MOMENTUM = 1e-5 / BOHR  # 1/Å; stands in for p = 0 in the slab
_SHEETS = "dipole_sp", "quadrupole", "dipole_sh"


@dataclass(frozen=True, eq=False)
class Quadrupoles:
    tensors: Floats  # (atom, 3 displacements, 3, 3), e Å
    position: Complexes  # (R, m, n, 3), Å: the matrix that epw.x keeps for them


@dataclass(frozen=True, eq=False)
class PolarTerm:
    """The term of one run."""

    system_2d: str
    crystal: EpwCrystal
    data: EpwData
    grid: Grid  # of q
    quadrupoles: Quadrupoles | None

    def __str__(self) -> str:
        parts = ["lpolar"] * bool(self.data.born_charges.any()) + ["quadrupole.fmt"] * (self.quadrupoles is not None)
        return f"the term of {' and '.join(parts)} for system_2d = '{self.system_2d}'"

    @property
    def slab(self) -> Slab | None:
        crystal = self.crystal
        return Slab.of(self.data.dielectric_tensor, crystal.lattice[2, 2], crystal.atom_positions[:, 2])

    def restored_springs(self, springs: Complexes, rotations: Integers) -> Complexes:
        """The whole force constants (P, atom·3, atom·3) in eV/Å², from those of the file.

        On the zone's boundary rounding decides where epw.x centres its sum, and with L = 0 that matters. The choices
        differ by one of the crystal's `rotations`, so a wrong one adds a part without symmetry, which raises the norm.
        """
        if self.system_2d == "dipole_sh" and not all(_related(images, rotations) for images in self._centres()):
            raise InputError(
                "system_2d = 'dipole_sh' cannot be undone for a crystal with less symmetry than its lattice; "
                "run epw.x with 'dipole_sp', or without lpolar"
            )
        choices = self.whole_matrices(springs)
        return in_cells(self.grid, np.array([min(matrices, key=np.linalg.norm) for matrices in choices]))

    def whole_matrices(self, springs: Complexes) -> list[list[Complexes]]:
        """For each q the whole matrix (atom·3, atom·3) in eV/Å², once for each place where epw.x may centre its sum."""
        atoms = len(self.crystal.masses)
        pull = self._springs(np.zeros(3)).reshape(atoms, 3, atoms, 3).sum(axis=2)
        rest = fourier_sum(self.grid.points, self.grid.steps, springs) - linalg.block_diag(*pull)
        return [[matrix + self._springs(q) for q in qs] for matrix, qs in zip(rest, self._centres(), strict=True)]

    def restored_vertex(self, vertex: Complexes) -> Complexes:
        """The whole vertex (P, atom·3, R, m, n) in eV/Å, from that of the file."""
        potentials = in_cells(self.grid, np.array([self._potential(qs[0]) for qs in self._centres()]))
        whole, orbitals = vertex.copy(), np.arange(vertex.shape[-1])
        whole[:, :, 0, orbitals, orbitals] += potentials[:, :, :1]
        if self.quadrupoles is not None:
            whole += np.tensordot(potentials[:, :, 1:], self.quadrupoles.position, axes=(2, 3))
        return whole

    def _centres(self) -> list[Floats]:
        """For each q its images (image, 3) nearest to Γ. epw.x centres its sum on one of them."""
        images = (self.grid.points - np.rint(self.grid.points))[:, None] + plane_vectors(2)
        lengths = np.linalg.norm(images @ reciprocal(self.crystal.lattice), axis=-1)
        return [points[sizes < sizes.min() + 1e-7] for points, sizes in zip(images, lengths, strict=True)]

    @property
    def _width(self) -> float:
        """Å: the Gaussian is exp(−width² p²)."""
        return self.crystal.scale / (4 * np.pi)

    def _momenta(self, q: Floats, along_z: bool = False) -> Floats:
        """p (G, 3) in 1/Å, without zero."""
        vectors = reciprocal(self.crystal.lattice)
        reach = (np.sqrt(GAUSSIAN_REACH) / self._width / np.linalg.norm(vectors, axis=1)).astype(int) + 1
        reach *= [self.grid.size[0] > 1, self.grid.size[1] > 1, along_z]
        momenta = (q + Grid(tuple(2 * reach + 1)).steps - reach) @ vectors
        return momenta[np.linalg.norm(momenta, axis=1) > 1e-9]

    def _gaussian(self, squares: Floats) -> Floats:
        exponent = self._width**2 * squares
        return np.exp(-exponent) * (exponent < GAUSSIAN_REACH)

    def _interactions(self, p: Floats) -> tuple[Floats, Floats]:
        """W (G,) in eV, for dipoles in the plane and along z."""
        tensor, period = self.data.dielectric_tensor, self.crystal.lattice[2, 2]
        length, screened = np.linalg.norm(p, axis=1), np.einsum("gi,ij,gj->g", p, tensor, p)
        strength = 2 * np.pi * COULOMB / cell_area(self.crystal.lattice)
        polarisation = period * (screened - length**2) / 2
        if self.system_2d == "no":
            return 2 * strength / period * self._gaussian(screened) / screened, np.zeros(len(p))
        if self.system_2d == "gaussian":
            return strength * self._gaussian(length**2) / (length + polarisation), np.zeros(len(p))
        f = 1 - np.tanh(length * self.crystal.separation / 2)
        across = 1 - f * length * period * (tensor[2, 2] - 1) / 2
        return strength * f / (length + f * polarisation), strength * f / (length * across)

    def _dipoles(self, p: Floats) -> tuple[Complexes, Complexes]:
        """d (G, atom·3), in the plane and along z."""
        charges, length = self.data.born_charges, np.linalg.norm(p, axis=1)[:, None, None]
        along, across = np.einsum("gi,aiu->gau", p, charges) + 0j, length * charges[:, 2] + 0j
        if self.quadrupoles is not None:
            along -= 0.5j * np.einsum("gi,auij,gj->gau", p, self.quadrupoles.tensors, p)
            if self.system_2d in _SHEETS:
                along += 0.5j * length**2 * self.quadrupoles.tensors[:, :, 2, 2]
                across -= 1j * length * np.einsum("gi,aui->gau", p, self.quadrupoles.tensors[:, :, 2])
        phases = np.exp(-1j * p @ self.crystal.atom_positions.T)[..., None]
        shape = len(p), 3 * len(charges)
        return (along * phases).reshape(shape), (across * phases).reshape(shape)

    def _springs(self, q: Floats) -> Complexes:
        p = self._momenta(q)
        along, across = ((d.conj().T * w) @ d for w, d in zip(self._interactions(p), self._dipoles(p), strict=True))
        return along - across

    def _potential(self, q: Floats) -> Complexes:
        """(atom·3, 4): what multiplies the unit matrix, x, y and z."""
        if self.system_2d == "dipole_sh":
            return np.pad(self._slab_potential(q)[:, None], ((0, 0), (0, 3)))
        p = self._momenta(q)
        along, across = self._interactions(p)
        in_plane, vertical = replace(self, quadrupoles=None)._dipoles(p)
        fields = -(in_plane.T * along) @ p
        fields[:, 2] = (across * np.linalg.norm(p, axis=1)) @ vertical
        return np.column_stack([1j * along @ self._dipoles(p)[0], fields])

    def _slab_potential(self, q: Floats) -> Complexes:
        slab, crystal, charges = self.slab, self.crystal, self.data.born_charges
        if slab is None:
            raise InputError(
                "system_2d = 'dipole_sh' can be undone only if the dielectric tensor is that of a slab in vacuum, with "
                "an axis along z; run epw.x with 'dipole_sp', or without lpolar"
            )
        momenta = self._momenta(q, along_z=not crystal.isolated_slab)
        weights = self._gaussian((momenta**2).sum(axis=1))
        momenta, weights = momenta[weights > 0], weights[weights > 0]
        flat = momenta * [1, 1, 0]
        p = np.maximum(np.linalg.norm(flat, axis=1, keepdims=True), TINY_MOMENTUM)
        kernel, slope = (
            slab.isolated_kernel(p, self._width) if crystal.isolated_slab else slab.stacked_kernel(p, momenta[:, 2:])
        )
        waves = weights[:, None] / p * np.exp(-1j * flat @ crystal.atom_positions.T)
        potential = 1j * np.einsum("ga,gi,aiu->au", waves * kernel, flat, charges)
        potential -= (waves * slope).sum(axis=0)[:, None] * charges[:, 2]
        return 2 * np.pi * COULOMB / (cell_area(crystal.lattice) * slab.period) * potential.ravel()


def _related(points: Floats, rotations: Integers) -> bool:
    return bool((np.abs(points[:, None] - points[0] @ rotations).max(axis=2).min(axis=1) < 1e-9).all())
