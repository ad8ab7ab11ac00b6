"""The y of the last few units, given that of all others.

The standardised errors are linear in y: moving the unknown cells by ``u`` takes them from ``z`` to
``z + S u``. Gaussian errors make ``u`` Normal with the precision ``S'S``, and a draw is the least-squares
solution of ``z + S u = noise`` for standard normal noise. Conjugate gradients find it for a whole batch of
draws at once, without forming ``S'S``.

A Student error is Gaussian given a Gamma weight, so there a short Gibbs chain alternates weights and ``u``.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from pymc_sw._typing import Array
from pymc_sw.distributions.form import Form, Inputs
from pymc_sw.predictive.reach import Reach, reaches

#: Relative to the distance that a solve has to go. A sweep that another follows needs only the rough one.
_TOLERANCE, _ROUGH = 1e-10, 1e-3
#: The sweeps that forget the Gaussian start, and those that a mean then averages over.
_SWEEPS, _AVERAGED = 20, 10


def conditional(
    form: Form, given: Inputs, y: Array, first: int, rng: np.random.Generator, noise: bool
) -> Array:
    """A draw, or the mean, of the units from ``first`` on. ``y`` is (draw, time, unit), and starts them."""
    cells = _UnknownCells(form, given, y, first)
    weights = np.ones(cells.z.size)
    if given.nu is None:
        return cells.values(cells.step(weights, rng if noise else None))

    nu = np.broadcast_to(given.nu, y.shape).swapaxes(0, 1).ravel()
    means = []
    for sweep in range(_SWEEPS + (0 if noise else _AVERAGED)):
        cells.move(cells.step(weights, rng, _ROUGH))
        weights = rng.gamma((nu + 1) / 2, 2 / (nu + cells.z**2))
        if sweep >= _SWEEPS:
            means.append(cells.step(weights, None, _ROUGH) + cells.u)
    return cells.values(cells.step(weights, rng) if noise else np.mean(means, 0) - cells.u)


class _UnknownCells:
    """Vectors are flat, in the order of (time, draw, unit)."""

    def __init__(self, form: Form, given: Inputs, y: Array, first: int) -> None:
        draws, periods, n = y.shape
        now, after = reaches(form, given)
        slopes = sparse.kron(sparse.eye_array(periods), _by_draw(now, draws, n, first), format="csr")
        if after is not None and (lag := form.time_lag or 1) < periods:
            slopes += sparse.kron(sparse.eye_array(periods, k=lag), _by_draw(after, draws, n, first), "csr")
        sigma = np.broadcast_to(given.sigma, y.shape).swapaxes(0, 1).ravel()
        slopes.data /= sigma[slopes.indices]
        #: ``S'``, which has a short row for each unknown cell.
        self.slopes = slopes
        self.z = form.residual(y, given, form.operator.lag).swapaxes(0, 1).ravel() / sigma
        self.start = y[..., first:].swapaxes(0, 1)
        self.u = np.zeros(self.start.size)

    def step(self, weights: Array, rng: np.random.Generator | None, tolerance: float = _TOLERANCE) -> Array:
        """From here to a draw given the errors' precisions ``weights``, or without ``rng`` to the mean."""
        target = -weights * self.z
        if rng is not None:
            target += np.sqrt(weights) * rng.standard_normal(len(target))
        slopes, shape = self.slopes, (len(self.u),) * 2
        precision = LinearOperator(shape, lambda u: slopes @ (weights * (slopes.T @ u)), dtype=float)
        jacobi = sparse.diags_array(1 / (slopes.power(2) @ weights))
        step, failed = cg(precision, slopes @ target, rtol=tolerance, M=jacobi, maxiter=10_000)
        if failed:
            raise np.linalg.LinAlgError("The new units cannot be solved for: rho is too close to its bound.")
        return step

    def move(self, step: Array) -> None:
        self.u, self.z = self.u + step, self.z + self.slopes.T @ step

    def values(self, step: Array) -> Array:
        """(draw, time, unit): where ``step`` leads."""
        return (self.start + (self.u + step).reshape(self.start.shape)).swapaxes(0, 1)


def _by_draw(reach: Reach, draws: int, n: int, first: int) -> sparse.csr_array:
    """The transposed columns from ``first`` on, with a block on the diagonal for each draw."""
    rows = reach.columns(draws, n, first)
    offsets = np.repeat(n * np.arange(draws), np.diff(rows.indptr[:: n - first]))
    return sparse.csr_array((rows.data, rows.indices + offsets, rows.indptr), (rows.shape[0], draws * n))
