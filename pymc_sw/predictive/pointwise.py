"""Each observation's log density given all the others.

The log likelihood is ``-e' P e / 2`` plus terms without y, for innovations ``e = L y - ...`` and the
precision P that remains once fixed effects are integrated out. With ``Q = L' P L`` and ``g = L' P e``,
observation i given the others is Normal with precision ``Q[i, i]``, and lies ``g[i] / Q[i, i]`` from its
mean.
"""

import numpy as np
import pymc as pm
from scipy import sparse

from pymc_sw._axes import shape_of
from pymc_sw._compat import groups, set_group
from pymc_sw._guards import one_blas_thread
from pymc_sw._memory import memory_limit
from pymc_sw._typing import Array, Result
from pymc_sw.distributions.likelihood import Form, Inputs
from pymc_sw.predictive.equations import Equations, has_equations

_MOST_OBSERVATIONS, _MOST_VALUES = 1500, 20_000_000
_DENSE_UNITS = 150


def log_likelihood(idata: Result, model: pm.Model, *, draws: int | None = None) -> Result:
    """Add the group ``log_likelihood`` that ``az.loo`` and ``az.compare`` need, and return the result.

    >>> az.loo(sw.log_likelihood(idata, model))

    Spatial observations are not independent, so each value is conditional on all other observations, with
    fixed effects integrated out. ``pm.compute_log_likelihood`` gives joint densities instead, which are not
    valid for leaving one observation out. ``draws`` limits the draws used.
    """
    equations = Equations(idata, model, draws)
    if (size := 8 * np.prod(equations.shape) * equations.y.size) > memory_limit() / 2:
        raise MemoryError(
            f"The pointwise log-likelihood would take {size / 1e9:.0f} GB. Pass a smaller draws=."
        )
    values, y = np.empty((*equations.shape, *equations.y.shape)), np.atleast_2d(equations.y)
    last: tuple[Array, Array] | None = None
    with one_blas_thread():
        for at, given in equations:
            if last is None or not np.array_equal(last[0], given.w):
                w = equations.form.operator.matrix(given.w)
                last = given.w, w.toarray() if sparse.issparse(w) and w.shape[0] <= _DENSE_UNITS else w
            values[at] = _conditionals(y, equations.form, given, last[1], equations.time_lag).reshape(
                values.shape[2:]
            )
    set_group(
        idata, "log_likelihood", equations.labelled(values, equations.dims, equations.coords).to_dataset()
    )
    return idata


def is_cheap(result: Result, model: pm.Model) -> bool:
    """Is the log-likelihood small enough to store unasked, and is everything there that it needs?"""
    if not has_equations(model) or len(model.observed_RVs) != 1:
        return False
    posterior, size = groups(result)["posterior"], int(np.prod(shape_of(model.observed_RVs[0], model)))
    complete = all(rv.name in posterior for rv in model.free_RVs)
    return (
        complete
        and size <= _MOST_OBSERVATIONS
        and posterior.sizes["chain"] * posterior.sizes["draw"] * size <= _MOST_VALUES
    )


def _conditionals(y: Array, form: Form, given: Inputs, w: Array, time_lag: int) -> Array:
    periods, n = y.shape

    def lag(_: Array, values: Array) -> Array:
        return (w @ values.T).T

    h, e = np.ones(n) / given.sigma**2, form.residual(y, given, lag)
    # P = (I - 11' / T) kron (diag(h) - b b'), each subtraction only with its kind of effects.
    centring, b = form.unit_effects / periods, np.zeros(n)
    if form.time_effects:
        a = form.loading(np.ones(n), given, lag)
        b = h * a / np.sqrt(h @ a**2)
    e = e - centring * e.sum(0)
    pe = h * e - np.outer(e @ b, b)

    rho, reach = given.rho * (form.simultaneous or time_lag > 0), b @ w
    own, cross, lagged = h - b**2, h * w.diagonal() - b * reach, h @ (w * w) - reach**2  # diag of P, PW, W'PW
    g, q = pe.copy(), np.tile((1 - centring) * own, (periods, 1))
    stop = periods - time_lag  # y[t] also enters the innovation of period t + time_lag
    if stop > 0:
        g[:stop] -= rho * pe[time_lag:] @ w
        q[:stop] += (1 - centring) * rho**2 * lagged - 2 * rho * ((time_lag == 0) - centring) * cross
    return 0.5 * (np.log(q / (2 * np.pi)) - g**2 / q)
