import re
from pathlib import Path

from sphinx.util import logging

import fdspde

project = "fdspde"
author = "the fdspde developers"
copyright = author
release = fdspde.__version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.doctest",
    "sphinx.ext.mathjax",
    "sphinx.ext.napoleon",
    "sphinx.ext.viewcode",
    "sphinx_gallery.gen_gallery",
    "sphinx-mathjax-offline",  # copies MathJax beside the pages, so formulas need no network
]
exclude_patterns = ["_build"]
templates_path = ["_templates"]

html_theme = "furo"
html_title = "fdspde"
html_static_path = ["_static"]
html_css_files = ["gallery.css"]

add_module_names = False
autodoc_inherit_docstrings = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
toc_object_entries = False

doctest_global_setup = """
import matplotlib
import numpy as np
import fdspde as fd

matplotlib.use("agg")
model = fd.InverseGamma(spot=100, rate=0.01, v0=0.2, kappa=5, theta=0.18, vol_of_vol=0.9, rho=-0.35)
put = fd.European(fd.Put(strike=100), maturity=0.5)
"""

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "ignore_pattern": r"papers_put\.py",
    "within_subsection_order": "FileNameSortKey",
    "download_all_examples": False,
    "write_computation_times": False,
}

# What makes a browser fetch from another host, in a page or a style sheet. A plain link does not.
REMOTE = re.compile(
    r"""(?:<link\b[^>]*\bhref=|<\w[^>]*\b(?:src|srcset|data)=|url\(|@import\s+)["']?"""
    r"""((?:https?:)?//[^\s"')>]+)"""
)


def warn_of_remote_files(app, error):
    """The manual is read behind firewalls, so under -W a page that needs the network fails."""
    if error is None and app.builder.format == "html":
        for file in (*Path(app.outdir).rglob("*.html"), *Path(app.outdir).rglob("*.css")):
            for address in REMOTE.findall(file.read_text(encoding="utf-8")):
                logging.getLogger(__name__).warning("%s loads %s", file.name, address)


def setup(app):
    app.connect("build-finished", warn_of_remote_files)
