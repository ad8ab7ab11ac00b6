"""The Gaussian part of the likelihood given W, with slopes and time effects integrated out."""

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
    kernel,
    leaf,
    routine,
    row_count,
    share,
)


class Pencil(NamedTuple):
    """Cross-products of the residual's columns as polynomials in rho.

    Removing time effects leaves ``square(rho) - shared(rho) / load(rho)``. Without them ``shared`` is 0
    and ``load`` is 1.
    """

    square: Array  # (3, column, column)
    shared: Array  # (5, column, column)
    load: Array  # (3,)


@kernel
def pencil_from(gram: Array, sums: Array, load: Array) -> Pencil:
    """Collect powers of rho, for columns ``D0 - rho * D1`` and a time-effect loading ``1 - rho * a``.

    With ``U = [D0, D1]`` and unit weights ``w``: ``gram`` is ``U' diag(w) U``; ``sums`` is
    ``(4 * column, time)``, holding ``w' U`` and then ``(w * a)' U``; ``load`` holds the coefficients of
    ``sum(w * (1 - rho * a) ** 2)``. ``sums`` has no periods if there are no time effects.
    """
    size = len(gram) // 2
    square, shared = np.zeros((3, size, size)), np.zeros((5, size, size))
    outer = np.dot(sums, sums.T) if sums.size else np.zeros((0, 0))
    for p in range(4):
        for q in range(4):
            degree = (p + 1) // 2 + (q + 1) // 2
            sign = 1.0 - 2 * (degree % 2)
            for c in range(size):
                if p < 2 and q < 2:
                    add(square[degree, c], sign, gram[p * size + c, q * size :])
                if sums.size:
                    add(shared[degree, c], sign, outer[p * size + c, q * size :])
    return Pencil(square, shared, load)


@routine
def graph_columns(omega: Array, like: Likelihood) -> Array:
    """``[D0, D1]``: the residual's columns are ``D0 - rho * D1``."""
    size, n, periods = like.own.shape
    columns = np.zeros((2 * size, n, periods))
    for c in range(size):
        assign(columns[c].reshape(-1), 1.0, like.own[c].reshape(-1))
        if like.lagged[c]:
            add_lag(columns[c], -1.0, omega, like.lag[c], like.standardize)
        if like.error:
            add_lag(columns[size + c], 1.0, omega, columns[c], like.standardize)
    if not like.error:
        add_lag(columns[size], 1.0, omega, like.source, like.standardize)
    return columns


@kernel
def graph_pencil(omega: Array, like: Likelihood) -> Pencil:
    columns = graph_columns(omega, like)
    width, n, periods = columns.shape
    sums = np.zeros((2 * width, periods if like.time_effects else 0))
    load = np.zeros(3)
    if not like.time_effects:
        load[0] = 1.0
    for i in range(n):
        w, k = like.weights[i], row_count(omega, i)
        a = k * share(k, like.standardize) if like.error else 0.0
        if like.time_effects:
            load[0] += w
            load[1] -= 2 * w * a
            load[2] += w * a * a
        for c in range(width):
            for t in range(sums.shape[1]):
                sums[c, t] += w * columns[c, i, t]
                sums[width + c, t] += w * a * columns[c, i, t]
            if w != 1.0:
                assign(columns[c, i], np.sqrt(w), columns[c, i])
    flat = columns.reshape(width, -1)
    return pencil_from(np.dot(flat, flat.T), sums, load)


@leaf
def cross_at(pencil: Pencil, rho: float, cross: Array) -> float:
    """Write the cross-products at ``rho``, and return the time effects' load."""
    a, b = pencil.square, pencil.shared
    load = pencil.load[0] + rho * (pencil.load[1] + rho * pencil.load[2])
    for c in range(len(cross)):
        for d in range(len(cross)):
            high = b[2, c, d] + rho * (b[3, c, d] + rho * b[4, c, d])
            shared = b[0, c, d] + rho * (b[1, c, d] + rho * high)
            cross[c, d] = a[0, c, d] + rho * (a[1, c, d] + rho * a[2, c, d]) - shared / load
    return load


@leaf
def factor_slopes(cross: Array, scale: float, slopes: Slopes, factor: Array) -> float:
    """The log of ``exp(-scale * coefs' cross coefs / 2)`` integrated over the slopes' unnormalised prior.

    Leaves the Cholesky factor L of their posterior precision in ``factor[:-1]``, and ``L' @ mean`` in
    ``factor[-1]``. Minus infinity if that precision is singular.
    """
    size = len(cross) - 1
    value = -0.5 * scale * cross[0, 0]
    for c in range(size):
        for r in range(c, size + 1):
            if r < size:
                entry = scale * cross[r + 1, c + 1] + slopes.precision[r, c]
            else:
                entry = slopes.shift[c] - scale * cross[0, c + 1]
            for q in range(c):
                entry -= factor[r, q] * factor[c, q]
            if r > c:
                factor[r, c] = entry / factor[c, c]
            elif entry > 0:
                factor[c, c] = np.sqrt(entry)
            else:
                return -np.inf
        value += 0.5 * factor[size, c] ** 2 - np.log(factor[c, c])
    return value


@routine
def draw_from_cross(cross: Array, scale: float, slopes: Slopes, coefs: Array, noise: Array) -> None:
    """Overwrite ``coefs[1:]`` with a draw from the slopes' conditional, given standard normal ``noise``."""
    size = len(cross) - 1
    factor = np.empty(cross.shape)
    if not np.isfinite(factor_slopes(cross, scale, slopes, factor)):
        raise ValueError(
            "The slopes have no proper posterior: regressors are collinear (or W has no links) under a flat "
            "prior, or the data are not finite. Drop a regressor or give the slopes a proper prior."
        )
    for c in range(size - 1, -1, -1):
        value = factor[size, c] + noise[c]
        for r in range(c + 1, size):
            value -= factor[r, c] * coefs[r + 1]
        coefs[c + 1] = value / factor[c, c]


@kernel
def draw_slopes(
    pencil: Pencil, rho: float, scale: float, slopes: Slopes, coefs: Array, noise: Array
) -> float:
    """Redraw ``coefs[1:]`` at ``rho``, and return the weighted sum of squared residuals that they leave."""
    cross = np.empty(pencil.square.shape[1:])
    cross_at(pencil, rho, cross)
    draw_from_cross(cross, scale, slopes, coefs, noise)
    total = 0.0
    for c in range(coefs.size):
        total += coefs[c] * dot(cross[c], coefs)
    return max(total, 0.0)


@leaf
def marginal_at(
    pencil: Pencil, rho: float, scale: float, periods: float, slopes: Slopes, work: Array
) -> float:
    """The log likelihood without ``|A|``, with slopes and time effects integrated out.

    Within about 3e-5 of a rho at which the error families' time effects drop out of the model, their load is
    lost to rounding, and the value is minus infinity.
    """
    load = cross_at(pencil, rho, work[0])
    if not load > 1e-9 * pencil.load[0]:
        return -np.inf
    return factor_slopes(work[0], scale, slopes, work[1]) - 0.5 * periods * np.log(load)


@kernel
def marginal_in_rho(pencil: Pencil, rhos: Array, scale: float, periods: float, slopes: Slopes) -> Array:
    size = pencil.square.shape[1]
    values, work = np.empty(rhos.size), np.empty((2, size, size))
    for g in range(rhos.size):
        values[g] = marginal_at(pencil, rhos[g], scale, periods, slopes, work)
    return values
