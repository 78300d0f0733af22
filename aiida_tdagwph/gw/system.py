"""A System with BerkeleyGW's kernel at every momentum, in the states that its dipoles and couplings use."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats
from aiida_tdagwph.crystal.coulomb.interaction import Keldysh
from aiida_tdagwph.crystal.electrons.bands import BAND_EDGE, Manifold
from aiida_tdagwph.crystal.electrons.plane_waves import neighbour_overlaps
from aiida_tdagwph.crystal.kernel.blocks import StoredKernel
from aiida_tdagwph.crystal.lattice.grid import Grid, format_point
from aiida_tdagwph.crystal.material import Material
from aiida_tdagwph.crystal.sampling import Sampling, clamped_system, edge_states, with_vibrations
from aiida_tdagwph.crystal.system import System
from aiida_tdagwph.errors import InputError, MismatchError, warn
from aiida_tdagwph.formats.berkeleygw.matrices import KernelFile, kernel_shift, read_kernel
from aiida_tdagwph.gw import kernel as kernels
from aiida_tdagwph.gw.basis import CONTAINED, Basis, near_edge
from aiida_tdagwph.gw.choices import IN_VACUUM, check_system_size
from aiida_tdagwph.gw.screening import Screening
from aiida_tdagwph.memory import require_memory


class KernelAssembly:
    """Takes each bsemat.h5 to the Material's states. All must have the bands of the `first`."""

    def __init__(
        self, material: Material, sampling: Sampling, basis: Basis, screening: Screening, first: KernelFile
    ) -> None:
        self.waves, self.screening, self.shape = basis.waves, screening, first.head.shape
        self.cutoffs_ry = first.cutoffs_ry
        self.overlaps = [neighbour_overlaps(self.waves.load, sampling.grid, axis) for axis in (0, 1)]
        kernels.check_phases(first, self.waves, self.overlaps)
        bands = kernels.kernel_bands(first, self.waves.filled)
        (conduction, empty), (valence, filled) = edge_states(material, sampling)
        self.expansions: dict[Manifold, Complexes] = {
            "conduction": basis.expand(conduction, slice(None)),
            "valence": basis.expand(valence, slice(None)),
        }
        self.electrons, lowest = _contained(basis.expand(conduction, bands[0]), empty, "number_cond_bands")
        self.holes, other = _contained(basis.expand(valence, bands[1]), -filled, "number_val_bands")
        self.contained, self.spins = min(lowest, other), 2 - material.spinors
        self.heads, self.centre = screening.heads(sampling.grid), None
        if screening.subsampled is None:
            self.heads[0] = screening.centre_head(sampling.grid)
        else:
            self.centre = kernels.subsampled_centre(screening, self.waves, bands)

    def block(self, kernel: KernelFile) -> tuple[int, Complexes]:
        """The exciton's momentum, and the kernel there (k, c, v, k′, c′, v′) with k the hole's."""
        if kernel.head.shape != self.shape:
            raise MismatchError(f"{kernel.path}: has other numbers of bands than the first kernel")
        if kernel.cutoffs_ry != self.cutoffs_ry:
            ours, theirs = ("{:g} and {:g} Ry".format(*pair) for pair in (kernel.cutoffs_ry, self.cutoffs_ry))
            raise MismatchError(f"{kernel.path}: has the cut-offs {ours}, and the first kernel {theirs}")
        kernels.check_phases(kernel, self.waves, self.overlaps)
        direct, grid = kernels.direct_term(kernel, self.screening, self.heads), kernel.grid
        if self.centre is not None:
            self.centre.add_to(direct, kernel)
        holes, q = self.holes[grid.plus[kernel.shift]], int(grid.minus[0, kernel.shift])
        values = kernels.in_other_states(direct, self.spins * kernel.exchange, self.electrons, holes)
        return q, values[grid.plus[q]][:, :, :, grid.plus[q]]


def _contained(expansion: Complexes, depths: Floats, keyword: str) -> tuple[Complexes, float]:
    """States that lie mostly within the kernel's bands are made orthonormal there. Also the least share of any."""
    shares = (np.abs(expansion) ** 2).sum(axis=(1, 2))
    if (least := shares[near_edge(depths)].min()) < CONTAINED:
        raise InputError(f"the kernel's bands hold only {least:.0%} of a state near the gap; raise its {keyword}")
    left, sizes, right = np.linalg.svd(expansion.reshape(len(shares), -1, shares.shape[1]), full_matrices=False)
    return (left * np.where(sizes > 0.7, 1, sizes)[:, None] @ right).reshape(expansion.shape), float(shares.min())


def _check_complete(paths: Sequence[Path], grid: Grid) -> None:
    found: dict[int, Path] = {}
    for path in paths:
        kernel_grid, shift = kernel_shift(path)
        if kernel_grid != grid:
            raise MismatchError(f"{path}: is on the {kernel_grid} grid, and the Material's wavefunctions on {grid}")
        if found.setdefault(shift, path) != path:
            raise InputError(f"{path} and {found[shift]} have the same exciton_Q_shift")
    if missing := sorted(set(range(len(grid))) - set(found)):
        raise InputError(
            f"a System needs a kernel for each Q of the {grid} grid. {len(missing)} are missing, such as "
            f"exciton_Q_shift 0 {' '.join(format_point(grid.points[missing[0]])[1:-1].split(', '))}"
        )


def assemble_system(
    material: Material, sampling: Sampling, basis: Basis, screening: Screening, paths: Sequence[Path]
) -> System:
    """The `material` must have its self-energy. `paths` are the bsemat.h5 files."""
    grid, pair = sampling.grid, (len(sampling.grid), sampling.conduction, sampling.valence)
    check_system_size(grid, *pair[1:])
    require_memory(24.0 * len(grid) * np.prod(pair, dtype=float) ** 2, "the kernel at every Q")
    if material.substrate != 1:
        raise InputError(IN_VACUUM)
    _check_complete(paths, grid)
    assembly = KernelAssembly(material, sampling, basis, screening, read_kernel(paths[0]))
    values = np.empty((len(grid), *pair, *pair), dtype=complex)
    for path in paths:
        q, values[q] = assembly.block(read_kernel(path))
    # Any screening will do here, since that kernel is replaced.
    clamped = clamped_system(material, replace(sampling, screening=Keldysh(1.0)))
    system = with_vibrations(clamped, material, sampling, True)
    if assembly.contained < CONTAINED:
        warn(
            f"the kernel's bands hold only {assembly.contained:.0%} of a state more than {BAND_EDGE:g} eV from its "
            "band edge, which so lacks part of the kernel; this matters only if carriers get that far"
        )
    centre = "as in absorption" if assembly.centre is None else "averaged over the small q, as in sigma"
    text = (
        f"BerkeleyGW's at each Q of {grid}, with q → 0 {centre}. Its {assembly.shape[1]}+{assembly.shape[2]} "
        f"{'' if basis.waves.spinors else 'spinless '}bands hold at least {assembly.contained:.0%} of each state"
    )
    origin = system.origin | {"kernel": text}
    return replace(system, kernel=StoredKernel(grid, values), origin=origin, expansions=assembly.expansions)
