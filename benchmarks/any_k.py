"""The photoemission between the grid's points: the replica's curvature, and each way against a finer grid.

An error is ∫|difference| over ∫I, at the points that only the finer grid has. It includes all else that the two grids
differ by, and for a trajectory its noise. The results are kept in `--folder`, and used again.
"""

import argparse
import sys
from pathlib import Path
from typing import Any

from measure import conclude, measure, verdict

sys.path.insert(0, str(Path(__file__).parents[1]))

from aiida_tdagwph.api import Result, read_result
from tests.finer_grid import curvatures, errors

EARLY = {"time": {"stop_fs": 50}, "probe": {"times_fs": [0, 50]}}
WAYS: dict[str, dict[str, Any]] = {
    "clamped": EARLY | {"phonons": {"enabled": False}},
    "quantum": {"solver": {"method": "kadanoff-baym"}, "probe": {}, "damping": {}},
    "trajectory": EARLY,
}


def result_of(material: str, way: str, side: int, folder: Path) -> Result:
    stem = folder / f"{material}-{way}-{side}"
    if stem.with_suffix(".h5").is_file():
        return read_result(stem.with_suffix(".h5"))
    tables = {"material": material, "grid": {"size": [side, side]}} | WAYS[way]
    return measure(tables, stem, warnings_allowed=True).result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--material", default="wse2")
    parser.add_argument("--grids", type=int, nargs=2, default=[24, 36])
    parser.add_argument("--ways", nargs="+", choices=WAYS, default=list(WAYS))
    parser.add_argument("--folder", type=Path, default=Path("any_k"))
    options = parser.parse_args()
    options.folder.mkdir(exist_ok=True)
    print(f"{options.material}, {options.grids[0]} against {options.grids[1]} points a side")
    for way in options.ways:
        coarse, fine = (result_of(options.material, way, side, options.folder) for side in options.grids)
        print(f"{way}, at {', '.join(f'{delay:g}' for delay in fine['arpes/time'])} fs")
        for manifold in ("valence",) if way == "trajectory" else ("conduction", "valence"):
            found = errors(coarse, fine, manifold)
            now, interpolated = (", ".join(f"{share:.1%}" for share in shares) for shares in found)
            print(f"  {manifold:<12}{now:<36}interpolated intensities: {interpolated}")
        if way == "clamped":
            replica, band = curvatures(coarse)
            figure = f"{replica:.2f}, {band:.2f} eV Å²"
            verdict("curvature of the replica and of the band", figure, "within 5%", abs(replica / band - 1) < 0.05)
    conclude()


if __name__ == "__main__":
    main()
