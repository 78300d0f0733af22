"""The folders of a run of Yambo, read and checked against each other.

Yambo checks few of a database's settings when it reuses one, and its headers leave out some and misstate others.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from aiida_tdagwph.errors import InputError, MismatchError
from aiida_tdagwph.formats.gw_results import GwMethod, StartingEnergies
from aiida_tdagwph.formats.text import look_for
from aiida_tdagwph.formats.yambo import databases, logs
from aiida_tdagwph.formats.yambo.databases import ResponseFiles, ResponseSums
from aiida_tdagwph.formats.yambo.quasiparticles import Corrections, read_corrections, tabulate
from aiida_tdagwph.formats.yambo.reports import RunReport, find_reports
from aiida_tdagwph.gw.run import GwRun, find
from aiida_tdagwph.gw.screening import Screening

SPLITTING = 0.05  # eV; Yambo's plasmon poles split degenerate levels by less than this
_SMALL_Q = {True: "W averaged around each q", False: "one small q", None: "an unknown treatment of q → 0"}
SAME_CORRECTION = 5e-3  # eV; of a state that two jobs have
_FREQUENCIES = {"PPA": "plasmon pole", "MPA": "multipoles", "Real Axis": "full frequency", "COHSEX": "static"}


@dataclass(frozen=True, eq=False)
class YamboSelfEnergy:
    """The corrections of one job or several, and their method."""

    corrections: Corrections
    report: RunReport | None  # None if that of any job is missing
    averaged: bool | None  # whether it had RIM_W; None if nothing tells
    green: StartingEnergies
    screening: StartingEnergies | None  # None if nothing tells

    @property
    def plane_waves(self) -> int:
        """Without a report, all that the screening had."""
        return (self.report and self.report.plane_waves) or self.corrections.sums.plane_waves

    @property
    def method(self) -> GwMethod:
        return GwMethod(_FREQUENCIES[self.corrections.approximation], self.green, self.screening)

    @property
    def settings(self) -> dict[str, object]:
        """None stands for what is not known."""
        return {
            "RIM_W": self.averaged,
            "RandGvecW": self.report and self.report.setting("RandGvecW"),
            "number of plane waves": self.plane_waves,
            "start of G": self.green.value,
            "start of the screening": self.screening and self.screening.value,
            **self.corrections.settings,
        }


def computed_with(screening: Path, reports: Sequence[RunReport]) -> StartingEnergies | None:
    """The energies that the runs which wrote this database asked for. None unless there are some, and they agree."""
    writers = [report for report in reports if screening in report.written and report.is_finished]
    asked = {report.starting_energies("X") for report in writers}
    return asked.pop() if len(asked) == 1 else None


def establish(corrections: Corrections, reports: Sequence[RunReport], folders: Sequence[Path]) -> YamboSelfEnergy:
    """A report is that of an ndb.QP if it lists its energies, since folders are renamed and runs repeated."""
    namesakes = [report for report in reports if corrections.path.resolve() in report.written]
    report = next((report for report in [*reversed(namesakes), *reports] if report.lists(corrections.shifts)), None)
    green = report.starting_energies("G") if report and report.is_finished else corrections.green
    green = StartingEnergies.EARLIER if corrections.iterated else green
    if report:
        averaged: bool | None = report.averaged
    elif any(look_for("ndb.RIM_W", folder) for folder in folders) and all(other.averaged for other in namesakes):
        averaged = None  # another job, or a later run in this one, may have written that file
    else:
        averaged = False
    return YamboSelfEnergy(corrections, report, averaged, green, _screening_of(corrections, report, reports))


def _screening_of(
    corrections: Corrections, report: RunReport | None, reports: Sequence[RunReport]
) -> StartingEnergies | None:
    """The run that computed the screening decides, and a header is trusted only where it can be right.

    yambo reuses a screening whatever its energies, and then records in ndb.QP those that were asked for. Reading
    GfnQPdb erases the record of XfnQPdb, in both headers.
    """
    if report and report.is_finished and report.screening in (None, *report.written):
        return report.starting_energies("X")
    if report and report.screening and (found := computed_with(report.screening, reports)):
        return found
    stated = report.screening_header if report else corrections.screening
    return None if stated == StartingEnergies.DFT and corrections.green == StartingEnergies.EARLIER else stated


def joined(parts: Sequence[YamboSelfEnergy], filled: int) -> YamboSelfEnergy:
    """The first, with the further states of those that are the same calculation.

    Another calculation is left out, as yambo's own -J would leave it, unless it alone has a state at the gap.
    """
    whole = parts[0]
    for part in parts[1:]:
        ours, theirs = whole.corrections.shifts, part.corrections.shifts
        added = np.isnan(ours) & np.isfinite(theirs)
        difference = _difference(whole, part)
        if difference and added[:, filled - 1 : filled + 1].any():
            raise MismatchError(
                f"{part.corrections.path} has states that {whole.corrections.path} lacks, but is of another "
                f"calculation: {difference}. Repeat one of the jobs, or move its ndb.QP away"
            )
        if added.any() and not difference:
            whole = replace(
                whole,
                corrections=replace(whole.corrections, shifts=np.where(added, theirs, ours)),
                report=part.report and whole.report,
                averaged=None if part.averaged is None else whole.averaged,
                screening=part.screening and whole.screening,
            )
    return whole


def _difference(first: YamboSelfEnergy, second: YamboSelfEnergy) -> str | None:
    ours, theirs = first.settings, second.settings
    for name in ours | theirs:
        values = theirs.get(name, "missing"), ours.get(name, "missing")
        if None not in values and values[0] != values[1]:
            return f"its {name} is {values[0]}, and not {values[1]}"
    largest = np.nan_to_num(np.abs(first.corrections.shifts - second.corrections.shifts)).max()
    return f"a state that both have differs by {largest:.3f} eV" if largest > SAME_CORRECTION else None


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
