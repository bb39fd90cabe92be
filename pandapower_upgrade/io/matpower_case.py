"""The tables of a MATPOWER case, checked. Each is a DataFrame whose index is the line in the file."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pandapower_upgrade.io.matpower_arithmetic import Field
from pandapower_upgrade.io.matpower_syntax import Parser
from pandapower_upgrade.io.matpower_tokens import defect

PQ, PV, REFERENCE, ISOLATED = 1, 2, 3, 4
PIECEWISE, POLYNOMIAL = 1, 2
MAX_BUS_NUMBER = 10**8  # pandapower allocates an array of that length
LARGEST, SMALLEST = 1e30, 1e-30  # beyond these, converting units would overflow
_BRANCH = "f_bus t_bus br_r br_x br_b rate_a rate_b rate_c tap shift br_status angmin angmax"
# The columns of each table, and how many of them it must have. The others default to 0.
COLUMNS = {
    "bus": ("bus_i type pd qd gs bs area vm va base_kv zone vmax vmin", 13),
    "gen": ("bus pg qg qmax qmin vg mbase status pmax pmin pc1 pc2 qc1min qc1max qc2min qc2max", 10),
    "branch": (_BRANCH, 11),
    "ne_branch": (f"{_BRANCH} construction_cost", 14),
    "dcline": ("f_bus t_bus status pf pt qf qt vf vt pmin pmax qminf qmaxf qmint qmaxt loss0 loss1", 17),
    "busdc": ("busdc_i grid Pdc Vdc basekVdc Vdcmax Vdcmin", 7),
    "convdc": (
        "busdc_i busac_i type_dc type_ac P_g Q_g islcc Vtar rtf xtf transformer tm bf filter rc xc reactor basekVac "
        "Vmmax Vmmin Imax status LossA LossB LossCrec LossCinv droop Pdcset Vdcset dVdcset Pacmax Pacmin Qacmax Qacmin",
        34,
    ),
    "branchdc": ("fbusdc tbusdc r l c rateA rateB rateC status", 9),
}
OTHER_SPELLING = {"busdc": "dcbus", "convdc": "dcconv", "branchdc": "dcbranch"}
UPPER_LIMITS = ("vmax", "qmax", "pmax", "rate_a", "rate_b", "rate_c", "angmax", "qmaxf", "qmaxt", "rateA")
LOWER_LIMITS = ("vmin", "qmin", "pmin", "angmin", "qminf", "qmint")
UNUSED = ("mbase", "area", "zone", "vm", "pt", "qf", "qt", "rateB", "rateC")
# Fields that would change the optimum.
NOT_MODELLED = ("A", "N", "storage", "switch", "busdc_ne", "convdc_ne", "branchdc_ne", "bus3p")


class Case:
    def __init__(self, data: bytes, source: str) -> None:
        parser = Parser(data, source)
        self.source, self.fields, self.name = source, parser.fields(), parser.name
        for name in ("baseMVA", "bus", "gen", "branch"):
            if name not in self.fields or (not self.fields[name].rows and name != "branch"):
                raise defect(source, None, f"mpc.{name} is missing or empty", "Pass a complete MATPOWER case")
        for name in NOT_MODELLED:
            if name in self.fields and self.fields[name].rows:
                raise defect(source, self.fields[name].line, f"mpc.{name} is not modelled", "Remove it from the case")
        base = self._numbers("baseMVA")
        if base.shape != (1, 1) or not SMALLEST < base[0, 0] < LARGEST:
            raise defect(source, self.fields["baseMVA"].line, "mpc.baseMVA must be a positive number", "Correct it")
        self.base_mva = float(base[0, 0])
        for name, other in OTHER_SPELLING.items():
            if name in self.fields and other in self.fields:
                raise defect(source, self.fields[other].line, f"mpc.{other} repeats mpc.{name}", "Keep one of them")
            if other in self.fields:
                self.fields[name] = self.fields[other]
        self.version = self._version(bool(parser.prefix))
        self.bus, self.gen, self.branch, self.ne_branch, self.dcline, *dc = map(self._table, COLUMNS)
        self.busdc, self.convdc, self.branchdc = dc
        self._check_buses()
        self._check_elements()
        self._check_dc_grids()

    def _version(self, is_struct: bool) -> int:
        """As MATPOWER's loadcase tells it, except that 13 branch columns exist only in version 2."""
        if not is_struct:
            return 1
        if field := self.fields.get("version"):
            if field.rows not in ([["1"]], [["2"]], [[1]], [[2]]):
                raise defect(self.source, field.line, "mpc.version must be '1' or '2'", "Correct it")
            return int(field.rows[0][0])
        gen, branch = (len((self.fields[name].rows or [[]])[0]) for name in ("gen", "branch"))
        return 2 if gen >= 21 or branch in (13, 21) else 1

    @property
    def poles(self) -> int:
        """Of the DC grids. MatACDC calls the field pol."""
        name = "pol" if "pol" in self.fields else "dcpol"
        if name not in self.fields or self._numbers(name).tolist() not in ([[1]], [[2]]):
            line = self.fields.get(name, self.fields["busdc"]).line
            raise defect(self.source, line, f"mpc.{name} must be 1 or 2", "Give the number of poles of the DC grids")
        return int(self._numbers(name)[0, 0])

    def require(self, holds: Any, column: str | None, rule: str, remedy: str = "Correct the value") -> None:
        """`holds` is a Series by line."""
        if not holds.all():
            raise defect(self.source, int(holds.index[~holds.to_numpy()][0]), rule, remedy, column)

    def names(self, table: str) -> list[str | None]:
        field, count = self.fields.get(f"{table}_name"), len(getattr(self, table))
        if field is None or not field.rows:
            return [None] * count
        names = field.rows[0] if len(field.rows) == 1 < count else [row[0] for row in field.rows]
        if len(names) != count:
            problem = f"mpc.{table}_name has {len(names)} names for {count} rows"
            raise defect(self.source, field.line, problem, "Give one name for each row")
        return [str(name).strip() for name in names]

    def costs(self, name: str, elements: int) -> list[tuple[int, int, list[float]]]:
        """Line, model and parameters of each row of a cost table."""
        field, costs = self.fields.get(name, Field(0, [], [], [])), []
        if len(field.rows) not in (0, elements, 2 * elements if name == "gencost" else 0):
            problem = f"mpc.{name} has {len(field.rows)} rows for {elements} elements"
            raise defect(self.source, field.line, problem, "Give one row for each")
        for line, row in zip(field.lines, field.rows, strict=True):
            sound = len(row) >= 4 and all(isinstance(value, float) and abs(value) < LARGEST for value in row)
            count = row[3] * (2 if row[0] == PIECEWISE else 1) if sound and row[3].is_integer() else -1
            if row[0] not in (PIECEWISE, POLYNOMIAL) or not 0 <= count <= len(row) - 4:
                remedy = "Write model 1 or 2, two start-up costs, a count, and that many points or coefficients"
                raise defect(self.source, line, f"this is no row of mpc.{name}", remedy)
            costs.append((line, int(row[0]), row[4 : 4 + int(count)]))
        return costs

    def _numbers(self, name: str) -> np.ndarray:
        field = self.fields[name]
        for line, row in zip(field.lines, field.rows, strict=True):
            if len(row) != len(field.rows[0]):
                problem = f"this row of mpc.{name} has {len(row)} values, and its first has {len(field.rows[0])}"
                raise defect(self.source, line, problem, "Give every row the same columns")
            if str in map(type, row):
                raise defect(self.source, line, f"mpc.{name} holds a text", "Write a number")
        return np.array(field.rows, dtype=float)

    def _table(self, name: str) -> pd.DataFrame:
        columns, needed = COLUMNS[name][0].split(), COLUMNS[name][1]
        if not (field := self.fields.get(name)) or not field.rows:
            return pd.DataFrame(columns=columns, dtype=float)
        values = self._numbers(name)
        if self.version == 1 and name in ("gen", "branch"):
            values = values[:, :needed]  # results follow, where version 2 has capability curves and angle limits
        given = (field.column_names if name in ("ne_branch", *OTHER_SPELLING) and field.column_names else columns)[
            : values.shape[1]
        ]
        if missing := [column for column in columns[:needed] if given.count(column) != 1]:
            raise defect(self.source, field.line, f"mpc.{name} lacks this column", "Add it", missing[0])
        table = np.column_stack([values[:, given.index(c)] if c in given else np.zeros(len(values)) for c in columns])
        endless = np.where(np.isin(columns, UPPER_LIMITS), table > 0, (table < 0) & np.isin(columns, LOWER_LIMITS))
        for row, at in np.argwhere(~((np.abs(table) < LARGEST) | endless | np.isin(columns, UNUSED))):
            raise defect(self.source, field.lines[row], "must be a finite number", "Correct the value", columns[at])
        return pd.DataFrame(np.where(np.abs(table) < SMALLEST, 0.0, table), field.lines, columns)

    def _check_buses(self) -> None:
        bus = self.bus
        whole = (bus.bus_i % 1 == 0) & bus.bus_i.between(0, MAX_BUS_NUMBER)
        self.require(whole, "bus_i", f"must be a whole number from 0 to {MAX_BUS_NUMBER:,}")
        self.require(~bus.bus_i.duplicated(), "bus_i", "this bus number is used twice")
        self.require(bus.type.isin([PQ, PV, REFERENCE, ISOLATED]), "type", "must be 1, 2, 3 or 4")
        self.require(bus.base_kv >= 0, "base_kv", "must not be negative")
        self.require((bus.vmin <= bus.vmax) & (bus.vmax >= 0), "vmax", "lies below vmin or 0")
        for table in (self.gen, self.branch, self.ne_branch, self.dcline):
            for column in table.columns.intersection(["bus", "f_bus", "t_bus"]):
                self.require(table[column].isin(bus.bus_i), column, "there is no such bus in mpc.bus")

    def _check_dc_grids(self) -> None:
        bus, converter, branch = self.busdc, self.convdc, self.branchdc
        whole = (bus.busdc_i % 1 == 0) & bus.busdc_i.between(0, MAX_BUS_NUMBER)
        self.require(whole & ~bus.busdc_i.duplicated(), "busdc_i", "must be a whole number, and used once")
        self.require((bus.Vdcmin <= bus.Vdcmax) & (bus.Vdcmax > 0), "Vdcmax", "lies below Vdcmin or 0")
        self.require(bus.basekVdc >= 0, "basekVdc", "must not be negative")
        self.require(converter.busac_i.isin(self.bus.bus_i), "busac_i", "there is no such bus in mpc.bus")
        for table, column in ((converter, "busdc_i"), (branch, "fbusdc"), (branch, "tbusdc")):
            self.require(table[column].isin(bus.busdc_i), column, "there is no such DC bus")
        kv = dict(zip(bus.busdc_i, bus.basekVdc, strict=True))
        self.require(branch.fbusdc.map(kv) == branch.tbusdc.map(kv), "tbusdc", "its buses differ in basekVdc")
        self.require(converter.islcc == 0, "islcc", "line-commutated converters are not modelled", "Use mpc.dcline")
        for table, names in ((converter, "basekVac Vmmax Imax"), (branch, "r")):
            for column in names.split():
                self.require(table[column] > 0, column, "must be positive")
        for table, names in ((converter, "rtf xtf rc xc tm LossA LossB LossCinv"), (branch, "rateA")):
            for column in names.split():
                self.require(table[column] >= 0, column, "must not be negative")
        for stem in ("Vm", "Pac", "Qac"):
            self.require(converter[f"{stem}min"] <= converter[f"{stem}max"], f"{stem}max", f"lies below {stem}min")

    def _check_elements(self) -> None:
        for table in (self.branch, self.ne_branch):
            remedy = "Merge its buses, or give it a small reactance"
            self.require((table.br_r != 0) | (table.br_x != 0), "br_x", "the branch has no impedance", remedy)
            for column in ("tap", "rate_a"):
                self.require(table[column] >= 0, column, "must not be negative")
        self.require(self.ne_branch.construction_cost >= 0, "construction_cost", "must not be negative")
        gen = self.gen
        sloped = (gen.pc1 != gen.pc2) & ((gen.qc1min != gen.qc2min) | (gen.qc1max != gen.qc2max)) & (gen.status > 0)
        self.require(~sloped, "pc1", "capability curves are not modelled", "Set the columns pc1 to qc2max to 0")
