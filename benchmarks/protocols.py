"""The study of convergence behind the protocols, on one crystal of the finished campaign `examples/tmds.toml`.

Each variant changes one setting, runs through the work chains in the campaign's profile, and is compared with the
first of its family. Its Material is kept in FOLDER, so the script goes on where it was stopped.

dfpt      without spinors, on 6×6 k and 2×2 q. That holds the phonon at M, which takes K to three of the six Q
spinors   the campaign's Material, and the same with spinors in DFPT on 2×2 q
gw        the screening's cut-off, downwards from the campaign's
grid      at 3 Ry, where a finer grid and spinors are affordable
bundled   runs nothing, and lists the numbers of the ab initio Materials
"""

import argparse
import time
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from aiida import load_profile, orm
from aiida.engine import run_get_node
from aiida_quantumespresso.workflows.protocols.utils import recursive_merge
from bundle import finished_task
from dark_splitting import KINETIC
from quantum_studies import AB_INITIO
from tabulate import tabulate

from aiida_tdagwph.crystal.electrons.bands import bloch_states
from aiida_tdagwph.crystal.excitons.eigenstates import low_eigenstates
from aiida_tdagwph.crystal.excitons.inner_grid import InnerGrid
from aiida_tdagwph.crystal.lattice.grid import Grid, cell_area, reciprocal
from aiida_tdagwph.crystal.lattice.valleys import valley_points
from aiida_tdagwph.crystal.material import Material
from aiida_tdagwph.crystal.phonons.modes import stable_phonons
from aiida_tdagwph.crystal.phonons.vertex import grid_coupling, unfold_vertex
from aiida_tdagwph.crystal.sampling import Sampling, clamped_system, quasiparticle_bands
from aiida_tdagwph.formats.stored.material_file import read_material
from aiida_tdagwph.profile.pseudos import LIGHT
from aiida_tdagwph.units import BOLTZMANN, HBAR
from aiida_tdagwph.workflows.builders.protocols import SCF_SETTINGS_ONLY
from aiida_tdagwph.workflows.gw_bse import GwBseWorkChain
from aiida_tdagwph.workflows.local import local_codes, local_options
from aiida_tdagwph.workflows.material import MaterialWorkChain

KELVIN = 300
STEP = 0.03  # 1/Å, for Q's masses
SMALL: dict[str, Any] = SCF_SETTINGS_ONLY | {
    "kpoints": [6, 6],
    "qpoints": [2, 2],
    "ground_state": {"check_magnetism": False},
}
SMALL |= {"wannier": {"tolerance_ev": 0.06}, "phonons": {"max_concurrent": 1}}
CHEAP = {"screening_cutoff_ry": 3, "self_energy_band_share": 1, "yambo": {"parameters": {"RandQpts": 200_000}}}
FAMILIES: dict[str, dict[str, dict[str, Any]]] = {
    "dfpt": {
        "usual": {},
        "12x12": {"phonons": {"dfpt_kpoints": [12, 12]}},
        "48Ry": {
            "ground_state": {"scf": {"pw": {"parameters": {"SYSTEM": {"ecutwfc": 48}}}}},
            "phonons": {"ph": {"parameters": {"INPUTPH": {"tr2_ph": 1e-16}}}},
        },
    },
    "spinors": {"usual": {}, "spinors": {"spin_orbit": True}},
    "gw": {"10Ry": {}, "5Ry": CHEAP | {"screening_cutoff_ry": 5}},
    "grid": {"usual": CHEAP, "spinors": CHEAP | {"spinors": True}, "12x12": CHEAP | {"kpoints": [12, 12]}},
}


class Numbers(NamedTuple):
    gap: float  # eV, at K
    q_minus_k: float  # eV, at Q's minimum
    binding: float  # eV, of the lowest exciton at Q = 0 on 36×36, bright or dark
    rate: float  # 1/ps


def q_valley(material: Material) -> tuple[float, float]:
    """Its height above K in eV, and its density of states for one band in 1/eV."""
    corner, sampling = valley_points(material.lattice)[0][0], Sampling(Grid((6, 6, 1)))
    line = np.append(np.linspace(0.4, 0.7, 61), 1)[:, None] * corner
    energies = quasiparticle_bands(material, sampling, line)[0][:, 0]
    vectors, lowest = reciprocal(material.lattice), energies[:-1].argmin()
    along = corner @ vectors / np.linalg.norm(corner @ vectors)
    steps = STEP * np.array([along, np.cross([0, 0, 1], along)]) @ np.linalg.inv(vectors)
    sides = quasiparticle_bands(material, sampling, line[lowest] + np.vstack([steps, -steps]))[0][:, 0]
    masses = 2 * KINETIC * STEP**2 / (sides.reshape(2, 2).sum(axis=0) - 2 * energies[lowest])
    density = cell_area(material.lattice) * np.sqrt(masses.prod()) / (4 * np.pi * KINETIC)
    return float(energies[lowest] - energies[-1]), float(density)


def golden_rule(material: Material, density: float, only_m: bool) -> float:
    """1/ps: from the lowest band at K into that at Q, with both spins, if there is the energy to emit any phonon.

    With `only_m` it counts only the three Q that the phonon at M leads to.
    """
    grid, (corners, valleys) = Grid((6, 6, 1)), valley_points(material.lattice)
    k, q = grid.find(corners[0]), grid.find(valleys[int(only_m) :] - corners[0])
    assert q is not None
    q, spins = q.ravel(), 1 + material.spinors
    bands = slice(material.filled_bands, material.filled_bands + spins)
    phonons = stable_phonons(material, grid.points)
    coupling = grid_coupling(unfold_vertex(material), grid, bloch_states(material, grid.points).select(bands), phonons)
    strengths = (np.abs(coupling[q, k]) ** 2).sum(axis=(2, 3)) / spins
    return float(
        2e3 * np.pi / HBAR * density * (strengths / np.tanh(phonons.energies[q] / (2 * BOLTZMANN * KELVIN))).sum()
    )


def numbers(material: Material, only_m: bool = False) -> Numbers:
    inner = InnerGrid(system := clamped_system(material, Sampling(Grid((36, 36, 1)))), (1, 1, 1))
    lowest = min(
        low_eigenstates(inner, 0, channel, system.direct_gap - 0.3)[0].min(initial=np.inf)
        for channel in inner.channels(0)
    )
    height, density = q_valley(material)
    return Numbers(system.direct_gap, height, float(system.direct_gap - lowest), golden_rule(material, density, only_m))


def _computed(campaign: str, crystal: str, family: str, variant: str) -> Any:
    """The finished work chain."""
    changes, options = FAMILIES[family][variant], local_options(1)
    if not changes and family != "dfpt":
        return finished_task(campaign, f"GW of {crystal}" if family == "gw" else crystal)
    made, codes = finished_task(campaign, crystal), local_codes()
    builder: Any
    if family == "dfpt":
        arguments = codes, made.outputs.structure, "balanced", recursive_merge(SMALL, changes)
        builder = MaterialWorkChain.get_builder_from_protocol(
            *arguments, spin_orbit=False, pseudos=LIGHT, options=options
        )
    elif family == "spinors":
        builder = MaterialWorkChain.get_builder_from_run(made, ["phonons"])
        points = orm.KpointsData()
        points.set_kpoints_mesh([*SMALL["qpoints"], 1])
        builder.qpoints = points
        builder.phonons.pop("dielectric_kpoints")
        builder.phonons.spin_orbit, builder.dielectric_folder = orm.Bool(True), made.outputs.dielectric_folder
    else:
        arguments = codes, made.outputs.material, "balanced", {"gw": changes}
        builder = GwBseWorkChain.get_builder_from_protocol(*arguments, options=options)
    _, node = run_get_node(builder)
    if not node.is_finished_ok:
        raise SystemExit(f"{family}, {variant}: node {node.pk} failed: {node.exit_message}")
    return node


def _bundled() -> None:
    rows = []
    for name, label in AB_INITIO.items():
        found = numbers(material := read_material(name))
        dft = replace(material, self_energy=None)
        gap = clamped_system(dft, Sampling(Grid((6, 6, 1)))).direct_gap
        sizes = np.linalg.norm(material.lattice[0]), material.screening_length
        rows.append([label, *sizes, gap, 1e3 * q_valley(dft)[0], found.gap, 1e3 * found.q_minus_k, *found[2:]])
    headers = "", "a", "r0", "PBE gap", "PBE Q − K", "G0W0 gap", "G0W0 Q − K", "binding", "K to Q, 1/ps"
    print(tabulate(rows, headers, floatfmt=".4g"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("family", choices=[*FAMILIES, "bundled"])
    parser.add_argument("folder", type=Path, nargs="?", default=Path("protocols"))
    parser.add_argument("--crystal", default="WS2")
    parser.add_argument("--campaign", default="tmds")
    parser.add_argument("--variant", action="append", help="Only this one, beside the first. May be repeated.")
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", ".*(no quasiparticle gap|splits a degeneracy)")
    if arguments.family == "bundled":
        _bundled()
        return
    arguments.folder.mkdir(parents=True, exist_ok=True)
    load_profile()
    rows, (first, *others) = [], FAMILIES[arguments.family]
    for variant in first, *(arguments.variant or others):
        if not (path := arguments.folder / f"{arguments.crystal}-{arguments.family}-{variant}.h5").exists():
            start = time.monotonic()
            node = _computed(arguments.campaign, arguments.crystal, arguments.family, variant)
            path.write_bytes(node.outputs.material.get_content("rb"))
            print(f"{variant}: node {node.pk}, {time.monotonic() - start:.0f} s", flush=True)
        material = read_material(path)
        at_m = stable_phonons(material, np.array([[0.5, 0, 0]])).energies[0]
        rows.append((variant, np.array(numbers(material, arguments.family in ("dfpt", "spinors"))), at_m))
    _, usual, usual_phonons = rows[0]
    print(f"{first}: {Numbers(*usual.round(4).tolist())}")
    changes = [
        [
            variant,
            *(1e3 * (found - usual)[:3]),
            100 * (found[3] / usual[3] - 1),
            1e3 * np.abs(at_m - usual_phonons).max(),
        ]
        for variant, found, at_m in rows[1:]
    ]
    headers = "change by", "gap, meV", "E(Q) − E(K), meV", "binding, meV", "rate, %", "phonons at M, meV"
    print(tabulate(changes, headers, floatfmt="+.1f"))


if __name__ == "__main__":
    main()
