"""What the protocols choose for each job. No job runs."""

import pytest
from aiida import orm
from aiida.engine import ProcessState

from aiida_tdagwph.campaign.ledger import PREFIX, TASK
from aiida_tdagwph.campaign.sweep import Sweep
from aiida_tdagwph.crystal.lattice.formulas import formula_layer
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.crystal.lattice.layer import coarsest_divisor
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.inputs.campaign_file import read_campaign_file
from aiida_tdagwph.workflows.g0w0.footprint import GroundState, gw_footprint
from aiida_tdagwph.workflows.main import TdagwphWorkChain
from aiida_tdagwph.workflows.request import builder_inputs, check_builder
from tests.campaign.test_users_files import HEADER
from tests.crystal.lattice.test_layer import WSE2
from tests.workflows.crystals import needs_espresso, needs_espresso_75, needs_yambo, quick_codes

pytestmark = needs_espresso
# The keys of the Material, its GW and its run, as the release before these protocols made them.
RELEASED = {
    "fast": ["f6af631ff11f8adb7594-7b229762", "2ae1f45d8a551273c67e", "b3ec1965550253f3023f"],
    "balanced": ["2248d25f8ba449ccd1cd-7b229762", "f2e7e7891fc58a69c06e", "7c21b200b1d4af08ff9a"],
    "stringent": ["8e9dbe06b1bf592420d2-7b229762", "e2691948cdc9ad22784e", "bc8f82836b9013f1dcfb"],
}


@pytest.fixture
def headers(tmp_path):
    for element, valence in {"W": 14, "Se": 6}.items():
        (tmp_path / f"{element}.upf").write_text(HEADER.format(element, valence))
    return tmp_path


@pytest.fixture
def build(headers):
    def call(protocol=None, programs=("p2y", "yambo"), relax=False, **overrides):
        codes = {name: code for name, code in quick_codes().items() if name in ("pw", "ph", "epw", "tdagwph")}
        codes |= dict.fromkeys(programs, codes["pw"])
        choices = {"pseudos": headers, "relax": relax, "kernel": "projected"}
        return TdagwphWorkChain.get_builder_from_protocol(codes, WSE2, protocol, overrides, **choices)

    return call


def side(namespace, port):
    return namespace[port].get_kpoints_mesh()[0][0] if port in namespace else None


@pytest.mark.parametrize(
    ("size", "distance", "multiple", "expected"),
    [(12, 0.5, 1, 6), (12, 0.3, 1, 12), (18, 0.5, 1, 6), (18, 0.5, 9, 18), (12, 5, 1, 6), (9, 1, 1, 3), (8, 0.6, 1, 4)],
)
def test_a_coarser_grid_divides_the_finer_and_keeps_its_valleys(size, distance, multiple, expected):
    lattice = formula_layer("WSe2").lattice
    found = coarsest_divisor(lattice, Grid((size, size, 1)), distance, Grid((multiple, multiple, 1)))
    assert found == Grid((expected, expected, 1))


@pytest.mark.parametrize(
    ("overrides", "dfpt", "vertex"),
    [
        ({}, 6, 6),
        ({"qpoints": [12, 12]}, None, None),
        ({"kpoints": [24, 24], "qpoints": [12, 12]}, 12, 12),
        ({"phonons": {"dfpt_kpoints": [18, 18]}, "vertex_kpoints_distance": None}, 18, None),
        ({"wannier": {"projections": {"Iterations": 50}}}, 6, None),
    ],
)
def test_dfpt_and_the_vertex_get_coarser_grids_where_they_can(build, overrides, dfpt, vertex):
    crystal = build(crystal=overrides).crystal
    assert (side(crystal.phonons, "dfpt_kpoints"), side(crystal.coupling, "vertex_kpoints")) == (dfpt, vertex)


def test_a_relaxation_is_checked_at_a_higher_cutoff_than_its_own(build):
    """At 60 Ry the stress of MoS2 is 8 kbar off, and its own relaxation ends at zero all the same."""
    stage = build(relax=True, crystal={"fallback_cutoff_ry": 32}).crystal.ground_state
    jobs = stage.scf, stage.relax.base_relax, stage.stress
    assert [job.pw.parameters["SYSTEM"]["ecutwfc"] for job in jobs] == [32, 80, 100]
    assert [job.pw.parameters["SYSTEM"].get("nbnd") for job in jobs] == [None, 30, 30]
    assert [side(job, "kpoints") for job in jobs] == [12, 9, 6]
    assert "stress" not in build(relax=True, crystal={"stress_check": None}).crystal.ground_state._inputs(prune=True)


def test_yambo_takes_the_shortcuts_and_berkeleygw_refuses_them(build):
    def forecast(builder):
        return gw_footprint(builder_inputs(builder).gw, GroundState.planned(builder.crystal))

    berkeleygw = "pw2bgw", "epsilon", "sigma"
    usual, whole = forecast(build()), forecast(build(gw={"self_energy_band_share": 1, "corrected_window_ev": 100}))
    assert "Yambo on 6×6, 10 Ry" in usual.settings
    assert whole.seconds > 5 * usual.seconds
    assert "on 12×12" in forecast(build(gw={"kpoints": [12, 12]})).settings
    assert "BerkeleyGW on 12×12" in forecast(build(programs=berkeleygw)).settings
    with pytest.raises(InputError, match="`corrected_window_ev` needs the inputs of Yambo"):
        check_builder(build(programs=berkeleygw, gw={"corrected_window_ev": 1}))


def test_a_variable_of_yambo_replaces_the_protocols_in_any_letter_case(build):
    """A campaign file has all its keys in lower case."""
    assert build("fast").gw.yambo.parameters.get_dict() == {"RandQpts": 200_000}
    assert build("fast", gw={"yambo": {"parameters": {"randqpts": 9}}}).gw.yambo.parameters.get_dict() == {
        "randqpts": 9
    }


@needs_espresso_75
@needs_yambo
@pytest.mark.parametrize("protocol", RELEASED)
def test_a_campaign_keeps_what_it_made_with_the_earlier_protocols(headers, installed, protocol, monkeypatch):
    monkeypatch.setattr("aiida_tdagwph.campaign.sweep.rehearse", lambda *_: None)  # which takes seconds

    def keys(extra=""):
        text = f"materials = [{{ formula = 'WSe2' }}]\ngrid.size = [6, 6]\ndft.pseudos = '.'\n{extra}\n"
        (path := headers / f"earlier-{protocol}.toml").write_text(f"{text}dft.protocol = '{protocol}'\n[gw]")
        return list(Sweep(read_campaign_file(path)).plan.tasks)

    def ended(key, status):
        node = orm.WorkChainNode()
        node.set_process_state(ProcessState.FINISHED)
        node.set_exit_status(status)
        node.store().base.extras.set(TASK, key)
        group.add_nodes(node)

    group, fresh, released = orm.Group(f"{PREFIX}earlier-{protocol}").store(), keys(), RELEASED[protocol]
    ended(released[0], 400)
    assert keys() == fresh
    assert not set(fresh) & set(released)
    ended(released[0], 0)
    assert [ours == theirs for ours, theirs in zip(keys(), released, strict=True)] == [True, False, False]
    ended(released[1], 0)
    assert keys() == released
    assert not set(keys("dft.overrides.phonons.spin_orbit = true")) & set(released)
    assert not set(keys("dft.overrides.stress_check = 2")) & set(released)
