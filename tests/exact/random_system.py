"""Small random Systems without any symmetry, in which a swapped index or a missing conjugate shows."""

import numpy as np

from tests.exact.matrices import grid_sums

LATTICE = np.array([[3.3, 0, 0], [0.4, 4.1, 0], [0, 0, 20]])  # Å
BRANCHES = 3


def classical_system(random, grid, conduction_bands, valence_bands):
    """The datasets of a System with excitons from about 1.9 eV on, and phonons that mix them strongly."""
    points = np.prod(grid)
    return {
        "lattice": LATTICE,
        "grid": np.array(grid),
        "energies/conduction": np.sort(random.uniform(1.9, 2.2, (points, conduction_bands))),
        "energies/valence": np.sort(random.uniform(-0.3, 0, (points, valence_bands))),
        "dipole": 1.4 * _normal(random, (points, conduction_bands, valence_bands, 3)),
        "kernel": _kernel(random, (points, conduction_bands, valence_bands), attraction=0.2, spread=0.06),
        **_phonons(random, grid, {"conduction": (conduction_bands, 0.017), "valence": (valence_bands, 0.017)}),
    }


def quantum_system(random, grid, conduction_bands, valence_bands):
    """The datasets of a System with a narrow band of excitons near 1.95 eV for each conduction band, below the rest.

    The coupling is weak, so that few quanta suffice and the crossed diagrams, which the solver leaves out, are small.
    """
    points = np.prod(grid)
    valence = np.sort(random.uniform(-0.3, -0.2, (points, valence_bands)))
    valence[0, -1] = 0
    return {
        "lattice": LATTICE,
        "grid": np.array(grid),
        "energies/conduction": np.sort(random.uniform(1.97, 2.03, (points, conduction_bands))),
        "energies/valence": valence,
        "dipole": 1.4 * _normal(random, (points, conduction_bands, valence_bands, 3)),
        "kernel": _kernel(random, (points, conduction_bands, valence_bands), attraction=0.15, spread=0.02),
        **_phonons(random, grid, {"conduction": (conduction_bands, 0.004), "valence": (valence_bands, 0.002)}),
    }


def random_amplitudes(random, points):
    """(1, q, ν): one trajectory, with about one phonon in each mode."""
    return _normal(random, (1, points, BRANCHES))


def _normal(random, shape):
    """Complex, with a mean square of 1."""
    return (random.normal(size=shape) + 1j * random.normal(size=shape)) / np.sqrt(2)


def _kernel(random, shape, attraction, spread):
    """At each q, an attraction between all pairs and a random Hermitian matrix. Both are sizes of eigenvalues in eV."""
    points, pairs = shape[0], np.prod(shape)
    noise = _normal(random, (points, pairs, pairs))
    hermitian = (noise + noise.conj().swapaxes(1, 2)) / np.sqrt(2 * pairs)
    return (spread * hermitian - attraction / pairs).reshape(points, *shape, *shape)


def _phonons(random, grid, couplings):
    """Couplings holds the number of bands and the root mean square of g in eV, for each kind of band.

    Displacements are real, so ω(−q) = ω(q), and g(k + q, −q) = g(k, q)† but for the arbitrary phase of each mode.
    """
    plus, minus = grid_sums(grid)
    points = len(plus)
    energies = random.uniform(0.01, 0.04, (points, BRANCHES))
    datasets = {"phonon_energies": energies[np.minimum(np.arange(points), minus)]}
    phases = np.exp(2j * np.pi * random.random((points, 1, BRANCHES, 1, 1)))
    for name, (bands, size) in couplings.items():
        forth = _normal(random, (points, points, BRANCHES, bands, bands))
        back = forth[minus[:, None], plus.T].conj().swapaxes(3, 4)
        datasets[f"coupling/{name}"] = size * phases * (forth + back) / np.sqrt(2)
    return datasets
