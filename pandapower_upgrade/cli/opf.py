"""`pandapower-upgrade opf`."""

from __future__ import annotations

import pandapower as pp

from pandapower_upgrade.cli import common
from pandapower_upgrade.cli.common import Exit, Options
from pandapower_upgrade.io.nets import read_net
from pandapower_upgrade.io.writing import write_tables
from pandapower_upgrade.tables.elements import RULES


def run(options: Options) -> Exit:
    net = read_net(options.net)
    sheet, solved = common.outputs(options, "opf.xlsx", "opf.json")
    result = pp.upgrade.opf(net, options.formulation, bound=options.bound)
    common.say(result)
    if result.objective is None:
        return Exit.NO_PLAN if result.status == "infeasible" else Exit.UNDECIDED
    tables = {et: net[et][["name"]].join(net[f"res_{et}"]) for et in RULES if len(net[et])}
    write_tables(sheet, {et: table.rename_axis("index").reset_index() for et, table in tables.items()})
    if result.ac_feasible:  # so that runpp on the written net arrives at the same point
        result.apply(net)
    common.write_net(net, solved)
    common.announce(sheet, solved)
    return Exit.DONE
