"""Cross-products for given sparse matrices, after which a draw costs nothing in the number of units.

Every column of the residual is a combination of a few fixed vectors (the data, their lags, and in an SDEM
their second lags) whose coefficients are monomials in gamma.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_sw._typing import Array
from pymc_sw.kernels.base import Likelihood, Slopes, add, kernel
from pymc_sw.kernels.regression import Pencil, marginal_in_rho, pencil_from


class Moments:
    """The ``Pencil`` of ``W = sum_l gamma[l] * matrices[l]`` for any gamma."""

    def __init__(self, like: Likelihood, matrices: Sequence[Any]) -> None:
        size, one = len(like.own), len(matrices)  # index ``one`` stands for a factor of 1
        # (vector, column of [D0, D1], first factor, second factor)
        basis = [(like.own[c], c, one, one) for c in range(size)]
        basis += [
            (-(w @ like.lag[c]), c, i, one)
            for c in np.flatnonzero(like.lagged).tolist()
            for i, w in enumerate(matrices)
        ]
        filtered = basis if like.error else [(like.source, 0, one, one)]
        basis += [
            (w @ vector, size + c, i, j) for vector, c, j, _ in filtered for i, w in enumerate(matrices)
        ]

        vectors = np.stack([entry[0] for entry in basis])
        terms = np.array([entry[1:] for entry in basis], dtype=np.int64)
        sums, load = np.zeros((one + 1, len(basis), 0)), np.diag(np.eye(one + 1)[0])
        if like.time_effects:
            loadings = np.stack([np.ones(len(like.weights))] + [w.sum(axis=1) * like.error for w in matrices])
            weighted = loadings * like.weights
            sums, load = np.ascontiguousarray((weighted @ vectors).swapaxes(0, 1)), weighted @ loadings.T
        vectors *= np.sqrt(like.weights)[:, None]
        flat = vectors.reshape(len(basis), -1)
        self._products = (2 * size, terms, flat @ flat.T, sums, load)
        self._periods = like.periods
        self._last: tuple[bytes, Pencil] | None = None

    def pencil(self, gamma: Array) -> Pencil:
        if self._last is None or self._last[0] != gamma.tobytes():
            self._last = gamma.tobytes(), _pencil(gamma, *self._products)
        return self._last[1]

    def marginals(self, rho: Array, gamma: Array, scale: Array, slopes: Slopes) -> Array:
        """``marginal_in_rho`` for each rho with its own row of ``gamma`` and its own ``scale``."""
        rho, gamma, scale = (np.array(values, dtype=float, order="C") for values in (rho, gamma, scale))
        return _marginals(rho, gamma, scale, self._periods, slopes, self._products)


@kernel
def _pencil(gamma: Array, width: int, terms: Array, gram: Array, sums: Array, load: Array) -> Pencil:
    """``sums`` and ``load`` have a first entry for the constant, and then one for each matrix's row sums."""
    factors = np.ones(len(terms))
    for b in range(len(terms)):
        for place in (1, 2):
            if terms[b, place] < gamma.size:
                factors[b] *= gamma[terms[b, place]]
    cross, totals = np.zeros((width, width)), np.zeros((2 * width, sums.shape[2]))
    for a in range(len(terms)):
        column = terms[a, 0]
        for b in range(len(terms)):
            cross[column, terms[b, 0]] += factors[a] * factors[b] * gram[a, b]
        if sums.size:
            add(totals[column], factors[a], sums[0, a])
            for i in range(gamma.size):
                add(totals[width + column], factors[a] * gamma[i], sums[i + 1, a])
    powers = np.zeros(3)
    powers[0] = load[0, 0]
    for i in range(gamma.size):
        powers[1] -= 2 * load[0, i + 1] * gamma[i]
        for j in range(gamma.size):
            powers[2] += gamma[i] * load[i + 1, j + 1] * gamma[j]
    return pencil_from(cross, totals, powers)


@kernel
def _marginals(
    rho: Array,
    gamma: Array,
    scale: Array,
    periods: float,
    slopes: Slopes,
    products: tuple[int, Array, Array, Array, Array],
) -> Array:
    values = np.empty(rho.size)
    for g in range(rho.size):
        pencil = _pencil(gamma[g], *products)
        values[g] = marginal_in_rho(pencil, rho[g : g + 1], scale[g], periods, slopes)[0]
    return values
