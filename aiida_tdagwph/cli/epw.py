"""The commands around epw.x: `tdagwph import epw` after it, and `tdagwph dvscf`, which a work chain runs before it."""

import warnings
from dataclasses import replace
from pathlib import Path

import click
import numpy as np

from aiida_tdagwph.cli.options import FILE, FOLDER, PATH, echo_written, output_option, version_option
from aiida_tdagwph.crystal.electrons.bands import bloch_hamiltonian
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.crystal.lattice.wigner_seitz import fourier_sum
from aiida_tdagwph.crystal.material import Material
from aiida_tdagwph.crystal.phonons.modes import stable_phonons
from aiida_tdagwph.crystal.phonons.vertex import coupling_difference, translation_residual
from aiida_tdagwph.crystal.phonons.vertex_grid import with_phonons_of
from aiida_tdagwph.crystal.sampling import warn_of_strain
from aiida_tdagwph.errors import InputError, UnstableError
from aiida_tdagwph.formats.atomic import check_writable
from aiida_tdagwph.formats.epw.folder import find_epw_files, read_epw
from aiida_tdagwph.formats.espresso.dvscf import gather_dvscf
from aiida_tdagwph.formats.espresso.properties import find_residuals, read_residuals, with_field_response
from aiida_tdagwph.formats.stored.material_file import COMPACT_STEP, VERTEX_STEP, compact, write_material


def _stability(material: Material) -> dict[str, str]:
    """An instability that DFPT itself finds is an error. One between its points is a note, since grids differ."""
    with warnings.catch_warnings(action="ignore"):  # a run warns of the soft modes on the grid that it uses
        stable_phonons(material, material.phonon_grid.points)
        try:
            stable_phonons(material, Grid((24, 24, 1)).points)
        except UnstableError as error:
            return {"unstable": f"runs on 24×24 will be refused, since {error}"}
    return {}


def _rounding(material: Material, exact: Material, step: float) -> dict[str, str]:
    """What `compact` has changed."""
    error, largest = coupling_difference(material, exact)
    notes = {
        "vertex": f"rounded to multiples of {step:g} eV/Å, which changes g on the coarse k grid by at most "
        f"{1e3 * error:.2g} meV, where it reaches {1e3 * largest:.0f} meV; the translational sum rule holds to "
        f"{translation_residual(material):.1g} eV/Å"
    }
    if step > COMPACT_STEP:
        grid = exact.electron_grid
        change = bloch_hamiltonian(material, grid.points) - bloch_hamiltonian(exact, grid.points)
        energy = np.linalg.norm(change, 2, (1, 2))
        length = np.abs(fourier_sum(grid.points, grid.steps, material.position - exact.position)).max()
        notes["rounding"] = (
            f"on the coarse k grid, bands change by at most {1e3 * energy.max():.1g} meV, and the position matrix "
            f"by {length:.1g} Å"
        )
    return notes


@click.command("epw")
@click.argument("folder", type=FOLDER)
@output_option("material.h5", "The Material file to write.")
@click.option("--input", "input_file", type=PATH, help="epw.x's input.  [default: FOLDER/epw.in]")
@click.option("--vertex", type=FILE, help="The epmatwp file.  [default: FOLDER/PREFIX.epmatwp]")
@click.option(
    "--phonons",
    type=FOLDER,
    help="The folder of a second epw.x run, on a coarser k grid, that gives the phonons and the vertex. FOLDER then"
    " needs only q = 0. Both runs must have the same Wannier functions, made by projection alone.",
)
@click.option(
    "--dielectric",
    type=FILE,
    help="The output of a ph.x run with epsil on a finer k grid, whose dielectric tensor and Born charges are used.",
)
@click.option(
    "--stress",
    type=FILE,
    help="The output of a pw.x run with the residual stress and forces.  [default: any such file in FOLDER]",
)
@click.option("--gwpt", is_flag=True, help="Mark the vertex as one from GW perturbation theory.")
@click.option("--name", help="The Material's name.  [default: EPW's prefix]")
@click.option(
    "--gap-ev",
    type=float,
    help="The direct quasiparticle gap that runs shift the bands to. Without it they use DFT's gap, and warn.",
)
@click.option("--gap-source", help="Where that gap comes from.")
@click.option(
    "--substrate",
    type=float,
    default=1.0,
    help="The dielectric constant of a substrate, for runs that give none.  [default: 1]",
)
@click.option(
    "--no-long-range",
    is_flag=True,
    help="Interpolate without the 2D Fröhlich term, which is used by default if there are Born charges.",
)
@click.option("--note", help="Anything that every result should repeat, such as the DFT settings.")
@click.option(
    "--vertex-step",
    type=click.FloatRange(1e-12, 1e-2),
    default=VERTEX_STEP,
    show_default=True,
    help="Round the vertex to multiples of this many eV/Å. A larger step gives a smaller file. The effect on g"
    " is measured and stored.",
)
@version_option
def import_epw(
    folder: Path,
    output: Path,
    input_file: Path | None,
    vertex: Path | None,
    phonons: Path | None,
    dielectric: Path | None,
    stress: Path | None,
    gwpt: bool,
    name: str | None,
    gap_ev: float | None,
    gap_source: str | None,
    substrate: float,
    no_long_range: bool,
    note: str | None,
    vertex_step: float,
) -> None:
    """Make a Material from the Wannier-basis files that epw.x left in FOLDER.

    FOLDER must hold epw.in, crystal.fmt, epwdata.fmt, vmedata.fmt and PREFIX.epmatwp; the last may also be in the run's
    outdir. wigner.fmt, quadrupole.fmt, the decay files, ph.x's dyn files, logs and other inputs are used if they are
    present.
    """
    if gap_source is not None and gap_ev is None:
        raise InputError("--gap-source describes --gap-ev, which is missing")
    files = find_epw_files(folder, input_file, vertex)
    coarse = None if phonons is None else find_epw_files(phonons)
    check_writable(output, inputs=filter(None, [*files, *(coarse or ()), dielectric, stress]))
    exact = read_epw(files, own_vertex=not gwpt)
    if coarse is not None:
        exact = with_phonons_of(exact, read_epw(coarse, own_vertex=not gwpt), str(phonons))
    if dielectric is not None:
        exact = with_field_response(exact, dielectric)
    residuals = find_residuals(folder, exact) if stress is None else read_residuals(stress, exact)
    exact = replace(exact, substrate=substrate, long_range=exact.long_range and not no_long_range)
    stability = _stability(exact)
    material = replace(
        compact(exact, vertex_step), name=name or exact.name, quasiparticle_gap=gap_ev, residuals=residuals
    )
    origin = exact.origin | stability | {"coupling": "GWPT, as stated at import" if gwpt else "DFPT"}
    origin |= _rounding(material, exact, vertex_step)
    if residuals is not None:
        origin["residuals"] = residuals.describe(abs(exact.lattice[2, 2]))
    warn_of_strain(material)
    if gap_ev is not None:
        origin["gap"] = gap_source or "given at import"
    if note is not None:
        origin["note"] = note
    write_material(replace(material, origin=origin), output, vertex_step)
    for part, text in origin.items():
        click.echo(f"{part.capitalize():<9} {text}")
    echo_written("Material", output)


@click.command(hidden=True)
@click.argument("jobs", nargs=-1, required=True, type=PATH)
@click.option("-o", "--output", type=PATH, required=True)
@click.option("--add-cutoff-term", is_flag=True, help="For an epw.x that leaves it out.")
@version_option
def dvscf(jobs: tuple[Path, ...], output: Path, add_cutoff_term: bool) -> None:
    """Copy what epw.x needs out of the folders of ph.x JOBS."""
    gather_dvscf(jobs, output, add_cutoff_term)
    click.echo(f"Gathered {len(jobs)} q points, {'with' if add_cutoff_term else 'without'} the cut-off's ionic term")
