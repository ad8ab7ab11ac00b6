"""Which links a graph can have, and where an array of the graph holds each."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from pymc_sw._typing import Array
from pymc_sw.inputs import as_weights
from pymc_sw.inputs.labels import match_labels, plain_labels
from pymc_sw.inputs.matrices import entries_at
from pymc_sw.inputs.messages import show, warn
from pymc_sw.inputs.weights import Weights, unpack

#: Rows are padded to the longest. More entries than this must not be mostly padding.
_MOST_PADDED = 20_000_000


class CandidateLinks:
    """The links that an ``Adjacency`` may have, as a row of slots for each unit.

    .. code-block:: python

        kilometres = sw.nearest_neighbors(places, 30, distances=True)
        near = sw.CandidateLinks(kilometres)
        logit_p = intercept + slope * np.log(near.take(kilometres))
        omega = sw.Adjacency("omega", candidates=near, logit_p=logit_p, dims=("unit", "slot"))

    ``positions[i, slot]`` is the unit in each slot. They ascend, and a row with fewer candidates than the
    longest holds its own unit in the spare ones.

    Parameters
    ----------
    w
        Anything that ``KnownW`` takes. Its nonzero entries are the candidates.
    labels
        The units, in the order of the rows. By default they are those of ``w``.
    symmetric
        Whether to add the reverse of every candidate, as a symmetric graph needs.
    """

    def __init__(self, w: Any, labels: Sequence[Any] | None = None, *, symmetric: bool = False) -> None:
        weights = as_weights(w, name="candidates")
        self.labels = weights.labels if labels is None else plain_labels(pd.Index(labels))
        n = weights.matrix.shape[0] if self.labels is None else len(self.labels)
        entries, places = weights.matrix.tocoo(), self._places(weights, weights.labels, n, "candidates")
        if not entries.nnz:
            raise ValueError("candidates has no links: every entry is zero.")
        pattern = csr_array((np.ones(entries.nnz, bool), (places[entries.row], places[entries.col])), (n, n))
        if symmetric and (both := pattern + pattern.T).nnz > pattern.nnz:
            warn(
                "With symmetric=True a pair is a candidate if either unit lists the other, which adds "
                f"{both.nnz - pattern.nnz:,} entries to the {pattern.nnz:,} of candidates."
            )
            pattern = both
        self.positions = self._padded(pattern)

    @classmethod
    def all_pairs(cls, n: int, labels: Any = None) -> "CandidateLinks":
        """Slot ``j`` of every row holds unit ``j``, so an array of the graph is its matrix."""
        return cls.from_positions(np.broadcast_to(np.arange(n, dtype=np.int32), (n, n)), labels)

    @classmethod
    def from_positions(cls, positions: Array, labels: pd.Index | None = None) -> "CandidateLinks":
        """With these ``positions``, such as a result holds."""
        links = cls.__new__(cls)
        links.positions, links.labels = positions, labels
        return links

    def __repr__(self) -> str:
        return f"<CandidateLinks: {self.n:,} units, {self.sizes.sum():,} candidates>"

    def __getstate__(self) -> dict[str, Any]:
        """Without what is cached, or follows from n."""
        return {"labels": self.labels, "positions": self.n if self.complete else self.positions}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.labels, positions = state["labels"], state["positions"]
        self.positions = self.all_pairs(positions).positions if isinstance(positions, int) else positions

    @property
    def n(self) -> int:
        return len(self.positions)

    @property
    def shape(self) -> tuple[int, ...]:
        """(unit, slot)."""
        return self.positions.shape

    @property
    def complete(self) -> bool:
        """Is every pair a candidate, in the layout of ``all_pairs``?"""
        return self.shape[1] == self.n

    @cached_property
    def spare(self) -> Array:
        """The slots that hold no candidate."""
        return self.positions == np.arange(self.n)[:, None]

    @cached_property
    def sizes(self) -> Array:
        """How many candidates each unit has."""
        return self.shape[1] - self.spare.sum(1)

    @property
    def upper(self) -> Array:
        """Of each pair, the slot in the row of its first unit."""
        return self.positions > np.arange(self.n)[:, None]

    def take(self, matrix: Any, *, name: str = "the matrix") -> Array:
        """The (unit, slot) entries of a dense or sparse matrix, matched by label; 1 in spare slots."""
        values, labels = unpack(matrix, name)
        places = self._places(matrix, labels, values.shape[0] if labels is not None else self.n, name)
        return np.where(self.spare, 1.0, entries_at(values, places, self.positions))

    def matrix(self, values: Array) -> csr_array:
        """The (n, n) matrix of (unit, slot) values, without their zeros."""
        rows, slots = np.nonzero(values)
        starts = np.searchsorted(rows, np.arange(self.n + 1)).astype(np.int32)
        return csr_array((values[rows, slots], self.positions[rows, slots], starts), (self.n, self.n))

    def reversed(self, values: Any) -> Any:
        """Of an array or tensor of (..., unit, slot): the value at each link's reverse, or else 0."""
        if self.complete:
            return values.mT
        flat, exists = self._reverses
        found = values.reshape((*tuple(values.shape)[:-2], -1))[..., flat]
        return found if exists.all() else found * exists

    def name(self, i: int, slot: int) -> str:
        """A link in words."""
        ids = range(self.n) if self.labels is None else self.labels
        return f"row {show(ids[i])}, column {show(ids[self.positions[i, slot]])}"

    @cached_property
    def _reverses(self) -> tuple[Array, Array]:
        """Where each slot's reverse is in the flat array, and whether it is there at all."""
        rows, columns = np.arange(self.n)[:, None], self.positions.astype(np.int64)
        keys, wanted = (rows * self.n + columns).ravel(), columns * self.n + rows
        flat = np.minimum(np.searchsorted(keys, wanted), keys.size - 1)
        return flat, keys[flat] == wanted

    def _places(self, source: Any, labels: pd.Index | None, n: int, name: str) -> Array:
        """The row of each of a matrix's units."""
        if labels is not None and self.labels is not None:
            partial = isinstance(source, Weights) and source.edge_list
            return match_labels(labels, self.labels, name=name, other="the units", partial=partial)
        if (size := unpack(source, name)[0].shape[0]) != n:
            raise ValueError(f"{name} has {size:,} rows and no ids to match, but there are {n:,} units.")
        return np.arange(n)

    def _padded(self, pattern: csr_array) -> Array:
        sizes, n = np.diff(pattern.indptr), pattern.shape[0]
        if n * int(sizes.max()) > max(_MOST_PADDED, 4 * pattern.nnz):
            widest = sizes.argmax() if self.labels is None else self.labels[sizes.argmax()]
            raise ValueError(
                f"Unit {show(widest)} has {sizes.max():,} candidates, and the median unit "
                f"{np.median(sizes):.0f}. "
                "Every row takes as much memory as the longest, so give that unit fewer."
            )
        positions = np.repeat(np.arange(n, dtype=np.int32)[:, None], sizes.max(), axis=1)
        positions[np.arange(sizes.max()) < sizes[:, None]] = pattern.indices
        return np.sort(positions, axis=1)
