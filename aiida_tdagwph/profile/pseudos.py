"""Pseudopotentials through aiida-pseudo: from a family, or from a folder of UPF files."""

import hashlib
import io
import re
import subprocess
import sys
import urllib.request
from collections.abc import Iterable
from http.client import HTTPException
from pathlib import Path
from typing import Any

from aiida import orm
from aiida_pseudo.data.pseudo import UpfData
from aiida_pseudo.groups.family import CutoffsPseudoPotentialFamily, PseudoPotentialFamily

from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.espresso.upf import UpfHeader, check_upf_end, parse_upf_header, read_upf_text

LIGHT = "ONCVPSP/PBE/FR/light"  # the family of the bundled Materials
LIGHT_SOURCE = "https://raw.githubusercontent.com/pipidog/ONCVPSP/15e29810cb80ae5b814413f73376b379f26d6a3f"
LIGHT_FILES = {  # each element's place there, and its SHA-256
    "Mo": ("abinit/Mo_ONCV_PBE_fr.upf", "0ce262bea92903720099b1110059d6f29d1fa720acfb99f92fe87ed2f0d1abd6"),
    "W": ("abinit/W_ONCV_PBE_fr.upf", "fa4158adb3cbbb0a5d7e88089145c0f0571c4887783c6ffb8e4cc25327353227"),
    "S": ("abinit/S_ONCV_PBE_fr.upf", "64892db35ddf85df79f4d702ed6a0c5c14bd9aea0f5802d27e982fea2b622293"),
    "Se": ("sg15/Se_ONCV_PBE_fr.upf", "3fa994cec020f3e3d27c676528ff9e63711f47322e120aa059f6e272042709c9"),
}
_LIGHT_CUTOFFS = {"normal": 32.0, "low": 32.0, "high": 60.0}  # Ry; the first is the default
_LARGEST_FILE = 5_000_000  # bytes


def install_light(source: Path | None = None) -> None:
    """Download that family, or take it from a clone of its repository, unless the profile has it."""
    family = _family(LIGHT)
    if family is not None and set(family.get_cutoff_stringencies()) >= set(_LIGHT_CUTOFFS):
        return
    root = LIGHT_SOURCE if source is None else source.resolve().as_uri()
    texts = {element: _checked_text(f"{root}/{place}", digest) for element, (place, digest) in LIGHT_FILES.items()}
    if family is None:
        credit = "Fully relativistic ONCV potentials; D. R. Hamann, Phys. Rev. B 88, 085117 (2013)."
        family = CutoffsPseudoPotentialFamily(label=LIGHT, description=credit).store()
    for element in texts.keys() - set(family.elements):  # an earlier command may have been interrupted
        family.add_nodes(_upf_node(texts[element], element, Path(LIGHT_FILES[element][0])).store())
    for stringency, cutoff in _LIGHT_CUTOFFS.items():
        family.set_cutoffs({name: {"cutoff_wfc": cutoff, "cutoff_rho": 4 * cutoff} for name in texts}, stringency, "Ry")


def _checked_text(address: str, digest: str) -> str:
    try:
        with urllib.request.urlopen(address, timeout=60) as answer:
            content = answer.read(_LARGEST_FILE).replace(b"\r\n", b"\n")  # as git may check it out
    except (OSError, HTTPException) as error:
        raise InputError(
            f"{address} cannot be read: {getattr(error, 'reason', error)}. Without a network, give --light-source, "
            "a clone of github.com/pipidog/ONCVPSP"
        ) from error
    if hashlib.sha256(content).hexdigest() != digest:
        raise InputError(f"{address}: is not the file that the bundled Materials were made with; its checksum differs")
    return str(content.decode())


def dojo_label(table: str, spin_orbit: bool) -> str:
    """The family of PseudoDojo's `standard` or `stringent` table."""
    return f"PseudoDojo/0.4/PBE/{'FR' if spin_orbit else 'SR'}/{table}/upf"


def install_dojo(label: str) -> None:
    """Download that family, unless the profile has it."""
    if _family(label) is None:
        profile = orm.User.collection.backend.profile.name
        command = [str(Path(sys.executable).with_name("aiida-pseudo")), "-p", profile, *_dojo_arguments(label)]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        if done.returncode != 0:
            reason = (done.stdout + done.stderr).strip().splitlines()[-1]
            raise InputError(f"{label} could not be installed: {reason}. Without a network, give a folder of UPF files")


def find_pseudos(
    source: str | Path, elements: Iterable[str], stringency: str
) -> tuple[dict[str, UpfData], float | None]:
    """By element, from a family's label or a folder; and the cut-off in Ry, if the family recommends one."""
    elements = tuple(sorted(set(elements)))
    family = None if isinstance(source, Path) else _family(source)
    if family is None and Path(source).expanduser().is_dir():
        return _from_folder(Path(source).expanduser(), elements), None
    if family is None:
        remedy = str(source).startswith("PseudoDojo/") and str(source).count("/") == 5
        advice = f"; install it with `aiida-pseudo {' '.join(_dojo_arguments(str(source)))}`" if remedy else ""
        advice = "; install it with `tdagwph setup --light-pseudos`" if source == LIGHT else advice
        raise InputError(f"{source}: is neither a folder nor an installed family of pseudopotentials{advice}")
    if missing := set(elements) - set(family.elements):
        raise InputError(f"{source}: has no pseudopotential for {', '.join(sorted(missing))}")
    pseudos: dict[str, Any] = {element: family.get_pseudo(element) for element in elements}
    if not all(isinstance(pseudo, UpfData) for pseudo in pseudos.values()):
        raise InputError(f"{source}: is not a family of UPF files")
    if not hasattr(family, "get_cutoff_stringencies") or not family.get_cutoff_stringencies():
        return pseudos, None
    chosen = stringency if stringency in family.get_cutoff_stringencies() else None
    return pseudos, float(family.get_recommended_cutoffs(elements=elements, stringency=chosen, unit="Ry")[0])


def pseudo_header(pseudo: orm.SinglefileData) -> UpfHeader:
    """That of a node."""
    return parse_upf_header(pseudo.get_content("rb").decode(errors="replace"), pseudo.filename)


def _family(label: str) -> Any:
    return orm.QueryBuilder().append(PseudoPotentialFamily, filters={"label": label}).first(flat=True)


def _dojo_arguments(label: str) -> list[str]:
    _, version, functional, relativity, table, form = label.split("/")
    return ["install", "pseudo-dojo", "-v", version, "-x", functional, "-r", relativity, "-p", table, "-f", form]


def _from_folder(folder: Path, elements: tuple[str, ...]) -> dict[str, UpfData]:
    """The files' own headers tell their elements. pw.x gets them in plain text, under a plain name.

    A file that cannot be read matters only if an element is left without one.
    """
    found: dict[str, dict[str, Path]] = {element: {} for element in elements}  # copies of one text count once
    broken: dict[Path, InputError] = {}
    for path in sorted(path for path in folder.iterdir() if path.suffix.lower() == ".upf" and path.is_file()):
        try:
            text = read_upf_text(path)
            if (element := parse_upf_header(text, str(path)).element) in found:
                check_upf_end(text, str(path))
                found[element].setdefault(text, path)
        except InputError as error:
            broken[path] = error
    pseudos = {}
    for element, files in found.items():
        # A broken file that is called after the element may be the one that was meant.
        suspects = [path for path in broken if re.match(rf"{element}(?![a-z])", path.name, re.IGNORECASE)]
        if len(files) != 1:
            names = " and ".join(path.name for path in files.values()) or "none"
            reasons = "".join(f". {broken[path]}" for path in (suspects or list(broken))[:3] if not files)
            raise InputError(f"{folder}: must hold one UPF file for {element}, and holds {names}{reasons}")
        ((text, path),) = files.items()
        pseudos[element] = _upf_node(text, element, path)
    return pseudos


def _upf_node(text: str, element: str, path: Path) -> UpfData:
    """aiida-pseudo knows an element only as chemists write it."""
    spelled = rf"""(\belement\s*=\s*["']\s*)(?i:{element})\b|^([ \t]*)(?i:{element})(?=[ \t]+Element\b)"""
    text = re.sub(spelled, lambda match: (match[1] or match[2] or "") + element, text, flags=re.MULTILINE)
    try:
        return UpfData.get_or_create(io.BytesIO(text.encode()), f"{element}.upf")
    except ValueError as error:
        raise InputError(f"{path}: aiida-pseudo cannot read it: {str(error)[:100]}") from error
