"""Updates of binary links."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_sw._evaluation import Function
from pymc_sw._typing import Tensor
from pymc_sw.custom_steps.blocks.base import Block
from pymc_sw.custom_steps.reading import Reading
from pymc_sw.custom_steps.replica import Replica
from pymc_sw.custom_steps.target import Target
from pymc_sw.distributions.adjacency import AdjacencyRV
from pymc_sw.distributions.graphs import satisfies
from pymc_sw.kernels.determinant import invert
from pymc_sw.kernels.directed import Division, Effort, scan_directed, scan_regions
from pymc_sw.kernels.forests import plant
from pymc_sw.kernels.graph import Graph, LinkPrior, graph_of
from pymc_sw.kernels.likelihood import Likelihood, stable_prior
from pymc_sw.kernels.proposals import affinities, apply_move, even_affinities, link_buffer, propose
from pymc_sw.kernels.regions import divide
from pymc_sw.kernels.rewire import rewire
from pymc_sw.kernels.stream import stream_from, streams_from
from pymc_sw.kernels.symmetric import scan_symmetric
from pymc_sw.kernels.wilson import Walker, draw_forests

_log = logging.getLogger("pymc")
#: A move of pairs costs as much as a swap for every unit, and beyond this many units no longer repays that.
_SMALL = 48
#: Setting up the rewirings costs as much as many of them, so they come in batches, in one sweep out of four.
#: A symmetric graph has them in every sweep, since its scan makes no swaps.
_REWIRING_CHANCE = 0.25
#: Each one that is kept updates a whole inverse. Under forests there are so many for each unit.
_MOST_REWIRINGS, _FOREST_REWIRINGS = 96, 0.25


def effort_for(n: int, rungs: int) -> Effort:
    """In a small graph a sweep's set-up costs more than a pass over the links, so it serves two.

    Moves of pairs repay their cost only where the posterior is rugged enough to need tempering.
    """
    if n > _SMALL:
        return Effort(passes=1, swaps=1, pairs=0)
    return Effort(passes=2, swaps=1, pairs=2 if rungs > 1 else 0)


class Links(Block):
    """Rewirings, and then a scan over every link, for a graph that is nothing but the likelihood's W."""

    step, statistic, collapses = "binary_gibbs", "link_moves", True

    @staticmethod
    def claims(reading: Reading) -> Sequence[Tensor]:
        return [] if reading.links is None else [reading.links]

    def start_chain(self, target: Target, rungs: int) -> None:
        self.effort, self.rungs, self.checked = effort_for(target.design.n, rungs), rungs, False
        n = target.design.n
        self._attempts = min(2 * n, _MOST_REWIRINGS), int(_FOREST_REWIRINGS * n)
        #: What a ``KernelCrew`` works in.
        self.rooms: Any = None
        # Taken at the model's initial point, so that proposals do not depend on a chain's path.
        self.affinity = affinities(target.kind.candidates, Replica(target, target.start).declared)

    def update(self, replica: Replica, inverse_temperature: float, rng: np.random.Generator) -> float:
        rewirings = self._attempts[0] if replica.link_prior.symmetric else int(self.rewirings(rng.random()))
        return self._sweep(replica, inverse_temperature, rewirings, rng)

    def rewirings(self, uniforms: Any) -> Any:
        """How many to try, under the inverse."""
        return self._attempts[0] * (uniforms < _REWIRING_CHANCE)

    def compile(self, replica: Replica, rng: np.random.Generator) -> None:
        self._sweep(replica, 1.0, 1, rng)
        if self.rungs > 1:
            self._sweep(replica, 0.5, 1, rng)

    def _sweep(
        self, replica: Replica, inverse_temperature: float, rewirings: int, rng: np.random.Generator
    ) -> int:
        self.check_start(replica)
        graph, prior, likelihood = replica.w, replica.link_prior, replica.likelihood(inverse_temperature)
        walker, known = replica.target.kind.walker_at(inverse_temperature), {}
        if walker is None:
            moves, known["log_det"] = self._with_inverse(graph, prior, likelihood, rewirings, rng)
        else:
            moves = self._with_forests(
                graph, prior, likelihood, walker, rewirings and max(self._attempts), rng
            )
        replica.put(self.values[0].name, replica.target.kind.value_of(graph), w=graph, **known)
        return moves

    def _with_inverse(
        self, graph: Graph, prior: LinkPrior, likelihood: Likelihood, rewirings: int, rng: np.random.Generator
    ) -> tuple[int, float]:
        """Returns the moves, and the new ``log|A|``."""
        (inverse, log_det), stream = (
            invert(graph, likelihood.rho, likelihood.jacobian_power),
            stream_from(rng),
        )
        if log_det == -np.inf:
            raise ValueError(
                f"I - rho W may be singular at rho = {likelihood.rho}. Start from a smaller rho."
            )
        state = (
            graph,
            stable_prior(prior, graph, likelihood.rho) if inverse.power else prior,
            likelihood,
            inverse,
        )
        moves, rewired = rewire(*state, self.affinity, rewirings, stream) if rewirings else (0, 0.0)
        flips, scanned = (
            scan_symmetric(*state, stream) if prior.symmetric else scan_directed(*state, self.effort, stream)
        )
        return moves + flips, log_det + rewired + scanned

    def _with_forests(
        self,
        graph: Graph,
        prior: LinkPrior,
        likelihood: Likelihood,
        walker: Walker,
        rewirings: int,
        rng: np.random.Generator,
    ) -> int:
        """The scan comes first, while the forests are still those that its regions were made for."""
        if not 0 <= likelihood.rho < 1:
            raise ValueError(f"rho starts at {likelihood.rho}, outside its prior. Pass another in initvals.")
        parents, stream = draw_forests(graph, likelihood.rho, walker, rng), stream_from(rng)
        state = graph, prior, likelihood, plant(graph, likelihood.rho, walker, parents)
        if prior.symmetric:
            moves = scan_symmetric(*state, stream)[0]
        else:
            regions = divide(walker, parents, rng)
            division = Division(regions, streams_from(rng, 1 + len(regions.apart)), walker.threads)
            moves = scan_regions(*state, self.effort, division)
        return moves + (rewire(*state, self.affinity, rewirings, stream)[0] if rewirings else 0)

    def check_start(self, replica: Replica) -> None:
        """The kernels assume that they start from a graph that the prior allows."""
        if self.checked:
            return
        (value,), reading, point = self.values, self.reading, replica.point
        (log_odds,) = Function(reading.parameters(value), reading.values)(point)
        if not satisfies(point[value.name], log_odds, reading.op(value).rules):
            raise ValueError(
                f"The starting {value.name} has no prior probability: it must hold 0s and 1s, with no "
                "self-links, and respect the fixed links, count limits and symmetry. Correct it, or leave it "
                "out of initvals."
            )
        self.checked = True


class LinksByLogp(Block):
    """Flips and rewirings of any other graph, each judged by the model's own logp. No ladder runs it."""

    step, statistic = "binary_gibbs", "link_moves"

    def __init__(self, reading: Reading, values: list[Tensor], compile_kwargs: dict[str, Any]) -> None:
        super().__init__(reading, values, compile_kwargs)
        self.logps = {}
        for value in values:
            logp = reading.logp(
                reading.prior_terms(value) + [reading.likelihood] * bool(reading.feeds(value))
            )
            self.logps[value] = reading.compile([logp], compile_kwargs)
            _log.info(
                f"{value.name} is not just the W of one spatial likelihood, so its moves use the full logp."
            )

    @staticmethod
    def claims(reading: Reading) -> Sequence[Tensor]:
        graphs = [value for value in reading.values if isinstance(reading.op(value), AdjacencyRV)]
        return [value for value in graphs if value.ndim == 2 and value is not reading.links]

    def update(self, replica: Replica, inverse_temperature: float, rng: np.random.Generator) -> float:
        return sum(self._sweep(replica, value, rng) for value in self.values)

    def _sweep(self, replica: Replica, value: Tensor, rng: np.random.Generator) -> int:
        rules, function, stream = self.reading.op(value).rules, self.logps[value], stream_from(rng)
        candidates, n = np.ascontiguousarray(rules.links.positions), rules.n
        graph = graph_of(replica.point[value.name], candidates, True)
        prior = rules.prior(np.zeros(candidates.shape), candidates)
        point = replica.point | {value.name: graph.linked}
        current, moves = float(function(point)[0]), 0
        if not np.isfinite(current):
            raise ValueError(
                f"The model's logp is {current} at the starting {value.name}. Pass another in initvals."
            )
        pairs = np.argwhere(rules.links.upper if rules.symmetric else ~rules.links.spare)
        affinity, links = even_affinities(candidates), link_buffer(graph)
        for turn in range(len(pairs) + 2 * n):
            if turn < len(pairs):
                move, slack = pairs[turn : turn + 1], rng.logistic()
            else:
                with np.errstate(over="ignore"):  # the stream's arithmetic wraps around
                    length, hastings = propose(graph, prior, affinity, links, stream)
                move, slack = links[:length], hastings + rng.standard_exponential()
            apply_move(graph, move, rules.symmetric)
            proposed = float(function(point)[0])
            if len(move) and proposed - current + slack > 0:
                current, moves = proposed, moves + 1
            else:
                apply_move(graph, move, rules.symmetric)
        replica.put(value.name, graph.linked)
        return moves
