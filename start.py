"""The app's tile on AiiDAlab's home page."""

from html import escape

import ipywidgets as ipw


def get_start_widget(appbase: str, jupbase: str, notebase: str) -> ipw.HTML:
    """AiiDAlab gives the addresses of the app's folder in its three views."""
    link = f'<a href="{escape(appbase)}/app.ipynb" target="_blank">Simulate a pump-probe experiment</a>'
    return ipw.HTML(
        f"<p>{link}: excitons and phonons in a 2D semiconductor, from the material to a tr-ARPES movie.</p>"
    )
