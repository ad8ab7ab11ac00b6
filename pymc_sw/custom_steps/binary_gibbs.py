"""The step for binary links."""

import logging
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from pymc.step_methods.compound import Competence

from pymc_sw._evaluation import Function
from pymc_sw._typing import Point, Tensor
from pymc_sw.custom_steps.base import SpatialStep
from pymc_sw.custom_steps.conditional import Conditional, conditional_of
from pymc_sw.custom_steps.naming import LINK_STATS, describe_w
from pymc_sw.custom_steps.reading import Reading
from pymc_sw.distributions.adjacency import AdjacencyRV
from pymc_sw.distributions.graphs import satisfies
from pymc_sw.kernels.base import Effort
from pymc_sw.kernels.draws import draw_slopes
from pymc_sw.kernels.proposals import even_affinities, link_buffer, propose, toggle
from pymc_sw.kernels.sweep import sweep_links

_log = logging.getLogger("pymc")
_EFFORT = Effort(rewirings=24)


class BinaryGibbs(SpatialStep):
    """Updates an ``Adjacency``: a Gibbs scan over every link, with swaps, reversals and exchanges.

    >>> pm.sample(step=sw.BinaryGibbs([omega]))

    The moves integrate out the slopes that have Gaussian priors, so the step also redraws those;
    ``collapse=False`` holds them instead. If the graph enters the model anywhere but as the W of its one
    spatial likelihood, in a potential say, each proposal evaluates the model's logp, which is far slower.
    """

    name = "binary_gibbs"
    needs = "an Adjacency variable that holds one graph"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = LINK_STATS

    def __init__(self, vars: Any = None, *, collapse: bool = True, **kwargs: Any) -> None:
        self.collapse, self._checked = collapse, False
        super().__init__(vars, **kwargs)
        reading, self._logps = self.reading, {}
        for value in self.vars:
            if value is not reading.links:
                logp = sum(term for term, found in reading.terms.values() if value in found)
                self._logps[value.name] = Function([logp], reading.values)
                _log.info(
                    f"{value.name} is not just the W of one spatial likelihood, so its moves use the full "
                    "logp."
                )

    @staticmethod
    def claims(reading: Reading) -> Sequence[Tensor]:
        return [
            value
            for value in reading.values
            if isinstance(reading.op(value), AdjacencyRV) and value.ndim == 2
        ]

    @classmethod
    def competence(cls, var: Tensor, has_grad: bool = False) -> Competence:
        return Competence.IDEAL if isinstance(var.owner.op, AdjacencyRV) else Competence.INCOMPATIBLE

    def choose_conditional(self) -> Conditional:
        return conditional_of(self.reading, self.compile_kwargs, self.collapse)

    def start_chain(self) -> None:
        super().start_chain()
        self._checked = False

    def update(self, point: Point) -> tuple[Point, dict[str, Any]]:
        moves = 0
        for value in self.vars:
            point, made = (
                self._by_logp(point, value) if value.name in self._logps else self._by_kernel(point, value)
            )
            moves += made
        return point, {"link_moves": moves, **describe_w(self.reading)}

    def _by_kernel(self, point: Point, value: Tensor) -> tuple[Point, int]:
        conditional = self.conditional
        if not self._checked:
            check_start(point, conditional)
            self._checked = True
        state, prior, coefs = conditional.at(point), conditional.link_prior(point), conditional.coefs(point)
        like, slopes, omega, rho, scale = state
        moves, _ = sweep_links(
            omega,
            rho,
            coefs,
            scale,
            1.0,
            like,
            slopes,
            prior,
            conditional.affinity(),
            _EFFORT,
            self.rng,
        )
        if len(coefs) > 1:
            draw_slopes(conditional.pencil(state), rho, scale, slopes, coefs, self.rng)
        return {**conditional.with_coefs(point, coefs), value.name: omega}, moves

    def _by_logp(self, point: Point, value: Tensor) -> tuple[Point, int]:
        """The same flips and rewirings, each judged by the model's own logp."""
        rules, function = self.reading.op(value).rules, self._logps[value.name]
        omega, links = np.array(point[value.name], dtype=np.int8), link_buffer(rules.n)
        point = {**point, value.name: omega}
        current, moves = float(function(point)[0]), 0
        if not np.isfinite(current):
            raise ValueError(
                f"The model's logp is {current} at the starting {value.name}. Pass another in initvals."
            )
        pairs = np.argwhere(
            ~(np.tri(rules.n, dtype=bool) if rules.symmetric else np.eye(rules.n, dtype=bool))
        )
        affinity = even_affinities(rules.n)
        for turn in range(len(pairs) + 2 * rules.n):
            if turn < len(pairs):
                move, slack = pairs[turn : turn + 1], self.rng.logistic()
            else:
                size, hastings = propose(omega, rules.symmetric, rules.count, affinity, links, self.rng)
                move, slack = links[:size], hastings + self.rng.standard_exponential()
            toggle(omega, move, rules.symmetric)
            proposed = float(function(point)[0])
            if len(move) and proposed - current + slack > 0:
                current, moves = proposed, moves + 1
            else:
                toggle(omega, move, rules.symmetric)
        return point, moves


def check_start(point: Point, conditional: Conditional) -> None:
    """The kernels assume that they start from a graph that the prior allows."""
    value: Tensor = conditional.reading.graph
    log_odds = conditional.link_prior(point).log_odds
    if not satisfies(point[value.name], log_odds, conditional.reading.op(value).rules):
        raise ValueError(
            f"The starting {value.name} has no prior probability: it must hold 0s and 1s, with no "
            "self-links, and respect the fixed links, count limits and symmetry. Correct it, or leave it "
            "out of initvals."
        )
