"""The Gaussian conditional of fixed effects under a flat prior, given everything else."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant

from pymc_sw._typing import Tensor

if TYPE_CHECKING:
    from pymc_sw.distributions.likelihood import Form, Inputs


class FlatEffects:
    """The effects in ``e[t, i] = unit[i] + loading[i] * time[t] + error[t, i]``, with e the innovations.

    The unit effects are integrated out first, which leaves the time effects a Gaussian of their own. With
    both kinds, the time effects sum to zero. Arrays over cells that are the same in all periods have one row.
    """

    def __init__(self, form: "Form", given: "Inputs", y: Tensor) -> None:
        self.form, self.given, self.y = form, given, y
        ones, lag = pt.ones(y.shape[-1:]), form.operator.symbolic_lag
        self.e, self.loading = form.residual(y, given, lag), form.loading(ones, given, lag)
        self.precision = pt.atleast_2d(ones / given.sigma**2)
        self.unit_precision = self.precision.mean(-2)
        #: Do the weights change over time? The unit effects then tie the time effects together.
        self.tied = form.unit_effects and given.sigma.ndim > 1
        self.within = self.e - self._average(self.e)[..., None, :] if form.unit_effects else self.e

    def _average(self, cells: Tensor) -> Tensor:
        """Each unit's mean over time, weighted by precision."""
        if self.tied:
            return (self.precision * cells).mean(-2) / self.unit_precision
        return pt.constant(cells.data.mean(-2)) if isinstance(cells, Constant) else cells.mean(-2)

    @cached_property
    def _time_factor(self) -> tuple[Tensor, Tensor]:
        """The Cholesky factor L of the time effects' precision, and its diagonal: all of it unless tied."""
        load = (self.precision * self.loading**2).sum(-1)
        if not self.tied:
            return pt.sqrt(load), pt.sqrt(load)
        periods = load.shape[0]
        cross = self.precision * self.loading / pt.sqrt(periods * self.unit_precision)
        # The Schur complement is singular along the constant, which gets the eigenvalue mean(load) here.
        factor = pt.linalg.cholesky(pt.diag(load) - cross @ cross.T + load.mean() / periods)
        return factor, pt.diagonal(factor)

    def _divide(self, values: Tensor, transposed: bool = False) -> Tensor:
        """``inv(L)`` or its transpose, times a vector over periods."""
        factor, diagonal = self._time_factor
        if not self.tied:
            return values / diagonal
        return pt.linalg.solve_triangular(
            factor.T if transposed else factor, values, lower=not transposed, b_ndim=1
        )

    @cached_property
    def _time_scores(self) -> Tensor:
        """``L'`` times the time effects' mean."""
        scores = ((self.within if self.tied else self.e) * (self.precision * self.loading)).sum(-1)
        # Unless tied, taking the unit effects out of e only centres the scores.
        return self._divide(scores - scores.mean(-1, keepdims=True) if self.form.unit_effects else scores)

    def log_integral(self) -> Tensor:
        """The errors' log density with the effects integrated out, less constants in T and n alone."""
        periods, n = self.y.shape[-2], self.y.shape[-1]
        logp = 0.5 * periods * pt.log(self.precision / (2 * np.pi)).sum(-1).mean(-1)
        logp -= 0.5 * (self.precision * self.within**2).sum((-2, -1))
        if self.form.unit_effects:
            logp -= 0.5 * pt.log(self.unit_precision / (2 * np.pi)).sum(-1)
        if self.form.time_effects:
            logp += 0.5 * (self._time_scores**2).sum(-1)
            logp -= 0.5 * periods * pt.log(self._time_factor[1] ** 2 / (2 * np.pi * n)).mean(-1)
        if self.form.unit_effects and self.form.time_effects:  # their sum is no free direction
            logp += 0.5 * pt.log((self.unit_precision * self.loading**2).sum(-1) / (2 * np.pi * n))
        return logp

    def time_effects(self, noise: Tensor) -> Tensor:
        """A draw from standard normal noise, with the unit effects integrated out."""
        effects = self._divide(self._time_scores + noise, transposed=True)
        return effects - effects.mean() if self.form.unit_effects else effects

    def unit_effects(self, noise: Tensor, time_effects: Tensor) -> Tensor:
        """A draw from standard normal noise given the time effects, as it enters the mean of y."""
        form, given = self.form, self.given
        if self.tied:
            mean = self._average(self.e - time_effects[:, None] * self.loading)
        elif form.time_effects:  # they average to zero, and have needed e in full
            mean = self._average(self.e)
        else:  # W is applied to one period instead of all
            means = {name: self._average(getattr(given, name)) for name in ("mu", "lagged_mu", "lagged_y")}
            mean = form.residual(self._average(self.y), given._replace(**means), form.operator.symbolic_lag)
        effects = mean + noise / pt.sqrt(self.y.shape[-2] * self.unit_precision)
        # In the error families the effects pass through A like the rest of the mean.
        return form.operator.symbolic_solve(given.rho, given.w, effects) if form.error else effects
