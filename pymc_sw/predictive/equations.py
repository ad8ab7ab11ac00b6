"""A fitted model's equations for each draw, in one form for every kind of W."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_sw._axes import axes_of
from pymc_sw._compat import repair
from pymc_sw._context import facts
from pymc_sw._evaluation import Function
from pymc_sw._typing import Array, Result
from pymc_sw.distributions.likelihood import Form, Inputs, SpatialRV
from pymc_sw.distributions.operators import DenseW
from pymc_sw.inputs import Panel
from pymc_sw.inputs.messages import check_count, listing
from pymc_sw.predictive.matching import check_match
from pymc_sw.results.finish import open_groups


def _likelihoods(model: pm.Model) -> list[Any]:
    repair(model)
    return [rv for rv in model.observed_RVs if isinstance(rv.owner.op, SpatialRV)]


def has_equations(model: pm.Model) -> bool:
    """Does the model have one observed spatial likelihood, or one unrestricted equation?"""
    return len(_likelihoods(model)) == 1 or ("panel" in facts(model) and "Lambda" in model.named_vars)


class Equations:
    """``form`` and, by iteration, each draw's ``Inputs``; ``absorbed`` holds that draw's fixed effects."""

    def __init__(self, result: Result, model: pm.Model, draws: int | None = None) -> None:
        if not isinstance(model, pm.Model) or not has_equations(model):
            raise ValueError(
                "This needs the model that was fitted: one from sw.sar and its kin, or one with a single "
                "observed SpatialLag or SpatialError."
            )
        self.posterior = _draws(result, draws)
        self.panel: Any = facts(model).get("panel")
        #: By how many periods W y lags behind y.
        self.time_lag: int = self.panel.lag if self.panel else 0
        self._function: Function | None = None
        likelihoods = _likelihoods(model)
        self.unrestricted = not likelihoods
        if likelihoods:
            (rv,) = likelihoods
            op, self.name = rv.owner.op, rv.name
            self.form, observed = op.form, Function([model.rvs_to_values[rv]], [])({})[0]
            self._function = Function(list(op.inputs(op.dist_params(rv.owner))), model.free_RVs)
            needed, description = self._function.names, op.describe(op.dist_params(rv.owner))
        else:
            self.name, self.form, observed = "y", Form(DenseW(False), False, True, None), self.built_panel().y
            needed, description = ["Lambda", "beta"], "unrestricted W"
        if missing := [name for name in needed if name not in self.posterior]:
            raise ValueError(f"The result lacks {listing(missing)}. Pass the model that it was fitted with.")
        self.y: Array = np.asarray(observed, dtype=float)
        self.dims, _ = axes_of(self.name, self.y.shape, model)
        self.coords = {dim: list(model.coords[dim]) for dim in self.dims if model.coords.get(dim)}
        check_match(open_groups(result), model, description, self.form.operator, self.y)
        self._arrays = {name: self.posterior[name].to_numpy() for name in needed}
        self.shape = (self.posterior.sizes["chain"], self.posterior.sizes["draw"])

    def __iter__(self) -> Iterator[tuple[tuple[int, ...], Inputs]]:
        for at in np.ndindex(self.shape):
            if self._function is not None:
                yield at, Inputs(*self._function({name: values[at] for name, values in self._arrays.items()}))
                continue
            # The second stage's sigma2 also holds the first stage's error, so as in two-stage least squares
            # the variance comes from the structural residuals.
            w, zeros = self._arrays["Lambda"][at], np.zeros(self.y.shape)
            mu = self.mean(at, self.panel.x) + self.value("unit_effect", at)
            yield (
                at,
                Inputs(w, 1.0, mu, zeros, np.sqrt(((self.y - self.y @ w.T - mu) ** 2).mean(0)), zeros, zeros),
            )

    def value(self, name: str, at: tuple[int, ...]) -> Any:
        """One draw of a variable, or 0 if the model has none of that name."""
        if name not in self._arrays and name in self.posterior:
            self._arrays[name] = self.posterior[name].to_numpy()
        return self._arrays[name][at] if name in self._arrays else 0.0

    def mean(self, at: tuple[int, ...], x: Array) -> Array:
        """``X beta`` for (time, unit, regressor) regressors, with common or unit-specific slopes."""
        return (x * self.value("beta", at)).sum(-1)

    def built_panel(self) -> Panel:
        if self.panel is None:
            raise ValueError(
                "New data need the model as a builder returned it; a copy from pm.do or pm.observe has no "
                "formula. In a hand-written model, hold the regressors in pm.Data, call pm.set_data, and "
                "predict without data=."
            )
        return self.panel

    def labelled(
        self, values: Array, dims: tuple[str, ...] = (), coords: dict[str, Any] | None = None
    ) -> xr.DataArray:
        """(chain, draw, ...) values under the posterior's own chain and draw numbers."""
        numbers = {dim: self.posterior[dim].to_numpy() for dim in ("chain", "draw")}
        return xr.DataArray(values, numbers | (coords or {}), ("chain", "draw", *dims), self.name)


def _draws(result: Result, most: int | None) -> xr.Dataset:
    """The posterior at the draws whose graph was kept, and at most about ``most`` of them in all."""
    found = open_groups(result)
    posterior = found["posterior"]
    if "graphs" in found:
        posterior = xr.merge([posterior, found["graphs"]], join="inner", compat="override")
    if most is not None:
        check_count("draws", most, 1)
        each = min(posterior.sizes["draw"], -(-most // posterior.sizes["chain"]))
        posterior = posterior.isel(draw=np.linspace(0, posterior.sizes["draw"] - 1, each).astype(int))
    return posterior
