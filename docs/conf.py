"""The settings of the manual. `make docs` builds it."""

project = "fleetlqr"
extensions = ["myst_parser"]
exclude_patterns = ["_build"]
myst_heading_anchors = 3
html_theme = "furo"
html_title = "fleetlqr"
html_show_copyright = False
