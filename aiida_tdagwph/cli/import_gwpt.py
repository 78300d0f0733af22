"""`tdagwph import gwpt`."""

from pathlib import Path

import click

from aiida_tdagwph.formats.atomic import check_writable
from aiida_tdagwph.formats.stored.coupling_file import read_couplings
from aiida_tdagwph.formats.stored.system_file import read_system, write_system
from aiida_tdagwph.gw.couplings import with_couplings

_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)


@click.command("gwpt")
@click.argument("couplings", type=_FILE)
@click.option("--system", type=_FILE, required=True, help="The System file from `import berkeleygw`.")
@click.option(
    "-o",
    "--output",
    type=click.Path(path_type=Path),
    default="system_gwpt.h5",
    show_default=True,
    help="The System file to write.",
)
def import_gwpt(couplings: Path, system: Path, output: Path) -> None:
    """Put the matrix elements in the HDF5 file COUPLINGS in place of a System's."""
    check_writable(output, inputs=[couplings, system])
    earlier = read_system(system)
    changed = with_couplings(earlier, read_couplings(couplings, earlier.grid))
    write_system(changed, output)
    click.echo(f"{'Coupling':<10}{changed.origin['coupling']}")
    click.echo(f"{'System':<10}{output} ({output.stat().st_size / 1e6:.1f} MB)")
