"""Yambo's ndb.QP: the corrections of some states, and what it records of their method."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.gw_results import MeanField, Quasiparticles, StartingEnergies
from aiida_tdagwph.formats.yambo import databases
from aiida_tdagwph.formats.yambo.databases import HARTREE, ResponseSums, Save
from aiida_tdagwph.formats.yambo.netcdf import Database, open_database

DEGENERATE = 1e-4  # eV; Yambo's own limit
APPROXIMATIONS = "PPA", "MPA", "Real Axis", "COHSEX"
_ITERATING = 22010  # before this revision, PARS has the numbers of iterations of G, and of G and W
_ITERATED_W = 411  # in QP_DB_kind
# The variables that say which states there are, or how the file is laid out.
_NO_SETTING = re.compile(r"QP_(QP_@|EMPTY|N_DESC|DESCRIPTORS|desc_size|string_len|(table|kpts|E|Eo|Z|X_Gs)$)")


@dataclass(frozen=True, eq=False)
class Corrections:
    """The content of one ndb.QP."""

    path: Path
    shifts: Floats  # (k, band), eV, for all of DFT's; NaN where there is none
    approximation: str  # one of the `APPROXIMATIONS`
    sums: ResponseSums  # of the screening on disk, of whose plane waves the self-energy may have used fewer
    summed_bands: int  # of the self-energy, or 0 if it needs no sum
    green: StartingEnergies  # of G, as the header says
    screening: StartingEnergies  # likewise
    iterated: bool  # whether GWoIter updated the energies of G within the run
    settings: dict[str, str]  # all that it records


def read_corrections(path: Path, save: Save) -> Corrections:
    """With its DFT energies checked against `save`."""
    with open_database(path) as file:
        if "QP__DB_#1_Database" in file:
            raise InputError("ypp has merged it, and dropped the record of the cut-off; give the jobs that it merged")
        iterations = _iterations(file)
        databases.check_header(file, path, save)
        approximation = _approximation(file)
        band, other, k = file.numbers("QP_table").astype(int)[:3] - 1
        before, after = HARTREE * file.numbers("QP_Eo"), HARTREE * file.numbers("QP_E")[:, 0]
        if not np.abs(after - before).max() < 100:
            raise InputError("it holds NaN, or a correction above 100 eV")
        levels = save.mean_field.energies
        if k.max() >= len(levels) or band.max() >= levels.shape[1] or np.ptp(levels[k, band] - before) > 2e-3:
            raise InputError(f"its DFT energies are not those of {save.path}")
        shifts = np.full(levels.shape, np.nan)
        shifts[k[band == other], band[band == other]] = (after - before)[band == other]
        first, last = (int(number) for number in file.numbers("QP_X_bands"))
        windowed = bool(file.numbers("QP_X_e_h_E_range").max() > 0)
        names = [name for name in file.variables if name.startswith("QP_") and not _NO_SETTING.match(name)]
        return Corrections(
            path,
            shifts,
            approximation,
            sums=ResponseSums(int(file.numbers("QP_X_Gs")[0]), first, last, windowed),
            summed_bands=int(file.numbers("QP_Sc_G_bands")[1]) if "QP_Sc_G_bands" in file else 0,
            green=databases.starting_energies(file, "G"),
            screening=databases.starting_energies(file, "Xp", "Xs", "Xd"),
            iterated=iterations != 0,
            settings={name: file.value(name) for name in names},
        )


def _iterations(file: Database) -> int:
    """Yambo 5.1's GWoIter. After its GWIter, ndb.QP may have no header, and the screening has been overwritten."""
    if file.numbers("QP_DB_kind")[0] != _ITERATED_W:
        of_g, of_both = file.numbers("PARS")[3:5] if file.numbers("HEAD_REVISION")[0] < _ITERATING else (0, 0)
        if not of_both:
            return int(of_g)
    raise InputError("it was made with GWIter; iterate with GfnQPdb and XfnQPdb instead, in one job for each step")


def _approximation(file: Database) -> str:
    if "QP_X_Gs" not in file:
        raise InputError("it was made without a screened interaction, so its gap is not that of GW")
    if "QP_El-Ph_correlation" in file or "QP_El-Photon_correlation" in file:
        raise InputError("its energies include phonons or photons, and those of GW alone are needed")
    if "QP_GW_solver" not in file:
        raise InputError("it holds lifetimes, and no solution of Dyson's equation")
    for name in {"QP_X_Hxc_Kernel", "QP_X_xc-Kernel"} & set(file.variables):
        databases.check_kernel(file.text(name))
    if (approximation := file.text("QP_GW_approximation")) not in APPROXIMATIONS:
        raise InputError(f'its approximation, "{approximation}", is none of {", ".join(APPROXIMATIONS)}')
    return approximation


def tabulate(mean_field: MeanField, shifts: Floats) -> tuple[Quasiparticles, float]:
    """From the corrections (k, band), NaN where there is none. Degenerate states get their mean; also their spread.

    If every k has the bands at the gap, any that only some have are kept. Otherwise only the common ones are.
    """
    listed = np.isfinite(shifts).any(axis=1)
    known, filled = np.isfinite(shifts[listed]), mean_field.filled
    kept = np.flatnonzero(known.any(axis=0) if known[:, filled - 1 : filled + 1].all() else known.all(axis=0))
    if not len(kept):
        raise InputError("the k points of ndb.QP have no band in common")
    bands = np.arange(kept[0], kept[-1] + 1)
    levels, shifts, known = mean_field.energies[listed][:, bands], shifts[listed][:, bands], known[:, bands]
    nearest = np.where(known[:, None], np.abs(bands[:, None] - bands), np.inf).argmin(axis=-1)
    shifts = np.take_along_axis(shifts, nearest, axis=1)
    alike = (np.abs(levels[:, :, None] - levels[:, None]) < DEGENERATE) & known[:, None]  # (k, band, computed band)
    computed = np.asarray(alike.any(axis=-1))
    means = np.where(computed, (alike * shifts[:, None]).sum(axis=-1) / alike.sum(axis=-1).clip(1), shifts)
    table = Quasiparticles(mean_field.points[listed], range(bands[0], bands[-1] + 1), levels, levels + means, computed)
    return table, float((known[:, :, None] * alike * (shifts[:, :, None] - shifts[:, None])).max())
