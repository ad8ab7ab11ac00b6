"""Cross-products for given sparse matrices, after which a draw costs nothing in the number of units.

Every column of the residual is a combination of a few fixed vectors (the data, their lags, and in an SDEM
their second lags) whose coefficients are monomials in the shares gamma.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_sw._jit import kernel
from pymc_sw._typing import Array
from pymc_sw.kernels.likelihood import Metric, Regression, SlopePrior
from pymc_sw.kernels.pencil import Pencil, expand, marginal_at
from pymc_sw.kernels.slopes import draw_from_factor
from pymc_sw.kernels.stream import Stream
from pymc_sw.kernels.vectors import add


class Moments(NamedTuple):
    """A ``term`` is 0 for the constant 1, and ``l + 1`` for ``gamma[l]``."""

    #: Of ``coefs``.
    size: int
    #: (vector,): the column of ``[D0, D1]`` that each belongs to.
    columns: Array
    #: (vector, 2): the two terms that multiply it.
    terms: Array
    gram: Array
    #: (term, vector, time): the vectors summed over units, weighted by each term's part of the loading.
    totals: Array
    #: (term, term): the cross-products of those parts, as in a ``Pencil``.
    weighted_load: Array
    load: Array
    time_effects: float


class _Vector(NamedTuple):
    values: Array
    column: int
    first: int = 0
    second: int = 0


def moments_of(regression: Regression, metric: Metric, matrices: Sequence[Any]) -> Moments:
    size, n, periods = regression.own.shape
    terms = list(enumerate(matrices, 1))
    basis = [_Vector(regression.own[c], c) for c in range(size)]
    for c in np.flatnonzero(regression.lagged).tolist():
        basis += [_Vector(-(w @ regression.lag[c]), c, term) for term, w in terms]
    if regression.error:
        basis += [_Vector(w @ v.values, size + v.column, v.first, term) for v in basis for term, w in terms]
    else:  # the shares sum to 1, so each lag can carry the whole level
        basis += [_Vector(w @ regression.source - regression.level, size, term) for term, w in terms]
    vectors = np.stack([vector.values for vector in basis])
    vectors[0] -= regression.shocks

    # The loading is parts[0] + rho * gamma @ parts[1:].
    parts = np.stack([np.ones(n), *(-w.sum(axis=1) * regression.error for w in matrices)])
    if regression.time_effects:
        weighted = parts * metric.weights[:, 0]
        totals, weighted_load = np.ascontiguousarray((weighted @ vectors).swapaxes(0, 1)), weighted @ parts.T
    else:
        totals, weighted_load = np.zeros((len(parts), len(basis), 0)), np.diag(np.eye(len(parts))[0])
    absorbed = (metric.absorbed @ vectors.transpose(1, 2, 0)).reshape(-1, len(basis)).T
    vectors *= np.sqrt(metric.weights)
    flat = vectors.reshape(len(basis), n * periods)
    return Moments(
        size,
        columns=np.array([vector.column for vector in basis]),
        terms=np.array([(vector.first, vector.second) for vector in basis]),
        gram=flat @ flat.T - absorbed @ absorbed.T,
        totals=totals,
        weighted_load=weighted_load,
        load=parts @ parts.T,
        time_effects=regression.time_effects,
    )


@kernel
def combined_pencil(moments: Moments, gamma: Array) -> Pencil:
    """For ``W = sum_l gamma[l] * matrices[l]``."""
    size, count = moments.size, len(moments.columns)
    terms, factors = np.empty(gamma.size + 1), np.empty(count)
    for term in range(terms.size):
        terms[term] = gamma[term - 1] if term else 1.0
    for v in range(count):
        factors[v] = terms[moments.terms[v, 0]] * terms[moments.terms[v, 1]]

    gram, totals = np.zeros((2 * size, 2 * size)), np.zeros((3, size, moments.totals.shape[2]))
    for v in range(count):
        column = moments.columns[v]
        for other in range(count):
            gram[column, moments.columns[other]] += factors[v] * factors[other] * moments.gram[v, other]
        degree, signed = (0, factors[v]) if column < size else (1, -factors[v])
        for term in range(terms.size):
            add(totals[degree + min(term, 1), column % size], signed * terms[term], moments.totals[term, v])

    weighted_load, load = np.zeros(3), np.zeros(3)
    for a in range(terms.size):
        for b in range(terms.size):
            weighted_load[min(a, 1) + min(b, 1)] += terms[a] * terms[b] * moments.weighted_load[a, b]
            load[min(a, 1) + min(b, 1)] += terms[a] * terms[b] * moments.load[a, b]
    pencil = Pencil(
        np.zeros((3, size, size)), np.zeros((5, size, size)), weighted_load, load, moments.time_effects
    )
    expand(pencil, gram, totals)
    return pencil


@kernel
def many_marginals(
    moments: Moments,
    rho: Array,
    gamma: Array,
    precision: Array,
    prior: SlopePrior,
    coefs: Array,
    stream: Stream,
) -> Array:
    """``marginal_at`` for each rho, with its own gamma and precision. Draws any rows that ``coefs`` has."""
    values, work = np.empty(rho.size), np.empty((2, moments.size, moments.size))
    for g in range(rho.size):
        if g == 0 or gamma.shape[1] > 1:
            pencil = combined_pencil(moments, gamma[g])
        values[g] = marginal_at(pencil, rho[g], precision[g], 1.0, prior, work)
        if len(coefs):
            draw_from_factor(work[1], coefs[g], stream)
    return values
