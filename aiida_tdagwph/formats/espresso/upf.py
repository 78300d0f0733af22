"""The header of a pseudopotential in either version of UPF, and whether a set of them can serve."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

from aiida_tdagwph.errors import InputError

_FUNCTIONALS = {
    "PBE": ("PBE", "SLA PW PBX PBC", "SLA PW PBE PBE"),
    "PBEsol": ("PBESOL", "SLA PW PSX PSC"),
    "LDA (PZ)": ("PZ", "LDA", "SLA PZ", "SLA PZ NOGX NOGC"),
    "LDA (PW)": ("PW", "SLA PW", "SLA PW NOGX NOGC"),
}
_BEYOND_DFPT = re.compile(r"PBE0|PB0X|HSE|B3LP|B3LYP|SCAN|TPSS|M06L|TB09")


@dataclass(frozen=True)
class UpfHeader:
    element: str
    valence: float
    norm_conserving: bool
    spin_orbit: bool
    functional: str


def parse_upf_header(text: str, name: str) -> UpfHeader:
    """`name` is for the error."""
    header = re.search(r"<PP_HEADER\b([^>]*)>", text, re.IGNORECASE)
    try:
        if header is None:
            raise ValueError("it has no PP_HEADER")
        if pairs := re.findall(r"""(\w+)\s*=\s*["']([^"']*)["']""", header[1]):
            keys = {key.lower(): value.strip() for key, value in pairs}
            element, kind, functional, valence = (
                keys[k] for k in ("element", "pseudo_type", "functional", "z_valence")
            )
            spin_orbit = keys.get("has_so", "F").strip(".").upper().startswith("T")
        else:
            _, element, kind, _, functional, valence = text[header.end() :].strip().splitlines()[:6]
            element, kind, valence = (line.split()[0] for line in (element, kind, valence))
            functional, spin_orbit = " ".join(functional.split()[:4]), "<PP_ADDINFO>" in text
        functional = " ".join(re.split(r"[\s+-]+", functional.upper()))
        functional = next((own for own, spellings in _FUNCTIONALS.items() if functional in spellings), functional)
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
