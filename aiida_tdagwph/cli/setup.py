"""`tdagwph setup`."""

from pathlib import Path

import click


@click.command()
@click.option(
    "-p", "--profile", help="The AiiDA profile.  [default: AiiDA's default profile, which is made if there is none]"
)
@click.option(
    "--install",
    is_flag=True,
    help="First install Quantum ESPRESSO and Yambo from conda-forge, with micromamba, mamba or conda.",
)
@click.option(
    "--folder",
    type=click.Path(path_type=Path),
    help="Where --install puts them.  [default: where they are, or else in AiiDA's folder]",
)
@click.option("--pseudo-dojo", is_flag=True, help="Also download PseudoDojo's standard tables.")
@click.option(
    "--light-pseudos",
    is_flag=True,
    help="Also download the bundled Materials' potentials for Mo, W, S and Se, as the family ONCVPSP/PBE/FR/light.",
)
@click.option(
    "--light-source",
    type=click.Path(path_type=Path),
    help="A clone of github.com/pipidog/ONCVPSP, from which --light-pseudos takes them without a network.",
)
def setup(
    profile: str | None,
    install: bool,
    folder: Path | None,
    pseudo_dojo: bool,
    light_pseudos: bool,
    light_source: Path | None,
) -> None:
    """Register this machine, the engine, Quantum ESPRESSO, and any Yambo or BerkeleyGW with AiiDA."""
    if folder is not None and not install:
        raise click.UsageError("--folder is for --install")
    if light_source is not None and not light_pseudos:
        raise click.UsageError("--light-source is for --light-pseudos")
    from aiida_tdagwph.profile.computer import has_berkeleygw, local_codes, local_options, open_profile
    from aiida_tdagwph.profile.conda import install_packages
    from aiida_tdagwph.profile.pseudos import LIGHT, dojo_label, install_dojo, install_light

    click.echo(f"{'Profile':<10}{open_profile(profile)}")
    if install:
        install_packages(folder, click.echo)
    for code in local_codes(has_berkeleygw()).values():
        click.echo(f"{'Code':<10}{code.full_label:<26}{code.filepath_executable}")
    click.echo(f"{'Ranks':<10}{local_options()['resources']['num_mpiprocs_per_machine']}")
    for label in (dojo_label("standard", spin_orbit) for spin_orbit in (True, False) if pseudo_dojo):
        install_dojo(label)
        click.echo(f"{'Family':<10}{label}")
    if light_pseudos:
        install_light(light_source)
        click.echo(f"{'Family':<10}{LIGHT}")
