"""Sphinx's settings; `scripts/manual` builds the manual."""

from aiida_tdagwph import __version__

project = "aiida-tdagwph"
author = "The aiida-tdagwph developers"
copyright = author
release = __version__
extensions = ["myst_parser"]
myst_enable_extensions = ["amsmath", "dollarmath"]
myst_heading_anchors = 3
exclude_patterns = ["_build"]
highlight_language = "text"
html_theme = "furo"
html_title = project
html_static_path = ["_static"]
html_css_files = ["reference.css"]
