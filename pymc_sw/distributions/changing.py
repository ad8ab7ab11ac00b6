"""A known W that differs between periods, because it was given so or because units come and go."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy.sparse import csr_array, diags_array

from pymc_sw._typing import Array, Tensor
from pymc_sw.distributions.operators import SparseW
from pymc_sw.logdet import Candidates
from pymc_sw.logdet.stacked import Stacked, stack


class ChangingW(SparseW):
    """One matrix for each period. Values are (..., time, unit), or broadcast to that.

    The (time, unit) mask ``present`` marks the cells that the matrices cover, and ``counted`` those of them
    that have an equation. In the model the others have a zero row. Such rows leave every determinant as it
    is, so ``candidates`` holds the block-diagonal W of the counted cells alone, and ``log_det`` is the sum
    over the periods. The effects are averages over the cells that are present, each with its own row.
    """

    def __init__(
        self, periods: Sequence[csr_array], present: Array, counted: Array, method: str = "auto"
    ) -> None:
        self.periods, self.present, self.counted, self._method = list(periods), present, counted, method
        super().__init__(Stacked(_among(periods, counted), method))
        self.n = present.shape[1]
        self._singles: dict[int, SparseW] = {}

    def __repr__(self) -> str:
        return f"ChangingW(n={self.n}, periods={len(self.periods)})"

    @cached_property
    def stacked(self) -> csr_array:
        """The model's block-diagonal W over all cells, by period and then unit."""
        matrix = csr_array(diags_array(self.counted.ravel().astype(float)) @ stack(self.periods))
        matrix.eliminate_zeros()
        return matrix.sorted_indices()

    @cached_property
    def averaged(self) -> SparseW:
        """The present cells as the units of one W, whose effects are the averages over the periods."""
        same = np.array_equal(self.present, self.counted)
        return SparseW(self.candidates if same else Stacked(_among(self.periods, self.present), self._method))

    @cached_property
    def _matrices(self) -> list[Any]:
        return [self.stacked]

    @cached_property
    def _whole(self) -> SparseW:
        return SparseW(Candidates([self.stacked]))

    def period(self, t: int) -> SparseW:
        if t not in self._singles:
            cells = slice(t * self.n, (t + 1) * self.n)
            self._singles[t] = SparseW(Candidates([self.stacked[cells][:, cells]]))
        return self._singles[t]

    def matrix(self, w: Array) -> csr_array:
        return self.stacked

    def _spread(self, values: Array) -> Array:
        return np.broadcast_to(values, np.broadcast_shapes(np.shape(values), self.counted.shape))

    def lag(self, w: Array, values: Array) -> Array:
        return super().lag(w, self._spread(values))

    def solve(self, rho: Any, w: Array, values: Array) -> Array:
        values = self._spread(values)
        solved = self._whole.solve(rho, w[None], values.reshape(*values.shape[:-2], 1, -1))
        shape = np.broadcast_shapes(np.shape(rho), (*w.shape[:-1], 1, 1), values.shape)
        return solved.reshape(shape)

    def _multipliers(self, rho: float, w: Array) -> Array:
        return self.averaged._multipliers(rho, w)

    def symbolic_lag(self, w: Tensor, values: Tensor) -> Tensor:
        if values.type.shape[-2:] != self.counted.shape:
            values = values + pt.zeros(self.counted.shape, "float64")
        return super().symbolic_lag(w, values)


@dataclass(frozen=True, eq=False)
class Absences:
    """A (time, unit) response, and which of its cells have an equation. The others are taken as they are."""

    y: Array
    counted: Array


def mean_rows(periods: Sequence[csr_array], cells: Array) -> csr_array:
    """Each unit's mean row over those periods that the (time, unit) mask marks for it."""
    shares = cells / np.maximum(cells.sum(0), 1)
    return csr_array(sum(diags_array(share) @ w for share, w in zip(shares, periods, strict=True)))


def _among(periods: Sequence[csr_array], cells: Array) -> list[csr_array]:
    """Each period's matrix, cut down to some of its units."""
    return [w if kept.all() else w[kept][:, kept] for w, kept in zip(periods, cells, strict=True)]
