"""A monolayer's atoms in one standard setting, whatever cell they came in."""

import math
import warnings
from dataclasses import dataclass, replace

import numpy as np
import spglib
from ase.formula import Formula
from ase.geometry import cell_to_cellpar, minkowski_reduce

from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.crystal.lattice.grid import Grid, reciprocal
from aiida_tdagwph.crystal.lattice.rounding import exact_thirds, height_error
from aiida_tdagwph.crystal.lattice.sheets import bond_problem, check_one_sheet, elements_by_mass
from aiida_tdagwph.crystal.lattice.valleys import is_hexagonal
from aiida_tdagwph.errors import InputError, TooLargeError

SYMMETRY = 5e-3  # Å; atoms this close to a symmetric place are moved there
TAILS = 3.2  # Å; what the electrons add to the thickness, as between the layers of a bulk crystal
LOWEST_CELL = 11.0  # Å; pw.x reads a pseudopotential to a little beyond 10 bohr, and half the cell must hold that
BULK_GAP = 4.2  # Å; no layered crystal has a wider empty slab between its sheets
MOST_ATOMS = 1000  # in the cell as it is given
LONGEST_VECTOR = 1000.0  # Å
CHALCOGENS = {"S", "Se", "Te"}


@dataclass(frozen=True, eq=False)
class Layer:
    """Atoms around the xy plane, in a cell whose third vector is along z."""

    lattice: Floats  # (3, 3), rows, Å
    positions: Floats  # (atom, 3), Å
    symbols: tuple[str, ...]

    @property
    def thickness(self) -> float:
        """Å, between the outermost nuclei."""
        return float(np.ptp(self.positions[:, 2]))

    @property
    def formula(self) -> str:
        """Of the cell, with the metals first."""
        return str(Formula.from_list(list(self.symbols)).format("metal"))

    @property
    def family(self) -> str | None:
        """MX2 or hBN, if it is one of those on a honeycomb lattice."""
        cations = [n for n, symbol in enumerate(self.symbols) if symbol in ("Mo", "W", "B")]
        if len(cations) != 1 or len(self.symbols) < 2 or not is_hexagonal(self.lattice):
            return None
        others = np.delete(self.positions, cations, axis=0) - self.positions[cations]
        phases = np.exp(2j * np.pi * others[:, :2] @ np.linalg.inv(self.lattice[:2, :2]))
        if not (np.allclose(phases, phases[0]) and np.allclose(phases**3, 1) and np.abs(phases - 1).min() > 1):
            return None
        if sorted(self.symbols) == ["B", "N"]:
            return "hBN"
        is_mx2 = len(others) == 2 == sum(s in CHALCOGENS for s in self.symbols) and "B" not in self.symbols
        return "MX2" if is_mx2 else None


def standard_layer(lattice: Floats, positions: Floats, symbols: tuple[str, ...], periodic: tuple[bool, ...]) -> Layer:
    """The primitive cell with exact symmetry, its first vector along x, and the layer's middle at z = 0."""
    if sum(periodic) < 2 or not symbols:
        raise InputError("a monolayer has atoms and is periodic along two axes, but this structure is not")
    axis = None if all(periodic) else periodic.index(False)
    given = _checked_layer(lattice, positions, symbols, axis)
    layer = _symmetrized(given)
    check_one_sheet(layer.lattice, layer.positions, layer.symbols)
    across = int(np.argmax(_empty_slabs(lattice, positions))) if axis is None else axis
    if layer.family is None and (mended := exact_thirds(lattice, positions, across)) is not None:
        exact = _symmetrized(_lay_flat(lattice, mended, symbols, axis))
        layer = exact if is_hexagonal(exact.lattice) else layer
    if layer.family is None:
        return layer
    layer = _on_honeycomb(layer)
    mirrored = len(layer.symbols) == 3 and layer.symbols[1] == layer.symbols[2]
    if mirrored and abs(layer.positions[0, 2]) <= height_error(lattice, positions, across):
        layer.positions[0, 2] = 0
    return layer


def check_stored_layer(name: str, lattice: Floats, positions: Floats, masses: Floats) -> None:
    """Refuse a Material of several sheets. Its masses tell its elements, unless they are those of a model."""
    layer = _lay_flat(lattice, positions, elements_by_mass(masses), axis=2)
    if bond_problem(layer.lattice, layer.positions, layer.symbols) is None:
        try:
            check_one_sheet(layer.lattice, layer.positions, layer.symbols)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None


def check_atom_count(count: int) -> None:
    """Refuse a structure before anything is spent on it."""
    if count > MOST_ATOMS:
        raise TooLargeError(f"it has {count:,} atoms or more, and may have {MOST_ATOMS:,}; give the primitive cell")


def describe_lattice(lattice: Floats) -> str:
    """The first two vectors, in words."""
    a, b, *_, angle = cell_to_cellpar(lattice)
    if is_hexagonal(lattice) and abs(a - b) < 5e-4:
        return f"hexagonal, a = {a:.3f} Å"
    return f"a = {a:.3f} Å, b = {b:.3f} Å, γ = {angle:.2f}°"


def describe_layer(layer: Layer) -> str:
    """Its formula and lattice, by which a user sees whether a file was read as it was meant."""
    sizes = f"{layer.thickness:.2f} Å thick in a cell {layer.lattice[2, 2]:.1f} Å high"
    return f"{layer.formula}, {describe_lattice(layer.lattice)}, {sizes}"


def _checked_layer(lattice: Floats, positions: Floats, symbols: tuple[str, ...], axis: int | None) -> Layer:
    """The atoms as they are given, laid flat, unless they are no layer."""
    check_atom_count(len(symbols))
    if not (np.abs(lattice).max() <= LONGEST_VECTOR and np.abs(positions).max() <= 100 * LONGEST_VECTOR):
        raise InputError(f"its cell or its coordinates reach beyond {LONGEST_VECTOR:.0f} Å; look for a wrong unit")
    if axis is None and abs(np.linalg.det(lattice)) < 1e-3:
        raise InputError("its cell has no volume")
    given = _lay_flat(lattice, positions, symbols, axis)
    if problem := bond_problem(given.lattice, given.positions, symbols):
        raise InputError(problem)
    if axis is None and (gap := given.lattice[2, 2] - given.thickness) < BULK_GAP:
        raise InputError(
            f"this is a bulk crystal of {given.formula}, with {gap:.1f} Å between its planes of atoms and no vacuum. "
            "The method is for a monolayer; keep one layer, and add vacuum"
        )
    if _empty_slabs(np.array([*given.lattice[:2], [0, 0, 1]]), given.positions)[:2].max() > 1.5 * BULK_GAP:
        raise InputError(f"this is a molecule or a ribbon of {given.formula}, with vacuum beside it, and no layer")
    return given


def _symmetrized(given: Layer) -> Layer:
    symbols = given.symbols
    # In a very tall cell no symmetry mixes the layer with its images.
    tall = np.array([*given.lattice[:2], [0, 0, 10 * (given.thickness + np.abs(given.lattice[:2]).max())]])
    elements = sorted(set(symbols))
    cell = tall, given.positions @ np.linalg.inv(tall), [elements.index(symbol) for symbol in symbols]
    try:
        with warnings.catch_warnings(action="ignore"):  # spglib announces that None will become an exception
            found = spglib.standardize_cell(cell, to_primitive=True, symprec=SYMMETRY)  # type: ignore[arg-type]
    except spglib.SpglibError:
        found = None
    if found is None:
        raise InputError("no symmetry can be found for this structure; two of its atoms may be in one place")
    vectors = np.array(found[0])
    layer = _lay_flat(vectors, found[1] @ vectors, tuple(elements[n] for n in found[2]), None)
    return replace(layer, lattice=np.array([*layer.lattice[:2], given.lattice[2]]))


def vacuum_problem(layer: Layer) -> str | None:
    """The 2D Coulomb cut-off acts at half the cell's height, and must not cut into the layer."""
    needed = math.ceil(10 * max(2 * (layer.thickness + TAILS), LOWEST_CELL) - 1e-6) / 10
    if layer.lattice[2, 2] >= needed - 1e-6:
        return None
    return (
        f"the cell is {layer.lattice[2, 2]:.1f} Å high, and a layer {layer.thickness:.1f} Å thick needs {needed} Å "
        "for the 2D Coulomb cut-off; add vacuum"
    )


def grid_by_distance(layer: Layer, distance: float, multiple_of: Grid | None = None) -> Grid:
    """The coarsest grid whose points are at most `distance` 1/Å apart. On a hexagonal lattice it holds K."""
    steps = np.array(multiple_of.size[:2] if multiple_of else (1, 1))
    if is_hexagonal(layer.lattice):
        steps = np.lcm(steps, 6 if multiple_of else 3)  # the k grid holds Q too
    lengths = np.linalg.norm(reciprocal(np.array([*layer.lattice[:2], [0, 0, 1]]))[:2], axis=1)
    return Grid((*(int(n) for n in steps * np.ceil(np.maximum(lengths / distance, 2).round(6) / steps)), 1))


def coarsest_divisor(lattice: Floats, grid: Grid, distance: float, multiple_of: Grid | None = None) -> Grid:
    """The coarsest with points at most `distance` 1/Å apart, or else `grid` itself. It keeps that one's K and Q."""
    size, steps = np.array(grid.size[:2]), np.array(multiple_of.size[:2] if multiple_of else (1, 1))
    steps = np.lcm(steps, np.gcd(size, 6)) if is_hexagonal(lattice) else steps
    fewest = np.maximum(np.linalg.norm(reciprocal(lattice)[:2], axis=1) / distance, 3).round(6)
    for factor in range(int(size.min()), 1, -1):
        if not (size % (factor * steps)).any() and (size // factor >= fewest).all():
            return Grid((*(int(n) for n in size // factor), 1))
    return grid


def grid_problem(layer: Layer, electrons: Grid, phonons: Grid) -> str | None:
    """Why epw.x cannot work with these coarse grids."""
    square = np.ptp(np.linalg.norm(layer.lattice[:2], axis=1)) < 1e-5
    for name, grid in ("k", electrons), ("q", phonons):
        if grid.size[2] != 1:
            return f"the {name} grid is {grid}, but a monolayer has one point along its third axis"
        if square and grid.size[0] != grid.size[1]:
            return f"the {name} grid {grid} breaks the symmetry of a cell with two equal sides"
    if any(k % q for k, q in zip(electrons.size, phonons.size, strict=True)):
        return f"the k grid {electrons} is not a multiple of the q grid {phonons}"
    return None


def _lay_flat(lattice: Floats, positions: Floats, symbols: tuple[str, ...], axis: int | None) -> Layer:
    """Turn the layer into the xy plane. Its `axis` is by default the one with the widest empty slab."""
    if axis is None:
        lattice = minkowski_reduce(lattice)[0]
        axis = int(np.argmax(_empty_slabs(lattice, positions)))
    first, second = _reduced(*np.delete(lattice, axis, axis=0))
    if np.cross(first, second) @ lattice[axis] < 0:
        first, second = second, first
    x, z = (vector / np.linalg.norm(vector) for vector in (first, np.cross(first, second)))
    height = lattice[axis] @ z
    if height > 1e-6:  # the cell's face may cut through the layer
        heights = positions @ z / height
        positions = positions - np.floor(heights - _widest_gap(heights)[1])[:, None] * lattice[axis]
    turn = np.array([x, np.cross(z, x), z]).T
    positions = positions @ turn
    positions[:, 2] -= (positions[:, 2].max() + positions[:, 2].min()) / 2
    flat = np.array([first @ turn, second @ turn, [0, 0, height]])
    return Layer(np.where(np.abs(flat) < 1e-12, 0.0, flat), positions, symbols)


def _empty_slabs(lattice: Floats, positions: Floats) -> Floats:
    """(axis,), Å: the widest one without an atom that each vector crosses."""
    inverse = np.linalg.inv(lattice)
    return np.array([_widest_gap(fractions)[0] for fractions in (positions @ inverse).T]) / np.linalg.norm(
        inverse, axis=0
    )


def _widest_gap(fractions: Floats) -> tuple[float, float]:
    """Its width and its middle, among points on a circle of length 1."""
    ordered = np.sort(fractions % 1)
    widths = np.diff(ordered, append=ordered[0] + 1)
    return widths.max(), ordered[widths.argmax()] + widths.max() / 2


def _reduced(first: Floats, second: Floats) -> tuple[Floats, Floats]:
    """The two shortest vectors of a plane lattice, at 90° or more."""
    normal = np.cross(first, second)
    if np.linalg.norm(normal) < 1e-6:
        raise InputError("the two periodic vectors of the cell span no plane")
    first, second, _ = minkowski_reduce(np.array([first, second, normal]), pbc=[True, True, False])[0]
    return first, -second if first @ second > 1e-9 else second


def _on_honeycomb(layer: Layer) -> Layer:
    """The metal or boron first, at (1/3, 2/3), so that the same crystal always has the same valley at K."""
    anions = [symbol not in ("Mo", "W", "B") for symbol in layer.symbols]
    order = np.lexsort(np.array([-layer.positions[:, 2], anions]))
    places = np.array([[2, 1, 0] if anions[n] else [1, 2, 0] for n in order]) / 3 @ layer.lattice
    return Layer(layer.lattice, places + layer.positions[order] * [0, 0, 1], tuple(layer.symbols[n] for n in order))
