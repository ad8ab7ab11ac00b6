"""The replica loop: sweeps of every parameter at every temperature, and exchanges between neighbours.

Rung ``r`` targets ``prior * likelihood ** ladder[r]``. A replica keeps its arrays and changes rung.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_sw._typing import Array
from pymc_sw.kernels.base import Effort, Likelihood, LinkPrior, Slopes, kernel
from pymc_sw.kernels.determinant import log_det
from pymc_sw.kernels.lattice import Lattice
from pymc_sw.kernels.scalars import update_scalars
from pymc_sw.kernels.sweep import sweep_links


class Ensemble(NamedTuple):
    omega: Array  # (replica, unit, neighbor)
    coefs: Array  # (replica, column)
    at_rung: Array  # the replica on each rung, coldest first
    heading: Array  # for each replica: 1 if it last touched the hot end, -1 the cold end, 0 neither
    log_likelihood: Array  # (replica,), up to a shared constant


def stack_inputs(
    likes: Sequence[Likelihood], slopes: Sequence[Slopes], priors: Sequence[LinkPrior]
) -> tuple[Likelihood, Slopes, LinkPrior]:
    """The replicas' inputs with a leading axis: one entry for each, or one for all where they share it."""

    def stack(items: Sequence[Any], arrays: int) -> Any:
        first = items[0]
        if all(item is first for item in items):
            return type(first)(*(array[None] for array in first[:arrays]), *first[arrays:])
        return type(first)(*(np.stack([item[i] for item in items]) for i in range(arrays)), *first[arrays:])

    return stack(likes, 5), stack(slopes, 2), stack(priors, 1)


def schedule(rungs: int) -> Array:
    """The rungs that one sweep visits in turn. The cold ones forget slowest, so they come more often."""
    coldness = np.linspace(1, 0, rungs)
    return np.repeat(np.arange(rungs), np.maximum(1, np.round(min(rungs, 6) * coldness**2.5)).astype(int))


@kernel
def run_replicas(
    ensemble: Ensemble,
    ladder: Array,
    visits: Array,
    rhos: Lattice,
    scales: Lattice,
    likes: Likelihood,
    slopes: Slopes,
    priors: LinkPrior,
    affinity: Array,
    clock: int,
    sweeps: int,
    effort: Effort,
    rejections: Array,
    rng: np.random.Generator,
) -> tuple[int, int]:
    """Run sweeps ``clock`` to ``clock + sweeps``. Returns the round trips and the cold rung's link moves.

    The inputs come from ``stack_inputs``, and ``visits`` from ``schedule``. Each sweep adds every pair's
    chance of rejection to ``rejections``.
    """
    omega, coefs, at_rung, heading, log_likelihood = ensemble
    rungs, log_dets, gains, trips, moves = ladder.size, np.zeros(ladder.size), np.empty(ladder.size), 0, 0
    for r in range(rungs * (likes.power > 0)):
        log_dets[r] = log_det(omega[r], rhos.values[r, rhos.position[r]], likes.standardize)
    for time in range(clock, clock + sweeps):
        # The set-up of rewirings costs as much as many of them.
        now = Effort(effort.rewirings * (time % 4 == 0), effort.passes, effort.swaps, effort.pairs)
        for rung in visits:
            r, heat = at_rung[rung], ladder[rung]
            a, b, c = r % len(likes.own), r % len(slopes.shift), r % len(priors.log_odds)
            like = Likelihood(
                likes.own[a], likes.lag[a], likes.lagged[a], likes.source[a], likes.weights[a], *likes[5:]
            )
            gaussian, prior = (
                Slopes(slopes.precision[b], slopes.shift[b]),
                LinkPrior(priors.log_odds[c], *priors[1:]),
            )
            rho, scale = rhos.values[r, rhos.position[r]], scales.values[r, scales.position[r]]
            made, log_ratio = sweep_links(
                omega[r], rho, coefs[r], scale, heat, like, gaussian, prior, affinity, now, rng
            )
            log_dets[r] += log_ratio
            moves += made * (rung == 0)
            log_likelihood[r] = update_scalars(
                r, omega[r], coefs[r], heat, log_dets, rhos, scales, like, gaussian, rng
            )

        # Even and odd pairs take turns, so a replica keeps its direction until an exchange is rejected.
        for rung in range(rungs - 1):
            gap = log_likelihood[at_rung[rung + 1]] - log_likelihood[at_rung[rung]]
            gains[rung] = (ladder[rung] - ladder[rung + 1]) * gap
            rejections[rung] += 1 - np.exp(min(0.0, gains[rung]))
        for rung in range(time % 2, rungs - 1, 2):
            if gains[rung] + rng.standard_exponential() > 0:
                at_rung[rung], at_rung[rung + 1] = at_rung[rung + 1], at_rung[rung]
        if rungs > 1:
            trips += heading[at_rung[0]] == 1
            heading[at_rung[0]], heading[at_rung[-1]] = -1, 1
    return trips, moves
