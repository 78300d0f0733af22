"""What the paper's whole photoemission output adds to the cost of the dynamics.

Runs WSe2 for 1 ps without a probe and with the default one: five snapshots of the whole grid, both valleys
every 5 fs, all fits, and all of that again without phonons. A third run stops at once, and gives the cost of
the set-up. Start it on an idle machine.
"""

import argparse
import os
import sys
import tempfile
from pathlib import Path

from measure import measure, print_row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--grid", type=int, default=24)
    size = parser.parse_args().grid
    tables = {"material": "wse2", "grid": {"size": [size, size, 1]}, "damping": {}, "valleys": {}}
    print(f"WSe2, {size}×{size}, 100 K, 1 ps, on {os.cpu_count()} cores")
    seconds = {}
    with tempfile.TemporaryDirectory() as scratch:
        for name, extra in (("set-up", {"time": {"stop_fs": -24}}), ("dynamics", {}), ("probe", {"probe": {}})):
            run = measure(tables | extra, Path(scratch) / name)
            print_row(name, run)
            seconds[name] = run.seconds
    added = seconds["probe"] - seconds["dynamics"]
    share, of_steps = added / seconds["dynamics"], added / (seconds["dynamics"] - seconds["set-up"])
    print(f"photoemission adds {share:.2f} of the run without it, or {of_steps:.2f} of its steps alone (limit 1)")
    if of_steps > 1:
        sys.exit("photoemission costs more than the dynamics")


if __name__ == "__main__":
    main()
