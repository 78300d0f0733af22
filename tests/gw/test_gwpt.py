"""Both ways in for GWPT. No GWPT code has run, so epw.x's own DFPT elements, made larger, stand in for its output."""

import re

import h5py
import numpy as np
import pytest

from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.formats.stored.system_file import read_system
from tests.excitons import exciton_bands, summed_couplings
from tests.gw.commands import SYSTEM, refusal
from tests.models import DATA, relative_error, run

pytestmark = pytest.mark.filterwarnings("ignore:.*splits a degeneracy")
GROWTH = 1.25


def alter(folder, **changes):
    with h5py.File(folder / "couplings.h5", "r+") as file:
        for name, function in changes.items():
            file[name] = function(file.pop(name)[()])


def assert_grown(path, imported):
    ours, dfpt = read_system(path), read_system(imported / "system.h5")
    assert relative_error(summed_couplings(ours), GROWTH**2 * summed_couplings(dfpt)) < 2e-3
    assert np.abs(exciton_bands(ours) - exciton_bands(dfpt)).max() < 1e-9
    result = run(system=str(path), time={"stop_fs": 30}, valleys={"enabled": False})
    assert result.origin["coupling"].startswith("GWPT")


def test_the_manuals_recipe_for_a_system(tdagwph, folder, imported):
    """The elements never met a Wannier function, so this also shows the gauge of the System's own couplings."""
    order = np.random.default_rng(0).permutation(9)
    with h5py.File("couplings.h5") as file:
        given = {"q": file["qpoints"][()], "k": file["kpoints"][()][order] - [1, 0, 0], "first": 3, "last": 14}
        given |= {"g": GROWTH * file["coupling"][()][:, order], "omega": file["phonon_energies"][()]}
    page = (DATA.parents[1] / "docs" / "gwpt.md").read_text()
    exec(re.search("```python\n(.*?)```", page, re.DOTALL)[1], given)
    outcome = tdagwph("import", "gwpt", "gwpt.h5", "--system", imported / "system.h5")
    assert "1.25 times the size" in outcome.stdout
    assert_grown(folder / "system_gwpt.h5", imported)


def test_the_manuals_recipe_for_epws_files(tdagwph, folder, imported):
    (GROWTH * np.fromfile("epw/out/aiida.epmatwp", complex)).tofile("gwpt.epmatwp")
    assert tdagwph("import", "epw", "epw", "--vertex", "gwpt.epmatwp", "--gwpt", "-o", "material.h5").exit_code == 0
    assert tdagwph(*SYSTEM).exit_code == 0
    assert_grown(folder / "system.h5", imported)


def test_a_growth_that_differs_from_state_to_state_is_taken(tdagwph, folder, imported):
    alter(folder, coupling=lambda g: g * np.random.default_rng(2).uniform(0.9, 1.7, g.shape))
    assert tdagwph("import", "gwpt", "couplings.h5", "--system", imported / "system.h5").exit_code == 0


def test_dfpts_own_elements_are_not_called_gwpt(tdagwph, folder, imported):
    def origin():
        assert tdagwph("import", "gwpt", "couplings.h5", "--system", imported / "system.h5").exit_code == 0
        return read_system(folder / "system_gwpt.h5").origin["coupling"]

    assert origin().startswith("DFPT from couplings.h5: 1.00 times")
    alter(folder, coupling=lambda g: np.concatenate([GROWTH * g[:7], g[7:]]))
    assert origin().startswith("GWPT, as stated at import, but DFPT's size at 2 q")


def other_phases(values):
    """For a file whose q and k are both in the grid's order."""
    phases = np.exp(2j * np.pi * np.random.default_rng(1).random((9, 12)))
    return values * (phases[Grid((3, 3, 1)).plus][:, :, None, :, None].conj() * phases[:, None, None])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"coupling": other_phases}, "between the very wavefunctions"),
        ({"coupling": np.conj}, "like the System's"),
        ({"coupling": lambda g: g.swapaxes(-1, -2)}, "like the System's"),
        ({"qpoints": np.negative}, "like the System's"),
        ({"coupling": lambda g: g / 13.6}, "0.0735 times the System's"),
        ({"coupling": lambda g: np.concatenate([g[:8], g[8:] / 13.6])}, "Every q must have the same unit"),
        ({"phonon_energies": lambda energies: 1e3 * energies}, "must be in eV"),
        ({"coupling": lambda g: g[..., 2:, 2:], "bands": lambda bands: bands[2:]}, "0% of a valence state"),
        ({"coupling": lambda g: g[..., 1:]}, '"coupling"'),
        ({"bands": lambda bands: bands - 3}, "from 1 and each once"),
        ({"kpoints": lambda k: 2 * np.pi * k}, "must be the whole 3×3 grid"),
    ],
)
def test_elements_in_another_gauge_unit_or_order_are_refused(tdagwph, folder, imported, changes, message):
    with h5py.File("couplings.h5") as file:
        order = np.argsort(Grid((3, 3, 1)).find(file["qpoints"][()]))
    alter(folder, **dict.fromkeys(("qpoints", "coupling", "phonon_energies"), lambda values: values[order]))
    alter(folder, **changes)
    assert message in refusal(tdagwph, folder, "import", "gwpt", "couplings.h5", "--system", imported / "system.h5")


def test_a_system_of_another_code_has_no_states_to_rotate_into(tdagwph, folder, imported):
    with h5py.File(imported / "system.h5") as source, h5py.File("bare.h5", "w") as file:
        file.attrs.update(source.attrs)
        for name in source.keys() - {"states"}:
            source.copy(name, file)
    assert "does not hold its `states`" in refusal(
        tdagwph, folder, "import", "gwpt", "couplings.h5", "--system=bare.h5"
    )
