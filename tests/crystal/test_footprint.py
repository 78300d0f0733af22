"""The estimate of Quantum ESPRESSO's time, against the logs of real runs."""

import numpy as np
import pytest
from ase.build import mx2

from aiida_tdagwph.crystal.footprint import EspressoTimes, response_counts
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.crystal.lattice.layer import standard_layer

K, Q = Grid((6, 6, 1)), Grid((3, 3, 1))


@pytest.fixture(scope="module")
def layer():
    atoms = mx2("WSe2", a=3.30, thickness=3.3656)
    atoms.cell[2] = [0, 0, 14.0]
    return standard_layer(atoms.cell.array, atoms.positions, tuple(atoms.symbols), (True, True, False))


def test_the_points_of_each_q_are_those_that_ph_x_lists(layer):
    """Beside Γ its log counts k and k + q, as 42 and 28."""
    assert response_counts(layer, K, Q) == [7, 21, 14]


def test_pseudodojo_costs_as_much_more_as_it_did_in_ph_x(layer):
    """One perturbation at one k took 6.4 s with the bundled WSe2's potentials, and 49 s with PseudoDojo's."""
    bundled, dojo = (EspressoTimes(layer, ry, True, n).phonons(K, Q, 1e-13) for ry, n in ((32, 26), (78, 46)))
    assert dojo / bundled == pytest.approx(48.85 / 6.38, rel=0.2)


def test_another_crystal_takes_about_the_time_that_it_took():
    """hBN with PseudoDojo, which the constants were not fitted to: 331 s in pw.x, ph.x and epw.x 7.5."""
    lattice = np.array([[2.55, 0, 0], [-1.275, 2.55 * 3**0.5 / 2, 0], [0, 0, 11]])
    positions = np.array([[1, 2, 0], [2, 1, 0]]) / 3 @ lattice
    layer = standard_layer(lattice, positions, ("B", "N"), (True, True, False))
    times = EspressoTimes(layer, 72, True, 8)
    seconds = 2 * times.scf(Q) + times.bands(Q) + times.phonons(Q, Q, 1e-13) + times.vertex(Q, Q)
    assert seconds == pytest.approx(331, rel=0.3)
