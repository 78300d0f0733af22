"""The header of a pseudopotential in either version of UPF, and whether a set of them can serve."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from operator import itemgetter
from pathlib import Path

from aiida_tdagwph.errors import InputError, TooLargeError
from aiida_tdagwph.formats.text import read_text

LARGEST_FILE = 50_000_000  # bytes; PAW files, the largest, have a few million

_FUNCTIONALS = {
    "PBE": ("PBE", "SLA PW PBX PBC", "SLA PW PBE PBE"),
    "PBEsol": ("PBESOL", "SLA PW PSX PSC"),
    "LDA (PZ)": ("PZ", "LDA", "SLA PZ", "SLA PZ NOGX NOGC"),
    "LDA (PW)": ("PW", "SLA PW", "SLA PW NOGX NOGC"),
}
_BEYOND_DFPT = re.compile(r"PBE0|PB0X|HSE|B3LP|B3LYP|SCAN|TPSS|M06L|TB09")
_REMARKS = re.compile(
    r"<PP_INFO\b.*?(?:</PP_INFO\s*>|(?=<PP_HEADER\b[^<]*\bz_valence)|\Z)|<!--.*?(?:-->|\Z)", re.I | re.S
)
_HEADER = re.compile(r"""<PP_HEADER\b((?:"[^"]*"|'[^']*'|[^>"'])*+)>""", re.IGNORECASE)


@dataclass(frozen=True)
class UpfHeader:
    element: str
    valence: float
    norm_conserving: bool
    spin_orbit: bool
    functional: str


def read_upf_text(path: Path) -> str:
    """The file's text without the NULs that some generators leave in their remarks."""
    try:
        if (size := path.stat().st_size) > LARGEST_FILE:
            raise TooLargeError(f"{path}: has {size / 1e6:.0f} MB, and a UPF file may have {LARGEST_FILE / 1e6:.0f}")
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    if b"\0" not in raw or b"<PP_" not in raw.upper():  # the second holds for UTF-16
        return read_text(path)
    text = re.sub(r"\r\n?", "\n", raw.decode("utf-8-sig", errors="replace"))
    if re.search(r"[\d.]\s*+\0++\s*+[-\d.]", _REMARKS.sub("", text)):
        raise InputError(f"{path}: is damaged, with NUL bytes among its numbers")
    return text.replace("\0", "")


def check_upf_end(text: str, name: str) -> None:
    """A download that broke off still has its header."""
    if re.search(r"<UPF\s", text, re.IGNORECASE) and not re.search(r"</UPF\s*>", text, re.IGNORECASE):
        raise InputError(f"{name}: is cut short, without its closing </UPF>")


def parse_upf_header(text: str, name: str) -> UpfHeader:
    """`name` is for the error."""
    text = _REMARKS.sub("", text.replace("\0", ""))
    header = _HEADER.search(text)
    try:
        if header is None:
            raise ValueError("it has no PP_HEADER")
        if pairs := re.findall(r"""\b(\w+)\s*=\s*(["'])(.*?)\2""", header[1], re.DOTALL):
            keys = {key.lower(): value.strip() for key, _, value in pairs}
            element, kind, functional, valence = itemgetter("element", "pseudo_type", "functional", "z_valence")(keys)
            spin_orbit = keys.get("has_so", "F").strip(".").upper().startswith("T")
        else:
            _, element, kind, _, functional, valence = text[header.end() :].strip().splitlines()[:6]
            element, kind, valence = (line.split()[0] for line in (element, kind, valence))
            functional, spin_orbit = " ".join(functional.split()[:4]), "<PP_ADDINFO>" in text
        functional = " ".join(re.split(r"[\s+-]+", functional.upper()))
        functional = next((usual for usual, spellings in _FUNCTIONALS.items() if functional in spellings), functional)
        valence = valence.upper().replace("D", "E")
        return UpfHeader(element.capitalize(), float(valence), kind.upper() in ("NC", "SL"), spin_orbit, functional)
    except (KeyError, IndexError, ValueError) as error:
        raise InputError(f"{name}: is not a whole UPF file: {error}") from error


def pseudo_problem(headers: Mapping[str, UpfHeader], elements: set[str], spin_orbit: bool) -> str | None:
    """Why these pseudopotentials, by element, cannot serve."""
    for element in sorted(elements):
        if element not in headers:
            return f"there is no pseudopotential for {element}"
        if headers[element].element != element:
            return f"the pseudopotential given for {element} is one for {headers[element].element}"
        if not headers[element].norm_conserving:
            return f"that of {element} is ultrasoft or PAW, but the couplings and dipoles need norm-conserving ones"
        if spin_orbit and not headers[element].spin_orbit:
            return f"that of {element} is not fully relativistic; use one that is, or turn spin-orbit coupling off"
        if _BEYOND_DFPT.search(headers[element].functional):
            return f"that of {element} is for {headers[element].functional}, for which ph.x has no DFPT"
    functionals = {element: headers[element].functional for element in sorted(elements)}
    if len(set(functionals.values()) & set(_FUNCTIONALS)) > 1:  # pw.x judges the rarer spellings
        return "they are for different functionals: " + ", ".join(f"{e} for {f}" for e, f in functionals.items())
    return None
