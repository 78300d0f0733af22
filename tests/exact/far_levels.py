"""A Frenkel exciton with two low bands, a and b, and two far-off ones, m and n, among classical phonons.

    H(t) = ε(k) + levels + Σ_ν M_ν u_ν(r, t),    with a mean square of 1 for each displacement u_ν

The carriers' own bands are flat and nothing takes the pair apart, so the exact answer is one particle's motion,
averaged over the phonons' phases. The signs within M_ν decide how the two orders of two phonons interfere.
"""

import numpy as np
from scipy import constants, fft

from tests.exact.matrices import grid_sums
from tests.exact.random_system import LATTICE
from tests.exact.run_file import HBAR, pulse

GRID = (6, 6, 1)
POINTS = 36
BANDS = "abmn"
LEVELS = np.array([0.0, 0.01, 0.5, 0.51])  # eV
BOTTOM, WIDTH = 1.9, 0.12  # eV, of the band a
GAP = 4.0  # eV
PHONONS = 0.01, 0.05  # eV
TEMPERATURE = 100.0  # K
STEP = 0.25  # fs; it lowers a two-phonon rate by 0.6%


def branch(**elements):
    """M in eV, from its elements such as ab=0.01."""
    matrix = np.zeros((len(BANDS), len(BANDS)))
    for (row, column), value in elements.items():
        matrix[BANDS.index(row), BANDS.index(column)] = value
    return matrix + matrix.T


def dispersions(branches):
    """ε (k,) and ω (q, ν), in eV. Both are evenly spaced values in a random order, and ε(0) is in the middle."""
    random, minus = np.random.default_rng(0), grid_sums(GRID)[1]
    band = BOTTOM + WIDTH * np.append(0.5, random.permutation(np.linspace(0, 1, POINTS - 1)))
    phonons = np.column_stack([random.permutation(np.linspace(*PHONONS, POINTS)) for _ in branches])
    return band, phonons[np.minimum(np.arange(POINTS), minus)]


def far_level_system(branches):
    """The datasets of the System. Light reaches only the band a."""
    band, phonons = dispersions(branches)
    thermal = 1 / np.tanh(phonons * constants.eV / (2 * constants.k * TEMPERATURE))  # 2n + 1
    coupling = np.array(branches) / np.sqrt(thermal)[..., None, None] + 0j
    dipole = np.zeros((POINTS, len(BANDS), 1, 3), dtype=complex)
    dipole[:, 0, 0, 0] = 1
    binding = np.einsum("q,kl,cd->qkcld", (band - GAP) / POINTS, np.ones((POINTS, POINTS)), np.eye(len(BANDS)))
    return {
        "lattice": LATTICE,
        "grid": np.array(GRID),
        "energies/conduction": np.tile(GAP + LEVELS, (POINTS, 1)),
        "energies/valence": np.zeros((POINTS, 1)),
        "dipole": dipole,
        "kernel": binding[:, :, :, None, :, :, None] + 0j,
        "phonon_energies": phonons,
        "coupling/conduction": coupling[:, None].repeat(POINTS, axis=1),
        "coupling/valence": np.zeros((POINTS, POINTS, len(branches), 1, 1), dtype=complex),
    }


def band_populations(branches, pump, stop, trajectories):
    """(trajectory, band) at `stop` fs, up to a factor, under the rotating half of the pump."""
    band, phonons = dispersions(branches)
    random, shape = np.random.default_rng(1), (trajectories, *GRID[:2])
    modes = np.exp(2j * np.pi * random.random((len(branches), *shape))).astype(np.complex64)
    turns = np.exp(-1j * phonons.T * STEP / HBAR).reshape(-1, 1, *GRID[:2]).astype(np.complex64)
    half = np.exp(-0.5j * (LEVELS[:, None] + band) * STEP / HBAR).reshape(-1, 1, *GRID[:2]).astype(np.complex64)
    matrices = np.array(branches, dtype=np.float32)
    waves = np.zeros((len(BANDS), *shape), dtype=np.complex64)
    for time in np.arange(-pump["duration_fs"] / 2, stop, STEP) + STEP / 2:
        modes *= turns
        waves *= half
        waves[0, :, 0, 0] += pulse(pump, time) / pump["field_v_per_angstrom"]
        angles = fft.ifft2(modes, norm="ortho").real * float(np.sqrt(2) * STEP / HBAR)
        term = sites = fft.ifft2(waves)
        for order in range(1, 5):
            term = sum(u * np.tensordot(m, term, 1) for m, u in zip(matrices, angles, strict=True)) * (-1j / order)
            sites = sites + term
        waves = half * fft.fft2(sites)
    return (np.abs(waves) ** 2).sum(axis=(2, 3)).T
