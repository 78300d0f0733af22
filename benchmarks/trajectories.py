"""`kadanoff-baym` with classical phonons against the mean of 32 `weak-pump` trajectories, in WSe2 and MoS2.

Each result is kept in FOLDER, so the script goes on where it was stopped. It takes 45 minutes of one core.
"""

import argparse
from pathlib import Path

import numpy as np
from measure import conclude, verdict
from quantum_studies import VALLEYS_ONLY, kept, share

from aiida_tdagwph.api import Result

TRAJECTORIES = 32
TEMPERATURE = 100  # K
TABLES = {"pump": {"polarization": "sigma+"}, "time": {"stop_fs": 300}, "probe": VALLEYS_ONLY}
SHARES, POLARIZATIONS, WIDTHS = 0.03, 0.05, 0.1


def compare(name: str, ours: Result, mean: Result) -> None:
    """The largest differences: of the shares and the polarisations from 25 fs on, and of the widths from 100 fs on."""
    after, later = mean["time"] >= 25, mean["intensities/time"] >= 100
    for valley in "KQ":
        difference = np.abs(share(ours, valley) - share(mean, valley))[after].max()
        verdict(f"{name}, share of {valley}", f"{difference:.3f}", f"{SHARES}", difference <= SHARES)
    for carriers in ("electrons", "holes"):
        dataset = f"derived/valley_polarization/{carriers}"
        difference = np.abs(ours[dataset] - mean[dataset])[after].max()
        figure = f"{difference:.3f} ± {mean[f'{dataset}_error'][after].max():.3f}"
        verdict(f"{name}, polarisation of the {carriers}", figure, f"{POLARIZATIONS}", difference <= POLARIZATIONS)
    for valley in "KQ":
        dataset = f"derived/line/{valley}_width"
        difference = np.nanmax(np.abs(ours[dataset] / mean[dataset] - 1)[later])
        verdict(f"{name}, line width at {valley}", f"{difference:.0%}", f"{WIDTHS:.0%}", difference <= WIDTHS)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--side", type=int, default=24, help="of the grid; default: 24")
    arguments = parser.parse_args()
    folder, side = arguments.folder, arguments.side
    folder.mkdir(parents=True, exist_ok=True)
    for material in ("wse2", "mos2"):
        many = {"solver": {"method": "weak-pump"}, "phonons": {"trajectories": TRAJECTORIES}}
        classical = {"phonons": {"statistics": "classical"}}
        mean = kept(folder, f"{material}-{side}-trajectories", material, side, TEMPERATURE, **many, **TABLES)
        ours = kept(folder, f"{material}-{side}-classical", material, side, TEMPERATURE, **classical, **TABLES)
        compare(material, ours, mean)
    conclude()


if __name__ == "__main__":
    main()
