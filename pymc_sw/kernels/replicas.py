"""The replica loop: sweeps of every parameter at every temperature, and exchanges between neighbours.

Rung ``r`` targets ``prior * likelihood ** ladder[r]``. A replica keeps its arrays and changes rung.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_sw._typing import Array
from pymc_sw.kernels.base import Likelihood, LinkPrior, Slopes, kernel, leaf, routine
from pymc_sw.kernels.determinant import log_det
from pymc_sw.kernels.regression import (
    Pencil,
    cross_at,
    draw_slopes,
    factor_slopes,
    graph_pencil,
)
from pymc_sw.kernels.sweep import sweep_links

STRIDE = 8.0  # the typical length of a proposal, in lattice points


class Lattice(NamedTuple):
    """For each replica, the values that a scalar may take for now, with their exact log prior.

    The caller lays the points evenly through the current value at a random offset and spacing, so any
    prior is sampled exactly without being called from compiled code. A single point holds the scalar.
    """

    values: Array  # (replica, point)
    log_prior: Array  # (replica, point)
    position: Array  # (replica,)
    tally: Array  # proposals accepted, and made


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


@leaf
def _step(lattice: Lattice, r: int, heat: float, rng: np.random.Generator) -> int:
    """A symmetric proposal on the lattice; -1 if it leaves it."""
    length = STRIDE * rng.standard_normal() / np.sqrt(heat)
    position = lattice.position[r] + int(length + np.copysign(1.0, length))
    lattice.tally[1] += 1
    inside = 0 <= position < lattice.values.shape[1] and lattice.log_prior[r, position] > -np.inf
    return position if inside else -1


@leaf
def _accept(lattice: Lattice, r: int, position: int, gain: float, rng: np.random.Generator) -> bool:
    gain += lattice.log_prior[r, position] - lattice.log_prior[r, lattice.position[r]]
    if not gain + rng.standard_exponential() > 0:
        return False
    lattice.position[r] = position
    lattice.tally[0] += 1
    return True


@leaf
def _marginal(pencil: Pencil, rho: float, scale: float, periods: float, slopes: Slopes, work: Array) -> float:
    load = cross_at(pencil, rho, work[0])
    return factor_slopes(work[0], scale, slopes, work[1]) - 0.5 * periods * np.log(load)


@routine
def _update_scalars(
    r: int,
    ensemble: Ensemble,
    heat: float,
    log_dets: Array,
    rhos: Lattice,
    scales: Lattice,
    like: Likelihood,
    slopes: Slopes,
    rng: np.random.Generator,
) -> None:
    """Update rho with the slopes integrated out, then the slopes, then the error precision."""
    omega, coefs = ensemble.omega[r], ensemble.coefs[r]
    rho, scale = rhos.values[r, rhos.position[r]], scales.values[r, scales.position[r]]
    pencil, work = graph_pencil(omega, like), np.empty((2, coefs.size, coefs.size))
    position = _step(rhos, r, heat, rng) if rhos.values.shape[1] > 1 else -1
    if position >= 0:
        new = rhos.values[r, position]
        new_log_det = log_det(omega, new, like.standardize) if like.power > 0 else 0.0
        gain = heat * like.power * (new_log_det - log_dets[r])
        gain += _marginal(pencil, new, heat * scale, heat * like.periods, slopes, work)
        gain -= _marginal(pencil, rho, heat * scale, heat * like.periods, slopes, work)
        if _accept(rhos, r, position, gain, rng):
            rho, log_dets[r] = new, new_log_det
    load = pencil.load[0] + rho * (pencil.load[1] + rho * pencil.load[2])
    error = draw_slopes(pencil, rho, heat * scale, slopes, coefs, rng)

    size = like.periods * (len(omega) - like.time_effects)
    for _ in range(4 * (scales.values.shape[1] > 1)):
        position = _step(scales, r, heat, rng)
        if position >= 0:
            new = scales.values[r, position]
            if _accept(
                scales, r, position, 0.5 * heat * (size * np.log(new / scale) - (new - scale) * error), rng
            ):
                scale = new
    value = size * np.log(scale) - scale * error - like.periods * np.log(load)
    for weight in like.weights:
        if weight != 1.0:
            value += like.periods * np.log(weight)
    ensemble.log_likelihood[r] = 0.5 * value + like.power * log_dets[r]


@kernel
def run_replicas(
    ensemble: Ensemble,
    ladder: Array,
    rhos: Lattice,
    scales: Lattice,
    likes: Likelihood,
    slopes: Slopes,
    priors: LinkPrior,
    clock: int,
    sweeps: int,
    swaps: int,
    rewirings: int,
    rejections: Array,
    rng: np.random.Generator,
) -> tuple[int, int]:
    """Run sweeps ``clock`` to ``clock + sweeps``. Returns the round trips and the cold rung's link moves.

    The inputs come from ``stack_inputs``. Each sweep adds every pair's chance of rejection to ``rejections``.
    """
    at_rung, heading, rungs = ensemble.at_rung, ensemble.heading, ladder.size
    log_dets, trips, moves = np.zeros(rungs), 0, 0
    for r in range(rungs * (likes.power > 0)):
        log_dets[r] = log_det(ensemble.omega[r], rhos.values[r, rhos.position[r]], likes.standardize)
    for time in range(clock, clock + sweeps):
        for rung in range(rungs):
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
            attempts = rewirings if time % 8 == 0 else 0  # their set-up costs as much as many of them
            made, log_ratio = sweep_links(
                ensemble.omega[r],
                rho,
                ensemble.coefs[r],
                scale,
                heat,
                like,
                gaussian,
                prior,
                swaps,
                attempts,
                rng,
            )
            log_dets[r] += log_ratio
            moves += made * (rung == 0)
            _update_scalars(r, ensemble, heat, log_dets, rhos, scales, like, gaussian, rng)

        # Even and odd pairs take turns, so a replica keeps its direction until an exchange is rejected.
        gains = np.empty(rungs)
        for rung in range(rungs - 1):
            gap = ensemble.log_likelihood[at_rung[rung + 1]] - ensemble.log_likelihood[at_rung[rung]]
            gains[rung] = (ladder[rung] - ladder[rung + 1]) * gap
            rejections[rung] += 1 - np.exp(min(0.0, gains[rung]))
        for rung in range(time % 2, rungs - 1, 2):
            if gains[rung] + rng.standard_exponential() > 0:
                at_rung[rung], at_rung[rung + 1] = at_rung[rung + 1], at_rung[rung]
        if rungs > 1:
            trips += heading[at_rung[0]] == 1
            heading[at_rung[0]], heading[at_rung[-1]] = -1, 1
    return trips, moves
