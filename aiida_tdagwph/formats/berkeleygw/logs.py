"""What the standard output and standard error of BerkeleyGW's programs tell."""

import re

import numpy as np

from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.gw_results import GwMethod, StartingEnergies


def fatal_error(errors: str) -> str | None:
    """The message that a program, or its Fortran library, stopped with."""
    found = re.search(r"(?:\bERROR:|Fortran runtime error:)[ \t]*(\S.*)", errors)
    return found and found[1].strip()


def warnings_in(errors: str) -> list[str]:
    """Each once, up to its first full stop."""
    found = re.findall(r"WARNING: +([^\s*].*?)(?:\.\s|\n\s*\n|\Z)", errors, re.DOTALL)
    return list(dict.fromkeys(" ".join(text.split()) for text in found))


def version(log: str) -> str | None:
    """Such as 3.0."""
    found = re.search(r"BerkeleyGW\b.*?(\d+\.\d+[\w.+]*)", log)
    return found and found[1]


def is_finished(log: str) -> bool:
    """kernel alone never says that it is done, and ends with a table of times."""
    return bool(re.search(r"^ *(Job Done|TOTAL: +\(min\.\))", log, re.MULTILINE))


def inverse_heads(log: str) -> Floats:
    """The real part of the head of ε⁻¹ at each q of epsilon's log. NaN where it is no number."""
    words = re.findall(r"Head of Epsilon Inverse *= *(\S+)", log)
    return np.array([word if re.fullmatch(r"[-+.\dE]+", word) else "nan" for word in words], dtype=float)


def sigma_method(log: str, name: str) -> GwMethod | None:
    """What sigma did, if its log says so."""
    found = re.search(r"Treating W within the (.*)", log)
    if found is None:
        return None
    if "Hartree-Fock" in found[1]:
        raise InputError(f"{name}: is of Hartree-Fock, whose gap has no screening")
    frequencies = {"COHSEX": "static", "full frequency": "full frequency"}
    scissors = re.findall(r"\b(?:es|edel) = *([-.\d]+)", log)
    green = StartingEnergies.SCISSOR if any(map(float, scissors)) else StartingEnergies.DFT
    return GwMethod(
        next((kind for words, kind in frequencies.items() if words in found[1]), "plasmon pole"),
        StartingEnergies.EARLIER if "Reading quasiparticle energy corrections" in log else green,
    )


def dielectric_read(log: str) -> tuple[float, tuple[int, ...]] | None:
    """The cut-off in Ry and the grid of the epsmat that sigma read, if its log says so."""
    found = re.search(r"Read from epsmat.*?Cutoff of the dielectric matrix.*?: *([\d.]+).*?Q grid:([ \d]+)", log, re.S)
    return (float(found[1]), tuple(map(int, found[2].split()))) if found else None


def centre_interaction(log: str) -> float | None:
    """The mean of W's head around q = 0 that absorption took, in Ry bohr³, if it says so."""
    found = re.search(r"wcoul0, integral, epshead *\( *([-+.\dE]+)", log)
    return float(found[1]) if found else None
