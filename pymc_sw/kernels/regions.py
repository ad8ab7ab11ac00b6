"""Rows that threads can update at the same time, with the same result as one after another.

The units' order is cut into regions. A row on a *border*, which has a candidate or a possible follower in
another region, waits until the threads are done. A cycle through two regions would pass a border row, so the
paths from those rows must stay as they are: any other row on one misses its turn. No move of the remaining
rows changes which they are, so each still keeps its conditional. The cuts shift from sweep to sweep.
"""

from typing import NamedTuple

import numpy as np

from pymc_sw._jit import inplace
from pymc_sw._typing import Array
from pymc_sw.kernels.wilson import Walker

#: Two regions need this many units, and each doubling four times as many, so that borders stay a small part.
_FEWEST_UNITS = 20_000
#: By how much of a region a cut may shift.
_SHIFT = 0.15


class Regions(NamedTuple):
    """The rows of each region, and those that follow them all."""

    apart: list[Array]
    last: Array


def count_regions(n: int) -> int:
    return 1 if n < _FEWEST_UNITS else 2 ** (1 + int(np.log2(n / _FEWEST_UNITS) / 2))


def reach_of(candidates: Array, order: Array, ranks: Array) -> Array:
    """(2, rank): the lowest and highest rank among a unit, its candidates and its possible followers."""
    others, own = ranks[candidates[order]], np.arange(len(order))
    lowest, highest = np.minimum(others.min(1), own), np.maximum(others.max(1), own)
    for column in others.T:
        np.minimum.at(lowest, column, own)
        np.maximum.at(highest, column, own)
    return np.array([lowest, highest])


def divide(walker: Walker, parents: Array, rng: np.random.Generator) -> Regions:
    """For the forests of ``draw_forests``."""
    if (count := walker.regions) == 1:
        return Regions([], walker.order)
    n = len(walker.order)
    cuts = np.round((np.arange(1, count) + rng.uniform(-_SHIFT, _SHIFT)) * n / count)
    lowest, highest = np.searchsorted(cuts, walker.reach, side="right")
    border, on_path = np.flatnonzero(lowest != highest), np.zeros(n, np.bool_)
    _mark_paths(on_path, parents, border)
    return Regions(
        [walker.order[~on_path & (lowest == region)] for region in range(count)], walker.order[border]
    )


@inplace
def _mark_paths(marked: Array, parents: Array, starts: Array) -> None:
    for pointers in parents:
        for start in starts:
            at = start
            while at < marked.size:
                marked[at], at = True, pointers[at]
