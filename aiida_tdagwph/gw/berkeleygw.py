"""The folders of a run of BerkeleyGW, read and checked against each other."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.errors import InputError, MismatchError
from aiida_tdagwph.formats.berkeleygw import energies, inputs, logs
from aiida_tdagwph.formats.berkeleygw.matrices import KernelFile, read_dielectric
from aiida_tdagwph.formats.gw_results import DielectricMatrices, GwMethod, Quasiparticles, StartingEnergies
from aiida_tdagwph.formats.text import look_for, read_text
from aiida_tdagwph.gw.corrections import check_levels, unfolded
from aiida_tdagwph.gw.kernel import SAME_CUTOFF, exciton_energies, kernel_bands
from aiida_tdagwph.gw.run import GwRun, find
from aiida_tdagwph.gw.screening import Screening
from aiida_tdagwph.units import BOHR, RYDBERG

AGREEMENT = 1e-3  # eV; with absorption
MONTE_CARLO = 0.01  # the relative error of its mean around q = 0, where it does not print that


def read_run(sigma: Path, epsilon: Path) -> GwRun:
    """If sigma's folder has subweights.dat, its eps0mat.h5 is the subsampled one."""
    path = find(sigma, "eqp1.dat")
    table = energies.parse_quasiparticles(read_text(path), str(path))
    _check_plain(epsilon)
    screening = Screening(read_dielectric(find(epsilon, "epsmat.h5")), read_dielectric(find(epsilon, "eps0mat.h5")))
    if (listed := look_for("subweights.dat", sigma)) is not None:
        subsampled = read_dielectric(find(sigma, "eps0mat.h5"))
        weights = energies.parse_weights(read_text(listed), str(listed))
        if len(weights) != len(subsampled.points):
            raise MismatchError(
                f"{listed}: has {len(weights)} weights for the {len(subsampled.points)} q of eps0mat.h5"
            )
        screening = replace(screening, subsampled=subsampled, weights=weights)
    filled, lowest = screening.mean_field.filled, screening.mean_field.energies.min()
    for other in filter(None, (screening.centre, screening.subsampled)):
        # The small q may be from a finer k grid, so only the lowest level is compared.
        if other.mean_field.filled != filled or abs(other.mean_field.energies.min() - lowest) > 0.01:
            raise MismatchError(f"{other.path}: is of another ground state than {screening.finite.path}")
    _check_table(table, screening.finite, screening)
    warnings = []
    if look_for("sigma.inp", sigma) is None:
        warnings.append("there was no sigma.inp to show that sigma had cell_slab_truncation, without which it is wrong")
    if screening.subsampled is None:
        warnings.append(
            "sigma had one small q and no subsampling, which on a coarse grid makes the gap too large by tenths of "
            "an eV. BerkeleyGW's own kernel binds by about as much more; the projected one and the model do not"
        )
    return _described(sigma, screening, table, warnings)


def _text(name: str, folder: Path) -> str:
    return read_text(path) if (path := look_for(name, folder)) else ""


def _check_plain(epsilon: Path) -> None:
    """epsilon writes the energies that it used into its header, where those of DFT are needed."""
    if (start := inputs.starting_energies(_text("epsilon.inp", epsilon))) != StartingEnergies.DFT:
        raise InputError(
            f"{epsilon}: epsilon ran with {start.value}, which replace the energies of DFT in its files. Give a run "
            "without them as --epsilon; sigma's own may have them"
        )


def _check_table(table: Quasiparticles, matrices: DielectricMatrices, screening: Screening) -> None:
    mean_field, name = matrices.mean_field, str(matrices.path)
    source, _ = screening.group.sources(mean_field.points, table.points, name)
    check_levels(table.mean_field, mean_field.energies[source, table.bands.start :], name)


def _method(sigma: Path) -> GwMethod | None:
    """By the input and the log, since either may have been replaced after the run. Neither tells of the screening."""
    asked = inputs.sigma_method(read_text(path), str(path)) if (path := look_for("sigma.inp", sigma)) else None
    done = logs.sigma_method(_text("sigma.out", sigma), str(sigma / "sigma.out"))
    if asked is None or done is None:
        return asked or done
    if asked.frequencies != done.frequencies:
        raise MismatchError(
            f"{sigma}: sigma.inp ({asked.frequencies}) and sigma.out ({done.frequencies}) are of different runs; "
            "remove the one that did not make eqp1.dat"
        )
    return asked if done.green == StartingEnergies.DFT else done


def _linked(sigma: Path) -> DielectricMatrices | None:
    """The epsmat.h5 in sigma's folder, unless it is one that only sigma can use, as with the static subspace."""
    try:
        return read_dielectric(find(sigma, "epsmat.h5"))
    except InputError:
        return None


def _described(sigma: Path, screening: Screening, table: Quasiparticles, warnings: list[str]) -> GwRun:
    """The matrices in sigma's own folder are those of the self-energy, and may differ from the kernel's."""
    method, settings = _method(sigma), _text("sigma.inp", sigma)
    linked = _linked(sigma)
    used = linked or screening.finite
    grid, cutoff = used.grid, used.cutoff_ry
    logged = logs.dielectric_read(_text("sigma.out", sigma))
    if logged and (abs(logged[0] - cutoff) > SAME_CUTOFF or logged[1] != tuple(grid.size)):
        linked, cutoff, grid = None, logged[0], Grid(logged[1])
        warnings.append(
            f"sigma read another dielectric matrix than {used.path}, whose number of bands is the one given"
        )
    if method and linked:
        try:
            _check_table(table, linked, screening)
        except MismatchError:
            method = replace(method, screening=StartingEnergies.CORRECTED)
    elif method and method.green == StartingEnergies.EARLIER:
        method = replace(method, screening=None)

    details = [*(method.details if method else ())]
    details.append(f"{1 if screening.subsampled is None else len(screening.subsampled.points)} small q")
    if (summed := inputs.stated_numbers(settings, "number_bands")) and summed[0] != used.bands:
        details.append(f"{summed[0]:g} bands in the self-energy")
    lowered = inputs.stated_numbers(settings, "screened_coulomb_cutoff")
    centre, finite = screening.centre, screening.finite
    unlike = (centre.cutoff_ry, centre.bands) != (finite.cutoff_ry, finite.bands)
    return GwRun(
        "BerkeleyGW",
        method.name if method else "GW",
        ", ".join(details),
        screening,
        table,
        tuple(warnings),
        grid=grid,
        cutoff_ry=lowered[0] if lowered and lowered[0] > 0 else cutoff,
        bands=used.bands,
        screening_details=(f"{centre.cutoff_ry:.3g} Ry and {centre.bands} bands at q → 0",) * unlike,
    )


def excitons(run: GwRun, kernel: KernelFile, absorption: Path | None = None) -> tuple[Floats, float | None]:
    """Those of one kernel in eV, and their largest difference from those in a folder of absorption."""
    mean_field, group = run.screening.mean_field, run.screening.group
    source, _ = group.sources(mean_field.points, kernel.grid.points, str(run.screening.finite.path))
    levels = unfolded(run.table, group, kernel.grid.points, mean_field.energies[source]).energies  # (k, band), eV
    conduction, valence = kernel_bands(kernel, mean_field.filled)
    if valence.start < 0 or conduction.stop > levels.shape[1]:
        raise MismatchError(f"{kernel.path}: has bands that {run.screening.finite.path} lacks")
    if absorption is None:
        return exciton_energies(kernel, run.screening, levels), None
    path = find(absorption, "eigenvalues.dat")
    theirs, _ = energies.parse_excitons(read_text(path), str(path))
    centre = logs.centre_interaction(_text("absorption.out", absorption))
    ours = exciton_energies(kernel, run.screening, levels, centre * RYDBERG * BOHR**3 if centre else None)
    error = float(np.abs(ours[: len(theirs)] - theirs).max()) if len(theirs) <= len(ours) else np.inf
    volume = abs(np.linalg.det(mean_field.lattice)) * len(kernel.grid)
    if error > AGREEMENT + (0 if centre else MONTE_CARLO * run.screening.centre_head(kernel.grid) / volume):
        raise MismatchError(
            f"{path}: its {len(theirs)} excitons are up to {error:.3f} eV from the {len(ours)} of {kernel.path} "
            "with eqp1.dat. absorption had other bands, energies or k points, or exciton_Q_shift with the flag 2"
        )
    return ours, error
