"""`pandapower-upgrade hosting-capacity` and `connection-cost`."""

from __future__ import annotations

import pandapower as pp

from pandapower_upgrade.cli import common, plan
from pandapower_upgrade.cli.common import Exit, Options
from pandapower_upgrade.report.geojson import crs_member, has_coordinates, is_geojson
from pandapower_upgrade.report.hosting import flat, notes_of

MAX_ROWS = 30


def run(options: Options) -> Exit:
    crs_member(options.crs)
    net = common.load_net(options)
    common.add_cases(net, options)
    endings = ["html", "xlsx", *["geojson"] * has_coordinates(net)]
    paths = common.outputs(options, *(f"{options.call}.{ending}" for ending in endings))
    unit = {"et": options.et, "cos_phi": options.cos_phi}
    if options.call == "hosting":
        buses = options.buses
        where = (
            {"shares": dict.fromkeys(net.load.bus if buses is None else buses, 1)}
            if options.together
            else {"buses": buses}
        )
        found = pp.upgrade.hosting_capacity(
            net, policy=options.policy, max_energy_share=options.max_energy_share, **where, **unit
        )
    else:
        plan.add_options(net, options)
        line = {"line_km": options.line_km, "cost_per_km": options.cost_per_km}
        with common.executor(options) as executor:
            settings = common.keywords(options, *plan.SETTINGS) | {"executor": executor}
            found = pp.upgrade.connection_cost(net, options.buses, options.sizes_mw, **line, **unit, **settings)
    common.say(flat(net, found).drop(columns="work", errors="ignore").to_string(index=False, max_rows=MAX_ROWS))
    common.say("".join(f"\n- {note}" for note in notes_of(found)))
    net["name"] = net.name or common.stem(options)
    for path in paths:
        crs = options.crs if is_geojson(path) else None
        pp.upgrade.write_hosting(net, found, path, crs=crs, title=options.title, notes=options.notes)
    common.announce(*paths)
    if options.call == "hosting" or found.cost.notna().any():
        return Exit.DONE
    return Exit.NO_PLAN if (found.status == "infeasible").all() else Exit.UNDECIDED
