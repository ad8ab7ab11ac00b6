"""Solving (I - rho W) y = b where a factorisation would fill in."""

import numpy as np
from scipy.sparse import csr_array, eye_array
from scipy.sparse.linalg import bicgstab, gcrotmk

from pymc_sw._typing import Array

_TOLERANCE = 1e-11


def solve_iteratively(scaled: csr_array, rhs: Array) -> Array:
    """(I - scaled)^-1 rhs, a column at a time."""
    system = csr_array(eye_array(scaled.shape[0]) - scaled)
    columns = [_solve(system, column) for column in rhs.reshape(len(rhs), -1).T]
    return np.array(columns).T.reshape(rhs.shape)


def _solve(system: csr_array, b: Array) -> Array:
    size = np.linalg.norm(b)
    if not size:
        return np.zeros(b.size)
    b = b / size  # BiCGSTAB's tests for breakdown are absolute.
    # BiCGSTAB is faster, but it can break down and its running residual can drift from the true one.
    for solver in (bicgstab, gcrotmk):
        y, _ = solver(system, b, rtol=_TOLERANCE, maxiter=2000)
        if np.linalg.norm(system @ y - b) <= 100 * _TOLERANCE * max(1.0, float(np.linalg.norm(y))):
            return size * y
    raise np.linalg.LinAlgError("Solving with I - rho W did not converge; rho is too close to a bound.")
