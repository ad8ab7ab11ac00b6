"""The arrays that kernels work on, and the few operations that all of them need."""

from typing import NamedTuple

import numpy as np

from pymc_sw._jit import kernel, leaf, routine  # noqa: F401
from pymc_sw._typing import Array


class Likelihood(NamedTuple):
    """The five families as one residual, linear in ``coefs = (1, slopes)``.

    With ``u = sum_c coefs[c] * (own[c] - W @ lag[c])``, the residual is ``u - rho * W @ u`` in the error
    families and ``u - rho * W @ source`` in the others. Unit effects are already removed by demeaning.
    """

    own: Array  # (column, unit, time)
    lag: Array  # (column, unit, time)
    lagged: Array  # (column,): is lag[c] anything but zero?
    source: Array  # (unit, time)
    weights: Array  # (unit,): a unit's precision is scale * weights
    error: bool
    standardize: bool
    time_effects: bool
    periods: float  # those left after removing unit effects
    power: float  # of |A|


class Slopes(NamedTuple):
    """A Gaussian prior: log density ``shift @ b - b @ precision @ b / 2``."""

    precision: Array
    shift: Array


class LinkPrior(NamedTuple):
    """``log p(omega) = sum(omega * log_odds) + sum(count[row sums])``, up to a constant."""

    log_odds: Array  # (unit, neighbor): infinite where a link is fixed
    count: Array  # type: ignore[assignment]
    pooled: float  # b of a symmetric graph's shared Beta(1, b) link probability; 0 for none
    symmetric: bool
    identified: bool


class Effort(NamedTuple):
    """How many moves of each kind a sweep makes."""

    rewirings: int
    #: Over the flips of each row of a directed graph. After each come the ``swaps`` and the ``pairs``.
    passes: int = 1
    swaps: int = 1
    pairs: int = 0


@leaf
def dot(a: Array, b: Array) -> float:
    total = 0.0
    for t in range(a.size):
        total += a[t] * b[t]
    return total


@leaf
def add(target: Array, factor: float, values: Array) -> None:
    for t in range(target.size):
        target[t] += factor * values[t]


@leaf
def assign(target: Array, factor: float, values: Array) -> None:
    for t in range(target.size):
        target[t] = factor * values[t]


@leaf
def products_with(vectors: Array, transposed: Array, out: Array) -> None:
    """``out = vectors @ transposed``, for so few vectors that a BLAS call would not pay."""
    periods, n = transposed.shape
    for p in range(len(vectors)):
        for j in range(n):
            out[p, j] = 0.0
        for t in range(0, periods - 3, 4):
            a, b, c, d = vectors[p, t], vectors[p, t + 1], vectors[p, t + 2], vectors[p, t + 3]
            x, y, z, w = transposed[t], transposed[t + 1], transposed[t + 2], transposed[t + 3]
            for j in range(n):
                out[p, j] += a * x[j] + b * y[j] + c * z[j] + d * w[j]
        for t in range(periods - periods % 4, periods):
            add(out[p], vectors[p, t], transposed[t])


@routine
def normals(size: int, rng: np.random.Generator) -> Array:
    """``rng.standard_normal(size)``, which takes numba seconds longer to compile."""
    values = np.empty(size)
    for i in range(size):
        values[i] = rng.standard_normal()
    return values


@leaf
def row_count(omega: Array, i: int) -> int:
    k, row = 0, omega[i]
    for j in range(row.size):
        k += row[j]
    return k


@leaf
def share(k: int, standardize: bool) -> float:
    """The weight of each of a row's ``k`` links."""
    return 1.0 / k if standardize and k > 0 else 1.0


@leaf
def add_row_lag(target: Array, factor: float, omega: Array, i: int, values: Array, standardize: bool) -> None:
    """``target += factor * W[i] @ values``."""
    factor *= share(row_count(omega, i), standardize)
    for j in range(omega.shape[0]):
        if omega[i, j]:
            for t in range(target.size):
                target[t] += factor * values[j, t]


@leaf
def add_lag(target: Array, factor: float, omega: Array, values: Array, standardize: bool) -> None:
    """``target += factor * W @ values``."""
    for i in range(omega.shape[0]):
        add_row_lag(target[i], factor, omega, i, values, standardize)


@leaf
def loading(k: int, rho: float, like: Likelihood) -> float:
    """How much of a time effect reaches the residual of a row with ``k`` links: ``A @ 1`` or 1."""
    return 1.0 - rho * k * share(k, like.standardize) if like.error else 1.0


@routine
def stable_counts(rho: float, like: Likelihood, prior: LinkPrior) -> Array:
    """The prior's count weights, less the counts at which a row of ``|rho| * W`` would sum to 1."""
    count = prior.count.copy()
    if like.power > 0 and not like.standardize:
        for k in range(count.size):
            if abs(rho) * k >= 1:
                count[k] = -np.inf
    return count


@leaf
def pooled_odds(edges: int, sign: int, n: int, b: float) -> float:
    """The change in ``log B(1 + edges, b + pairs - edges)`` when ``edges`` moves by ``sign``."""
    if b == 0:
        return 0.0
    fewer = min(edges, edges + sign)
    return sign * np.log((1 + fewer) / (b + n * (n - 1) // 2 - fewer - 1))


@leaf
def is_identified(omega: Array, standardize: bool) -> bool:
    """Does the diagonal of ``W @ W`` vary, as de Paula, Rasul and Souza's identification needs?"""
    first = 0.0
    for i in range(omega.shape[0]):
        entry = 0.0
        for j in range(omega.shape[0]):
            if omega[i, j] and omega[j, i]:
                entry += share(row_count(omega, j), standardize)
        entry *= share(row_count(omega, i), standardize)
        if i == 0:
            first = entry
        elif abs(entry - first) > 1e-12:
            return True
    return False
