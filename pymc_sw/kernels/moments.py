"""Cross-products for given sparse matrices, after which a draw costs nothing in the number of units.

Every column of the residual is a combination of a few fixed vectors (the data, their lags, and in an SDEM
their second lags) whose coefficients are monomials in gamma.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_sw._typing import Array
from pymc_sw.kernels.base import Likelihood
from pymc_sw.kernels.regression import Pencil, pencil_from


class Moments:
    """The ``Pencil`` of ``W = sum_l gamma[l] * matrices[l]`` for any gamma."""

    def __init__(self, like: Likelihood, matrices: Sequence[Any]) -> None:
        size, one = len(like.own), len(matrices)  # index ``one`` stands for a factor of 1
        # (vector, column of [D0, D1], first factor, second factor)
        basis = [(like.own[c], c, one, one) for c in range(size)]
        basis += [
            (-(w @ like.lag[c]), c, i, one)
            for c in np.flatnonzero(like.lagged)
            for i, w in enumerate(matrices)
        ]
        filtered = basis if like.error else [(like.source, 0, one, one)]
        basis += [
            (w @ vector, size + c, i, j) for vector, c, j, _ in filtered for i, w in enumerate(matrices)
        ]

        vectors = np.stack([entry[0] for entry in basis])
        column, self._first, self._second = np.array([entry[1:] for entry in basis]).T
        self._columns = np.eye(2 * size)[column].T
        loadings = np.stack([np.ones(len(like.weights))] + [w.sum(axis=1) * like.error for w in matrices])
        weighted = loadings * like.weights
        self._sums = (weighted @ vectors)[..., : vectors.shape[-1] * like.time_effects].swapaxes(0, 1)
        self._load = weighted @ loadings.T if like.time_effects else np.diag(np.eye(one + 1)[0])
        vectors *= np.sqrt(like.weights)[:, None]
        flat = vectors.reshape(len(basis), -1)
        self._gram = flat @ flat.T
        self._last: tuple[bytes, Pencil] | None = None

    def pencil(self, gamma: Array) -> Pencil:
        if self._last is None or self._last[0] != gamma.tobytes():
            factors = np.append(gamma, 1.0)
            mix = self._columns * (factors[self._first] * factors[self._second])
            sums = np.concatenate([mix @ self._sums[0], mix @ (self._sums[1:].T @ gamma).T])
            load = np.array(
                [self._load[0, 0], -2 * self._load[0, 1:] @ gamma, gamma @ self._load[1:, 1:] @ gamma]
            )
            self._last = gamma.tobytes(), pencil_from(mix @ self._gram @ mix.T, sums, load)
        return self._last[1]
