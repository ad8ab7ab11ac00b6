"""Flips and swaps within one row of a directed graph, each proposal in O(1).

With ``x`` the row, ``k`` its count and ``s`` the weight of a link, its log conditional is

    level[k] + x @ log_odds + s * (x @ linear) - s^2 * (x' Q x) / 2 + power * log(b[i] - rho * s * (x @ b)),

where ``b`` is column ``i`` of ``inv(A)``. Three running sums and the vector ``Q @ x`` carry all of it.
"""

from typing import NamedTuple

import numpy as np

from pymc_sw._typing import Array
from pymc_sw.kernels.base import LinkPrior, is_identified, leaf

_NEGLIGIBLE = 12.0  # a swap never proposes a link this far below the best, in log weight


class Row(NamedTuple):
    """``Q = mix[0] * gram + mix[1] * lag_gram - low.T @ low``."""

    level: Array
    shares: Array
    linear: Array
    diagonal: Array
    product: Array  # Q @ x
    b: Array
    mix: Array
    gram: Array
    lag_gram: Array
    low: Array
    scratch: Array
    z_transposed: Array
    lag_transposed: Array
    products: Array  # its rows are linear, product, those of low, and two spare


@leaf
def toggle_link(omega: Array, i: int, j: int, row: Row) -> None:
    sign = 1.0 - 2 * omega[i, j]
    omega[i, j] = 1 - omega[i, j]
    product, gram, lag_gram, low = row.product, row.gram, row.lag_gram, row.low
    factor = sign * row.mix[0]
    for u in range(product.size):
        product[u] += factor * gram[j, u]
    if lag_gram.size:
        factor = sign * row.mix[1]
        for u in range(product.size):
            product[u] += factor * lag_gram[j, u]
    for p in range(len(low)):
        factor = sign * low[p, j]
        for u in range(product.size):
            product[u] -= factor * low[p, u]


@leaf
def row_sums(omega: Array, i: int, row: Row) -> tuple[int, float, float, float]:
    """``k``, ``x @ linear``, ``x' Q x`` and ``x @ b``."""
    k, first, second, mass = 0, 0.0, 0.0, 0.0
    linear, product, b = row.linear, row.product, row.b
    for j in range(len(omega)):
        x = omega[i, j]
        k += x
        first += x * linear[j]
        second += x * product[j]
        mass += x * b[j]
    return k, first, second, mass


@leaf
def count_movable(omega: Array, i: int, prior: LinkPrior) -> int:
    """The neighbours that the prior does not fix."""
    movable = 0
    for j in range(len(omega)):
        movable += omega[i, j] * (prior.log_odds[i, j] < np.inf)
    return movable


@leaf
def pick_movable(omega: Array, i: int, movable: int, prior: LinkPrior, rng: np.random.Generator) -> int:
    j, skip = -1, int(rng.random() * movable)
    while skip >= 0:
        j += 1
        skip -= omega[i, j] * (prior.log_odds[i, j] < np.inf)
    return j


@leaf
def single_gains(
    out: Array,
    omega: Array,
    i: int,
    row: Row,
    s: float,
    mass: float,
    rho: float,
    power: float,
    prior: LinkPrior,
) -> float:
    """What adding each unit at the weight ``s`` gains, with ``log|A|`` linearised. Returns that slope."""
    _, _, linear, diagonal, product, b = row[:6]
    log_odds = prior.log_odds
    slope = -rho * s / (b[i] - rho * s * mass)  # |A| is proportional to 1 + slope * b[new]
    for j in range(len(omega)):
        value = log_odds[i, j] + s * (linear[j] - s * (product[j] + 0.5 * diagonal[j]))
        out[j] = -np.inf if omega[i, j] else value + power * slope * b[j]
    return slope


@leaf
def flip_links(
    omega: Array,
    i: int,
    row: Row,
    rho: float,
    power: float,
    standardize: bool,
    prior: LinkPrior,
    rng: np.random.Generator,
) -> int:
    """Draw each free link of row ``i`` from its full conditional. Returns how many changed."""
    level, shares, linear, diagonal, product, b = row[:6]
    log_odds = prior.log_odds
    k, first, second, mass = row_sums(omega, i, row)
    fit = level[k] + shares[k] * (first - 0.5 * shares[k] * second)
    reciprocal = 1 / (b[i] - rho * shares[k] * mass)
    changes = 0
    for j in range(len(omega)):
        if abs(log_odds[i, j]) == np.inf:
            continue
        sign = 1 - 2 * omega[i, j]
        s = shares[k + sign]
        new_first = first + sign * linear[j]
        new_second = second + 2 * sign * product[j] + diagonal[j]
        new_fit = level[k + sign] + s * (new_first - 0.5 * s * new_second)
        ratio = (b[i] - rho * s * (mass + sign * b[j])) * reciprocal
        gain = new_fit - fit + sign * log_odds[i, j]
        # Flip with probability logistic(gain). Since log(x) <= x - 1, most proposals need no logarithm.
        threshold = rng.standard_exponential()
        if not threshold + gain + power * (ratio - 1) > 0:
            continue
        if not threshold > np.log1p(np.exp(-gain - power * np.log(ratio))):
            continue
        toggle_link(omega, i, j, row)
        if prior.identified and not is_identified(omega, standardize):
            toggle_link(omega, i, j, row)
            continue
        k, first, second, mass, fit = k + sign, new_first, new_second, mass + sign * b[j], new_fit
        reciprocal /= ratio
        changes += 1
    return changes


@leaf
def swap_links(
    omega: Array,
    i: int,
    row: Row,
    rho: float,
    power: float,
    standardize: bool,
    prior: LinkPrior,
    attempts: int,
    rng: np.random.Generator,
) -> int:
    """Drop a neighbour at random and draw its replacement from among all units. Returns how many changed.

    The proposal is the exact conditional but for a linearised ``log|A|``, which a Metropolis test corrects.
    """
    b, weight, n, movable = row.b, row.scratch, len(omega), count_movable(omega, i, prior)
    k, _, _, mass = row_sums(omega, i, row)
    s, changes = row.shares[k], 0
    for _ in range(min(attempts, movable)):
        old = pick_movable(omega, i, movable, prior, rng)
        toggle_link(omega, i, old, row)
        mass -= b[old]
        slope = single_gains(weight, omega, i, row, s, mass, rho, power, prior)
        best = -np.inf
        for j in range(n):
            best = max(best, weight[j])
        new = old
        if weight[old] > best - _NEGLIGIBLE:
            total = 0.0
            for j in range(n):
                if weight[j] > best - _NEGLIGIBLE:
                    total += np.exp(weight[j] - best)
                weight[j] = total
            new, target = 0, rng.random() * total
            while weight[new] <= target:
                new += 1
        if new != old:
            error = np.log((1 + slope * b[new]) / (1 + slope * b[old])) - slope * (b[new] - b[old])
            omega[i, new] = 1
            allowed = not prior.identified or is_identified(omega, standardize)
            omega[i, new] = 0
            if not (allowed and power * error + rng.standard_exponential() > 0):
                new = old
        toggle_link(omega, i, new, row)
        mass += b[new]
        changes += new != old
    return changes
