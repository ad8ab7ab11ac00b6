"""Proposals that rewire a graph. Each writes the links to toggle, and returns their number (0 for no move)
and the log Hastings ratio.
"""

import numpy as np

from pymc_sw._typing import Array
from pymc_sw.kernels.base import Likelihood, leaf, routine, row_count

#: No move changes more rows than this.
MOST_ROWS = 4


def affinities(like: Likelihood) -> Array:
    """The chance of proposing each unit as a row's new neighbour: most if their residuals move together.

    It comes from least squares without W, so it does not change with the graph.
    """
    size, n, _ = like.own.shape
    columns = (like.own - like.time_effects * like.own.mean(1, keepdims=True)).reshape(size, -1)
    e = (columns[0] - np.linalg.lstsq(columns[1:].T, columns[0])[0] @ columns[1:]).reshape(n, -1)
    likeness = e @ e.T / np.maximum(np.linalg.norm(e, axis=1), 1e-300)
    np.fill_diagonal(likeness, -np.inf)
    chance = (1.0 + np.argsort(np.argsort(-likeness))) ** -1.5 * (1 - np.eye(n))
    return 0.75 * chance / chance.sum(1, keepdims=True) + 0.25 * even_affinities(n)


def even_affinities(n: int) -> Array:
    return (1 - np.eye(n)) / (n - 1)


@routine
def link_buffer(n: int) -> Array:
    """Room for the links of any one move."""
    return np.empty((n + 2 * MOST_ROWS, 2), np.int64)


@leaf
def toggle(omega: Array, links: Array, symmetric: bool) -> None:
    for p in range(len(links)):
        i, j = links[p, 0], links[p, 1]
        omega[i, j] = 1 - omega[i, j]
        if symmetric:
            omega[j, i] = omega[i, j]


@leaf
def propose(
    omega: Array, symmetric: bool, count: Array, affinity: Array, links: Array, rng: np.random.Generator
) -> tuple[int, float]:
    i, kind = int(rng.random() * len(omega)), int(rng.random() * 8)
    if kind < 2:
        return _resize(omega, i, 1 - 2 * kind, count, links, rng)
    if kind < 3 or (symmetric and kind < 6):
        return _swap(omega, i, affinity, links, rng)
    if symmetric:
        return _exchange(omega, i, links, rng)
    return _reverse_path(omega, i, kind > 3, affinity, links, rng)


@leaf
def _pick(omega: Array, i: int, linked: bool, rng: np.random.Generator) -> int:
    """A uniform draw among ``i``'s neighbours, or among the other units; -1 if there is none."""
    k = row_count(omega, i)
    size = k if linked else len(omega) - 1 - k
    j, skip = -1, int(rng.random() * size) if size else -1
    while skip >= 0:
        j += 1
        skip -= j != i and omega[i, j] == linked
    return j


@leaf
def _newcomer(omega: Array, i: int, affinity: Array, rng: np.random.Generator) -> int:
    """A draw by affinity; -1 if that unit is a neighbour already."""
    rest = rng.random()
    for j in range(len(omega)):
        rest -= affinity[i, j]
        if rest < 0:
            return -1 if omega[i, j] else j
    return -1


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
        j = _pick(omega, i, sign < 0, rng)
        links[p, 0], links[p, 1] = i, j
        omega[i, j] = 1 - omega[i, j]
        hastings += np.log((n - 1 - k) / (k + 1) if sign > 0 else k / (n - k))
        k += sign
    for p in range(toggles):
        omega[i, links[p, 1]] = sign < 0
    return toggles, hastings


@leaf
def _swap(omega: Array, i: int, affinity: Array, links: Array, rng: np.random.Generator) -> tuple[int, float]:
    old, new = _pick(omega, i, True, rng), _newcomer(omega, i, affinity, rng)
    if old < 0 or new < 0:
        return 0, 0.0
    links[0, 0], links[0, 1], links[1, 0], links[1, 1] = i, old, i, new
    return 2, np.log(affinity[i, old] / affinity[i, new])


@leaf
def _exchange(omega: Array, i: int, links: Array, rng: np.random.Generator) -> tuple[int, float]:
    """Two symmetric links trade ends. No count changes, so this moves even when the limits leave no room."""
    u = int(rng.random() * len(omega))
    j, w = _pick(omega, i, True, rng), _pick(omega, u, True, rng)
    if j < 0 or w < 0 or w == i or u == j or omega[i, w] or omega[u, j]:
        return 0, 0.0
    links[0, 0], links[0, 1], links[1, 0], links[1, 1] = i, j, u, w
    links[2, 0], links[2, 1], links[3, 0], links[3, 1] = i, w, u, j
    return 4, 0.0


@leaf
def _reverse_path(
    omega: Array, start: int, keep_counts: bool, affinity: Array, links: Array, rng: np.random.Generator
) -> tuple[int, float]:
    """Follow a few one-way links from ``start`` and turn them all round.

    The data say far more about who is linked than about which way, and the Jacobian keeps single flips from
    passing through a mutual link. With ``keep_counts`` the start gains a neighbour and the end drops one.
    """
    length, i = 1 + int(rng.random() ** 2 * (MOST_ROWS - 1)), start
    for step in range(length):
        j = _pick(omega, i, True, rng)
        if j < 0 or omega[j, i]:
            return 0, 0.0
        for earlier in range(step):
            if links[2 * earlier, 0] == j:
                return 0, 0.0
        links[2 * step, 0], links[2 * step, 1], links[2 * step + 1, 0], links[2 * step + 1, 1] = i, j, j, i
        i = j
    size = 2 * length
    if not keep_counts:
        return size, np.log(row_count(omega, start) / (row_count(omega, i) + 1))
    old, new = _pick(omega, i, True, rng), _newcomer(omega, start, affinity, rng)
    if old < 0 or new < 0:
        return 0, 0.0
    links[size, 0], links[size, 1], links[size + 1, 0], links[size + 1, 1] = i, old, start, new
    return size + 2, np.log(affinity[i, old] / affinity[start, new])
