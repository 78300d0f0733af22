"""What a Material takes from the text output of pw.x and ph.x: stress and forces, and the response to a field."""

import contextlib
import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.crystal.material import Material
from aiida_tdagwph.crystal.residuals import KILOBAR_ANGSTROM, STRESS_CUTOFF, Residuals
from aiida_tdagwph.errors import InputError, MismatchError
from aiida_tdagwph.formats.text import beginning, read_text
from aiida_tdagwph.units import BOHR, RYDBERG

SAME_PLACE = 2e-3  # Å; ph.x prints its lattice with four decimals
LOG_LIMIT = 2**26  # bytes
_NUMBER = r" *(-?\d+\.\d+)"
_VECTOR = _NUMBER * 3


class Geometry(NamedTuple):
    """In Å."""

    lattice: Floats
    positions: Floats

    def is_congruent(self, other: "Geometry") -> bool:
        """Whether the two differ only by a rotation, a shift and the order of their atoms."""
        ours, theirs = self._distances(), other._distances()
        return ours.shape == theirs.shape and np.allclose(ours, theirs, rtol=0, atol=SAME_PLACE)

    def _distances(self) -> Floats:
        """From each atom to the nearest images of each atom, in ascending order."""
        offsets = (self.positions[:, None] - self.positions).reshape(-1, 1, 3) @ np.linalg.inv(self.lattice)
        images = (offsets - np.rint(offsets) + Grid((5, 5, 1)).steps - [2, 2, 0]) @ self.lattice
        return np.sort(np.sort(np.linalg.norm(images, axis=-1))[:, :5], axis=None)


def parse_residuals(log: str, source: str) -> tuple[Geometry, Residuals]:
    """Of the last structure that pw.x summarised. After vc-relax that is the relaxed one, with new plane waves."""
    log = log.lower()
    geometry, rest = _last_geometry(log, source)
    cutoffs = re.findall(rf"kinetic-energy cutoff *={_NUMBER}", log)
    forces = _rows(rf"force ={_VECTOR}", rest.partition("forces acting on atoms")[2], len(geometry.positions))
    if forces is None or not cutoffs:
        raise InputError(f"{source}: has no forces; give the output of an scf run of pw.x with tprnfor and tstress")
    cutoff, stress = float(cutoffs[-1]), None
    tensor = _rows(rf"\n{_VECTOR}{_VECTOR}", re.split(r"total +stress.*", f"{rest}total stress", maxsplit=1)[1], 3)
    if tensor is not None and cutoff >= STRESS_CUTOFF:
        principal = np.linalg.eigvalsh(tensor[:2, 3:5]) * KILOBAR_ANGSTROM * abs(geometry.lattice[2, 2])
        stress = float(principal[np.abs(principal).argmax()])
    return geometry, Residuals(cutoff, float(np.linalg.norm(forces, axis=1).max() * RYDBERG / BOHR), stress)


def read_residuals(path: Path, material: Material) -> Residuals:
    """From pw.x's output for the Material's structure."""
    geometry, residuals = parse_residuals(read_text(path, LOG_LIMIT), str(path))
    if not geometry.is_congruent(Geometry(material.lattice, material.atom_positions)):
        raise MismatchError(f"{path}: its forces are those of another structure than epw.x had")
    return residuals


def find_residuals(folder: Path, material: Material) -> Residuals | None:
    """From the best output of pw.x in the folder, whatever its name: one with a stress, at the highest cut-off."""
    found = []
    for path in sorted(folder.iterdir()):
        if "program pwscf" in beginning(path):
            with contextlib.suppress(InputError, OSError):
                found.append(read_residuals(path, material))
    return max(found, key=lambda residuals: (residuals.stress is not None, residuals.cutoff), default=None)


def with_field_response(material: Material, path: Path) -> Material:
    """With the dielectric tensor and the Born charges in ph.x's output."""
    before, _, after = read_text(path, LOG_LIMIT).lower().partition("  dielectric constant in cartesian axis")
    tensor = _rows(rf"\({_VECTOR} *\)", after, 3)
    if tensor is None:
        raise InputError(f"{path}: has no dielectric tensor; give the output of ph.x at Γ with epsil")
    lattice, positions = _last_geometry(before, str(path))[0]
    same = positions.shape == material.atom_positions.shape
    if not same or np.abs([*(lattice - material.lattice), *(positions - material.atom_positions)]).max() > SAME_PLACE:
        raise MismatchError(f"{path}: its cell or its atoms are not those that epw.x had")
    charges = _rows(rf"e[xyz] +\({_VECTOR} *\)", after.partition("(d force / de)")[2], 3 * len(positions))
    if charges is None:
        raise InputError(f"{path}: has no Born charges; ph.x ran without zeu, or did not finish")
    charges = charges.reshape(-1, 3, 3)
    count = "".join(f", from {n} irreducible k points" for n in re.findall(r"number of k points= *(\d+)", before)[-1:])
    return replace(
        material,
        dielectric_tensor=tensor,
        born_charges=charges - charges.mean(axis=0),  # the cell is neutral, as epw.x too demands
        long_range=True,
        origin=material.origin | {"dielectric": f"ε and the Born charges are of a separate run of ph.x{count}"},
    )


def _last_geometry(log: str, source: str) -> tuple[Geometry, str]:
    """And the log from there on."""
    before, _, rest = log.rpartition("crystal axes:")
    scales, counts = (re.findall(key, before) for key in (rf"celldm\(1\)={_NUMBER}", r"atoms/cell *= *(\d+)"))
    axes = _rows(rf"a\(\d\) = \({_VECTOR}", rest, 3)
    positions = _rows(rf"tau\( *\d+\) = \({_VECTOR}", rest, int(counts[-1])) if counts else None
    if not scales or axes is None or positions is None:
        raise InputError(f"{source}: is not the output of pw.x or ph.x, or is truncated")
    return Geometry(axes * float(scales[-1]) * BOHR, positions * float(scales[-1]) * BOHR), rest


def _rows(pattern: str, text: str, count: int) -> Floats | None:
    """The numbers of the first matches, if there are that many."""
    rows = re.findall(pattern, text)[:count]
    return np.array(rows, dtype=float) if len(rows) == count else None
