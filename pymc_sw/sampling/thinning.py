"""Thinning of graphs that would not fit in memory, and of what else a large network has for each unit."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pymc_sw._axes import axes_of, shape_of
from pymc_sw._evaluation import Function
from pymc_sw._memory import bytes_of
from pymc_sw._typing import Array, Tensor
from pymc_sw.custom_steps.reading import Reading
from pymc_sw.results.graphs import graph_statistics

#: Graphs that would take more than this, tuning included, are thinned to half of it.
GRAPH_BYTES = 400_000_000


class Thinning(NamedTuple):
    """Every so many draws of these variables are kept apart from the posterior. The graph comes first."""

    every: int
    names: list[str]


def choose_thinning(
    reading: Reading, kept: list[Tensor], draws: int, tune: int, chains: int, most: int
) -> Thinning | None:
    """For a graph that would take more than ``most`` bytes; with candidates, also for what each unit has."""
    if reading.graph is None or not reading.supported or (graph := reading.rv(reading.graph)) not in kept:
        return None
    links = graph.owner.op.rules.links
    others = [] if links.complete else [v for v in kept if math.prod(shape_of(v, reading.model)) >= links.n]
    sizes = {rv.name: bytes_of(rv, reading.model) for rv in [graph, *others]}
    large = [name for name, size in sizes.items() if size * chains * (draws + tune) > most]
    if not large:
        return None
    names = list(dict.fromkeys([graph.name, *large]))
    return Thinning(min(-(-2 * sum(map(sizes.__getitem__, names)) * chains * draws // most), draws), names)


class _Chain:
    """What has been kept of one chain."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        #: Of the links, and of their weights.
        self.sums = np.zeros((2, *shape))
        self.statistics: list[dict[str, float]] = []
        self.kept: list[list[Array]] = []


class GraphKeeper:
    """A ``pm.sample`` callback that averages and summarises every drawn graph, and keeps some draws."""

    def __init__(self, reading: Reading, thinning: Thinning, then: Callable[..., Any] | None) -> None:
        self.model, self.thinning, self.then = reading.model, thinning, then
        self.links, self.standardize = (
            reading.op(reading.graph).rules.links,
            reading.form.operator.standardize,
        )
        graphs = self.model.replace_rvs_by_values([self.model[name] for name in thinning.names])
        self.function = Function(graphs, reading.values)
        self.chains: dict[int, _Chain] = {}

    def __call__(self, trace: Any, draw: Any) -> None:
        if not draw.tuning:
            if draw.chain not in self.chains:
                self.chains[draw.chain] = _Chain(self.links.shape)
            chain, omega = self.chains[draw.chain], draw.point[self.thinning.names[0]]
            if len(chain.statistics) % self.thinning.every == 0:
                chain.kept.append([np.array(value) for value in self.function(draw.point)])
            rows, slots = np.divmod(np.flatnonzero(omega.view(bool)), omega.shape[1])
            chain.sums[0, rows, slots] += 1
            chain.sums[1, rows, slots] += 1 / np.bincount(rows)[rows] if self.standardize else 1
            chain.statistics.append(graph_statistics(omega, self.links))
        if self.then is not None:
            self.then(trace=trace, draw=draw)

    def groups(self, length: int) -> dict[str, xr.Dataset]:
        """For the chains that reached ``length`` draws, which after Ctrl-C need not be all."""
        chains = [chain for _, chain in sorted(self.chains.items()) if len(chain.statistics) >= length]
        draws, numbers = np.arange(0, length, self.thinning.every), {"chain": np.arange(len(chains))}
        graphs = xr.Dataset(coords=numbers | {"draw": draws})
        for name in self.thinning.names:
            values = np.array([[kept.pop(0) for kept in chain.kept[: len(draws)]] for chain in chains])
            dims, coords = axes_of(name, values.shape[2:], self.model)
            graphs[name] = xr.DataArray(values, coords, ("chain", "draw", *dims))

        dims, coords = axes_of(self.thinning.names[0], self.links.shape, self.model)
        summary = xr.Dataset(coords=numbers | {"draw": np.arange(length)} | coords)
        for chain in chains:
            chain.sums /= len(chain.statistics)
        for part, name in enumerate(("probability", "weight")):
            summary[name] = ("chain", *dims), np.array([chain.sums[part] for chain in chains])
        for name in chains[0].statistics[0]:
            summary[name] = ("chain", "draw"), [[s[name] for s in c.statistics[:length]] for c in chains]
        self.chains.clear()
        return {"graphs": graphs, "link_summary": summary}
