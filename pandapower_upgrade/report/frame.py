"""What surrounds the sections of any report: the head, the decision, the map and the footer."""

from __future__ import annotations

import base64
import hashlib
import re
from datetime import date
from importlib import metadata, resources

import pandapower as pp

from pandapower_upgrade.report.decision import Decision
from pandapower_upgrade.report.markup import Html, contents, tag
from pandapower_upgrade.results.fingerprint import fingerprint


def page(title: str, decision: Decision, net: pp.pandapowerNet, grid_map: Html, sections: Html) -> str:
    script = _script()
    # The browser fetches nothing, and runs no script but this one.
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    security = f"default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'sha256-{digest}'"
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", None, **{"http-equiv": "Content-Security-Policy", "content": security}),
        Html('<meta name="viewport" content="width=device-width, initial-scale=1">'),
        tag("link", rel="icon", href="data:,"),
        tag("title", title),
        tag("style", *map(_resource, ["map/leaflet/leaflet.css", "report.css", "map/live.css"])),
    )
    figures = (tag("div", tag("dt", name), tag("dd", value)) for name, value in decision.figures.items())
    versions = f"pandapower-upgrade {metadata.version('pandapower-upgrade')} and pandapower {pp.__version__}"
    body = tag(
        "body",
        tag("header", tag("span", title), tag("time", date.today().isoformat())),
        tag("h1", decision.headline),
        *(tag("p", paragraph) for paragraph in decision.paragraphs if paragraph),
        tag("dl", *figures, css="figures"),
        tag("p", decision.warning, css="warning") if decision.warning else None,
        grid_map,
        contents(sections),
        sections,
        tag("footer", f"Made with {versions}. Fingerprint of the grid: {fingerprint(net)[:16]}."),
        tag("script", script),
        css=decision.tone,
    )
    return f"<!DOCTYPE html>\n{tag('html', head, body, lang='en')}\n"


def _script() -> Html:
    """Leaflet's licence asks that each copy carry it."""
    leaflet = re.sub(r"//# sourceMappingURL=.*", "", _resource("map/leaflet/leaflet.js"))
    return Html(f"/* Leaflet\n{_resource('map/leaflet/LICENSE')}*/\n{leaflet}\n{_resource('map/live.js')}")


def _resource(path: str) -> Html:
    return Html(resources.files(__package__).joinpath(path).read_text("utf-8"))
