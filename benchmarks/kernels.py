"""The cost of the projected kernel against the model's, for the same G0W0 bands. Start it on an idle machine."""

import argparse
import tempfile
from pathlib import Path

from measure import measure, print_row, wse2


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--grid", type=int, default=24)
    tables = wse2(parser.parse_args().grid) | {"material": "wse2-gw"}
    runs = {}
    with tempfile.TemporaryDirectory() as scratch:
        for name in "model", "projected":
            runs[name] = measure(tables | {"kernel": {"model": name == "model"}}, Path(scratch) / name)
            print_row(name, runs[name])
    model, projected = runs.values()
    print(f"{'ratio':<10}{projected.seconds / model.seconds:7.2f}  {projected.gigabytes / model.gigabytes:6.2f}")


if __name__ == "__main__":
    main()
