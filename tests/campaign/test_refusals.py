"""What can be known to fail is said before anything is submitted, and costs no DFT."""

import re

import pytest
from ase.io import write

from aiida_tdagwph.campaign.forecast import format_forecast, format_refusals
from aiida_tdagwph.campaign.ledger import Ledger
from aiida_tdagwph.campaign.sweep import Sweep
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.inputs.campaign_file import read_campaign_file
from tests.campaign.test_users_files import HEADER
from tests.crystal.lattice.test_layer import PHOSPHORENE, WSE2
from tests.crystal.lattice.test_sheets import MONOLAYERS, STACKS
from tests.workflows.crystals import needs_espresso, needs_espresso_75, needs_yambo

pytestmark = needs_espresso
CRYSTALS = {"WSe2": WSE2, "P": PHOSPHORENE, "InSe": MONOLAYERS["InSe"], "two": STACKS["a bilayer of WSe2"]}
TABLE = "dft.overrides.wannier.projections"
PHOSPHORUS = f'{TABLE} = {{ orbitals = ["P:s;p"], functions = 32 }}\n'
DISCS = 'valleys.discs = [{ name = "G", centres = [[0, 0]] }, { name = "X", centres = [[0.5, 0]] }]\n'


def projections(*orbitals, functions=22, skipped=12):
    return f"{TABLE} = {{ orbitals = {list(orbitals)}, functions = {functions}, skipped_bands = {skipped} }}"


@pytest.fixture
def campaign(tmp_path):
    for element, valence in {"W": 14, "Se": 6, "P": 5, "In": 3}.items():
        (tmp_path / f"{element}.upf").write_text(HEADER.format(element, valence))
    for name, atoms in CRYSTALS.items():
        write(tmp_path / f"{name}.xyz", atoms)
    (tmp_path / "cut.csv").write_text("time_fs,Ex,Ey\n" + "".join(f"{n / 10},1e-3,0\n" for n in range(99)))

    def make(names, text):
        entries = [f"{name}.xyz" for name in names.split()]
        grid = "" if "grid.size" in text else "grid.size = [6, 6]"
        head = f"materials = {entries}\ndft.pseudos = '.'\ndft.protocol = 'fast'\ntime.stop_fs = 50\n{grid}\n"
        (tmp_path / "a.toml").write_text(head + text)
        return tmp_path / "a.toml"

    return make


def ready(sweep):
    return [task.title for task in Ledger(None, sweep.plan).ready()]


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("P", PHOSPHORUS, "the K and Q valleys exist only on a hexagonal lattice"),
        ("P", PHOSPHORUS + DISCS + "bands.q_minus_k_correction_ev = 0.1", "q_minus_k_correction_ev: the K and Q"),
        ("P", PHOSPHORUS + DISCS + "excitons = {}", 'the point "M" is not known on this lattice'),
        ("P", PHOSPHORUS + DISCS + "bands.conduction = 1", "since P4 has a centre of inversion"),
        ("P", PHOSPHORUS + DISCS + "grid.size = [3, 3]\nvalleys.radius_per_angstrom = 0.1", '"X" holds no point'),
        ("InSe", "", f"is the table [{TABLE}]"),
        ("WSe2", projections("Mo:d", "Se:p"), '"Mo:d" is on Mo, but this crystal has only W and Se'),
        ("WSe2", projections("W:d", "Se:p", functions=20), "make 22 functions in WSe2 with spin-orbit"),
        ("WSe2", projections("W:d", "Se:p", skipped=11), "splits a Kramers pair"),
        ("WSe2", "dft.overrides.wannier.functions.epw.parameters.num_iter = 9", "num_iter comes from"),
        ("WSe2", "dft.overrides.kpoints = [4, 4]", "4×4 is not a multiple of the q grid 3×3"),
        ("WSe2", "dft.overrides.coupling.vertex_kpoints = [12, 12]", "must divide the k grid"),
        ("WSe2", "dft.overrides.ground_state.scf.pw.parameters.system.occupations = 'smearing'", "fixed occupations"),
        ("WSe2", "dft.overrides.stop_after = 'wannier'", "there would be no Material"),
        ("WSe2", "jobs.ph = { cores = 3, pools = 2 }", "must divide the number of its MPI processes, 3"),
        ("WSe2", "grid.size = [50, 50]", "the 50×50 grid misses the K valley"),
        ("WSe2", "grid.size = [6, 6, 2]", "one point along its third axis"),
        ("WSe2", "bands.conduction = 10", "WSe2 has only 8 such bands"),
        ("WSe2", "probe.kpoints = [[0.25, 0]]", "is not on the 6×6 grid"),
        ("WSe2", "absorption = { energy_min_ev = 3, energy_max_ev = 2 }", "must be below energy_max_ev"),
        ("WSe2", "pump = { fluence_uj_per_cm2 = 9e5, duration_fs = 10 }", "Was it meant in nJ/cm²"),
        ("WSe2", "pump.table = 'cut.csv'", "cut.csv: "),
        ("WSe2", "solver.ranks_per_trajectory = 2", "but the job has 1"),
        pytest.param("WSe2", "gw.overrides.bands = 20", "20 bands are too few", marks=[needs_espresso_75, needs_yambo]),
    ],
)
def test_what_a_later_stage_would_refuse_is_not_submitted(campaign, request, name, text, cause):
    if text.startswith("gw"):
        request.getfixturevalue("installed")
    sweep = Sweep(read_campaign_file(campaign(name, text)))
    (line,) = format_refusals(sweep)
    assert line.startswith(f"Will fail: {name}: ")
    assert cause in line
    assert ready(sweep) == []
    assert "1 rows; 0 jobs" in (forecast := format_forecast(sweep, retry=True))
    assert line in forecast


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("WSe2", projections("w : l=2", "SE:pz;px,py")),
        ("WSe2", "pump.polarization = [0, 0, 1]\nprobe.valley_energy_min_ev = 4\nbands.gap_ev = 7"),
        ("WSe2", "solver = { method = 'kadanoff-baym', cutoff_ev = 0.3, memory_fs = 200 }"),
        ("P", PHOSPHORUS + DISCS + "bands.conduction = 12"),
        ("P", PHOSPHORUS + "valleys.enabled = false"),
    ],
)
def test_what_only_the_stand_in_would_refuse_is_submitted(campaign, name, text):
    sweep = Sweep(read_campaign_file(campaign(name, text)))
    assert (format_refusals(sweep), ready(sweep)) == ([], [name])


def test_a_crystal_with_its_own_valleys_and_path_gets_a_forecast(campaign):
    path = 'grid.size = [8, 4]\npath = { labels = ["G", "X"], points = [[0, 0], [0.5, 0]] }\nprobe.kpoints = "path"'
    forecast = format_forecast(Sweep(read_campaign_file(campaign("P", PHOSPHORUS + DISCS + path))), retry=False)
    assert "The dynamics would take about" in forecast
    assert " fail:" not in forecast


def test_a_refusal_stops_only_what_has_no_other_use(campaign):
    sweep = Sweep(
        read_campaign_file(campaign("two InSe WSe2", "temperatures_k = [9, 99]\npumps = [{}, { table = 'cut.csv' }]"))
    )
    assert ready(sweep) == ["WSe2"]
    two, unknown, pump = format_refusals(sweep)
    assert two.startswith("Will fail: two: this is a bilayer of WSe2")
    assert unknown.startswith("Will fail: InSe: this is In2Se2")
    assert pump.startswith("Will fail: WSe2, 9 K, pump table=cut.csv and 1 more: ")


@pytest.mark.parametrize(
    ("text", "verdict"),
    [
        ("grid.size = [50, 50]", "Will fail: WSe2, 100 K: the 50×50 grid misses the K valley"),
        ("grid.size = [6, 6]\ntime.stop_fs = 50\njobs.dynamics.memory_gb = 0.01", "Will fail: WSe2, 100 K: .* GB"),
    ],
)
def test_a_stored_material_is_checked_on_the_grid_and_in_the_memory_of_its_job(tmp_path, text, verdict):
    (tmp_path / "a.toml").write_text(f"materials = 'wse2'\n{text}")
    assert re.search(verdict, format_forecast(Sweep(read_campaign_file(tmp_path / "a.toml")), retry=False))


def test_what_rests_on_the_stand_in_is_a_doubt_and_stops_nothing(campaign):
    sweep = Sweep(read_campaign_file(campaign("WSe2", "pump.field_v_per_angstrom = 0.5")))
    assert re.search("May fail: WSe2, 100 K: .*the pump is too strong", format_forecast(sweep, retry=False))
    assert ready(sweep) == ["WSe2"]


def test_resources_that_the_scheduler_does_not_take_are_refused(campaign):
    with pytest.raises(InputError, match=r"\[jobs.dynamics\]: the scheduler of .* does not take these resources"):
        Sweep(read_campaign_file(campaign("WSe2", "jobs.dynamics.resources.num_machines = 0")))
