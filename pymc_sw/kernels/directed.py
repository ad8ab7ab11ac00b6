"""A scan over every link of a directed graph, row by row."""

import numpy as np

from pymc_sw._typing import Array
from pymc_sw.kernels.base import (
    Effort,
    Likelihood,
    LinkPrior,
    add,
    add_row_lag,
    assign,
    dot,
    leaf,
    loading,
    products_with,
    routine,
    row_count,
    share,
    stable_counts,
)
from pymc_sw.kernels.determinant import catch_up, fill_filter_row, replace_row
from pymc_sw.kernels.residuals import Residuals, shift_residual
from pymc_sw.kernels.row_moves import Row, flip_links, swap_links
from pymc_sw.kernels.row_pairs import empty_pairs, fill_square, redraw_pair


@routine
def scan_directed(
    omega: Array,
    rho: float,
    power: float,
    state: Residuals,
    inverse: Array,
    like: Likelihood,
    prior: LinkPrior,
    effort: Effort,
    rng: np.random.Generator,
) -> tuple[int, float]:
    """Update ``omega`` in place, using up ``inverse``. Returns the moves and the change in ``log|A|``."""
    n, periods = state.e.shape
    count = stable_counts(rho, like, prior)
    row, pairs = empty_row(state, count, like.standardize), empty_pairs(n if effort.pairs else 0)
    block = 16 if n < 400 else 48
    new_rows, new_columns, pending = np.empty((block, n)), np.empty((block, n)), 0
    work = np.empty((state.c.size + 3, periods))
    moves, log_ratio, load = 0, 0.0, state.load
    for i in range(n):
        stop = min(n, (i // block + 1) * block)
        describe_row(row, omega, i, rho, state, like.standardize, work)
        if power > 0:
            assign(row.b, 1.0, inverse[i])
        else:
            row.b.fill(1.0 / (2 * n * max(1.0, abs(rho))))  # any b that keeps the unused ratio positive
            row.b[i] = 1.0
        load -= state.h[i] * loading(row_count(omega, i), rho, like) ** 2
        if state.excess:
            for k in range(n):
                row.level[k] = count[k] + state.excess * np.log(
                    load + state.h[i] * loading(k, rho, like) ** 2
                )

        changes = 0
        if effort.pairs:
            fill_square(pairs.square, row)
        for _ in range(effort.passes):
            changes += flip_links(omega, i, row, rho, power, like.standardize, prior, rng)
            changes += swap_links(omega, i, row, rho, power, like.standardize, prior, effort.swaps, rng)
            for _ in range(effort.pairs):
                changes += redraw_pair(omega, i, row, pairs, rho, power, like.standardize, prior, rng)

        load += state.h[i] * loading(row_count(omega, i), rho, like) ** 2
        moves += changes
        if changes:
            commit_row(row, omega, i, rho, state, like.standardize, work)
        if changes and power > 0:
            fill_filter_row(new_rows[pending], omega, i, rho, like.standardize)
            log_ratio += np.log(replace_row(inverse, i, new_rows[pending], i + 1, stop))
            assign(new_columns[pending], 1.0, inverse[i])
            pending += 1
        if pending and i + 1 == stop < n:
            catch_up(inverse, new_rows[:pending], new_columns[:pending], stop)
            pending = 0
    return moves, log_ratio


@routine
def empty_row(state: Residuals, count: Array, standardize: bool) -> Row:
    n = len(state.e)
    shares = np.empty(n)
    for k in range(n):
        shares[k] = share(k, standardize)
    lag = state.lag[: n * state.spread]
    gram = np.dot(state.z, state.z.T)
    lag_gram = np.dot(lag, lag.T) if state.spread else np.empty((0, 0))
    spare, products = np.zeros((3, n)), np.zeros((state.c.size + 4, n))
    return Row(
        count.copy(),
        shares,
        products[0],
        spare[0],
        products[1],
        spare[1],
        np.zeros(2),
        gram,
        lag_gram,
        products[2:-2],
        spare[2],
        state.z.T.copy(),
        lag.T.copy(),
        products,
    )


@leaf
def describe_row(
    row: Row, omega: Array, i: int, rho: float, state: Residuals, standardize: bool, work: Array
) -> None:
    """Write the log likelihood as a quadratic in row ``i``: its ``linear`` term and the pieces of ``Q``."""
    n, periods = state.e.shape
    h, size = state.h[i], state.c.size
    k = row_count(omega, i)
    own = h - state.pool * h * h
    # One matrix product gives z @ (the gradient in e[i], Q's image of the neighbours' sum, each v[i, p]).
    gradient, image, neighbors = work[0], work[1], work[size + 2]
    for t in range(periods):
        neighbors[t] = (state.r[i, t] - state.e[i, t]) / share(k, standardize)
        image[t] = own * neighbors[t]
        gradient[t] = h * (state.e[i, t] - state.pool * state.m[t])
    for p in range(size):
        assign(work[p + 2], 1.0, state.v[i, p])
        add(gradient, state.c[p], work[p + 2])
        add(image, -dot(work[p + 2], neighbors), work[p + 2])
    add(gradient, share(k, standardize), image)  # move the expansion from the current row to the empty one
    products_with(work[: size + 2], row.z_transposed, row.products)
    for j in range(n):
        row.diagonal[j] = own * row.gram[j, j]
    for p in range(size):
        for j in range(n):
            row.diagonal[j] -= row.low[p, j] ** 2
    row.mix[0] = own
    if not state.spread:
        return
    # SDEM: unit u's residual also holds rho * W[u, i] * (W[i] @ lag).
    for t in range(periods):
        gradient[t] = image[t] = 0.0
    reach = 0.0
    for u in range(n):
        if omega[u, i]:
            weight = rho * share(row_count(omega, u), standardize)
            add(gradient, -state.h[u] * weight, state.e[u])
            reach += state.h[u] * weight**2
    add_row_lag(image, reach / share(k, standardize), omega, i, state.lag, standardize)
    add(gradient, share(k, standardize), image)
    products = row.products[-2:]
    products_with(work[:2], row.lag_transposed, products)
    for j in range(n):
        row.linear[j] += products[0, j]
        row.product[j] += products[1, j]
        row.diagonal[j] += reach * row.lag_gram[j, j]
    row.mix[1] = reach


@leaf
def commit_row(
    row: Row, omega: Array, i: int, rho: float, state: Residuals, standardize: bool, work: Array
) -> None:
    """Bring the residuals, and in an SDEM the Gram matrix, up to a new row ``i``."""
    change = work[0]
    assign(change, 1.0, state.r[i])
    add(change, -1.0, state.e[i])
    add_row_lag(change, -1.0, omega, i, state.z, standardize)
    shift_residual(state, i, change)
    if not state.spread:
        return
    for t in range(change.size):
        change[t] = state.lag[i, t] + rho * state.r[i, t] - state.z[i, t]
    add_row_lag(change, -rho, omega, i, state.lag, standardize)
    add(state.z[i], 1.0, change)
    for t in range(change.size):
        row.z_transposed[t, i] = state.z[i, t]
    for u in range(len(omega)):
        row.gram[i, u] = row.gram[u, i] = dot(state.z[i], state.z[u])
        if omega[u, i]:
            add(state.e[u], -share(row_count(omega, u), standardize), change)
