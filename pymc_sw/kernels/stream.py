"""Random numbers inside kernels: a SplitMix64 stream, seeded from the chain's generator for each call.

Handing numba the generator itself takes about as long as a small kernel runs.
"""

from typing import Any

import numpy as np

from pymc_sw._jit import inlined, leaf
from pymc_sw._typing import Array
from pymc_sw.kernels.lanes import WIDE, if_greater, lane_max, lane_sum, load, repeated, store

#: One unsigned 64-bit integer, which each draw advances.
Stream = Array

_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_MULTIPLIERS = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)


def stream_from(rng: np.random.Generator) -> Stream:
    return rng.bit_generator.random_raw(1)


def streams_from(rng: np.random.Generator, count: int) -> Array:
    """One for each task, so that draws do not depend on threads. They lie a cache line apart."""
    return rng.bit_generator.random_raw((count, 8))


@leaf
def uniform(stream: Stream) -> float:
    """Strictly between 0 and 1."""
    bits = stream[0] = stream[0] + _INCREMENT
    bits = (bits ^ (bits >> np.uint64(30))) * _MULTIPLIERS[0]
    bits = (bits ^ (bits >> np.uint64(27))) * _MULTIPLIERS[1]
    bits ^= bits >> np.uint64(31)
    return (np.int64(bits >> np.uint64(12)) + 0.5) * 2.0**-52


@leaf
def below(size: int, stream: Stream) -> int:
    return int(uniform(stream) * size)


@leaf
def normal(stream: Stream) -> float:
    """By the Box-Muller transform."""
    return np.sqrt(-2 * np.log(uniform(stream))) * np.cos(2 * np.pi * uniform(stream))


@leaf
def accepted(gain: float, stream: Stream) -> bool:
    """The Metropolis test of a log ratio. NaN fails it."""
    return gain + exponential(stream) > 0


@leaf
def exponential(stream: Stream) -> float:
    return -np.log(uniform(stream))


@leaf
def exp_bound(x: float) -> float:
    """``(1 - x / 64) ** -64``: a little above ``exp(x)``, and cheaper."""
    power = 1 - (x if x < 32 else 32.0) / 64
    for _ in range(6):
        power *= power
    return 1 / power


@inlined
def exp_bounds(x: Any) -> Any:
    """The same for lanes."""
    power = 1 - if_greater(32.0, x, x, 32.0) * (1 / 64)
    for _ in range(6):
        power = power * power
    return 1 / power


@leaf
def flips(gain: float, clock: float) -> bool:
    """The Gibbs choice of two states: for a uniform ``clock``, true with probability logistic(gain).

    For any odds above ``exp(gain)``, it is false if ``clock * (1 + odds)`` is below 1, and that product is
    then uniform again. So a scan winds one clock on by such a bound for each link, and looks closer only
    where the clock runs out.
    """
    return clock * (1 + np.exp(gain)) > 1


@leaf
def draw_roughly(log_weights: Array, weights: Array, stream: Stream) -> int:
    """A position by the ``exp_bound`` of its log weight, which is left in ``weights``. Both are padded."""
    best, total = repeated(-np.inf), repeated(0.0)
    for first in range(0, weights.size, WIDE):
        best = if_greater(load(log_weights, first), best, load(log_weights, first), best)
    for first in range(0, weights.size, WIDE):
        store(weights, first, exp_bounds(load(log_weights, first) - lane_max(best)))
        total = total + load(weights, first)
    return pick(weights, uniform(stream) * lane_sum(total))


@leaf
def pick(weights: Array, mark: float) -> int:
    """The position at which the weights' running sum passes the mark."""
    last = 0
    for position in range(weights.size):
        mark, last = mark - weights[position], position if weights[position] > 0 else last
        if mark < 0:
            break
    return last  # never one of no weight, even after rounding


@leaf
def roughness(log_weights: Array, weights: Array, old: int, new: int) -> float:
    """The log Metropolis-Hastings ratio of such a draw."""
    return log_weights[new] - log_weights[old] + np.log(weights[old] / weights[new])
