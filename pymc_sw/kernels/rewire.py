"""Moves that may touch several rows, with every Gaussian slope and all fixed effects integrated out.

They add or drop a link, swap a neighbour, reverse a short path (directed), or exchange the ends of two
links (symmetric). The last keeps every count, so it still moves when the count limits leave no room.
"""

import numpy as np

from pymc_sw._typing import Array
from pymc_sw.kernels.base import (
    Likelihood,
    LinkPrior,
    Slopes,
    add,
    add_row_lag,
    assign,
    dot,
    is_identified,
    leaf,
    loading,
    normals,
    pooled_odds,
    routine,
    row_count,
    stable_counts,
)
from pymc_sw.kernels.determinant import fill_filter_row, replace_row, rows_ratio
from pymc_sw.kernels.regression import draw_from_cross, factor_slopes

_MOST_ROWS = 5


@leaf
def _pick(omega: Array, i: int, value: int, rng: np.random.Generator) -> int:
    """A uniform draw among the other units whose entry in row ``i`` is ``value``; -1 if there is none."""
    k = row_count(omega, i)
    size = k if value else len(omega) - 1 - k
    j, skip = -1, int(rng.random() * size) if size else -1
    while skip >= 0:
        j += 1
        skip -= j != i and omega[i, j] == value
    return j


@leaf
def _resize(
    omega: Array, i: int, sign: int, count: Array, links: Array, rng: np.random.Generator
) -> tuple[int, float]:
    """Add or drop random links up to the next count that the prior allows, which may be across a gap."""
    n, k = len(omega), row_count(omega, i)
    target = k + sign
    while 0 <= target < n and count[target] == -np.inf:
        target += sign
    if not 0 <= target < n:
        return 0, 0.0
    toggles, hastings = abs(target - k), 0.0
    for p in range(toggles):
        j = _pick(omega, i, int(sign < 0), rng)
        links[p, 0], links[p, 1] = i, j
        omega[i, j] = 1 - omega[i, j]
        hastings += np.log((n - 1 - k) / (k + 1) if sign > 0 else k / (n - k))
        k += sign
    for p in range(toggles):
        omega[i, links[p, 1]] = sign < 0
    return toggles, hastings


@leaf
def _reverse_path(omega: Array, start: int, links: Array, rng: np.random.Generator) -> tuple[int, float]:
    """Follow a few one-way links from ``start`` and turn them all round. Only the ends' counts change.

    The data say far more about who is linked than about which way, and the Jacobian keeps single flips from
    passing through a mutual link.
    """
    length, i = 1 + int(rng.random() * (_MOST_ROWS - 1)), start
    for step in range(length):
        j = _pick(omega, i, int(length > 0), rng)
        if j < 0 or omega[j, i]:
            return 0, 0.0
        for earlier in range(step):
            if links[2 * earlier, 0] == j:
                return 0, 0.0
        links[2 * step, 0], links[2 * step, 1], links[2 * step + 1, 0], links[2 * step + 1, 1] = i, j, j, i
        i = j
    return 2 * length, np.log(row_count(omega, start) / (row_count(omega, i) + 1))


@routine
def link_buffer(n: int) -> Array:
    """Room for the links of any one move."""
    return np.empty((n + 2 * _MOST_ROWS, 2), np.int64)


@leaf
def propose(
    omega: Array, symmetric: bool, count: Array, links: Array, rng: np.random.Generator
) -> tuple[int, float]:
    """Write the links to toggle. Returns their number (0 for no move) and the log Hastings ratio."""
    n = len(omega)
    i, kind = int(rng.random() * n), int(rng.random() * 6)
    if kind < 2:
        return _resize(omega, i, 1 - 2 * kind, count, links, rng)
    if kind > 2 and not symmetric:
        return _reverse_path(omega, i, links, rng)
    j = _pick(omega, i, int(kind > 0), rng)
    if j < 0:
        return 0, 0.0
    links[0, 0], links[0, 1] = i, j
    if kind < 4:
        links[1, 0], links[1, 1] = i, _pick(omega, i, int(kind < 0), rng)
        return 2 * (links[1, 1] >= 0), 0.0
    u = int(rng.random() * n)
    w = _pick(omega, u, int(kind > 0), rng)
    if w < 0 or w == i or u == j or omega[i, w] or omega[u, j]:
        return 0, 0.0
    links[1, 0], links[1, 1], links[2, 0], links[2, 1], links[3, 0], links[3, 1] = u, w, i, w, u, j
    return 4, 0.0


@leaf
def toggle(omega: Array, links: Array, symmetric: bool) -> None:
    for p in range(len(links)):
        i, j = links[p, 0], links[p, 1]
        omega[i, j] = 1 - omega[i, j]
        if symmetric:
            omega[j, i] = omega[i, j]


@leaf
def _refresh(
    omega: Array, rho: float, like: Likelihood, units: Array, changed: int, u: Array, e: Array
) -> None:
    """Recompute the residual columns of ``units``, of which the first ``changed`` have a new row."""
    for c in range(len(u)):
        for i in units[:changed]:
            assign(u[c, i], 1.0, like.own[c, i])
            if like.lagged[c]:
                add_row_lag(u[c, i], -1.0, omega, i, like.lag[c], like.standardize)
        for i in units:
            assign(e[c, i], 1.0, u[c, i])
            if like.error or c == 0:
                add_row_lag(e[c, i], -rho, omega, i, u[c] if like.error else like.source, like.standardize)


@leaf
def _tally(
    sign: float,
    omega: Array,
    rho: float,
    like: Likelihood,
    units: Array,
    e: Array,
    square: Array,
    sums: Array,
) -> float:
    """Add or remove the units' share of the cross-products. Returns the change in the time effects' load."""
    load = 0.0
    for i in units:
        w, a = sign * like.weights[i], loading(row_count(omega, i), rho, like)
        load += w * a * a
        for c in range(len(e)):
            add(sums[c], w * a, e[c, i])
            for d in range(c + 1):
                square[c, d] += w * dot(e[c, i], e[d, i])
    return load


@leaf
def _cross(square: Array, sums: Array, load: float, time_effects: bool, cross: Array) -> None:
    for c in range(len(square)):
        for d in range(c + 1):
            cross[c, d] = cross[d, c] = square[c, d] - (dot(sums[c], sums[d]) / load if time_effects else 0.0)


@routine
def rewire(
    omega: Array,
    rho: float,
    coefs: Array,
    scale: float,
    heat: float,
    inverse: Array,
    like: Likelihood,
    slopes: Slopes,
    prior: LinkPrior,
    attempts: int,
    rng: np.random.Generator,
) -> tuple[int, float]:
    """Try ``attempts`` moves, then redraw ``coefs``. Returns the moves made and the change in ``log|A|``.

    ``omega``, ``coefs`` and ``inverse`` are updated in place.
    """
    size, n, periods = like.own.shape
    count, edges, spread = stable_counts(rho, like, prior), 0, False
    units, links, rows = np.empty(n, np.int64), link_buffer(n), np.empty((_MOST_ROWS, n))
    for i in range(n):
        units[i] = i
        edges += row_count(omega, i)
    edges //= 2
    for c in range(size):
        spread |= like.error and like.lagged[c]
    u, e = np.empty(like.own.shape), np.empty(like.own.shape)
    square, sums = np.zeros((size, size)), np.zeros((size, periods))
    cross, factor = np.empty((size, size)), np.empty((size, size))
    exponent = heat * like.periods / 2 if like.time_effects else 0.0
    _refresh(omega, rho, like, units, n, u, e)
    load = _tally(1.0, omega, rho, like, units, e, square, sums)
    _cross(square, sums, load, like.time_effects, cross)
    current = factor_slopes(cross, heat * scale, slopes, factor) - exponent * np.log(load)

    moves, log_ratio, listed = 0, 0.0, np.zeros(n, np.bool_)
    for _ in range(attempts):
        toggles, gain = propose(omega, prior.symmetric, count, links, rng)
        changed, new_edges = 0, edges
        listed.fill(False)
        for p in range(toggles):
            i, j = links[p, 0], links[p, 1]
            sign = 1 - 2 * omega[i, j]
            gain += sign * prior.log_odds[i, j] + pooled_odds(new_edges, sign, n, prior.pooled)
            new_edges += sign
            for unit in links[p, : 1 + prior.symmetric]:
                if not listed[unit]:
                    listed[unit], units[changed] = True, unit
                    changed += 1
                    gain -= count[row_count(omega, unit)]
        move, touched = links[:toggles], changed
        toggle(omega, move, prior.symmetric)
        for p in range(changed):
            gain += count[row_count(omega, units[p])]
            fill_filter_row(rows[p], omega, units[p], rho, like.standardize)
            for unit in range(n * spread):
                if omega[unit, units[p]] and not listed[unit]:
                    listed[unit], units[touched] = True, unit
                    touched += 1
        possible = toggles > 0 and gain > -np.inf
        possible = possible and (not prior.identified or is_identified(omega, like.standardize))
        toggle(omega, move, prior.symmetric)
        if not possible:
            continue

        new_square, new_sums = square.copy(), sums.copy()
        new_load = load + _tally(-1.0, omega, rho, like, units[:touched], e, new_square, new_sums)
        toggle(omega, move, prior.symmetric)
        _refresh(omega, rho, like, units[:touched], changed, u, e)
        new_load += _tally(1.0, omega, rho, like, units[:touched], e, new_square, new_sums)
        _cross(new_square, new_sums, new_load, like.time_effects, cross)
        proposed = factor_slopes(cross, heat * scale, slopes, factor) - exponent * np.log(new_load)
        change = np.log(rows_ratio(inverse, units[:changed], rows)) if like.power > 0 else 0.0
        if gain + proposed - current + heat * like.power * change + rng.standard_exponential() > 0:
            square, sums, load, current, edges = new_square, new_sums, new_load, proposed, new_edges
            moves, log_ratio = moves + 1, log_ratio + change
            for p in range(changed * (like.power > 0)):
                replace_row(inverse, units[p], rows[p], np.int64(0), n)
        else:
            toggle(omega, move, prior.symmetric)
            _refresh(omega, rho, like, units[:touched], changed, u, e)
    _cross(square, sums, load, like.time_effects, cross)
    draw_from_cross(cross, heat * scale, slopes, coefs, normals(size - 1, rng))
    return moves, log_ratio
