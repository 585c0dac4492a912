"""Build the site with: python -m sphinx -W docs OUT"""

from pymc_arc import __version__

project, version = "pymc-arc", __version__
release, html_show_copyright = version, False

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
myst_heading_anchors = 3
nb_execution_mode = "force"
nb_execution_timeout = 900
nb_execution_raise_on_error = True
nb_output_stderr = "remove"
nb_merge_streams = True

autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme, html_title = "pymc_sphinx_theme", project
html_show_sourcelink = False
html_static_path, html_css_files = ["_static"], ["site.css"]
html_context = {"default_mode": "light"}
html_sidebars = {"index": [], "contributing": []}
# The theme's own defaults are for PyMC's sites: their analytics, donations and hosted search.
html_theme_options = {
    "google_analytics_id": "",
    "use_search_override": False,
    "navbar_start": ["navbar-logo"],
    "navbar_end": [],
    "secondary_sidebar_items": ["page-toc"],
    "show_prev_next": True,
    "show_toc_level": 2,
}
