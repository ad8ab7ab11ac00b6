"""Independent links tilted by a weight on each row's count: the normaliser, the marginals and draws.

``log_odds`` is (row, slot), and ``count`` is (row, count).
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import gammaln, log_expit, logsumexp, softmax

from pymc_sw._typing import Array

_TABLE_ENTRIES = 4_000_000


def log_normalizer(log_odds: Array, count: Array) -> Array:
    """For each row, ``log E[exp(count[k])]`` under independent links."""
    if _exchangeable(log_odds):
        return logsumexp(_binomial_weights(log_odds, count), axis=1)
    return np.concatenate([table[0, :, 0] for _, table in _tables(log_odds, count)])


def marginals(log_odds: Array, count: Array) -> Array:
    """The probability of each link."""
    if _exchangeable(log_odds):
        free, fixed = np.isfinite(log_odds), log_odds == np.inf
        mean = softmax(_binomial_weights(log_odds, count), axis=1) @ np.arange(count.shape[1])
        return np.where(free, ((mean - fixed.sum(1)) / np.maximum(free.sum(1), 1))[:, None], fixed)
    out = np.empty(log_odds.shape)
    for rows, table in _tables(log_odds, count):
        reached = np.zeros_like(table[0, :, :-1])  # the distribution of the count so far
        reached[:, 0] = 1
        for j in range(log_odds.shape[1]):
            moving = reached * _chance(log_odds[rows, j], table, j)
            out[rows, j] = moving.sum(1)
            reached -= moving
            reached[:, 1:] += moving[:, :-1]
    return out


def draw_rows(log_odds: Array, count: Array, rng: np.random.Generator) -> Array:
    """An exact draw of all rows."""
    if _exchangeable(log_odds):
        weights = _binomial_weights(log_odds, count)
        k = (weights + rng.gumbel(size=weights.shape)).argmax(1)
        keys = np.where(np.isfinite(log_odds), rng.random(log_odds.shape), -log_odds)
        return (keys.argsort(1).argsort(1) < k[:, None]).astype(np.int8)
    out = np.zeros(log_odds.shape, np.int8)
    for rows, table in _tables(log_odds, count):
        k = np.zeros(table.shape[1], int)
        for j in range(log_odds.shape[1]):
            out[rows, j] = rng.random(len(k)) < _chance(log_odds[rows, j], table, j)[np.arange(len(k)), k]
            k += out[rows, j]
    return out


def _exchangeable(log_odds: Array) -> bool:
    free = log_odds[np.isfinite(log_odds)]
    return bool((free == free[:1]).all())


def _binomial_weights(log_odds: Array, count: Array) -> Array:
    """(row, count) log weights when all free links have one probability."""
    free = np.isfinite(log_odds)
    odds = log_odds[free][0] if free.any() else 0.0
    on = np.arange(count.shape[1]) - (log_odds == np.inf).sum(1, keepdims=True)
    off = free.sum(1, keepdims=True) - on
    ways = gammaln(on + off + 1) - gammaln(on.clip(0) + 1) - gammaln(off.clip(0) + 1)
    return np.where(
        (on < 0) | (off < 0), -np.inf, count + ways + on * log_expit(odds) + off * log_expit(-odds)
    )


def _tables(log_odds: Array, count: Array) -> Iterator[tuple[slice, Array]]:
    """For blocks of rows, ``table[j, row, k]``: the log weight of links ``j`` onward, given ``k`` before."""
    (n, slots), width = log_odds.shape, int(np.flatnonzero((count > -np.inf).any(0))[-1]) + 1
    block = max(1, _TABLE_ENTRIES // (slots * width))
    for start in range(0, n, block):
        rows = slice(start, start + block)
        on, off = log_expit(log_odds[rows]), log_expit(-log_odds[rows])
        table = np.full((slots + 1, len(on), width + 1), -np.inf)
        table[slots, :, :-1] = count[rows, :width]
        for j in range(slots - 1, -1, -1):
            rest = table[j + 1]
            table[j, :, :-1] = np.logaddexp(off[:, j, None] + rest[:, :-1], on[:, j, None] + rest[:, 1:])
        yield rows, table


def _chance(log_odds: Array, table: Array, j: int) -> Array:
    """(row, k): the probability of link ``j`` given ``k`` links before it."""
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(np.exp(log_expit(log_odds)[:, None] + table[j + 1, :, 1:] - table[j, :, :-1]))
