"""A move that changes up to two of a row's neighbours at once, in O(n^2).

A row that fits well often fits as well with two other neighbours, and badly with one of each. The move drops
``d <= 2`` neighbours at random, and draws what to add from all sets of up to two units. Each set is weighed
by the row's conditional, times the chance that the move would drop just that set again.
"""

from typing import NamedTuple

import numpy as np

from pymc_sw._typing import Array
from pymc_sw.kernels.base import LinkPrior, add, assign, is_identified, leaf, routine
from pymc_sw.kernels.row_moves import Row, count_movable, pick_movable, row_sums, single_gains, toggle_link

#: The chances that d is 0, 1 and 2.
_CHANCES = (0.1, 0.2, 0.7)
_NEGLIGIBLE = 8.0  # a set this far below the best, in log weight, is neither left nor proposed


class Pairs(NamedTuple):
    """Room to work in. A set is two units, the lower first, with n for none."""

    square: Array  # the row's Q
    gains: Array  # (3, unit): of a unit added alone, added with another, and the best pair that it ends
    sets: Array
    totals: Array  # the cumulative weight of ``sets``


@routine
def empty_pairs(n: int) -> Pairs:
    size = 1 + n * (n + 1) // 2
    return Pairs(np.empty((n, n)), np.empty((3, n)), np.empty((size, 2), np.int64), np.empty(size))


@leaf
def fill_square(square: Array, row: Row) -> None:
    """Write out the row's ``Q`` below the diagonal."""
    for j in range(len(square)):
        lower = square[j, :j]
        assign(lower, row.mix[0], row.gram[j])
        if row.lag_gram.size:
            add(lower, row.mix[1], row.lag_gram[j])
        for p in range(len(row.low)):
            add(lower, -row.low[p, j], row.low[p])


@leaf
def redraw_pair(
    omega: Array,
    i: int,
    row: Row,
    pairs: Pairs,
    rho: float,
    power: float,
    standardize: bool,
    prior: LinkPrior,
    rng: np.random.Generator,
) -> int:
    """Returns whether row ``i`` changed. As in a swap, a Metropolis test corrects a linearised ``log|A|``."""
    n, movable, u = len(omega), count_movable(omega, i, prior), rng.random()
    dropped, old = (u > _CHANCES[0]) + (u > 1 - _CHANCES[2]), (n, n)
    if dropped > movable:
        return 0
    for _ in range(dropped):
        j = pick_movable(omega, i, movable, prior, rng)
        toggle_link(omega, i, j, row)
        old, movable = (min(old[0], j), max(old[0], j)), movable - 1
    count, new = _list_sets(omega, i, row, pairs, old, movable, rho, power, prior), old
    if count:
        chosen, target = 0, rng.random() * pairs.totals[count - 1]
        while pairs.totals[chosen] <= target:
            chosen += 1
        new = pairs.sets[chosen, 0], pairs.sets[chosen, 1]
    if new != old:
        error = _linearization(omega, i, row, new, rho) - _linearization(omega, i, row, old, rho)
        _mark(omega, i, new, 1)
        allowed = not prior.identified or is_identified(omega, standardize)
        _mark(omega, i, new, 0)
        if not (allowed and power * error + rng.standard_exponential() > 0):
            new = old
    for j in new:
        if j < n:
            toggle_link(omega, i, j, row)
    return new != old


@leaf
def _list_sets(
    omega: Array,
    i: int,
    row: Row,
    pairs: Pairs,
    old: tuple[int, int],
    movable: int,
    rho: float,
    power: float,
    prior: LinkPrior,
) -> int:
    """List the sets that are not negligible, and return their number; 0 if ``old`` is not among them."""
    square, gains, sets, totals = pairs
    n, alone, paired, best_pair = len(omega), gains[0], gains[1], gains[2]
    k, first, second, mass = row_sums(omega, i, row)
    none, base, s, ways = -np.inf, -np.inf, 0.0, 1.0
    for d in range(3):
        base = row.level[k + d] if k + d < n else -np.inf
        if base > -np.inf:
            s = row.shares[k + d]
            base += s * (first - 0.5 * s * second) + power * np.log(row.b[i] - rho * s * mass)
            base += np.log(_CHANCES[d] / ways)
        if d == 0:
            none = base
        else:
            single_gains(gains[d - 1], omega, i, row, s, mass, rho, power, prior)
            for j in range(n):
                gains[d - 1, j] = gains[d - 1, j] + base / d if base > -np.inf else -np.inf
        ways *= (movable + d + 1) / (d + 1)
    best = none
    for j in range(n):
        top = -np.inf
        if paired[j] > -np.inf:
            for u in range(j):
                top = max(top, paired[u] - s * s * square[j, u])
        best_pair[j] = paired[j] + top
        best = max(best, alone[j], best_pair[j])

    floor, count, total, found = best - _NEGLIGIBLE, 0, 0.0, False
    for j in range(n + 1):
        if j < n and not best_pair[j] > floor:
            continue
        for u in range(j + (j == n)):
            value = paired[j] + paired[u] - s * s * square[j, u] if j < n else alone[u] if u < n else none
            if value > floor:
                total += np.exp(value - best)
                sets[count, 0], sets[count, 1], totals[count] = u, j, total
                count, found = count + 1, found or (u, j) == old
    return count * found


@leaf
def _mark(omega: Array, i: int, units: tuple[int, int], value: int) -> None:
    for j in units:
        if j < len(omega):
            omega[i, j] = value


@leaf
def _linearization(omega: Array, i: int, row: Row, units: tuple[int, int], rho: float) -> float:
    """What the weight of a set leaves out of ``log|A|``."""
    k, _, _, mass = row_sums(omega, i, row)
    added = 0.0
    for j in units:
        if j < len(omega):
            k, added = k + 1, added + row.b[j]
    x = -rho * row.shares[k] * added / (row.b[i] - rho * row.shares[k] * mass)
    return np.log1p(x) - x
