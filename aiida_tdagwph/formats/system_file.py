"""The System file, by which any other code hands over bands, kernel and couplings."""

from pathlib import Path

from aiida_tdagwph.crystal.arrays import check_array
from aiida_tdagwph.crystal.kernel import StoredKernel
from aiida_tdagwph.crystal.system import System, Vibrations
from aiida_tdagwph.formats.hdf5 import Format, read_array, read_grid

FORMAT = Format("tdagwph-system", 1)


def read_system(path: Path, phonons: bool = True) -> System:
    """Read and check a System file. Without `phonons`, their three datasets may be absent."""
    with FORMAT.reading(path) as file:
        grid = read_grid(file, "grid")
        conduction, valence = read_array(file, "energies/conduction"), read_array(file, "energies/valence")
        check_array("energies/conduction", conduction, k=len(grid), c=None)
        check_array("energies/valence", valence, k=len(grid), v=None)
        pair = {"k": len(grid), "c": conduction.shape[1], "v": valence.shape[1]}
        kernel = read_array(file, "kernel", complex)
        check_array("kernel", kernel, q=len(grid), **pair, **{f"{axis}'": n for axis, n in pair.items()})
        vibrations = None
        if phonons:
            vibrations = Vibrations(
                read_array(file, "phonon_energies"),
                read_array(file, "coupling/conduction", complex),
                read_array(file, "coupling/valence", complex),
            )
        return System(
            read_array(file, "lattice"),
            grid,
            conduction,
            valence,
            read_array(file, "dipole", complex),
            StoredKernel(grid, kernel),
            vibrations,
            {"system": f"bands, dipoles, kernel and couplings as given in {path.name}"},
        )
