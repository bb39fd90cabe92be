"""Plots of areas, prices and bids."""

from __future__ import annotations

from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from pandapower import pandapowerNet

from pandapower_upgrade.errors import bad_argument
from pandapower_upgrade.operation.areas.partitioning import read_areas
from pandapower_upgrade.operation.as_it_stands import plain_study
from pandapower_upgrade.operation.hierarchy.bids import P_MW, Bid, read_values
from pandapower_upgrade.report import style
from pandapower_upgrade.report.layout import BRANCHES, Places, layout
from pandapower_upgrade.tables.elements import BUS_COLUMNS


def plot_areas(net: pandapowerNet, areas: Any) -> Figure:
    """The buses coloured by area, and the ties between areas.

    Args:
        net: The pandapower net.
        areas: A count, or a Series with the area of each bus.

    Returns:
        A matplotlib figure. No window opens.

    Example:
        >>> pp.upgrade.plot_areas(net, 2).savefig("areas.png")
    """
    circuit = plain_study(net).variants[0].as_it_is
    names, of_node = read_areas(net, circuit, areas)
    area, places = of_node[circuit.node_of_bus], layout(net)
    figure, axis, size = _map(net, places, f"{len(names)} areas")
    ties = []
    for et in BRANCHES:
        ends = np.array([area[net.bus.index.get_indexer(net[et][name])] for name in BUS_COLUMNS if name in net[et]])
        crossing = (ends != ends[0]).any(axis=0) & net[et].in_service.to_numpy(bool)
        ties += [places.paths[et][row] for row in np.flatnonzero(crossing)]
    style.strokes(axis, ties, color=style.INK, linewidth=2, label=f"{len(ties)} ties")
    colours = matplotlib.colormaps["tab10" if len(names) <= 10 else "tab20"]
    for k, name in enumerate(names):
        label = f"area {name}" if len(names) <= colours.N else None
        axis.plot(*places.points[area == k].T, "o", markersize=size, color=colours(k % colours.N), label=label)
    style.legend(figure)
    return figure


def plot_prices(net: pandapowerNet, prices: pd.Series | None = None) -> Figure:
    """A price at each bus, on the map.

    Args:
        net: The pandapower net.
        prices: By bus, per MW or Mvar, such as a column of the prices that `dispatch` returned. By default
            `net.res_bus.lam_p`.

    Returns:
        A matplotlib figure. No window opens.

    Example:
        >>> pp.upgrade.plot_prices(net, pp.upgrade.dispatch(net).prices.congestion).savefig("prices.png")
    """
    prices = net.res_bus.get("lam_p") if prices is None else prices
    if not isinstance(prices, pd.Series) or not pd.to_numeric(prices, "coerce").reindex(net.bus.index).notna().any():
        raise bad_argument("prices", "there are none for this net's buses", "Run dispatch first, or pass a Series")
    places = layout(net)
    figure, axis, size = _map(net, places, "Nodal prices" if prices.name == "lam_p" else f"Prices: {prices.name}")
    dots = axis.scatter(
        *places.points.T, c=prices.reindex(net.bus.index), s=(1.4 * size) ** 2, cmap="viridis", zorder=3
    )
    figure.colorbar(dots, label="per Mvarh" if prices.name == "lam_q" else "per MWh", shrink=0.8)
    return figure


def plot_bid(bid: Bid) -> Figure:
    """The offers' cost against the power drawn, and the cuts at the Q and the voltage of the middle offer.

    Args:
        bid: What `prepare_bid` or `load_bid` returned.

    Returns:
        A matplotlib figure. No window opens.

    Example:
        >>> pp.upgrade.plot_bid(bid).savefig("bid.png")
    """
    if not isinstance(bid, Bid):
        raise bad_argument("bid", f"is a {type(bid).__name__}", "Pass one of result.bids, or what prepare_bid returned")
    read_values(bid, "argument bid")
    values = bid.offers.drop(columns="cost")
    is_p = values.columns.str.startswith(P_MW)
    p_mw = values.loc[:, is_p].sum(axis=1).to_numpy()
    middle, drawn = np.argsort(p_mw)[len(p_mw) // 2], np.linspace(p_mw.min(), p_mw.max(), 200)
    along = values.to_numpy()[middle] + np.outer(drawn - p_mw[middle], is_p / is_p.sum())
    floor = (bid.cuts.constant.to_numpy() + along @ bid.cuts[values.columns].to_numpy().T).max(axis=1)
    figure, (axis,) = style.panels(1, 3.4)
    style.title(axis, "Generalised bid function")
    axis.plot(p_mw, bid.offers.cost, "o", color=style.GREEN, markersize=4, label="offers")
    axis.plot(drawn, floor, color=style.BLUE, label="cuts: the cost is at least this")
    axis.set(xlabel="Power drawn from the parent (MW)", ylabel="Cost")
    style.legend(figure)
    return figure


def _map(net: pandapowerNet, places: Places, title: str) -> tuple[Figure, Any, float]:
    width, height = np.ptp(places.points, axis=0) + 1e-12
    figure, (axis,) = style.panels(1, float(np.clip(style.WIDTH * height / width + 0.9, 3.2, 7)))
    axis.set_axis_off()
    axis.set_aspect("equal")
    style.title(axis, title)
    style.strokes(axis, (path for paths in places.paths.values() for path in paths), color=style.GREY, linewidth=0.7)
    if places.generated:
        axis.set_title("schematic layout", loc="right", fontsize=8, color=style.GREY)
    return figure, axis, float(np.clip(70 / np.sqrt(len(net.bus)), 1.6, 8))
