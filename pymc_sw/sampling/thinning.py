"""Thinning of graphs that would not fit in memory."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from pymc_sw._typing import Array

#: Graphs that would take more than this, tuning included, are thinned to half of it.
GRAPH_BYTES = 400_000_000


class GraphKeeper:
    """A ``pm.sample`` callback that averages every drawn graph, and keeps every ``thin``-th."""

    def __init__(
        self, name: str, n: int, draws: int, thin: int, standardize: bool, then: Callable[..., Any] | None
    ) -> None:
        self.name, self.n, self.thin, self.standardize, self.then = name, n, thin, standardize, then
        self.capacity = -(-draws // thin)
        self.seen: dict[int, int] = {}
        self.kept: dict[int, Array] = {}
        self.sums: dict[int, Array] = {}

    def __call__(self, trace: Any, draw: Any) -> None:
        if not draw.tuning:
            chain, omega = draw.chain, draw.point[self.name]
            if chain not in self.seen:
                self.seen[chain], self.sums[chain] = 0, np.zeros((2, self.n, self.n))
                self.kept[chain] = np.empty((self.capacity, self.n, self.n), np.int8)
            if self.seen[chain] % self.thin == 0:
                self.kept[chain][self.seen[chain] // self.thin] = omega
            rows, columns = np.divmod(np.flatnonzero(omega.view(bool)), self.n)
            self.sums[chain][0, rows, columns] += 1
            self.sums[chain][1, rows, columns] += 1 / np.bincount(rows)[rows] if self.standardize else 1
            self.seen[chain] += 1
        if self.then is not None:
            self.then(trace=trace, draw=draw)

    def groups(self, dims: tuple[str, ...], coords: dict[str, Any], length: int) -> dict[str, xr.Dataset]:
        """For the chains that reached ``length`` draws, which after Ctrl-C need not be all."""
        chains = [chain for chain in sorted(self.seen) if self.seen[chain] >= length]
        draws = np.arange(0, length, self.thin)
        kept = np.empty((len(chains), len(draws), self.n, self.n), np.int8)
        for position, chain in enumerate(chains):
            kept[position] = self.kept.pop(chain)[: len(draws)]
        means = np.stack([self.sums.pop(chain) / self.seen[chain] for chain in chains], axis=1)
        coords = {"chain": np.arange(len(chains)), **coords}
        summary = {"probability": (("chain", *dims), means[0]), "weight": (("chain", *dims), means[1])}
        return {
            "graphs": xr.Dataset({self.name: (("chain", "draw", *dims), kept)}, {"draw": draws, **coords}),
            "link_summary": xr.Dataset(summary, coords),
        }
