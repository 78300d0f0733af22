"""Each part of the method from its own `get_builder_from_protocol`."""

from importlib.metadata import distribution

import pytest
from aiida import orm
from aiida.engine import run_get_node
from aiida.plugins import WorkflowFactory

from aiida_tdagwph.data.material import MaterialData
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.workflows.local import local_code, local_options
from tests.workflows.crystals import honeycomb, material_of, needs_espresso, quick_codes

CHAINS = [point.name for point in distribution("aiida-tdagwph").entry_points.select(group="aiida.workflows")]


def build(name, *arguments, **choices):
    return WorkflowFactory(f"tdagwph.{name}").get_builder_from_protocol(*arguments, **choices)


def plain(inputs):
    """Unstored nodes by their content."""
    if isinstance(inputs, orm.Node):
        return inputs.uuid if inputs.is_stored else inputs.base.attributes.all
    inputs = inputs._inputs(prune=True) if hasattr(inputs, "_inputs") else inputs
    return {name: plain(value) for name, value in inputs.items()} if isinstance(inputs, dict) else inputs


def test_every_work_chain_has_one():
    assert [name for name in CHAINS if not hasattr(WorkflowFactory(name), "get_builder_from_protocol")] == []


@pytest.mark.parametrize("name", ["epw", "pw2bgw", "epsilon", "sigma", "kernel", "absorption", "p2y", "yambo"])
def test_a_chain_around_one_job_gets_its_code_and_options(name):
    builder = build(f"{name}.base", local_code(), "fast", {"max_iterations": 2}, options={"queue_name": "short"})
    job = builder["epw" if name == "epw" else "job"]
    assert (job.code.uuid, job.metadata.options.queue_name, builder.max_iterations) == (local_code().uuid, "short", 2)
    with pytest.raises(InputError, match='no protocol "quick"'):
        build(f"{name}.base", local_code(), "quick")


def test_the_dynamics_run_from_their_builder():
    material, tables = MaterialData.get_or_create("wse2"), {"grid": {"size": [6, 6]}, "time": {"stop_fs": 0}}
    node = run_get_node(build("dynamics.base", local_code(), material, parameters=tables)).node
    assert node.outputs.summary["grid"][:2] == [6, 6]
    with pytest.raises(InputError, match="concerns the Material alone"):
        build("dynamics.base", local_code(), material, "fast")


@pytest.mark.parametrize("programs", ["pw2bgw epsilon sigma kernel absorption", "p2y yambo"])
def test_gw_and_the_kernel_get_what_the_whole_gives_them(programs):
    codes, material = (
        dict.fromkeys(["pw", "tdagwph", *programs.split()], local_code()),
        MaterialData.get_or_create("wse2"),
    )
    overrides = {"gw": {"screening_cutoff_ry": 7}, "bse": {}}
    parts = ["gw", "bse"] if "kernel" in codes else ["gw"]
    whole = build("gw_bse", codes, material, "fast", {"gw": overrides["gw"]}, explicit_kernel="bse" in parts)
    for part in parts:
        alone = build(part, codes, material, "fast", overrides[part])
        assert plain(alone) == plain(whole)[part] | {"material": material.uuid}


@pytest.mark.slow
@needs_espresso
def test_the_stages_one_by_one_make_a_material_with_the_inputs_of_the_whole(pseudos):
    codes, options = quick_codes(), local_options(1)
    cheap = {"kpoints": [3, 3], "pw": {"parameters": {"SYSTEM": {"ecutwfc": 25}}}}
    choices = {"spin_orbit": False, "pseudos": pseudos, "options": options}
    given = {"scf": cheap, "stress": cheap}
    overrides = {"ground_state": given, "kpoints": [3, 3], "qpoints": [3, 3], "phonons": {"dielectric_kpoints": [3, 3]}}
    whole = plain(build("material", codes, structure := honeycomb().store(), "fast", overrides, **choices))

    def ran(stage, builder):
        shared = {"structure", "kpoints", "qpoints", "scf_folder", "wannier_folder", "phonon_folders"}
        ours = {name: value for name, value in plain(builder).items() if name not in {*shared, "dielectric_folder"}}
        assert ours == whole[stage]
        node = run_get_node(builder).node
        assert node.is_finished_ok, node.exit_message
        return node

    def after(stage, names, **overrides):
        needed = {name: codes[name] for name in names.split()}
        return ran(stage, build(stage, needed, scf, "fast", overrides, options=options))

    builder = build("ground_state", {"pw": codes["pw"]}, structure, "fast", given, **choices)
    scf = ran("ground_state", builder).outputs.scf_folder
    wannier = after("wannier", "pw epw", kpoints=[3, 3]).outputs.wannier_folder
    phonons = after("phonons", "ph", qpoints=[3, 3], dielectric_kpoints=[3, 3]).outputs
    with pytest.raises(InputError, match="give `wannier_folder` and `phonon_folders`"):
        after("coupling", "epw tdagwph")
    with pytest.raises(InputError, match="there is no input `qpoints`"):
        after("wannier", "pw epw", qpoints=[3, 3])
    folders = {"phonon_folders": dict(phonons.phonon_folders), "dielectric_folder": phonons.dielectric_folder}
    material = material_of(after("coupling", "epw tdagwph", wannier_folder=wannier, **folders))
    assert material.electron_grid.size == material.phonon_grid.size == (3, 3, 1)

    programs = dict.fromkeys(["pw", "p2y", "yambo"], codes["pw"])
    g0w0 = build("yambo.g0w0", programs, scf, "fast", {"yambo": {"parameters": {"RANDQPTS": 9}}}, options=options)
    assert g0w0._port_namespace.validate(g0w0._port_namespace.pre_process(g0w0._inputs(prune=True))) is None
    assert (g0w0.yambo.parameters.get_dict(), g0w0.screening_cutoff_ry) == ({"RANDQPTS": 9}, 5)
    assert g0w0.kpoints.get_kpoints_mesh()[0] == [3, 3, 1]


def test_the_chain_of_one_q_keeps_the_builder_of_aiida_quantumespresso():
    builder = build("ph.base", local_code(), protocol="fast")
    assert (builder.process_class.__name__, builder.ph.code.uuid) == ("PhPointWorkChain", local_code().uuid)
