"""`pandapower-upgrade template`."""

from __future__ import annotations

from pandapower_upgrade.cli import common
from pandapower_upgrade.cli.common import Exit, Options
from pandapower_upgrade.errors import bad_file
from pandapower_upgrade.io.nets import read_net
from pandapower_upgrade.io.templates import catalogue_template, profile_template
from pandapower_upgrade.io.writing import write_tables


def run(options: Options) -> Exit:
    net = read_net(options.net)
    catalogue, profiles = paths = common.outputs(options, "catalogue.xlsx", "profiles.csv")
    for path in paths:
        if path.exists():
            raise bad_file(path, "exists, and may hold your data", "Move it away, or choose another --out")
    write_tables(catalogue, {"catalogue": catalogue_template(net)})
    write_tables(profiles, {"profiles": profile_template(net)})
    common.say("Put in your prices, and a row for each time or case. Delete the columns that do not vary. Then run:")
    named = [f'"{path}"' if " " in str(path) else path for path in (options.net, catalogue, profiles)]
    common.say("  pandapower-upgrade plan {} --catalogue {} --profiles {}".format(*named))
    common.say("That offers lines and transformers. For the other rows, add --measures all --policy controllers.")
    common.announce(*paths)
    return Exit.DONE
