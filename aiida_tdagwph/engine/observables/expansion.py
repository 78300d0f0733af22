"""The photoemission between the grid's points, as a short sum of products that can be evaluated at any k and energy:

    I_k(E, t) = Σ_j w_j(k) L_j(E, t),    or    I_k(E, t) = Σ_v Σ_j w_j(k, v) L_j(E − ε_v(k), t)

The second form is for lines that follow the valence bands. Its weights are smooth, however sharp and steep the lines.
"""

from collections.abc import Iterable
from dataclasses import dataclass, fields

import numpy as np

from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.crystal.device import HOST, Array, Device
from aiida_tdagwph.crystal.electrons.bands import Manifold
from aiida_tdagwph.crystal.excitons.mesh import FineMesh
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.crystal.low_rank import low_rank
from aiida_tdagwph.engine.instruments.probe import Detector, ProbePulse
from aiida_tdagwph.engine.problem import Dynamics

TOLERANCE = 2e-4  # of the strongest spectrum of a snapshot, in the norm over energy: what any other may lack
FAINT = 1e-2  # a snapshot that is weaker than this share of the strongest has the tolerance of one that is not
SAMPLES = 8  # of L within one standard deviation of the probe's line, so that straight lines join them within 0.2%
BITS = 18  # of the largest weight; the others are rounded to that step, and compress


@dataclass(frozen=True, eq=False)
class Expansion:
    """The weights are on a grid or its mesh, and have an axis for the valence bands if the lines follow those."""

    weights: Floats  # (k1, k2, term) or (k1, k2, v, term)
    lines: Floats  # (snapshot, term, energy), 1/eV
    energies: Floats  # (energy,), eV, evenly spaced; L is zero beyond them

    def record(self, manifold: Manifold, dynamics: Dynamics) -> None:
        """Among the extras of a run without trajectories."""
        dynamics.extras.update({f"mesh/{manifold}/{f.name}": getattr(self, f.name)[None] for f in fields(self)})

    @classmethod
    def recorded(cls, manifold: Manifold, dynamics: Dynamics) -> "Expansion | None":
        """The way back, if the solver had one."""
        names = [f"mesh/{manifold}/{entry.name}" for entry in fields(cls)]
        return cls(*(dynamics.extras[name][0] for name in names)) if names[0] in dynamics.extras else None

    @classmethod
    def on(cls, grid: Grid, weights: Floats, lines: Floats, energies: Floats) -> "Expansion":
        """From `weights` with one axis for the points, and without the energies at which no snapshot has anything."""
        heights = np.linalg.norm(lines, axis=1)
        filled = np.flatnonzero((heights >= 1e-2 * TOLERANCE * heights.max(axis=1, keepdims=True)).any(axis=0))
        kept = slice(filled[0], filled[-1] + 1)
        return cls(weights.reshape(*grid.size[:2], *weights.shape[1:]), lines[..., kept], energies[kept])


def joined(snapshots: Iterable[tuple[Floats, Floats]], device: Device = HOST) -> tuple[Floats, Floats]:
    """Weights (row, term) that serve all snapshots, and their lines, from the `shortened` ones of each."""
    weights, lines = zip(*snapshots, strict=True)
    peaks = np.array([np.linalg.norm(part, axis=1).max() for part in weights])
    sizes = np.array([np.linalg.norm(part[0]) for part in lines])
    scales = np.maximum(peaks * sizes, FAINT * (peaks * sizes).max()) + 1e-300
    shares = (sizes / scales).astype(np.float32)
    stacked = np.hstack([part * share for part, share in zip(weights, shares, strict=True)])
    common, mixing = low_rank(device.put_as_is(stacked), TOLERANCE, device)
    blocks = np.split(mixing, np.cumsum([len(part) for part in lines[:-1]], dtype=int), axis=1)
    spectra = [block @ part / (share or 1.0) for block, part, share in zip(blocks, lines, shares, strict=True)]
    return np.ldexp(np.rint(np.ldexp(common, BITS)), -BITS), np.array(spectra)


def shortened(weights: Array, lines: Floats, device: Device = HOST) -> tuple[Floats, Floats]:
    """The same product in few terms, from `weights` on the device.

    The lines are orthogonal and equally long, and the weights in single precision.
    """
    xp, (left, values, right) = device.xp, np.linalg.svd(lines, full_matrices=False)
    kept, peak = values >= 1e-2 * TOLERANCE * values[0], max(float(xp.max(weights)), -float(xp.min(weights)))
    shares = device.put_single((left * values / (values[0] or 1.0))[:, kept])
    shorter, mixing = low_rank(xp.astype(weights / (peak or 1.0), xp.float32, copy=False) @ shares, TOLERANCE, device)
    return shorter, mixing @ right[kept] * values[0] * peak


def interfering(amplitudes: Array, device: Device) -> Array:
    """(k, v, r × s), real: the Hermitian Σ_c B_r B_s* from B (k, c, v, r), as its real plus its imaginary part.

    Its sum with a Hermitian G_rs is then that with the real minus the imaginary part of G.
    """
    xp = device.xp
    by_hole = xp.permute_dims(amplitudes, (0, 2, 1, 3))
    products = by_hole.mT @ xp.conj(by_hole)
    return xp.reshape(xp.real(products) + xp.imag(products), (*products.shape[:2], -1))


def energies_above_holes(detector: Detector, mesh: FineMesh, pulse: ProbePulse) -> Floats:
    """eV: every E − ε_v(k) that the detector can see, as finely as a line needs."""
    step = pulse.resolution / SAMPLES
    low, high = detector.energies[0] - mesh.valence.max(), detector.energies[-1] - mesh.valence.min()
    return step * np.arange(np.floor(low / step) - 1, np.ceil(high / step) + 2)


def valence_expansion(grid: Grid, shapes: tuple[Floats, Floats], energies: Floats, holes: Floats) -> Expansion:
    """From the occupations `holes` (snapshot, k, v), and the full states' lines as factors (state, term) and (term,
    energy), where the `energies` count from each state's level.

    What the holes take away has terms of its own, so that a difference of two snapshots is as precise as either.
    """
    weights, lines = joined([shortened(*shapes)])
    lacking, gaps = joined(shortened(weights * empty.reshape(-1, 1), lines[0]) for empty in holes)
    both = np.concatenate([lines.repeat(len(holes), axis=0), -gaps], axis=1)
    return Expansion.on(grid, np.hstack([weights, lacking]).reshape(*holes.shape[1:], -1), both, energies)
