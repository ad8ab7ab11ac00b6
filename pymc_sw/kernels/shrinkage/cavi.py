"""Closed-form variational Bayes for a batch of shrunken regressions with independent errors.

The approximation is q(coefficients) q(scales) q(error variance), with a full covariance in each equation.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

from pymc_sw._typing import Array
from pymc_sw.kernels.shrinkage.ascent import Report, ascend
from pymc_sw.kernels.shrinkage.equations import Equations, Gaussian
from pymc_sw.kernels.shrinkage.priors import Shrinkage, row_size


@dataclass(frozen=True)
class Approximation:
    """Expectations that fix every factor of the approximation."""

    equations: Equations
    mean: Array  #: of the coefficients, (n, m + K)
    precision: Array  #: of their prior, in units of ``equations.scale``
    overall: Array  #: E[overall scale**-2], (n, 1)
    weight: Array  #: E[1 / error variance], (n,)
    elbo: Array
    converged: bool

    def gaussian(self) -> Gaussian:
        """The factor of the coefficients."""
        return Gaussian(self.equations, self.equations.scale**2 / self.precision, self.weight)


def update_shrinkage(
    equations: Equations, prior: Shrinkage, square: Array, precision: Array, overall: Array
) -> tuple[Array, Array, Array]:
    """New prior precisions and overall precisions, given the coefficients' second moments.

    The third result is each equation's E[log prior] + entropy, but for the term of ``Gaussian.spread``.
    """
    shrunk, present = equations.shrunk, equations.scale > 0
    square = np.divide(square, equations.scale**2, out=np.ones_like(square), where=present)
    updated, overall, bound = prior.update(square, shrunk, overall)
    terms = np.where(shrunk, 1 + np.log(2 * np.pi / precision), 1 - square) / 2
    terms[:, equations.shared.shape[1] :] /= np.where(equations.pooled, len(terms), 1)
    return np.where(shrunk, updated, 1.0), overall, bound + terms.sum(axis=1)


def fit_equations(equations: Equations, prior: Shrinkage, report: Report | None = None) -> Approximation:
    """Iterate the closed-form updates until the evidence lower bound settles."""
    n, periods = equations.y.shape
    shape = equations.noise_shape + periods / 2
    constant = gammaln(shape) - gammaln(equations.noise_shape) - periods / 2 * np.log(2 * np.pi)

    def sweep(rows: Array, state: Array, _: list[Array]) -> tuple[Array, list[Array], Array]:
        part = equations if len(rows) == n else equations.take(rows)
        precision, overall, weight = state[:, :-2], state[:, -2:-1], state[:, -1]
        gaussian = Gaussian(part, part.scale**2 / precision, weight)
        mean = gaussian.mean()
        variance, fitted_variance, log_det = gaussian.spread()
        precision, overall, bound = update_shrinkage(part, prior, mean**2 + variance, precision, overall)
        rate = part.noise_rate + (np.sum((part.y - part.predict(mean)) ** 2, axis=1) + fitted_variance) / 2
        bound += log_det / 2 + constant + part.noise_shape * np.log(part.noise_rate) - shape * np.log(rate)
        if part.pooled.any():  # Coupled equations advance and stop together.
            bound[:] = bound.mean()
        return np.column_stack([precision, overall, shape / rate]), [mean], bound

    # Start with little shrinkage and little noise: a coefficient that is shrunk early may never come back.
    size = row_size(equations.shrunk)
    start = np.column_stack([np.where(equations.shrunk, size, 1.0), size, 1 / equations.noise_rate])
    state, (mean,), elbo, converged = ascend(sweep, start, [], report=report)
    return Approximation(equations, mean, state[:, :-2], state[:, -2:-1], state[:, -1], elbo, converged)
