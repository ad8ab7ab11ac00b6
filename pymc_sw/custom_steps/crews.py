"""Who updates a ladder's replicas: the blocks one by one, or for the plainest small models one kernel."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_sw._typing import Array
from pymc_sw.custom_steps.blocks import Block, Links, Precisions, Rho, Slopes
from pymc_sw.custom_steps.blocks.gaussian import IMPROPER_SLOPES
from pymc_sw.custom_steps.replica import Replica
from pymc_sw.custom_steps.target import Target
from pymc_sw.kernels.determinant import SMALL, invert
from pymc_sw.kernels.directed import empty_room
from pymc_sw.kernels.pencil import pencil_room
from pymc_sw.kernels.residuals import empty_residuals
from pymc_sw.kernels.rewire import rewiring_room
from pymc_sw.kernels.stream import stream_from
from pymc_sw.kernels.visits import Replicas, Rooms, Setting, Visits, visit

#: Occasional blocks run at a rung's first visit in each draw, and then once in this many.
_OCCASION = 4
#: Fewer updates in a draw do not repay packing the replicas, and more columns are better left to BLAS.
_FEWEST_UPDATES, _MOST_COLUMNS = 4, 12


class BlockCrew:
    """For one draw. ``replicas`` are by rung, and ``totals`` are the cold rung's statistics."""

    def __init__(self, replicas: list[Replica], blocks: Sequence[Block], rng: np.random.Generator) -> None:
        self.replicas, self.blocks, self.rng = replicas, blocks, rng
        self.totals: dict[str, Any] = Counter()
        self._visits = [0] * len(replicas)

    def update(self, rungs: Sequence[int], ladder: Array) -> None:
        """One update for each of the ``rungs``, in turn."""
        frequent = [block for block in self.blocks if not block.occasional]
        for rung in rungs:
            due, self._visits[rung] = self._visits[rung] % _OCCASION == 0, self._visits[rung] + 1
            for block in self.blocks if due else frequent:
                result = block.update(self.replicas[rung], float(ladder[rung]), self.rng)
                if block.statistic and not rung:
                    self.totals[block.statistic] += result

    def fits(self) -> Array:
        return np.array([replica.fit() for replica in self.replicas])

    def reorder(self, rungs: Array) -> None:
        self.replicas = [self.replicas[rung] for rung in rungs]

    def finish(self, ladder: Array) -> list[Replica]:
        return self.replicas


class KernelCrew(BlockCrew):
    """Does the work of ``Links``, ``Rho``, ``Slopes`` and ``Precisions``, whose settings it reads."""

    @staticmethod
    def suits(target: Target, blocks: Sequence[Block]) -> bool:
        if list(map(type, blocks)) != [Links, Rho, Slopes, Precisions] or target.reading.holds_effects:
            return False
        (_, rho, _, precisions), kind = blocks, target.kind
        assert isinstance(rho, Rho) and isinstance(precisions, Precisions)
        fixed = {"declared", "declared_metric", "declared_prior", "link_prior"} <= target.constants.keys()
        variance, *others = precisions.factors
        alone = not (others or rho.others or variance.prior.parents or target.form.dynamic)
        small = target.design.n <= SMALL and target.design.size <= _MOST_COLUMNS
        plain_graph = kind.standardize and not kind.rules.symmetric and not kind.walker_at(1.0)
        return fixed and alone and variance.common and small and plain_graph and target.form.simultaneous

    def __init__(self, replicas: list[Replica], blocks: Sequence[Any], rng: np.random.Generator) -> None:
        super().__init__(replicas, blocks, rng)
        self.links, self.rho, _, precisions = blocks
        (self.variance,), first = precisions.factors, replicas[0]
        self.links.check_start(first)
        self.lattices = [self.rho.lattice(replica, rng) for replica in replicas]
        by_replica = [
            (r.w.linked, r.w.chosen, r.w.counts, r.coefs, r.precision, g.parts, g.log_prior, g.position, 0.0)
            for r, g in zip(replicas, self.lattices, strict=True)
        ]
        self.state, self.order = (
            Replicas(*map(np.array, zip(*by_replica, strict=True))),
            np.arange(len(replicas)),
        )

        #: The precision is this multiple of the variable that has the Gamma prior.
        self.scale = first.precision / self.variance.at(first.point).item()
        self.shape, rate = (value.item() for value in self.variance.prior(first.point))
        graph, likelihood = first.w, first.likelihood(1.0)
        free_cells = float(first.target.free_cells)
        self.setting = Setting(
            graph,
            first.link_prior,
            likelihood,
            self.links.affinity,
            self.rho.window,
            free_cells,
            rate / self.scale,
        )
        if self.links.rooms is None:
            inverse, residuals = invert(graph, 0.0, 1.0)[0], empty_residuals(likelihood, True)
            scan, pencil = (
                empty_room(graph, residuals, inverse, self.links.effort),
                pencil_room(likelihood.regression),
            )
            rows, gram = np.arange(len(graph.counts)), np.empty((len(pencil.columns),) * 2)
            self.links.rooms = Rooms(
                inverse, rewiring_room(graph, likelihood), residuals, scan, rows, pencil, gram
            )

    def update(self, rungs: Sequence[int], ladder: Array) -> None:
        rng, size, inverse_temperatures = self.rng, len(rungs), ladder[list(rungs)]
        visits = Visits(
            self.order[list(rungs)],
            inverse_temperatures,
            rewirings=self.links.rewirings(rng.random(size)),
            correlation=self.rho.correlations(rng.random(size)),
            gamma=rng.standard_gamma(self.shape + self.replicas[0].precision_power(inverse_temperatures)),
            moves=np.empty(size, np.int64),
        )
        if not visit(self.state, visits, self.setting, self.links.rooms, stream_from(rng)):
            raise ValueError(IMPROPER_SLOPES)
        self.totals[self.links.statistic] += visits.moves[np.equal(rungs, 0)].sum()

    def fits(self) -> Array:
        return self.state.fit[self.order]

    def reorder(self, rungs: Array) -> None:
        self.order = self.order[rungs]

    def finish(self, ladder: Array) -> list[Replica]:
        state = self.state
        for r, (replica, lattice) in enumerate(zip(self.replicas, self.lattices, strict=True)):
            graph = replica.w._replace(linked=state.linked[r], chosen=state.chosen[r], counts=state.counts[r])
            replica.put(self.links.values[0].name, replica.target.kind.value_of(graph), w=graph)
            replica.put(self.rho.name, np.asarray(lattice.values[state.position[r]]))
            replica.point.update(replica.target.design.slopes(state.coefs[r]))
            replica.set(coefs=state.coefs[r])
            self.variance.move(replica, np.asarray(state.precision[r] / self.scale))
        replicas = [self.replicas[r] for r in self.order]
        if self.rho.tune:  # the block learns its spacing from updates of its own
            rung = self.rng.integers(len(ladder))
            for block in self.blocks[1:3]:
                block.update(replicas[rung], ladder[rung], self.rng)
        return replicas


def crew_for(
    replicas: list[Replica], blocks: Sequence[Block], updates: int, rng: np.random.Generator
) -> BlockCrew:
    compiled = updates >= _FEWEST_UPDATES and KernelCrew.suits(replicas[0].target, blocks)
    return (KernelCrew if compiled else BlockCrew)(replicas, blocks, rng)
