"""The site: the README, the manual, the tutorial and the API reference. scripts/docs.sh builds it.

The source folder is the repository's root, so a relative link means the same in plain Markdown and here.
"""

import json
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx

import ee_agents
import ee_baselines
import ee_gym.wrappers

project = "ee-gym"
release = ee_gym.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
source_suffix = {".md": "markdown", ".ipynb": "markdown", ".rst": "restructuredtext"}
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*.md", "docs/api/*.rst", "examples/*.ipynb"]
exclude_patterns = [".*", "results", "runs", "site"]  # These are large, and would be walked through.

default_role = "code"
smartquotes_action = "D"  # Dashes only, so that a quoted value can be copied.
myst_heading_anchors = 3
myst_enable_extensions = ["html_image"]
autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_inherit_docstrings = False
autodoc_typehints = "none"  # Sphinx expands ArrayLike into lines of private names. The text gives the shapes.
napoleon_numpy_docstring = False
napoleon_use_ivar = True
napoleon_custom_sections = ["Observation", "Action", "Reward", "Episode", "Info"]

html_theme = "furo"
html_title = f"ee-gym {release}"
html_show_copyright = False
html_copy_source = False
html_static_path = ["site.css"]
html_css_files = ["site.css"]

SIDEBAR = {
    "Main path": "install ../examples/tutorial environment stable-baselines3 own-agent reinforce comparing "
    "reporting leaderboard",
    "Tasks and data": "choosing rate-tables traffic min-rates extensions 3gpp own-data own-model",
    "Baselines and proofs": "baselines optimum paper assumptions",
    "More": "training libraries older-agents performance architecture ../CONTRIBUTING",
    "API reference": "api api/envs api/ee_gym api/wrappers api/ee_baselines api/ee_agents",
}
"""Paths from docs/. Sphinx warns of a page that is missing here."""
PUBLIC_NAMES = {
    spelling: f"{package.__name__}.{name}"
    for package in (ee_gym, ee_gym.wrappers, ee_baselines, ee_agents)
    for name in package.__all__
    for spelling in (name, f"{package.__name__}.{name}")
} | {
    "EEClusterEnv": "ee_gym.env.EEClusterEnv",
    "EEClusterVectorEnv": "ee_gym.vector_env.EEClusterVectorEnv",
    "StationsEnv": "ee_gym.multi_agent.StationsEnv",
}


def add_sidebar(app: Sphinx, name: str, source: list[str]) -> None:
    """The directives are added here because they would clutter the README as plain Markdown."""
    if name == root_doc:
        for caption, pages in SIDEBAR.items():
            entries = "\n".join(f"docs/{page}" for page in pages.split())
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}\n```\n"


def convert_notebook(app: Sphinx, name: str, source: list[str]) -> None:
    """Shows the stored outputs. MyST-NB would too, but it installs Jupyter's kernel and a database."""
    if app.env.doc2path(name).suffix == ".ipynb":
        cells = json.loads(source[0])["cells"]
        source[0] = "\n\n".join(block for cell in cells for block in markdown_blocks(cell))


def markdown_blocks(cell: dict[str, Any]) -> Iterator[str]:
    text = "".join(cell["source"])
    yield text if cell["cell_type"] == "markdown" else f"```python\n{text}\n```"
    for output in cell.get("outputs", []):
        stored = output.get("data") or {"text/plain": output["text"]}
        if "image/png" in stored:
            yield f"![The cell's picture](data:image/png;base64,{''.join(stored['image/png']).strip()})"
        else:
            yield f"```text\n{''.join(stored['text/plain']).rstrip()}\n```"


def link_public_names(app: Sphinx, page: nodes.document) -> None:
    """In the manual, a public name in code font becomes a link to its entry in the reference."""
    if app.env.docname.startswith("docs/api/"):
        return
    for code in list(page.findall(nodes.literal)):
        target = PUBLIC_NAMES.get(code.astext())
        if target and isinstance(code.parent, nodes.paragraph):  # Not in a heading or another link.
            link = addnodes.pending_xref(refdomain="py", reftype="obj", reftarget=target, refwarn=True)
            code.replace_self(link)
            link += code


def copy_home_page(app: Sphinx, error: Exception | None) -> None:
    if error is None and app.builder.format == "html":
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_sidebar)
    app.connect("source-read", convert_notebook)
    app.connect("doctree-read", link_public_names)
    app.connect("build-finished", copy_home_page)
