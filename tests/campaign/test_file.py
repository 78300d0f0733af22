"""What a campaign file means, before anything is submitted."""

import re

import numpy as np
import pytest
from aiida import orm
from ase.build import mx2
from ase.io import write

from aiida_tdagwph.campaign.crystals import material_builder
from aiida_tdagwph.campaign.forecast import format_forecast
from aiida_tdagwph.campaign.ledger import Ledger
from aiida_tdagwph.campaign.quasiparticles import ground_state, gw_builder
from aiida_tdagwph.campaign.sweep import Sweep
from aiida_tdagwph.crystal.lattice.formulas import formula_layer
from aiida_tdagwph.crystal.lattice.layer import standard_layer, vacuum_problem
from aiida_tdagwph.data.material import MaterialData
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.inputs.campaign_file import read_campaign_file
from aiida_tdagwph.formats.inputs.structure_file import read_structure
from aiida_tdagwph.workflows.g0w0.footprint import gw_footprint
from tests.workflows.crystals import honeycomb, needs_espresso, needs_espresso_75, needs_yambo

SWEEP = """
materials = ["wse2", { stored = "wse2-gw", name = "G0W0" }]
temperatures_k = [100, 300]
substrates = [1, 4.5]
pumps = [{ polarization = "sigma+" }, { name = "short", duration_fs = 20 }]
trajectories_per_job = 2
[phonons]
trajectories = 5
"""


@pytest.fixture
def sweep(tmp_path):
    def make(text, encoding="utf-8"):
        (tmp_path / "trial.toml").write_bytes(text.encode(encoding))
        return Sweep(read_campaign_file(tmp_path / "trial.toml"))

    return make


def test_every_combination_is_a_row_and_its_ensemble_is_split(sweep):
    planned = sweep(SWEEP)
    assert len({(row.material, row.temperature_k, row.pump, row.substrate) for row in planned.plan.rows}) == 16
    assert len(planned.plan.tasks) == 16 * 4
    last = planned.plan.rows[-1]
    tables = [planned.parts[key].tables for key in planned.plan.tasks[last.task].needs]
    assert [(t["phonons"]["first_trajectory"], t["phonons"]["trajectories"]) for t in tables] == [
        (0, 2),
        (2, 2),
        (4, 1),
    ]
    assert (last.material, last.pump, tables[0]["pump"]) == ("G0W0", "short", {"duration_fs": 20})
    assert (tables[0]["phonons"]["temperature_k"], tables[0]["kernel"]["substrate_dielectric_constant"]) == (300, 4.5)


@pytest.mark.parametrize(
    ("old", "new", "kept"),
    [
        ("[100, 300]", "[300.0, 100, 100]", 64),
        ("[100, 300]", "[100, 301]", 32),
        ("G0W0", "another name", 64),
        ("[phonons]", "max_concurrent = 9\nsolver.device = 'cpu'\ngrid.size = [24, 24]\n[phonons]", 64),
        ("[phonons]", "[jobs.dynamics]\nqueue_name = 'gpu'\n[phonons]", 64),
        ("trajectories = 5", "trajectories = 6", 32),
        ("duration_fs = 20", "duration_fs = 21", 32),
        ("[phonons]", "[damping]\n[phonons]", 0),
        ("[phonons]", "[phonons]\nseed = 1", 0),
        ('"wse2",', '{ stored = "wse2", gap_ev = 2 },', 32),
    ],
)
def test_a_task_keeps_its_key_as_long_as_its_result_stays_the_same(sweep, old, new, kept):
    assert len(sweep(SWEEP).plan.tasks.keys() & sweep(SWEEP.replace(old, new)).plan.tasks.keys()) == kept


def test_each_solver_of_a_sweep_gets_the_keys_that_it_takes(sweep):
    text = 'materials = "wse2"\ntrajectories_per_job = 2\nphonons = { trajectories = 3, seed = 7 }\n'
    lists = 'methods = ["weak-pump", "Kadanoff-Baym"]\nstatistics = ["quantum", "classical"]\nsolver.memory_fs = 400'
    planned = sweep(text + lists)
    rows = {(row.method, row.statistics): planned.plan.tasks[row.task] for row in planned.plan.rows}
    assert {pair: task.kind for pair, task in rows.items()} == {
        ("weak-pump", "classical"): "merge",
        ("kadanoff-baym", "quantum"): "dynamics",
        ("kadanoff-baym", "classical"): "dynamics",
    }
    assert len(planned.plan.tasks) == 5
    alone = sweep('materials = "wse2"\nsolver = { method = "kadanoff-baym", memory_fs = 400 }')
    assert list(alone.plan.tasks) == [rows["kadanoff-baym", "quantum"].key]
    assert sweep(text).plan.rows[0].task == rows["weak-pump", "classical"].key


def test_the_first_run_of_each_crystal_keeps_its_excitons_and_the_others_give_way(sweep):
    text = 'materials = "wse2"\nmethods = ["kadanoff-baym", "weak-pump"]\ntemperatures_k = [100, 300]\n'
    made = sweep(text + "substrates = [1, 4.5]\ngrid.size = [6, 6]")
    sharing, tasks = made.sharing(Ledger(None, made.plan)), [made.plan.tasks[row.task] for row in made.plan.rows]
    quantum = [(row.method == "kadanoff-baym", row.temperature_k) for row in made.plan.rows]
    assert [sharing.keeps(task) for task in tasks] == [kind == (True, 100) for kind in quantum]
    assert [sharing.gives_way(task) for task in tasks] == [kind == (True, 300) for kind in quantum]


def test_a_pump_given_as_a_laser_takes_the_place_of_the_shared_keys(sweep):
    pumps = 'pumps = [{ fwhm_fs = 40, fluence_uj_per_cm2 = 2 }, { fwhm_fs = 80 }]\nmaterials = "wse2"\n'
    planned = sweep(pumps + 'pump = { envelope = "gaussian", field_v_per_angstrom = 1e-3 }')
    assert [planned.parts[row.task].tables["pump"] for row in planned.plan.rows] == [
        {"envelope": "gaussian", "fwhm_fs": 40, "fluence_uj_per_cm2": 2},
        {"envelope": "gaussian", "fwhm_fs": 80, "field_v_per_angstrom": 1e-3},
    ]


def test_a_file_may_keep_the_fences_of_the_manual_and_an_accent_of_macos(sweep):
    assert sweep(f"```toml{SWEEP}```\n").plan.rows == sweep(SWEEP).plan.rows
    assert sweep('name = "Made\u0301o"\nmaterials = "wse2"').campaign.name == "Made\u0301o"


def test_encoding_line_ends_and_letter_case_change_nothing(sweep):
    shouted = SWEEP.upper().replace("SHORT", "short").replace("\n", "\r\n")
    ours, theirs = sweep(SWEEP).plan, sweep(shouted, "utf-16").plan
    assert (ours.rows, ours.tasks) == (theirs.rows, theirs.tasks)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("temperatures = [1]", 'did you mean "temperatures_k"'),
        ("temperatures_k = []", "must not be empty"),
        ("temperatures_k = [-5]", "temperatures_k: [phonons] temperature_k = -5"),
        ("temperatures_k = [5]\nphonons.temperature_k = 6", "takes the place of [phonons] temperature_k"),
        ("temperatures_k = [5]\nphonons.enabled = false", "would do nothing"),
        ("pumps = [{ duraton_fs = 5 }]", 'did you mean "duration_fs"'),
        ("pumps = [{ name = 'a' }, { name = 'a', duration_fs = 5 }]", "a name of its own"),
        ("pumps = [{ table = 'none.csv' }]", "none.csv: cannot be read"),
        ("pumps = [{}, { duration_fs = 0.05 }]", "[pump] duration_fs = 0.05 is too small"),
        ("temperatures_k = [300, 0.0259]", "temperatures_k: [phonons] temperature_k = 0.0259 is too small"),
        ("damping.lifetime_fs = 2.2", "Was it meant in ps"),
        ("methods = ['exact']", "methods (entry 1): it must be"),
        ("statistics = ['quantum', 'classical']", "needs a solver that has quantum phonons"),
        ("methods = ['full', 'kadanoff-baym']\nstatistics = 'quantum'", 'the other solvers need "classical"'),
        ("methods = 'full'\nsolver.method = 'full'", "takes the place of [solver] method"),
        ("methods = 'kadanoff-baym'\nphonons.trajectories = 4", "has no trajectories"),
        ("solver.method = 'kadanoff-baym'\nphonons.seed = 4", "has no trajectories"),
        ("methods = ['full', 'weak-pump']\nsolver.memory_fs = 400", '"memory_fs" is for method'),
        ("phonons.amplitudes = 'a.h5'", "cannot be swept"),
        ("name = '../a'", "cannot be called"),
        ("[dft]\nprotocol = 'fast'", 'write { stored = "wse2" } or { formula = "wse2" }'),
        ("[dft]\nmax_concurrent = 3", "above the first table"),
        ("[jobs.gpu]", "none of its tables"),
        ("[jobs.dynamics]\nqueue = 'gpu'", 'did you mean "queue_name"'),
        ('[jobs.dynamics]\nqueue_name = "gpu\\nrm -r x"', "one line of text"),
        ("[jobs.dynamics]\nmax_wallclock_seconds = '1h'", "max_wallclock_seconds = '1h'"),
        ("[jobs.all]\ncomputer = 'nowhere'", "tdagwph@nowhere"),
        ("trajectories_per_job = 1\nphonons.trajectories = 1000000", "need 1,000,001 jobs"),
    ],
)
def test_a_mistake_is_named(sweep, text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        sweep(f'materials = ["wse2"]\n{text}')


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ('"NbSe2"', "is no file, node or known formula"),
        ('{ formula = "NbSe2" }', "give a structure file"),
        ('{ formula = "MoS2", a_angstrom = 3.2 }', "go together"),
        ('{ formula = "MoS2", file = "a.cif" }', "exactly one"),
        ('{ file = "trial.toml" }', "ASE reads no structure"),
        ('{ group = "nobody" }', 'no group "nobody"'),
        ("987654321", "no node can be loaded"),
    ],
)
def test_a_material_that_cannot_be_found_is_named(sweep, entry, message):
    with pytest.raises(InputError, match=message):
        sweep(f"materials = [{entry}]")


@pytest.mark.parametrize("formula", ["MoS2", "wse₂", "MOTE2", "WSSe", "hBN"])
def test_a_formula_is_a_known_family_in_the_standard_setting(formula):
    layer = formula_layer(formula)
    standard = standard_layer(layer.lattice, layer.positions, layer.symbols, (True, True, False))
    assert standard.family == ("hBN" if formula == "hBN" else "MX2")
    assert vacuum_problem(standard) is None
    assert np.allclose(np.sort(standard.positions, axis=0), np.sort(layer.positions, axis=0))


@pytest.mark.parametrize(("name", "form"), [("A@1.CIF", "cif"), ("poscar", "vasp"), ("a.xyz", "extxyz")])
def test_a_structure_file_is_read_however_it_was_saved(tmp_path, name, form):
    atoms, path = mx2(vacuum=6), tmp_path / name
    write(tmp_path / "clean", atoms, form)
    path.write_bytes((tmp_path / "clean").read_text().replace("\n", "\r\n").encode("utf-16"))
    assert np.allclose(read_structure(path).get_all_distances(mic=True), atoms.get_all_distances(mic=True), atol=1e-4)


def test_an_alloy_is_not_taken_for_its_main_element(tmp_path):
    write(path := tmp_path / "a.cif", mx2(vacuum=6))
    path.write_text(re.sub(r"(Mo1 .*)1\.0000\n", r"\g<1>0.6000\n", path.read_text()))
    with pytest.raises(InputError, match="partly empty"):
        read_structure(path)


@needs_espresso
def test_one_crystal_from_several_places_is_computed_once(sweep, pseudos, tmp_path):
    write(tmp_path / "sheet.cif", honeycomb(height=12).get_ase())
    group = orm.Group("candidates").store()
    group.add_nodes([honeycomb(height=12).store(), stored := MaterialData.get_or_create("wse2"), orm.Int(1).store()])
    planned = sweep(f"""
        materials = ["sheet.cif", {{ group = "candidates" }}, {stored.pk}, "hBN", "MoTe2",
                     {{ formula = "BN", a_angstrom = 2.6, thickness_angstrom = 0 }}]
        dft = {{ pseudos = "{pseudos}", spin_orbit = false }}
    """)
    rows = {row.material: row.task for row in planned.plan.rows}
    assert rows["sheet"] == rows["BN"] == rows["BN (3)"] != rows["BN (2)"]
    assert rows["WSe2"] == rows["WSe2 (2)"]
    given, guessed, lacking = (task for task in planned.plan.tasks.values() if task.kind == "material")
    assert "UPF file for Mo" in lacking.refusal
    builders = (
        material_builder(planned.campaign, planned.structures[task.key], planned.places) for task in (given, guessed)
    )
    assert ["relax" in builder._inputs(prune=True)["ground_state"] for builder in builders] == [False, True]
    run = "grid.size = [6, 6]\nbands.conduction = 1"
    small = sweep(f'materials = "sheet.cif"\n{run}\ndft = {{ pseudos = "{pseudos}", spin_orbit = false }}')
    assert re.search(r"DFT would take roughly [\d.]+ (min|h) of one core", format_forecast(small, retry=False))


@needs_espresso
def test_each_kind_of_job_goes_to_its_own_place(sweep, pseudos, aiida_computer):
    for label in ("cpus", "gpus"):
        computer = aiida_computer(label, scheduler_type="core.slurm", configuration_kwargs={"safe_interval": 0})
        computer.set_default_mpiprocs_per_machine(32)
        for name in ("pw", "ph", "epw", "tdagwph"):
            orm.InstalledCode(computer=computer, filepath_executable=f"/bin/{name}", label=name).store()
    text = f"""
        materials = ["hBN"]
        dft = {{ pseudos = "{pseudos}", spin_orbit = false }}
        jobs.all = {{ computer = "cpus", queue_name = "short", resources.num_machines = 2 }}
        jobs.ph = {{ queue_name = "long", pools = 4 }}
        jobs.dynamics = {{ computer = "gpus", resources.num_machines = 1, environment_variables.OMP_NUM_THREADS = "8" }}
    """
    planned = sweep(text)
    builder = material_builder(planned.campaign, planned.sources[0], planned.places)
    jobs = builder.ground_state.relax.base_relax.pw, builder.phonons.ph, builder.coupling.conversion
    assert [(job.metadata.options.queue_name, job.metadata.options.resources) for job in jobs] == [
        ("short", {"num_machines": 2}),
        ("long", {"num_machines": 2}),
        ("short", {"num_machines": 1, "num_mpiprocs_per_machine": 1}),
    ]
    assert builder.phonons.ph.settings["CMDLINE"] == ["-npool", "4"]
    assert planned.places["dynamics"].code.full_label == "tdagwph@gpus"
    assert planned.places["dynamics"].options["environment_variables"] == {"OMP_NUM_THREADS": "8"}
    assert planned.plan.tasks.keys() == sweep(text.split("jobs.all")[0]).plan.tasks.keys()
    with pytest.raises(InputError, match="must share one computer"):
        sweep(text + "jobs.epw.computer = 'gpus'")

    asked = 'materials = "wse2"\njobs.all = { computer = "gpus", resources.num_mpiprocs_per_machine = 32 }\n'
    planned = sweep(asked + "jobs.dynamics = { gpus = 2, cores = 8, memory_gb = 1.024 }")
    (task,) = planned.plan.tasks.values()
    job = planned.builder(task, Ledger(None, planned.plan)).dynamics
    options = job.metadata.options
    assert options.resources == {"num_machines": 1, "num_mpiprocs_per_machine": 2, "num_cores_per_mpiproc": 4}
    assert (options.custom_scheduler_commands, options.max_memory_kb) == ("#SBATCH --gres=gpu:2", 1_000_000)
    assert (job.parameters["solver"], task.key in sweep(asked).plan.tasks) == ({"device": "cuda"}, True)
    for keys, message in (
        ("jobs.pw.gpus = 1", "belongs in"),
        ("jobs.dynamics.gpus = 1\nsolver.device = 'CPU'", "remove"),
    ):
        with pytest.raises(InputError, match=message):
            sweep(asked + keys)


@needs_espresso_75
@needs_yambo
def test_gw_is_a_task_between_a_material_and_its_runs(sweep, pseudos, installed, tmp_path):
    write(tmp_path / "sheet.cif", honeycomb().get_ase())
    plain = f"""
        materials = ["sheet.cif", {{ file = "sheet.cif", gw = false }}, {{ stored = "wse2-gw" }}, {{ stored = "mos2" }}]
        clean_workdir = true
        bands.conduction = 1
        grid.size = [6, 6]
        dft = {{ pseudos = "{pseudos}", spin_orbit = false, overrides.kpoints = [12, 12] }}
    """
    planned = sweep(plain + "gw = { grid = [6, 6], program = 'Yambo' }")
    tasks, before = planned.plan.tasks, sweep(plain).plan
    (material,), (gw, refused) = ([task for task in tasks.values() if task.kind == kind] for kind in ("material", "gw"))
    assert [tasks[row.task].needs for row in planned.plan.rows] == [(gw.key,), (material.key,), (), (refused.key,)]
    assert (gw.needs, gw.refusal, "With gw = false" in refused.refusal) == ((material.key,), None, True)
    assert [row.task in before.tasks for row in planned.plan.rows] == [False, True, True, False]
    assert [plan.to_json()["format_version"] for plan in (before, planned.plan)] == [1, 2]
    assert not material_builder(planned.campaign, planned.sources[0], planned.places).clean_workdir
    builder = gw_builder(planned.campaign, planned.places).gw
    assert (builder.kpoints.get_kpoints_mesh()[0], builder.screening_cutoff_ry.value) == ([6, 6, 1], 10)
    assert builder.p2y.metadata.options.withmpi is False

    costs = []
    for grid in 6, 12:
        whole = "gw.screening_cutoff_ry = 20\ngw.overrides = { self_energy_band_share = 1, corrected_window_ev = 100 }"
        text = plain + f"gw.grid = [{grid}, {grid}]\njobs.yambo.cores = 3\n"
        assert (gw.key in sweep(text).plan.tasks) == (grid == 6)
        other = sweep(text + whole)  # so that the self-energy is most of the cost
        inputs = gw_builder(other.campaign, other.places)._inputs(prune=True)["gw"]
        costs.append(gw_footprint(inputs, ground_state(other.campaign, other.sources[0], other.places)).seconds)
    assert costs[1] / costs[0] == pytest.approx(4 * 19 / 7, rel=0.2)  # all k, times those that symmetry leaves
    odd = sweep(plain + "gw.grid = [9, 9]").plan.tasks.values()
    assert "a multiple or a divisor of the Material's 12×12" in next(task.refusal for task in odd if task.kind == "gw")
    for keys, message in ("gw.cutoff = 4", 'no key "gw.cutoff"'), ("gw.overrides.band = 4", 'did you mean "bands"'):
        with pytest.raises(InputError, match=message):
            sweep(plain + keys)
