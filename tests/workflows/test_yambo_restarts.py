"""`tdagwph.yambo.base` around the real yambo, for hBN on 3×3 with eight bands."""

import re
import shutil
import subprocess
from pathlib import Path

import pytest
from aiida import orm
from aiida.engine import run_get_node
from aiida.schedulers.plugins.direct import DirectScheduler

from aiida_tdagwph.calculations.yambo import YamboCalculation, retrieved_texts
from aiida_tdagwph.profile.conda import job_prologue
from aiida_tdagwph.workflows.local import local_code, local_options
from aiida_tdagwph.workflows.restarts import YamboBaseWorkChain
from tests.models import DATA
from tests.workflows.crystals import YAMBO, jobs, needs_espresso, needs_yambo

pytestmark = [pytest.mark.slow, needs_espresso, needs_yambo]
GW = dict.fromkeys(("HF_and_locXC", "gw0", "ppa", "dyson", "em1d", "rim_cut"), True) | {
    "CUTGeo": "slab z",
    "RandQpts": 500,
    "RandGvec": [1, "RL"],
    "EXXRLvcs": [5, "Ry"],
    "NGsBlkXp": [15, "RL"],
    "BndsRnXp": [1, 8],
    "GbndRnge": [1, 8],
    "DysSolver": "n",
    "QPkrange": [[3, 3, 4, 4]],
}
OTHER_RANKS = 5e-3  # eV; uninterrupted runs on one, two and four ranks differ by up to 2.5 meV
# It runs yambo until that waits at a pipe in place of a fragment, kills it, and leaves half a fragment there.
KILLER = """#!/bin/bash
q={q}
[[ $* == *-J* && ! -e {marker} ]] || exec {yambo} "$@"
touch {marker}
mkdir -p gw && mkfifo gw/ndb.pp_fragment_$q
{yambo} "$@" &
while kill -0 $! && ! grep -qsF " X@q[$q]" l-gw*; do sleep 0.05; done
kill -9 $!
wait
rm gw/ndb.pp_fragment_$q
head -c 9000 gw/ndb.pp_fragment_1 > gw/ndb.pp_fragment_$q
"""


@pytest.fixture(scope="module")
def converted(pseudos, tmp_path_factory):
    """The folder of p2y's SAVE."""
    folder = shutil.copytree(pseudos, tmp_path_factory.mktemp("yambo") / "dft")
    subprocess.run(["pw.x", "-in", DATA / "hbn_yambo_pw.in"], cwd=folder, check=True, capture_output=True)
    subprocess.run([Path(YAMBO, "p2y"), "-I", "pwscf.save"], cwd=folder, check=True, capture_output=True)
    return folder


@pytest.fixture(scope="module")
def run(aiida_profile, converted):
    def call(ranks=1, before="", executable=None, screening=None, **variables):
        computer = local_code().computer
        computer.set_minimum_job_poll_interval(0.3)
        program = {"filepath_executable": str(executable or Path(YAMBO, "yambo"))}
        inputs = {
            "code": orm.InstalledCode(computer=computer, prepend_text=job_prologue(Path(YAMBO)), **program).store(),
            "parent_folder": orm.RemoteData(str(converted), computer=computer),
            "parameters": orm.Dict(GW | variables),
            "metadata": {"options": local_options(ranks) | {"prepend_text": before}},
        }
        return run_get_node(
            YamboBaseWorkChain, job=inputs | ({"screening_folder": screening} if screening else {})
        ).node

    return call


@pytest.fixture(scope="module")
def plain(run):
    node = run()
    assert node.is_finished_ok, node.exit_message
    return node


@pytest.fixture(scope="module")
def no_race(plain):
    """Shell lines that give a job the files which yambo's ranks may otherwise race for."""
    return f"mkdir -p gw; cp {plain.outputs.remote_folder.get_remote_path()}/gw/ndb.{{RIM,cutoff}} gw"


def computed(job):
    """The q whose screening it began."""
    return sorted({int(q) for q in re.findall(r"Xo@q\[(\d)", "".join(retrieved_texts(job.outputs.retrieved, "l-gw")))})


def assert_same_energy(node, plain, tolerance=1e-5):
    assert node.is_finished_ok, [job.exit_message for job in jobs(node)]
    ours, expected = (chain.outputs.quasiparticles.get_array("energies") for chain in (node, plain))
    assert ours == pytest.approx(expected, abs=tolerance)


def killer(folder, q):
    """A yambo whose first job is killed at this q."""
    (folder / "yambo").write_text(KILLER.format(q=q, marker=folder / "killed", yambo=Path(YAMBO, "yambo")))
    (folder / "yambo").chmod(0o755)
    return folder / "yambo"


def once(folder, lines):
    """Shell lines for the first job alone."""
    return f"if [ ! -e {folder}/done ]; then touch {folder}/done; {lines}; fi"


def test_a_killed_job_is_continued_without_the_fragment_that_it_was_writing(run, plain, tmp_path):
    node = run(executable=killer(tmp_path, 3))
    assert_same_energy(node, plain)
    assert [(job.exit_status, computed(job)) for job in jobs(node)] == [(320, [1, 2, 3]), (0, [3])]


def test_a_job_that_ran_out_of_time_is_continued_with_twice_the_time(run, plain, tmp_path, monkeypatch):
    """The direct scheduler has no limit, so its verdict on the killed job is put in here."""
    verdicts = [YamboCalculation.exit_codes.ERROR_SCHEDULER_OUT_OF_WALLTIME, None]
    monkeypatch.setattr(DirectScheduler, "parse_output", lambda *_, **__: verdicts.pop(0))
    node = run(executable=killer(tmp_path, 2))
    assert_same_energy(node, plain)
    first, second = jobs(node)
    assert (first.exit_status, computed(second)) == (120, [2, 3])
    assert second.get_option("max_wallclock_seconds") == 2 * first.get_option("max_wallclock_seconds")


def test_fragments_that_a_killed_job_had_not_yet_replaced_are_not_kept(run, plain, tmp_path):
    """It was given a screening with six bands, whose third fragment yambo would take for its own."""
    other = run(BndsRnXp=[1, 6])
    before = once(tmp_path, "rm gw/ndb.pp_fragment_2")
    node = run(executable=killer(tmp_path, 2), before=before, screening=other.outputs.remote_folder)
    assert_same_energy(node, plain)
    assert computed(jobs(node)[1]) == [2, 3]
    ours, theirs = (chain.outputs.quasiparticles.get_array("energies") for chain in (node, other))
    assert abs(ours - theirs).max() > 0.01


def test_a_damaged_screening_is_computed_anew(run, plain, tmp_path):
    node = run(before=once(tmp_path, "truncate -s 9000 gw/ndb.pp_fragment_2"), screening=plain.outputs.remote_folder)
    assert_same_energy(node, plain)
    assert [(job.exit_status, computed(job)) for job in jobs(node)] == [(310, []), (0, [1, 2, 3])]


def test_an_error_of_the_second_rank_alone_is_named_and_not_repeated(run, no_race):
    layout = {"X_and_IO_CPU": "2 1 1 1 1", "X_and_IO_ROLEs": "q g k c v"}
    (job,) = jobs(run(2, f"{no_race}; mkdir gw/ndb.pp_fragment_3", **layout))
    assert ["[ERROR]" in log for log in retrieved_texts(job.outputs.retrieved, "r-gw", "l-gw")] == [False, False, True]
    assert job.exit_status == 310
    assert "Writing File ./gw//ndb.pp_fragment_3" in job.exit_message


def test_a_layout_that_does_not_fit_is_left_to_yambo_and_the_screening_is_kept(run, plain, no_race):
    """Two ranks cannot share one state."""
    node = run(2, no_race, SE_CPU="1 2 1", SE_ROLEs="q qp b")
    assert_same_energy(node, plain, OTHER_RANKS)
    first, second = jobs(node)
    assert "USER parallel structure does not fit" in first.exit_message
    assert (computed(first), computed(second)) == ([1, 2, 3], [])
    assert second.inputs.parameters.get_dict() == GW


def test_ranks_that_yambo_cannot_lay_out_become_fewer(run, plain, no_race):
    """Five is more than the filled bands, the empty bands or the k."""
    node = run(5, no_race)
    assert_same_energy(node, plain, OTHER_RANKS)
    assert "Impossible to define an appropriate parallel structure" in jobs(node)[0].exit_message
    assert [job.get_option("resources")["num_mpiprocs_per_machine"] for job in jobs(node)] == [5, 4]


def test_a_job_whose_rank_finds_a_file_half_written_is_repeated(run, no_race, tmp_path):
    """The first job is given one, as a rank that loses the race would find it."""
    before = f"{no_race}; {once(tmp_path, 'head -c 900 gw/ndb.cutoff > gw/ndb.RIM_W')}"
    node = run(2, before, RIM_W=True, RandGvecW=[1, "RL"])
    assert node.is_finished_ok
    assert "Reading File ./gw//ndb.RIM_W" in jobs(node)[0].exit_message
    assert computed(jobs(node)[-1]) == []
