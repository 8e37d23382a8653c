"""Sphinx settings for `make docs`. The pages are plain Markdown, and the site needs no network."""

import re

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.util import logging

from qfactor_cli import __version__

project = "qfactor"
release = __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4

default_role = "literal"
autodoc_member_order = "bysource"
# The docstrings give the types in words, without the package's private names.
autodoc_typehints = "none"
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_rtype = False

html_theme = "furo"
html_title = f"qfactor {release}"
html_math_renderer = "mathml"
html_static_path = ["site.css"]
html_css_files = ["site.css"]
html_show_copyright = False
html_copy_source = False
# An excerpt needs its page to be fetched, which browsers forbid under file://.
html_show_search_summary = False


def add_navigation(app, page, source):
    """Each section of index.md becomes a group in the sidebar, with the pages of its table."""
    if page != "index":
        return
    for section in re.split(r"^## ", source[0], flags=re.MULTILINE)[1:]:
        caption = section.partition("\n")[0]
        if rows := re.findall(r"^\| \[(.+?)\]\(([\w-]+)\.md\)", section, re.MULTILINE):
            pages = "\n".join(f"{title} <{name}>" for title, name in rows)
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```\n"


def typeset(writer, node):
    """Write a formula as MathML, which browsers draw without a script."""
    is_block = isinstance(node, nodes.math_block)
    # The converter knows the environment `aligned` only by this other name.
    latex = node.astext().replace("{aligned}", "{align*}")
    mathml = convert(latex, display="block" if is_block else "inline")
    # The converter copies a command that it does not know into its output.
    if unknown := re.search(r"\\[a-zA-Z]+", mathml):
        logging.getLogger(__name__).warning("cannot typeset %s", unknown[0], location=node)
    # It also leaves out the thin spaces that TeX puts around the name of a function.
    mathml = re.sub(
        r"<mi>(sin|cos|tan|exp|ln|log)</mi>", r'<mo lspace="0.17em" rspace="0.17em">\1</mo>', mathml
    )
    writer.body.append(f'<div class="math">{mathml}</div>' if is_block else mathml)
    raise nodes.SkipNode


def setup(app):
    app.connect("source-read", add_navigation)
    app.add_html_math_renderer("mathml", (typeset, None), (typeset, None))
