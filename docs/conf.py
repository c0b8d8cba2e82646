"""Sphinx settings."""

from sphinx_gallery.sorting import ExplicitOrder

from sksurv_bayes import __version__

project = "sksurv_bayes"
release = __version__
extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc", "sphinx_gallery.gen_gallery"]
html_theme = "furo"
html_show_copyright = False
default_role = "py:obj"
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_member_order = "bysource"
numpydoc_show_class_members = False
exclude_patterns = ["_build"]
# The analyses that most people come for are first.
JOURNEYS = ["report_a_model", "external_validation", "churn", "competing_risks"]
JOURNEYS += ["recurrent_events", "multiple_imputation"]
sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py",
    "within_subsection_order": ExplicitOrder([*(f"{name}.py" for name in JOURNEYS), "*"]),
    "capture_repr": (),
    "download_all_examples": False,
    "remove_config_comments": True,
    "show_signature": False,
    "write_computation_times": False,
}
suppress_warnings = ["config.cache"]  # The order is an object, which Sphinx will not pickle.
