"""The keys of a work chain's `projections` input. The manual prints each field's docstring."""

import re
from collections.abc import Iterable, Mapping
from typing import Annotated, Any

from pydantic import Field, ValidationError, field_validator

from aiida_tdagwph.crystal.electrons.projections import automatic_projections, unknown_family
from aiida_tdagwph.crystal.lattice.layer import Layer
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.inputs.run_file import lower_keys
from aiida_tdagwph.settings.tables import Count, Number, Positive, Table, Whole

_PLACE = "the input `wannier.projections`, which in a campaign file is the table [dft.overrides.wannier.projections]"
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


class ProjectionTable(Table):
    orbitals: Annotated[tuple[str, ...], Field(min_length=1)]
    """The projections, as Wannier90 writes them. The automatic ones are M d and X p for MX2, and B pz and N p for
    hBN."""
    functions: Annotated[Count, Field(le=200)]  # EPW's limit
    """The number of Wannier functions: 11 for MX2 and 4 for hBN, or twice that with spinors."""
    skipped_bands: Annotated[Whole, Field(ge=0)] = 0
    """The number of bands below the Wannier functions. Without spinors, MX2 keeps 7 filled bands and hBN keeps 3."""
    extra_bands: Annotated[Count, Field(le=1000)] = 8
    """The number of bands computed above the Wannier functions. Without spinors, MX2 has 2, and hBN has 3 and one more
    for each 2 Å of the cell's height."""
    frozen_window_ev: Number | None = None
    """The top of the frozen window, counted from the conduction band's edge. It is −1 eV for hBN."""
    outer_window_ev: Positive | None = None
    """The top of the outer window, counted from the conduction band's edge. It is 8 eV for hBN."""
    iterations: Annotated[Whole, Field(ge=0)] = 0
    """The number of iterations of disentanglement and localisation. With 0 the functions keep the symmetry."""
    vacuum_states_per_angstrom: Annotated[Number, Field(ge=0)] = 0.0
    """Within this distance of Γ, the empty bands are not checked against DFT. It is 0.8 for hBN."""

    @field_validator("orbitals")
    @classmethod
    def _one_line_each(cls, orbitals: tuple[str, ...]) -> tuple[str, ...]:
        if not all(re.fullmatch(r"[\w=.,+\- ]+:[\w=.,;:+\-()\[\] ]+", text, re.ASCII) for text in orbitals):
            raise ValueError('each must be one projection of Wannier90, such as "W:d"')
        return orbitals

    @property
    def bands(self) -> range:
        """Those that the functions stand for, counted from 0."""
        return range(self.skipped_bands, self.skipped_bands + self.functions)


def resolve_projections(given: Mapping[str, Any], layer: Layer, filled: int, spinors: bool) -> ProjectionTable:
    """The user's keys over the automatic ones. Given `orbitals` replace all of those."""
    given = lower_keys(given, "projections")
    keys = given if "orbitals" in given else automatic_projections(layer, filled, spinors) | given
    if "orbitals" not in keys:
        raise InputError(
            f"{unknown_family(layer)}. "
            "Projections are automatic only for one layer of hBN or of MX2 (M = Mo, W; X = S, Se, Te) with trigonal "
            f'prisms; else give "orbitals", "functions" and "skipped_bands" in {_PLACE}'
        )
    try:
        table = ProjectionTable.model_validate(keys)
    except ValidationError as error:
        first = error.errors()[0]
        choices = f"; the keys are {', '.join(ProjectionTable.model_fields)}" * (first["type"] == "extra_forbidden")
        raise InputError(f'projections: "{first["loc"][0]}": {first["msg"]}{choices}') from None
    if not table.bands.start < filled < table.bands.stop:
        raise InputError(
            f"projections: bands {table.bands.start + 1} to {table.bands.stop} must lie on both sides of the gap, "
            f"which is above band {filled}"
        )
    _check_count(table, layer, spinors)
    return table


def _check_count(table: ProjectionTable, layer: Layer, spinors: bool) -> None:
    """Wannier90 stops if the orbitals make too few functions, and epw.x crashes if they make too many."""
    try:
        count = count_functions(table.orbitals, layer.symbols, spinors)
    except InputError as error:
        raise InputError(f"projections: {error}") from None
    if count != table.functions:
        raise InputError(
            f"projections: {', '.join(table.orbitals)} make {count} functions in {layer.formula} "
            f"{'with' if spinors else 'without'} spin-orbit coupling, but functions = {table.functions}"
        )
    if spinors and table.skipped_bands % 2:
        raise InputError(
            f"projections: skipped_bands = {table.skipped_bands} splits a Kramers pair; with spin-orbit coupling "
            "each spin counts as a band"
        )


def count_functions(projections: Iterable[str], symbols: tuple[str, ...], spinors: bool) -> int:
    """In a cell with these atoms. Wannier90 ignores spaces and letter case, and what it would refuse is an error."""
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
