"""The folders of a run of Yambo, read and checked against each other."""

from collections.abc import Sequence
from pathlib import Path

from aiida_tdagwph.errors import InputError, MismatchError
from aiida_tdagwph.formats.gw_results import StartingEnergies
from aiida_tdagwph.formats.text import look_for
from aiida_tdagwph.formats.yambo import databases, logs
from aiida_tdagwph.formats.yambo.databases import ResponseFiles, ResponseSums
from aiida_tdagwph.formats.yambo.quasiparticles import read_corrections, tabulate
from aiida_tdagwph.formats.yambo.reports import RunReport, find_reports
from aiida_tdagwph.gw.run import GwRun, find
from aiida_tdagwph.gw.screening import Screening
from aiida_tdagwph.gw.yambo_method import YamboSelfEnergy, computed_with, establish, joined

SPLITTING = 0.05  # eV; Yambo's plasmon poles split degenerate levels by less than this
_SMALL_Q = {True: "W averaged around each q", False: "one small q", None: "an unknown treatment of q → 0"}


def read_run(jobs: Sequence[Path], save: Path) -> GwRun:
    """As in yambo's own -J, each state and the screening are from the first of the `jobs` that has them, or `save`."""
    converted, folders = databases.read_save(find(save, "ns.db1")), [*jobs, save]
    reports = find_reports(folders, converted.serial)
    parts = [establish(read_corrections(path, converted), reports, folders) for path in _tables(jobs, save)]
    sigma = joined(parts, converted.mean_field.filled)
    table, splitting = tabulate(converted.mean_field, sigma.corrections.shifts)
    finite, centre = databases.read_response(_response(folders), converted)
    _check_not_half_replaced(finite, sigma, reports)

    warnings, sums = _warnings(sigma, reports), sigma.corrections.sums
    if splitting > SPLITTING:
        warnings.append(f"yambo split a degenerate level by {splitting:.2f} eV, and the mean is used")
    details = [*sigma.method.details, _SMALL_Q[sigma.averaged], *_left_out(sums)]
    if sigma.corrections.summed_bands not in (0, sums.last_band):
        details.append(f"{sigma.corrections.summed_bands} bands in the self-energy")
    return GwRun(
        "Yambo",
        sigma.method.name,
        ", ".join(details),
        Screening(finite, centre),
        table,
        tuple(warnings),
        grid=converted.grid,
        cutoff_ry=converted.cutoff_ry(sigma.plane_waves),
        bands=sums.last_band,
        screening_details=tuple(_response_details(finite, sigma, reports)),
    )


def _tables(jobs: Sequence[Path], save: Path) -> list[Path]:
    for folders in jobs, [save]:
        if paths := [path for folder in folders if (path := look_for("ndb.QP", folder))]:
            return paths
    cause = "see yambo's report"
    if look_for("ndb.HF_and_locXC", *jobs):
        cause = f"yambo stopped early, or computed only Hartree-Fock energies, whose gap has no screening; {cause}"
    raise InputError(f"there is no ndb.QP in {', '.join(map(str, [*jobs, save]))}; {cause}")


def _response(folders: Sequence[Path]) -> Path:
    if path := look_for("ndb.pp", *folders) or look_for("ndb.em1s", *folders):
        return path
    cause = "see yambo's report"
    if other := look_for("ndb.em1d", *folders) or look_for("ndb.Xmpa", *folders):
        cause = f"{other} lacks the static screening, so add a job that computes it, with the flag em1s"
    raise InputError(f"there is no ndb.pp or ndb.em1s in {', '.join(map(str, folders))}; {cause}")


def _check_not_half_replaced(response: ResponseFiles, sigma: YamboSelfEnergy, reports: Sequence[RunReport]) -> None:
    """A run with other settings replaces the header first, and the fragments have none of their own."""
    path = response.path.resolve()
    replaced = sigma.report is not None and sigma.report.screening == path and response.sums != sigma.corrections.sums
    if replaced and any(path in report.written and not report.is_finished for report in reports):
        raise MismatchError(
            f"{response.path}: a run with other settings than {sigma.corrections.path} began to overwrite it and did "
            "not finish, so its fragments may be of both. Remove them, and compute the screening again"
        )


def _warnings(sigma: YamboSelfEnergy, reports: Sequence[RunReport]) -> list[str]:
    warnings, report = [], sigma.report
    if sigma.averaged is False:
        warnings.append("yambo ran without RIM_W, which on a coarse grid makes the gap too large by an eV or more")
    if report is None:
        unknown = "how many plane waves it used" + ", or whether it had RIM_W" * (sigma.averaged is None)
        warnings.append(f"no report of yambo lists the energies of ndb.QP, so nothing shows {unknown}")
    elif sigma.screening and (asked := report.starting_energies("X")) not in (StartingEnergies.DFT, sigma.screening):
        warnings.append(f"yambo was asked for {asked.value} in the screening, but reused an earlier one as it was")
    for other in [report] if report else reports:
        if loss := logs.lost_plane_waves(other.text):
            return [*warnings, f"{loss}, which spoils Vxc; repeat the set-up with Gthresh= 1.E-4"]
    return warnings


def _left_out(sums: ResponseSums) -> list[str]:
    bands = [f"no transitions from the bands below {sums.first_band}"] * (sums.first_band > 1)
    return bands + ["only the transitions within EhEngy"] * sums.windowed


def _response_details(response: ResponseFiles, sigma: YamboSelfEnergy, reports: Sequence[RunReport]) -> list[str]:
    """Of the screening that the kernel takes, which need not be that of the self-energy."""
    details = _left_out(response.sums)
    if response.energies != StartingEnergies.DFT:
        return [response.energies.value, *details]
    energies = computed_with(response.path.resolve(), reports)
    if energies is None and sigma.screening != StartingEnergies.DFT:
        return ["energies that may not be those of DFT", *details]
    return details if energies in (None, StartingEnergies.DFT) else [energies.value, *details]
