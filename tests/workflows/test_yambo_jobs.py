"""Yambo's parsers on real outputs, and what the work chains refuse before any job. Yambo is not needed."""

import shutil

import numpy as np
import pytest
from aiida import orm, plugins
from aiida.common import LinkType
from aiida.engine import run_get_node

from aiida_tdagwph.api import InputError
from aiida_tdagwph.formats.yambo.inputs import format_input
from aiida_tdagwph.formats.yambo.logs import finished_fragments
from aiida_tdagwph.workflows.local import local_code, local_options
from aiida_tdagwph.workflows.main import TdagwphWorkChain
from tests.workflows.crystals import honeycomb, jobs, needs_espresso, quick_codes, tiny

ASKED = {"dyson": True, "RIM_W": True, "DegFix": False, "NGsBlkXp": [4, "Ry"], "QPkrange": [[1, 3, 2, 7]]}


@pytest.fixture
def parse(yambo_files, tmp_path):
    def call(program, folder, save=yambo_files / "run/SAVE", **variables):
        node = orm.CalcJobNode(computer=local_code().computer, process_type=f"aiida.calculations:tdagwph.{program}")
        node.base.links.add_incoming(orm.Dict(variables).store(), LinkType.INPUT_CALC, "parameters")
        retrieved = orm.FolderData(tree=folder)
        retrieved.base.links.add_incoming(node.store(), LinkType.CREATE, "retrieved")
        retrieved.store()
        for path in save / "ns.db1", *folder.rglob("ndb.QP"):
            shutil.copy(path, tmp_path)
        parser = plugins.ParserFactory(f"tdagwph.{program}")(node)
        return parser.parse(retrieved_temporary_folder=tmp_path), parser.outputs

    return call


def test_good_runs_give_their_numbers(parse, yambo_files):
    assert parse("p2y", yambo_files / "p2y")[0] is None
    failure, outputs = parse("yambo", yambo_files / "run", **ASKED)
    values, table = outputs["output_parameters"], outputs["quasiparticles"]
    assert (failure, values["version"], values["ignored"], values["plane_waves"]) == (None, "5.3.0", [], 79)
    rows = np.loadtxt(yambo_files / "run/o-gw.qp").reshape(3, 6, 5)
    assert values["degenerate_splitting_ev"] == pytest.approx(rows[0, 2, 3] - rows[0, 1, 3], abs=1e-4)
    assert table.get_array("bands").tolist() == [2, 3, 4, 5, 6, 7]
    assert table.get_array("kpoints") * 3 == pytest.approx(np.array([[0, 0, 0], [0, 1, 0], [1, 1, 0]]))
    assert (table.get_array("energies") - table.get_array("mean_field"))[1:] == pytest.approx(rows[1:, :, 3], abs=1e-4)


@pytest.mark.parametrize(
    ("program", "name", "status", "message"),
    [
        ("yambo", "small_cutoff", 310, "G_max 65 for RIM-W is higher than G_max 15 of vX, in [09.01] RIM-W"),
        ("yambo", "no_input", 321, "it used none of its input"),
        ("yambo", "lost_shells", 321, "of the density's"),
        ("p2y", "p2y_no_save", 310, 'it aborted after "DBs path set to : ."'),
    ],
)
def test_real_failures_are_named(parse, yambo_files, program, name, status, message):
    """yambo exited with 0 each time."""
    failure, outputs = parse(program, yambo_files / "failures" / name, **({} if name == "lost_shells" else ASKED))
    assert (failure.status, outputs) == (status, {})
    assert message in failure.message


def test_an_error_that_only_the_second_rank_logged_is_named(parse, yambo_jobs):
    failure, _ = parse("yambo", yambo_jobs / "failures/second_rank", **ASKED)
    assert failure.status == 310
    assert "Writing File ./gw//ndb.pp_fragment_3" in failure.message


def test_a_fragment_is_finished_once_its_ranks_have_gone_on(yambo_files, yambo_jobs):
    """Rank 1 of two was stopped just after its first q, with nothing in its log to show that the file was closed."""
    folders = yambo_files / "run", yambo_jobs / "failures/killed", yambo_jobs / "failures/second_rank"
    whole, killed, two = ([path.read_text() for path in folder.glob("l-gw*")] for folder in folders)
    assert [finished_fragments(logs) for logs in (whole, killed, two)] == [{1, 2, 3}, {1, 2}, set()]
    assert finished_fragments(whole + killed) == {1, 2}  # as when ranks share each q, and one lags


def test_the_plane_waves_are_those_that_the_self_energy_used(parse, yambo_jobs, tmp_path):
    """The screening on disk has 41, and that is all that ndb.QP records."""
    folder = shutil.copytree(yambo_jobs / "fewer", tmp_path / "job")
    shutil.copy(next(yambo_jobs.glob("r-fewer_*")), folder / "r-gw")
    _, outputs = parse("yambo", folder, save=yambo_jobs / "SAVE", dyson=True)
    assert outputs["output_parameters"]["plane_waves"] == 15


def test_a_misspelt_variable_is_named(parse, yambo_files):
    failure, outputs = parse("yambo", yambo_files / "failures/misspelt", **ASKED, GTermKnd="BG")
    assert (failure, outputs["output_parameters"]["ignored"]) == (None, ["GTermKnd"])


@pytest.mark.parametrize(
    ("program", "folder", "pattern", "status"),
    [("p2y", "p2y", "l_p2y", 320), ("yambo", "run", "r-gw*", 320), ("yambo", "run", "gw/ndb.QP", 321)],
)
def test_a_file_that_ends_early_is_a_failure(parse, yambo_files, tmp_path, program, folder, pattern, status):
    (path,) = shutil.copytree(yambo_files / folder, tmp_path / "job").glob(pattern)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    assert parse(program, tmp_path / "job", **ASKED)[0].status == status


def test_variables_are_written_as_yambo_reads_them_and_stay_variables():
    values = {"gw0": True, "ppa": False, "CUTGeo": "slab z", "NGsBlkXp": [6, "ry"], "BEnRange": [4, 9, "eV"]}
    assert format_input(values) == 'gw0\nCUTGeo= "slab z"\nNGsBlkXp= 6 Ry\n% BEnRange\n 4 | 9 | eV\n%\n'
    for wrong in {"a\nb": 1}, {"a": 'x"\ngw0'}, {"a": [6, "furlong"]}, {"a": 1, "A": 2}, {"a": []}, {"a": np.inf}:
        with pytest.raises(InputError):
            format_input(wrong)


def builder(pseudos, gw, kernel="projected"):
    """With codes that must not run."""
    codes = {name: code for name, code in quick_codes().items() if name != "sigma"}
    choices = {"spin_orbit": False, "pseudos": pseudos, "options": local_options(1), "kernel": kernel}
    arguments = codes | dict.fromkeys(("p2y", "yambo"), codes["pw"]), honeycomb(), "fast", {"crystal": tiny(), "gw": gw}
    return TdagwphWorkChain.get_builder_from_protocol(*arguments, **choices)


@needs_espresso
@pytest.mark.parametrize(
    ("gw", "message"),
    [
        ({"screening_cutoff_ry": 2}, "Yambo needs a `screening_cutoff_ry` above 2.18"),
        ({"yambo": {"parameters": {"cutgeo": "none"}}}, "CUTGeo is set by the work chain"),
    ],
)
def test_a_slip_costs_no_dft(pseudos, gw, message):
    node = run_get_node(builder(pseudos, gw)).node
    assert (node.exit_status, jobs(node)) == (530, [])
    assert message in node.exit_message


@needs_espresso
def test_one_code_is_needed_and_the_explicit_kernel_needs_berkeleygw(pseudos):
    with pytest.raises(InputError, match="needs GW by BerkeleyGW"):
        builder(pseudos, {}, "explicit")
    incomplete = builder(pseudos, {})
    incomplete.gw.pop("p2y")
    with pytest.raises(ValueError, match="or under `p2y` and `yambo`"):
        run_get_node(incomplete)
