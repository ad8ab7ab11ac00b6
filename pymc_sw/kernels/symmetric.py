"""A scan over every pair of a symmetric graph; a proposal's cost does not grow with the number of units.

``|A| = |M| / |D|`` for the symmetric ``M = D - rho * omega``, with ``D = diag(max(k, 1))`` if W is
standardised and I if not. A flip changes a 2 x 2 block of M. Its rank-two updates of ``inv(M)`` are delayed,
and only reach the units still to be visited.
"""

import numpy as np

from pymc_sw._typing import Array
from pymc_sw.kernels.base import (
    Likelihood,
    LinkPrior,
    add,
    add_lag,
    dot,
    is_identified,
    leaf,
    loading,
    pooled_odds,
    routine,
    share,
    stable_counts,
)
from pymc_sw.kernels.determinant import flush_symmetric, read_symmetric
from pymc_sw.kernels.residuals import Residuals, shift_residual

_DELAY = 32


@routine
def scan_symmetric(
    omega: Array,
    rho: float,
    power: float,
    state: Residuals,
    inverse: Array,
    like: Likelihood,
    prior: LinkPrior,
    rng: np.random.Generator,
) -> tuple[int, float]:
    """Update ``omega`` in place, using up ``inverse``. Returns the moves and the change in ``log|A|``."""
    n, periods = state.e.shape
    r, z, e, lag, h, m, pool, v, c, spread, load, excess = state
    count, log_odds = stable_counts(rho, like, prior), prior.log_odds
    k, lists, edges = np.zeros(n, np.int64), np.empty((n, n), np.int32), 0
    shares, loads = np.empty(n + 1), np.empty(n + 1)
    for i in range(n + 1):
        shares[i], loads[i] = share(i, like.standardize), loading(i, rho, like) ** 2
    diagonal, own, other = np.zeros(n), np.zeros(n), np.zeros(n)
    for i in range(n):
        k[i] = _list_neighbors(omega, i, lists)
        edges += k[i]
        if power > 0:
            for j in range(n):
                inverse[i, j] *= shares[k[i]]  # inv(M) = inv(A) inv(D)
            diagonal[i] = inverse[i, i]
    edges //= 2
    more, fewer = pooled_odds(edges, 1, n, prior.pooled), pooled_odds(edges, -1, n, prior.pooled)
    left, right, pending = np.zeros((n, _DELAY)), np.zeros((n, _DELAY)), 0
    lag_mean = np.zeros((n, periods))  # W @ lag
    if spread:
        add_lag(lag_mean, 1.0, omega, lag, like.standardize)
    de, dz = np.zeros((2, periods)), np.zeros((2, periods))
    moves, log_ratio = 0, 0.0

    for i in range(n - 1):
        if power > 0:
            read_symmetric(own, inverse, left, right, i, i)
        for j in range(i + 1, n):
            sign = 1 - 2 * omega[i, j]
            ki, kj = k[i] + sign, k[j] + sign
            if abs(log_odds[i, j]) == np.inf or count[ki] + count[kj] == -np.inf:
                continue
            gain = sign * log_odds[i, j] + count[ki] + count[kj] - count[k[i]] - count[k[j]]
            gain += more if sign > 0 else fewer

            # A row's weighted sum x becomes x + keep * x + take * (the other unit's value).
            take_i, take_j = sign * shares[ki], sign * shares[kj]
            keep_i, keep_j = shares[ki] / shares[k[i]] - 1, shares[kj] / shares[k[j]] - 1
            for t in range(periods):
                de[0, t] = keep_i * (e[i, t] - r[i, t]) - take_i * z[j, t]
                de[1, t] = keep_j * (e[j, t] - r[j, t]) - take_j * z[i, t]
            if spread:
                for t in range(periods):
                    dz[0, t] = -rho * (keep_i * lag_mean[i, t] + take_i * lag[j, t])
                    dz[1, t] = -rho * (keep_j * lag_mean[j, t] + take_j * lag[i, t])
                    if sign > 0:
                        de[0, t] -= take_i * dz[1, t]
                        de[1, t] -= take_j * dz[0, t]
                gain += _spillover(omega, i, j, dz, e, h, k, lists, shares)
            for t in range(periods):
                a, b = h[i] * de[0, t], h[j] * de[1, t]
                gain -= a * (e[i, t] + 0.5 * de[0, t]) + b * (e[j, t] + 0.5 * de[1, t])
                gain += pool * (a + b) * (m[t] + 0.5 * (a + b))
            for p in range(c.size):
                moved = 0.0
                for t in range(periods):
                    moved += v[i, p, t] * de[0, t] + v[j, p, t] * de[1, t]
                gain += moved * (0.5 * moved - c[p])
            new_load = load + h[i] * (loads[ki] - loads[k[i]]) + h[j] * (loads[kj] - loads[k[j]])
            if excess and new_load != load:
                gain += excess * np.log(new_load / load)

            # M's block changes by [[di, off], [off, dj]]; f is I + that block @ inv(M)'s block.
            di, dj, off = 1 / shares[ki] - 1 / shares[k[i]], 1 / shares[kj] - 1 / shares[k[j]], -rho * sign
            f00, f01 = 1 + di * own[i] + off * own[j], di * own[j] + off * diagonal[j]
            f10, f11 = off * own[i] + dj * own[j], 1 + off * own[j] + dj * diagonal[j]
            block = f00 * f11 - f01 * f10
            ratio = block * (1 + keep_i) * (1 + keep_j)
            threshold = rng.standard_exponential()
            if not threshold + gain + power * (ratio - 1) > 0:
                continue
            if not threshold > np.log1p(np.exp(-gain - power * np.log(ratio))):
                continue
            omega[i, j] = omega[j, i] = sign > 0
            if prior.identified and not is_identified(omega, like.standardize):
                omega[i, j] = omega[j, i] = sign < 0
                continue

            k[i], k[j] = _list_neighbors(omega, i, lists), _list_neighbors(omega, j, lists)
            moves, edges, load = moves + 1, edges + sign, new_load
            more, fewer = pooled_odds(edges, 1, n, prior.pooled), pooled_odds(edges, -1, n, prior.pooled)
            for side, u, w, keep, take in ((0, i, j, keep_i, take_i), (1, j, i, keep_j, take_j)):
                shift_residual(state, u, de[side])
                if spread:
                    add(lag_mean[u], keep, lag_mean[u])
                    add(lag_mean[u], take, lag[w])
                    add(z[u], 1.0, dz[side])
                    for neighbor in lists[u, : k[u]]:
                        if neighbor != w:
                            add(e[neighbor], -shares[k[neighbor]], dz[side])
            if power > 0:
                log_ratio += np.log(ratio)
                if pending == _DELAY:
                    flush_symmetric(inverse, left, right, i)
                    pending = 0
                read_symmetric(other, inverse, left, right, j, i)
                # Woodbury: inv(M) loses [own, other] @ g @ [own, other]', with g = inv(f) @ the block.
                g00, g01 = (f11 * di - f01 * off) / block, (f11 * off - f01 * dj) / block
                g11 = (f00 * dj - f10 * off) / block
                at_i, at_j = own[i], own[j]
                for u in range(i, n):
                    a, b = g00 * own[u] + g01 * other[u], g01 * own[u] + g11 * other[u]
                    left[u, pending], left[u, pending + 1] = own[u], other[u]
                    right[u, pending], right[u, pending + 1] = a, b
                    diagonal[u] -= own[u] * a + other[u] * b
                    own[u] -= at_i * a + at_j * b
                pending += 2
    return moves, log_ratio


@leaf
def _list_neighbors(omega: Array, i: int, lists: Array) -> int:
    k = 0
    for j in range(len(omega)):
        lists[i, k] = j
        k += omega[i, j]
    return k


@leaf
def _spillover(
    omega: Array, i: int, j: int, dz: Array, e: Array, h: Array, k: Array, lists: Array, shares: Array
) -> float:
    """SDEM: the change in the log likelihood of the other neighbours of ``i`` and ``j``."""
    gain, common = 0.0, 0.0
    for side, u, w in ((0, i, j), (1, j, i)):
        reach = 0.0
        for position in range(k[u]):
            neighbor = lists[u, position]
            if neighbor != w:
                weight = h[neighbor] * shares[k[neighbor]]
                for t in range(dz.shape[1]):
                    gain += weight * e[neighbor, t] * dz[side, t]
                reach += weight * shares[k[neighbor]]
                common += weight * shares[k[neighbor]] * omega[w, neighbor]
        for t in range(dz.shape[1]):
            gain -= 0.5 * reach * dz[side, t] ** 2
    return gain - 0.5 * common * dot(dz[0], dz[1]) if common else gain
