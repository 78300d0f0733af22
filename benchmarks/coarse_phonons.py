"""What a 3×3 grid of phonons costs: the bundled WSe2's couplings from K to Q, against a ph.x run at that q."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from aiida_tdagwph.crystal.electrons.bands import bloch_states
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.crystal.phonons.modes import stable_phonons
from aiida_tdagwph.crystal.phonons.vertex import grid_coupling, unfold_vertex
from aiida_tdagwph.formats.stored.material_file import read_material
from aiida_tdagwph.units import BOLTZMANN

TABLE = Path(__file__).parents[1] / "tests" / "data" / "wse2_g_from_ph.csv"
FIRST_BAND, CONDUCTION = 25, 27  # as pw.x numbers them


def main() -> None:
    table, grid = np.loadtxt(TABLE, delimiter=",", skiprows=1), Grid((6, 6, 1))
    table = table[np.isclose(table[:, 2], 1 / 6, atol=1e-5) & (table[:, 4] >= CONDUCTION)]
    k, q = (grid.find(np.array([*np.round(6 * table[0, columns]) / 6, 0])) for columns in (slice(0, 2), slice(2, 4)))
    initial, final, mode = (table[:, 4:7].astype(int) - [FIRST_BAND, FIRST_BAND, 1]).T
    for long_range in (False, True):
        material = replace(read_material("wse2"), long_range=long_range)
        phonons, states = stable_phonons(material, grid.points), bloch_states(material, grid.points)
        coupling = grid_coupling(unfold_vertex(material), grid, states.select(slice(12, 16)), phonons)
        ours = np.array([phonons.energies[q, mode], np.abs(coupling[q, k, mode, final, initial])])
        exact = table[:, 7:9].T / 1e3
        print(f"long-range term {'on' if long_range else 'off'}")
        for name, error, top in zip(("ħω", "|g|"), np.abs(ours - exact).max(axis=1), exact.max(axis=1), strict=True):
            print(f"  {name} is off by up to {1e3 * error:.2f} meV, and reaches {1e3 * top:.1f} meV")
        for kelvin in (100, 300):
            rates = [np.sum(g**2 / np.tanh(energy / (2 * BOLTZMANN * kelvin))) for energy, g in (ours, exact)]
            print(f"  Σ |g|² (2n + 1) at {kelvin} K is off by {rates[0] / rates[1] - 1:+.1%}")


if __name__ == "__main__":
    main()
