"""Each check of the Material work chain, with real programs where it needs a job."""

import shutil

import numpy as np
import pytest
from aiida import orm, plugins
from aiida.engine import run_get_node
from aiida_pseudo.data.pseudo import UpfData
from aiida_pseudo.groups.family import CutoffsPseudoPotentialFamily
from aiida_quantumespresso.workflows.protocols.utils import recursive_merge
from ase.build import mx2

from aiida_tdagwph.api import InputError
from aiida_tdagwph.workflows.builders.protocols import SCF_SETTINGS_ONLY, read_overrides
from aiida_tdagwph.workflows.footprint import material_footprint, material_seconds
from aiida_tdagwph.workflows.local import local_code, local_options
from aiida_tdagwph.workflows.main import TdagwphWorkChain
from aiida_tdagwph.workflows.material import MaterialWorkChain
from aiida_tdagwph.workflows.provenance.folders import layer_of
from aiida_tdagwph.workflows.request import cost_rows
from tests.crystal.lattice.test_sheets import STACKS
from tests.models import DATA
from tests.workflows.crystals import honeycomb, jobs, material_builder, needs_espresso, quick_codes, tiny

pytestmark = needs_espresso


def ends_with(builder, label, message):
    node = run_get_node(builder).node
    assert node.exit_status == MaterialWorkChain.exit_codes[label].status, node.exit_message
    assert message in node.exit_message
    return node


@pytest.mark.parametrize(
    ("crystal", "overrides", "label", "message"),
    [
        ({"height": 8}, {}, "ERROR_TOO_LITTLE_VACUUM", "is 8.0 Å high, and a layer 0.0 Å thick needs 11.0 Å"),
        ({}, {"kpoints": [4, 4]}, "ERROR_GRIDS_DO_NOT_MATCH", "4×4 is not a multiple of the q grid 3×3"),
        ({}, {"kpoints": [3, 3, 3]}, "ERROR_GRIDS_DO_NOT_MATCH", "one point along its third axis"),
        ({}, {"coupling": {"vertex_kpoints": [6, 6]}}, "ERROR_GRIDS_DO_NOT_MATCH", "6×6, must divide the k grid 3×3"),
        ({}, {"phonons": {"dfpt_kpoints": [4, 4]}}, "ERROR_GRIDS_DO_NOT_MATCH", "`dfpt_kpoints`: the k grid 4×4"),
        ({}, {"phonons": {"dielectric_kpoints": [6, 9]}}, "ERROR_GRIDS_DO_NOT_MATCH", "6×9 breaks the symmetry"),
        (
            {},
            {"kpoints": [6, 6], "coupling": {"vertex_kpoints": [3, 3]}, "wannier": {"projections": {"iterations": 9}}},
            "ERROR_PROJECTIONS",
            "needs iterations = 0",
        ),
        ({"formula": "B2"}, {}, "ERROR_PROJECTIONS", "automatic only for"),
        ({}, {"wannier": {"projections": {"functions": 5}}}, "ERROR_PROJECTIONS", "make 4 functions in BN"),
        ({}, {"wannier": {"functions": {"epw": {"parameters": {"nbndsub": 4}}}}}, "ERROR_PROJECTIONS", "comes from"),
        (
            {},
            {"ground_state": {"scf": {"pw": {"parameters": {"system": {"assume_isolated": "none"}}}}}},
            "ERROR_UNSUITABLE_FOLDER",
            "must have the 2D Coulomb cut-off",
        ),
        ({"formula": "B"}, {}, "ERROR_METAL", "odd number of electrons"),
    ],
)
def test_what_needs_no_job_is_refused_without_one(pseudos, crystal, overrides, label, message):
    single = orm.StructureData(cell=np.diag([2, 2, 12]).tolist())
    single.append_atom(symbols="B", position=[0, 0, 0])
    structure = single if crystal.get("formula") == "B" else honeycomb(**crystal)
    assert not jobs(ends_with(material_builder(pseudos, structure, **overrides), label, message))


def test_a_molecule_is_refused(pseudos):
    builder = material_builder(pseudos)
    builder.structure.pbc = False, False, False
    ends_with(builder, "ERROR_INVALID_STRUCTURE", "periodic along two axes")


def test_a_bilayer_is_refused_even_with_projections_of_its_own(pseudos):
    projections = {"orbitals": ["B:pz", "N:pz"], "functions": 4, "skipped_bands": 6}
    bilayer = orm.StructureData(ase=STACKS["a bilayer of BN"])
    with pytest.raises(InputError, match="this is a bilayer of BN"):
        material_builder(pseudos, bilayer, wannier={"projections": projections})
    builder = material_builder(pseudos, wannier={"projections": projections})
    builder.structure = bilayer
    assert not jobs(ends_with(builder, "ERROR_INVALID_STRUCTURE", "this is a bilayer of BN"))


def test_pools_must_divide_the_processes(pseudos):
    with pytest.raises(ValueError, match=r"2 pools of pw@.* must divide the number of its MPI processes, 3"):
        run_get_node(material_builder(pseudos, choices={"options": local_options(3), "pools": 2}))


@pytest.mark.parametrize(
    ("old", "new", "spin_orbit", "message"),
    [
        ("", "", True, "not fully relativistic"),
        ('pseudo_type="NC"', 'pseudo_type="PAW"', False, "ultrasoft or PAW"),
        ('functional="PZ"', 'functional=" SLA  PW   PBX  PBC"', False, "B for LDA (PZ), N for PBE"),
    ],
)
def test_unsuitable_pseudopotentials_are_refused(pseudos, tmp_path, old, new, spin_orbit, message):
    shutil.copy(pseudos / "B.upf", tmp_path)
    (tmp_path / "other name.UPF").write_text((pseudos / "N.upf").read_text().replace(old, new), newline="\r\n")
    builder = material_builder(tmp_path, choices={"spin_orbit": spin_orbit})
    assert not jobs(ends_with(builder, "ERROR_UNSUITABLE_PSEUDOS", message))


def test_a_metal_is_found_by_the_first_job(pseudos):
    builder = material_builder(pseudos, honeycomb("C2", a=2.46), kpoints=[6, 6], stop_after="ground_state")
    assert len(jobs(ends_with(builder, "ERROR_METAL", "the gap is only 0.00 eV"))) == 1


@pytest.mark.slow
def test_a_magnet_is_found_by_the_first_job(pseudos):
    builder = material_builder(pseudos, honeycomb("B2", a=2.9), stop_after="ground_state")
    assert len(jobs(ends_with(builder, "ERROR_MAGNET", "Bohr magnetons"))) == 1


@pytest.mark.slow
def test_wannier_bands_match_those_of_dft_once_the_cutoff_is_converged(pseudos):
    """At the 25 Ry of the other tests, DFT's own bands jump by 20 meV wherever a plane wave enters the basis."""
    stage = {"check_magnetism": False, "scf": {"pw": {"parameters": {"system": {"ECUTWFC": 35}}}}}
    node = run_get_node(material_builder(pseudos, ground_state=stage, stop_after="wannier")).node
    assert abs(node.outputs.band_check["error_ev"]) < 0.01


@pytest.fixture(scope="module")
def wrong_functions(pseudos):
    # With nitrogen's s in place of boron's pz, there is no function for the conduction band.
    wrong = {"orbitals": ["N:p", "N:s"], "functions": 4, "skipped_bands": 1, "frozen_window_ev": -1, "extra_bands": 4}
    builder = material_builder(pseudos, wannier={"projections": wrong}, ground_state={"check_magnetism": False})
    return ends_with(builder, "ERROR_WANNIER_BANDS", "band 5 is off by")


@pytest.mark.slow
def test_wannier_bands_are_checked_before_any_phonon(wrong_functions):
    assert not jobs(wrong_functions, "Ph")
    assert "wannier_folder" not in wrong_functions.outputs


@pytest.mark.slow
def test_the_ground_state_of_a_failed_run_serves_until_it_is_cleaned(wrong_functions):
    again = MaterialWorkChain.get_builder_from_run(wrong_functions)
    again.wannier.functions.epw.parameters = orm.Dict({"no_such_key": 1})
    failed = ends_with(again, "ERROR_EPW_FAILED", "Bad line in namelist")
    assert [job.inputs.parameters["CONTROL"]["calculation"] for job in jobs(failed, "Pw")] == ["bands"]
    wrong_functions.outputs.scf_folder._clean()
    ends_with(again, "ERROR_UNSUITABLE_FOLDER", "has been cleaned")


@pytest.mark.slow
def test_unstable_phonons_are_found_before_epw(pseudos):
    builder = material_builder(pseudos, honeycomb(a=2.15), wannier={"tolerance_ev": 5}, phonons={"max_concurrent": 1})
    node = ends_with(builder, "ERROR_UNSTABLE_PHONONS", "q number 2")
    assert set(node.outputs.phonon_folders) == {"q_1", "q_2"}
    assert not jobs(node, "Dvscf")


@pytest.mark.slow
def test_relaxing_finds_one_lattice_constant_from_both_sides(pseudos):
    lengths = []
    for a in (2.5, 2.65):
        builder = material_builder(pseudos, honeycomb(a=a), {"relax": True}, stop_after="ground_state")
        node = run_get_node(builder).node
        assert node.is_finished_ok, node.exit_message
        assert "wannier_folder" not in node.outputs
        lengths.append(node.outputs.structure.cell_lengths)
    assert lengths[0] == pytest.approx(lengths[1], abs=0.03)
    assert lengths[0][2] == pytest.approx(11.0)


@pytest.mark.parametrize(("folder", "status"), [("hbn_epw", 0), ("hbn_epw_cutoff", 312)])
def test_the_import_job_marks_gwpt_and_refuses_uncured_couplings(folder, status):
    remote = orm.RemoteData(str(DATA / folder), computer=local_code().computer)
    inputs = {"code": local_code(), "parent_folder": remote, "parameters": orm.Dict({"gwpt": True, "name": "-x"})}
    node = run_get_node(plugins.CalculationFactory("tdagwph.import_epw"), **inputs).node
    assert node.exit_status == status
    if status == 0:
        assert node.outputs.material.label == "-x"
        assert node.outputs.material.base.attributes.get("origin")["coupling"].startswith("GWPT")


@pytest.mark.parametrize(("protocol", "k", "q"), [("fast", 6, 3), (None, 12, 6), ("stringent", 18, 9)])
def test_protocols_have_their_grids_and_spinors_keep_time_reversal(pseudos, protocol, k, q):
    wrong = dict.fromkeys(("W", "Se"), UpfData(pseudos / "B.upf"))
    structure, overrides = orm.StructureData(ase=mx2("WSe2", a=3.3, vacuum=7)), {"ground_state": {"pseudos": wrong}}
    builder = MaterialWorkChain.get_builder_from_protocol(quick_codes(), structure, protocol, overrides, relax=True)
    assert [points.get_kpoints_mesh()[0] for points in (builder.kpoints, builder.qpoints)] == [[k, k, 1], [q, q, 1]]
    for job in builder.ground_state.scf.pw, builder.ground_state.relax.base_relax.pw:
        assert job.parameters["SYSTEM"]["lspinorb"]
        assert "starting_magnetization" not in job.parameters["SYSTEM"]
    ends_with(builder, "ERROR_UNSUITABLE_PSEUDOS", "given for Se is one for B")


def test_the_stress_and_the_dielectric_tensor_have_settings_of_their_own(pseudos):
    def build(relax, **overrides):
        scf = {"kpoints_distance": 0.4, "pw": {"parameters": {"SYSTEM": {"ecutwfc": 25, "ecutrho": 100}}}}
        overrides = recursive_merge({"ground_state": {"scf": scf}}, overrides)
        choices = {"pseudos": pseudos, "relax": relax, "spin_orbit": False}
        return MaterialWorkChain.get_builder_from_protocol(quick_codes(), honeycomb(), "fast", overrides, **choices)

    relaxed, given, plain = build(True), build(False), build(False, **SCF_SETTINGS_ONLY)
    for job in relaxed.ground_state.relax.base_relax, given.ground_state.stress:
        assert job.pw.parameters["CONTROL"]["tstress"]
        assert (job.pw.parameters["SYSTEM"]["ecutwfc"], "ecutrho" in job.pw.parameters["SYSTEM"]) == (80, False)
        assert (job.kpoints.get_kpoints_mesh()[0], job.get("kpoints_distance")) == ([9, 9, 1], None)
    assert given.ground_state.scf.pw.parameters["SYSTEM"]["ecutwfc"] == 25
    assert relaxed.ground_state.stress.pw.parameters["SYSTEM"]["ecutwfc"] == 100
    assert given.phonons.dielectric_kpoints.get_kpoints_mesh()[0] == [15, 15, 1]
    assert material_footprint(given)[0] == material_footprint(plain)[0] + 2
    assert material_seconds(relaxed) > material_seconds(given) > material_seconds(plain)
    with pytest.raises(InputError, match="`stress_cutoff_ry` must be a positive number or null"):
        build(False, stress_cutoff_ry="high")


def test_the_example_of_the_bundled_wse2_gives_a_builder(pseudos):
    overrides = read_overrides(DATA.parents[1] / "examples" / "wse2-ab-initio.yaml")["crystal"]
    overrides["ground_state"]["pseudos"] = dict.fromkeys(("W", "Se"), UpfData(pseudos / "B.upf"))
    builder = MaterialWorkChain.get_builder_from_protocol(
        quick_codes(), mx2("WSe2", a=3.3233, vacuum=7), None, overrides
    )
    relax = builder.ground_state.relax.base_relax
    assert (relax.pw.parameters["SYSTEM"]["ecutwfc"], relax.kpoints.get_kpoints_mesh()[0]) == (60, [9, 9, 1])
    assert builder.ground_state.scf.pw.parameters["SYSTEM"]["ecutwfc"] == 32


@pytest.mark.parametrize("chain", [MaterialWorkChain, TdagwphWorkChain])
def test_a_builder_takes_a_structure_in_any_form(pseudos, tmp_path, chain):
    def layer(source):
        builder = chain.get_builder_from_protocol(quick_codes(), source, "fast", pseudos=pseudos)
        return layer_of(builder.get("crystal", builder).structure)

    atoms, path = honeycomb().get_ase(), tmp_path / "hBN.cif"
    atoms.write(path)
    expected = layer(honeycomb())
    for found in map(layer, (atoms, path, str(path), orm.CifData(file=str(path)))):
        assert found.symbols == expected.symbols
        assert np.allclose([*found.lattice, *found.positions], [*expected.lattice, *expected.positions], atol=1e-4)
    with pytest.raises(InputError, match="a structure is a StructureData"):
        layer(orm.Dict())


def test_pseudodojo_is_the_default_and_a_family_gives_its_cutoff(pseudos, tmp_path):
    with pytest.raises(InputError, match=r"install it with `aiida-pseudo install pseudo-dojo -v 0\.4 -x PBE -r FR"):
        MaterialWorkChain.get_builder_from_protocol(quick_codes(), honeycomb())
    for name in ("B.upf", "N.upf"):
        shutil.copy(pseudos / name, tmp_path)
    family = CutoffsPseudoPotentialFamily.create_from_folder(tmp_path, "mine", pseudo_type=UpfData)
    family.set_cutoffs(
        {e: {"cutoff_wfc": cutoff, "cutoff_rho": 4 * cutoff} for e, cutoff in (("B", 20), ("N", 23))}, "normal", "Eh"
    )
    builder = MaterialWorkChain.get_builder_from_protocol(
        quick_codes(), honeycomb(), overrides={"pseudo_family": "mine"}
    )
    assert builder.ground_state.scf.pw.parameters["SYSTEM"]["ecutwfc"] == pytest.approx(46)


def test_overrides_come_from_a_file_too_and_a_slip_is_named(pseudos, tmp_path):
    def build(text):
        (tmp_path / "overrides.yaml").write_text(text, encoding="utf-16", newline="\r\n")
        arguments = quick_codes(), honeycomb(), "fast", tmp_path / "overrides.yaml"
        return MaterialWorkChain.get_builder_from_protocol(*arguments, pseudos=pseudos)

    values = build("phonons:\n  ph: {parameters: {inputph: {TR2_PH: 1e-15}}}\n").phonons.ph.parameters["INPUTPH"]
    assert values == {"tr2_ph": 1e-15, "alpha_mix(1)": 0.5, "nmix_ph": 5}
    with pytest.raises(InputError, match=r'no input `wannier\.tolerance`; did you mean "tolerance_ev"'):
        build("wannier: {tolerance: 0.1}")
    with pytest.raises(InputError, match="substrate = 0 must be between 1 and"):
        build("coupling: {properties: {substrate: 0}}")


def test_a_slip_in_the_dynamics_costs_no_dft(pseudos):
    def build(parameters):
        choices = {"spin_orbit": False, "pseudos": pseudos, "options": local_options(1), "parameters": parameters}
        arguments = quick_codes(), honeycomb(), "fast", {"crystal": tiny()}
        return TdagwphWorkChain.get_builder_from_protocol(*arguments, **choices)

    with pytest.raises(ValueError, match='did you mean "duration_fs"'):
        run_get_node(build({"pump": {"duraton_fs": 50}}))
    for parameters, status, message in (
        ({"grid": {"size": [10, 10]}, "valleys": {}}, 504, "misses the K valley"),
        ({"grid": {"size": [9, 9]}, "excitons": {}}, 504, 'misses the point "M"'),
        ({"bands": {"conduction": 2}}, 505, "BN has only 1 such bands"),
    ):
        node = run_get_node(build(parameters)).node
        assert (node.exit_status, node.called, message in node.exit_message) == (status, [], True)
        with pytest.raises(InputError, match=message):  # the script's dry run, and the app
            cost_rows(build(parameters))


def test_a_run_that_failed_can_be_mended_and_sent_again(pseudos):
    arguments = quick_codes(), honeycomb(height=8), "fast", {"crystal": tiny()}
    builder = TdagwphWorkChain.get_builder_from_protocol(*arguments, spin_orbit=False, pseudos=pseudos)
    again = TdagwphWorkChain.get_builder_from_run(ends_with(builder, "ERROR_TOO_LITTLE_VACUUM", "add vacuum"))
    again.crystal.structure = honeycomb("B2")
    ends_with(again, "ERROR_PROJECTIONS", "automatic only for")
