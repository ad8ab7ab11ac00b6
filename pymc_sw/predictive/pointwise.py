"""Each observation's log density given all the others.

The log likelihood is ``-e' P e / 2`` plus terms without y, for innovations ``e = L y - ...`` and the
precision P that remains once fixed effects are integrated out. With ``Q = L' P L`` and ``g = L' P e``,
observation i given the others is Normal with precision ``Q[i, i]``, and lies ``g[i] / Q[i, i]`` from its
mean.
"""

from typing import Any

import numpy as np
import pymc as pm

from pymc_sw._axes import shape_of
from pymc_sw._compat import from_groups, groups, set_group
from pymc_sw._memory import memory_limit
from pymc_sw._typing import Array, Result
from pymc_sw.distributions.form import Form, Inputs
from pymc_sw.predictive.equations import Equations, has_equations, likelihoods

_MOST_OBSERVATIONS, _MOST_VALUES = 1500, 20_000_000


def log_likelihood(idata: Result, model: pm.Model, *, draws: int | None = None) -> Result:
    """Add the group ``log_likelihood`` that ``az.loo`` and ``az.compare`` need, and return the result.

    >>> az.loo(sw.log_likelihood(idata, model))

    Spatial observations are not independent, so each value is conditional on all other observations, with
    fixed effects integrated out. ``pm.compute_log_likelihood`` gives joint densities instead, which are not
    valid for leaving one observation out. ``draws`` limits the draws used. Other observed variables get
    PyMC's own values.
    """
    equations = Equations(idata, model, draws, absorbed=False)
    if cause := _obstacle(model):
        raise ValueError(f"There is no pointwise log-likelihood for {cause}.")
    if (size := 8 * equations.count * equations.y.size) > memory_limit() / 2:
        raise MemoryError(
            f"The pointwise log-likelihood would take {size / 1e9:.0f} GB. Pass a smaller draws=."
        )
    y = equations.observed()
    values = np.empty((equations.count, *y.shape))
    for batch, given in equations:
        values[batch] = _conditionals(y, equations.form, given)
    values = values.reshape(-1, *equations.y.shape)
    group = equations.labelled(values, equations.dims, equations.coords).to_dataset()
    if others := [rv.name for rv in model.observed_RVs if rv.name != equations.name]:
        posterior = from_groups({"posterior": equations.posterior})
        pm.compute_log_likelihood(posterior, var_names=others, model=model, progressbar=False)
        group = group.assign(groups(posterior)["log_likelihood"])
    set_group(idata, "log_likelihood", group)
    return idata


def is_cheap(result: Result, model: pm.Model) -> bool:
    """Is the log-likelihood small enough to store unasked, and is everything there that it needs?"""
    if not has_equations(model) or len(model.observed_RVs) != 1 or _obstacle(model):
        return False
    (y,) = model.observed_RVs
    posterior, size = groups(result)["posterior"], int(np.prod(shape_of(y, model)))
    values = posterior.sizes["chain"] * posterior.sizes["draw"] * size
    complete = all(rv.name in posterior for rv in model.free_RVs)
    return complete and size <= _MOST_OBSERVATIONS and values <= _MOST_VALUES


def _obstacle(model: pm.Model) -> str:
    """What ``_conditionals`` cannot serve in this model, if anything."""
    for rv in likelihoods(model):
        op = rv.owner.op
        sigma = op.inputs(op.dist_params(rv.owner)).sigma
        if op.form.fixed_effects == "both" and sigma.ndim > 1:
            return "a sigma that changes over time with both kinds of fixed effects. Give one kind a prior"
        if rv.ndim > 2:
            return "a y with more axes than (time, unit)"
    return ""


def _conditionals(y: Array, form: Form, given: Inputs) -> Array:
    """(draw, time, unit), for a batch of draws."""
    operator, w, time_lag = form.operator, given.w, form.time_lag
    ones = np.ones((1, y.shape[1]))
    h, e = ones / given.sigma**2, form.residual(y, given, operator.lag)

    def later(values: Any) -> Any:
        """y[t] also enters the innovation of period t + time_lag, if there is one."""
        if not time_lag:
            return values
        shifted = np.broadcast_to(values, np.broadcast_shapes(np.shape(values), e.shape))[:, time_lag:]
        return np.pad(shifted, [(0, 0), (0, len(y) - shifted.shape[1]), (0, 0)])

    # Unit effects take from each unit its mean over time, in which a period has the weight ``share``. Time
    # effects then leave each period the precision diag(h) - b b'.
    share, b = 0.0, 0 * ones
    if form.unit_effects:
        share = h / h.sum(1, keepdims=True) if h.shape[1] > 1 else 1 / len(y)
        e = e - (share * e).sum(1, keepdims=True)
    pe, kept = h * e, 1 - share
    if form.time_effects:
        a = form.loading(ones, given, operator.lag)
        b = h * a / np.sqrt((h * a**2).sum(-1, keepdims=True))
        pe = pe - b * (b * e).sum(-1, keepdims=True)

    g, q = pe, kept * (h - b**2)
    if form.simultaneous or time_lag:
        reach = operator.lead(w, b)
        cross = h * operator.diagonal(w) - b * reach  # the diagonal of P W, before unit effects
        lagged = operator.lead(w, kept * h, power=2) - kept * reach**2  # the diagonal of W' P W
        g = g - given.rho * operator.lead(w, later(pe))
        q = q + given.rho**2 * later(lagged) - 2 * given.rho * ((time_lag == 0) - later(share)) * cross
    return 0.5 * np.log(q / (2 * np.pi)) - g**2 * (0.5 / q)
