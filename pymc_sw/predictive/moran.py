"""Moran's I of the residuals, as a posterior predictive check."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_sw._typing import Array, Result, Seed
from pymc_sw.distributions.known import KnownW, operator_by_label, sparse_operator
from pymc_sw.inputs import align_weights
from pymc_sw.predictive.equations import Equations
from pymc_sw.predictive.troubles import centred


def moran(
    idata: Result, model: pm.Model, W: Any = None, *, draws: int | None = 1000, random_seed: Seed = None
) -> xr.Dataset:
    """Is spatial dependence left in the residuals?

    >>> sw.moran(idata, model, W=sw.datasets.us_borders())["p_value"]

    For each draw, ``observed`` is Moran's I of the standardised innovations, pooled over periods, and
    ``replicated`` that of innovations drawn from the model. ``p_value`` is the share of draws in which the
    replicated one is at least as large: near 0, positive dependence along ``W`` is left over.

    ``W`` is anything that ``KnownW`` takes. By default it is each draw's own W, in absolute value. Where y
    has gaps, both statistics use the observed cells alone.

    Returns
    -------
    A ``Dataset`` with ``observed`` and ``replicated`` by chain and draw, and the scalar ``p_value``.
    """
    equations, rng = Equations(idata, model, draws), np.random.default_rng(random_seed)
    form, y = equations.form, equations.observed()
    operator = form.operator
    if W is not None:
        kind, panel = W if isinstance(W, KnownW) else KnownW(W), equations.panel
        if panel is None or kind.changes:
            operator = operator_by_label(kind, *map(equations.coords.get, equations.dims[::-1]))
        else:
            operator = sparse_operator(kind, lambda w, name: align_weights(w, panel, name=name), panel.units)
    values = np.empty((2, equations.count))
    for batch, given in equations:
        lag = partial(operator.lag, abs(given.w) if W is None else np.ones(1))
        e = equations.errors(given) / given.sigma
        noise = form.draw_noise(given._replace(sigma=1.0), (batch.stop - batch.start, *y.shape), rng)
        values[0, batch], values[1, batch] = (_statistic(each, equations.counted, lag) for each in (e, noise))
    if np.isnan(values).all():
        raise ValueError("The model has no links to measure dependence along. Pass W=.")
    observed, replicated = (equations.labelled(part) for part in values)
    return xr.Dataset(
        {
            "observed": observed,
            "replicated": replicated,
            "p_value": (replicated >= observed).where(observed.notnull()).mean(),
        }
    )


def _statistic(e: Array, counted: Array, lag: Callable[[Array], Array]) -> Array:
    """Moran's I of each draw's (time, unit) values in the ``counted`` cells; NaN if W links none."""
    e, cells = centred(e, counted, -1), tuple(range(1, e.ndim))
    mean_row_sum = (counted * lag(1.0 * counted[None])).sum(cells) / counted.sum()
    return (e * lag(e)).sum(cells) / (e**2).sum(cells) / np.where(mean_row_sum > 0, mean_row_sum, np.nan)
