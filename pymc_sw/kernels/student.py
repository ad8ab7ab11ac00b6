"""The likelihood of Student errors."""

import math

import numpy as np

from pymc_sw._jit import kernel
from pymc_sw._typing import Array
from pymc_sw.kernels.vectors import sum_log1p


@kernel
def student_log_likelihood(squares: Array, nus: Array) -> Array:
    """For each nu, of standardised errors with these squares, up to a constant."""
    values = np.empty(nus.size)
    for g in range(nus.size):
        nu = nus[g]
        constant = math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2) - np.log(nu) / 2
        values[g] = squares.size * constant - (nu + 1) / 2 * sum_log1p(squares, 1 / nu)
    return values
