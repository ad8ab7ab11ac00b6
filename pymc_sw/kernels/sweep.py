"""One update of a whole graph."""

import numpy as np

from pymc_sw._typing import Array
from pymc_sw.kernels.base import Effort, Likelihood, LinkPrior, Slopes, kernel
from pymc_sw.kernels.determinant import inverse_transposed
from pymc_sw.kernels.directed import scan_directed
from pymc_sw.kernels.residuals import residuals
from pymc_sw.kernels.rewire import rewire
from pymc_sw.kernels.symmetric import scan_symmetric


@kernel
def sweep_links(
    omega: Array,
    rho: float,
    coefs: Array,
    scale: float,
    heat: float,
    like: Likelihood,
    slopes: Slopes,
    prior: LinkPrior,
    affinity: Array,
    effort: Effort,
    rng: np.random.Generator,
) -> tuple[int, float]:
    """Update ``omega`` in place for the likelihood to the power ``heat``.

    It tries some multi-row moves, then scans all links. Returns the moves made and the change in ``log|A|``.
    The slopes are integrated out on the way, so the caller must redraw ``coefs`` before anything conditions
    on them.
    """
    inverse = inverse_transposed(omega, rho, like.standardize) if like.power > 0 else np.empty((0, 0))
    moves, log_ratio = 0, 0.0
    if effort.rewirings:
        moves, log_ratio = rewire(
            omega, rho, coefs, scale, heat, inverse, like, slopes, prior, affinity, effort.rewirings, rng
        )
    state = residuals(omega, rho, coefs, scale, heat, like, slopes, rng)
    if prior.symmetric:
        scan = scan_symmetric(omega, rho, heat * like.power, state, inverse, like, prior, rng)
    else:
        scan = scan_directed(omega, rho, heat * like.power, state, inverse, like, prior, effort, rng)
    return moves + scan[0], log_ratio + scan[1]
