"""Clamped `full` against `yambo_rt`, for hBN on 12×12 with 2+1 bands. Start it on an idle machine.

Both solve TD-aGW for a pulse of 20 fs, on one thread. Each has its own bands and kernel, so each is checked
against its own converged run. The times are CPU times of the propagation, without what comes before it.
"""

import argparse
import os
import re
import resource
import shutil
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path
from statistics import median

import numpy as np
from measure import COMMAND, ONE_THREAD, conclude, verdict
from threadpoolctl import threadpool_limits

from aiida_tdagwph.crystal.arrays import Floats
from aiida_tdagwph.engine.control import Control, Supervision
from aiida_tdagwph.engine.runtime.backend import Backend
from aiida_tdagwph.formats.inputs.run_file import read_run_file
from aiida_tdagwph.preparation.posed import PosedRun, pose_run

INPUTS = Path(__file__).parent / "yambo_rt_inputs"
SMALL_EPW = Path(__file__).parents[1] / "tests" / "data" / "hbn_epw"
GAP = 7.3  # eV: about that of Yambo's shifted bands
DURATION, EVERY = 40.0, 0.2  # fs, of both codes' runs and between their outputs
FINE_STEP = 0.01  # fs, of Yambo's converged run
TOLERANCE = 0.02  # of the polarisation's peak
FOLDERS = {"pw.x": "TDAGWPH_ESPRESSO_75"}  # the variables that may name a program's folder, if not TDAGWPH_YAMBO
PREPARATION = (  # the folder, and what runs there
    (".", "pw.x -in scf.in"),
    (".", "pw.x -in nscf.in"),
    ("hbn.save", "p2y"),
    ("hbn.save", "yambo -F setup.in"),
    ("hbn.save", "ypp_rt -F fixsym.in"),
    ("hbn.save/FixSymm", "yambo_rt -F setup.in"),
    ("hbn.save/FixSymm", "yambo_rt -F screen.in"),
    ("hbn.save/FixSymm", "yambo_rt -F coll.in"),
)


def execute(command: str, folder: Path) -> float:
    """The CPU seconds that it took. Yambo exits with 0 after an error, so its messages are read too."""
    name, *arguments = command.split()
    variable = FOLDERS.get(name, "TDAGWPH_YAMBO")
    if (program := shutil.which(name, path=os.environ.get(variable))) is None:
        sys.exit(f"{name} was not found; put it on PATH, or name its folder in {variable}")
    log, reports = folder / f"{'_'.join(command.replace('-', ' ').split())}.log", set(folder.glob("[lr][-_]*"))
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    with log.open("w") as output:
        done = subprocess.run(
            [Path(program).absolute(), *arguments],
            cwd=folder,
            env=os.environ | ONE_THREAD,
            stdout=output,
            stderr=output,
            check=False,
        )
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    for path in (log, *set(folder.glob("[lr][-_]*")) - reports):
        if done.returncode != 0 or b"[ERROR]" in path.read_bytes():
            sys.exit(f"`{command}` failed; see {path}")
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def prepare(folder: Path, pseudopotentials: Path) -> Path:
    """From the ground state to Yambo's collisions. What has been done in `folder` is not done again."""
    folder.mkdir(parents=True, exist_ok=True)
    for name in ("B.pz-tm.UPF", "N.pz-tm.UPF"):
        if not (pseudopotentials / name).is_file():
            sys.exit(f"{pseudopotentials} has no {name}")
        (folder / name).write_bytes((pseudopotentials / name).read_bytes())
    for number, (place, command) in enumerate(PREPARATION):
        if not (done := folder / f"step{number}.done").exists():
            for name in (word for word in command.split() if word.endswith(".in")):
                shutil.copyfile(INPUTS / name, folder / place / name)
            print(f"{command}: {execute(command, folder / place):.0f} s", flush=True)
            done.touch()
    return folder / PREPARATION[-1][0]


def yambo(folder: Path, step: float, every: float, duration: float) -> tuple[float, Floats]:
    """The CPU seconds, and the polarisation along y every so many fs. All times are in fs."""
    text = (INPUTS / "rt.in").read_text()
    text = re.sub(r"RTstep=.*", f"RTstep= {1000 * step:.1f} as", text)
    text = re.sub(r"NETime=.*", f"NETime= {duration:.3f} fs", text)
    text = re.sub(r"% IOtime\n.*", f"% IOtime\n {every} | {DURATION} | {every} | fs", text)
    shutil.rmtree(folder / "rt", ignore_errors=True)  # or Yambo would go on from the last run
    for path in folder.glob("[lor]-rt[._]*"):
        path.unlink()
    (folder / "rt.in").write_text(text)
    return execute("yambo_rt -F rt.in -J rt", folder), np.loadtxt(folder / "o-rt.polarization")[:, 2]


def yambo_speed(folder: Path, step: float) -> tuple[float, float]:
    """Seconds per fs, beyond those of a run that ends at the first output, and the error."""
    if not (stored := folder / "converged.npy").exists():
        np.save(stored, yambo(folder, FINE_STEP, FINE_STEP, DURATION)[1])
    (seconds, polarization), converged = yambo(folder, step, EVERY, DURATION), np.load(stored)
    before = yambo(folder, step, EVERY, EVERY)[0]
    # The polarisation that Yambo writes is that of one step earlier.
    places = np.rint((EVERY * np.arange(1, len(polarization)) - step) / FINE_STEP).astype(int) + 1
    return (seconds - before) / (DURATION - EVERY), relative_error(polarization[1:], converged[places])


def ours(run: PosedRun) -> tuple[float, float, Floats]:
    """The CPU seconds before the first step and from then on, and the polarisation along y."""
    moments = []

    def report(stage: str, done: int, total: int) -> None:
        if stage != "dynamics":
            moments.append(time.process_time())

    control, begun = Control(run.problem, Supervision(report)), time.process_time()
    run.solver.solve(run.problem, run.numerics, Backend(), control)
    return moments[-1] - begun, time.process_time() - moments[-1], control.dynamics.polarization[0, :, 1]


def our_speed(folder: Path) -> tuple[float, float, float]:
    """Seconds of set-up and per fs, as medians since a run is so short, and the error against `tight`."""
    command = [str(word) for word in (COMMAND, "import", "epw", SMALL_EPW, "--gap-ev", GAP, "-o", folder / "hbn.h5")]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    run = pose_run(read_run_file(INPUTS / "ours.toml"), folder)
    with threadpool_limits(1):
        setups, seconds, polarizations = zip(*(ours(run) for _ in range(21)), strict=True)
        converged = ours(replace(run, numerics=replace(run.numerics, refined=run.capabilities.tight, time_step=0.05)))[
            2
        ]
    return median(setups), median(seconds) / DURATION, relative_error(polarizations[0], converged)


def relative_error(values: Floats, converged: Floats) -> float:
    return float(np.abs(values - converged).max() / np.abs(converged).max())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pseudopotentials", type=Path, help="a folder with B.pz-tm.UPF and N.pz-tm.UPF")
    parser.add_argument("--keep", type=Path, default=Path("yambo-rt"), help="a folder for Yambo's preparation")
    parser.add_argument("--yambo-step", type=float, default=0.04, choices=[0.02, 0.04, 0.05, 0.1], help="fs")
    arguments = parser.parse_args()
    theirs, their_error = yambo_speed(prepare(arguments.keep, arguments.pseudopotentials), arguments.yambo_step)
    print(f"yambo_rt, RK4 with {arguments.yambo_step:g} fs: {1e3 * theirs:.1f} ms per fs, within {their_error:.1%}")
    setup, each, error = our_speed(arguments.keep)
    print(f"full: {1e3 * each:.3f} ms per fs, within {error:.0e}, after {1e3 * setup:.0f} ms for excitons and weights")
    met = theirs / each >= 200 and max(error, their_error) <= TOLERANCE
    verdict("clamped full against yambo_rt, per fs", f"{theirs / each:.0f}×", "200×, both within 2%", met)
    conclude()


if __name__ == "__main__":
    main()
