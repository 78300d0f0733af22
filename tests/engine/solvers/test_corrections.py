"""The small corrections of the splitting solvers, each where it alone decides the error."""

import h5py
import numpy as np
import pytest

from aiida_tdagwph.units import HBAR
from tests.models import relative_error, run, wse2_run

GAP, COUPLING = 2.0, 0.12  # eV
DEPTHS = np.array([0.0, 0.1, 1.2, 1.2])  # eV from the band edge. The second is bright, and couples to the last
LINE = GAP + np.linalg.eigvalsh([[DEPTHS[1], COUPLING], [COUPLING, DEPTHS[3]]])[0]


def write_molecule(folder, manifold):
    """One k point with no kernel. In one manifold, a frozen phonon couples each low level to a high one."""
    depths = {"conduction": DEPTHS[:1], "valence": DEPTHS[:1]} | {manifold: DEPTHS}
    shape, order = tuple(map(len, depths.values())), slice(None, None, 1 if manifold == "conduction" else -1)
    with h5py.File(folder / "system.h5", "w") as file:
        file.attrs.update(format="tdagwph-system", version=1)
        file.update(lattice=np.diag([3.0, 4.0, 15.0]), grid=[1, 1, 1], phonon_energies=np.zeros((1, 1)))
        file["energies/conduction"] = GAP + depths["conduction"][None]
        file["energies/valence"] = -depths["valence"][None, ::-1]
        file["dipole"] = np.outer([0, 1, 0, 0], [1, 1j, 0])[order].reshape(1, *shape, 3)
        file["kernel"] = np.zeros((1, 1, *shape, 1, *shape))
        for name, levels in depths.items():
            file[f"coupling/{name}"] = COUPLING * np.eye(len(levels), k=-2)[None, None, None, order, order]
    with h5py.File(folder / "frozen.h5", "w") as file:
        file["amplitudes"] = np.ones((1, 1, 1))


def line_error(folder, **solver):
    """eV: how far the polarisation rings from the exact line after the pump."""
    tables = {"system": "system.h5", "phonons": {"amplitudes": "frozen.h5"}, "pump": {"photon_energy_ev": LINE}}
    result = run(folder, **tables, time={"stop_fs": 120}, solver=solver)
    late = result["time"] > 25
    times, turning = result["time"][late], result["polarization"][0, late] @ [1, -1j, 0]
    return abs(np.polyfit(times, np.unwrap(np.angle(turning * np.exp(-1j * LINE * times / HBAR))), 1)[0]) * HBAR


@pytest.mark.parametrize("method", ["weak-pump", "full"])
@pytest.mark.parametrize("manifold", ["conduction", "valence"])
def test_the_kicks_move_a_line_only_at_fourth_order_in_the_step(tmp_path, manifold, method):
    write_molecule(tmp_path, manifold)
    long, short = (line_error(tmp_path, method=method, accuracy="tight", time_step_fs=step) for step in (0.5, 0.25))
    assert long / short == pytest.approx(16, rel=0.05)


@pytest.mark.parametrize("manifold", ["conduction", "valence"])
def test_a_level_outside_the_window_shifts_a_line_and_slows_it(tmp_path, manifold):
    """The shift is 12 meV, and the weight outside moves the line by 0.9 meV more. The next order is left out."""
    write_molecule(tmp_path, manifold)
    whole, folded = (line_error(tmp_path, time_step_fs=0.25, **window) for window in ({}, {"window_ev": 0.6}))
    assert 10 * whole < folded < 1.5e-4


def test_under_a_weak_pump_the_valence_photoemission_lacks_just_the_holes():
    probe = {"fwhm_fs": 6, "times_fs": [20], "energy_min_ev": -4, "energy_max_ev": 2, "energy_step_ev": 0.05}
    tables = {"pump": {"duration_fs": 10, "field_v_per_angstrom": 0.02}, "probe": probe | {"clamped_reference": False}}
    result = wse2_run(3, 0, **tables, time={"stop_fs": 36, "output_every_fs": 1}, valleys={"enabled": False})
    weights = np.exp(-4 * np.log(2) * ((result["time"] - 20) / 6) ** 2)
    holes = np.average(result["holes"][0].sum(axis=2), axis=0, weights=weights)
    lacking = 2 - np.trapezoid(result["arpes/valence"][0, 0], result["arpes/energy"])
    assert relative_error(lacking, holes) < 0.01
