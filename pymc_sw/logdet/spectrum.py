"""Bounds on the eigenvalues of W(gamma) that hold on the whole simplex."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import ArpackError, eigs

from pymc_sw._typing import Array

#: Up to this many units, a dense eigendecomposition takes a fraction of a second.
EIGEN_SIZE = 500


def row_sums_in(matrices: Sequence[csr_array], values: tuple[float, ...]) -> bool:
    """Whether every row of every matrix sums to one of ``values``."""
    sums = np.concatenate([w.sum(axis=1) for w in matrices])
    return bool((np.abs(sums[:, None] - np.array(values)) < 1e-10).any(axis=1).all())


def radius(matrices: Sequence[csr_array]) -> float:
    """A positive upper bound on the spectral radius: the radius itself for one unstandardised matrix."""
    if row_sums_in(matrices, (0.0, 1.0)):
        return 1.0
    # Norms and the top of the numerical range are convex in gamma, so they peak at a corner.
    norm = min(max(float(w.sum(axis=axis).max()) for w in matrices) for axis in (0, 1))
    if len(matrices) > 1:
        return min(norm, max(_extreme((w + w.T) / 2, "LR") for w in matrices))
    (w,) = matrices
    if connected_components(w, connection="strong")[0] == w.shape[0]:
        return norm  # Without a cycle, every eigenvalue is zero.
    return min(norm, _extreme(w, "LR"))


def floor(matrices: Sequence[csr_array]) -> float:
    """A lower bound on the real parts of the eigenvalues."""
    if len(matrices) == 1:
        return _extreme(matrices[0], "SR")
    # Re(lambda) is at least the least eigenvalue of the symmetric part, which is concave in gamma.
    return min(_extreme((w + w.T) / 2, "SR") for w in matrices)


def least_real(eigenvalues: Array) -> float:
    """The least real eigenvalue, counting those that rounding has split into a complex pair."""
    real = np.abs(eigenvalues.imag) <= 1e-5 * np.abs(eigenvalues).max()
    return float(eigenvalues.real[real].min())


def _extreme(w: csr_array, which: Literal["LR", "SR"]) -> float:
    """The largest or smallest real part of an eigenvalue; an infinite bound if it cannot be found."""
    n = w.shape[0]
    if n <= EIGEN_SIZE or not w.nnz:
        values = np.linalg.eigvals(w.toarray()) if w.nnz else np.zeros(1)
    else:
        start = np.random.default_rng(0).uniform(0.5, 1.5, n)
        try:
            values = eigs(w, 1, which=which, v0=start, ncv=40, maxiter=300, tol=1e-11)[0]
        except ArpackError:
            values = np.array([-np.inf, np.inf])
    return float(values.real.max() if which == "LR" else values.real.min())
