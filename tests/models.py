"""Small systems, and short ways to run them."""

import shutil
import sysconfig
import tomllib
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.crystal.lattice.zone_map import plane_basis
from aiida_tdagwph.crystal.material import Material
from aiida_tdagwph.engine.runtime.backend import Backend
from aiida_tdagwph.formats.inputs.run_file import parse_settings
from aiida_tdagwph.formats.labelled.any_k import SpectraAt, has_mesh, mesh_tables
from aiida_tdagwph.selftest.checks import ANSWERS
from aiida_tdagwph.simulation import Execution, run_settings

DATA = Path(__file__).parent / "data"
COMMAND = str(Path(sysconfig.get_path("scripts")) / "tdagwph")
MPIRUN = ["mpirun", "-np", "2"]
needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
needs_mpi = pytest.mark.skipif(not (shutil.which("mpirun") and find_spec("mpi4py")), reason="mpirun is not on PATH")


def run(folder=Path(), job=None, **tables):
    """On the CPU, unless the job has a backend of its own."""
    return run_settings(parse_settings(tables), folder, job or Execution(backend=Backend()))


def assert_same(ours, theirs, tolerance):
    """Every dataset that a trajectory fills, within this share of its peak."""
    names = [
        name
        for name, quantity in theirs.quantities.items()
        if "trajectory" in quantity.axes or name.startswith("clamped")
    ]
    assert {"electrons", "holes", "polarization"} < set(names)
    assert theirs["electrons"].max() > 0
    for name in (name for name in names if not name.startswith("numerics/") and "/mesh/" not in name):
        assert np.abs(ours[name] - theirs[name]).max() <= tolerance * np.abs(theirs[name]).max(), name
    # Rounding decides the single terms of the spectra on a mesh, so their sums are compared, here around K.
    places = np.array([1, 1]) / 3 @ plane_basis(theirs["lattice"]) + [[0.01, 0.02], [-0.07, 0.05]]
    for group in (group for group in ("arpes", "clamped/arpes") if has_mesh(theirs, group)):
        both = [SpectraAt(mesh_tables(one.quantities, group), one["lattice"], places) for one in (ours, theirs)]
        for manifold in ("conduction", "valence"):
            found, wanted = (spectra(manifold, theirs["arpes/energy"]) for spectra in both)
            assert np.abs(found - wanted).max() <= max(tolerance, 1e-3) * wanted.max(), group


def exact_tables(case, **changes):
    tables = tomllib.loads((ANSWERS / "exact" / case / "run.toml").read_text())
    tables.pop("probe", None)
    return tables | changes


def exact_probe(case):
    return tomllib.loads((ANSWERS / "exact" / case / "run.toml").read_text()).get("probe")


def wse2_run(size, stop, material="wse2", **tables):
    return run(material=material, grid={"size": [size, size]}, **({"time": {"stop_fs": stop}} | tables))


def windowless_run(size, stop, **tables):
    """At default accuracy, which from 12×12 on would choose a window."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("aiida_tdagwph.engine.solvers.splitting.accuracy.window_width", lambda *_: np.inf)
        result = wse2_run(size, stop, **tables)
    assert result["holes"][:, -1].all()
    return result


def relative_error(ours, theirs):
    assert np.shape(ours) == np.shape(theirs)
    return np.abs(ours - theirs).max() / np.abs(theirs).max()


def shares(result):
    """(valley, trajectory, time), from the end of a 50 fs pulse on."""
    late = result["time"] >= 25
    return np.array([result[f"populations/{name}"][:, late] / result["populations/total"][:, late] for name in "KQ"])


def honeycomb():
    """The tight-binding model of hBN that Xatu tests itself with. It has no phonons."""
    grid = Grid((3, 3, 1))
    sites = np.array([[0, 0, 0], [1.443376, 0, 0]])
    hamiltonian = np.zeros((9, 2, 2), dtype=complex)
    hamiltonian[0] = np.diag([3.625, -3.625])
    for cell in np.array([[0, 0, 0], [-1, 0, 0], [0, -1, 0]]):
        hamiltonian[grid.number(cell), 0, 1] = hamiltonian[grid.number(-cell), 1, 0] = -2.3
    position = np.zeros((9, 2, 2, 3), dtype=complex)
    position[0, [0, 1], [0, 1]] = sites
    return Material(
        name="honeycomb",
        lattice=np.array([[2.16506, 1.25, 0], [2.16506, -1.25, 0], [0, 0, 20]]),
        atom_positions=sites,
        masses=np.array([10.8, 14.0]),
        centres=sites,
        filled_bands=1,
        spinors=False,
        electron_grid=grid,
        phonon_grid=Grid((1, 1, 1)),
        hamiltonian=hamiltonian,
        position=position,
        force_constants=np.zeros((1, 6, 6)),
        vertex=np.zeros((1, 6, 9, 2, 2), dtype=complex),
        dielectric_tensor=np.diag([2.0, 2.0, 1.0]),
        born_charges=np.zeros((2, 3, 3)),
        quasiparticle_gap=7.25,
        origin={},
    )
