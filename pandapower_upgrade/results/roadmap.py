"""What a plan over several years adds to a plan: its stages, and what is in place at each."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pandapower_upgrade.arrays import Bools
from pandapower_upgrade.errors import bad_argument, listing
from pandapower_upgrade.results import summary
from pandapower_upgrade.results.changes import Change, build, changes_of, is_built
from pandapower_upgrade.results.fingerprint import BUILD, fingerprint
from pandapower_upgrade.tables.controllers import CONTROLLER
from pandapower_upgrade.tables.edits import view
from pandapower_upgrade.tables.elements import suggestion
from pandapower_upgrade.tables.options import tabulate
from pandapower_upgrade.tables.schedule import Schedule
from pandapower_upgrade.tables.stages import Stage, Stages
from pandapower_upgrade.tables.years import given_year
from pandapower_upgrade.wording import amount, counted


class Roadmap(NamedTuple):
    stages: Stages
    interest: float
    upgrade_again: bool
    changes: list[list[Change]]  # by stage: all that is in place then, as changes to the net of today
    fingerprints: Sequence[str] = ()  # of the net at each stage

    @property
    def settings(self) -> dict[str, Any]:
        """The keywords of `plan` that give the same stages."""
        return {"interest": self.interest, "futures": self.stages.futures or None, "upgrade_again": self.upgrade_again}

    @property
    def certain(self) -> list[Change]:
        """The changes that are made whichever future comes."""
        return self.changes[0 if len(self.stages.futures) > 1 else -1]

    def stage(self, until: Any, future: Any) -> int | None:
        """The last stage up to that year, in that future. None if it lies before the first."""
        year, futures = given_year("until", until), list(self.stages.futures)
        if future is not None and future not in futures:
            remedy = suggestion(future, futures) if futures else "Leave it out"
            raise bad_argument("future", f"{future!r} is no future of this plan", remedy)
        reached = [n for n, own in enumerate(self.stages) if not own.year > year]
        if future is None and len(futures) > 1 and len(reached) > 1:
            first = self.stages[0].year
            remedy = f"Name one of {listing(map(repr, futures))}, or build only the first year with until={first}"
            raise bad_argument("future", f"what to build after {first} depends on it", remedy)
        return max((n for n in reached if future is None or self.stages[n].future in (None, future)), default=None)

    def with_fingerprints(self, net: pandapowerNet) -> Roadmap:
        found = []
        for own in self.changes:
            built = view(net)
            built.update({et: net[et].copy() for et in (*BUILD, *(change.et for change in own))})
            built["std_types"] = {et: dict(types) for et, types in net.std_types.items()}
            build(built, [change for change in own if change.et != CONTROLLER])
            found.append(fingerprint(built))
        return self._replace(fingerprints=found)

    def reached(self, net: pandapowerNet, stage: int) -> int | None:
        """The last stage on the way to this one that the net has built in already."""
        known, on_the_way = fingerprint(net), np.flatnonzero(self.stages.leads_to[: len(self.fingerprints), stage])
        for before in on_the_way[::-1].tolist():
            own = [change for change in self.changes[before] if change.values]
            if own and self.fingerprints[before] == known and all(is_built(net, change) for change in own):
                return before
        return None

    def stage_of(self, measures: pd.DataFrame) -> np.ndarray:
        """Of each row of `Plan.selected`."""
        number = {stage[:2]: n for n, stage in enumerate(self.stages)}
        return np.array([number[key] for key in _when(measures)], dtype=np.int64)

    def selection(self, schedule: Schedule, measures: pd.DataFrame) -> Bools:
        """`Plan.selected` as the search sees it."""
        built = np.zeros((len(self.stages), schedule.count), dtype=bool)
        built[self.stage_of(measures), schedule.offered.index.get_indexer(measures.index)] = True
        return schedule.following(built)

    def spending(self, measures: pd.DataFrame) -> pd.DataFrame:
        """A row for each stage: year, future, probability, measures, cost and present_value."""
        stage, count = self.stage_of(measures), len(self.stages)
        cost = np.bincount(stage, measures.cost, count).astype(float)
        return pd.DataFrame(list(self.stages)).assign(
            measures=np.bincount(stage, minlength=count),
            cost=cost,
            present_value=cost * self.stages.discount(self.interest),
        )

    def present_value(self, measures: pd.DataFrame) -> float:
        """In expectation."""
        return float(self.stages.weights(self.interest)[self.stage_of(measures)] @ measures.cost)

    def headline(self, measures: pd.DataFrame, cost: float) -> str:
        if len(self.stages.futures) < 2:
            return f"{counted(len(measures), 'measure')} at a present value of {amount(cost)}"
        now = measures[measures.year == self.stages[0].year]
        built = f"{counted(len(now), 'measure')} for {amount(now.cost.sum())}" if len(now) else "nothing"
        expected = f"The expected present value is {amount(cost)}"
        return f"build {built} in {self.stages[0].year}, whichever future comes. {expected}"

    def table(self, measures: pd.DataFrame) -> summary.SummaryTable:
        spent = self.spending(measures)
        cells = {"year": spent.year.map(str)}
        if self.stages.futures:
            cells |= {"future": spent.future.fillna("all"), "probability": spent.probability.map("{:.0%}".format)}
        cells |= {"measures": spent.measures.map(str), "cost": spent.cost.map(amount)}
        cells["present value"] = spent.present_value.map(amount)
        title = f"Spending, and its value in {self.stages[0].year} at {100 * self.interest:g} % interest"
        return summary.SummaryTable(
            title, pd.DataFrame(cells), None, ("probability", "measures", "cost", "present value")
        )


def _when(measures: pd.DataFrame) -> list[tuple[int, str | None]]:
    futures = [name if isinstance(name, str) else None for name in measures.get("future", [None] * len(measures))]
    return list(zip(measures.year.tolist(), futures, strict=True))


def dates(measures: pd.DataFrame) -> list[str]:
    """The year and the future of each measure, as text. Empty without years."""
    return [str(Stage(*when)) for when in _when(measures)] if "year" in measures else [""] * len(measures)


def roadmap_of(net: pandapowerNet, schedule: Schedule, selected: Bools) -> Roadmap:
    changes = [changes_of(net, schedule.offered, there) for there in schedule.in_place(selected)]
    return Roadmap(schedule.stages, schedule.timing.interest, schedule.timing.upgrade_again, changes)


def dated_measures(net: pandapowerNet, schedule: Schedule, selected: Bools, reasons: dict[int, str]) -> pd.DataFrame:
    """`Plan.selected`, in the order of the stages. An option that several futures build has a row for each."""
    built, stages = schedule.built(selected), schedule.stages
    (stage, option), ever = np.nonzero(built), built.sum(axis=0) > 0
    frame = tabulate(net, schedule.offered.subset(ever)).iloc[np.cumsum(ever)[option] - 1]
    frame = frame.assign(year=stages.years[stage])
    if stages.futures:
        frame["future"] = np.array([own.future for own in stages], dtype=object)[stage]
    return frame.assign(
        present_value=frame.cost.to_numpy() * stages.discount(schedule.timing.interest)[stage],
        reason=np.array([reasons.get(column, "") for column in np.flatnonzero(built).tolist()], dtype=object),
    )
