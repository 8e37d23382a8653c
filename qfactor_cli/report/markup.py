"""The HTML elements of the report, in which the user's text stays text."""

import base64
from collections.abc import Iterable, Sequence
from html import escape

from qfactor_cli.plots.canvas import Drawing, render


class Html(str):
    """A piece of our own markup. Any other text is escaped on its way into the page."""


def tag(name: str, *children: str, kind: str = "") -> Html:
    """Return an HTML element of the CSS class `kind`. Children that are not `Html` are escaped."""
    inner = "".join(child if isinstance(child, Html) else escape(child) for child in children)
    attributes = f' class="{escape(kind)}"' if kind else ""
    return Html(f"<{name}{attributes}>{inner}</{name}>\n")


def table(headings: Sequence[str], rows: Iterable[Sequence[str]], kind: str = "numbers") -> Html:
    head = tag("tr", *(tag("th", heading) for heading in headings))
    body = (tag("tr", *(tag("td", cell) for cell in row)) for row in rows)
    return tag("table", head, *body, kind=kind)


def figure(draw: Drawing, *sentences: str) -> Html:
    """Draw a picture, and return it as HTML with the sentences as its caption."""
    caption = " ".join(filter(None, sentences))
    data = base64.b64encode(render(draw)).decode()
    image = Html(f'<img alt="{escape(sentences[0])}" src="data:image/png;base64,{data}">')
    return tag("figure", image, tag("figcaption", caption))


def box(kind: str, heading: str, text: str) -> Html:
    """Return a coloured box, whose `kind` is ok, note or warning."""
    return tag("div", tag("b", heading), tag("p", text), kind=f"check {kind}")
