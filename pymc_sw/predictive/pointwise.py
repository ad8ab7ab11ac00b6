"""Each observation's log density given all the others.

With Gaussian errors the log likelihood is ``-e' P e / 2`` plus terms without y, for errors ``e = L y - ...``
and the precision P that remains once fixed effects are integrated out. With ``Q = L' P L`` and
``g = L' P e``, observation i given the others is Normal with precision ``Q[i, i]``, and lies
``g[i] / Q[i, i]`` from its mean. Student errors need a quadrature, which is in ``student.py``.
"""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from scipy import sparse

from pymc_sw._compat import from_groups, groups, set_group
from pymc_sw._memory import memory_limit
from pymc_sw._typing import Array, Result
from pymc_sw.distributions.form import Form, Inputs
from pymc_sw.distributions.gaps import labels_at
from pymc_sw.distributions.likelihood import parts_of
from pymc_sw.predictive.equations import Equations, cells_of, likelihoods
from pymc_sw.predictive.reach import Reach, reaches, whole_reach
from pymc_sw.predictive.student import student_conditionals

_MOST_OBSERVATIONS, _MOST_VALUES = 1500, 20_000_000
#: Under Student errors each value is an integral over the errors that its cell enters. So many take seconds.
_MOST_STUDENT_TERMS = 40_000_000


def log_likelihood(idata: Result, model: pm.Model, *, draws: int | None = None) -> Result:
    """Add the group ``log_likelihood`` that ``az.loo`` and ``az.compare`` need, and return the result.

    >>> az.loo(sw.log_likelihood(idata, model))

    Spatial observations are not independent, so each value is conditional on all other observations, later
    periods included. Fixed effects are integrated out wherever the likelihood does so. Otherwise they are
    given, like factors and random effects. ``pm.compute_log_likelihood`` gives joint densities instead, which
    are not valid for leaving one observation out. ``draws`` limits the draws used. Other observed variables
    get PyMC's own values.

    Where y has gaps, only the observed cells count, each also given the draw's imputed values. They lie along
    the dim ``observation``, with their units and periods as coords.

    Returns
    -------
    ``idata`` itself, with the group added.
    """
    equations = Equations(idata, model, draws, absorbed=False)
    if equations.y.ndim > 2:
        raise ValueError("There is no pointwise log-likelihood for a y with more axes than (time, unit).")
    if (size := 8 * equations.count * equations.y.size) > memory_limit() / 2:
        raise MemoryError(
            f"The pointwise log-likelihood would take {size / 1e9:.0f} GB. Pass a smaller draws=."
        )
    equations.observed()
    values = np.empty((equations.count, equations.counted.sum()))
    for batch, given in equations:
        densities = _gaussian if given.nu is None else _student
        values[batch] = densities(equations.completed(given), equations.form, given)[:, equations.counted]
    group = _by_observation(equations, values).to_dataset()
    if others := [rv.name for rv in model.observed_RVs if rv.name != equations.name]:
        posterior = from_groups({"posterior": equations.posterior})
        pm.compute_log_likelihood(posterior, var_names=others, model=model, progressbar=False)
        group = group.assign(groups(posterior)["log_likelihood"])
    set_group(idata, "log_likelihood", group)
    return idata


def is_cheap(result: Result, model: pm.Model) -> bool:
    """Is the log-likelihood small enough to store unasked, and is everything there that it needs?"""
    found = groups(result)
    if len(model.observed_RVs) != 1 or "graphs" in found:
        return False
    cells, posterior = cells_of(result, model), found["posterior"]
    values = posterior.sizes["chain"] * posterior.sizes["draw"] * cells
    if not 0 < cells <= _MOST_OBSERVATIONS or values > _MOST_VALUES:
        return False
    if all(parts_of(rv)[1].nu is None for rv in likelihoods(model)):
        return True
    equations = Equations(result, model, 1)
    batch, given = next(iter(equations))
    columns = _columns(equations.form, given, batch.stop, *equations.counted.shape)
    return values * columns.nnz / columns.shape[0] <= _MOST_STUDENT_TERMS


def _by_observation(equations: Equations, values: Array) -> xr.DataArray:
    """(draw, counted cell) values in the shape of y, or along one dim if that would leave holes."""
    shape, counted = equations.y.shape, equations.counted
    if counted.all():
        return equations.labelled(values.reshape(-1, *shape), equations.dims, equations.coords)
    coords: dict[str, Any] = {"observation": np.arange(values.shape[1])}
    for dim, positions in zip(equations.dims, np.nonzero(counted.reshape(shape)), strict=True):
        coords[dim] = "observation", np.asarray(labels_at(equations.coords.get(dim), positions))
    return equations.labelled(values, ("observation",), coords)


def _gaussian(y: Array, form: Form, given: Inputs) -> Array:
    """(draw, time, unit), for a batch of draws."""
    periods, n = y.shape[-2:]
    ones, lag = np.ones((1, periods if form.changes else 1, n)), form.time_lag or 1
    h, e = ones / _sigma(form, given) ** 2, form.residual(y, given, form.operator.lag)

    def later(values: Array) -> Array:
        """y[t] also enters the errors of period t + lag, if there is one."""
        shifted = np.broadcast_to(values, (len(values), periods, n))[:, lag:]
        return np.pad(shifted, [(0, 0), (0, periods - shifted.shape[1]), (0, 0)])

    # Integrating unit effects out takes from each unit its mean over time, in which a period has the weight
    # ``share``. Time effects then leave each period the precision diag(h) - b b'.
    share, b = 0.0, None
    if form.integrates and form.unit_effects:
        share, e = 1 / periods, e - e.mean(1, keepdims=True)
    pe = h * e
    if form.integrates and form.time_effects:
        a = form.loading(ones, given, form.operator.lag)
        b = h * a / np.sqrt((h * a**2).sum(-1, keepdims=True))
        pe = pe - b * (b * e).sum(-1, keepdims=True)

    def precision(left: Reach, right: Reach) -> Array:
        """The diagonal of ``left' (diag(h) - b b') right``."""
        return left.inner(right, h) - (0.0 if b is None else left.lead(b) * right.lead(b))

    now, after = reaches(form, given)
    g, q = now.lead(pe), (1 - share) * precision(now, now)
    if after is not None:
        g = g + later(after.lead(pe))
        q = q + later((1 - share) * precision(after, after) - 2 * share * precision(now, after))
    q = q if form.counted is None else np.where(form.counted, q, 1.0)
    return 0.5 * np.log(q / (2 * np.pi)) - g**2 * (0.5 / q)


def _student(y: Array, form: Form, given: Inputs) -> Array:
    """(draw, time, unit), for a batch of draws."""
    e, sigma, nu = np.broadcast_arrays(
        form.residual(y, given, form.operator.lag), _sigma(form, given), given.nu
    )
    columns = _columns(form, given, *e.shape)
    shape = (len(e), 1, -1) if form.changes else e.shape
    found = student_conditionals(
        e.reshape(shape), sigma.reshape(shape), nu[:, 0, 0], columns, form.time_lag or 1
    )
    return found.reshape(e.shape)


def _sigma(form: Form, given: Inputs) -> Array:
    """Infinite where a cell has no equation, so that its error says nothing."""
    return given.sigma if form.counted is None else np.where(form.counted, given.sigma, np.inf)


def _columns(form: Form, given: Inputs, draws: int, periods: int, n: int) -> sparse.csr_array:
    if form.changes:
        return whole_reach(form, given, periods, n).columns(draws, periods * n)
    parts = [reach.columns(draws, n) for reach in reaches(form, given) if reach is not None]
    return sparse.hstack(parts, format="csr")
