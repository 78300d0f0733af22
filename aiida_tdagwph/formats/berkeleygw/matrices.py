"""BerkeleyGW's HDF5 files: epsmat.h5, eps0mat.h5 and bsemat.h5. Their axes are the reverse of its manual's."""

from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Integers, check_array
from aiida_tdagwph.crystal.lattice.grid import Grid, format_point
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.gw_results import DielectricMatrices, MeanField, screens
from aiida_tdagwph.formats.stored.hdf5 import open_hdf5, read_array, read_grid
from aiida_tdagwph.units import BOHR, RYDBERG

_SLAB = 6, "the Coulomb interaction must be truncated by cell_slab_truncation"
_COMPLEX = 2, "it must be from the complex flavour of BerkeleyGW"
_ONE_SPIN = 1, "it has two spin channels, and magnets are not supported"
NO_SCREENING = "it must be above 0 and below 1, which needs empty bands, and a WFNq that is shifted by the small q"


@dataclass(frozen=True, eq=False)
class DielectricFile(DielectricMatrices):
    """epsmat.h5 or eps0mat.h5."""

    def inverse(self, q: int) -> tuple[Integers, Complexes]:
        with open_hdf5(self.path) as file:
            count = int(file["eps_header/gspace/nmtx"][q])
            millers = file["mf_header/gspace/components"][()][file["eps_header/gspace/gind_eps2rho"][q, :count] - 1]
            matrix = np.ascontiguousarray(file["mats/matrix"][q, 0, 0, :count, :count]).view(complex)[..., 0].T
            if not (np.isfinite(matrix).all() and matrix.diagonal().all()):
                raise InputError(f"its matrix at q = {format_point(self.points[q])} is empty or holds NaN")
            if not screens(head := matrix[0, 0].real):
                raise InputError(f"the head of ε⁻¹ at q = {format_point(self.points[q])} is {head:g}; {NO_SCREENING}")
        return millers.astype(np.int64), matrix


@dataclass(frozen=True, eq=False)
class KernelFile:
    """The axes are (k, c, v, k′, c′, v′), with k the electron's, in the grid's order, and bands that ascend."""

    path: Path
    grid: Grid
    shift: int  # the valence state is at k + S, with S this point of the grid
    cutoffs_ry: tuple[float, float]  # of the screened interaction, and of the bare one
    head: Complexes  # overlaps, without any interaction
    rest: Complexes  # eV: wings and body of the direct term, without its sign
    exchange: Complexes  # eV, for one spin


def read_dielectric(path: Path) -> DielectricFile:
    """The header of epsmat.h5 or eps0mat.h5."""
    with open_hdf5(path) as file:
        _demand(file, "eps_header/flavor", *_COMPLEX)
        _demand(file, "eps_header/params/icutv", *_SLAB)
        _demand(file, "eps_header/params/matrix_type", 0, "it must hold the inverse dielectric matrix")
        if "eps_header/params/subspace" in file:
            _demand(file, "eps_header/params/subspace", 0, "the static subspace approximation is not supported")
        if read_array(file, "eps_header/freqs/freqs")[0].any():
            raise InputError("its first frequency is not zero, and the static screening is needed")
        if not read_array(file, "eps_header/qpoints/qpt_done").all():
            raise InputError("epsilon stopped before it had done all q")
        grid, points = read_grid(file, "eps_header/qpoints/qgrid"), read_array(file, "eps_header/qpoints/qpts")
        cutoff, bands = (read_array(file, f"eps_header/params/{name}") for name in ("ecuts", "nband"))
        return DielectricFile(path, _mean_field(file), grid, points, float(cutoff), int(bands))


def kernel_shift(path: Path) -> tuple[Grid, int]:
    """The grid of a bsemat.h5, and the number of its exciton_Q_shift on that."""
    with open_hdf5(path) as file:
        grid, shift = read_grid(file, "bse_header/kpoints/kgrid"), np.zeros(3)
        if (flag := read_array(file, "bse_header/kpoints/qflag")) == 2:
            raise InputError("it was made by exciton_Q_shift with the flag 2, which is unreliable; use the flag 0")
        if flag == 0:
            shift = read_array(file, "bse_header/kpoints/exciton_Q_shift")
        if (number := grid.find(shift, 1e-5)) is None:
            raise InputError(f"its exciton_Q_shift, {format_point(shift)}, is not on the {grid} grid")
        return grid, int(number)


def read_kernel(path: Path) -> KernelFile:
    """A whole bsemat.h5."""
    grid, shift = kernel_shift(path)
    with open_hdf5(path) as file:
        _demand(file, "bse_header/flavor", *_COMPLEX)
        _demand(file, "bse_header/params/icutv", *_SLAB)
        _demand(file, "bse_header/bands/ns", *_ONE_SPIN)
        _demand(file, "bse_header/params/screening", 0, "it must be made with screening_semiconductor")
        _demand(file, "bse_header/params/theory", 0, "it must be the kernel of the Bethe-Salpeter equation")
        _demand(file, "bse_header/params/nblocks", 1, "the method is Tamm-Dancoff's; run without extended_kernel")
        found = grid.find(read_array(file, "bse_header/kpoints/kpts"), 1e-5)
        if found is None or sorted(found) != list(range(len(grid))):
            raise InputError(f"its k points are not the whole {grid} grid through Γ")
        parts = {name: _kernel_part(file, name, np.argsort(found)) for name in ("head", "wing", "body", "exchange")}
        scale = 8 * np.pi * RYDBERG / (read_array(file, "mf_header/crystal/celvol") * len(grid))
        screened, bare = (float(read_array(file, f"bse_header/params/{name}")) for name in ("ecuts", "ecutg"))
    rest = scale * (parts["wing"] + parts["body"])
    return KernelFile(path, grid, shift, (screened, bare), parts["head"], rest, scale * parts["exchange"])


def _kernel_part(file: h5py.File, name: str, order: Integers) -> Complexes:
    values = read_array(file, f"mats/{name}")
    check_array(f"mats/{name}", values, k2=len(order), k=len(order), c2=None, c=None, v2=None, v=None, part=2)
    if not values.any(axis=(2, 3, 4, 5, 6)).all() and name == "body":
        raise InputError("kernel stopped before it had done all pairs of k")
    return values.view(complex)[np.ix_(order, order)][..., ::-1, ::-1, 0].transpose(1, 3, 5, 0, 2, 4)


def _mean_field(file: h5py.File) -> MeanField:
    _demand(file, "mf_header/kpoints/nspin", *_ONE_SPIN)
    crystal = {name: read_array(file, f"mf_header/crystal/{name}") for name in ("alat", "avec", "apos", "atyp")}
    bands = {name: read_array(file, f"mf_header/kpoints/{name}") for name in ("nspinor", "ifmax", "rk", "el")}
    if np.ptp(bands["ifmax"]):
        raise InputError("the number of filled bands changes with k, and the method needs a semiconductor")
    lattice, positions = (BOHR * crystal["alat"] * crystal[name] for name in ("avec", "apos"))
    counts = bool(bands["nspinor"] == 2), int(bands["ifmax"].max())
    return MeanField(lattice, positions, crystal["atyp"], *counts, bands["rk"], RYDBERG * bands["el"][0])


def _demand(file: h5py.File, name: str, value: int, reason: str) -> None:
    if read_array(file, name) != value:
        raise InputError(reason)
