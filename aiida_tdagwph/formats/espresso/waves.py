"""The wavefunctions in a PREFIX.save folder of pw.x."""

from pathlib import Path

import numpy as np
from scipy.io import FortranEOFError, FortranFile, FortranFormattingError

from aiida_tdagwph.crystal.electrons.plane_waves import Wavefunctions, Waves
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.espresso.xml_files import DATA_FILE, cell_of, numbers_in, read_xml
from aiida_tdagwph.formats.stored.hdf5 import open_hdf5, read_array
from aiida_tdagwph.units import BOHR, RYDBERG


def read_wavefunctions(save: Path, grid: Grid) -> Wavefunctions:
    """The run must have every point of `grid`, in any order and any zone."""
    root = read_xml(save / DATA_FILE)
    try:
        (bands,), (lattice, positions, unit) = root.findall("output/band_structure"), cell_of(root)
        rows = bands.findall("ks_energies")
        points = np.array([numbers_in(row.findtext("k_point")) for row in rows]) @ lattice.T / unit
        energies = 2 * RYDBERG * np.array([numbers_in(row.findtext("eigenvalues")) for row in rows])
        electrons, cutoff = float(bands.findtext("nelec", "")), float(root.findtext("output/basis_set/ecutwfc", ""))
    except (KeyError, ValueError) as error:
        raise InputError(f"{save / DATA_FILE}: is not that of a finished pw.x run") from error
    if bands.findtext("lsda") == "true":
        raise InputError(f"{save}: has two spin channels, and magnets are not supported")
    found = grid.find(points, 1e-5)
    if found is None or sorted(found) != list(range(len(grid))):
        raise InputError(f"{save}: its {len(points)} k points are not the whole {grid} grid, which is needed here")
    numbers, spinors = np.argsort(found), bands.findtext("noncolin") == "true"

    def load(k: int) -> Waves:
        waves = _read_point(save / f"wfc{numbers[k] + 1}.dat", (energies.shape[1], 1 + spinors))
        return Waves(waves.millers + np.rint(points[numbers[k]] - grid.points[k]).astype(int), waves.coefficients)

    crystal, filled = (lattice * BOHR, positions * BOHR), round(electrons) // (2 - spinors)
    reach = float(np.sqrt(2 * cutoff) / BOHR)
    return Wavefunctions(str(save), *crystal, grid, numbers, energies[numbers], filled, spinors, reach, load)


def _read_point(path: Path, shape: tuple[int, int]) -> Waves:
    try:
        if path.with_suffix(".hdf5").is_file():
            with open_hdf5(path := path.with_suffix(".hdf5")) as file:
                millers, values = read_array(file, "MillerIndices"), read_array(file, "evc").view(complex)
        else:
            with FortranFile(path) as file:
                for _ in range(3):  # the point, the sizes and the reciprocal lattice
                    file.read_record(np.uint8)
                millers = file.read_ints(np.int32).reshape(-1, 3)
                values = np.array([file.read_record(complex) for _ in range(shape[0])])
        waves = Waves(millers.astype(np.int64), values.reshape(*shape, len(millers)))
    except (FortranEOFError, FortranFormattingError, ValueError) as error:
        raise InputError(f"{path}: is truncated, or of another run than its folder") from error
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    if not np.allclose((np.abs(waves.coefficients) ** 2).sum(axis=(1, 2)), 1, atol=1e-4):
        raise InputError(f"{path}: its states are not normalised; it is damaged, or not norm-conserving")
    return waves
