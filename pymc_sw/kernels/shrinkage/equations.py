"""A batch of regressions that share one design, and the Gaussian law of their coefficients.

Both stages have this form. Equation ``i`` is ``y[i] = shared @ links[i] + own[i] @ slopes[i] + noise``.
Coefficients are kept side by side, links first, and a prior variance of zero removes one.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from pymc_sw._typing import Array


@dataclass(frozen=True)
class Equations:
    """Data and fixed prior settings of ``n`` regressions with ``m`` shared and ``K`` own columns."""

    y: Array  #: (n, T), less the prior mean
    shared: Array  #: (T, m)
    own: Array  #: (n, T, K)
    scale: Array  #: (n, m + K): the prior sd, or the unit in which a shrunken coefficient is measured
    shrunk: Array  #: (n, m + K), boolean
    pooled: Array  #: (K,), boolean: own columns with one coefficient, orthogonal to the other own columns
    noise_shape: float  #: of the inverse gamma prior on each error variance
    noise_rate: Array  #: (n,)

    def take(self, rows: Array) -> "Equations":
        """Some of the equations."""
        names = ("y", "own", "scale", "shrunk", "noise_rate")
        part = replace(self, **{name: getattr(self, name)[rows] for name in names})
        if "outer" in self.__dict__:
            part.__dict__["outer"] = self.outer
        return part

    @cached_property
    def outer(self) -> Array:
        """Upper triangle of the outer product of each shared column with itself, (m, T(T+1)/2)."""
        rows, columns = np.triu_indices(len(self.shared))
        return np.ascontiguousarray((self.shared[rows] * self.shared[columns]).T)

    def predict(self, coefficients: Array) -> Array:
        """Fitted values (..., n, T) of coefficients (..., n, m + K)."""
        m = self.shared.shape[1]
        return coefficients[..., :m] @ self.shared.T + np.einsum(
            "itk,...ik->...it", self.own, coefficients[..., m:]
        )


def invert(matrices: Array) -> tuple[Array, Array]:
    """Overwrite the upper triangles of positive definite matrices by those of their inverses.

    Also returns the log-determinants. This takes a third of the work of ``numpy.linalg.inv``.
    """
    diagonal = np.empty(matrices.shape[:2])
    for matrix, root in zip(matrices, diagonal, strict=True):
        # The transpose of a C array is a Fortran array, on which LAPACK works in place.
        _, failed = lapack.dpotrf(matrix.T, lower=1, overwrite_a=1, clean=1)
        if failed:
            raise np.linalg.LinAlgError("An equation fits its data exactly: its error variance is zero.")
        root[:] = matrix.diagonal()
        lapack.dpotri(matrix.T, lower=1, overwrite_c=1)
    return matrices, 2 * np.log(diagonal).sum(axis=1)


def _symmetric(upper: Array) -> Array:
    full = upper + upper.mT
    np.einsum("ijj->ij", full)[:] /= 2
    return full


class Gaussian:
    """The coefficients given their prior variances (n, m + K) and the error precisions (n,).

    The links are integrated out first, in whichever of m x m and T x T systems is smaller; the own
    coefficients follow from a K x K Schur complement, which is summed over equations where they are pooled.
    """

    def __init__(self, equations: Equations, variance: Array, weight: Array) -> None:
        self.equations, self.prior_variance, self.weight = equations, variance, weight
        periods, m = equations.shared.shape
        self._wide = m > periods
        self._link_variance = variance[:, :m]
        self._factorize()

        self._own_links = self._ridge(equations.own)
        self._own_left = equations.own - equations.shared @ self._own_links
        self._own_sd = np.sqrt(variance[:, m:])
        # Scaled by the prior sd, so that a removed coefficient needs no special case.
        data_precision = self._pool(weight[:, None, None] * (equations.own.mT @ self._own_left))
        own_scale = self._own_sd[:, :, None] * self._own_sd[:, None, :]
        self._own_precision = np.eye(len(equations.pooled)) + own_scale * data_precision
        self._own_covariance = own_scale * np.linalg.inv(self._own_precision)

    def _factorize(self) -> None:
        shared, weight, variance = self.equations.shared, self.weight, self._link_variance
        if self._wide:  # I + w S D S'
            size = len(shared)
            upper = np.triu_indices(size)
            system = np.zeros((len(weight), size, size))
            system[:, *upper] = (weight[:, None] * variance) @ self.equations.outer
        else:  # I + w D^1/2 S'S D^1/2, which has the same determinant
            root = np.sqrt(weight[:, None] * variance)
            system = root[:, :, None] * (shared.T @ shared) * root[:, None, :]
        np.einsum("ijj->ij", system)[:] += 1
        inverse, self._log_det = invert(system)
        self._inverse = _symmetric(inverse)

    def _ridge(self, columns: Array) -> Array:
        """Posterior mean links (n, m, c) if the response were each of ``columns`` (n, T, c)."""
        shared = self.equations.shared
        scale = (self.weight[:, None] * self._link_variance)[:, :, None]
        if self._wide:
            return scale * (shared.T @ (self._inverse @ columns))
        root = np.sqrt(scale)
        return root * (self._inverse @ (root * (shared.T @ columns)))

    def _pool(self, terms: Array) -> Array:
        pooled = self.equations.pooled
        return np.where(pooled[:, None], terms.sum(axis=0), terms) if pooled.any() else terms

    def solve(self, responses: Array) -> Array:
        """Posterior mean coefficients (n, m + K, c) for each of ``responses`` (n, T, c)."""
        score = self._pool(self.weight[:, None, None] * (self._own_left.mT @ responses))
        slopes = self._own_covariance @ score
        return np.concatenate([self._ridge(responses) - self._own_links @ slopes, slopes], axis=1)

    def mean(self) -> Array:
        """Posterior means, (n, m + K)."""
        return self.solve(self.equations.y[:, :, None])[:, :, 0]

    def spread(self) -> tuple[Array, Array, Array]:
        """Marginal variances (n, m + K), the summed variance of the fitted values, and an entropy term.

        The last is log|posterior covariance| - log|prior covariance|, shared out among the equations.
        """
        equations, weight, variance = self.equations, self.weight, self._link_variance
        diagonal = np.einsum("ijj->ij", self._inverse)
        if self._wide:
            rows, columns = np.triu_indices(diagonal.shape[1])
            packed = self._inverse[:, rows, columns] * np.where(rows == columns, 1.0, 2.0)
            kept = np.maximum(1 - weight[:, None] * variance * (packed @ equations.outer.T), 0)
        else:
            kept = diagonal
        covariance = self._own_covariance
        links = variance * kept + np.einsum("ijk,ijk->ij", self._own_links @ covariance, self._own_links)
        fitted = (1 - diagonal).sum(axis=1) / weight
        fitted += np.einsum("itk,itk->i", self._own_left @ covariance, self._own_left)

        log_det = self._log_det + np.linalg.slogdet(self._own_precision)[1]
        if equations.pooled.any():
            common = self._own_precision[0][np.ix_(equations.pooled, equations.pooled)]
            log_det -= np.linalg.slogdet(common)[1] * (1 - 1 / len(weight))
        return np.hstack([links, np.einsum("ikk->ik", covariance)]), fitted, -log_det

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        """Draws (size, n, m + K): a prior draw, plus the fit to the data less a draw of them."""
        equations = self.equations
        noise = rng.standard_normal((size, *self.prior_variance.shape))
        pooled = equations.shared.shape[1] + np.flatnonzero(equations.pooled)
        noise[:, :, pooled] = noise[:, :1, pooled]
        prior = noise * np.sqrt(self.prior_variance)
        errors = rng.standard_normal((size, *equations.y.shape)) / np.sqrt(self.weight)[:, None]
        residuals = equations.y - equations.predict(prior) - errors
        return prior + self.solve(residuals.transpose(1, 2, 0)).transpose(2, 0, 1)
