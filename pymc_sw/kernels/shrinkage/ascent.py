"""Coordinate ascent with momentum, in which the objective never falls."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from pymc_sw._guards import one_blas_thread
from pymc_sw._typing import Array

#: One round of updates for some rows: (rows, positive state, other arrays) -> (state, other arrays, bound).
Sweep: TypeAlias = Callable[[Array, Array, list[Array]], tuple[Array, list[Array], Array]]
#: Told the share of the work that is done, and the bound so far.
Report: TypeAlias = Callable[[float, float], None]

MAX_SWEEPS = 2000
#: In nats for each equation. A gain of g means a move of about sqrt(2 g) posterior sd.
TOLERANCE = 1e-4


class Ascent(NamedTuple):
    """Where the ascent ended, the bound after each sweep, and whether every row settled."""

    state: Array
    carried: list[Array]
    elbo: Array
    converged: bool


@one_blas_thread()
def ascend(
    sweep: Sweep,
    state: Array,
    carried: list[Array],
    *,
    tolerance: float = TOLERANCE,
    report: Report | None = None,
) -> Ascent:
    """Maximise one bound for each row of ``state``, dropping rows as they settle.

    Each sweep starts a little beyond the last one, on the log scale. If that lowers a row's bound, the row
    keeps what it had and restarts its momentum: a plain sweep cannot lower it.
    """
    active = np.arange(len(state))
    state, carried, bound = sweep(active, state, carried)
    previous, run, trace = state.copy(), np.zeros(len(state)), [bound.sum()]
    for _ in range(MAX_SWEEPS):
        plain = run[active] == 0
        momentum = (run / (run + 3))[active, None]
        start = state[active] * np.clip((state[active] / previous[active]) ** momentum, 0.125, 8)
        moved, others, reached = sweep(active, start, [array[active] for array in carried])
        gain = reached - bound[active]
        # A plain sweep is always kept, so that a wrong update would show in the trace.
        keep = plain | (gain >= 0)
        rows = active[keep]
        previous[rows] = state[rows]
        for array, new in zip([state, bound, *carried], [moved, reached, *others], strict=True):
            array[rows] = new[keep]
        run[active] = np.where(keep, run[active] + 1, 0)
        active = active[~(keep & (np.abs(gain) < tolerance))]
        trace.append(bound.sum())
        if report:
            report(1 - len(active) / len(state), trace[-1])
        if not len(active):
            break
    return Ascent(state, carried, np.array(trace), not len(active))
