"""One replica's update of everything but its graph: rho, the slopes and the error precision."""

import numpy as np

from pymc_sw._typing import Array
from pymc_sw.kernels.base import Likelihood, Slopes, leaf, normals, routine
from pymc_sw.kernels.determinant import log_det
from pymc_sw.kernels.lattice import Lattice, accept, gaussian_from, holds, log_rounded, walk
from pymc_sw.kernels.regression import Pencil, draw_slopes, graph_pencil, marginal_at


@leaf
def _proposal_from(
    rhos: Lattice,
    r: int,
    position: int,
    jacobian: float,
    pencil: Pencil,
    scale: float,
    periods: float,
    slopes: Slopes,
    work: Array,
) -> tuple[float, float]:
    """A Gaussian fitted to rho's conditional, with the log Jacobian continued as ``rho^2 + rho^4``."""
    if not (holds(rhos, r, position - 1) and holds(rhos, r, position + 1)):
        return 0.0, 0.0
    here = rhos.values[r, position]
    factor = jacobian / (here**2 + here**4) if abs(here) > 1e-4 else 0.0
    below, at, above = 0.0, 0.0, 0.0
    for point in range(position - 1, position + 2):
        rho = rhos.values[r, point]
        logp = rhos.log_prior[r, point] + factor * (rho**2 + rho**4)
        below, at, above = at, above, logp + marginal_at(pencil, rho, scale, periods, slopes, work)
    return gaussian_from(position, below, at, above)


@routine
def update_scalars(
    r: int,
    omega: Array,
    coefs: Array,
    heat: float,
    log_dets: Array,
    rhos: Lattice,
    scales: Lattice,
    like: Likelihood,
    slopes: Slopes,
    rng: np.random.Generator,
) -> float:
    """Update rho with the slopes integrated out, then the slopes, then the error precision.

    Returns the log likelihood, up to a constant. Moving rho takes one factorisation.
    """
    old, scale = rhos.position[r], scales.values[r, scales.position[r]]
    rho, power, periods, hot = rhos.values[r, old], heat * like.power, heat * like.periods, heat * scale
    pencil, work = graph_pencil(omega, like), np.empty((2, coefs.size, coefs.size))
    new, gain, walking = -1, 0.0, rng.random() < 0.15  # a random walk works also where no Gaussian fits
    if walking:
        new = walk(rhos, r, heat, rng)
    else:
        centre, sd = _proposal_from(rhos, r, old, power * log_dets[r], pencil, hot, periods, slopes, work)
        if sd > 0:
            new = int(np.floor(centre + sd * rng.standard_normal() + 0.5))
            gain = -log_rounded(new, centre, sd)
    if new != old and holds(rhos, r, new):
        proposed = rhos.values[r, new]
        new_log_det = log_det(omega, proposed, like.standardize) if power > 0 else 0.0
        if not walking:
            centre, sd = _proposal_from(rhos, r, new, power * new_log_det, pencil, hot, periods, slopes, work)
            gain += log_rounded(old, centre, sd)
        gain += power * (new_log_det - log_dets[r]) + marginal_at(
            pencil, proposed, hot, periods, slopes, work
        )
        if accept(rhos, r, new, gain - marginal_at(pencil, rho, hot, periods, slopes, work), rng):
            rho, log_dets[r] = proposed, new_log_det
            rhos.tally[0] += walking
    error = draw_slopes(pencil, rho, hot, slopes, coefs, normals(coefs.size - 1, rng))

    size = like.periods * (len(omega) - like.time_effects)
    for _ in range(6):
        new = walk(scales, r, heat, rng)
        if holds(scales, r, new):
            proposed = scales.values[r, new]
            if accept(
                scales,
                r,
                new,
                0.5 * heat * (size * np.log(proposed / scale) - (proposed - scale) * error),
                rng,
            ):
                scale = proposed
                scales.tally[0] += 1
    load = pencil.load[0] + rho * (pencil.load[1] + rho * pencil.load[2])
    value = size * np.log(scale) - scale * error - like.periods * np.log(load)
    for weight in like.weights:
        if weight != 1.0:
            value += like.periods * np.log(weight)
    return 0.5 * value + like.power * log_dets[r]
