"""Small panels whose W changes, and their model written out as one dense system over the cells."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import linalg, stats

import pymc_sw as sw

IDS = {"unit": "unit", "time": "time"}


def standardized(w):
    return w / np.maximum(w.sum(1, keepdims=True), 1e-300)


@dataclass
class Case:
    """``x`` and ``y`` are (time, unit), with any initial period first. Cells run by period, then unit."""

    family: str = "sar"
    fixed_effects: str | None = None
    #: Is about a fifth of the cells absent? Has each period its own links?
    absent: bool = True
    changing: bool = True
    dynamic: str | None = None
    groups: bool = False
    n: int = 9
    periods: int = 6

    def __post_init__(self):
        rng, n, self.lag = np.random.default_rng(0), self.n, int(bool(self.dynamic))
        total, self.error = self.periods + self.lag, self.family in ("sem", "sdem")
        self.units, self.times = [f"u{i}" for i in range(n)], 2000 + np.arange(total)
        ring = np.roll(np.eye(n), 1, 1) + np.roll(np.eye(n), -1, 1)
        draws = [
            (ring + rng.random((n, n)) * (rng.random((n, n)) < 0.25)) * (1 - np.eye(n)) for _ in range(4)
        ]
        self.given = [draws[t % 4 * self.changing] for t in range(total)]
        self.exists = np.ones((total, n), bool)
        if self.absent:
            self.exists[-2:, 1] = self.exists[-3:, 6] = self.exists[-1, 7] = False
        if self.absent and self.dynamic in (None, "own"):  # units enter too, and one comes back
            self.exists[:2, 2] = self.exists[0, 5] = self.exists[2, 3] = False
        self.group = np.arange(n) % 2 * self.groups
        self.x = rng.normal(size=(total, n)) + rng.normal(size=n)
        pushes = self.x + rng.normal(size=(total, n)) + rng.normal(size=n) * bool(self.fixed_effects)
        self.y = np.array(
            [
                np.linalg.solve(np.eye(n) - 0.4 * standardized(w), b)
                for w, b in zip(self.given, pushes, strict=True)
            ]
        )

    @property
    def table(self):
        t, i = np.nonzero(self.exists)
        columns = {"unit": np.array(self.units)[i], "time": self.times[t], "side": self.group[i]}
        return pd.DataFrame(columns | {"x": self.x[t, i], "y": self.y[t, i]})

    @property
    def W(self):
        frames = [pd.DataFrame(w, self.units, self.units) for w in self.given]
        own = {t: w.loc[here, here] for t, w, here in zip(self.times, frames, self.exists, strict=True)}
        return sw.KnownW(own if self.changing else frames[0])

    def model(self, table=None, **options):
        options = {"fixed_effects": self.fixed_effects, "dynamic": self.dynamic, **IDS} | options
        options = {
            "missing": "absent" if self.absent else "raise",
            "time_groups": "side" if self.groups else None,
        } | options
        W = () if self.family == "linear" else (self.W,)
        return getattr(sw, self.family)("y ~ 0 + x", self.table if table is None else table, *W, **options)

    @cached_property
    def counted(self):
        return self.exists[1:] & self.exists[:-1] if self.lag else self.exists

    @cached_property
    def blocks(self):
        """Each period's W among the units that can be neighbours."""
        present = self.counted if self.error else self.exists[self.lag :]
        return [
            standardized(w * np.outer(p, p)) for w, p in zip(self.given[self.lag :], present, strict=True)
        ]

    @cached_property
    def w(self):
        return self.counted.reshape(-1, 1) * linalg.block_diag(*self.blocks)

    @cached_property
    def dummies(self):
        """(cell, effect): the units', and then each period's groups'."""
        unit = np.tile(np.eye(self.n), (self.periods, 1))
        time = np.kron(np.eye(self.periods), np.eye(1 + self.groups)[self.group])
        kinds = {None: [unit[:, :0]], "unit": [unit], "time": [time], "both": [unit, time]}
        return np.hstack(kinds[self.fixed_effects]) * self.counted.reshape(-1, 1)

    def filter(self, rho):
        return np.eye(len(self.w)) - rho * self.w

    def log_jacobian(self, rho):
        """``log|A|``, in the lag families less ``tr(P log A)``, here as the integral of its slope."""
        value = np.linalg.slogdet(self.filter(rho))[1]
        if self.error or not self.fixed_effects:
            return value
        projected, (nodes, weights) = (
            self.dummies @ np.linalg.pinv(self.dummies) @ self.w,
            np.polynomial.legendre.leggauss(30),
        )
        slopes = [np.trace(np.linalg.solve(self.filter(rho * (node + 1) / 2), projected)) for node in nodes]
        return value + rho / 2 * weights @ slopes

    def regression(self, rho, phi=0.0, eta=0.0):
        """The response, the slopes' columns and the effects' columns, in the cells with an equation."""
        known, a, rows = np.where(self.exists, self.y, 0), self.filter(rho), self.counted.ravel()
        y, x = known[self.lag :].ravel(), self.x[self.lag :].ravel()
        earlier = known[: self.periods].ravel()
        past = phi * earlier + eta * self.w @ earlier
        design = np.column_stack([x, self.w @ x][: 1 + (self.family in ("sdm", "sdem", "slx"))])
        parts = (
            (a @ (y - past), a @ design, a @ self.dummies)
            if self.error
            else (a @ y - past, design, self.dummies)
        )
        return [part[rows] for part in parts]

    def errors(self, point):
        """For a dict of one draw's values, by their names in the posterior."""
        response, design, dummies = self.regression(*(point.get(name, 0.0) for name in ("rho", "phi", "eta")))
        slopes, effects = (
            np.concatenate([[], *(np.ravel(point[name]) for name in names if name in point)])
            for names in (("beta", "theta"), ("unit_effect", "time_effect"))
        )
        return response - design @ slopes - dummies @ effects

    def logp(self, point):
        """Without the short-panel term."""
        errors = stats.norm.logpdf(self.errors(point), 0, np.sqrt(point["sigma2"])).sum()
        return errors + self.log_jacobian(point.get("rho", 0.0))

    def posterior(self, shape, scale):
        """Two moments of rho, the first slope and sigma2, under flat priors and an inverse Gamma."""
        rhos, weights = np.polynomial.legendre.leggauss(80)
        logs, moments = [], []
        for rho in rhos:
            response, design, dummies = self.regression(rho)
            columns = np.hstack(
                [design, dummies[:, : dummies.shape[1] - (1 + self.groups) * (self.fixed_effects == "both")]]
            )
            inverse = np.linalg.inv(columns.T @ columns)
            estimate = inverse @ columns.T @ response
            a, b = (
                shape + (len(response) - len(estimate)) / 2,
                scale + np.sum((response - columns @ estimate) ** 2) / 2,
            )
            logs.append(self.log_jacobian(rho) + np.linalg.slogdet(inverse)[1] / 2 - a * np.log(b))
            variance = b / (a - 1)
            squares = [rho**2, estimate[0] ** 2 + variance * inverse[0, 0], variance * b / (a - 2)]
            moments.append([[rho, estimate[0], variance], squares])
        found = np.average(moments, 0, weights * np.exp(logs - np.max(logs)))
        return dict(zip(("rho", "beta", "sigma2"), found.T, strict=True))
