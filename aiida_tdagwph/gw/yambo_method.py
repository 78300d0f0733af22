"""How each ndb.QP of a run of Yambo was made, from its header and the reports, and which of them belong together.

Yambo checks few of a database's settings when it reuses one, and its headers leave out some and misstate others.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from aiida_tdagwph.errors import MismatchError
from aiida_tdagwph.formats.gw_results import GwMethod, StartingEnergies
from aiida_tdagwph.formats.text import look_for
from aiida_tdagwph.formats.yambo.quasiparticles import Corrections
from aiida_tdagwph.formats.yambo.reports import RunReport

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
