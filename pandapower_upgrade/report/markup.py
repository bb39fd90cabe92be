"""HTML from parts. Whatever is not `Html` already is escaped, so a name can only ever be text."""

from __future__ import annotations

import base64
import io
import re
from collections.abc import Collection, Iterable, Sequence
from html import escape
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from pandapower_upgrade.io.writing import printable


class Html(str):
    """Markup that we made."""


def join(*parts: Any) -> Html:
    return Html(
        "".join(part if isinstance(part, Html) else escape(printable(part)) for part in parts if part is not None)
    )


def tag(name: str, *content: Any, css: str | None = None, **attributes: Any) -> Html:
    attributes |= {"class": css} if css else {}
    spelt = "".join(f' {key}="{escape(printable(value))}"' for key, value in attributes.items())
    return Html(f"<{name}{spelt}>" + ("" if name in ("img", "meta", "link") else f"{join(*content)}</{name}>"))


def section(title: str, *content: Any) -> Html:
    return Html(tag("section", tag("h2", title), *content, id=re.sub(r"\W+", "-", title.lower())) + "\n")


def contents(sections: Html) -> Html:
    found = re.findall(r'<section id="([^"]*)"><h2>(.*?)</h2>', sections)
    return tag("nav", *(tag("a", Html(title), href=f"#{name}") for name, title in found))


def on_map(key: str, *content: Any) -> Html:
    """A click on it, or on its table row, shows "measure 3" or "line 17" on the map."""
    return tag("button", *content, css="on-map", type="button", title="Show on the map", **{"data-key": key})


def bullets(items: Iterable[Any]) -> Html:
    return tag("ul", *(tag("li", item) for item in items))


def table(
    header: Sequence[str], rows: Iterable[Sequence[Any]], numeric: Collection[str] = (), foot: Sequence[Any] = ()
) -> Html:
    def line(kind: str, cells: Sequence[Any]) -> Html:
        pairs = zip(header, cells, strict=True)
        return Html(
            tag("tr", *(tag(kind, cell, css="number" if name in numeric else None) for name, cell in pairs)) + "\n"
        )

    body = tag("tbody", *(line("td", row) for row in rows), line("th", foot) if foot else None)
    return tag("div", tag("table", tag("thead", line("th", header)), body), css="table")


def picture(figure: Figure, description: str, caption: str | None = None) -> Html:
    """As vector graphics, which stay sharp when zoomed or printed."""
    with matplotlib.rc_context({"svg.hashsalt": "report", "svg.fonttype": "path"}):
        figure.savefig(drawing := io.BytesIO(), format="svg", metadata={"Date": None, "Creator": None})
    address = "data:image/svg+xml;base64," + base64.b64encode(drawing.getvalue()).decode()
    return tag("figure", tag("img", src=address, alt=description), tag("figcaption", caption) if caption else None)
