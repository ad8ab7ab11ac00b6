"""The likelihood given W, for any rho, with the slopes and the fixed effects integrated out."""

from typing import NamedTuple

import numpy as np

from pymc_sw._jit import inplace, kernel, leaf
from pymc_sw._typing import Array
from pymc_sw.kernels.graph import Graph, share
from pymc_sw.kernels.likelihood import (
    Metric,
    Regression,
    SlopePrior,
    add_spatial_term,
    add_weighted,
    fill_unfiltered,
)
from pymc_sw.kernels.slopes import draw_from_factor, integrate_slopes
from pymc_sw.kernels.stream import Stream
from pymc_sw.kernels.vectors import add, assign, clear, dot


class Pencil(NamedTuple):
    """The cross-products of the columns ``D0 - rho * D1`` are ``square - shared / weighted_load``.

    Each array holds the coefficients of a polynomial in rho along its first axis.
    """

    square: Array  # (3, column, column)
    #: (5, column, column): what integrating out the time effects takes away; 0 if they are not.
    shared: Array
    #: ``sum(weights * a ** 2)`` if the time effects are integrated out, and else 1.
    weighted_load: Array
    #: ``sum(a ** 2)``.
    load: Array
    time_effects: float


@inplace
def expand(pencil: Pencil, gram: Array, totals: Array) -> None:
    """Add to ``square`` and ``shared``.

    ``gram`` holds the cross-products of ``[D0, D1]``, of which trailing columns of zeros may be left out.
    ``totals`` is the (3, column, time) polynomial ``(weights * a) @ (D0 - rho * D1)``.
    """
    size = totals.shape[1]
    for c in range(len(gram)):
        for d in range(len(gram)):
            degree = c // size + d // size
            pencil.square[degree, c % size, d % size] += -gram[c, d] if degree == 1 else gram[c, d]
    for c in range(size):
        for d in range(c + 1):
            for p in range(3):
                for q in range(3):
                    pencil.shared[p + q, c, d] += dot(totals[p, c], totals[q, d])


class PencilRoom(NamedTuple):
    """``[D0, D1]``, the same times each unit's M, and their ``totals``."""

    pencil: Pencil
    columns: Array
    weighted: Array
    totals: Array


def pencil_room(regression: Regression) -> PencilRoom:
    size, n, periods = regression.own.shape
    width, loads = 2 * size if regression.error else size + 1, (np.empty(3), np.empty(3))
    pencil = Pencil(np.empty((3, size, size)), np.empty((5, size, size)), *loads, regression.time_effects)
    totals = np.empty((3, size, periods if regression.time_effects else 0))
    return PencilRoom(pencil, np.empty((width, n, periods)), np.empty((width, n, periods)), totals)


def graph_pencil(graph: Graph, regression: Regression, metric: Metric) -> Pencil:
    pencil, columns, weighted, totals = room = pencil_room(regression)
    fill_columns(room, graph, regression, metric)
    expand(pencil, columns.reshape(len(columns), -1) @ weighted.reshape(len(columns), -1).T, totals)
    return pencil


@inplace
def fill_columns(room: PencilRoom, graph: Graph, regression: Regression, metric: Metric) -> None:
    """All that ``expand`` needs but the columns' cross-products."""
    pencil, columns, weighted, totals = room
    for sums in (pencil.square, pencil.shared, columns[len(regression.own) :], weighted, totals):
        clear(sums)
    clear(pencil.load)
    clear(pencil.weighted_load)
    size, n, _ = regression.own.shape
    for i in range(n):
        fill_unfiltered(columns[:size], graph, regression, i)
    for i in range(n):
        add_spatial_term(columns[size:], 1.0, columns[:size], graph, regression, i)
    pencil.weighted_load[0] = not totals.size
    for i in range(n):
        add(columns[0, i], -1.0, regression.shocks[i])
        weight = metric.weights[i, 0] if totals.size else 0.0
        row_sum = graph.counts[i] * share(graph, i) if regression.error else 0.0
        for degree, coefficient in enumerate((1.0, -2 * row_sum, row_sum**2)):  # of a^2 = (1 - rho row_sum)^2
            pencil.load[degree] += coefficient
            pencil.weighted_load[degree] += weight * coefficient
        for c in range(len(columns)):
            add_weighted(weighted[c, i], 1.0, metric, i, columns[c, i])
            degree, signed = (0, weight) if c < size else (1, -weight)
            add(totals[degree, c - degree * size], signed, columns[c, i])
            if row_sum:
                add(totals[degree + 1, c - degree * size], -signed * row_sum, columns[c, i])


@leaf
def at(quadratic: Array, rho: float) -> float:
    return quadratic[0] + rho * (quadratic[1] + rho * quadratic[2])


@leaf
def error_fit(pencil: Pencil, rho: float, precision: float, squared_error: float, free_cells: float) -> float:
    """The ``fit`` of ``likelihood.py``, without the Jacobian and the cells' weights."""
    value = free_cells * np.log(precision) - precision * squared_error
    if pencil.time_effects:
        value -= pencil.time_effects * np.log(at(pencil.load, rho))
    return value / 2


@leaf
def cross_at(pencil: Pencil, rho: float, cross: Array) -> None:
    """Write the lower triangle of the cross-products."""
    square, shared, pool = pencil.square, pencil.shared, 1 / at(pencil.weighted_load, rho)
    for c in range(len(cross)):
        for d in range(c + 1):
            high = shared[2, c, d] + rho * (shared[3, c, d] + rho * shared[4, c, d])
            taken = shared[0, c, d] + rho * (shared[1, c, d] + rho * high)
            cross[c, d] = square[0, c, d] + rho * (square[1, c, d] + rho * square[2, c, d]) - pool * taken


@leaf
def marginal_at(
    pencil: Pencil, rho: float, precision: float, inverse_temperature: float, prior: SlopePrior, work: Array
) -> float:
    """The log target without ``|A|`` and the powers of the precisions. Leaves the factor in ``work[1]``.

    Within about 3e-5 of a rho at which the error families' time effects drop out of the model, their load is
    lost to rounding, and the value is minus infinity.
    """
    cross_at(pencil, rho, work[0])
    value = integrate_slopes(work[0], inverse_temperature * precision, prior, work[1])
    if not pencil.time_effects:
        return value
    load = at(pencil.load, rho)
    if not load > 1e-9 * pencil.load[0]:
        return -np.inf
    volume = (1 - inverse_temperature) * np.log(load) - np.log(at(pencil.weighted_load, rho))
    return value + pencil.time_effects / 2 * volume


@kernel
def marginals(
    pencil: Pencil, rhos: Array, precision: float, inverse_temperature: float, prior: SlopePrior
) -> Array:
    size = pencil.square.shape[1]
    values, work = np.empty(rhos.size), np.empty((2, size, size))
    for g in range(rhos.size):
        values[g] = marginal_at(pencil, rhos[g], precision, inverse_temperature, prior, work)
    return values


@inplace
def fold(target: Array, source: Array, held: Array) -> None:
    """Lower triangles of cross-products, with the last columns, times ``held``, added to the first."""
    size = target.shape[1]
    for p in range(len(target)):
        for c in range(size):
            assign(target[p, c, : c + 1], 1.0, source[p, c])
        for h in range(held.size):
            row = source[p, size + h]
            for c in range(1, size):
                target[p, c, 0] += held[h] * row[c]
            target[p, 0, 0] += held[h] * (2 * (row[0] + dot(held[:h], row[size:])) + held[h] * row[size + h])


def folded_pencil(pencil: Pencil, held: Array) -> Pencil:
    size = pencil.square.shape[1] - len(held)
    folded = pencil._replace(square=np.zeros((3, size, size)), shared=np.zeros((5, size, size)))
    fold(folded.square, pencil.square, held)
    fold(folded.shared, pencil.shared, held)
    return folded


@kernel
def folded_marginals(
    pencil: Pencil, rhos: Array, held: Array, precision: float, inverse_temperature: float, prior: SlopePrior
) -> Array:
    """``marginals``, where each rho comes with its own row of coefficients for the last columns."""
    size = pencil.square.shape[1] - held.shape[1]
    square, shared = np.zeros((3, size, size)), np.zeros((5, size, size))
    folded = Pencil(square, shared, pencil.weighted_load, pencil.load, pencil.time_effects)
    values, work = np.empty(rhos.size), np.empty((2, size, size))
    for g in range(rhos.size):
        fold(square, pencil.square, held[g])
        fold(shared, pencil.shared, held[g])
        values[g] = marginal_at(folded, rhos[g], precision, inverse_temperature, prior, work)
    return values


@kernel
def draw_slopes(
    pencil: Pencil, rho: float, precision: float, prior: SlopePrior, coefs: Array, stream: Stream
) -> float:
    """Overwrite ``coefs[1:]`` with a draw. Returns the ``squared_error``, or NaN if there is none."""
    work = np.empty((2, coefs.size, coefs.size))
    cross_at(pencil, rho, work[0])
    if not np.isfinite(integrate_slopes(work[0], precision, prior, work[1])):
        return np.nan
    draw_from_factor(work[1], coefs, stream)
    return _quadratic_form(work[0], coefs)


@kernel
def squared_error(pencil: Pencil, rho: float, coefs: Array) -> float:
    """``coefs' cross coefs``."""
    cross = np.empty((coefs.size, coefs.size))
    cross_at(pencil, rho, cross)
    return _quadratic_form(cross, coefs)


@leaf
def _quadratic_form(lower: Array, x: Array) -> float:
    total = 0.0
    for c in range(x.size):
        total += x[c] * (lower[c, c] * x[c] + 2 * dot(lower[c, :c], x))
    return max(total, 0.0)
