"""A GW run of any code: checked against a Material, and put into it."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.crystal.material import Material
from aiida_tdagwph.errors import InputError, MismatchError
from aiida_tdagwph.formats.epw import folder as epw
from aiida_tdagwph.formats.epw.input_file import read_epw_input
from aiida_tdagwph.formats.epw.records import read_rotation
from aiida_tdagwph.formats.espresso.waves import read_wavefunctions
from aiida_tdagwph.formats.gw_results import Quasiparticles
from aiida_tdagwph.formats.text import look_for
from aiida_tdagwph.gw import basis as bases
from aiida_tdagwph.gw.choices import shared_grid
from aiida_tdagwph.gw.corrections import self_energy, without_band_errors
from aiida_tdagwph.gw.projection import project_interaction
from aiida_tdagwph.gw.screening import Screening
from aiida_tdagwph.units import RYDBERG

DEGENERATE = 1e-6 * RYDBERG  # BerkeleyGW's own limit
_WRONG_SMALL_Q = {
    "BerkeleyGW": "WFNq was not shifted by the small q, or its states are not converged",
    "Yambo": "Its k grid is too coarse, or it had too few bands",
}


def find(folder: Path, name: str) -> Path:
    """In any letter case."""
    if path := look_for(name, folder):
        return path
    raise InputError(f"{folder}: holds no {name}" + "; BerkeleyGW must be built with HDF5" * name.endswith(".h5"))


@dataclass(frozen=True, eq=False)
class GwRun:
    """What a GW code made."""

    code: str
    method: str
    details: str  # how it treated q → 0, and whatever else the method's name does not tell
    screening: Screening
    table: Quasiparticles
    warnings: tuple[str, ...]
    grid: Grid  # of the screening in the self-energy, which need not be the kernel's `screening`
    cutoff_ry: float  # likewise
    bands: int  # likewise
    screening_details: tuple[str, ...] = ()  # how the kernel's differs from a plain one

    @property
    def kernel_note(self) -> str:
        """For the end of a kernel's origin: what that of the gap does not tell of its screening."""
        finite, details = self.screening.finite, list(self.screening_details)
        if (f"{finite.cutoff_ry:.3g}", finite.bands) != (f"{self.cutoff_ry:.3g}", self.bands):
            details.insert(0, f"{finite.cutoff_ry:.3g} Ry and {finite.bands} bands")
        return f"; its screening has {', '.join(details)}" if details else ""

    def corrected_grid(self, material: Material) -> Grid:
        """The Material's own, or else that of the screening, which must then divide it."""
        try:
            self.screening.group.sources(self.table.points, material.electron_grid.points, "")
        except InputError:
            return shared_grid(material.electron_grid, self.screening.finite.grid)
        return material.electron_grid


def read_orbitals(material: Material, folder: Path) -> bases.WannierWaves:
    """From the folder of the epw.x run that the Material was imported from."""
    data, settings = find(folder, "epwdata.fmt"), read_epw_input(find(folder, "epw.in"))
    if epw.digest(data) not in material.origin.get("files", ""):
        raise MismatchError(f"{data}: is not the file that {material.name} was imported from")
    waves = read_wavefunctions(folder / settings.outdir / f"{settings.prefix}.save", material.electron_grid)
    points, bands = waves.energies.shape
    rotation = read_rotation(find(folder, f"{settings.prefix}.ukk"), points, bands, len(material.centres))
    return bases.WannierWaves(material, waves, rotation[waves.numbers])


def choose_basis(orbitals: bases.WannierWaves, run: GwRun, spinless: Path | None) -> bases.Basis:
    """`spinless` is the .save folder of pw.x on the corrected grid, for a GW run that lacks the Material's spinors."""
    material, mean_field = orbitals.material, run.screening.mean_field
    bases.check_crystal(material, mean_field.lattice, mean_field.atom_positions, str(run.screening.finite.path))
    grid = run.corrected_grid(material)
    if mean_field.spinors == material.spinors:
        if spinless is not None:
            raise InputError("GW and the Material are alike in their spinors, so the wavefunctions are those of epw.x")
        return bases.wannier_run_basis(orbitals, grid)
    if mean_field.spinors:
        raise MismatchError(f"the GW run has spinors, and {material.name} has none")
    if spinless is None:
        raise InputError(
            f"{material.name} has spinors and the GW run has none. Give --wavefunctions, the .save folder of a "
            f"pw.x run without spin-orbit coupling on the whole {grid} grid"
        )
    return bases.spinless_basis(orbitals, read_wavefunctions(spinless, grid))


def with_quasiparticles(orbitals: bases.WannierWaves, basis: bases.Basis, run: GwRun) -> Material:
    """The self-energy takes the place of any rigid shift."""
    material, screening, bands = orbitals.material, run.screening, run.table.bands
    warnings = list(filter(None, [orbitals.misplaced_band]))
    text = (
        f"{run.method} by {run.code} on {run.grid} with {run.details}, "
        f"{run.cutoff_ry:.3g} Ry and {run.bands} bands in the screening, for bands "
        f"{bands.start + 1} to {bands.stop}"
    )
    if run.table.computed is not None and not run.table.computed.all():
        text += f" ({run.table.computed.sum()} of their {run.table.computed.size} states)"
    if basis.waves.grid != material.electron_grid:
        text += f"; interpolated to {material.electron_grid}"
    if basis.waves.spinors != material.spinors:
        text += "; without spin-orbit coupling, and applied to the spinors through their overlaps"
    for count in sorted({run.bands, screening.finite.bands}):
        if np.diff(screening.mean_field.energies[:, count - 1 : count + 1]).min(initial=np.inf) < DEGENERATE:
            warnings.append(f"the {count} bands of the screening split a degeneracy, which breaks the symmetry")
    warnings += run.warnings
    origin = {name: text for name, text in material.origin.items() if name not in ("gw_warning", "kernel")}
    origin["gap"] = text
    origin |= {"gw_warning": "; and ".join(warnings)} if warnings else {}
    sigma = without_band_errors(self_energy(material, basis, run.table), orbitals)
    return replace(material, self_energy=sigma, interaction=None, quasiparticle_gap=None, origin=origin)


def with_interaction(material: Material, orbitals: bases.WannierWaves, run: GwRun) -> Material:
    """The projected one."""
    interaction = project_interaction(orbitals, run.screening)
    length, expected = interaction.screening_lengths[0], material.screening_length
    if expected is not None and not 0.4 < length / expected < 2.5:
        raise MismatchError(
            f"{run.screening.centre.path}: gives a screening length of {length:.1f} Å, and DFPT {expected:.1f} Å. "
            + _WRONG_SMALL_Q[run.code]
        )
    text = (
        f"{run.code}'s screened interaction on {interaction.grid}, projected on the Wannier functions, with r0 = "
        f"{length:.1f} Å at q → 0; bare exchange between {len(interaction.charges)} densities within the sites"
    )
    return replace(material, interaction=interaction, origin=material.origin | {"kernel": text + run.kernel_note})
