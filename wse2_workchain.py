"""Excitons moving from K to Q in monolayer WSe2, in the set-up of the TD-aGW-ph paper.

verdi run wse2_workchain.py
verdi run wse2_workchain.py --trajectories 16
verdi run wse2_workchain.py --grid 12 --temperature 300
verdi run -- wse2_workchain.py --help
"""

import argparse
import sys
from pathlib import Path
from typing import Any

from aiida import orm, plugins
from aiida.common.exceptions import MultipleObjectsError, NotExistent
from aiida.engine import run_get_node

from aiida_tdagwph.api import InputError, check_figure_path, format_summary, save_figures, save_overview
from aiida_tdagwph.formats.atomic import check_folder
from aiida_tdagwph.nodes import result_folder
from aiida_tdagwph.workflows.base import load_result
from aiida_tdagwph.workflows.local import local_code

# option, the run-file key that it sets, type, help. An option that is left out keeps the key's default.
OPTIONS: list[tuple[str, str, type, str]] = [
    ("--temperature", "phonons.temperature_k", float, "K (100)"),
    ("--seed", "phonons.seed", int, "of the phonons' phases (0)"),
    ("--trajectories", "phonons.trajectories", int, "two or more give error bars (1)"),
    ("--conduction", "bands.conduction", int, "number of conduction bands (2)"),
    ("--valence", "bands.valence", int, "number of valence bands (2)"),
    ("--gap", "bands.gap_ev", float, "direct quasiparticle gap in eV (the Material's)"),
    ("--q-minus-k", "bands.q_minus_k_correction_ev", float, "added to E(Q) − E(K), in eV (0)"),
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
    parser.add_argument("--grid", type=int, default=24, metavar="N", help="N×N k points, a multiple of 6 (24)")
    for option, key, kind, text in OPTIONS:
        parser.add_argument(option, dest=key, type=kind, metavar={int: "N", float: "X", str: "WORD"}[kind], help=text)
    parser.add_argument("--no-phonons", action="store_true", help="clamp the nuclei")
    parser.add_argument("--no-probe", action="store_true", help="compute no photoemission")
    parser.add_argument("--absorption", action="store_true", help="add the absorption and the exciton bands")
    parser.add_argument("--extend", metavar="NODE", help="an earlier run with the same options and fewer trajectories")
    parser.add_argument("--material", default="wse2", help="a bundled name or a Material file (wse2)")
    parser.add_argument("--code", help="an AiiDA code for `tdagwph` (the one in this environment)")
    parser.add_argument("--figure", type=Path, default=Path("wse2_dynamics.png"), help="overview (wse2_dynamics.png)")
    parser.add_argument("--figures", type=Path, metavar="FOLDER", help="for the others (wse2_figures beside it)")
    return parser.parse_args()


def run_tables(arguments: argparse.Namespace) -> dict[str, Any]:
    """The options as the tables of a run file."""
    tables: dict[str, Any] = {
        "grid": {"size": [arguments.grid, arguments.grid, 1]},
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
    if arguments.no_probe:
        del tables["probe"]
    return tables | ({"absorption": {}, "excitons": {}} if arguments.absorption else {})


def main() -> None:
    arguments = parse_arguments()
    check_figure_path(arguments.figure)
    folder = arguments.figures or arguments.figure.with_name("wse2_figures")
    check_folder(folder)

    work_chain: Any = plugins.WorkflowFactory("tdagwph.dynamics.base")
    material_node: Any = plugins.DataFactory("tdagwph.material")
    builder = work_chain.get_builder()
    builder.dynamics.material = material_node.get_or_create(arguments.material)
    builder.dynamics.code = orm.load_code(arguments.code) if arguments.code else local_code()
    builder.dynamics.parameters = orm.Dict(run_tables(arguments))
    if arguments.extend:
        builder.dynamics.extend = result_folder(orm.load_node(arguments.extend))
    builder.metadata.label = f"{builder.dynamics.material.label} {arguments.grid}×{arguments.grid}"
    print(f"Running {builder.metadata.label} with {builder.dynamics.code.full_label}; expect minutes.", flush=True)
    try:
        _, node = run_get_node(builder)
    except ValueError as error:  # how AiiDA refuses inputs
        raise InputError(str(error).rpartition("parameters: ")[2]) from error
    if not node.is_finished_ok:
        sys.exit(f"{node.exit_message}\nSee `verdi process report {node.pk}`.")

    result = load_result(node)
    print(f"\n{format_summary(result)}")
    print(f"{'Node':<13}{node.process_label}<{node.pk}>, UUID {node.uuid}")
    save_overview(result, arguments.figure)
    print(f"{'Overview':<13}{arguments.figure}")
    names = dict.fromkeys(path.stem for path in save_figures(result, folder))
    print(f"{'Figures':<13}{', '.join(names)} in {folder}, as PNG and PDF")


if __name__ == "__main__":
    try:
        main()
    except (InputError, NotExistent, MultipleObjectsError) as error:
        sys.exit(f"Input error: {error}")
