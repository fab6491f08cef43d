"""The settings of the Sphinx site, which `make docs` builds.

The site's source is the whole repository. So the README, the changelog and the notebooks stay where they are,
and a link between two pages is the same on the site as in plain Markdown.
"""

from pathlib import Path

from exspy.signals import EELSSpectrum

import eels_inpaint

project = "eels_inpaint"
author = "The eels_inpaint developers"
release = eels_inpaint.__version__

#: The pages under each page of the navigation, in groups with or without a caption. Any page that is missing
#: here fails the build.
CONTENTS = {
    "README": {
        "": [
            "docs/tutorials",
            "How to <docs/how-to>",
            "Limits <docs/limits>",
            "Theory <docs/theory>",
            "docs/api",
            "CHANGELOG",
            "CONTRIBUTING",
        ]
    },
    "docs/tutorials": {"": ["../notebooks/*"]},
    "docs/how-to": {
        "Measure": ["first-steps", "planning", "microscope"],
        "Fit": ["loading", "fit", "single-spectra", "instrument", "damage", "methods"],
        "Analyse": ["phases", "elements", "bonding", "fine_structure", "unmixing"],
        "Publish": ["figures", "citing"],
        "Other ways to work": ["panel", "batch", "performance", "upgrading"],
    },
    "docs/theory": {"": ["theory-instrument", "theory-analysis", "paper", "steps"]},
    "docs/api": {"": ["reference", "command", "formats"]},
    "CONTRIBUTING": {"": ["docs/architecture"]},
}

extensions = [
    "myst_nb",  # Markdown and notebooks
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.mathjax",
    "sphinx.ext.napoleon",  # docstrings in NumPy's form
    "sphinx-mathjax-offline",  # so that equations are typeset without a network
    "sphinx_click",
    "sphinx_copybutton",
]

root_doc = "README"
include_patterns = ["*.md", "docs/**", "notebooks/*.ipynb"]
exclude_patterns = [".*", "site", "docs/_templates"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
# The notebooks carry their outputs, and the real files that they read would need a network.
nb_execution_mode = "off"
nb_merge_streams = True

# In full, since autosummary would look for a relative path under the source and not beside this file.
templates_path = [str(Path(__file__).parent / "_templates")]
default_role = "py:obj"
autosummary_ignore_module_all = False  # `__all__` says what is public
autosummary_imported_members = True  # public names are defined in private modules
# Windows and macOS would take the pages of the function `fit` and the class `Fit` for one file.
autosummary_filename_map = {"eels_inpaint.fit": "eels_inpaint.fit-function"}
autodoc_member_order = "groupwise"
autodoc_typehints = "none"  # the docstrings give the types in words
napoleon_google_docstring = False
napoleon_use_param = False
napoleon_use_rtype = False
napoleon_use_ivar = True

html_theme = "pydata_sphinx_theme"
html_title = f"eels_inpaint {release}"
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_additional_pages = {"index": "to_readme.html"}
html_copy_source = False
html_show_copyright = False
html_theme_options = {"header_links_before_dropdown": 7, "navbar_align": "left"}
html_sidebars = {"README": [], "CHANGELOG": []}
copybutton_exclude = ".gp, .go"  # prompts and their output


def append_contents(app, page, source):
    """Add a page's part of the navigation as it is read, so that the Markdown files need no directives."""
    for caption, entries in CONTENTS.get(page, {}).items():
        options = [":hidden:", ":glob:"]
        if caption:
            options.append(f":caption: {caption}")
        source[0] += "\n".join(["", "```{toctree}", *options, "", *entries, "```", ""])


def skip_hyperspys_members(app, kind, name, member, skip, options):
    """Leave out the methods of our signals that are HyperSpy's or exspy's, which have their own manuals."""
    is_on_a_signal = "PartialEELS" in app.env.docname
    return True if is_on_a_signal and hasattr(EELSSpectrum, name) else None


def setup(app):
    app.connect("source-read", append_contents)
    app.connect("autodoc-skip-member", skip_hyperspys_members)
