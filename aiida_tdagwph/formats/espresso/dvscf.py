"""From the folders of ph.x jobs, one for each irreducible q, to the one folder that epw.x reads."""

import shutil
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes
from aiida_tdagwph.crystal.phonons.cutoff_term import Ions, cutoff_term
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.atomic import make_folder, replacing
from aiida_tdagwph.formats.espresso.upf import parse_upf_header, read_upf_text
from aiida_tdagwph.formats.espresso.xml_files import DATA_FILE, cell_of, numbers_in, read_xml
from aiida_tdagwph.formats.text import read_text

PREFIX = "aiida"  # these names are aiida-quantumespresso's
_MATRICES = "DYN_MAT/dynamical-matrix-"


def gather_dvscf(jobs: Sequence[Path], folder: Path, add_cutoff_term: bool) -> None:
    """The jobs come in the order of ph.x's own list of q, and are left as they are."""
    ions, scale = _read_ions(jobs[0] / "out" / f"{PREFIX}.save")
    points = numbers_in(read_text(jobs[0] / f"{_MATRICES}0"))[4:].reshape(-1, 3) * 2 * np.pi / scale
    if len(points) != len(jobs):
        raise InputError(f"the grid has {len(points)} irreducible q, but there are {len(jobs)} folders of ph.x")
    make_folder(folder / f"{PREFIX}.phsave")
    for number, (job, q) in enumerate(zip(jobs, points, strict=True), start=1):
        pattern_file = Path(f"{PREFIX}.phsave", f"patterns.{number}.xml")
        patterns, source = _read_patterns(job / "out" / "_ph0" / pattern_file), _find_dvscf(job, number)
        expected, target = 16 * len(patterns) * np.prod(ions.mesh), folder / f"{PREFIX}.dvscf_q{number}"
        if source.stat().st_size != expected:
            raise InputError(f"{source}: has {source.stat().st_size} bytes instead of {expected}; it is truncated")
        if "freq" not in read_text(job / f"{_MATRICES}{number}"):
            raise InputError(f"{job}: ph.x did not finish q number {number} there")
        shutil.copyfile(job / "out" / "_ph0" / pattern_file, folder / pattern_file)
        shutil.copyfile(job / f"{_MATRICES}{number}", folder / f"{PREFIX}.dyn_q{number}")
        with replacing(target) as scratch, source.open("rb") as given, scratch.open("wb") as written:
            for pattern in patterns:
                record = np.fromfile(given, dtype="<c16", count=np.prod(ions.mesh))
                if not (np.isfinite(record).all() and record.any()):
                    raise InputError(f"{source}: one of its patterns is empty or not finite")
                if add_cutoff_term:
                    record += cutoff_term(ions, q, pattern).ravel(order="F")
                record.tofile(written)


def _find_dvscf(job: Path, number: int) -> Path:
    place = job / "out" / "_ph0" / (f"{PREFIX}.q_{number}" if number > 1 else "")
    for name in (f"{PREFIX}.dvscf1", f"{PREFIX}.dvscf"):  # of a parallel and of a serial ph.x
        if (place / name).is_file():
            return place / name
    raise InputError(f"{place}: holds no dvscf file; ph.x must run with the setting PREPARE_FOR_EPW")


def _read_ions(save: Path) -> tuple[Ions, float]:
    """The ions, and pw.x's unit of length in bohr."""
    root = read_xml(save / DATA_FILE)
    (lattice, positions, unit), (mesh,) = cell_of(root), root.findall("output/basis_set/fft_grid")
    files = {s.get("name"): save / s.findtext("pseudo_file", "") for s in root.findall("output/atomic_species/species")}
    charges = {name: parse_upf_header(read_upf_text(path), str(path)).valence for name, path in files.items()}
    valences = np.array([charges[atom.get("name")] for atom in root.findall("output/atomic_structure/*/atom")])
    return Ions(lattice, positions, valences, tuple(int(mesh.attrib[f"nr{n}"]) for n in "123")), unit


def _read_patterns(path: Path) -> Complexes:
    """(pattern, atom, 3)."""
    rows = [numbers_in(element.text).view(complex) for element in read_xml(path).iter("DISPLACEMENT_PATTERN")]
    return np.array(rows).reshape(len(rows), -1, 3)
