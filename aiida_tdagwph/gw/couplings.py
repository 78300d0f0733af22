"""Matrix elements of GW perturbation theory, in place of those of DFPT in a System.

g[q, k, ν, m, n] = Σ_spin ⟨m k+q|a⟩ g_ab ⟨b|n k⟩, with a and b the bands of pw.x
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes, Floats, adjoint
from aiida_tdagwph.crystal.electrons.bands import MANIFOLDS, Manifold
from aiida_tdagwph.crystal.lattice.grid import format_point
from aiida_tdagwph.crystal.phonons.vibrations import StoredVibrations, Vibrations
from aiida_tdagwph.crystal.system import System
from aiida_tdagwph.errors import InputError, MismatchError
from aiida_tdagwph.formats.stored.coupling_file import BandCouplings
from aiida_tdagwph.gw.basis import CONTAINED, near_edge

LIKENESS = 0.8  # 1 for proportional couplings, and about 1/Nk for unrelated phases
LARGEST_CHANGE = 2.5  # of the couplings' size; a slip in the units makes more
UNCHANGED = 0.01  # a smaller change of size at a q means that its elements are DFPT's own
SAME_PHONONS = 0.2  # of the highest frequency


def with_couplings(system: System, given: BandCouplings) -> System:
    """GW changes the size of the elements and hardly their pattern, so DFPT's tell a wrong gauge or unit."""
    assert system.vibrations is not None
    if system.expansions is None:
        raise InputError("the System does not hold its `states`; make it with `tdagwph import berkeleygw`")
    couplings = {name: _rotated(system, name, system.expansions[name], given) for name in MANIFOLDS}
    vibrations = StoredVibrations(_phonon_energies(system, system.vibrations.energies, given), couplings)
    new, old = (_potentials(system, version) for version in (vibrations, system.vibrations))
    ratio = float(np.linalg.norm(new) / np.linalg.norm(old))
    if not 1 / LARGEST_CHANGE < ratio < LARGEST_CHANGE:
        raise MismatchError(
            f"{given.name}: its couplings are {ratio:.3g} times the System's. They must be in eV, with the "
            "zero-point length and without any 1/Nq"
        )
    ratios = np.linalg.norm(new, axis=(1, 2)) / np.linalg.norm(old, axis=(1, 2)).clip(1e-300)
    if ratios.max() > LARGEST_CHANGE * ratios.min():
        raise MismatchError(
            f"{given.name}: its couplings are {ratios.min():.3g} to {ratios.max():.3g} times the System's, depending "
            "on q. Every q must have the same unit and weight"
        )
    norms = [np.linalg.norm(a @ adjoint(b), axis=(1, 2)) for a, b in ((new, old), (new, new), (old, old))]
    likeness = norms[0] ** 2 / np.maximum(norms[1] * norms[2], 1e-300)
    if likeness.min() < LIKENESS:
        raise MismatchError(
            f"{given.name}: at q = {format_point(system.grid.points[likeness.argmin()])} its couplings are only "
            f"{likeness.min():.0%} like the System's. They must be ⟨m k+q|ΔV|n k⟩, between the very wavefunctions "
            "that the kernel was made from"
        )
    method = "GWPT, as stated at import,"
    if not system.origin.get("coupling", "").startswith("GWPT") and (same := np.abs(ratios - 1) < UNCHANGED).any():
        method = "DFPT" if same.all() else f"GWPT, as stated at import, but DFPT's size at {same.sum()} q,"
    text = (
        f"{method} from {Path(given.name).name}: {ratio:.2f} times the size of the elements that it replaces, and at "
        f"least {likeness.min():.0%} like them at each q"
    )
    origin = {name: text for name, text in system.origin.items() if name not in ("vertex", "long_range", "system")}
    return replace(system, vibrations=vibrations, origin=origin | {"coupling": text})


def _rotated(system: System, manifold: Manifold, expansion: Complexes, given: BandCouplings) -> Complexes:
    known = given.bands < expansion.shape[2]
    states, depths = expansion[:, :, given.bands[known]], system.levels(manifold) * (1, -1)[manifold == "valence"]
    if (least := (np.abs(states) ** 2).sum(axis=(1, 2))[near_edge(depths)].min()) < CONTAINED:
        raise InputError(f"{given.name}: its bands hold only {least:.0%} of a {manifold} state near the gap")
    values = given.values[..., known, :][..., known]
    return np.einsum("qksam,qkvab,ksbn->qkvmn", states[system.grid.plus].conj(), values, states, optimize=True)


def _phonon_energies(system: System, earlier: Floats, given: BandCouplings) -> Floats:
    """As many of the lowest modes are left out at each q as before."""
    if given.energies.shape != earlier.shape:
        raise MismatchError(f"{given.name}: has {given.energies.shape[1]} modes, and the System {earlier.shape[1]}")
    errors = np.abs(np.sort(given.energies) - np.sort(earlier)).max(axis=1)
    if errors.max() > SAME_PHONONS * earlier.max():
        raise MismatchError(
            f"{given.name}: its phonon energies at q = {format_point(system.grid.points[errors.argmax()])} are up to "
            f"{errors.max():.3g} eV from the System's. They must be in eV, and of the same crystal"
        )
    ranks = given.energies.argsort(axis=1).argsort(axis=1)
    energies = np.where(ranks < (earlier == 0).sum(axis=1, keepdims=True), 0, given.energies)
    if energies.min() < 0:
        point = format_point(system.grid.points[energies.min(axis=1).argmin()])
        raise InputError(f"{given.name}: a phonon at q = {point} is unstable. To leave it out, set its energy to 0")
    return energies


def _potentials(system: System, vibrations: Vibrations) -> Complexes:
    """(q, mode, element): √ω g, whose sums over the modes depend on no choice of the modes."""
    parts = [vibrations.coupling(name, np.arange(system.levels(name).size)) for name in MANIFOLDS]
    flat = np.concatenate([part.reshape(*part.shape[:2], -1) for part in parts], axis=-1)
    return flat * np.sqrt(vibrations.energies)[..., None]
