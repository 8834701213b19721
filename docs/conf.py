"""Sphinx's settings. `make docs` builds the site, with the top of the repository as its source.

The pages are plain Markdown, so that they read alike on a Git host. The README is the front page,
and its table of pages is the menu. Each Python file that a page links to becomes a page too.
"""

import re
import shutil
import tomllib
from html import escape
from pathlib import Path
from typing import Any

from docutils import nodes
from docutils.utils.math import MathError
from docutils.utils.math.latex2mathml import tex2mathml
from sphinx.application import Sphinx
from sphinx.ext.napoleon import GoogleDocstring
from sphinx.parsers import Parser
from sphinx.util import logging
from sphinx.writers.html5 import HTML5Translator

ROOT = Path(__file__).resolve().parents[1]
PAGES = [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]
PROGRAMS = {
    (page.parent / link).resolve()
    for page in PAGES
    for link in re.findall(r"\]\(([\w./]+\.py)\)", page.read_text("utf-8"))
}

project = "dolfinx_acms"
release = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["version"]

root_doc = "README"
include_patterns = [path.relative_to(ROOT).as_posix() for path in (*PAGES, *PROGRAMS)]
exclude_patterns = [".*", "build", "docs/_build", "results"]

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.viewcode"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

default_role = "literal"
add_module_names = False
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
maximum_signature_line_length = 80
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_static_path = ["site.css"]
html_css_files = ["site.css"]
pygments_style = "default"
html_theme_options = {"light_css_variables": {"code-font-size": "75%"}}  # 100 columns fit
html_math_renderer = "mathml"
html_copy_source = False
html_show_copyright = False


class Listing(Parser):
    """Shows a Python file as a page."""

    supported = ("python",)

    def parse(self, text: str, document: nodes.document) -> None:
        name = Path(document["source"]).relative_to(ROOT).as_posix()
        code = nodes.literal_block(text, text, language="python")
        document += nodes.section("", nodes.title(name, name), code, ids=["listing"])
        document.settings.env.metadata[name.removesuffix(".py")]["orphan"] = True


def add_menu(app: Sphinx, name: str, source: list[str]) -> None:
    """Make a group of the menu from each table of pages in the README."""
    if name != root_doc:
        return
    tables = source[0].partition("\n## Documentation\n")[2]
    for caption, rows in re.findall(r"^\| (.*?) \|.*\n\|[-| ]+\n((?:\|.*\n)+)", tables, re.M):
        links = re.findall(r"^\| \[(.*?)\]\((.*?)\.md\)", rows, re.M)
        entries = "".join(f"{title} <{page}>\n" for title, page in links)
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}```\n"


def read_sections(app: Sphinx, kind: str, name: str, _: Any, __: Any, lines: list[str]) -> None:
    """Read "Args:" and its like. Napoleon alone takes a property's first words for its type."""
    if kind != "property":
        lines[:] = GoogleDocstring(lines, what=kind, name=name).lines()


def typeset(writer: HTML5Translator, node: nodes.Element) -> None:
    """Write a formula as MathML, which browsers show with no script and no network."""
    block = isinstance(node, nodes.math_block)
    try:
        formula = tex2mathml(node.astext().strip(), as_block=block)
    except MathError as error:
        logging.getLogger(__name__).warning(f"{error} In: {node.astext()}", location=node)
        formula = escape(node.astext())
    writer.body.append(f'<div class="formula">{formula}</div>' if block else formula)
    raise nodes.SkipNode


def copy_front_page(app: Sphinx, error: Exception | None) -> None:
    if error is None and app.builder.name == "html":
        shutil.copy(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def setup(app: Sphinx) -> None:
    app.add_source_suffix(".py", "python")
    app.add_source_parser(Listing)
    app.add_html_math_renderer("mathml", (typeset, None), (typeset, None))
    app.connect("source-read", add_menu)
    app.connect("autodoc-process-docstring", read_sections)
    app.connect("build-finished", copy_front_page)
