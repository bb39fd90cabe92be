"""A net from a file, from pandapower's collection, or from SimBench. Never from a pickle."""

from __future__ import annotations

import inspect
import os
import re
from collections.abc import Callable
from pathlib import Path

import pandapower as pp
import pandas as pd

from pandapower_upgrade.errors import InputError, bad_file
from pandapower_upgrade.io import source
from pandapower_upgrade.io.from_net import simbench_values
from pandapower_upgrade.io.source import NOTES
from pandapower_upgrade.io.storing import store_scenarios
from pandapower_upgrade.tables.elements import RULES, suggestion

SIMBENCH_CODE = re.compile(r"\d-[A-Za-z_]+-[\w.]+-[\w.]*-\d-(?:no_)?sw")
FORMATS = "Give pandapower's .json or .xlsx, or a MATPOWER .m file"


def read_net(name: str, simbench_scenarios: str = "none") -> pp.pandapowerNet:
    """`simbench_scenarios` is cases, year, none, or later for none with `net.profiles` kept."""
    if not os.path.exists(name):
        if SIMBENCH_CODE.fullmatch(name):
            return _from_simbench(name, simbench_scenarios)
        if re.fullmatch(r"\w+", name):
            return _bundled(name)
    path = source.existing(name)
    suffix = path.suffix.lower()
    if suffix in (".p", ".pkl", ".pickle") or source.read_bytes(path, 1) == b"\x80":
        raise bad_file(path, "is a pickle, and loading one can run any code", "Save the net with pp.to_json")
    if suffix == ".m":
        return pp.upgrade.read_matpower(path)
    if suffix not in (".json", ".xlsx"):
        raise bad_file(path, "is in no known format", FORMATS)
    return _from_pandapower(path)


def _from_pandapower(path: Path) -> pp.pandapowerNet:
    try:
        if path.suffix.lower() == ".json":
            net = pp.from_json_string(source.read_text(path), convert=True)
        else:
            source.check_workbook(path)
            net = pp.from_excel(str(path))
    except InputError:
        raise
    except Exception as error:  # pandapower raises whatever its parsers do
        problem = f"pandapower cannot read it as a net ({str(error)[:200] or type(error).__name__})"
        raise bad_file(path, problem, "Save the net with pp.to_json or pp.to_excel") from error
    whole = isinstance(net, pp.pandapowerNet) and all(isinstance(net.get(et), pd.DataFrame) for et in RULES)
    if not whole or not len(net.bus):
        raise bad_file(path, "holds no pandapower net", FORMATS)
    return net


def _bundled(name: str) -> pp.pandapowerNet:
    from pandapower import networks

    makers: dict[str, Callable[[], pp.pandapowerNet]] = {
        key.lower(): maker
        for key, maker in inspect.getmembers(networks, inspect.isfunction)
        if maker.__module__.startswith(networks.__name__)
        and all(
            p.default is not p.empty or p.kind is p.VAR_KEYWORD for p in inspect.signature(maker).parameters.values()
        )
    }
    if name.lower() not in makers or not isinstance(net := makers[name.lower()](), pp.pandapowerNet):
        raise bad_file(name, "is neither a file nor a net of pandapower.networks", suggestion(name, makers))
    return net


def _from_simbench(code: str, scenarios: str) -> pp.pandapowerNet:
    try:
        import simbench
    except ImportError:
        raise bad_file(code, "is a SimBench code", "Install pandapower-upgrade[simbench]") from None
    if code not in (codes := simbench.collect_all_simbench_codes()):
        raise bad_file(code, "SimBench has no such grid", suggestion(code, codes))
    net = simbench.get_simbench_net(code)
    if scenarios in ("cases", "year"):
        store_scenarios(net, *simbench_values(net, "profiles" if scenarios == "year" else "loadcases"))
        NOTES.warning("The scenarios are SimBench's %s.", "year" if scenarios == "year" else "study cases")
    if scenarios != "later":
        del net["profiles"]
    return net
