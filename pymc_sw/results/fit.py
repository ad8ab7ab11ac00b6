"""Each draw's W, rho and slopes, read from a result alone and in one form for every kind of W."""

from collections.abc import Iterator
from copy import copy
from functools import cached_property
from itertools import accumulate
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse import csr_array

from pymc_sw._draws import flat_draws
from pymc_sw._typing import Array, Result
from pymc_sw.distributions.candidate_w import graph_operator
from pymc_sw.distributions.changing import ChangingW
from pymc_sw.distributions.operators import Operator, SignedW, SparseW
from pymc_sw.inputs.formula import INTERCEPT
from pymc_sw.inputs.messages import check_among, check_count
from pymc_sw.logdet import Candidates
from pymc_sw.logdet.stacked import stack
from pymc_sw.results.description import Description, describe
from pymc_sw.results.feedback import Feedback
from pymc_sw.results.finish import open_groups
from pymc_sw.results.graphs import find_graphs, posterior_with_graphs
from pymc_sw.results.horizons import Lags
from pymc_sw.results.known import shares, stored_matrices, stored_periods
from pymc_sw.results.stability import stable_draws, warn_unstable

#: A number of periods after the first, or the limit.
Horizon: TypeAlias = int | Literal["long"] | None
_LAGS = ("phi", "eta")
#: The group that says how the regressors move with each variable that enters several terms.
DERIVATIVES = "derivatives"


class Slopes(NamedTuple):
    """The regressors less the intercept. The arrays are (draw, unit or 1, regressor)."""

    names: list[Any]
    beta: Array
    theta: Array


class Fit:
    """Arrays have the draws on their first axis. A given ``operator`` saves setting up a stored W again."""

    def __init__(self, result: Result, operator: Operator | None = None) -> None:
        found = self._found = open_groups(result)
        self.description, self.posterior = describe(found), posterior_with_graphs(found)
        if self.description.weights == "system":
            raise ValueError("For a system of equations use sw.unrestricted.impulse_responses.")
        if cause := self.description.misnamed:
            raise ValueError(
                f"Effects cannot be read from this result, because {cause}. They take the likelihood's rho "
                "from 'rho', the slopes in mu from 'beta', and those in lagged_mu from 'theta'. Name the "
                "variables so, or declare the effects as deterministics."
            )
        self.operator: Operator
        #: If W changes, the operator's units are the cells that are present in these.
        self.periods = stored_periods(found)
        if self.description.unrestricted:
            self.operator, self.units = SignedW(), self.posterior.indexes["unit"]
            self.w = self._draws("Lambda")
        elif self.description.weights != "given" and (graphs := find_graphs(result)):
            self.operator, self.units = graph_operator(graphs.links, graphs.standardize), graphs.units
            self.w = flat_draws(graphs.draws)
        else:
            self._given, self.units = _matrices(found, self.description)
            if self.periods is None:
                operator = operator or SparseW(Candidates(self._given))
            else:
                operator = operator or ChangingW(self._given, self.periods.present, self.periods.present)
            self.operator = operator.averaged if isinstance(operator, ChangingW) else operator
            self.w = shares(self.posterior, 1 if self.periods else len(self._given))

    def during(self, periods: Array) -> "Fit":
        """For a W that changes: the fit whose operator holds some periods' units side by side."""
        part = copy(self)
        part.operator = SparseW(Candidates([stack([self._given[t] for t in np.flatnonzero(periods)])]))
        return part

    def _variable(self, name: str) -> xr.DataArray:
        if name not in self.posterior:
            raise ValueError(
                f"Effects need {name!r} in the posterior. A value that was fixed, as by pm.do, or left out "
                "by var_names=, is not in the result."
            )
        return self.posterior[name].transpose("chain", "draw", ...)

    def _draws(self, name: str) -> Array:
        return flat_draws(self._variable(name))

    def rho(self, regressors: bool = True) -> Array:
        """What spreads a change in the regressors, or else in the errors. Lambda includes its own."""
        if self.description.has_rho and not (regressors and self.description.error):
            return self._draws("rho")
        return np.full(len(self.w), float(self.description.unrestricted))

    @cached_property
    def slopes(self) -> Slopes:
        """``beta``, and ``theta`` paired with it by label, or 0."""
        names, beta = self._labelled("beta")
        theta = np.zeros(beta.shape)
        if self.description.durbin:
            lagged, values = self._labelled("theta")
            if not lagged.isin(names).all() or (lagged.dtype.kind == "i" and len(lagged) != len(names)):
                raise ValueError(
                    "theta cannot be paired with beta. Give both dims whose labels name the regressors."
                )
            theta[..., names.get_indexer(lagged)] = values
        kept = np.asarray(names != INTERCEPT)
        return Slopes(names[kept].tolist(), beta[..., kept], theta[..., kept])

    def _labelled(self, name: str) -> tuple[pd.Index, Array]:
        variable = self._variable(name)
        if variable.ndim > 3 + self.description.unrestricted:
            raise ValueError(
                f"Effects need {name} to be a scalar or a vector, but it has dims {variable.dims}."
            )
        labels = pd.Index(variable[variable.dims[-1]].to_numpy() if variable.ndim > 2 else [0])
        return labels, flat_draws(variable).reshape(len(self.w), -1, len(labels))

    @cached_property
    def lags(self) -> Lags:
        """How y depends on itself, in the same period and in earlier ones."""
        rho, zeros, time_lag = self.rho(), np.zeros(len(self.w)), self.description.time_lag
        if time_lag is None:
            raise ValueError(
                "This result does not say by how many periods W y lags behind y, so it has no path over "
                "time. Give SpatialLag its time_lag=, and fit the model again."
            )
        if time_lag:
            return Lags(zeros, zeros, rho, time_lag)
        names = dynamic_names(self.description, self.posterior)
        phi, eta = (self._draws(name).reshape(len(rho)) if name in names else zeros for name in _LAGS)
        return Lags(rho, phi, eta)

    def thinned(self, most: int) -> Array:
        """The numbers of evenly spaced draws."""
        return np.arange(len(self.w))[:: -(-len(self.w) // most)]

    def stable(self, consequence: str, draws: Any = slice(None), long_run: bool = False) -> Array:
        """Which of the draws have effects, with a warning unless all do.

        Within a period only Lambda can be unstable.
        """
        if self.description.unrestricted:
            return stable_draws(self.w[draws], consequence)
        if not (long_run and dynamic_names(self.description, self.posterior)):
            return np.ones(len(self.w), bool)[draws]
        warn_unstable(stable := self.settles()[draws], "The dynamic model", consequence)
        return stable

    def settles(self) -> Array:
        """In which draws does a lasting change lead to a limit?"""
        (rho, phi, eta, _), end = self.lags, self.operator.radius(self.w)
        return (abs(phi + eta * end) < 1 - rho * end) & (abs(phi - eta * end) < 1 + rho * end)

    def push(self, impulse: Array, regressor: Any, draws: Array) -> Array:
        """What each row of ``impulse``, in a regressor or in the errors, adds to the equation of y."""
        w = self.w[draws]
        if regressor is None:
            spread = self.rho(regressors=False) if self.description.error else np.zeros(len(self.w))
            pushed = next(Feedback(self.operator, w, spread[draws, None, None]).responses(impulse))
            return np.broadcast_to(pushed, (len(w), *impulse.shape))
        if regressor in (shared := self._found.get(DERIVATIVES, xr.Dataset())).indexes.get("variable", ()):
            changes = shared["by_unit"].sel(variable=regressor).to_numpy()
            return self.push_along(impulse, np.tile(changes, (impulse.shape[-1] // len(changes), 1)), draws)
        check_among(regressor, names := self.slopes.names, f"There is no regressor {regressor!r}.")
        return self.push_along(impulse, np.eye(len(names))[[names.index(regressor)]], draws)

    def push_along(self, impulse: Array, changes: Array, draws: Array) -> Array:
        """The same for a variable that moves each unit's regressors by (unit or 1, regressor) ``changes``."""
        beta, theta = ((slopes[draws] * changes).sum(-1)[:, None] for slopes in self.slopes[1:])
        return beta * impulse + self.operator.lag(self.w[draws], theta * impulse)

    def path(self, pushed: Array, draws: Array, horizon: Horizon, lasting: bool) -> Iterator[Array]:
        """The change in y after a ``push``: at once, in the limit, or in each period up to ``horizon``."""
        if horizon is None:
            yield from Feedback(self.operator, self.w[draws], self.rho()[draws, None, None]).responses(pushed)
        elif horizon == "long":
            yield self.feedback(draws).limit(pushed)
        else:
            responses = self.feedback(draws).responses(pushed, horizon)
            yield from accumulate(responses) if lasting else responses

    def feedback(self, draws: Array) -> Feedback:
        """What carries a ``push`` through space and time."""
        rho, phi, eta = (values[draws, None, None] for values in self.lags[:3])
        skipped = [0.0] * (self.lags.step - 1)
        return Feedback(self.operator, self.w[draws], rho, [*skipped, phi], [*skipped, eta])

    def response(self, impulse: Array, regressor: Any, draws: Array) -> Array:
        """(draw, row, unit): B times the ``push``."""
        return next(self.path(self.push(impulse, regressor, draws), draws, None, False))


def _matrices(found: dict[str, xr.Dataset], description: Description) -> tuple[list[csr_array], pd.Index]:
    """The stored ones. A dynamic model without W has effects over time too, and its W is empty."""
    spatial = description.has_rho or description.durbin or description.dynamic != "own"
    if spatial or "unit" not in (observed := found.get("observed_data", xr.Dataset())).indexes:
        return stored_matrices(found)
    units = observed.indexes["unit"]
    return [csr_array((len(units), len(units)))], units


def check_horizon(horizon: Any) -> None:
    if isinstance(horizon, str):
        if horizon != "long":
            raise ValueError(f"horizon must be a number of periods or 'long', not {horizon!r}.")
    elif horizon is not None:
        check_count("horizon", horizon, 0)


def dynamic_names(description: Description, posterior: xr.Dataset) -> tuple[str, ...]:
    """Which of phi and eta the model has. After plain ``pm.sample``, the posterior's names must tell."""
    if dynamic := description.dynamic:
        return {"own": ("phi",), "neighbors": ("eta",), "both": _LAGS}[dynamic]
    named = tuple(name for name in _LAGS if name in posterior and posterior[name].ndim == 2)
    if named and description.recorded and not description.unrestricted:
        raise ValueError(
            f"The model has a variable {named[0]!r}, but its likelihood has no lag of y, so its effects over "
            f"time are not known. If it multiplies a lag of y, pass it as {named[0]}= to SpatialLag or "
            "SpatialError."
        )
    return () if description.unrestricted else named


def unrestricted_posterior(result: Result, system: bool | None = None) -> Any:
    """The posterior group of an ``UnrestrictedW`` fit; ``system`` demands one kind of fit."""
    found = open_groups(result)
    description = describe(found)
    if not description.unrestricted:
        raise ValueError(
            "This takes the result of sw.fit or sw.sample on a model with W=sw.UnrestrictedW(...)."
        )
    if system is not None and system != (description.weights == "system"):
        raise ValueError(
            "This takes a fit of sw.sar_system; for sw.sar, see effect_matrix."
            if system
            else "This takes a fit of sw.sar; for sw.sar_system, see impulse_responses."
        )
    return found["posterior"]
