"""Pieces of HTML. Every `str` is escaped, so users' text stays text. Only `Html` passes as it is."""

import base64
import html
from collections.abc import Iterable, Sequence

from climb_cli.report.text import printable

_VOID_TAGS = {"img", "input", "meta"}


class Html(str):
    """Markup that is already safe."""


def tag(name: str, /, *children: str, **attributes: object) -> Html:
    """An element. `class_` and `data_view` stand for class and data-view; False and None leave one out."""
    opening = name
    for key, value in attributes.items():
        attribute = key.rstrip("_").replace("_", "-")
        if value is True:
            opening += f" {attribute}"
        elif value is not None and value is not False:
            opening += f' {attribute}="{html.escape(printable(value))}"'
    return Html(f"<{opening}>" if name in _VOID_TAGS else f"<{opening}>{join(children)}</{name}>")


def join(parts: Iterable[str]) -> Html:
    return Html("".join(part if isinstance(part, Html) else html.escape(printable(part)) for part in parts))


def image(data: bytes, kind: str, description: str, **attributes: object) -> Html:
    """`data` is a whole file of that `kind`, png or jpeg."""
    rest = tag("img", alt=description, **attributes).removeprefix("<img")
    return Html(f'<img src="data:image/{kind};base64,{base64.b64encode(data).decode()}"{rest}')


def section(title: str, *children: str) -> Html:
    return tag("section", tag("h2", title), *children)


def note(words: str) -> Html:
    return tag("p", words, class_="note")


def panel(title: str, *children: str) -> Html:
    return tag("figure", tag("figcaption", title), *children)


def panels(figures: Iterable[Html]) -> Html:
    """Side by side where there is room, and one under another on a phone."""
    return tag("div", *figures, class_="panels")


def facts(rows: Iterable[Sequence[str]]) -> Html:
    """Each row is a label and its value."""
    return tag("dl", *(join([tag("dt", label), tag("dd", value)]) for label, value in rows))


def table(rows: Sequence[Sequence[str]]) -> Html:
    """The first row is the heading. A wide table scrolls by itself, and not the page."""
    heading = tag("tr", *(tag("th", cell) for cell in rows[0]))
    body = (tag("tr", *(tag("td", cell) for cell in row)) for row in rows[1:])
    return tag("div", tag("table", heading, *body), class_="scrolls")
