"""What `tdagwph info` says of a Result, a Material or a System."""

from collections import defaultdict

import numpy as np

from aiida_tdagwph.analysis.report import summary_rows
from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.crystal.material import Material
from aiida_tdagwph.crystal.system import System
from aiida_tdagwph.datasets import StoredResult


def result_rows(result: StoredResult, datasets: bool = False) -> list[tuple[str, str]]:
    """The summary, and the groups of datasets. With `datasets`, each of them with its axes and unit."""
    rows = [
        ("Result", f"of {result.origin.get('material', 'a System')}, by version {result.summary['engine_version']}")
    ]
    rows += summary_rows(result)
    if datasets:
        return rows + [("Dataset", f"{name} {quantity.layout}") for name, quantity in result.quantities.items()]
    groups = defaultdict(list)
    for name in sorted(result.quantities):
        groups[name.partition("/")[0]].append(name)
    listed = (f"{group}/ ({len(names)})" if "/" in names[0] else group for group, names in groups.items())
    return [*rows, ("Datasets", ", ".join(listed))]


def material_rows(material: Material) -> list[tuple[str, str]]:
    """What it holds, and where that came from."""
    orbitals, gap, length = len(material.centres), material.quasiparticle_gap, material.screening_length
    spin = "with spin-orbit coupling" if material.spinors else "each for both spins"
    energies = "DFT with GW corrections" if material.self_energy is not None else "DFT"
    screening = "none stored" if length is None else f"Keldysh, r0 = {length:.1f} Å"
    screening = screening if material.interaction is None else "from GW's dielectric matrices"
    rows = [
        ("Material", f"{material.name}, {len(material.masses)} atoms in the cell"),
        ("Lattice", _lattice_text(material.lattice)),
        ("Bands", f"{orbitals} Wannier bands, {spin}; {material.filled_bands} are filled"),
        ("Energies", energies + ("" if gap is None else f"; quasiparticle gap {gap:.3f} eV")),
        ("Grids", f"{material.electron_grid} for the electrons, {material.phonon_grid} for the phonons"),
        ("Screening", f"{screening}; the substrate's dielectric constant is {material.substrate:g}"),
        ("Fröhlich", "included" if material.long_range else "not included"),
    ]
    return rows + _origin_rows(material.origin)


def system_rows(system: System) -> list[tuple[str, str]]:
    """Likewise."""
    bands = f"{system.conduction.shape[1]} conduction and {system.valence.shape[1]} valence"
    modes = None if system.vibrations is None else system.vibrations.energies
    rows = [
        ("System", f"{system.grid} grid"),
        ("Lattice", _lattice_text(system.lattice)),
        ("Bands", f"{bands}; direct gap {system.direct_gap:.3f} eV"),
        ("Phonons", "none" if modes is None else f"{modes.shape[1]} modes, up to {1e3 * modes.max():.1f} meV"),
    ]
    return rows + _origin_rows(system.origin)


def _lattice_text(lattice: Floats) -> str:
    a, b, c = np.linalg.norm(lattice, axis=1)
    angle = np.degrees(np.arccos(lattice[0] @ lattice[1] / (a * b)))
    return f"a = {a:.3f} Å, b = {b:.3f} Å, γ = {angle:.1f}°, c = {c:.1f} Å"


def _origin_rows(origin: dict[str, str]) -> list[tuple[str, str]]:
    return [("Origin", f"{part}: {text}") for part, text in origin.items()]
