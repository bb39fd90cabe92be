"""From measured wind speeds to scenarios of the power that wind farms have available."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from pandapower_upgrade.arrays import Floats
from pandapower_upgrade.errors import Findings, bad_argument
from pandapower_upgrade.tables import elements
from pandapower_upgrade.tables.elements import require
from pandapower_upgrade.tables.schema import numbers

CUT_IN, RATED, CUT_OUT = 3.0, 12.0, 25.0  # m/s, of the generic turbine
FASTEST_M_PER_S = 120  # above any wind on record, and below the codes that loggers write for a gap
SHARE: elements.Rule = ("at least 0 and below 1", lambda values: (values >= 0) & (values < 1))


@dataclass(frozen=True)
class WindSpeed:
    """A Weibull distribution of the speed at hub height.

    Args:
        shape: Its shape parameter, which has no unit. 2 is a Rayleigh distribution.
        scale_m_per_s: Its scale parameter, in m/s.
        calm: The share of the time with no wind at all, from 0 to 1.

    Example:
        >>> speed = pp.upgrade.WindSpeed(shape=2.2, scale_m_per_s=9.5)
    """

    shape: float
    scale_m_per_s: float
    calm: float = 0.0

    def __post_init__(self) -> None:
        positive = elements.POSITIVE
        require(shape=(self.shape, positive), scale_m_per_s=(self.scale_m_per_s, positive), calm=(self.calm, SHARE))

    def quantile(self, probability: Any) -> Floats:
        """The speed that the wind stays below for a share of the time.

        Args:
            probability: That share, from 0 to 1, or an array of them.

        Returns:
            The speed for each, in m/s.

        Example:
            >>> median_m_per_s = speed.quantile(0.5)
        """
        windy = np.clip((np.asarray(probability) - self.calm) / (1 - self.calm), 0, 1)
        return stats.weibull_min.ppf(windy, self.shape, scale=self.scale_m_per_s)


def fit_wind(speeds_m_per_s: Any, distribution: str = "weibull") -> WindSpeed:
    """Fit a distribution to measured speeds, by maximum likelihood.

    Args:
        speeds_m_per_s: At hub height, in m/s. Empty values are gaps, and zeros count as calms.
        distribution: "weibull" or "rayleigh".

    Returns:
        The `WindSpeed`.

    Example:
        >>> speed = pp.upgrade.fit_wind([0, 3.1, 5.4, 6.0, 7.7, 9.2, 11.8, 4.5, 8.3, 6.6])
    """
    if distribution not in ("weibull", "rayleigh"):
        raise bad_argument("distribution", f"{distribution!r} is unknown", "Use 'weibull' or 'rayleigh'")
    given = np.ravel(speeds_m_per_s)
    speeds, findings = numbers(given), Findings()
    bad = np.flatnonzero(pd.notna(given) & ~((speeds >= 0) & (speeds <= FASTEST_M_PER_S)))
    problem = f"must be a speed from 0 to {FASTEST_M_PER_S} m/s"
    findings.add_rows("argument speeds_m_per_s", bad.tolist(), None, problem, "Mark gaps with NaN")
    findings.raise_any()
    windy = speeds[speeds > 0]
    if len(np.unique(windy)) < 2:
        raise bad_argument("speeds_m_per_s", "needs at least two different speeds above 0", "Pass a longer record")
    calm = float((speeds == 0).sum() / (speeds >= 0).sum())
    if distribution == "rayleigh":
        return WindSpeed(2.0, float(np.sqrt(np.mean(windy**2))), calm)
    shape, _, scale = stats.weibull_min.fit(windy, floc=0)
    return WindSpeed(float(shape), float(scale), calm)


@dataclass(frozen=True, eq=False)
class WindFarm:
    """Turbines that all see the same wind.

    Args:
        rated_mw: Their rated power in all, in MW.
        speed: The `WindSpeed` at hub height.
        power_curve: Maps speeds in m/s to one turbine's output, in any unit. It is interpolated, and is 0 outside its
            range. The default rises with the cube of the speed from 3 to 12 m/s, and cuts out at 25 m/s.
        wake_loss: The share of their output that they lose, from 0 to 1.

    Example:
        >>> farm = pp.upgrade.WindFarm(80, pp.upgrade.WindSpeed(shape=2.2, scale_m_per_s=9.5))
    """

    rated_mw: float
    speed: WindSpeed
    power_curve: Mapping[float, float] | pd.Series | None = None
    wake_loss: float = 0.15

    def __post_init__(self) -> None:
        require(rated_mw=(self.rated_mw, elements.POSITIVE), wake_loss=(self.wake_loss, SHARE))
        if not isinstance(self.speed, WindSpeed):
            raise bad_argument("speed", f"is a {type(self.speed).__name__}", "Pass a WindSpeed, as fit_wind returns")
        self._curve()

    def _curve(self) -> tuple[Floats, Floats]:
        if self.power_curve is None:
            speeds = np.append(np.linspace(CUT_IN, RATED, 91), CUT_OUT)
            return speeds, np.minimum((speeds**3 - CUT_IN**3) / (RATED**3 - CUT_IN**3), 1)
        pairs = list(self.power_curve.items()) if hasattr(self.power_curve, "items") else []
        speeds, power = (numbers([pair[side] for pair in pairs]) for side in (0, 1))
        sound = np.isfinite([speeds, power]).all() and (speeds >= 0).all() and (power >= 0).all() and power.any()
        if not sound or len(np.unique(speeds)) < max(len(speeds), 2):
            problem = "must map two or more different speeds to outputs of at least 0"
            raise bad_argument("power_curve", problem, "Write it as {3: 0, 12: 3000, 25: 3000}")
        return np.sort(speeds), power[np.argsort(speeds)] / power.max()

    def available_mw(self, speeds_m_per_s: Any) -> Floats:
        """What the farm can feed in.

        Args:
            speeds_m_per_s: A speed or an array of them, in m/s.

        Returns:
            The power at each, in MW.

        Example:
            >>> p_mw = farm.available_mw([4, 8, 12])
        """
        return self.rated_mw * (1 - self.wake_loss) * np.interp(speeds_m_per_s, *self._curve(), left=0, right=0)


def sample_wind(
    farms: Mapping[int, WindFarm], count: int, *, correlation: Any = 0.0, seed: int = 0
) -> dict[tuple[str, str], pd.DataFrame]:
    """Draw equally likely scenarios of wind power.

    Args:
        farms: The `WindFarm` of each sgen, by its index.
        count: How many scenarios.
        correlation: The rank correlation of the speeds, from -1 to 1: one number for all pairs, or a matrix in the
            order of `farms`.
        seed: Of the random numbers. The same seed gives the same result.

    Returns:
        Profiles of `sgen.p_mw`, in MW, for `create_scenarios`.

    Example:
        >>> profiles = pp.upgrade.sample_wind({0: farm}, 100, seed=1)
    """
    if not isinstance(farms, Mapping) or not farms or not all(isinstance(f, WindFarm) for f in farms.values()):
        raise bad_argument("farms", "must map indices of net.sgen to farms", "Write it as {0: WindFarm(...)}")
    require(count=(count, elements.COUNT), seed=(seed, elements.WHOLE))
    normal = np.random.default_rng(int(seed)).standard_normal((int(count), len(farms)))
    shares = stats.norm.cdf(normal @ _copula_root(correlation, list(farms)))
    power = {sgen: farm.available_mw(farm.speed.quantile(shares[:, k])) for k, (sgen, farm) in enumerate(farms.items())}
    return {("sgen", "p_mw"): pd.DataFrame(power)}


def _copula_root(correlation: Any, sgens: list[int]) -> Floats:
    """The symmetric root of the normal correlation that gives these rank correlations."""
    size = len(sgens)
    if isinstance(correlation, pd.DataFrame) and set(correlation.index) == set(correlation.columns) == set(sgens):
        correlation = correlation.loc[sgens, sgens]
    given = np.asarray(correlation, dtype=object)
    ranks = numbers(given.ravel()).reshape(given.shape)
    in_range = bool((np.abs(ranks) <= 1).all())
    ranks = np.where(np.eye(size) == 1, 1, ranks) if not ranks.ndim else ranks
    if (
        not in_range
        or ranks.shape != (size, size)
        or not np.allclose(ranks, ranks.T)
        or np.diag(ranks).min() < 1 - 1e-9
    ):
        problem = f"must be a number from -1 to 1, or a symmetric {size} × {size} matrix of such with a diagonal of 1"
        raise bad_argument("correlation", problem, "Correct it")
    values, vectors = np.linalg.eigh(2 * np.sin(np.pi / 6 * ranks))
    if values.min() < -1e-9:
        raise bad_argument("correlation", "its entries contradict each other", "Give a positive definite matrix")
    return vectors * np.sqrt(np.where(values > 1e-12, values, 0)) @ vectors.T
