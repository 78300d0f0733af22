"""What only its report tells of a run of yambo: the files that it read and wrote, and what its self-energy used."""

import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.gw_results import StartingEnergies
from aiida_tdagwph.formats.text import read_text
from aiida_tdagwph.formats.yambo import logs

PRINTED = 0.0051  # eV; a report rounds energies to two decimals
LARGEST_REPORT = 100_000_000  # bytes
_SCREENINGS = "ndb.pp", "ndb.em1s", "ndb.em1d", "ndb.Xmpa"


@dataclass(frozen=True, eq=False)
class RunReport:
    """The paths of its databases are resolved."""

    text: str
    workdir: Path = Path()

    @cached_property
    def _accesses(self) -> list[tuple[str, Path]]:
        """RD or WR, and the database, up to the writing of ndb.QP. What follows that is another calculation."""
        accesses = []
        for access, name in re.findall(r"^ *\[(RD|WR)([^\]\n]+)\]", self.text, re.MULTILINE):
            accesses.append((access, (self.workdir / name).resolve()))
            if access == "WR" and name.endswith("/ndb.QP"):
                break
        return accesses

    @property
    def is_finished(self) -> bool:
        """Only then does it show its input."""
        return logs.is_finished(self.text)

    @property
    def written(self) -> list[Path]:
        return [path for access, path in self._accesses if access == "WR"]

    @property
    def screening(self) -> Path | None:
        """The one that the self-energy took."""
        return next((path for _, path in reversed(self._accesses) if path.name in _SCREENINGS), None)

    @property
    def screening_header(self) -> StartingEnergies:
        """What the header of that screening said, as this run read it."""
        kinds = re.findall(r"\[RD\S*/ndb\.(?:pp|em1[sd]|Xmpa)\](?:.*\n){1,12}?.* energies *:(.*)", self.text)
        return energies_of_kind(kinds[-1] if kinds else "")

    @property
    def averaged(self) -> bool:
        """Whether the self-energy had RIM_W."""
        return any(path.name == "ndb.RIM_W" for _, path in self._accesses)

    @property
    def plane_waves(self) -> int | None:
        """Those of the screening that the self-energy used. In ndb.QP the number on disk overwrites this one."""
        counts = re.findall(r"X G`s *: *(\d+) +\[?used", self.text)
        return int(counts[-1]) if counts else None

    def setting(self, name: str) -> str | None:
        """The value of a variable, or the first row of a block, in the copy of the input that ends the report."""
        pattern = rf"^ *\| *(?:{name} *=|% *{name}\b.*\n *\|)([^#\n]*)"
        found = re.search(pattern, logs.input_echo(self.text), re.MULTILINE | re.IGNORECASE)
        return " ".join(found[1].split()).strip('"') if found else None

    def starting_energies(self, letter: str) -> StartingEnergies:
        """What the input asked for in "G", or in the screening, "X"."""
        if re.match(r"[^<]*E[^<]*<", self.setting(f"{letter}fnQPdb") or ""):
            return StartingEnergies.EARLIER
        scissor = re.findall(r"[-+]?[\d.]+(?:E[-+]?\d+)?", self.setting(f"{letter}fnQP_E") or "0 1 1")
        return StartingEnergies.DFT if list(map(float, scissor)) == [0, 1, 1] else StartingEnergies.SCISSOR

    def lists(self, shifts: Floats) -> bool:
        """Whether it wrote an ndb.QP with these corrections (k, band), which are NaN where there is none."""
        if not any(path.name == "ndb.QP" for path in self.written):
            return False
        listed = {}
        for k, rows in re.findall(r"QP \[eV\] @ K \[(\d+)\].*((?:\n *B=.*)+)", self.text):
            for band, shift in re.findall(r"B= *(\d+).*?E-Eo= *([-+]?\d*\.\d+)", rows):
                listed[int(k) - 1, int(band) - 1] = float(shift)
        states = np.argwhere(np.isfinite(shifts))
        return all(abs(listed.get((k, band), np.inf) - shifts[k, band]) < PRINTED for k, band in states)


def energies_of_kind(kind: str) -> StartingEnergies:
    """A header names the functional of DFT, and then each correction."""
    if re.search(r"E[ WZ]*<", kind):
        return StartingEnergies.EARLIER
    return StartingEnergies.SCISSOR if "user defined corrections @E" in kind else StartingEnergies.DFT


def find_reports(folders: Iterable[Path], serial: int) -> list[RunReport]:
    """Those that build on one run of p2y. They lie beside the `folders`, or where yambo's -C put them, one below."""
    places = dict.fromkeys(folder.resolve().parent for folder in folders)
    paths = {path for place in places for pattern in ("r[-_]*", "*/r[-_]*") for path in place.glob(pattern)}
    reports = []
    for path in sorted(filter(Path.is_file, paths)):
        with suppress(InputError):  # another kind of file may have such a name
            text = read_text(path, LARGEST_REPORT)
            if (found := re.search(r"S/N (\d+)", text)) and int(found[1]) == serial:
                below = re.search(r"Report file *: *(?!\./r)\S+/r", text) is not None
                reports.append(RunReport(text, path.parents[below]))
    return reports
