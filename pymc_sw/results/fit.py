"""Each draw's W, rho and slopes, read from a result alone and in one form for every kind of W."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_sw._draws import flat_draws
from pymc_sw._typing import Array, Result
from pymc_sw.distributions.operators import DenseW, Operator, SignedW, SparseW
from pymc_sw.inputs.formula import INTERCEPT
from pymc_sw.inputs.messages import check_among
from pymc_sw.logdet import Candidates
from pymc_sw.results.description import describe
from pymc_sw.results.feedback import Feedback
from pymc_sw.results.finish import open_groups
from pymc_sw.results.graphs import find_graphs, posterior_with_graphs
from pymc_sw.results.known import shares, stored_matrices
from pymc_sw.results.stability import stable_draws


class Slopes(NamedTuple):
    """The regressors less the intercept. The arrays are (draw, unit or 1, regressor)."""

    names: list[Any]
    beta: Array
    theta: Array


class Fit:
    """Arrays have the draws on their first axis. A given ``operator`` saves setting up a stored W again."""

    def __init__(self, result: Result, operator: Operator | None = None) -> None:
        found = open_groups(result)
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
        if self.description.unrestricted:
            self.operator, self.units = SignedW(), self.posterior.indexes["unit"]
            self.w = self._draws("Lambda")
        elif self.description.weights != "given" and (graphs := find_graphs(result)):
            self.operator, self.units = DenseW(graphs.standardize), graphs.units
            self.w = flat_draws(graphs.draws)
        else:
            matrices, self.units = stored_matrices(found)
            self.operator, self.w = (
                operator or SparseW(Candidates(matrices)),
                shares(self.posterior, len(matrices)),
            )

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

    def stable(self, consequence: str, draws: Any = slice(None)) -> Array:
        """Which of the draws have effects, with a warning unless all do. Only Lambda can be unstable."""
        if self.description.unrestricted:
            return stable_draws(self.w[draws], consequence)
        return np.ones(len(self.w), bool)[draws]

    def response(self, impulse: Array, regressor: Any, draws: Array) -> Array:
        """(draw, row, unit): y's change after each row of ``impulse`` in a regressor, or in the errors."""
        slopes: Any = ()
        if regressor is not None:
            names, beta, theta = self.slopes
            check_among(regressor, names, f"There is no regressor {regressor!r}.")
            slopes = [values[draws, :, names.index(regressor)][:, None] for values in (beta, theta)]
        feedback = Feedback(self.operator, self.w[draws], self.rho(regressor is not None)[draws, None, None])
        return next(feedback.responses(impulse, *slopes))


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
