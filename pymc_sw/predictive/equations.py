"""A fitted model's equations for batches of draws, in one form for every kind of W."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from pymc_sw._axes import axes_of, shape_of
from pymc_sw._compat import repair
from pymc_sw._context import facts
from pymc_sw._draws import OverDraws, batches, flat_draws
from pymc_sw._evaluation import Function
from pymc_sw._guards import one_blas_thread
from pymc_sw._typing import Array, Point, Result, Tensor
from pymc_sw.distributions.form import Form, Inputs
from pymc_sw.distributions.likelihood import SpatialRV, check_observed, parts_of
from pymc_sw.distributions.operators import SignedW
from pymc_sw.inputs.messages import check_count, listing
from pymc_sw.predictive.matching import check_match
from pymc_sw.results.description import UNRESTRICTED, describe_likelihood
from pymc_sw.results.finish import open_groups
from pymc_sw.results.graphs import posterior_with_graphs

#: The equation behind an unrestricted model, whose own likelihood is that of its second stage.
STRUCTURAL = Form(SignedW(), error=False, simultaneous=True, fixed_effects=None)
_MEAN = ("beta", "theta", "unit_effect", "time_effect")


def likelihoods(model: pm.Model) -> list[Tensor]:
    """The observed ``SpatialLag`` and ``SpatialError`` variables."""
    repair(model)
    return [rv for rv in model.observed_RVs if isinstance(rv.owner.op, SpatialRV)]


def has_equations(model: pm.Model) -> bool:
    """Does the model have one observed spatial likelihood, or one unrestricted equation?"""
    return len(likelihoods(model)) == 1 or {"panel", "stage"} <= facts(model).keys()


def cells_of(result: Result, model: pm.Model) -> int:
    """How many observations the model's equations have; 0 if they cannot be read from this result."""
    if not has_equations(model):
        return 0
    found, y = open_groups(result), (likelihoods(model) or model.observed_RVs)[0]
    stored = {*found["posterior"], *found.get("graphs", ())}
    readable = y.ndim <= 2 and all(rv.name in stored for rv in model.free_RVs)
    return int(np.prod(shape_of(y, model))) if readable else 0


def regression_mean(x: Array, draws: Point) -> Array:
    """``X beta`` and any unit effects, for (time, unit, regressor) regressors and common or unit slopes."""
    mean = draws["unit_effect"][:, None] if "unit_effect" in draws else np.zeros((1, *x.shape[:2]))
    if "beta" not in draws:
        return mean
    return mean + np.einsum("tnk,dnk->dtn", x, draws["beta"].reshape(len(draws["beta"]), -1, x.shape[2]))


class Equations:
    """``form`` and, by iteration, the ``Inputs`` of each batch; they broadcast to (draw, time, unit).

    Scalars are (draw, 1, 1), vectors (draw, 1, unit) and matrices (draw, rows, columns), where the first
    axis has length 1 if all draws agree. What the model lacks is None.
    Gaps in their earlier y hold each draw's imputed values. ``absorbed=False`` leaves out the fixed effects
    that the likelihood integrates out.
    """

    def __init__(self, result: Result, model: pm.Model, draws: int | None, absorbed: bool = True) -> None:
        if not isinstance(model, pm.Model) or not has_equations(model):
            raise ValueError(
                "This needs the model that was fitted: one from sw.sar and its kin, or one with a single "
                "observed SpatialLag or SpatialError. With UnrestrictedW it cannot be a copy."
            )
        found = open_groups(result)
        self.model, self.posterior = model, _thinned(posterior_with_graphs(found), draws)
        self.count = self.posterior.sizes["chain"] * self.posterior.sizes["draw"]
        self.panel = facts(model).get("panel")
        if spatial := likelihoods(model):
            (rv,) = spatial
            (self.form, given), observed = parts_of(rv), Function([model.rvs_to_values[rv]], [])({})[0]
            self.name, self.description = rv.name, describe_likelihood(rv)
            # Derived anew, the fixed effects would undo whatever pm.do has changed since the fit.
            effects = ["unit_effect"] * self.form.unit_effects + ["time_effect"] * self.form.time_effects
            integrated = [name for name in effects if self.form.integrates and name in self.posterior]
            stored = [variable for variable in model.deterministics if variable.name in integrated]
            graphs = (given if absorbed else given._replace(absorbed=pt.zeros(()))).present()
            self._fields, self._inputs = list(graphs), OverDraws(list(graphs.values()), model, stored)
            needed = self._inputs.names
        else:
            self.name, self.form, self.description = "y", STRUCTURAL, UNRESTRICTED
            observed, needed = facts(model)["panel"].y, ["Lambda", "beta"]
        self.y: Array = np.asarray(observed, dtype=float)
        #: (time, unit): the cells that were observed and have an equation. Statistics use no others.
        self.counted: Array = ~np.isnan(np.atleast_2d(self.y))
        if self.form.counted is not None:
            self.counted &= self.form.counted
        self.dims, _ = axes_of(self.name, self.y.shape, model)
        self.coords = {dim: list(model.coords[dim]) for dim in self.dims if model.coords.get(dim)}
        check_match(found, model, self.description, self.form.operator, self.y)
        if missing := [name for name in needed if name not in self.posterior]:
            raise ValueError(f"The result lacks {listing(missing)}. Pass the model that it was fitted with.")
        names = [name for name in {*needed, *_MEAN} if name in self.posterior]
        self.draws = {name: flat_draws(self.posterior[name]) for name in names}

    def observed(self) -> Array:
        """y as (time, unit), provided that the model's time lag and fixed effects still follow from it."""
        check_observed(self.model)
        return np.atleast_2d(self.y)

    def completed(self, given: Inputs) -> Array:
        """y as (time, unit), or with each draw's imputed values as (draw, time, unit)."""
        return self.form.completed(np.atleast_2d(self.y), given)[0]

    def errors(self, given: Inputs) -> Array:
        """``e``, net of all effects."""
        given = given._replace(mu=given.mu + given.absorbed)
        return self.form.residual(self.completed(given), given, self.form.operator.lag)

    def __iter__(self) -> Iterator[tuple[slice, Inputs]]:
        size = max([self.y.size, *(values[0].size for values in self.draws.values())])
        inputs = self._structural if self.description.unrestricted else self._declared
        with one_blas_thread():
            for batch in batches(self.count, size, self.form.operator.most_draws):
                yield batch, self.form.with_history(inputs(batch))

    def _declared(self, batch: slice) -> Inputs:
        def padded(values: Array, rank: int) -> Array:
            return np.expand_dims(values, tuple(range(1, 1 + rank - values.ndim)))

        found = dict(zip(self._fields, self._inputs(self.draws, batch), strict=True))
        w, rank = found.pop("w"), 1 + max(self.y.ndim, 2)
        return Inputs(padded(w, w.ndim + rank - 3), **{name: padded(found[name], rank) for name in found})

    def _structural(self, batch: slice) -> Inputs:
        """The second stage's sigma2 also holds the first stage's error.

        So, as in two-stage least squares, the variance comes from the structural residuals.
        """
        draws, zeros = {name: values[batch] for name, values in self.draws.items()}, np.zeros(self.y.shape)
        x = facts(self.model)["panel"].x
        given = Inputs(draws["Lambda"], 1.0, regression_mean(x, draws), zeros, None, zeros, zeros)
        e = self.form.residual(self.y, given, self.form.operator.lag)
        return given._replace(sigma=np.sqrt((e**2).mean(1, keepdims=True)))

    def labelled(
        self, values: Array, dims: tuple[str, ...] = (), coords: dict[str, Any] | None = None
    ) -> xr.DataArray:
        """Values by draw, under the posterior's own chain and draw numbers."""
        numbers = {dim: self.posterior[dim].to_numpy() for dim in ("chain", "draw")}
        values = values.reshape(*map(len, numbers.values()), *values.shape[1:])
        return xr.DataArray(values, numbers | (coords or {}), ("chain", "draw", *dims), self.name)


def _thinned(posterior: xr.Dataset, most: int | None) -> xr.Dataset:
    """At most about ``most`` draws in all."""
    if most is None:
        return posterior
    check_count("draws", most, 1)
    each = min(posterior.sizes["draw"], -(-most // posterior.sizes["chain"]))
    return posterior.isel(draw=np.linspace(0, posterior.sizes["draw"] - 1, each).astype(int))
