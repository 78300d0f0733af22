"""Many small runs through a daemon that is killed on the way: is any lost or run twice, and how quick is `status`?

python -m benchmarks.campaign [--runs 200] [--kills 2]
"""

import argparse
import contextlib
import json
import os
import shlex
import statistics
import subprocess
import sys
import tempfile
import time
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import psutil

COMMANDS = Path(sys.executable).parent
STATUS_TARGET = 3.0  # seconds
SMALL_EPW = Path(__file__).parents[1] / "tests" / "data" / "hbn_epw"
CAMPAIGN = """
materials = ["hbn.h5"]
temperatures_k = {temperatures}
max_concurrent = 4
grid.size = [6, 6]
bands = {{ conduction = 1, valence = 3 }}
phonons.trajectories = 1
pump.duration_fs = 10
probe.fwhm_fs = 10
time.stop_fs = 10
[jobs.dynamics]
append_text = {log}
"""


@dataclass(frozen=True)
class Outcome:
    table: pd.DataFrame
    starts: Counter[float]  # how often the engine ran, by temperature
    kills: list[int]  # the runs that had ended at each


def call(folder: Path, *words: str) -> str:
    """A command of this environment, with the folder's own AiiDA configuration."""
    done = subprocess.run([COMMANDS / words[0], *words[1:]], **_place(folder), capture_output=True, text=True)
    if done.returncode != 0:
        raise RuntimeError(f"{shlex.join(words)}: {done.stdout}{done.stderr}")
    return done.stdout


def _place(folder: Path) -> dict[str, Any]:
    return {"cwd": folder, "env": os.environ | {"AIIDA_PATH": str(folder)}}


def kill_daemon(folder: Path) -> None:
    """SIGKILL for its supervisor, broker and worker at once, as in a power cut. Its jobs go on, as on a cluster."""
    (file,) = folder.glob(".aiida/daemon/circus-*.pid")
    supervisor = psutil.Process(int(file.read_text()))
    for process in [supervisor, *supervisor.children()]:
        with contextlib.suppress(psutil.NoSuchProcess):
            process.kill()


def run_with_kills(folder: Path, runs: int, kills: int) -> Outcome:
    """The submitting command is killed with the daemon, and given again."""
    log, made = folder / "starts.log", []
    log.touch()
    note = json.dumps(f"grep temperature_k run.toml >> {shlex.quote(str(log))}")
    (folder / "many.toml").write_text(CAMPAIGN.format(temperatures=list(range(1, runs + 1)), log=note))
    call(folder, "tdagwph", "import", "epw", str(SMALL_EPW), "-o", "hbn.h5", "--gap-ev", "7.1")
    submit = ["campaign", "submit", "many.toml", "--every", "0.5"]
    try:
        for number in range(1, kills + 1):
            with subprocess.Popen(
                [COMMANDS / "tdagwph", *submit], **_place(folder), stdout=subprocess.DEVNULL
            ) as command:
                while (ended := len(log.read_text().splitlines())) < number * runs // (kills + 1):
                    if command.poll() is not None:
                        raise RuntimeError("the campaign ended before its kill")
                    time.sleep(0.2)
                time.sleep(number * 0.618 % 1 * 3)  # so that the kills meet different steps
                kill_daemon(folder)
                command.kill()
                made.append(ended)
        call(folder, "tdagwph", *submit)
    finally:
        with contextlib.suppress(RuntimeError, ValueError):
            kill_daemon(folder)
    call(folder, "tdagwph", "campaign", "results", "many.toml", "--csv", "table.csv")
    starts = Counter(float(line.partition("=")[2]) for line in log.read_text().splitlines())
    return Outcome(pd.read_csv(folder / "table.csv"), starts, made)


def _seconds(folder: Path, *words: str) -> float:
    def once() -> float:
        begun = time.perf_counter()
        call(folder, *words)
        return time.perf_counter() - begun

    return statistics.median(once() for _ in range(5))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--kills", type=int, default=2)
    parser.add_argument("--folder", type=Path, help="an empty one, to keep the profile in")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder, begun = (arguments.folder or Path(scratch)).resolve(), time.perf_counter()
        outcome = run_with_kills(folder, arguments.runs, arguments.kills)
        done, twice = int(outcome.table["state"].eq("done").sum()), sum(n > 1 for n in outcome.starts.values())
        print(f"{arguments.runs} runs in {time.perf_counter() - begun:.0f} s, with kills after {outcome.kills}")
        print(f"lost: {arguments.runs - done}; run twice: {twice}")
        status = _seconds(folder, "tdagwph", "campaign", "status", "many.toml")
        listing = _seconds(folder, "verdi", "process", "list", "--all", "--raw")  # without asking the killed daemon
        print(f"status: {status:.2f} s, which is {status / listing:.2f} of `verdi process list --all --raw`")
    sys.exit(done != arguments.runs or twice > 0 or status > STATUS_TARGET)


if __name__ == "__main__":
    main()
