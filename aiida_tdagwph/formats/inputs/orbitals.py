"""How many functions the projections of Wannier90 make. It ignores spaces and letter case."""

import re
from collections.abc import Iterable

from aiida_tdagwph.errors import InputError

# By Wannier90's l: the name of the whole shell, and those of its orbitals in the order of mr.
_SHELLS = {
    0: ("s", ["s"]),
    1: ("p", ["pz", "px", "py"]),
    2: ("d", ["dz2", "dxz", "dyz", "dx2-y2", "dxy"]),
    3: ("f", ["fz3", "fxz2", "fyz2", "fz(x2-y2)", "fxyz", "fx(x2-3y2)", "fy(3x2-y2)"]),
} | {
    -number: (hybrid, [f"{hybrid}-{member}" for member in range(1, number + 2)])
    for number, hybrid in enumerate(("sp", "sp2", "sp3", "sp3d", "sp3d2"), start=1)
}
_NAMES = {orbital: {orbital} for _, orbitals in _SHELLS.values() for orbital in orbitals}
_NAMES |= {shell: set(orbitals) for shell, orbitals in _SHELLS.values()}
_SPIN = re.compile(r"\(([ud,]+)\)")


def count_functions(projections: Iterable[str], symbols: tuple[str, ...], spinors: bool) -> int:
    """In a cell with these atoms. A projection that Wannier90 would refuse is an error."""
    return sum(_count(projection, symbols, spinors) for projection in projections)


def _count(projection: str, symbols: tuple[str, ...], spinors: bool) -> int:
    text = re.sub(r"\s|\[.*\]", "", projection.lower())  # the brackets hold the spin's axis
    spin = _SPIN.search(text)
    if spin and not spinors:
        raise InputError(f'"{projection}" names a spin, but there is no spin-orbit coupling')
    site, states, *_ = _SPIN.sub("", text).split(":")
    sites = 1 if site.startswith(("f=", "c=")) else symbols.count(site.capitalize())
    if not sites:
        elements = " and ".join(dict.fromkeys(symbols))
        raise InputError(f'"{projection}" is on {site.capitalize()}, but this crystal has only {elements}')
    orbitals = set[str]().union(*(_orbitals(state, projection) for state in states.split(";")))
    spins = len(set(spin[1]) - {","}) if spin else 1 + spinors
    return sites * len(orbitals) * spins


def _orbitals(state: str, projection: str) -> set[str]:
    """Those of "dxz,dyz" or of "l=2,mr=2,3"."""
    numbered = re.fullmatch(r"l=([-+]?\d)(?:,mr=(\d(?:,\d)*))?", state)
    try:
        if numbered is None:
            return set[str]().union(*(_NAMES[name] for name in state.split(",")))
        shell = dict(enumerate(_SHELLS[int(numbered[1])][1], start=1))
        return {shell[int(member)] for member in numbered[2].split(",")} if numbered[2] else set(shell.values())
    except KeyError:
        raise InputError(
            f'"{state}" in "{projection}" is no orbital of Wannier90, such as p, dz2, sp3 or l=2,mr=1'
        ) from None
