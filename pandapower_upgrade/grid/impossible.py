"""Names the cells for which pandapower's conversion fails, since its own errors name no element."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from pandapower import pandapowerNet

from pandapower_upgrade.arrays import Bools
from pandapower_upgrade.errors import Findings, InputError
from pandapower_upgrade.tables.schema import column

Defect = tuple[str, str, Bools, str]  # table, column, rows, problem
REMEDY = "Correct it in the table, or in the option or scenario that sets it"


@contextmanager
def naming_the_cause(net: pandapowerNet) -> Iterator[None]:
    try:
        yield
    except (ArithmeticError, UserWarning, ValueError) as error:
        findings = Findings()
        for et, name, rows, problem in (*_transformers(net), *_loads(net)):
            findings.add_rows(f"net.{et}", net[et].index[rows], name, problem, REMEDY)
        if not findings:
            problem = f"pandapower cannot model it ({' '.join(str(error).split())})"
            findings.add("argument net", None, problem, "Correct that, so that pp.runpp(net) runs")
        raise InputError(findings) from error


def _transformers(net: pandapowerNet) -> Iterator[Defect]:
    for et, windings in (("trafo", [""]), ("trafo3w", ["_hv", "_mv", "_lv"])):
        frame = net[et]
        for vk, vkr in ((f"vk{side}_percent", f"vkr{side}_percent") for side in windings):
            whole = np.abs(column(frame, vk))
            yield et, vk, whole == 0, "is 0, so the transformer has no impedance"
            yield et, vkr, (whole > 0) & (np.abs(column(frame, vkr)) > whole), f"exceeds {vk}, of which it is a part"
        for name in ("pfe_kw", "i0_percent", "leakage_resistance_ratio_hv", "leakage_reactance_ratio_hv"):
            yield et, name, ~np.isfinite(column(frame, name)) & (name in frame), "must be a finite number"
        tabled = column(frame, "tap_dependency_table") == 1
        unnamed = tabled & np.isnan(column(frame, "id_characteristic_table"))
        yield et, "id_characteristic_table", unnamed, "is empty, though tap_dependency_table is set"
        if "tap_changer_type" in frame:
            both = (column(frame, "tap_step_percent", 0) != 0) & (column(frame, "tap_step_degree", 0) != 0)
            ideal = frame.tap_changer_type.isin(["Ideal"]).to_numpy() & ~tabled
            yield et, "tap_step_degree", both & ideal, "an ideal phase shifter takes this or tap_step_percent, not both"


def _loads(net: pandapowerNet) -> Iterator[Defect]:
    for impedance, current in ((f"const_z_{part}_percent", f"const_i_{part}_percent") for part in "pq"):
        too_much = column(net.load, impedance, 0) + column(net.load, current, 0) > 100
        yield "load", impedance, too_much, f"with {current} it adds up to more than 100"
