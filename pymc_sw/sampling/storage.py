"""Keeping a run within memory: a check beforehand, and thinning of large graphs."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_sw._typing import Array, Tensor

#: Graphs that would take more than this, tuning included, are thinned to half of it.
GRAPH_BYTES = 400_000_000


def shape_of(variable: Tensor, model: pm.Model) -> tuple[int, ...]:
    """A variable's shape as far as it is declared, without compiling anything."""
    dims = model.named_vars_to_dims.get(variable.name) or (None,) * variable.ndim
    return tuple(
        length or len(model.coords.get(dim) or (0,))
        for length, dim in zip(variable.type.shape, dims, strict=True)
    )


def bytes_of(variable: Tensor, model: pm.Model) -> int:
    return int(np.prod(shape_of(variable, model))) * np.dtype(variable.dtype).itemsize


def memory_limit() -> float:
    """The machine's memory, or the container's if that is less."""
    try:
        limit = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, ValueError):  # Windows
        return 64e9
    try:
        with open("/sys/fs/cgroup/memory.max") as file:
            return min(limit, float(file.read()))
    except (OSError, ValueError):
        return limit


def check_memory(model: pm.Model, variables: Sequence[Tensor], iterations: int) -> None:
    """Refuse a run whose draws cannot fit. PyMC holds them twice while it builds the result."""
    sizes = {variable.name: bytes_of(variable, model) for variable in variables}
    needed = 2 * iterations * (sum(sizes.values()) + 64)
    if needed > memory_limit():
        raise MemoryError(
            f"{iterations:,} iterations over all chains would need about {needed / 1e9:,.0f} GB of memory, "
            f"and there are {memory_limit() / 1e9:.0f} GB. The largest variable is "
            f"{max(sizes, key=sizes.__getitem__)}. Ask for fewer draws or chains, or keep only some "
            "variables with var_names=."
        )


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
