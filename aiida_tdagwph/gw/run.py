"""The folders of a GW run, read and checked against each other and against a Material."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.crystal.material import Material
from aiida_tdagwph.errors import InputError, MismatchError
from aiida_tdagwph.formats.berkeleygw import energies, logs
from aiida_tdagwph.formats.berkeleygw.inputs import sigma_method
from aiida_tdagwph.formats.berkeleygw.matrices import KernelFile, read_dielectric
from aiida_tdagwph.formats.epw import folder as epw
from aiida_tdagwph.formats.epw.input_file import read_epw_input
from aiida_tdagwph.formats.epw.rotation import read_rotation
from aiida_tdagwph.formats.espresso.waves import read_wavefunctions
from aiida_tdagwph.formats.text import look_for, read_text
from aiida_tdagwph.gw import basis as bases
from aiida_tdagwph.gw.corrections import check_levels, self_energy, unfolded
from aiida_tdagwph.gw.kernel import exciton_energies, kernel_bands
from aiida_tdagwph.gw.projection import project_interaction
from aiida_tdagwph.gw.screening import Screening
from aiida_tdagwph.units import BOHR, RYDBERG

AGREEMENT = 1e-3  # eV; with absorption
MONTE_CARLO = 0.01  # the relative error of its mean around q = 0, where it does not print that
DEGENERATE = 1e-6 * RYDBERG  # BerkeleyGW's own limit


def find(folder: Path, name: str) -> Path:
    """In any letter case."""
    if path := look_for(name, folder):
        return path
    raise InputError(f"{folder}: holds no {name}" + "; BerkeleyGW must be built with HDF5" * name.endswith(".h5"))


@dataclass(frozen=True, eq=False)
class GwRun:
    """What epsilon and sigma made."""

    screening: Screening
    table: energies.Quasiparticles
    method: str | None  # None without sigma.inp

    def levels(self, grid: Grid) -> Floats:
        """(k, band), eV: the quasiparticle energies up to sigma's last band."""
        mean_field, group = self.screening.mean_field, self.screening.group
        source, _ = group.sources(mean_field.points, grid.points, str(self.screening.finite.path))
        return unfolded(self.table, group, grid.points, mean_field.energies[source]).energies

    def excitons(self, kernel: KernelFile, absorption: Path | None = None) -> tuple[Floats, float | None]:
        """Those of one kernel in eV, and their largest difference from those in a folder of absorption."""
        levels = self.levels(kernel.grid)
        conduction, valence = kernel_bands(kernel, self.screening.mean_field.filled)
        if valence.start < 0 or conduction.stop > levels.shape[1]:
            raise MismatchError(f"{kernel.path}: has bands that {self.screening.finite.path} lacks")
        if absorption is None:
            return exciton_energies(kernel, self.screening, levels), None
        path, log = find(absorption, "eigenvalues.dat"), look_for("absorption.out", absorption)
        theirs, centre = (
            energies.parse_excitons(read_text(path), str(path))[0],
            log and logs.centre_interaction(read_text(log)),
        )
        ours = exciton_energies(kernel, self.screening, levels, centre * RYDBERG * BOHR**3 if centre else None)
        error = float(np.abs(ours[: len(theirs)] - theirs).max()) if len(theirs) <= len(ours) else np.inf
        volume = abs(np.linalg.det(self.screening.mean_field.lattice)) * len(kernel.grid)
        if error > AGREEMENT + (0 if centre else MONTE_CARLO * self.screening.centre_head(kernel.grid) / volume):
            raise MismatchError(
                f"{path}: its {len(theirs)} excitons are up to {error:.3f} eV from the {len(ours)} of {kernel.path} "
                "with eqp1.dat. absorption had other bands, energies or k points, or exciton_Q_shift with the flag 2"
            )
        return ours, error


def read_run(sigma: Path, epsilon: Path) -> GwRun:
    """If sigma's folder has subweights.dat, its eps0mat.h5 is the subsampled one."""
    path = find(sigma, "eqp1.dat")
    table = energies.parse_quasiparticles(read_text(path), str(path))
    screening = Screening(read_dielectric(find(epsilon, "epsmat.h5")), read_dielectric(find(epsilon, "eps0mat.h5")))
    if (listed := look_for("subweights.dat", sigma)) is not None:
        subsampled, weights = (
            read_dielectric(find(sigma, "eps0mat.h5")),
            energies.parse_weights(read_text(listed), str(listed)),
        )
        if len(weights) != len(subsampled.points):
            raise MismatchError(
                f"{listed}: has {len(weights)} weights for the {len(subsampled.points)} q of eps0mat.h5"
            )
        screening = replace(screening, subsampled=subsampled, weights=weights)
    mean_field = screening.mean_field
    for other in filter(None, (screening.centre, screening.subsampled)):
        # The small q may be from a finer k grid, so only the lowest level is compared.
        if (
            other.mean_field.filled != mean_field.filled
            or abs(other.mean_field.energies.min() - mean_field.energies.min()) > 0.01
        ):
            raise MismatchError(f"{other.path}: is of another ground state than {screening.finite.path}")
    source, _ = screening.group.sources(mean_field.points, table.points, str(screening.finite.path))
    check_levels(table.mean_field, mean_field.energies[source, table.bands.start :], str(screening.finite.path))
    settings = look_for("sigma.inp", sigma)
    return GwRun(screening, table, None if settings is None else sigma_method(read_text(settings), str(settings)))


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
    """`spinless` is the .save folder of pw.x on the Material's grid, for a GW run that lacks the Material's spinors."""
    material, mean_field = orbitals.material, run.screening.mean_field
    bases.check_crystal(material, mean_field.lattice, mean_field.atom_positions, str(run.screening.finite.path))
    if mean_field.spinors == material.spinors:
        if spinless is not None:
            raise InputError("GW and the Material are alike in their spinors, so the wavefunctions are those of epw.x")
        return bases.wannier_run_basis(orbitals)
    if mean_field.spinors:
        raise MismatchError(f"the GW run has spinors, and {material.name} has none")
    if spinless is None:
        raise InputError(
            f"{material.name} has spinors and the GW run has none. Give --wavefunctions, the .save folder of a "
            f"pw.x run without spin-orbit coupling on the whole {material.electron_grid} grid"
        )
    return bases.spinless_basis(orbitals, read_wavefunctions(spinless, material.electron_grid))


def with_quasiparticles(material: Material, basis: bases.Basis, run: GwRun) -> Material:
    """The self-energy takes the place of any rigid shift."""
    screening, bands, warnings = run.screening, run.table.bands, []
    small = 1 if screening.subsampled is None else len(screening.subsampled.points)
    text = (
        f"{run.method or 'GW'} by BerkeleyGW on {screening.finite.grid} with {small} small q, "
        f"{screening.finite.cutoff_ry:g} Ry and {screening.finite.bands} bands in the screening, for bands "
        f"{bands.start + 1} to {bands.stop}"
    )
    if basis.waves.spinors != material.spinors:
        text += "; without spin-orbit coupling, and applied to the spinors through their overlaps"
    levels = screening.mean_field.energies[:, screening.finite.bands - 1 : screening.finite.bands + 1]
    if np.diff(levels).min(initial=np.inf) < DEGENERATE:
        warnings.append(f"the {screening.finite.bands} bands of epsilon split a degeneracy, which breaks the symmetry")
    if run.method is None:
        warnings.append("there was no sigma.inp to show that sigma had cell_slab_truncation, without which it is wrong")
    if screening.subsampled is None:
        warnings.append(
            "sigma had one small q and no subsampling, which on a coarse grid makes the gap too large by tenths of "
            "an eV. BerkeleyGW's own kernel binds by about as much more; the projected one and the model do not"
        )
    origin = {name: text for name, text in material.origin.items() if name not in ("gw_warning", "kernel")} | {
        "gap": text
    }
    origin |= {"gw_warning": "; and ".join(warnings)} if warnings else {}
    sigma = self_energy(material, basis, run.table)
    return replace(material, self_energy=sigma, interaction=None, quasiparticle_gap=None, origin=origin)


def with_interaction(material: Material, orbitals: bases.WannierWaves, run: GwRun) -> Material:
    """The projected one."""
    interaction = project_interaction(orbitals, run.screening)
    length, expected = interaction.screening_lengths[0], material.screening_length
    if expected is not None and not 0.4 < length / expected < 2.5:
        raise MismatchError(
            f"{run.screening.centre.path}: gives a screening length of {length:.1f} Å, and DFPT {expected:.1f} Å. "
            "WFNq was not shifted by the small q, or its states are not converged"
        )
    text = (
        f"BerkeleyGW's screened interaction on {interaction.grid}, projected on the Wannier functions, with r0 = "
        f"{length:.1f} Å at q → 0; bare exchange between {len(interaction.charges)} densities within the sites"
    )
    return replace(material, interaction=interaction, origin=material.origin | {"kernel": text})
