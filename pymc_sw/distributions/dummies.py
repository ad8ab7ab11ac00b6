"""The dummies of fixed effects over the cells that have an equation, and least squares on them."""

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array

from pymc_sw._typing import Array
from pymc_sw.logdet.projected import probes_for


class Dummies:
    """Rows are the ``counted`` cells, by period and then unit. ``groups`` is None without time effects.

    With Z the unit-length dummies of the more numerous kind, the other kind's are ``V = (I - Z Z') D``
    once Z is partialled out. So the projector on both is ``Z Z' + (V R)(V R)'``, for ``R R' = pinv(V'V)``.
    """

    def __init__(self, counted: Array, unit_effects: bool, groups: Array | None) -> None:
        (periods, n), (t, i) = counted.shape, np.nonzero(counted)
        self.counted, none = counted, csr_array((len(t), 0))
        self.unit = _indicators(i, n) if unit_effects else none
        #: The columns run over groups, and within each over periods.
        self.time = (
            none if groups is None else _indicators(groups[i] * periods + t, (groups.max() + 1) * periods)
        )

        self._units_first = self.unit.shape[1] >= self.time.shape[1]
        many, self._few = (self.unit, self.time) if self._units_first else (self.time, self.unit)
        self._scales = np.maximum(many.sum(axis=0), 1) ** -0.5
        self._z = csr_array(many @ diags_array(self._scales))
        self._shared = csr_array(self._z.T @ self._few)
        values, vectors = np.linalg.eigh((self._few.T @ self._few - self._shared.T @ self._shared).toarray())
        kept = values > 1e-10 * values.max(initial=1)
        self._root = vectors[:, kept] / np.sqrt(values[kept])

    def fit(self, series: Array) -> tuple[Array, Array]:
        """For (column, unit, time) series, the (column, unit) and (column, group, time) effects."""
        values = series.T[self.counted]
        along_z = self._z.T @ values
        few = self._root @ (self._root.T @ (self._few.T @ values - self._shared.T @ along_z))
        many = self._scales[:, None] * (along_z - self._shared @ few)
        unit, time = (many, few) if self._units_first else (few, many)
        return unit.T, time.T.reshape(len(series), -1, len(self.counted))

    def probes(self, w: csr_array) -> Array:
        """(cell, probe): vectors z whose sum of ``z' f(W) z`` estimates ``tr(P f(W))``."""

        def partialled(signs: Array) -> Array:
            effects = self._root @ signs
            return self._few @ effects - self._z @ (self._shared @ effects)

        found = [probes_for(self._z.dot, csr_array(self._z.T @ w @ self._z), w.nnz)]
        if rank := self._root.shape[1]:
            found.append(probes_for(partialled, eye_array(rank, format="csr"), w.nnz))
        return np.hstack(found)


def _indicators(columns: Array, count: int) -> csr_array:
    return csr_array((np.ones(len(columns)), (np.arange(len(columns)), columns)), (len(columns), count))
