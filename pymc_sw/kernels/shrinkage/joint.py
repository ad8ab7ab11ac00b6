"""Closed-form variational Bayes for regressions whose errors share a shrunken precision matrix.

Each equation keeps its own Gaussian factor, so the Kronecker product of the precision matrix and the Gram
matrix is never formed. The errors' correlation reaches an equation through its working response.
"""

from typing import NamedTuple

import numpy as np

from pymc_sw._typing import Array
from pymc_sw.kernels.shrinkage.ascent import TOLERANCE, Report, ascend
from pymc_sw.kernels.shrinkage.cavi import Approximation, update_shrinkage
from pymc_sw.kernels.shrinkage.equations import Gaussian
from pymc_sw.kernels.shrinkage.priors import Shrinkage
from pymc_sw.kernels.shrinkage.wishart import start_pairs, update_precision


class JointApproximation(NamedTuple):
    """The factors of the coefficients, and the Wishart factor of the scaled errors' precision matrix."""

    coefficients: Approximation
    mean: Array
    dof: float
    pairs: Array  #: the state of ``update_precision``


def fit_jointly(
    start: Approximation, error_sd: Array, prior: Shrinkage, report: Report | None = None
) -> JointApproximation:
    """Continue from a fit with independent errors. The precision matrix is that of errors / ``error_sd``."""
    equations = start.equations
    (n, periods), m = equations.y.shape, equations.shared.shape[1]
    size = start.precision.size + n
    rates = equations.noise_rate / error_sd**2
    identity = np.broadcast_to(np.eye(periods), (n, periods, periods))

    def sweep(_: Array, state: Array, carried: list[Array]) -> tuple[Array, list[Array], Array]:
        coefficients, mean, dof = (array[0].copy() for array in carried)
        rows = state[0, :size].reshape(n, -1)
        precision, overall = rows[:, :-1], rows[:, -1:]
        omega = mean / np.outer(error_sd, error_sd)
        gaussian = Gaussian(equations, equations.scale**2 / precision, omega.diagonal())
        gain = gaussian.solve(identity)
        errors = equations.y - equations.predict(coefficients)
        for i in range(n):
            # The response, less the part of its error that the other equations' errors predict.
            new = gain[i] @ (equations.y[i] - errors[i] + omega[i] @ errors / omega[i, i])
            errors[i] = equations.y[i] - equations.shared @ new[:m] - equations.own[i] @ new[m:]
            coefficients[i] = new
        variance, fitted_variance, log_det = gaussian.spread()
        square = coefficients**2 + variance
        precision, overall, bounds = update_shrinkage(equations, prior, square, precision, overall)
        scatter = (errors @ errors.T + np.diag(fitted_variance)) / np.outer(error_sd, error_sd)
        pairs, mean, dof, bound = update_precision(scatter, periods, prior, rates, state[0, size:], mean, dof)
        bound += np.sum(bounds + log_det / 2 - periods * np.log(error_sd))
        state = np.append(np.hstack([precision, overall]), pairs)
        return state[None], [coefficients[None], mean[None], np.array([dof])], np.array([bound])

    state = np.append(np.hstack([start.precision, start.overall]), start_pairs(n))[None]
    carried = [start.mean[None], np.diag(start.weight * error_sd**2)[None], np.array([periods + n + 1.0])]
    state, carried, elbo, converged = ascend(sweep, state, carried, tolerance=n * TOLERANCE, report=report)
    coefficients, mean, dof = (array[0] for array in carried)
    rows, weight = state[0, :size].reshape(n, -1), mean.diagonal() / error_sd**2
    fit = Approximation(equations, coefficients, rows[:, :-1], rows[:, -1:], weight, elbo, converged)
    return JointApproximation(fit, mean, float(dof), state[0, size:])
