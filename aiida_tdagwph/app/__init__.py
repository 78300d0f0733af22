"""The AiiDAlab app. It holds no physics and no defaults: `workflows/request.py` makes its builder."""

import gc
from importlib.util import find_spec
from typing import Any

from aiida_tdagwph.errors import InputError


def require(*modules: str) -> None:
    """Those of the extra `app`."""
    if missing := [name for name in modules if find_spec(name) is None]:
        raise InputError(
            f'the app needs {", ".join(missing)}; in the folder of aiida-tdagwph, run `pip install ".[app]"`'
        )


def open_app(profile: str | None = None) -> Any:
    """The app as a widget, for a notebook to show."""
    collecting = gc.isenabled()
    gc.disable()  # it would search the modules for garbage again and again while they load
    try:
        return _open(profile)
    finally:
        if collecting:
            gc.enable()


def _open(profile: str | None) -> Any:
    from aiida_tdagwph.profile.computer import open_profile

    require("aiidalab_widgets_base", "anywidget", "plotly")
    open_profile(profile)  # aiidalab-widgets-base needs it at its import
    from IPython.utils.capture import capture_output

    # Importing nglview shows a widget, which fails where its script is not served.
    with capture_output():  # type: ignore[no-untyped-call]
        from aiida_tdagwph.app.page import App

    return App()
