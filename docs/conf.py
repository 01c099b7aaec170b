"""The site's settings. From the repository's root:

sphinx-build -W docs build/site                             # runs the notebooks
sphinx-build -W -D nb_execution_mode=off docs build/site    # shows them without outputs
"""

import sys
from pathlib import Path

import matplotlib

import stochpe

_extensions = Path(__file__).parent / "_ext"
sys.path.insert(0, str(_extensions))

project = "stochpe"
author = "The stochpe developers"
release = stochpe.__version__

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "site_maths",
    "site_pages",
    "site_references",
    "site_search",
]

#: The sidebar. A page that is not listed here gives a warning.
site_contents = {
    "Start": ["o3", "results", "review", "generated/notebooks/README"],
    "Data": ["inputs", "checks", "simulation"],
    "Searches": ["models", "fitting", "spectrum", "radiometer", "maps", "angular-power"],
    "For a group": ["cluster", "generated/deploy/README"],
    "Reference": ["commands", "starters", "keys", "warnings", "python", "api"],
    "How it works": ["conventions", "method", "store"],
    "The project": ["validation", "performance", "development"],
}

myst_enable_extensions = ["dollarmath", "html_image"]
myst_heading_anchors = 3
smartquotes = False  # it would turn the -- of a flag into a dash

nb_execution_mode = "force"
nb_execution_in_temp = True
nb_execution_timeout = 200
nb_execution_show_tb = True
nb_merge_streams = True
nb_ipywidgets_js: dict[str, object] = {}  # by default they come from other hosts

default_role = "py:obj"
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # with their aliases written out, they fill the screen
autosummary_generate = False
napoleon_google_docstring = False
napoleon_use_param = False  # keeps parameters that share a description together
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"stochpe {release}"
html_math_renderer = "mathml"
_fonts = Path(matplotlib.get_data_path()) / "fonts" / "ttf"  # see site.css
html_static_path = ["_static", str(_fonts / "STIXGeneralItalic.ttf"), str(_fonts / "LICENSE_STIX")]
html_css_files = ["site.css"]
html_search_scorer = str(_extensions / "site_scorer.js")
html_show_copyright = False
html_copy_source = False
html_domain_indices = False
