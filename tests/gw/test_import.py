"""`tdagwph import berkeleygw` on the files of a real run: hBN on 3×3."""

import shutil
from dataclasses import replace

import h5py
import numpy as np
import pytest
from scipy.io import FortranFile

from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.crystal.phonons.vibrations import StoredVibrations
from aiida_tdagwph.crystal.sampling import Sampling, clamped_system, quasiparticle_bands
from aiida_tdagwph.formats.berkeleygw.energies import format_quasiparticles, parse_quasiparticles
from aiida_tdagwph.formats.stored.material_file import read_material
from aiida_tdagwph.formats.stored.system_file import read_system
from aiida_tdagwph.gw.berkeleygw import read_run
from tests.excitons import exciton_bands, summed_couplings
from tests.gw.commands import MATERIAL, SYSTEM, refusal
from tests.models import DATA, relative_error, run

pytestmark = pytest.mark.filterwarnings("ignore:.*splits a degeneracy")  # of the valence bands at Γ
GRID = Grid((3, 3, 1))
K, MINUS_K = 4, 8


def replace_text(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def append(path, line):
    path.write_text(f"{path.read_text()}{line}\n")


def change(path, name, value, where=()):
    with h5py.File(path, "r+") as file:
        file[name][where] = value


def rephase(path):
    """As another run of pw.x would."""
    with FortranFile(path) as file:
        header, bands = [file.read_record(np.uint8) for _ in range(4)], [file.read_record(complex) for _ in range(14)]
    with FortranFile(path, "w") as file:
        for record in (*header, *(band * np.exp(2.5j) for band in bands)):
            file.write_record(record)


def test_the_bands_are_those_of_sigma_k_by_k(gw_files, imported):
    rows = np.loadtxt(gw_files / "sigma" / "eqp1.dat").reshape(-1, 7, 4)  # a point, and bands 2 to 7
    material = read_material(imported / "material.h5")
    empty, filled = quasiparticle_bands(material, Sampling(GRID, 1, 3), rows[:, 0, :3])
    (at_k,) = np.flatnonzero(GRID.find(rows[:, 0, :3]) == K)
    top = rows[at_k, 3, 3]
    assert filled == pytest.approx(np.sort(rows[:, 1:4, 3]) - top, abs=2e-3)
    assert np.ptp(rows[:, 1:4, 3] - rows[:, 1:4, 2]) > 0.3  # which no rigid shift gives
    assert empty[at_k, 0] == pytest.approx(rows[at_k, 4, 3] - top, abs=2e-3)


def test_the_two_kernels_give_the_same_lowest_excitons(imported):
    material, explicit = read_material(imported / "material.h5"), exciton_bands(read_system(imported / "system.h5"))
    projected, model = (
        exciton_bands(clamped_system(material, Sampling(GRID, 1, 1, model=keldysh))) for keldysh in (False, True)
    )
    errors = [np.abs(levels - explicit)[[0, K, MINUS_K], 0].max() for levels in (projected, model)]
    assert errors[0] < 0.03 < errors[1]


def test_kernel_and_couplings_share_a_gauge(imported):
    """Only then do the summed couplings have the crystal's symmetry."""
    system, star = read_system(imported / "system.h5"), [1, 2, 3, 5, 6, 7]
    sums = summed_couplings(system)
    assert np.ptp(sums[0, star]) < 2e-3 * sums[0, 1]
    assert sums[0, star] == pytest.approx(sums[star, GRID.minus[0, star]], rel=1e-3)
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random(9))
    twist = (phases[GRID.plus] / phases)[..., None, None, None]
    couplings = system.vibrations.couplings | {"conduction": system.vibrations.couplings["conduction"] * twist}
    twisted = replace(system, vibrations=StoredVibrations(system.vibrations.energies, couplings))
    assert relative_error(summed_couplings(twisted), sums) > 0.2


def test_both_files_run_and_say_what_they_are(imported):
    short = {"time": {"stop_fs": 30}, "valleys": {"enabled": False}}
    explicit = run(imported, system="system.h5", **short)
    assert "BerkeleyGW's at each Q of 3×3" in explicit.origin["kernel"]
    assert explicit.origin["check"].count("meV of absorption's") == 2
    assert any("lacks part of the kernel" in text for text in explicit.warnings)
    tables = short | {"material": "material.h5", "grid": {"size": [6, 6]}, "bands": {"conduction": 1, "valence": 1}}
    projected, model = (run(imported, **tables, kernel={"model": keldysh}) for keldysh in (False, True))
    assert "projected on the Wannier functions" in projected.origin["kernel"]
    assert "model: Keldysh" in model.origin["kernel"]
    for result in explicit, projected, model:
        assert "G0W0 by BerkeleyGW on 3×3 with 3 small q, 4 Ry and 58 bands" in result.origin["gap"]
        assert result.summary["direct_gap_ev"] == pytest.approx(explicit.summary["direct_gap_ev"])
        assert result["populations/total"][0, -1] > 0


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda f: shutil.copy(f / "other_phases/bsemat.h5", f / "kernel_5"), "kernel_5/bsemat.h5: was not made from"),
        (lambda f: rephase(f / "epw/out/aiida.save/wfc5.dat"), "not those that the Wannier functions were made from"),
        (lambda f: shutil.copy(f / "kernel_2/bsemat.h5", f / "kernel_3"), "have the same exciton_Q_shift"),
        (lambda f: shutil.copy(DATA / "hbn_bse/Q1/bsemat.h5", f / "kernel_3"), "is on the 6×6 grid"),
        (lambda f: shutil.copy(DATA / "hbn_bse/gw/eqp1.dat", f / "sigma"), "epsmat.h5"),
        (lambda f: shutil.copy(DATA / "hbn_epw/epwdata.fmt", f / "epw"), "is not the file that aiida was imported"),
        (
            lambda f: shutil.copytree(DATA / "berkeleygw_failures/sigma_untruncated", f / "sigma", dirs_exist_ok=True),
            "lacks cell_slab_truncation",
        ),
        (lambda f: replace_text(f / "sigma/sigma.inp", "dependence 1", "dependence -1"), "is Hartree-Fock"),
        (lambda f: replace_text(f / "sigma/sigma.inp", "dependence 1", "dependence 0"), "are of different runs"),
        (lambda f: append(f / "sigma/sigma.inp", "sigma_correction"), "only a part of the self-energy"),
        (lambda f: append(f / "epsilon/epsilon.inp", "eqp_corrections"), "epsilon ran with earlier GW energies"),
        (lambda f: change(f / "kernel_0/bsemat.h5", "bse_header/params/ecuts", 6), "so it was not made from"),
        (lambda f: change(f / "kernel_7/bsemat.h5", "bse_header/params/ecutg", 9), "and the first kernel 4 and 25"),
        (lambda f: (f / "sigma/eqp1.dat").write_text(""), "as a failed sigma leaves it"),
        (lambda f: (f / "sigma/subweights.dat").write_text("2\n1\n1\n"), "has 2 weights for the 3 q"),
        (lambda f: (f / "epsilon/epsmat.h5").write_bytes(b"\x89HDF"), "epsmat.h5: is truncated"),
        (lambda f: (f / "epsilon/eps0mat.h5").unlink(), "must be built with HDF5"),
        (lambda f: change(f / "epsilon/eps0mat.h5", "mats/matrix", 1, (0,) * 6), "the head of ε⁻¹ at q = (0.001"),
        (lambda f: change(f / "epsilon/epsmat.h5", "eps_header/qpoints/qpt_done", 0, -1), "stopped before"),
        (lambda f: change(f / "epsilon/epsmat.h5", "eps_header/params/icutv", 0), "cell_slab_truncation"),
        (lambda f: change(f / "kernel_7/bsemat.h5", "mats/body", 0, -1), "kernel stopped before"),
        (lambda f: change(f / "kernel_7/bsemat.h5", "bse_header/kpoints/qflag", 2), "flag 2"),
        (lambda f: change(f / "kernel_0/bsemat.h5", "bse_header/params/nblocks", 4), "extended_kernel"),
    ],
)
def test_files_that_are_spoilt_or_of_another_run_are_refused(tdagwph, folder, spoil, message):
    spoil(folder)
    assert message in refusal(tdagwph, folder, *SYSTEM)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([name for name in SYSTEM if name != "kernel_5"], "1 are missing, such as exciton_Q_shift 0 0.3333 0.6667 0"),
        ([*SYSTEM, "--epsilon=sigma"], "holds no epsmat.h5"),
        ([*MATERIAL, "--valence=1"], "are for a System"),
        ([*MATERIAL, "--wavefunctions=epw"], "alike in their spinors"),
        (MATERIAL[:-1], "give --material with --epw"),
    ],
)
def test_requests_that_cannot_be_met_are_refused(tdagwph, folder, arguments, message):
    assert message in refusal(tdagwph, folder, *arguments)


def test_an_input_is_never_overwritten(tdagwph, folder):
    before = (folder / "material.h5").read_bytes()
    assert tdagwph(*MATERIAL, "-o", "material.h5").exit_code == 2
    assert (folder / "material.h5").read_bytes() == before


def test_text_in_another_encoding_case_or_line_ending_changes_nothing(tdagwph, folder, imported):
    for name in "sigma/eqp1.dat", "sigma/subweights.dat", "sigma/sigma.inp", "absorption_1/absorption.inp":
        path = folder / name
        path.with_name(path.name.upper()).write_text(path.read_text().upper(), encoding="utf-16", newline="\r\n")
        path.unlink()
    assert tdagwph(*SYSTEM).exit_code == 0
    ours, clean = read_system(folder / "system.h5"), read_system(imported / "system.h5")
    assert ours.origin == clean.origin
    assert np.array_equal(exciton_bands(ours), exciton_bands(clean))


def test_what_makes_the_gap_doubtful_is_repeated_by_every_run(tdagwph, folder):
    for name in "subweights.dat", "sigma.inp":
        (folder / "sigma" / name).unlink()
    assert "no subsampling" in tdagwph(*MATERIAL).stdout
    tables = {"grid": {"size": [6, 6]}, "bands": {"conduction": 1, "valence": 1}, "time": {"stop_fs": 30}}
    result = run(material="material_gw.h5", phonons={"enabled": False}, **tables)
    assert any("no sigma.inp to show" in text and "no subsampling" in text for text in result.warnings)


def test_sigma_must_cover_the_states_near_the_gap(tdagwph, folder):
    path = folder / "sigma" / "eqp1.dat"
    table = parse_quasiparticles(path.read_text(), "")
    filled = replace(table, bands=range(1, 4), mean_field=table.mean_field[:, :3], energies=table.energies[:, :3])
    path.write_text(format_quasiparticles(filled))
    assert "bands 2 to 4 of the GW run hold only 0% of a conduction state" in refusal(tdagwph, folder, *MATERIAL)


@pytest.mark.parametrize(
    ("line", "own_screening", "expected"),
    [
        ("# eqp_corrections", None, "G0W0: 3 small q"),
        ("cvfit 0 -6.1 0 0.0 -1.9 0", None, "G0W0: 3 small q"),
        ("ecs 1.5d0", None, "GW: a scissor in G, 3 small q"),
        ("cvfit_outer 0 0 0 1.5 0 0", None, "GW: a scissor in G, 3 small q"),
        ("eqp_corrections", 0, "evGW0: earlier GW energies in G, 3 small q"),
        ("eqp_corrections", 0.1, "evGW: earlier GW energies in G, corrected energies in the screening, 3 small q"),
        ("eqp_corrections", None, "evGW or evGW0: earlier GW energies in G, unknown energies in the screening, 3 "),
        ("number_bands 40", None, "G0W0: 3 small q, 40 bands in the self-energy"),
    ],
)
def test_the_method_has_its_true_name(folder, line, own_screening, expected):
    """The files are edited: sigma's own epsmat.h5, if it has one, gets empty bands that are so many Ry higher."""
    append(folder / "sigma/sigma.inp", line)
    if own_screening is not None:
        with h5py.File(shutil.copy(folder / "epsilon/epsmat.h5", folder / "sigma"), "r+") as file:
            file["mf_header/kpoints/el"][..., 4:] += own_screening
    found = read_run(folder / "sigma", folder / "epsilon")
    assert f"{found.method}: {found.details}".startswith(expected)


def test_without_its_input_the_log_of_sigma_tells_the_method(folder):
    (folder / "sigma/sigma.inp").unlink()
    replace_text(folder / "sigma/sigma.out", "Hybertsen-Louie Generalized Plasmon Pole model", "Static COHSEX")
    assert read_run(folder / "sigma", folder / "epsilon").method == "static COHSEX"


def test_the_gap_and_the_kernel_each_name_their_own_screening(tdagwph, folder):
    shutil.copy(folder / "epsilon/epsmat.h5", folder / "sigma")
    for name in "epsmat.h5", "eps0mat.h5":
        change(folder / "epsilon" / name, "eps_header/params/nband", 30)
    append(folder / "sigma/sigma.inp", "screened_coulomb_cutoff 3.0")
    assert tdagwph(*MATERIAL).exit_code == 0
    origin = read_material(folder / "material_gw.h5").origin
    assert "3 Ry and 58 bands in the screening" in origin["gap"]
    assert origin["kernel"].endswith("its screening has 4 Ry and 30 bands")


def test_sigma_may_have_had_a_screening_that_the_kernel_could_not_use(folder):
    change(shutil.copy(folder / "epsilon/epsmat.h5", folder / "sigma"), "eps_header/params/subspace", 1)
    assert read_run(folder / "sigma", folder / "epsilon").method == "G0W0"


def test_the_log_of_sigma_shows_that_it_read_another_screening(folder):
    change(folder / "epsilon/epsmat.h5", "eps_header/params/ecuts", 8)
    found = read_run(folder / "sigma", folder / "epsilon")
    assert found.cutoff_ry == 4
    assert "sigma read another dielectric matrix" in found.warnings[0]
