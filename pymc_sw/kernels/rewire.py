"""Moves that may touch several rows, with every Gaussian slope and all fixed effects integrated out."""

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
from pymc_sw.kernels.proposals import MOST_ROWS, link_buffer, propose, toggle
from pymc_sw.kernels.regression import draw_from_cross, factor_slopes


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
    affinity: Array,
    attempts: int,
    rng: np.random.Generator,
) -> tuple[int, float]:
    """Try ``attempts`` moves, then redraw ``coefs``. Returns the moves made and the change in ``log|A|``.

    ``omega``, ``coefs`` and ``inverse`` are updated in place.
    """
    size, n, periods = like.own.shape
    count, edges, spread = stable_counts(rho, like, prior), 0, False
    units, links, rows = np.empty(n, np.int64), link_buffer(n), np.empty((MOST_ROWS, n))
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
        toggles, gain = propose(omega, prior.symmetric, count, affinity, links, rng)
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
                replace_row(inverse, units[p], rows[p], 0, n)
        else:
            toggle(omega, move, prior.symmetric)
            _refresh(omega, rho, like, units[:touched], changed, u, e)
    _cross(square, sums, load, like.time_effects, cross)
    draw_from_cross(cross, heat * scale, slopes, coefs, normals(size - 1, rng))
    return moves, log_ratio
