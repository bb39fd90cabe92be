"""Tables of elements as GeoJSON, in the net's own coordinates."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd
from pandapower import pandapowerNet

from pandapower_upgrade.errors import PathLike, bad_argument
from pandapower_upgrade.io.writing import plain_cells, write_atomically
from pandapower_upgrade.report.layout import buses_of, coordinates

LINES = ("line", "line_dc", "dcline")


def is_geojson(path: PathLike) -> bool:
    return Path(path).suffix.lower() == ".geojson"


def has_coordinates(net: pandapowerNet) -> bool:
    return any(len(coordinates(geo)) for et in ("bus", "line") for geo in net[et].get("geo", ()))


def crs_member(crs: str | int | None) -> dict[str, Any]:
    """As in the GeoJSON of 2008, which a GIS still reads. Without it, a GIS takes longitude and latitude."""
    if crs is None:
        return {}
    if not (code := re.fullmatch(r"\s*(?:EPSG\s*:*\s*)?([0-9]{4,6})\s*", str(crs), re.IGNORECASE)):
        raise bad_argument("crs", f"is {crs!r}", "Give the EPSG code of the net's coordinates, as EPSG:25832")
    name = "urn:ogc:def:crs:OGC:1.3:CRS84" if code[1] == "4326" else f"urn:ogc:def:crs:EPSG::{code[1]}"
    return {"crs": {"type": "name", "properties": {"name": name}}}


def write_features(
    path: PathLike,
    net: pandapowerNet,
    elements: Iterable[tuple[str, int]],
    table: pd.DataFrame,
    crs: str | int | None = None,
) -> None:
    """A feature for each row of the table, at its element: the name of one of the net's tables, and a position."""
    collection = {"type": "FeatureCollection", **crs_member(crs)}
    if not has_coordinates(net):
        raise bad_argument("net", "has no coordinates in net.bus.geo", "Add them, or write .xlsx or .csv")
    header, *rows = plain_cells(table)
    collection["features"] = [
        {"type": "Feature", "geometry": _geometry(net, *element), "properties": dict(zip(header, row, strict=True))}
        for element, row in zip(elements, rows, strict=True)
    ]
    write_atomically(path, json.dumps(collection, ensure_ascii=False, allow_nan=False) + "\n")


def _geometry(net: pandapowerNet, et: str, row: int) -> dict[str, Any] | None:
    """None where the net does not tell: the map's guesses must not pass for data."""
    if et in LINES and "geo" in net[et] and len(route := coordinates(net[et].geo.iloc[row])) > 1:
        return {"type": "LineString", "coordinates": route.tolist()}
    ends = [coordinates(net.bus.geo.iloc[bus]) for bus in buses_of(net, et, row)] if "geo" in net.bus else []
    points = [end[0].tolist() for end in ends if len(end)]
    if et in LINES:
        return {"type": "LineString", "coordinates": points} if len(points) == 2 else None
    return {"type": "Point", "coordinates": points[0]} if points else None
