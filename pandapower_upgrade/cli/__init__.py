"""The command line."""

from __future__ import annotations

from collections.abc import Sequence

from pandapower_upgrade.cli.parser import make_parser

INTERRUPTED = 130


def main(arguments: Sequence[str] | None = None) -> int:
    try:
        options = make_parser().parse_args(arguments)
        from pandapower_upgrade.cli.running import run  # only now, since it imports pandapower
    except SystemExit as stop:  # argparse has printed the help, or the mistake
        return int(stop.code or 0)
    except KeyboardInterrupt:
        return INTERRUPTED
    return int(run(options))
