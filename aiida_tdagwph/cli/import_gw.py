"""The imports from GW codes: `tdagwph import berkeleygw`, `yambo` and `gwpt`."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from aiida_tdagwph.cli.options import FILE, FOLDER, PATH, echo_written, output_option, version_option
from aiida_tdagwph.crystal.lattice.grid import format_point
from aiida_tdagwph.errors import InputError, TdagwphWarning
from aiida_tdagwph.formats.atomic import check_writable
from aiida_tdagwph.formats.berkeleygw.inputs import stated_shift
from aiida_tdagwph.formats.berkeleygw.matrices import kernel_shift, read_kernel
from aiida_tdagwph.formats.stored.coupling_file import read_couplings
from aiida_tdagwph.formats.stored.material_file import read_material, stored_step, write_material
from aiida_tdagwph.formats.stored.system_file import read_system, write_system
from aiida_tdagwph.formats.text import read_text
from aiida_tdagwph.gw import berkeleygw, choices, run, yambo
from aiida_tdagwph.gw.couplings import with_couplings
from aiida_tdagwph.gw.system import assemble_system


def _material_options(required: bool) -> Callable[[Any], Any]:
    """What the import of any GW code needs to know of the Material."""
    material = click.option(
        "--material",
        type=FILE,
        required=required,
        help="The Material file from `import epw`.",
    )
    epw = click.option(
        "--epw",
        type=FOLDER,
        required=required,
        help="The folder that the Material came from, with PREFIX.ukk and pw.x's wavefunctions on three or more k "
        "along each axis.",
    )
    wavefunctions = click.option(
        "--wavefunctions",
        type=FOLDER,
        help="If only the Material has spinors, the .save folder of a spinless pw.x run on the whole grid of the "
        "Material, or on that of GW if it is coarser.",
    )
    return lambda command: material(epw(wavefunctions(command)))


def _report(origin: Mapping[str, str], kind: str, output: Path) -> None:
    """Print what such an import has written."""
    for part, title in {"gap": "Gap", "kernel": "Kernel", "check": "Check", "gw_warning": "Warning"}.items():
        if part in origin:
            click.echo(f"{title:<10}{origin[part]}")
    echo_written(kind, output)


def _excitons(gw: run.GwRun, kernels: list[Path], folders: tuple[Path, ...], every: bool) -> list[str]:
    """A line for each kernel that absorption has solved too, or for `every` one."""
    shifts, solved, lines = {path: kernel_shift(path) for path in kernels}, {}, []
    for folder in folders:
        stated = stated_shift(read_text(run.find(folder, "absorption.inp")))
        matches = [path for path, (grid, shift) in shifts.items() if grid.find(stated, 1e-5) == shift]
        if not matches:
            raise InputError(f"{folder}: none of the kernels has its exciton_Q_shift, {format_point(stated)}")
        solved[matches[0]] = folder
    for path in kernels if every else solved:
        (energies, error), (grid, shift) = berkeleygw.excitons(gw, read_kernel(path), solved.get(path)), shifts[path]
        line = f"shift {format_point(grid.points[shift])}: {', '.join(f'{energy:.4f}' for energy in energies[:4])} eV"
        lines.append(line + ("" if error is None else f"; all within {1e3 * error:.2f} meV of absorption's"))
    return lines


@click.command("berkeleygw")
@click.argument("kernels", nargs=-1, type=FOLDER)
@click.option(
    "--sigma",
    type=FOLDER,
    required=True,
    help="The folder with sigma.inp, and with eqp1.dat for every irreducible k of the Material's grid or a "
    "divisor of it. After subsampling it also needs subweights.dat and that run's eps0mat.h5.",
)
@click.option(
    "--epsilon",
    type=FOLDER,
    help="The folder with epsmat.h5 and the eps0mat.h5 that the kernel read.  [default: sigma's]",
)
@_material_options(required=False)
@click.option(
    "--absorption",
    type=FOLDER,
    multiple=True,
    help="A folder with absorption.inp, absorption.out and eigenvalues.dat, to check a kernel against. May be "
    "repeated.",
)
@click.option("--conduction", type=click.IntRange(1), help="The System's conduction bands.  [default: 2]")
@click.option("--valence", type=click.IntRange(1), help="The System's valence bands.  [default: 2]")
@click.option(
    "-o",
    "--output",
    type=PATH,
    help="The file to write.  [default: material_gw.h5, or system.h5]",
)
@version_option
def import_berkeleygw(
    kernels: tuple[Path, ...],
    sigma: Path,
    epsilon: Path | None,
    material: Path | None,
    epw: Path | None,
    wavefunctions: Path | None,
    absorption: tuple[Path, ...],
    conduction: int | None,
    valence: int | None,
    output: Path | None,
) -> None:
    """Add GW energies and the screened interaction to a Material.

    With KERNELS, write a System instead. KERNELS are folders with a bsemat.h5, one for each Q of the Material's grid.
    Compute them from the wavefunctions in `--epw` or `--wavefunctions`, with `no_symmetries_coarse_grid` and
    `exciton_Q_shift 0 x y z`. With KERNELS and no Material, only list their excitons.
    """
    if (material is None) != (epw is None) or not (material or kernels):
        raise InputError("give --material with --epw, or folders of kernel runs, or both")
    if material is None and (output or wavefunctions or conduction or valence):
        raise InputError("without --material nothing is written, so -o, --wavefunctions and the bands would do nothing")
    if not kernels and (absorption or conduction or valence):
        raise InputError(
            "--absorption, --conduction and --valence are for a System, which needs folders of kernel runs"
        )
    paths, gw = [run.find(folder, "bsemat.h5") for folder in kernels], berkeleygw.read_run(sigma, epsilon or sigma)
    if paths and len(gw.screening.centre.points) > 1:
        raise InputError("kernel cannot read a subsampled eps0mat.h5; give the folder of the one it read as --epsilon")
    checks = _excitons(gw, paths, absorption, every=material is None)
    if material is None or epw is None:
        click.echo("\n".join(checks))
        return
    output = output or Path("system.h5" if kernels else "material_gw.h5")
    check_writable(output, inputs=[material, *paths, *sigma.glob("*"), *(epsilon or sigma).glob("*")])
    crystal = read_material(material)
    choices.check_isotropic(crystal)
    orbitals = run.read_orbitals(crystal, epw)
    basis = run.choose_basis(orbitals, gw, wavefunctions)
    crystal = run.with_quasiparticles(orbitals, basis, gw)
    if kernels:
        choices.check_kernel_grid(crystal.electron_grid, basis.waves.grid)
        with warnings.catch_warnings(record=True, action="always", category=TdagwphWarning) as caught:
            sampling = choices.system_sampling(crystal, conduction, valence)
            system = assemble_system(crystal, sampling, basis, gw.screening, paths)
        notes = [system.origin.get("gw_warning"), *(str(warning.message) for warning in caught)]
        extra = {"check": "; ".join(checks), "gw_warning": "; and ".join(dict.fromkeys(filter(None, notes)))}
        extra["kernel"] = system.origin["kernel"] + gw.kernel_note
        origin = system.origin | {name: text for name, text in extra.items() if text}
        write_system(replace(system, origin=origin), output)
    else:
        crystal = run.with_interaction(crystal, orbitals, gw)
        origin = crystal.origin
        write_material(crystal, output, stored_step(material))
    _report(origin, "System" if kernels else "Material", output)


@click.command("yambo")
@click.argument("jobs", nargs=-1, required=True, type=FOLDER)
@click.option("--save", type=FOLDER, help="The folder with ns.db1.  [default: SAVE beside the first job]")
@_material_options(required=True)
@output_option("material_gw.h5", "The file to write.")
@version_option
def import_yambo(
    jobs: tuple[Path, ...], save: Path | None, material: Path, epw: Path, wavefunctions: Path | None, output: Path
) -> None:
    """Add Yambo's GW energies and screened interaction to a Material.

    JOBS are the folders that yambo's -J named. Together they must hold ndb.QP for every irreducible k of the Material's
    grid or a divisor of it, and ndb.pp or ndb.em1s with any fragments. Keep yambo's reports beside them.
    """
    save = save or jobs[0].resolve().parent / "SAVE"
    check_writable(output, inputs=[material, *(path for folder in (*jobs, save) for path in folder.glob("*"))])
    gw, crystal = yambo.read_run(jobs, save), read_material(material)
    choices.check_isotropic(crystal)
    orbitals = run.read_orbitals(crystal, epw)
    crystal = run.with_quasiparticles(orbitals, run.choose_basis(orbitals, gw, wavefunctions), gw)
    crystal = run.with_interaction(crystal, orbitals, gw)
    write_material(crystal, output, stored_step(material))
    _report(crystal.origin, "Material", output)


@click.command("gwpt")
@click.argument("couplings", type=FILE)
@click.option("--system", type=FILE, required=True, help="The System file from `import berkeleygw`.")
@output_option("system_gwpt.h5", "The System file to write.")
def import_gwpt(couplings: Path, system: Path, output: Path) -> None:
    """Put the matrix elements in the HDF5 file COUPLINGS in place of a System's."""
    check_writable(output, inputs=[couplings, system])
    earlier = read_system(system)
    changed = with_couplings(earlier, read_couplings(couplings, earlier.grid))
    write_system(changed, output)
    click.echo(f"{'Coupling':<10}{changed.origin['coupling']}")
    echo_written("System", output)
