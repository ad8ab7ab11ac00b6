"""The residuals that a scan over all links starts from.

A scan integrates out whatever enters the residual without passing through W: time effects and the slopes
of X in SAR, SDM and SLX. The other slopes are held, and so are the error families' time effects, which
are first drawn from their full conditional. With them integrated out, the log likelihood is

    -sum_i h[i] |e[i]|^2 / 2 + pool * |m|^2 / 2 + |c|^2 / 2,  m = sum_i h[i] e[i],  c = c0 - sum_i v[i] e[i].
"""

from typing import NamedTuple

import numpy as np

from pymc_sw._typing import Array
from pymc_sw.kernels.base import (
    Likelihood,
    Slopes,
    add,
    add_lag,
    assign,
    dot,
    leaf,
    loading,
    routine,
    row_count,
)
from pymc_sw.kernels.regression import factor_slopes


class Residuals(NamedTuple):
    """``e = r - W @ z``. In an SDEM, ``z = lag + rho * (r - W @ lag)`` itself depends on W."""

    r: Array
    z: Array
    e: Array
    lag: Array
    h: Array
    m: Array
    pool: float
    v: Array  # (unit, integrated slope, time)
    c: Array
    spread: bool  # does a row of W reach other units' residuals?
    load: float  # sum(h * loading ** 2)
    excess: float  # the power of ``load`` that tempering leaves once time effects are drawn


@routine
def residuals(
    omega: Array,
    rho: float,
    coefs: Array,
    scale: float,
    heat: float,
    like: Likelihood,
    slopes: Slopes,
    rng: np.random.Generator,
) -> Residuals:
    """Residuals at ``coefs``, for the likelihood raised to the power ``heat``."""
    size, n, periods = like.own.shape
    r, lag, spread = np.zeros((n, periods)), np.zeros((n, periods)), False
    for c in range(size):
        add(r.reshape(-1), coefs[c], like.own[c].reshape(-1))
        if like.lagged[c]:
            add(lag.reshape(-1), coefs[c], like.lag[c].reshape(-1))
            spread = like.error
    z, e = lag.copy(), r.copy()
    add(z.reshape(-1), rho, (r if like.error else like.source).reshape(-1))
    if spread:
        add_lag(z, -rho, omega, lag, like.standardize)
    add_lag(e, -1.0, omega, z, like.standardize)

    h, m, load = np.empty(n), np.zeros(periods), 0.0
    for i in range(n):
        h[i] = heat * scale * like.weights[i]
        a = loading(row_count(omega, i), rho, like)
        add(m, h[i] * a, e[i])
        load += h[i] * a * a
    pool, excess = 0.0, 0.0
    if like.time_effects and like.error:
        tau, level = np.empty(periods), 0.0
        for t in range(periods):
            tau[t] = m[t] / load + rng.standard_normal() / np.sqrt(load)
            level += tau[t] / periods
        if like.periods < periods:  # their mean belongs to the unit effects
            for t in range(periods):
                tau[t] -= level
        for i in range(n):
            add(r[i], -1.0, tau)
            add(z[i], -rho, tau)
            add(e[i], -loading(row_count(omega, i), rho, like), tau)
        excess = (1 - heat) * like.periods / 2
    elif like.time_effects:
        pool = 1 / load
    v, centre = _whiten(e, h, pool, coefs, like, slopes)
    return Residuals(r, z, e, lag, h, m, pool, v, centre, spread, load, excess)


@routine
def _whiten(
    e: Array, h: Array, pool: float, coefs: Array, like: Likelihood, slopes: Slopes
) -> tuple[Array, Array]:
    """``v`` and ``c``: the integrated slopes' design and mean, scaled by their posterior precision."""
    n, periods = e.shape
    chosen, size = np.empty(coefs.size, np.int64), 0
    for c in range(1, coefs.size):
        if not (like.error or like.lagged[c]):
            chosen[size] = c
            size += 1
    v, mean = np.empty((n, size, periods)), np.empty(periods)
    cross = np.zeros((size + 1, size + 1))
    change = Slopes(np.empty((size, size)), np.empty(size))  # the prior of a change in these slopes
    for p in range(size):
        x, row = like.own[chosen[p]], slopes.precision[chosen[p] - 1]
        change.shift[p] = slopes.shift[chosen[p] - 1] - dot(row, coefs[1:])
        mean.fill(0.0)
        for i in range(n):
            add(mean, pool * h[i], x[i])
        for i in range(n):
            for t in range(periods):
                v[i, p, t] = h[i] * (x[i, t] - mean[t])
            cross[0, p + 1] += dot(v[i, p], e[i])
            for q in range(p + 1):
                cross[p + 1, q + 1] += dot(v[i, p], v[i, q]) / h[i]
        for q in range(size):
            change.precision[p, q] = row[chosen[q] - 1]
    factor = np.zeros(cross.shape)
    factor_slopes(cross, 1.0, change, factor)
    for i in range(n):
        for p in range(size):
            for q in range(p):
                add(v[i, p], -factor[p, q], v[i, q])
            assign(v[i, p], 1 / factor[p, p], v[i, p])
    return v, factor[size, :size].copy()


@leaf
def shift_residual(state: Residuals, i: int, change: Array) -> None:
    """Add ``change`` to unit ``i``'s residual, and keep ``m`` and ``c`` in step."""
    add(state.e[i], 1.0, change)
    add(state.m, state.h[i], change)
    for p in range(state.c.size):
        state.c[p] -= dot(state.v[i, p], change)
