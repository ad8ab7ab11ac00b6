"""Simulation designs with a known Lambda: those of Gefang, Hall and Tavlas, and a two-equation system."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_sw._typing import Array, Seed
from pymc_sw.inputs.messages import check_count


def _ring(n: int, reach: int, values: Array | float = 1.0) -> Array:
    """Row-standardised links to the ``reach`` units ahead and behind, on a circle."""
    check_count("n", n, 2 * reach + 1)
    gap = np.abs(np.subtract.outer(np.arange(n), np.arange(n)))
    w = values * ((gap > 0) & (np.minimum(gap, n - gap) <= reach))
    return w / w.sum(axis=1, keepdims=True)


def _table(columns: dict[str, Array]) -> pd.DataFrame:
    time, unit = np.indices(next(iter(columns.values())).shape)
    return pd.DataFrame({name: v.ravel() for name, v in ({"unit": unit, "time": time} | columns).items()})


@dataclass(frozen=True)
class Design:
    """``y[t] = Lambda y[t] + x[t] beta + sigma noise``, with standard normal regressors and noise."""

    Lambda: Array
    beta: Array  #: (n, K)
    sigma: float

    @property
    def regressors(self) -> list[str]:
        """The regressors' names: x1, x2, ..."""
        return [f"x{k + 1}" for k in range(self.beta.shape[1])]

    @property
    def formula(self) -> str:
        """The true formula, which has no intercept."""
        return " + ".join(["y ~ 0", *self.regressors])

    def simulate(self, periods: int, random_seed: Seed = None) -> pd.DataFrame:
        """A long table with the columns unit, time, y and the regressors."""
        check_count("periods", periods, 1)
        rng, n = np.random.default_rng(random_seed), len(self.beta)
        x = rng.standard_normal((periods, *self.beta.shape))
        shocks = np.sum(x * self.beta, axis=2) + self.sigma * rng.standard_normal((periods, n))
        y = np.linalg.solve(np.eye(n) - self.Lambda, shocks.T).T
        return _table({"y": y} | dict(zip(self.regressors, np.moveaxis(x, 2, 0), strict=True)))


def ring_design(
    n: int, rho: float = 0.6, dense: bool = False, regressors: int = 1, random_seed: Seed = None
) -> Design:
    """DGP 1 of the 2025 paper, or DGP 2 with 5 or 10 ``regressors``: slopes of 0.9 and noise of sd 0.1.

    >>> table = sw.unrestricted.ring_design(30).simulate(80, random_seed=1)

    Each row of Lambda sums to ``rho``. It has four equal links, or if ``dense`` 4n/5 links of random size
    and sign.

    Returns
    -------
    A design, which holds the true ``Lambda`` and ``beta``. Its ``simulate`` draws a long table.
    """
    check_count("regressors", regressors, 1)
    if not -1 < rho < 1:
        raise ValueError(f"rho must lie between -1 and 1, not {rho!r}.")
    w = _ring(n, 2)
    if dense:
        w = _ring(n, 2 * n // 5, np.random.default_rng(random_seed).uniform(-0.5, 1.5, (n, n)))
    return Design(rho * w, np.full((n, regressors), 0.9), 0.1)


def signed_design(n: int, random_seed: Seed = None) -> Design:
    """The 2023 paper's design: six equal links a row, which sum to plus or minus 0.6 to 0.99.

    >>> design = sw.unrestricted.signed_design(300, random_seed=1)

    The two slopes of each unit are Uniform(1, 2) and normal with variance 2, and the noise has sd 1.

    Returns
    -------
    A design, which holds the true ``Lambda`` and ``beta``. Its ``simulate`` draws a long table.
    """
    rng, w = np.random.default_rng(random_seed), _ring(n, 3)
    rho = rng.uniform(0.6, 0.99, n) * rng.choice([-1, 1], n)
    return Design(rho[:, None] * w, np.column_stack([rng.uniform(1, 2, n), rng.normal(0, 2**0.5, n)]), 1.0)


@dataclass(frozen=True)
class SystemDesign:
    """``z[t] = feedback z[t] + persistence * z[t-1] + (debt, risk) + sigma noise``; z = (rate, spread)."""

    feedback: Array  #: (2n, 2n)
    persistence: Array  #: (2n,)
    sigma: float
    formulas: tuple[str, str] = ("rate ~ spread + debt", "spread ~ rate + risk")

    def simulate(self, periods: int, random_seed: Seed = None) -> pd.DataFrame:
        """A long table of unit, time, rate, spread, debt and risk, after 50 periods of run-in."""
        check_count("periods", periods, 1)
        x, noise = np.random.default_rng(random_seed).standard_normal((2, periods + 50, len(self.feedback)))
        z, impact = np.zeros(x.shape), np.linalg.inv(np.eye(len(self.feedback)) - self.feedback)
        for t in range(1, len(z)):
            z[t] = impact @ (self.persistence * z[t - 1] + x[t] + self.sigma * noise[t])
        columns = np.hsplit(np.hstack([z, x])[50:], 4)
        return _table(dict(zip(("rate", "spread", "debt", "risk"), columns, strict=True)))

    def impulse_responses(self, horizon: int) -> Array:
        """The true responses, with the axes horizon, equation, unit, shock, source."""
        impact = np.linalg.inv(np.eye(len(self.feedback)) - self.feedback)
        powers = [np.linalg.matrix_power(impact * self.persistence, h) @ impact for h in range(horizon + 1)]
        return np.reshape(powers, (horizon + 1, 2, len(impact) // 2, 2, -1))


def system_design(n: int, sigma: float = 0.3) -> SystemDesign:
    """Two responses that feed back on each other, on a circle of units with spillovers of both signs.

    >>> design = sw.unrestricted.system_design(10)
    >>> model = sw.sar_system(design.formulas, design.simulate(120), unit="unit", time="time")

    Returns
    -------
    A design, whose ``simulate`` draws a long table, and whose ``impulse_responses`` are the true ones.
    """
    w, eye = _ring(n, 1), np.eye(n)
    sign = np.where(np.arange(n) < n / 2, 1, -1)[:, None]
    feedback = np.block([[0.3 * w, 0.2 * eye], [0.25 * eye, 0.3 * sign * w]])
    return SystemDesign(feedback, np.repeat([0.35, 0.25], n), sigma)
