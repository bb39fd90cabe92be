"""The converter station: transformer, filter, phase reactor and valves. A STATCOM is one without a DC grid.

The chain is radial, so the branch-flow equations describe it exactly, without angles. All is in per unit.
"""

from __future__ import annotations

from typing import Any, NamedTuple, Protocol

import numpy as np
from pandapower import pandapowerNet

from pandapower_upgrade.arrays import Complexes, Floats
from pandapower_upgrade.grid.circuit import HIGHEST_VM_PU, LOWEST_VM_PU
from pandapower_upgrade.grid.devices.algebra import Affine, Statement
from pandapower_upgrade.tables.elements import DC_LINK, max_loading
from pandapower_upgrade.tables.schema import column, numbers

MODULATION = 2 * np.sqrt(2 / 3)  # peak phase voltage over half the DC voltage, if line and DC voltage are equal
USUAL_REACTANCE_PU = 0.15  # on a station's own rating; it gives a scale to one that has none
# The linear loss takes √(I² + (this share of the rating)²) for I, which has a derivative at no load.
ROUNDED_CORNER = 1e-4
# Newton's method overshoots that corner, so a slack widens it while the interior-point solver is under way. Its cost
# drives it out: under a negative price as large as any cost, the loss is that of a current of at least
# 1 / (2 · PENALTY) of the rating. A higher penalty stalls the solver on the PGLib cases.
WIDEST_CORNER, PENALTY = 1.0, 5.0


class Stations(NamedTuple):
    ratio: Floats
    trafo: Complexes  # impedances
    reactor: Complexes
    filter: Floats  # susceptance
    losses: Floats  # (n, 3): constant, linear and quadratic in the current
    r_dc: Floats
    g_dc: Floats
    rating: Floats  # current at 100 % loading, or inf
    max_loading: Floats
    max_s: Floats  # this and the next three hold at the valves, and are infinite where there is no limit
    p_limits: Floats  # (n, 2)
    q_limits: Floats
    vm_limits: Floats
    modulation_limits: Floats
    modulation: Floats  # when both voltages are 1 p.u.
    link_limits: Floats  # (n, 2): on the voltage of a STATCOM's DC link

    @property
    def max_current(self) -> Floats:
        """Through the valves. Without a rating, it is what the highest voltages can drive."""
        with np.errstate(divide="ignore"):
            driven = 2 * HIGHEST_VM_PU / np.abs(self.trafo + self.reactor)
        return np.where(np.isfinite(self.rating), self.rating * self.max_loading, driven)

    @property
    def max_grid_current(self) -> Floats:
        return self.max_current + HIGHEST_VM_PU * np.abs(self.filter)

    def link_w(self, w: Floats) -> Floats:
        """The lowest squared voltage of a STATCOM's DC link from which the valves can make this one."""
        return np.clip(w * (self.modulation / self.modulation_limits[:, 1]) ** 2, *self.link_limits.T**2)

    @property
    def scale(self) -> Floats:
        return np.where(np.isfinite(self.rating), 1, USUAL_REACTANCE_PU / (2 * HIGHEST_VM_PU)) * self.max_current


def read_stations(net: pandapowerNet, et: str) -> Stations:
    """All rows of `net.vsc` or `net.ssc`."""
    frame, mva = net[et], net.sn_mva
    kv, own = numbers(net.bus.vn_kv.loc[frame.bus]), frame if et == "vsc" else frame.filter(items=DC_LINK)
    kv_dc = numbers(net.bus_dc.vn_kv.loc[frame.bus_dc]) if et == "vsc" else column(own, "vn_dc_kv")
    lowest_link, highest_link = column(own, "min_vm_dc_pu"), column(own, "max_vm_dc_pu")
    lowest_link = np.where(np.isnan(lowest_link), np.fmin(highest_link, 1), lowest_link)
    highest_link = np.where(np.isnan(highest_link), np.fmax(lowest_link, 1), highest_link)
    kv_dc = np.where(np.isnan(kv_dc), MODULATION * kv, kv_dc)
    ohm, ka = kv**2 / mva, mva / (np.sqrt(3) * kv)

    def limits(name: str, unit: float = 1.0) -> Floats:
        return np.column_stack([column(own, f"min_{name}", -np.inf), column(own, f"max_{name}", np.inf)]) / unit

    losses = [column(own, name, 0) * ka**k for k, name in enumerate(("loss_mw", "loss_mw_per_ka", "loss_mw_per_ka2"))]
    return Stations(
        ratio=column(own, "trafo_ratio", 1),
        trafo=np.asarray(column(own, "trafo_r_ohm", 0) + 1j * column(own, "trafo_x_ohm", 0)) / ohm,
        reactor=np.asarray(numbers(frame.r_ohm) + 1j * numbers(frame.x_ohm)) / ohm,
        filter=column(own, "filter_mvar", 0) / mva,
        losses=np.column_stack(losses) / mva,
        r_dc=column(own, "r_dc_ohm", 0) * mva / kv_dc**2,
        g_dc=column(own, "pl_dc_mw", 0) / mva,
        rating=column(frame, "sn_mva", np.inf) / mva,
        max_loading=max_loading(frame),
        max_s=column(own, "max_s_mva", np.inf) / mva,
        p_limits=limits("p_mw", mva),
        q_limits=limits("q_mvar", mva),
        vm_limits=limits("vm_pu"),
        modulation_limits=limits("modulation"),
        modulation=MODULATION * np.where(np.isnan(valve_kv := column(own, "vn_valve_kv")), kv, valve_kv) / kv_dc,
        link_limits=np.column_stack([lowest_link, highest_link]),
    )


class ValveState(NamedTuple):
    """At the valves: arrays of numbers, or expressions."""

    w: Any  # squared voltage
    p: Any  # drawn from the AC side
    q: Any
    squared_current: Any
    p_dc: Any  # drawn from the DC bus; for a STATCOM it must be 0
    w_dc: Any  # behind the DC resistance


class StationLaws(Protocol):
    """The three steps of the model that are not linear."""

    def squared_current(self, w: Any, p: Any, q: Any, most: Floats, r: Floats) -> Any: ...

    def current(self, squared: Any, p: Any, q: Any) -> Any: ...

    def squared_dc_current(self, w_dc: Any, sent: Any) -> Any: ...


def follow(stations: Stations, w: Any, p: Any, q: Any, w_dc: Any, laws: StationLaws) -> ValveState:
    """From the squared voltages of the two buses and the power drawn from the AC bus, to the valves."""
    w, (constant, linear, quadratic) = w / stations.ratio**2, stations.losses.T
    for z, b, most, valves in (
        (stations.trafo, stations.filter, stations.max_grid_current, 0.0),
        (stations.reactor, 0.0, stations.max_current, quadratic),
    ):
        squared = laws.squared_current(w, p, q, most, z.real + valves)
        w = w - 2 * (z.real * p + z.imag * q) + np.abs(z) ** 2 * squared
        p, q = p - z.real * squared, q - z.imag * squared + b * w
    sent = p - constant - linear * laws.current(squared, p, q) - quadratic * squared
    squared_dc, r = laws.squared_dc_current(w_dc, sent), stations.r_dc
    arrives = sent - r * squared_dc
    return ValveState(w, p, q, squared, stations.g_dc * w_dc - arrives, w_dc + 2 * r * arrives + r**2 * squared_dc)


class Evaluated(NamedTuple):
    """The laws on numbers."""

    stations: Stations

    def squared_current(self, w: Floats, p: Floats, q: Floats, most: Floats, r: Floats) -> Floats:
        return (p**2 + q**2) / w

    def current(self, squared: Floats, p: Floats, q: Floats) -> Floats:
        return np.sqrt(squared + (ROUNDED_CORNER * self.stations.scale) ** 2)

    def squared_dc_current(self, w_dc: Floats, sent: Floats) -> Floats:
        return (2 * sent / (np.sqrt(w_dc) + np.sqrt(np.maximum(w_dc + 4 * self.stations.r_dc * sent, 0)))) ** 2


class Stated(NamedTuple):
    """The laws as constraints. Squares get a box around 0: the AC solver starts in its middle, far from its ends."""

    stations: Stations
    statement: Statement
    price: float  # the highest marginal cost

    def squared_current(self, w: Affine, p: Affine, q: Affine, most: Floats, r: Floats) -> Affine:
        scale = self.stations.scale
        squared = self.statement.variable(-(most**2), most**2, scale**2)
        self.statement.product(w, squared / scale**2, p / scale, q / scale, exact=True, loss=r * scale**2)
        return squared

    def current(self, squared: Affine, p: Affine, q: Affine) -> Affine:
        """Only where there is a linear loss. The cone and the secant keep a relaxation from taking it as 0."""
        at = np.flatnonzero(self.stations.losses[:, 1])
        scale, state = self.stations.scale[at], self.statement
        most = 1.01 * self.stations.max_current[at] / scale
        current, square = state.variable(0 * most, most), squared[at] / scale**2 + ROUNDED_CORNER**2
        cost = PENALTY * self.price * self.stations.losses[at, 1] * scale
        state.product(
            square + state.variable(0 * most, 0 * most + WIDEST_CORNER**2, cost=cost), 1, current, 0, exact=True
        )
        highest = 1.001 * np.minimum(self.stations.vm_limits[at, 1], HIGHEST_VM_PU)
        state.product(highest * current, highest * current, p[at] / scale, q[at] / scale, exact=False)
        state.nonnegative(most * current - square)
        return (current * scale).summed(at, len(squared))

    def squared_dc_current(self, w_dc: Affine, sent: Affine) -> Affine:
        stations, at = self.stations, np.flatnonzero(self.stations.r_dc)
        most, scale = stations.max_current[at], stations.scale[at]
        most = (HIGHEST_VM_PU * most + (stations.losses[at] * most[:, None] ** np.arange(3)).sum(axis=1)) / LOWEST_VM_PU
        squared = self.statement.variable(-(most**2), most**2, scale**2)
        arrives = sent[at] - stations.r_dc[at] * squared
        self.statement.product(
            w_dc[at], squared / scale**2, arrives / scale, 0.0, exact=True, loss=stations.r_dc[at] * scale**2
        )
        return squared.summed(at, len(sent))


def state_stations(laws: Stated, w: Affine, p: Affine, q: Affine, w_dc: Affine) -> ValveState:
    """The equations and all limits."""
    stations, statement, _ = laws
    state = follow(stations, w, p, q, w_dc, laws)
    for value, limits in ((state.p, stations.p_limits), (state.q, stations.q_limits)):
        statement.between(value, limits[:, 0], limits[:, 1], stations.scale)
    low, high = stations.vm_limits.clip(0, HIGHEST_VM_PU).T
    statement.between(state.w, np.where(low > 0, low**2, -np.inf), high**2)
    at = np.isfinite(stations.max_s)
    statement.product(1.0, 1.0, state.p[at] / stations.max_s[at], state.q[at] / stations.max_s[at], exact=False)
    for sign, limit in zip((1, -1), stations.modulation_limits.T, strict=True):
        at = np.isfinite(limit)
        statement.nonnegative(sign * (state.w[at] * stations.modulation[at] ** 2 - state.w_dc[at] * limit[at] ** 2))
    return state


def inner_voltage(stations: Stations, voltage: Complexes, power: Complexes) -> Complexes:
    """The phasor at the valves, from that of the AC bus and the power drawn there."""
    voltage = voltage / stations.ratio
    current = np.conj(power / voltage)
    at_filter = voltage - stations.trafo * current
    return at_filter - stations.reactor * (current - 1j * stations.filter * at_filter)
