"""What the inputs, logs and decay.* files in a folder say about the run that wrote its Wannier-basis files.

Users run epw.x several times in one folder, and edit its input in between. So the input that an import is given may
only have read the files, or may have been changed since.

As epw.x computes each array, it lists in a decay file the length of every lattice vector and the largest element there.
"""

import contextlib
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats
from aiida_tdagwph.errors import InputError, warn
from aiida_tdagwph.formats.epw.input_file import UNSUPPORTED, EpwInput, read_epw_input
from aiida_tdagwph.formats.epw.records import EpwCrystal, quadrupole_tensors
from aiida_tdagwph.formats.text import beginning, look_for, read_text
from aiida_tdagwph.units import BOHR

LOG_LIMIT = 2**25  # bytes; what matters in a log comes before its tables, which may take gigabytes
SAME_CENTRE = 1e-3  # Å
_LOGGED_FORMS = {  # the first that is in the log of a run with lpolar
    "quadrupole": r"(?s)quadrupole tensor is correctly read.*find optimal range separation",
    "dipole_sp": "find optimal range separation",
    "dipole_sh": "effective 2d thickness",
    "gaussian": r"area is +\S+ \[bohr",
    "no": "",
}
_LOGGED_KEYS = {"eig_read": "interpolating mb and ks eigenvalues", "lsda": r"spin case \( *(up|down)"}
_NUMBER = r" *(-?\d+\.\d+)"
_EPW_SPREAD = rf"\({_NUMBER * 3}\) :{_NUMBER}"
_WANNIER90_SPREAD = rf"wf centre and spread +\d+ +\({_NUMBER},{_NUMBER},{_NUMBER} *\){_NUMBER}"
SAME_DECAY = 1e-4  # of the largest value; a rerun with the same input passes, and so does a vertex rounded to compress


class Writer(NamedTuple):
    """The input or the log of a run that writes the files."""

    path: Path
    polar_form: str | None  # its system_2d, if it has lpolar
    unsupported: str | None
    # Only a log may have these.
    quadrupoles: Floats | None = None  # (atom, 3 displacements, 3, 3), e Å
    volume: float | None = None  # Å³
    separation: float | None = None  # Å; L
    centres: Floats | None = None  # (orbital, 3), in Quantum ESPRESSO's unit of length

    def contradicts(self, crystal: EpwCrystal) -> bool:
        """Whether it has another cell, another L or other Wannier functions."""
        if self.volume is not None and abs(self.volume - abs(np.linalg.det(crystal.lattice))) > 1e-3:
            return True
        if self.separation and crystal.separation and abs(self.separation - crystal.separation) > 1e-4:
            return True
        if self.centres is None:
            return False
        ours = self.centres * crystal.scale
        return ours.shape != crystal.centres.shape or not np.allclose(ours, crystal.centres, atol=SAME_CENTRE)


@dataclass(frozen=True)
class History:
    given: Path
    given_form: str | None
    settings: EpwInput  # of the given input if it writes the files, or else of another that does
    stated: list[Writer]  # the inputs
    logged: list[Writer]
    logs: list[str]  # of epw.x and Wannier90, in lower case
    quadrupole_file: Path | None

    @property
    def writers(self) -> list[Writer]:
        return self.stated + self.logged

    def of(self, crystal: EpwCrystal) -> Self:
        """Without the logs of runs that cannot have written this crystal.fmt."""
        logged = [writer for writer in self.logged if not writer.contradicts(crystal)]
        if self.logged and not logged:
            warn(
                f"{self.logged[0].path}: does not have the cell, the Wannier centres or the L of crystal.fmt, so the "
                "folder holds files of different runs. The log is ignored; make sure that the others belong together"
            )
        return replace(self, logged=logged)

    def spreads(self, crystal: EpwCrystal) -> Floats | None:
        """(orbital,), Å², if a log ends with functions that have the centres of crystal.fmt."""
        for log in self.logs:
            for pattern, unit in (_EPW_SPREAD, crystal.scale), (_WANNIER90_SPREAD, 1.0):
                rows = np.array(re.findall(pattern, log)[-len(crystal.centres) :], dtype=float)
                centres = rows.reshape(-1, 4)[:, :3] * unit
                if len(rows) == len(crystal.centres) and np.allclose(centres, crystal.centres, atol=SAME_CENTRE):
                    return rows[:, 3]
        return None


def read_history(folder: Path, given: Path) -> History:
    """Files count by what they hold, whatever their names. A run that cannot be imported is refused here."""
    settings = read_epw_input(given)
    inputs, logs = {given: settings}, {}
    for path in sorted(folder.iterdir()):
        head = beginning(path)
        if re.search(r"program epw v|welcome to the maximally-localized", head):
            logs[path] = beginning(path, LOG_LIMIT)
        elif "&inputepw" in head and not path.samefile(given):
            with contextlib.suppress(InputError):  # such as a template, or a job script
                inputs[path] = read_epw_input(path)
    writing = {path: other for path, other in inputs.items() if other.writes and _shape(other) == _shape(settings)}
    stated = [Writer(path, other.polar_form, other.unsupported) for path, other in writing.items()]
    logged = [_logged_writer(path, log) for path, log in logs.items() if "writing hamiltonian, dynamical matrix" in log]
    for writers in stated or [Writer(given, None, settings.unsupported)], logged:
        if writers and all(writer.unsupported for writer in writers):
            path, key = writers[0].path, writers[0].unsupported
            raise InputError(f"{path}: {key} is not supported, since {UNSUPPORTED[str(key)]}; run epw.x without it")
    if energies := look_for("ksdata.fmt", folder):
        raise InputError(
            f"{energies}: is from a run with eig_read, which is not supported, since {UNSUPPORTED['eig_read']}. "
            "Remove it if a later run without eig_read wrote the other files"
        )
    first = next(iter(writing.values()), settings)
    quadrupole_file = look_for("quadrupole.fmt", folder)
    return History(given, settings.polar_form, first, stated, logged, [*logs.values()], quadrupole_file)


def _shape(settings: EpwInput) -> tuple[object, ...]:
    return settings.prefix.lower(), settings.electron_grid, settings.phonon_grid


def _logged_writer(path: Path, log: str) -> Writer:
    log = log[: log.rindex("writing hamiltonian, dynamical matrix")].rpartition("program epw v")[2]
    form = next(form for form, pattern in _LOGGED_FORMS.items() if re.search(pattern, log))
    key = next((key for key, pattern in _LOGGED_KEYS.items() if re.search(pattern, log)), None)
    table = log.partition("quadrupole tensor is correctly read")[2].partition("symmetries of")[0]
    rows = np.array(re.findall(rf"\d +[xyz] {_NUMBER * 6}", table), dtype=float)
    volume = re.search(rf"unit-cell volume *={_NUMBER}", log)
    separations = re.findall(rf"l {_NUMBER} bohr with ifc", log)
    functions = np.array(re.findall(_EPW_SPREAD, log), dtype=float)
    return Writer(
        path,
        form if "for polar materials [lpolar]" in log else None,
        key,
        quadrupole_tensors(rows) if len(rows) and len(rows) % 3 == 0 else None,
        float(volume[1]) * BOHR**3 if volume else None,
        float(separations[-1]) * BOHR if separations else None,
        functions[:, :3] if len(functions) else None,
    )


class Profile(NamedTuple):
    """What a decay file should list, going by another file."""

    source: Path
    decay_file: str
    column: int
    values: Floats  # (vector,), in the decay file's unit


def largest(values: Complexes) -> Floats:
    """For each vector, which is the first axis."""
    return np.array([np.abs(part).max() for part in values])


def tied_files(folder: Path, profiles: list[Profile]) -> set[Path]:
    """The sources that are of the run that left the folder's decay files. Either all that they cover are, or none."""
    tied, untied = set(), {}
    for profile in profiles:
        if (listed := _listed(folder, profile)) is None:
            continue
        if listed.shape == profile.values.shape and np.abs(listed - profile.values).max() <= SAME_DECAY * listed.max():
            tied.add(profile.source)
        else:
            untied[profile.source] = profile.decay_file
    tied -= set(untied)
    if tied and untied:
        source, name = next(iter(untied.items()))
        raise InputError(
            f"{source}: is not of the run that wrote {' and '.join(sorted(path.name for path in tied))}, since it does "
            f"not fit that run's {name}. Runs that share a folder or an outdir overwrite each other's files, so run "
            f"epw.x again. If you changed the file on purpose, remove {name}"
        )
    return tied


def _listed(folder: Path, profile: Profile) -> Floats | None:
    """None if the file is missing, or is not the table of two columns that we know."""
    if (path := look_for(profile.decay_file, folder)) is None:
        return None
    try:
        rows = [line.split() for line in read_text(path).splitlines() if line.strip() and "#" not in line]
        return np.array(rows, dtype=float).reshape(len(rows), 2)[:, profile.column] if rows else None
    except (InputError, ValueError):
        return None
