"""The folders of a run of BerkeleyGW, read and checked against each other."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.errors import MismatchError
from aiida_tdagwph.formats.berkeleygw import energies, logs
from aiida_tdagwph.formats.berkeleygw.inputs import sigma_method
from aiida_tdagwph.formats.berkeleygw.matrices import KernelFile, read_dielectric
from aiida_tdagwph.formats.text import look_for, read_text
from aiida_tdagwph.gw.corrections import check_levels, unfolded
from aiida_tdagwph.gw.kernel import exciton_energies, kernel_bands
from aiida_tdagwph.gw.run import GwRun, find
from aiida_tdagwph.gw.screening import Screening
from aiida_tdagwph.units import BOHR, RYDBERG

AGREEMENT = 1e-3  # eV; with absorption
MONTE_CARLO = 0.01  # the relative error of its mean around q = 0, where it does not print that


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
    method, warnings = None if settings is None else sigma_method(read_text(settings), str(settings)), []
    if method is None:
        warnings.append("there was no sigma.inp to show that sigma had cell_slab_truncation, without which it is wrong")
    if screening.subsampled is None:
        warnings.append(
            "sigma had one small q and no subsampling, which on a coarse grid makes the gap too large by tenths of "
            "an eV. BerkeleyGW's own kernel binds by about as much more; the projected one and the model do not"
        )
    small = f"{1 if screening.subsampled is None else len(screening.subsampled.points)} small q"
    return GwRun("BerkeleyGW", method or "GW", small, screening, table, tuple(warnings))


def quasiparticle_levels(run: GwRun, grid: Grid) -> Floats:
    """(k, band), eV: the quasiparticle energies up to sigma's last band."""
    mean_field, group = run.screening.mean_field, run.screening.group
    source, _ = group.sources(mean_field.points, grid.points, str(run.screening.finite.path))
    return unfolded(run.table, group, grid.points, mean_field.energies[source]).energies


def excitons(run: GwRun, kernel: KernelFile, absorption: Path | None = None) -> tuple[Floats, float | None]:
    """Those of one kernel in eV, and their largest difference from those in a folder of absorption."""
    levels = quasiparticle_levels(run, kernel.grid)
    conduction, valence = kernel_bands(kernel, run.screening.mean_field.filled)
    if valence.start < 0 or conduction.stop > levels.shape[1]:
        raise MismatchError(f"{kernel.path}: has bands that {run.screening.finite.path} lacks")
    if absorption is None:
        return exciton_energies(kernel, run.screening, levels), None
    path, log = find(absorption, "eigenvalues.dat"), look_for("absorption.out", absorption)
    theirs, centre = (
        energies.parse_excitons(read_text(path), str(path))[0],
        log and logs.centre_interaction(read_text(log)),
    )
    ours = exciton_energies(kernel, run.screening, levels, centre * RYDBERG * BOHR**3 if centre else None)
    error = float(np.abs(ours[: len(theirs)] - theirs).max()) if len(theirs) <= len(ours) else np.inf
    volume = abs(np.linalg.det(run.screening.mean_field.lattice)) * len(kernel.grid)
    if error > AGREEMENT + (0 if centre else MONTE_CARLO * run.screening.centre_head(kernel.grid) / volume):
        raise MismatchError(
            f"{path}: its {len(theirs)} excitons are up to {error:.3f} eV from the {len(ours)} of {kernel.path} "
            "with eqp1.dat. absorption had other bands, energies or k points, or exciton_Q_shift with the flag 2"
        )
    return ours, error
