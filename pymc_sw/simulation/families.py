"""Data drawn from each model family."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from pymc_sw._typing import Array, FixedEffects, Seed
from pymc_sw.inputs import Weights, as_weights, nearest_neighbors, row_standardize
from pymc_sw.inputs.labels import natural_order
from pymc_sw.inputs.messages import check_count, check_option
from pymc_sw.simulation import options
from pymc_sw.simulation.equation import Equation
from pymc_sw.simulation.truth import ERROR_FAMILIES, Simulation, regressor_names

_LAG, _DURBIN = ("sar", "sdm"), ("sdm", "sdem", "slx")
#: The standard deviation of the units' log sds, and of their log case weights.
_LOG_SD_SPREAD, _LOG_WEIGHT_SPREAD = 0.5, 1.0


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
    dynamic: Literal["own", "neighbors", "both"] | None = None,
    phi: float | None = None,
    eta: float | None = None,
    factors: int | None = 0,
    variances: Literal["common", "unit"] | None = None,
    errors: Literal["normal", "student"] | None = None,
    nu: float | None = None,
    time_groups: int | str | None = None,
    case_weights: bool | str | None = None,
    random_effects: Literal["unit"] | None = None,
    sigma2_unit: float | None = None,
    random_seed: Seed = None,
) -> Simulation:
    """Draw a panel from ``"sar"``, ``"sdm"``, ``"sem"``, ``"sdem"``, ``"slx"`` or ``"linear"``.

    >>> sim = sw.simulate("sar", n=20, periods=40, phi=0.3, factors=2, random_seed=1)
    >>> model = sw.sar(sim.formula, sim.data, sw.UnknownW(), unit="unit", time="time", **sim.options)

    Regressors, one for each entry of ``beta``, and fixed effects are standard normal. ``theta`` defaults to
    ``beta / 2`` in the families with WX. Without ``W``, each of ``n`` standard normal points in the plane is
    linked to its ``neighbors`` nearest, and ``symmetric`` adds the reverse links. A given ``W`` sets the
    units and their number. ``time_lag=r`` puts ``W y[t-r]`` in place of ``W y[t]``.

    Parameters
    ----------
    dynamic, phi, eta
        ``"own"`` adds ``phi y[t-1]``, ``"neighbors"`` adds ``eta W y[t-1]``, and ``"both"`` adds both. phi is
        0.3 and eta 0.1 unless given. The process has run for long before the first period.
    factors
        The number of common shocks. They and their loadings are standard normal.
    variances
        ``"unit"`` gives each unit a log sd that is normal around that of ``sigma2``, with sd 0.5.
    errors, nu
        ``"student"`` multiplies each error's scale by a Student t, with 4 degrees of freedom unless given.
    time_groups
        A number of groups with time effects of their own, in the column ``"group"``; or a name for that
        column, which makes three. Groups are strips of the plane, or runs of units if ``W`` is given.
    case_weights
        True for the column ``"weight"``, or a name for it. A unit's weight divides its error variance. The
        weights are log-normal, with mean 1.
    random_effects, sigma2_unit
        ``"unit"`` draws normal unit effects, with variance 1 unless given.

    Giving ``phi``, ``eta``, ``nu`` or ``sigma2_unit`` turns its option on.

    Returns
    -------
    A ``Simulation``, with the long table ``data``, its ``formula``, and the values that made it.
    """
    check_option("family", family, (*_LAG, *ERROR_FAMILIES, "slx", "linear"))
    check_option("variances", variances, (None, "common", "unit"))
    check_count("factors", factors := 0 if factors is None else factors, 0)
    lag_option, lags = options.lags_of_y(dynamic, phi=phi, eta=eta)
    _check_lags(family, periods, time_lag, lags)
    if not (0 <= sigma2 < np.inf and np.isfinite(rho) and np.isfinite(intercept)):
        raise ValueError(f"Need finite {rho=} and {intercept=}, and a finite {sigma2=} that is not negative.")
    nu = options.degrees_of_freedom(errors, nu)
    sigma2_unit = options.random_effects_variance(random_effects, sigma2_unit)
    fixed_effects = options.flat_effects(fixed_effects, time_groups is not None, sigma2_unit is not None)
    slopes, lag_slopes = _slopes(family, beta, theta)

    rng = np.random.default_rng(random_seed)
    w, units, coords = _network(W, n, neighbors, symmetric, rng)
    w, n = row_standardize(w) if standardize else w, len(units)
    rho = float(rho) if family in _LAG + ERROR_FAMILIES else 0.0
    equation = Equation(w, rho, family in ERROR_FAMILIES, time_lag=time_lag, **lags)
    group_column, group_count = options.group_column(time_groups, n)
    groups, weight_column = _groups(coords, n, group_count), options.weight_column(case_weights)

    def normal(wanted: Any, *shape: int) -> Array:
        """An option that is off takes no random numbers, so the others' draws stay the same."""
        return rng.standard_normal(shape) if wanted else np.zeros(shape)

    burn = equation.burn_in()
    steps = burn + periods
    x = rng.standard_normal((steps, n, len(slopes)))
    noise = rng.standard_normal((steps, n))
    unit_sd = np.sqrt(sigma2_unit) if sigma2_unit is not None else float(fixed_effects in ("unit", "both"))
    unit_effect = unit_sd * normal(unit_sd, n)
    time_effect = normal(fixed_effects in ("time", "both"), steps, group_count)
    shocks, loadings = rng.standard_normal((steps, factors)), rng.standard_normal((n, factors))
    unit_variances = sigma2 * np.exp(2 * _LOG_SD_SPREAD * normal(variances == "unit", n))
    precisions = np.exp(_LOG_WEIGHT_SPREAD * normal(weight_column, n))
    precisions /= precisions.mean()
    if nu is not None:
        noise /= np.sqrt(rng.chisquare(nu, noise.shape) / nu)

    mean = intercept + x @ slopes + (w @ (x @ lag_slopes).T).T + unit_effect + time_effect[:, groups]
    disturbance = shocks @ loadings.T + np.sqrt(unit_variances / precisions) * noise
    y = equation.run(mean, disturbance, lasting=intercept + unit_effect)

    chosen = {
        "fixed_effects": fixed_effects,
        "time_lag": time_lag,
        "dynamic": lag_option,
        "factors": factors,
        "variances": variances == "unit" and "unit",
        "errors": nu is not None and "student",
        "time_groups": group_column,
        "case_weights": weight_column,
        "random_effects": sigma2_unit is not None and "unit",
    }
    return Simulation(
        family=family,
        formula=f"y ~ {' + '.join(regressor_names(len(slopes))) or 1}",
        data=_table(units, y[burn:], x[burn:], [(group_column, groups), (weight_column, precisions)]),
        weights=Weights(w, units),
        coords=coords,
        rho=rho,
        beta=slopes,
        theta=lag_slopes,
        sigma2=float(sigma2),
        intercept=float(intercept),
        unit_effect=unit_effect,
        time_effect=time_effect[burn:] if group_column else time_effect[burn:, 0],
        phi=equation.phi,
        eta=equation.eta,
        nu=nu,
        sigma2_unit=sigma2_unit,
        unit_variances=unit_variances if variances == "unit" else None,
        factors=shocks[burn:] if factors else None,
        loadings=loadings if factors else None,
        options={name: value for name, value in chosen.items() if value},
    )


def _check_lags(family: str, periods: int, time_lag: int, lags: dict[str, float]) -> None:
    check_count("periods", periods, 2 if lags else 1)
    check_count("time_lag", time_lag, 0)
    if time_lag and family not in _LAG:
        raise ValueError(f"time_lag needs a spatial lag of y, which {family!r} lacks. Use 'sar' or 'sdm'.")
    if time_lag and lags:
        raise ValueError("dynamic and time_lag cannot be combined. dynamic='neighbors' adds W y[t-1].")
    if "eta" in lags and family == "linear":
        raise ValueError("eta multiplies W y[t-1], and 'linear' has no W. Use dynamic='own', or 'slx'.")


def _groups(coords: pd.DataFrame | None, n: int, count: int) -> Array:
    """Each unit's group. They are of equal size, and neighbours tend to share one."""
    ranks = np.arange(n) if coords is None else coords["x"].to_numpy().argsort().argsort()
    return ranks * count // n


def _table(units: pd.Index, y: Array, x: Array, by_unit: list[tuple[str | None, Array]]) -> pd.DataFrame:
    """The long table. Of the columns that are constant ``by_unit``, it takes those that have a name."""
    periods, n, count = x.shape
    columns = {"unit": np.tile(units, periods), "time": np.repeat(np.arange(periods), n), "y": y.ravel()}
    columns |= {name: x[..., k].ravel() for k, name in enumerate(regressor_names(count))}
    for name, values in by_unit:
        if name in columns:
            raise ValueError(
                f"The table has a column {name!r} already. Name the groups or weights otherwise."
            )
        if name:
            columns[name] = np.tile(values, periods)
    return pd.DataFrame(columns)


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
