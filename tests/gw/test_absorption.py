"""The assembled kernel against BerkeleyGW's own absorption, for hBN on 6×6."""

import numpy as np
import pytest

from aiida_tdagwph.formats.berkeleygw.matrices import read_kernel
from aiida_tdagwph.gw.berkeleygw import excitons, read_run
from tests.models import DATA

FOLDER = DATA / "hbn_bse"


@pytest.mark.parametrize("name", ["Q0", "Q1"])
def test_all_144_excitons_are_those_of_absorption(name):
    run, kernel = read_run(FOLDER / "gw", FOLDER / "gw"), read_kernel(FOLDER / name / "bsemat.h5")
    theirs = np.loadtxt(FOLDER / name / "eigenvalues.dat")[:, 0]
    assert len(theirs) == 144
    assert np.abs(excitons(run, kernel, FOLDER / name)[0] - theirs).max() < 1e-4
    # Without its log, the mean around q = 0 is our quadrature, and not its Monte Carlo.
    assert np.abs(excitons(run, kernel)[0] - theirs).max() < 5e-3


def test_the_command_lists_the_excitons_of_a_kernel(tdagwph):
    outcome = tdagwph("import", "berkeleygw", FOLDER / "Q1", "--sigma", FOLDER / "gw", "--absorption", FOLDER / "Q1")
    assert "shift (0.1667, 0, 0): 5.9487, 6.4656" in outcome.stdout


def test_an_absorption_that_ends_well_with_wrong_energies_is_found_out(tdagwph):
    outcome = tdagwph(
        "import", "berkeleygw", FOLDER / "Q1", "--sigma", FOLDER / "gw", "--absorption", FOLDER / "flag_2"
    )
    assert outcome.exit_code == 2
    assert "with the flag 2" in outcome.stderr
