import sys
from importlib.util import find_spec
from pathlib import Path

import xbred

sys.path.insert(0, str(Path(__file__).parent))

project, release = "xbred", xbred.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "reference_pages"]
if find_spec("sphinx-mathjax-offline"):  # Without it, the reader's browser fetches MathJax.
    extensions.append("sphinx-mathjax-offline")
exclude_patterns = ["_build"]
html_theme = "furo"
html_title = f"xbred {release}"
html_show_copyright = False
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "py:obj"
autodoc_typehints = "none"
autosummary_generate = False  # reference_pages.py writes the pages.
napoleon_use_ivar = True
napoleon_use_rtype = False
