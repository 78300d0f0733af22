"""Pseudopotentials through aiida-pseudo: from a family, or from a folder of UPF files."""

import io
import subprocess
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from aiida import orm
from aiida_pseudo.data.pseudo import UpfData
from aiida_pseudo.groups.family import PseudoPotentialFamily

from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.espresso.upf import UpfHeader, parse_upf_header
from aiida_tdagwph.formats.text import read_text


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
        raise InputError(f"{source}: is neither a folder nor an installed family of pseudopotentials{advice}")
    if missing := set(elements) - set(family.elements):
        raise InputError(f"{source}: has no pseudopotential for {', '.join(sorted(missing))}")
    pseudos: dict[str, Any] = {element: family.get_pseudo(element) for element in elements}
    if not all(isinstance(pseudo, UpfData) for pseudo in pseudos.values()):
        raise InputError(f"{source}: is not a family of UPF files")
    if not hasattr(family, "get_cutoff_stringencies") or not family.get_cutoff_stringencies():
        return pseudos, None
    own = stringency if stringency in family.get_cutoff_stringencies() else None
    return pseudos, float(family.get_recommended_cutoffs(elements=elements, stringency=own, unit="Ry")[0])


def pseudo_header(pseudo: orm.SinglefileData) -> UpfHeader:
    """That of a node."""
    return parse_upf_header(pseudo.get_content("rb").decode(errors="replace"), pseudo.filename)


def _family(label: str) -> Any:
    return orm.QueryBuilder().append(PseudoPotentialFamily, filters={"label": label}).first(flat=True)


def _dojo_arguments(label: str) -> list[str]:
    _, version, functional, relativity, table, form = label.split("/")
    return ["install", "pseudo-dojo", "-v", version, "-x", functional, "-r", relativity, "-p", table, "-f", form]


def _from_folder(folder: Path, elements: tuple[str, ...]) -> dict[str, UpfData]:
    """The files' own headers tell their elements. pw.x gets them in plain text, under a plain name."""
    texts = {path: read_text(path) for path in sorted(folder.iterdir()) if path.suffix.lower() == ".upf"}
    owners = {path: parse_upf_header(text, str(path)).element for path, text in texts.items()}
    pseudos = {}
    for element in elements:
        own = [path for path in texts if owners[path] == element]
        if len(own) != 1:
            found = " and ".join(path.name for path in own) or "none"
            raise InputError(f"{folder}: must hold one UPF file for {element}, and holds {found}")
        try:
            pseudos[element] = UpfData.get_or_create(io.BytesIO(texts[own[0]].encode()), f"{element}.upf")
        except ValueError as error:
            raise InputError(f"{own[0]}: aiida-pseudo cannot read it: {str(error)[:100]}") from error
    return pseudos
