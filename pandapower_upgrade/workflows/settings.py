"""The keywords of `plan`, checked before any work starts."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

import numpy as np

from pandapower_upgrade.decomposition.progress import Progress
from pandapower_upgrade.decomposition.workers import check_executor
from pandapower_upgrade.errors import Findings
from pandapower_upgrade.policies.plugins import Plugins
from pandapower_upgrade.tables.elements import suggestion
from pandapower_upgrade.tables.schema import numbers
from pandapower_upgrade.tables.timing import INTEREST

APPROXIMATE = ("dc", "pwl")
BY_MOMENTS = ("moment", "moment-dense", "moment-iv", "moment-iv-dense")
CHOICES = {
    "objective": ("investment", "total"),
    "method": ("auto", "benders", "central", *BY_MOMENTS, *APPROXIMATE),
    "relaxation": ("auto", "soc", "sdp"),
}


@dataclass(frozen=True)
class Settings:
    """See `plan`, which has the same defaults."""

    policy: Any = "power_flow"
    objective: str = "investment"
    method: str = "auto"
    relaxation: str = "auto"
    segments: int = 6
    gap: float = 1e-3
    time_limit_s: float | None = 120
    executor: Any = None
    partial: bool = False
    progress: bool = True
    interest: float = INTEREST
    futures: Mapping[str, float] | None = None
    upgrade_again: bool = False

    def __post_init__(self) -> None:
        self.clock()
        policy, findings = Plugins(self.policy).name, Findings()
        for name, known in CHOICES.items():
            if (value := getattr(self, name)) not in known:
                findings.add(f"argument {name}", None, f"{value!r} is unknown", f"Use one of {', '.join(known)}")
        if not isinstance(self.segments, Integral) or self.segments < 1:
            findings.add("argument segments", None, "must be a whole number of at least 1", "Give a count, such as 6")
        if isinstance(self.interest, bool) or not isinstance(self.interest, Real) or not 0 <= float(self.interest) < 1:
            findings.add("argument interest", None, "must be a share of at least 0 and below 1", "Write 0.05 for 5 %")
        if self.futures is not None and not _are_probabilities(self.futures):
            problem = "must give each future a probability above 0, and these must add up to 1"
            findings.add("argument futures", None, problem, "Write it as {'slow': 0.6, 'fast': 0.4}")
        if self.dispatches:
            asked = "objective 'total'" if self.objective == "total" else f"method {self.method!r}"
            if policy != "opf":
                findings.add("argument policy", None, f"the {asked} rests on the optimal dispatch", "Use policy='opf'")
            if self.partial:
                findings.add("argument partial", None, f"does not go with the {asked}", "Leave one of them out")
        findings.raise_any()
        check_executor(self.executor)

    @property
    def dispatches(self) -> bool:
        """Whether each selection is priced by an optimal power flow."""
        return self.objective == "total" or self.method in (*APPROXIMATE, *BY_MOMENTS)

    def clock(self) -> Progress:
        return Progress(self.gap, self.time_limit_s, self.progress)


def _are_probabilities(futures: Any) -> bool:
    shares = numbers(
        np.array([share for _, share in futures.items()] if hasattr(futures, "items") else [], dtype=object)
    )
    return bool((shares > 0).all() and abs(shares.sum() - 1) < 0.011)  # so that thirds may be written as 0.33


def checked_settings(given: dict[str, Any]) -> dict[str, Any]:
    """Every keyword of `plan`, with its default unless it is given. For the calls that pass them on."""
    findings, known = Findings(), [field.name for field in fields(Settings)]
    for name in given:
        if name not in known:
            findings.add(f"argument {name}", None, "is no setting of plan", suggestion(name, known))
    findings.raise_any()
    return dict(vars(Settings(**given)))
