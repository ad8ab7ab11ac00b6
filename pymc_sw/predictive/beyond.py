"""Whether the errors still move together just outside the candidates of an estimated W."""

import numpy as np
import pymc as pm

from pymc_sw._typing import Result
from pymc_sw.distributions import CandidateLinks
from pymc_sw.predictive.equations import Equations, cells_of

#: Candidates of candidates that are drawn for each unit.
_PROBES = 12
#: A correlation counts from this size, and this many standard errors, on.
_LEAST_CORRELATION, _LEAST_SCORE = 0.015, 5.0


def correlation_beyond(result: Result, model: pm.Model, links: CandidateLinks) -> float:
    """That of a unit with its candidates' candidates that are none of its own; 0 unless it counts.

    The errors of a draw are independent if the model is right, whichever links are uncertain.
    """
    if not cells_of(result, model):
        return 0.0
    (n, width), rng, equations = links.shape, np.random.default_rng(0), Equations(result, model, 1)
    _, given = next(iter(equations))
    z = np.tanh((equations.errors(given) / given.sigma)[0] / 3) * equations.counted  # outliers are damped
    units = others = np.repeat(np.arange(n), _PROBES)
    for _ in range(2):
        others = links.positions[others, rng.integers(width, size=others.size)]
    listed = links.matrix(~links.spare)
    outside = (units != others) & ~(listed + listed.T)[units, others]
    units, others = np.divmod(
        np.unique(np.minimum(units, others)[outside] * n + np.maximum(units, others)[outside]), n
    )
    if not units.size:
        return 0.0
    products = sum(period[units] @ period[others] for period in z)
    cells = sum(np.count_nonzero(period[units] & period[others]) for period in equations.counted)
    correlation = products / max(cells, 1) / np.mean(z[equations.counted] ** 2)
    return (
        float(correlation)
        if correlation > max(_LEAST_CORRELATION, _LEAST_SCORE / np.sqrt(cells + 1))
        else 0.0
    )
