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
]
exclude_patterns = ["_build"]
templates_path = ["_templates"]

html_theme = "furo"
html_title = "fdspde"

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
