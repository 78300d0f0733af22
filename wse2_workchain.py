"""Excitons moving from K to Q in monolayer WSe2, in the set-up of the TD-aGW-ph paper.

verdi run wse2_workchain.py
verdi run wse2_workchain.py --trajectories 16
verdi run wse2_workchain.py --grid 12 --temperature 300
verdi run wse2_workchain.py --material wse2-gw
verdi run wse2_workchain.py --from-scratch --kernel projected
verdi run -- wse2_workchain.py --help
"""

import argparse
import math
import re
import sys
from pathlib import Path
from typing import Any

from aiida import orm
from aiida.common.exceptions import MultipleObjectsError, NotExistent
from aiida.engine import run_get_node
from ase.build import mx2

from aiida_tdagwph.api import InputError, check_figure_path, format_summary, save_figures, save_overview
from aiida_tdagwph.crystal.grid import Grid
from aiida_tdagwph.data.material import MaterialData
from aiida_tdagwph.formats.atomic import check_folder
from aiida_tdagwph.nodes import result_folder
from aiida_tdagwph.pseudos import dojo_label, install_dojo
from aiida_tdagwph.workflows.base import load_result
from aiida_tdagwph.workflows.local import local_code, local_codes, local_options
from aiida_tdagwph.workflows.main import KERNELS, TdagwphWorkChain, gw_parts
from aiida_tdagwph.workflows.protocols import protocol_inputs

# option, the run-file key that it sets, type, help. An option that is left out keeps the key's default.
OPTIONS: list[tuple[str, str, type, str]] = [
    ("--temperature", "phonons.temperature_k", float, "K (100)"),
    ("--seed", "phonons.seed", int, "of the phonons' phases (0)"),
    ("--trajectories", "phonons.trajectories", int, "two or more give error bars (1)"),
    ("--conduction", "bands.conduction", int, "number of conduction bands (2)"),
    ("--valence", "bands.valence", int, "number of valence bands (2)"),
    ("--gap", "bands.gap_ev", float, "direct quasiparticle gap in eV (the Material's)"),
    ("--q-minus-k", "bands.q_minus_k_correction_ev", float, "added to E(Q) − E(K), in eV (0)"),
    ("--substrate", "kernel.substrate_dielectric_constant", float, "its dielectric constant (the Material's)"),
    ("--photon-energy", "pump.photon_energy_ev", float, "eV (the lowest bright exciton)"),
    ("--duration", "pump.duration_fs", float, "of the pump, in fs (50)"),
    ("--field", "pump.field_v_per_angstrom", float, "the pump's amplitude in V/Å (1e-4)"),
    ("--polarization", "pump.polarization", str, "x, y, z, sigma+ or sigma- (x)"),
    ("--lifetime", "damping.lifetime_fs", float, "fs, or inf for no damping (2200)"),
    ("--stop", "time.stop_fs", float, "the last time, in fs (1000)"),
    ("--probe", "probe.fwhm_fs", float, "the probe's width in fs (30)"),
    ("--method", "solver.method", str, "weak-pump, or full for a strong field (weak-pump)"),
    ("--device", "solver.device", str, "auto, cpu or cuda (auto)"),
    ("--accuracy", "solver.accuracy", str, "default or tight (default)"),
]


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="verdi run wse2_workchain.py",
        description="Excitons moving from K to Q in monolayer WSe2. Defaults are in brackets.",
        allow_abbrev=False,
    )
    parser.add_argument("--grid", type=int, metavar="N", help="N×N k points, a multiple of 6 (24)")
    for option, key, kind, text in OPTIONS:
        parser.add_argument(option, dest=key, type=kind, metavar={int: "N", float: "X", str: "WORD"}[kind], help=text)
    parser.add_argument("--no-phonons", action="store_true", help="clamp the nuclei")
    parser.add_argument("--no-probe", action="store_true", help="compute no photoemission")
    parser.add_argument("--absorption", action="store_true", help="add the absorption and the exciton bands")
    parser.add_argument("--extend", metavar="NODE", help="an earlier run with the same options and fewer trajectories")
    parser.add_argument("--material", help="a bundled name, a Material file, or a node with one (wse2)")
    parser.add_argument(
        "--kernel", choices=KERNELS, help="BerkeleyGW runs if need be (projected if there is GW, or model)"
    )
    parser.add_argument("--code", help="an AiiDA code for `tdagwph` (the one in this environment)")
    parser.add_argument("--figure", type=Path, default=Path("wse2_dynamics.png"), help="overview (wse2_dynamics.png)")
    parser.add_argument("--figures", type=Path, metavar="FOLDER", help="for the others (wse2_figures beside it)")
    dft = parser.add_argument_group("from the crystal structure, with Quantum ESPRESSO on this machine")
    dft.add_argument("--from-scratch", action="store_true", help="compute the Material first; it takes hours")
    dft.add_argument("--protocol", choices=["fast", "balanced", "stringent"], help="(fast)")
    dft.add_argument("--pseudos", help="a folder of UPF files or a family's label (PseudoDojo, which is downloaded)")
    dft.add_argument(
        "--cutoff", type=float, metavar="RY", help="of the wavefunctions (the family's, or the protocol's)"
    )
    dft.add_argument("--relax", action="store_true", help="relax the structure first")
    dft.add_argument("--resume", metavar="NODE", help="go on from the stages that an earlier run has finished")
    arguments = parser.parse_args()
    settings = [f"--{name}" for name in ("protocol", "pseudos", "cutoff", "relax") if getattr(arguments, name)]
    if settings and (arguments.resume or not arguments.from_scratch):
        parser.error(f"{settings[0]} is for --from-scratch, and cannot change a run that is resumed")
    if arguments.material and (arguments.from_scratch or arguments.resume):
        parser.error("--material is in place of --from-scratch and --resume")
    if arguments.kernel and arguments.resume:
        parser.error("--kernel cannot change a run that is resumed")
    return arguments


def run_tables(arguments: argparse.Namespace, explicit: bool) -> dict[str, Any]:
    """The options as the tables of a run file. An `explicit` kernel brings its grid along."""
    size = 24 if arguments.grid is None else arguments.grid
    tables: dict[str, Any] = {
        "grid": {"size": [size, size, 1]},
        "phonons": {"enabled": not arguments.no_phonons},
        "damping": {},
        "valleys": {},
        "probe": {},
    }
    for _, key, _, _ in OPTIONS:
        if (value := getattr(arguments, key)) is not None:
            table, name = key.split(".")
            tables.setdefault(table, {})[name] = value
    if tables["damping"].get("lifetime_fs") == float("inf"):
        del tables["damping"]
    if explicit and arguments.grid is None:
        del tables["grid"]
    if arguments.no_probe:
        del tables["probe"]
    return tables | ({"absorption": {}, "excitons": {}} if arguments.absorption else {})


def wse2_structure() -> orm.StructureData:
    """That of the bundled Material."""
    atoms = mx2("WSe2", a=3.30, thickness=3.3656)
    atoms.cell[2] = [0, 0, 14.0]
    return orm.StructureData(ase=atoms)


def stored_material(name: str) -> MaterialData:
    """A bundled name or a file, or else the PK or UUID of a Material or of a run that made one."""
    if Path(name).exists() or not re.fullmatch(r"\d+|[0-9a-f-]{8,36}", name):
        return MaterialData.get_or_create(name)
    node = orm.load_node(name)
    material = getattr(getattr(node, "outputs", None), "material", node)
    if not isinstance(material, MaterialData):
        raise InputError(f"node {name} is no Material, and has made none")
    return material


def make_builder(arguments: argparse.Namespace) -> Any:
    """All but the inputs of the dynamics."""
    if arguments.resume:
        return TdagwphWorkChain.get_builder_from_run(orm.load_node(arguments.resume))  # type: ignore[arg-type]
    kernel = arguments.kernel
    name = arguments.material or ("wse2-gw" if kernel == "projected" else "wse2")
    source = wse2_structure() if arguments.from_scratch else stored_material(name)
    parts = gw_parts(source, kernel)
    if not (arguments.from_scratch or parts):
        builder: Any = TdagwphWorkChain.get_builder()
        builder.update({"material": source} | ({"kernel": orm.Str(kernel)} if kernel else {}))
        return builder
    codes, options, protocol = local_codes(bool(parts)), local_options(), arguments.protocol or "fast"
    overrides: dict[str, Any] = {part: {"max_concurrent": 1} for part in parts}  # each job takes every core
    pools = math.gcd(options["resources"]["num_mpiprocs_per_machine"], 4)
    choices: dict[str, Any] = {"options": options, "pools": pools}
    if arguments.from_scratch:
        if arguments.pseudos is None:
            install_dojo(dojo_label(protocol_inputs(protocol)["pseudo_table"], spin_orbit=True))
        system = {} if arguments.cutoff is None else {"ecutwfc": arguments.cutoff}
        overrides["crystal"] = {
            "ground_state": {"scf": {"pw": {"parameters": {"SYSTEM": system}}}},
            "phonons": {"max_concurrent": 1},
            "coupling": {"properties": {"gap_ev": 2.127, "gap_source": "C2DB's G0W0"}},
        }
        choices |= {"relax": arguments.relax, "pseudos": arguments.pseudos}
    return TdagwphWorkChain.get_builder_from_protocol(codes, source, protocol, overrides, kernel=kernel, **choices)


def main() -> None:
    arguments = parse_arguments()
    check_figure_path(arguments.figure)
    folder = arguments.figures or arguments.figure.with_name("wse2_figures")
    check_folder(folder)

    builder = make_builder(arguments)
    builder.dynamics.code = orm.load_code(arguments.code) if arguments.code else local_code()
    tables = run_tables(arguments, explicit=builder.get("kernel") == "explicit")
    builder.dynamics.parameters = orm.Dict(tables)
    if arguments.extend:
        builder.dynamics.extend = result_folder(orm.load_node(arguments.extend))
    name, given = builder.material.label if "material" in builder else "WSe2", builder._inputs(prune=True)
    wait = "an hour or more" if given.keys() & {"crystal", "gw", "bse"} else "minutes"
    builder.metadata.label = f"{name} {Grid(tuple(tables['grid']['size']))}" if "grid" in tables else name
    print(f"Running {builder.metadata.label} with {builder.dynamics.code.full_label}; expect {wait}.", flush=True)
    try:
        _, node = run_get_node(builder)
    except ValueError as error:  # how AiiDA refuses inputs
        raise InputError(str(error).rpartition("parameters: ")[2]) from error
    if not node.is_finished_ok:
        sys.exit(f"{node.exit_message}\nSee `verdi process report {node.pk}`.")

    result = load_result(node)
    print(f"\n{format_summary(result)}")
    print(f"{'Node':<13}{node.process_label}<{node.pk}>, UUID {node.uuid}")
    print(f"{'Material':<13}{node.outputs.material.pk}; `--material {node.outputs.material.pk}` uses it again")
    save_overview(result, arguments.figure)
    print(f"{'Overview':<13}{arguments.figure}")
    names = dict.fromkeys(path.stem for path in save_figures(result, folder))
    print(f"{'Figures':<13}{', '.join(names)} in {folder}, as PNG and PDF")


if __name__ == "__main__":
    try:
        main()
    except (InputError, NotExistent, MultipleObjectsError) as error:
        sys.exit(f"Input error: {error}")
