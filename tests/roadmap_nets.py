"""A net on which the best roadmap can be worked out by hand."""

import copy
from functools import cache

import pandapower as pp
from nets import empty_net

import pandapower_upgrade as upgrade

TWO, THREE, OTHER = range(3)  # the options: two or three circuits on line 0, and two on line 1


@cache
def _spurs():
    net = empty_net()
    buses = pp.create_buses(net, 3, 20)
    pp.create_ext_grid(net, buses[0])
    for bus in buses[1:]:
        pp.create_line_from_parameters(net, buses[0], bus, 1, 0.2, 0.1, 0, 0.1)
        pp.create_load(net, bus, 1)
    upgrade.create_options(net, "line", [0, 0, 1], [100, 300, 50], parallel=[2, 3, 2])
    return net


def spurs(loads=None):
    """Two lines with a load each. A circuit carries 3.4 MW. `loads` gives both in MW, by year or year and future."""
    net = copy.deepcopy(_spurs())
    for date, p_mw in (loads or {}).items():
        year, future = date if isinstance(date, tuple) else (date, None)
        upgrade.create_scenario(net, "peak", year=year, future=future, load={"p_mw": dict(enumerate(p_mw))})
    return net


def dates(plan):
    """The option, the year and perhaps the future of each measure."""
    return list(plan.selected[plan.selected.columns.intersection(["year", "future"])].itertuples(name=None))
