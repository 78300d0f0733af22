"""The folders of a run of Yambo, read and checked against each other."""

from collections.abc import Sequence
from pathlib import Path

from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.text import look_for, read_text
from aiida_tdagwph.formats.yambo import databases, logs
from aiida_tdagwph.gw.run import GwRun, find
from aiida_tdagwph.gw.screening import Screening

SPLITTING = 0.05  # eV; Yambo's plasmon poles split degenerate levels by less than this


def read_run(jobs: Sequence[Path], save: Path) -> GwRun:
    """As in yambo's own -J, each database is from the first of the `jobs` that has it, or else from `save`."""
    converted, folders = databases.read_save(find(save, "ns.db1")), [*jobs, save]
    path = _first(folders, "ndb.QP")
    corrections, warnings = databases.read_corrections(path, converted), []
    finite, centre = databases.read_response(_first(folders, "ndb.pp", "ndb.em1s"), converted)
    screening = Screening(finite, centre)
    if not (averaged := any(look_for("ndb.RIM_W", folder) for folder in folders)):
        warnings.append("yambo ran without RIM_W, which on a coarse grid makes the gap too large by an eV or more")
    if corrections.splitting > SPLITTING:
        warnings.append(f"yambo split a degenerate level by {corrections.splitting:.2f} eV, and the mean is used")
    for report in sorted(path.parent.parent.glob("r[-_]*")):
        if report.is_file() and (loss := logs.lost_plane_waves(read_text(report))):
            warnings.append(f"{loss}, which spoils Vxc; repeat the set-up with Gthresh= 1.E-4")
            break
    details = "W averaged around each q" if averaged else "one small q"
    if corrections.summed_bands not in (0, screening.finite.bands):
        details += f", {corrections.summed_bands} bands in the self-energy"
    if corrections.plane_waves != len(finite.millers):
        details += f", {corrections.plane_waves} plane waves in the self-energy"
    return GwRun("Yambo", corrections.method, details, screening, corrections.table, tuple(warnings))


def _first(folders: Sequence[Path], *names: str) -> Path:
    for name in names:
        for folder in folders:
            if path := look_for(name, folder):
                return path
    raise InputError(f"there is no {' or '.join(names)} in {', '.join(map(str, folders))}; see yambo's report")
