"""`tdagwph app`."""

import click

from aiida_tdagwph.cli.options import profile_option


@click.command()
@click.option(
    "--port",
    type=click.IntRange(0, 65535),
    default=8866,
    show_default=True,
    help="The port to listen on; 0 takes a free one.",
)
@click.option("--no-browser", is_flag=True, help="Only print the address.")
@profile_option
@click.pass_context
def app(context: click.Context, port: int, no_browser: bool, profile: str | None) -> None:
    """Open the app in a browser, without AiiDAlab. It listens on 127.0.0.1 alone."""
    from aiida_tdagwph.app import require
    from aiida_tdagwph.app.server import serve
    from aiida_tdagwph.profile.computer import open_profile

    require("aiidalab_widgets_base", "anywidget", "plotly", "voila")
    context.exit(serve(open_profile(profile), port, not no_browser, click.echo))
