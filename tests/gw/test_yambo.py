"""`tdagwph import yambo` on a real run for hBN on 3×3, whose crystal and settings are those of BerkeleyGW's run."""

import contextlib
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from click.testing import CliRunner

from aiida_tdagwph.cli import main
from aiida_tdagwph.crystal.coulomb.interaction import slab_coulomb
from aiida_tdagwph.crystal.electrons.plane_waves import miller_index
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.crystal.sampling import Sampling, clamped_system, quasiparticle_bands
from aiida_tdagwph.formats.stored.material_file import read_material
from aiida_tdagwph.gw import basis, berkeleygw, corrections, yambo
from aiida_tdagwph.gw.screening import screened_at
from tests.excitons import exciton_bands, solve
from tests.gw.commands import refusal

pytestmark = pytest.mark.filterwarnings("ignore:.*splits a degeneracy")  # of the valence bands at Γ
GRID, K = Grid((3, 3, 1)), 4


@pytest.fixture(scope="module")
def arguments(gw_files):
    return "import", "yambo", f"--material={gw_files / 'material.h5'}", f"--epw={gw_files / 'epw'}"


@pytest.fixture(scope="module")
def material(arguments, yambo_files, tmp_path_factory):
    output = tmp_path_factory.mktemp("yambo") / "material.h5"
    with contextlib.chdir(yambo_files / "run"):
        outcome = CliRunner().invoke(main, [*arguments, "gw", "-o", str(output)], catch_exceptions=False)
    assert outcome.exit_code == 0, outcome.stderr
    assert "Warning" not in outcome.stdout
    return read_material(output)


@pytest.fixture
def copy(yambo_files, tmp_path, monkeypatch):
    """One of the run to alter, as the working directory."""
    monkeypatch.chdir(shutil.copytree(yambo_files / "run", tmp_path / "run"))
    return Path()


@pytest.mark.parametrize("jobs", [["gw"], ["static"]])
def test_the_screening_is_berkeleygws_within_3_percent(gw_files, copy, jobs):
    """With the plasmon pole's matrices, or with those of a static run."""
    if jobs == ["static"]:
        shutil.move("gw/ndb.QP", "static")
    ours = yambo.read_run([Path(job) for job in jobs], Path("SAVE")).screening
    theirs = berkeleygw.read_run(gw_files / "sigma", gw_files / "epsilon").screening
    assert len(ours.finite.points) == 2
    for number, q in enumerate(ours.finite.points):
        first, second = screened_at(ours.finite, number), theirs.at(q)
        index = miller_index(*(np.rint(screened.momenta - q).astype(int) for screened in (first, second)))
        both = index >= 0
        bare = slab_coulomb(ours.mean_field.lattice, second.momenta[both])
        found, expected = (
            screened.matrix[np.ix_(kept, kept)] / np.sqrt(np.outer(bare, bare)) - np.eye(len(bare))
            for screened, kept in ((first, index[both]), (second, both))
        )
        assert np.linalg.norm(found - expected) < 0.03 * np.linalg.norm(expected) < np.linalg.norm(found.T - expected)


def test_the_bands_are_those_that_yambo_printed(yambo_files, material):
    rows = np.loadtxt(yambo_files / "run" / "o-gw.qp").reshape(3, 6, 5)  # Γ, (0, 1/3) and K; bands 2 to 7
    energies = rows[..., 2] + rows[..., 3] - rows[2, 2, 2] - rows[2, 2, 3]
    assert energies[0, 2] - energies[0, 1] > 5e-3  # although the two are degenerate
    energies[0, 1:3] = energies[0, 1:3].mean()
    empty, filled = quasiparticle_bands(material, Sampling(GRID, 1, 3), GRID.points[[0, 1, K]])
    assert filled == pytest.approx(np.sort(energies[:, :3]), abs=2e-3)
    assert empty[2, 0] == pytest.approx(energies[2, 3], abs=2e-3)
    assert material.origin["gap"].startswith("G0W0 by Yambo on 3×3")


def test_a_wannier_band_that_misses_dft_gets_yambos_energy_and_a_warning(
    tdagwph, arguments, copy, material, monkeypatch
):
    """π* at (0, 1/3) is outside the frozen window, and 2 eV above the edge. Here that counts as near."""
    rows = np.loadtxt("o-gw.qp").reshape(3, 6, 5)
    printed = (rows[..., 2] + rows[..., 3] - rows[2, 2, 2] - rows[2, 2, 3])[1, 3]
    monkeypatch.setattr(corrections, "BAND_EDGE", 3.0)
    monkeypatch.setattr(basis, "DEPTH", 3.0)
    assert "eV from that of DFT at k = " in tdagwph(*arguments, "gw", "-o", "mended.h5").stdout
    before, after = (
        quasiparticle_bands(found, Sampling(GRID, 1, 1), GRID.points[[1]])[0][0, 0]
        for found in (material, read_material("mended.h5"))
    )
    assert before > printed + 0.2
    assert after == pytest.approx(printed, abs=0.05)


def test_one_tiny_q_gives_the_screening_length_and_the_binding_of_berkeleygws_four(material, imported):
    other = read_material(imported / "material.h5")
    lengths = [found.interaction.screening_lengths[[0, -1]] for found in (material, other)]
    assert lengths[0] == pytest.approx(lengths[1], rel=0.01)
    systems = [clamped_system(found, Sampling(GRID, 1, 1)) for found in (material, other)]
    ours, theirs = (system.conduction[K, 0] - exciton_bands(system)[0, 0] for system in systems)
    assert ours == pytest.approx(theirs, abs=0.05)


def test_the_kernel_has_the_symmetry_that_yambos_plane_waves_lack(yambo_files, material):
    screening = yambo.read_run([yambo_files / "run/gw"], yambo_files / "run/SAVE").screening
    raw, mean = screened_at(screening.finite, 1), screening.at(screening.finite.points[1])
    longest = [np.sort(screened.matrix.diagonal().real)[-3:] for screened in (raw, mean)]  # the three corners at K
    assert np.ptp(longest[1]) < 1e-5 * longest[1][0] < np.ptp(longest[0])
    levels = exciton_bands(clamped_system(material, Sampling(GRID, 1, 3)))
    assert np.ptp(levels[[1, 2, 3, 5, 6, 7], 0]) < 1e-4


def test_the_projected_kernel_gives_the_lowest_exciton_of_yambos_own_bse(yambo_files):
    """On 6×6, at Q = 0 and one finite Q."""
    system = clamped_system(read_material(yambo_files / "six/material.h5"), Sampling(Grid((6, 6, 1)), 1, 1))
    rows = np.loadtxt(yambo_files / "six/excitons.txt")
    assert [solve(system, q)[0][0] for q in system.grid.find(rows[:, :3])] == pytest.approx(rows[:, 3], abs=0.05)


def test_with_the_work_chains_wannier_functions_it_gives_the_excited_ones_too(yambo_files):
    """Those of π and π*. The σ bands' excitons at Γ end in a vacuum-like band, which no Material has."""
    system = clamped_system(read_material(yambo_files / "six_by_chain/material.h5"), Sampling(Grid((6, 6, 1)), 1, 1))
    centre, finite = (np.loadtxt(yambo_files / f"six_by_chain/excitons_{q}.txt") for q in (0, 1))
    assert solve(system, 0)[0][:5] == pytest.approx(centre[centre[:, 1] < 0.5, 0][:5], abs=0.08)
    assert solve(system, 1)[0][:5] == pytest.approx(finite[:5, 0], abs=0.12)


def change(path, name, value, where=()):
    with h5py.File(path, "r+") as file:
        file[name][where] = value


def retitle(path, name, text):
    """As a new variable, since HDF5 turns each character that is written into netCDF's own into a terminator."""
    with h5py.File(path, "r+") as file:
        del file[name]
        file[name] = np.frombuffer(text.ljust(100).encode(), "S1")[None]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda: Path("gw/ndb.QP").unlink(), "there is no ndb.QP in gw"),
        (lambda: Path("gw/ndb.pp").unlink(), "there is no ndb.pp or ndb.em1s"),
        (lambda: Path("gw/ndb.pp_fragment_3").unlink(), "ndb.pp_fragment_3: there is no such file"),
        (lambda: Path("gw/ndb.pp_fragment_2").write_bytes(b"\x89HDF"), "is truncated"),
        (lambda: shutil.rmtree("SAVE"), "holds no ns.db1"),
        (lambda: change("gw/ndb.pp_fragment_2", "X_Q_2", 9.96921e36, (0, 40)), "is unfinished"),
        (lambda: change("gw/ndb.QP", "QP_E", np.nan, 3), "holds NaN"),
        (lambda: change("gw/ndb.QP", "SERIAL_NUMBER", 0), "another run of p2y"),
        (lambda: change("gw/ndb.QP", "QP_Eo", 0.3, 3), "its DFT energies are not those"),
        (lambda: change("gw/ndb.pp", "X_PARS_3", [0, 0, 1e-5], slice(3, 6)), "must lie in the layer's plane"),
        (lambda: change("SAVE/ns.db1", "DIMENSIONS", 2, 12), "magnets are not supported"),
        (lambda: change("SAVE/ns.db1", "K-POINTS", 0.1234, (0, 1)), "not a whole grid"),
        (lambda: change("SAVE/ns.db1", "ATOM_POS", 0.1, (..., 2)), "other atomic positions"),
        (lambda: retitle("gw/ndb.QP", "CUTOFF", "none"), '"none", and a layer needs "slab z"'),
        (lambda: retitle("gw/ndb.pp", "X_TDDFT_KERNEL", "IP"), '"IP", and GW needs "HARTREE"'),
    ],
)
def test_a_run_that_cannot_serve_is_refused_with_its_cause(tdagwph, arguments, copy, spoil, message):
    spoil()
    assert message in refusal(tdagwph, copy, *arguments, "gw")


def test_a_real_run_that_did_not_average_the_bare_interaction_is_refused(yambo_files):
    run = yambo.read_run([yambo_files / "failures/no_rim"], yambo_files / "run/SAVE")
    assert "without RIM_W" in run.warnings[0]
    with pytest.raises(ValueError, match="does not screen at q → 0"):
        run.screening.centre.inverse(0)


def test_corrections_at_one_point_are_too_few(tdagwph, arguments, yambo_files, copy):
    Path("gw/ndb.QP").unlink()
    assert "has neither (0, 0, 0)" in refusal(
        tdagwph, copy, *arguments, yambo_files / "failures/misspelt", "gw", "--save=SAVE"
    )


def drop_states(k, bands):
    """As if QPkrange had left them out. The table has the bands 2 to 7 at each k."""
    with h5py.File("gw/ndb.QP", "r+") as file:
        kept = ~np.isin(np.arange(18), [6 * k + band - 2 for band in bands])
        values = {
            "QP_table": file["QP_table"][()][:, kept],
            "QP_E": file["QP_E"][()][kept],
            "QP_Eo": file["QP_Eo"][()][kept],
        }
        for name, array in values.items():
            del file[name]
            file[name] = array


def test_a_band_that_one_k_lacks_gets_its_neighbours_correction_there(copy):
    whole = yambo.read_run([Path("gw")], Path("SAVE")).table
    drop_states(2, [2, 7])
    table = yambo.read_run([Path("gw")], Path("SAVE")).table
    assert np.argwhere(~table.computed).tolist() == [[2, 0], [2, 5]]
    assert np.array_equal(table.energies[table.computed], whole.energies[table.computed])
    assert (table.energies - table.mean_field)[2, [0, 5]] == pytest.approx(
        (whole.energies - whole.mean_field)[2, [1, 4]]
    )


def test_a_state_near_the_gap_must_not_be_lacking(tdagwph, arguments, copy):
    drop_states(2, [5, 6, 7])
    assert "hold only 0% of a conduction state near the gap" in refusal(tdagwph, copy, *arguments, "gw")
