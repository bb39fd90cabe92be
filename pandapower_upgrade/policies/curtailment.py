"""The policy that cuts static generators where a scenario needs it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np
import pandapower as pp

from pandapower_upgrade.arrays import Bools, Floats, Ints
from pandapower_upgrade.errors import Findings, UnsupportedError, listing
from pandapower_upgrade.grid.study import Study
from pandapower_upgrade.grid.wiring import Switching
from pandapower_upgrade.operation.power_flow import Flow
from pandapower_upgrade.operation.switched import SwitchedFlows
from pandapower_upgrade.policies import power_flow
from pandapower_upgrade.policies.freedom import Free, positions
from pandapower_upgrade.policies.hookspecs import hookimpl
from pandapower_upgrade.policies.least_curtailment import Allowance, LeastCurtailment
from pandapower_upgrade.policies.limits import Limits
from pandapower_upgrade.tables.contingencies import refuse_resupply
from pandapower_upgrade.tables.scenarios import Profile
from pandapower_upgrade.tables.schema import numbers

DEFAULT_ENERGY_SHARE = 0.03
_CURTAILED: WeakKeyDictionary[Study, dict[Curtailment, Study]] = WeakKeyDictionary()
_OPTIMISERS: WeakKeyDictionary[Study, dict[Curtailment, LeastCurtailment]] = WeakKeyDictionary()


@dataclass(frozen=True)
class _ByRule:
    """The power flow as given, and with all cut that may be where that fails."""

    study: Study
    as_given: SwitchedFlows
    cut: SwitchedFlows

    def __call__(self, selected: Bools, cases: Ints) -> Flow:
        flow = self.as_given(selected, cases)
        if len(failed := self._failed(flow, selected, cases)):
            flow.values[:, failed], flow.solved[failed] = self.cut(selected, cases[failed])[:2]
        return flow

    def switched(self, selected: Bools, cases: Ints, switchings: Sequence[Switching]) -> Flow:
        flow = self.as_given.switched(selected, cases, switchings)
        if len(failed := self._failed(flow, selected, cases)):
            again = self.cut.switched(selected, cases[failed], [switchings[lane] for lane in failed])
            flow.values[:, failed], flow.solved[failed] = again[:2]
        return flow

    def _failed(self, flow: Flow, selected: Bools, cases: Ints) -> Ints:
        return np.flatnonzero(~(flow.solved & Limits.of(self.study, cases[0], selected).hold(flow.values)))


@dataclass(frozen=True)
class Curtailment:
    """A policy: where a scenario breaks a limit, static generators are cut as far as allowed.

    With neither share, 3 % of the energy may be cut.

    Args:
        max_power_share: The most that a generator loses in any one scenario, from 0 to 1.
        max_energy_share: The most that it loses over all scenarios, by their weights, from 0 to 1. The rule cuts only
            its peaks, above a cap that would lose that share if it always applied.
        sgens: The indices of the generators that can be cut. By default all.
        by: "rule", or "opf" for an optimal power flow that decides in each scenario which generators are cut and how
            far. That cuts the least energy in all, and `max_energy_share` limits what each generator really loses.

    Example:
        >>> plan = pp.upgrade.plan(net, policy=pp.upgrade.Curtailment(max_power_share=0.3))
    """

    max_power_share: float | None = None
    max_energy_share: float | None = None
    sgens: Iterable[int] | None = None
    by: str = "rule"

    _models_devices = True

    def __post_init__(self) -> None:
        findings = Findings()
        for name in ("max_power_share", "max_energy_share"):
            if (share := getattr(self, name)) is not None and not 0 <= numbers([share])[0] <= 1:
                findings.add(f"argument {name}", None, "must lie between 0 and 1", "Give a share, as 0.03 for 3 %")
        if self.by not in ("rule", "opf"):
            findings.add("argument by", None, f"{self.by!r} is unknown", "Use 'rule' or 'opf'")
        findings.raise_any()
        if self.max_power_share is None and self.max_energy_share is None:
            object.__setattr__(self, "max_energy_share", DEFAULT_ENERGY_SHARE)
        if self.sgens is not None:
            object.__setattr__(self, "sgens", tuple(self.sgens) if np.iterable(self.sgens) else (self.sgens,))

    def __str__(self) -> str:
        shares = [(self.max_power_share, "power"), (self.max_energy_share, "energy")]
        most = " and ".join(f"{100 * share:g} % of {what}" for share, what in shares if share is not None)
        where = "" if self.sgens is None else f" at sgen {listing(self.sgens) or None}"
        return f"curtailment of up to {most}{where}{' by OPF' if self.by == 'opf' else ''}"

    @hookimpl
    def upgrade_operate(self, net: pp.pandapowerNet, study: Study, case: int, selected: Bools) -> bool:
        if self.by == "opf":
            optimiser, scaling = self._optimiser(study), numbers(net.sgen.scaling).copy()
            scaling[optimiser.allowance.sgens] *= 1 - optimiser.shares(selected, np.array([case]))[:, 0]
            net.sgen["scaling"] = scaling
            return power_flow.upgrade_operate(net, study)
        try:
            runs = power_flow.upgrade_operate(net, study)
            if runs and Limits.of_net(study, case, net).hold(study.monitors.read(net)[:, None])[0]:
                return True
        except pp.LoadflowNotConverged:
            pass
        net.sgen["scaling"] = self._scaling(net, study, case)
        return power_flow.upgrade_operate(net, study)

    @hookimpl
    def upgrade_declare(self, net: pp.pandapowerNet, study: Study, case: int) -> list[Free]:
        both = self._scaling(net, study, case), numbers(net.sgen.scaling)
        return [Free("sgen", "scaling", None, np.minimum(*both), np.maximum(*both))]

    @hookimpl
    def upgrade_prepare(self, study: Study) -> Callable[[Bools, Ints], Flow] | None:
        as_given, cut = power_flow.upgrade_prepare(study), power_flow.upgrade_prepare(self._cut(study))
        if as_given is None or cut is None:
            if self.by == "opf":
                findings, problem = Findings(), "curtailment by OPF does not model converters and FACTS"
                findings.add("argument by", None, problem, "Use 'rule', or the policy 'opf'")
                findings.raise_any(UnsupportedError)
            return None
        if self.by == "opf":
            refuse_resupply(study.contingencies, "curtailment by OPF", "Use by='rule'")
            return self._optimiser(study)
        return _ByRule(study, as_given, cut)

    @hookimpl
    def upgrade_modes(self, study: Study) -> list[Study] | None:
        return None if power_flow.uses_devices(study) or self.by == "opf" else [study, self._cut(study)]

    def _cut(self, study: Study) -> Study:
        known = _CURTAILED.setdefault(study, {})
        if self not in known:
            known[self] = self._curtailed(study)
        return known[self]

    def _optimiser(self, study: Study) -> LeastCurtailment:
        known = _OPTIMISERS.setdefault(study, {})
        if self not in known:
            known[self] = LeastCurtailment(
                _scaled(study, study.scenarios.values(study.net, "sgen", "scaling")), self._allowance(study)
            )
        return known[self]

    def _scaling(self, net: pp.pandapowerNet, study: Study, case: int) -> Floats:
        profile = self._cut(study).scenarios.profiles["sgen", "scaling"]
        scaling = numbers(net.sgen.scaling).copy()
        scaling[profile.rows] = profile.values[:, study.scenario_of(case)]
        return scaling

    def _curtailed(self, study: Study) -> Study:
        """The study with every generator cut as far as allowed. P and Q fall together."""
        allowance, scaling = self._allowance(study), study.scenarios.values(study.net, "sgen", "scaling")
        scaling[allowance.sgens] *= 1 - allowance.most
        return _scaled(study, scaling)

    def _allowance(self, study: Study) -> Allowance:
        findings, resized = Findings(), {"p_mw", "scaling"}
        options = [e.option for e in study.options.edits if e.et == "sgen" and not resized.isdisjoint(e.values)]
        problem, remedy = (
            "it resizes an sgen, which curtailment does not model",
            "Offer in_service=True on a second sgen",
        )
        findings.add_rows("net.upgrade_option", study.options.index[options], None, problem, remedy)
        if self.by == "opf" and self.max_energy_share is not None and len(study.scenarios.periods()) > 1:
            problem = "curtailment by OPF does not keep apart the energy of several years or futures"
            findings.add("argument max_energy_share", None, problem, "Use by='rule', or only max_power_share")
        findings.raise_any(UnsupportedError)

        scaling = study.scenarios.values(study.net, "sgen", "scaling")
        rows = np.unique(positions(study.net, "sgen", self.sgens, "is to be curtailed, but does not exist"))
        power = (study.scenarios.values(study.net, "sgen", "p_mw")[rows] * scaling[rows]).clip(0)
        if ("sgen", "in_service") in study.scenarios.profiles:
            running = study.scenarios.values(study.net, "sgen", "in_service")[rows]
            power *= np.where(running.any(axis=1, keepdims=True), running, 1)
        floor = power * (1 - (1 if self.max_power_share is None else self.max_power_share))
        weights, energy = study.scenarios.weights, np.full(len(rows), np.inf)
        if self.max_energy_share is not None:
            energy = self.max_energy_share * power @ weights
            if self.by == "opf":  # all of it could go in one scenario
                floor = np.maximum(floor, power - energy[:, None] / np.maximum(weights, 1e-100))
            else:
                for own in study.scenarios.periods():  # each year has its own energy
                    caps = [_cap(series[own], weights[own], self.max_energy_share) for series in power]
                    floor[:, own] = np.maximum(floor[:, own], np.minimum(power[:, own], np.reshape(caps, (-1, 1))))
        return Allowance(rows, power, 1 - np.divide(floor, power, out=np.ones_like(power), where=power > 0), energy)


def _scaled(study: Study, scaling: Floats) -> Study:
    profiles = study.scenarios.profiles | {("sgen", "scaling"): Profile(np.arange(len(scaling)), scaling, True)}
    return study.with_scenarios(replace(study.scenarios, profiles=profiles))


def _cap(power: Floats, weights: Floats, share: float) -> float:
    """The level above which the given share of the energy lies."""
    order = np.argsort(-power)
    levels = np.append(power[order], 0)
    lost = np.concatenate([[0], np.cumsum(-np.diff(levels) * np.cumsum(weights[order]))])
    return float(np.interp(share * lost[-1], lost, levels)) if share * lost[-1] > 0 else float(levels[0])
