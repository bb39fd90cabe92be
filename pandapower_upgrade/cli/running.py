"""Runs a command, and turns whatever goes wrong into a message and an exit code."""

from __future__ import annotations

import importlib
import os
import sys
import warnings

from pandapower_upgrade.cli.common import Exit, Options, collecting_notes, say
from pandapower_upgrade.errors import InputError, UnsupportedError, UpgradeError


def run(options: Options) -> Exit:
    try:
        with warnings.catch_warnings(), collecting_notes() as options.notes:
            for category in (DeprecationWarning, FutureWarning):  # meant for programmers
                warnings.simplefilter("ignore", category)
            return importlib.import_module(f"{__package__}.{options.module}").run(options)
    except UpgradeError as error:
        say(f"Error: {error}", sys.stderr)
        return Exit.BAD_INPUT if isinstance(error, InputError | UnsupportedError) else Exit.FAILED
    except KeyboardInterrupt:
        say("Interrupted.", sys.stderr)
        return Exit.INTERRUPTED
    except Exception as error:
        if os.environ.get("PANDAPOWER_UPGRADE_DEBUG"):
            raise
        remedy = "Please report this, with the traceback that PANDAPOWER_UPGRADE_DEBUG=1 shows"
        say(f"Error: the program failed with {type(error).__name__}: {error}. {remedy}.", sys.stderr)
        return Exit.FAILED
