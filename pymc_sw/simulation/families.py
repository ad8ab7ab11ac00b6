"""Data drawn from each model family, returned with the truth behind them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, eye_array
from scipy.sparse.linalg import eigs, splu

from pymc_sw._typing import Array, FixedEffects, Seed
from pymc_sw.inputs import Weights, as_weights, nearest_neighbors, row_standardize
from pymc_sw.inputs.labels import natural_order
from pymc_sw.inputs.messages import check_count, check_option
from pymc_sw.inputs.panel import FIXED_EFFECTS
from pymc_sw.results.feedback import average_effects

_LAG, _ERROR, _DURBIN = ("sar", "sdm"), ("sem", "sdem"), ("sdm", "sdem", "slx")
#: Steps of a time-lagged model that are run and discarded, so that the data do not show their start.
_BURN_IN = 100


@dataclass(frozen=True, eq=False)
class Simulation:
    """A simulated table and the values that made it.

    >>> sim = sw.simulate("sdm", random_seed=1)
    >>> sim.data, sim.formula, sim.omega, sim.effects

    Parameters that the family lacks are zero. ``weights`` is the sparse form of ``W``: use it for large n,
    as ``W`` and ``omega`` are dense and are built when first read. ``coords`` is None if W was given.
    """

    family: str
    formula: str
    data: pd.DataFrame = field(repr=False)
    weights: Weights
    coords: pd.DataFrame | None = field(repr=False)
    rho: float
    beta: Array
    theta: Array
    sigma2: float
    intercept: float
    unit_effect: Array = field(repr=False)
    time_effect: Array = field(repr=False)

    @cached_property
    def W(self) -> pd.DataFrame:
        """The weights as they entered the equations."""
        return self.weights.to_frame().rename_axis(index="unit", columns="neighbor")

    @cached_property
    def omega(self) -> pd.DataFrame:
        """1 where the row is influenced by the column, and 0 elsewhere."""
        return (self.W != 0).astype(np.int64)

    @cached_property
    def effects(self) -> pd.DataFrame:
        """The exact direct, indirect and total effect of each regressor; long-run ones under a time lag."""
        w, rho = self.weights.matrix, self.rho if self.family in _LAG else 0.0
        n = w.shape[0]
        # tr(A⁻¹W) = -d log|A| / d rho, and a complex step gives that derivative to machine precision.
        step = 1e-30
        lu = _factor(w, rho + step * 1j)
        pivots = lu.U.diagonal()
        trace = -np.sum(pivots.imag / pivots.real) / step / n
        spread = lu.solve(w.sum(axis=1).astype(complex)).real.mean()
        multipliers = 1 + rho * trace, trace, 1 + rho * spread, spread  # A⁻¹ = I + rho A⁻¹W
        names = pd.Index(_regressors(len(self.beta)), name="effect")
        return pd.DataFrame(average_effects(multipliers, self.beta, self.theta), names)


def simulate(
    family: str = "sar",
    *,
    n: int = 30,
    periods: int = 20,
    rho: float = 0.5,
    beta: Sequence[float] | Array = (1.0, -1.0),
    theta: Sequence[float] | Array | None = None,
    sigma2: float = 0.5,
    intercept: float = 0.0,
    W: Any = None,
    neighbors: int = 4,
    symmetric: bool = False,
    standardize: bool = True,
    fixed_effects: FixedEffects = None,
    time_lag: int = 0,
    random_seed: Seed = None,
) -> Simulation:
    """Draw a panel from ``"sar"``, ``"sdm"``, ``"sem"``, ``"sdem"``, ``"slx"`` or ``"linear"``.

    >>> sim = sw.simulate("sar", n=20, periods=40, rho=0.6, random_seed=1)
    >>> model = sw.sar(sim.formula, sim.data, sw.UnknownW(), unit="unit", time="time")

    Regressors, one for each entry of ``beta``, and fixed effects are standard normal. ``theta`` defaults to
    ``beta / 2`` in the families with WX. Without ``W``, each of ``n`` standard normal points in the plane is
    linked to its ``neighbors`` nearest, and ``symmetric`` adds the reverse links. A given ``W`` sets the
    units and their number. ``time_lag=r`` puts ``W y[t-r]`` in place of ``W y[t]``.
    """
    check_option("family", family, (*_LAG, *_ERROR, "slx", "linear"))
    check_option("fixed_effects", fixed_effects, FIXED_EFFECTS)
    check_count("periods", periods, 1)
    check_count("time_lag", time_lag, 0)
    if time_lag and family not in _LAG:
        raise ValueError(f"time_lag needs a spatial lag of y, which {family!r} lacks. Use 'sar' or 'sdm'.")
    if not (0 <= sigma2 < np.inf and np.isfinite(rho) and np.isfinite(intercept)):
        raise ValueError(f"Need finite {rho=} and {intercept=}, and a finite {sigma2=} that is not negative.")
    slopes, lag_slopes = _slopes(family, beta, theta)
    rng = np.random.default_rng(random_seed)
    w, units, coords = _network(W, n, neighbors, symmetric, rng)
    w = row_standardize(w) if standardize else w
    rho = float(rho) if family in _LAG + _ERROR else 0.0
    _check_stable(w, rho)

    n, burn = len(units), _BURN_IN * time_lag
    steps = burn + periods
    x = rng.standard_normal((steps, n, len(slopes)))
    noise = np.sqrt(sigma2) * rng.standard_normal((steps, n))
    unit_effect = rng.standard_normal(n) if fixed_effects in ("unit", "both") else np.zeros(n)
    time_effect = rng.standard_normal(steps) if fixed_effects in ("time", "both") else np.zeros(steps)
    mean = intercept + x @ slopes + (w @ (x @ lag_slopes).T).T + unit_effect + time_effect[:, None]
    if time_lag:
        y = mean + noise
        y[:time_lag] += rho * (w @ _factor(w, rho).solve(intercept + unit_effect))  # the long-run level
        for t in range(time_lag, steps):
            y[t] += rho * (w @ y[t - time_lag])
    elif family in _ERROR:
        y = mean + _factor(w, rho).solve(noise.T).T
    else:
        y = _factor(w, rho).solve((mean + noise).T).T

    names = _regressors(len(slopes))
    ids = {"unit": np.tile(units, periods), "time": np.repeat(np.arange(periods), n)}
    regressors = {name: x[burn:, :, k].ravel() for k, name in enumerate(names)}
    return Simulation(
        family=family,
        formula=f"y ~ {' + '.join(names) or 1}",
        data=pd.DataFrame({**ids, "y": y[burn:].ravel(), **regressors}),
        weights=Weights(w, units),
        coords=coords,
        rho=rho,
        beta=slopes,
        theta=lag_slopes,
        sigma2=float(sigma2),
        intercept=float(intercept),
        unit_effect=unit_effect,
        time_effect=time_effect[burn:],
    )


def _regressors(count: int) -> list[str]:
    return [f"x{k + 1}" for k in range(count)]


def _factor(w: csr_array, rho: complex) -> Any:
    """The sparse LU factors of A = I - rho W."""
    return splu((eye_array(w.shape[0]) - rho * w).tocsc())


def _slopes(family: str, beta: Any, theta: Any) -> tuple[Array, Array]:
    beta = np.array(beta, dtype=np.float64, ndmin=1)
    if theta is None:
        theta = beta / 2 if family in _DURBIN else np.zeros_like(beta)
    theta = np.array(theta, dtype=np.float64, ndmin=1)
    if beta.ndim != 1 or theta.shape != beta.shape or not np.isfinite([beta, theta]).all():
        raise ValueError(f"beta and theta need one finite number for each regressor, not {beta} and {theta}.")
    if theta.any() and family not in _DURBIN:
        raise ValueError(f"theta multiplies WX, which {family!r} lacks. Use 'sdm', 'sdem' or 'slx'.")
    return beta, theta


def _network(
    given: Any, n: int, neighbors: int, symmetric: bool, rng: np.random.Generator
) -> tuple[csr_array, pd.Index, pd.DataFrame | None]:
    """The links, with units in the order that a fitted model will give them, and any coordinates."""
    if given is None:
        check_count("n", n, 2)
        check_count("neighbors", neighbors, 1)
        if neighbors >= n:
            raise ValueError(f"neighbors={neighbors} needs more than n={n} units. Use at most {n - 1}.")
        units = pd.Index(np.arange(n))
        coords = pd.DataFrame(rng.standard_normal((n, 2)), index=units.rename("unit"), columns=["x", "y"])
        w = nearest_neighbors(coords, neighbors).matrix
        return w.maximum(w.T) if symmetric else w, units, coords
    weights = as_weights(given)
    w = weights.matrix
    if symmetric and (w != w.T).nnz:
        raise ValueError("symmetric=True shapes a drawn network, and the given W is not symmetric. Omit one.")
    units = pd.Index(np.arange(w.shape[0])) if weights.labels is None else weights.labels
    order = natural_order(units)
    return w[order][:, order], units[order], None


def _check_stable(w: csr_array, rho: float) -> None:
    if abs(rho) * w.sum(axis=1).max() < 1 - 1e-9:  # the largest row sum bounds the spectral radius
        return
    n = w.shape[0]
    values = np.linalg.eigvals(w.toarray()) if n <= 500 else eigs(w, k=1, v0=np.ones(n), tol=1e-8)[0]
    if abs(rho) * (radius := np.abs(values).max()) >= 1 - 1e-9:
        raise ValueError(
            f"rho={rho} makes the model unstable: this W needs |rho| < {1 / radius:.4g}. Use a smaller rho."
        )
