"""Sphinx's settings. The site is made of the README, the manual and the notebooks as they stand."""

import inspect
import re
import shutil
from pathlib import Path

import jaxtrack

ROOT = Path(__file__).parents[2]
# The sidebar, as patterns of files. A page that none of them matches stops the build.
CONTENTS = {
    "Tutorials": "docs/fitting.md notebooks/*.ipynb",
    "Your detector": "docs/argon.md docs/strips.md docs/photons.md docs/emulsion.md"
    " docs/alignment.md docs/frameworks.md",
    "Guides": "docs/validation.md docs/files.md docs/detectors.md docs/plots.md docs/simulation.md"
    " docs/clusters.md docs/theory.md docs/design.md docs/gradients.md",
    "Method": "docs/method.md docs/accuracy.md docs/performance.md docs/paper.md",
    "Reference": "docs/reference.md docs/results.md docs/site/*.rst docs/upgrading.md",
    "Development": "CONTRIBUTING.md docs/architecture.md",
}
# Each source file that the manual links to gets a page.
SOURCES = {
    link
    for page in ROOT.glob("docs/*.md")
    for link in re.findall(r"\]\(\.\./([\w/]+\.py)\)", page.read_text("utf-8"))
}

project, release = "jaxtrack", jaxtrack.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "numpydoc", "sphinx_click"]
root_doc = "README"
source_suffix = {".rst": "restructuredtext", ".py": "restructuredtext"}
include_patterns = ["README.md", "docs/*.md", *" ".join(CONTENTS.values()).split(), *SOURCES]
exclude_patterns = [".*", "build"]

myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 3
nb_execution_mode = "off"

default_role = "py:obj"
autodoc_typehints = "none"  # the docstrings give types, with shapes
autodoc_member_order = "bysource"
autodoc_default_options = {"members": True}
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"jaxtrack {release}"
html_copy_source = html_show_copyright = False


def complete_page(app, name, source):
    """Give the front page the sidebar's contents, and show a source file as a listing."""
    if name == root_doc:
        for caption, patterns in CONTENTS.items():
            files = [file for pattern in patterns.split() for file in sorted(ROOT.glob(pattern))]
            pages = "\n".join(file.relative_to(ROOT).as_posix() for file in files)
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```\n"
    elif (file := f"{name}.py") in SOURCES:
        title = f"{file}\n{'=' * len(file)}"
        source[0] = f":orphan:\n\n{title}\n\n.. literalinclude:: /{file}\n   :linenos:\n"


def skip_member(app, what, name, member, skip, options):
    """A class lists its attributes itself, and its public methods all say what they return."""
    is_method = inspect.isroutine(member) and "." in getattr(member, "__qualname__", "")
    if is_method:
        return skip or "Returns\n" not in (member.__doc__ or "")
    return skip or not (inspect.isfunction(member) or inspect.isclass(member))


def copy_front_page(app, error):
    if error is None:
        shutil.copy(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def setup(app):
    app.connect("source-read", complete_page)
    app.connect("autodoc-skip-member", skip_member)
    app.connect("build-finished", copy_front_page)
