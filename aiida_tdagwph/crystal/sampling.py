"""From a Material to a System: a grid, a choice of bands, and the models that stand in for GW."""

from dataclasses import dataclass, replace

import numpy as np

from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.crystal.bands import BAND_EDGE, MANIFOLDS, BlochStates, bloch_hamiltonian, bloch_states, dipoles
from aiida_tdagwph.crystal.grid import Grid, format_point
from aiida_tdagwph.crystal.interaction import Keldysh, keldysh_interaction
from aiida_tdagwph.crystal.kernel import WannierKernel
from aiida_tdagwph.crystal.material import Material
from aiida_tdagwph.crystal.phonons import stable_phonons
from aiida_tdagwph.crystal.system import System
from aiida_tdagwph.crystal.valleys import q_valley_shape
from aiida_tdagwph.crystal.vertex import check_sum_rule, unfold_vertex
from aiida_tdagwph.crystal.vibrations import WannierVibrations
from aiida_tdagwph.errors import InputError, warn

DEGENERATE = 1e-3  # eV
GAP_GRID = Grid((24, 24, 1))  # where the direct gap is looked for, so that its shift is the same on every grid


@dataclass(frozen=True)
class Sampling:
    """The choices that turn a Material into a System. None leaves a value to the Material."""

    grid: Grid
    conduction: int = 2
    valence: int = 2
    gap: float | None = None  # eV
    q_valley_shift: float = 0.0  # eV
    screening: Keldysh | None = None
    exchange: bool = True


def system_memory(points: int, conduction: int, valence: int) -> tuple[float, float]:
    """The bytes of a System's grid tables and kernel factors, and of its block at q = 0 while that is built."""
    return 16.0 * (1 + 2 * valence**2) * points**2, 16.0 * (
        1.5 * (conduction * valence) ** 2 + 2 * valence**2
    ) * points**2


def clamped_system(material: Material, sampling: Sampling) -> System:
    """Bands, dipoles and kernel, without phonons. Energies count from the top of the valence bands."""
    if sampling.grid.size[2] != 1:
        raise InputError(f"a monolayer's grid has one point along its third axis, not {sampling.grid.size[2]}")
    states = bloch_states(material, sampling.grid.points)
    _check_bands(material, sampling, states)
    conduction, valence = _manifolds(material, sampling, states)
    top = valence.energies.max()
    shifts, gap_origin = _conduction_shifts(material, sampling, sampling.grid.points)
    screening, screening_origin = _screening(material, sampling)
    sites, site = material.sites
    interaction = keldysh_interaction(screening, material.lattice, sites, sampling.grid)
    spins = 1 if material.spinors else 2
    origin = material.origin | {"material": material.name, "gap": gap_origin, "kernel": screening_origin}
    origin["long_range"] = "the 2D Fröhlich term of the Born charges" if material.long_range else "no Fröhlich term"
    if not material.spinors:
        origin["spin"] = "no spinors: the kernel is that of singlets, and populations count one spin"
    return System(
        material.lattice,
        sampling.grid,
        conduction.energies + shifts[:, None] - top,
        valence.energies - top,
        dipoles(material, conduction, valence),
        WannierKernel(sampling.grid, conduction, valence, site, interaction, sampling.exchange * spins),
        origin=origin,
        spin_degeneracy=spins,
    )


def with_vibrations(system: System, material: Material, sampling: Sampling, double: bool) -> System:
    """Add the phonons. The same Bloch states serve again, so the gauge is the kernel's."""
    check_sum_rule(material, material.name)
    phonons = stable_phonons(material, sampling.grid.points)
    vertex = unfold_vertex(material, double)
    manifolds = _manifolds(material, sampling, bloch_states(material, sampling.grid.points))
    states = dict(zip(MANIFOLDS, manifolds, strict=True))
    return replace(system, vibrations=WannierVibrations(sampling.grid, phonons, vertex, states))


def quasiparticle_bands(material: Material, sampling: Sampling, points: Floats) -> tuple[Floats, Floats]:
    """The System's conduction and valence bands at any points: (point, band), eV."""
    top = bloch_states(material, sampling.grid.points).energies[:, material.filled_bands - 1].max()
    conduction, valence = _manifolds(material, sampling, bloch_states(material, points))
    shifts, _ = _conduction_shifts(material, sampling, points)
    return conduction.energies + shifts[:, None] - top, valence.energies - top


def _manifolds(material: Material, sampling: Sampling, states: BlochStates) -> tuple[BlochStates, BlochStates]:
    filled = material.filled_bands
    conduction, valence = slice(filled, filled + sampling.conduction), slice(filled - sampling.valence, filled)
    return states.select(conduction), states.select(valence)


def _check_bands(material: Material, sampling: Sampling, states: BlochStates) -> None:
    filled = material.filled_bands
    # Both manifolds as heights that ascend from the band edge.
    for name, count, heights in (
        ("conduction", sampling.conduction, states.energies[:, filled:]),
        ("valence", sampling.valence, -states.energies[:, filled - 1 :: -1]),
    ):
        if count > heights.shape[1]:
            raise InputError(f"[bands] {name} = {count}, but {material.name} has only {heights.shape[1]} such bands")
        if count == heights.shape[1]:
            continue
        last, excluded = heights[:, count - 1] - heights.min(), heights[:, count] - heights.min()
        split = np.where(excluded - last < DEGENERATE, last, np.inf)
        if np.isfinite(split.min()):
            message = (
                f"[bands] {name} = {count} splits a degeneracy at k = {format_point(states.points[split.argmin()])}, "
                f"{split.min():.2f} eV from the band edge"
            )
            if split.min() < BAND_EDGE:
                raise InputError(f"{message}; which state is kept would be arbitrary, so try {name} = {count + 1}")
            warn(f"{message}; this matters only if carriers get that far")


def _conduction_shifts(material: Material, sampling: Sampling, points: Floats) -> tuple[Floats, str]:
    """(point,), eV, and a description."""
    energies = np.linalg.eigvalsh(bloch_hamiltonian(material, GAP_GRID.points))
    direct = (energies[:, material.filled_bands] - energies[:, material.filled_bands - 1]).min()
    gap = sampling.gap or material.quasiparticle_gap
    if gap is None:
        warn(f"{material.name} has no quasiparticle gap, so the DFT gap is used; set [bands] gap_ev")
        gap, origin = direct, f"DFT's {direct:.3f} eV, not corrected"
    else:
        source = material.origin.get("gap", "the Material's") if sampling.gap is None else "from the run file"
        origin = f"model: a rigid shift of the direct gap from DFT's {direct:.3f} eV to {gap:g} eV ({source})"
    shifts = np.full(len(points), gap - direct)
    if sampling.q_valley_shift:
        shifts += sampling.q_valley_shift * q_valley_shape(material.lattice, points)
    return shifts, f"{origin}; E(Q) − E(K) is DFT's, corrected by {1e3 * sampling.q_valley_shift:g} meV"


def _screening(material: Material, sampling: Sampling) -> tuple[Keldysh, str]:
    if sampling.screening is not None:
        model, source = sampling.screening, "the run file"
    elif material.screening_length is not None:
        model, source = Keldysh(material.screening_length), "the computed dielectric tensor"
    else:
        raise InputError(f"{material.name} has no dielectric tensor; set [kernel] screening_length_angstrom")
    exchange = "bare exchange between the Wannier sites" if sampling.exchange else "no exchange"
    place = "in vacuum" if material.substrate == 1 else f"on a substrate with ε = {material.substrate:g}"
    origin = f"model: Keldysh screening {place}, r0 = {model.screening_length:.1f} Å from {source}; {exchange}"
    return replace(model, environment=material.environment), origin
