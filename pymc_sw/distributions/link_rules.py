"""The part of a link prior that is not a link's own probability: count weights, limits and symmetry."""

from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
from scipy.special import betaln

from pymc_sw._typing import Array
from pymc_sw.distributions.candidate_links import CandidateLinks
from pymc_sw.inputs.messages import check_count, check_option
from pymc_sw.kernels.graph import LinkPrior, in_slots

#: The most units without candidates, and the most for which ``inv(I - rho W)`` is formed.
MAX_UNITS, MAX_INVERTED = 5000, 2000
LOGDETS = ("auto", "forests", "inverse")


def check_size(n: int) -> None:
    """Refuse a graph over all pairs that is too large, before anything of its size is allocated."""
    check_count("n", n, 2)
    if n > MAX_UNITS:
        raise ValueError(
            f"Without candidates, an unknown W is limited to {MAX_UNITS:,} units. With {n:,} there are "
            f"{n * (n - 1):,} possible links, and each chain needs about {60 * n**2 / 1e9:,.1f} GB. Say "
            "which links are possible, as in UnknownW(candidates=sw.nearest_neighbors(places, 30))."
        )


@dataclass(frozen=True, eq=False)
class LinkRules:
    """``log p(omega)`` gains ``count[i, k]`` for each row, and a ``pooled`` weight on the number of links."""

    links: CandidateLinks
    #: (kind of row, count), and each row's kind. Rows differ only if their numbers of candidates do.
    log_counts: Array
    kinds: Array
    #: b of a symmetric graph's shared Beta(1, b) link probability; 0 for none.
    pooled: float
    symmetric: bool
    identified: bool
    standardize: bool
    #: How the sampler is to handle ``log|I - rho W|``.
    logdet: str = "auto"
    _last: dict[Any, tuple[Array, Array]] = field(default_factory=dict)

    def __repr__(self) -> str:
        return f"LinkRules(n={self.n}, symmetric={self.symmetric})"

    @property
    def n(self) -> int:
        return self.links.n

    @property
    def count(self) -> Array:
        """(unit, count)."""
        if len(self.log_counts) > 1:
            return self.log_counts[self.kinds]
        return np.broadcast_to(self.log_counts, (self.n, self.log_counts.shape[1]))

    @property
    def counted(self) -> bool:
        """Does the prior care how many neighbours a unit has?"""
        return bool(self.log_counts.any())

    @property
    def pairs(self) -> int:
        """Of a symmetric graph."""
        return int(self.links.sizes.sum()) // 2

    def remembered(self, function: Callable[[Array, "LinkRules"], Array], log_odds: Array) -> Array:
        """``function(log_odds, self)``, which is kept: every initial point asks for the same graph."""
        last = self._last.get(function)
        if last is None or not np.array_equal(last[0], log_odds):
            last = self._last[function] = log_odds.copy(), function(log_odds, self)
        return last[1]

    def count_weight(self, omega: Array) -> float:
        """The sum over a graph's rows."""
        return float(self.log_counts[self.kinds, omega.sum(1)].sum())

    def prior(self, log_odds: Array, candidates: Array) -> LinkPrior:
        """The prior as kernels take it."""
        weights = np.pad(self.log_counts, [(0, 0), (0, 2)], constant_values=-np.inf)
        pooled = self.pooled + self.pairs if self.pooled else 0.0
        log_odds = in_slots(log_odds, candidates, np.float64)
        return LinkPrior(log_odds, weights, self.kinds, pooled, self.symmetric, self.identified)

    def allowed_counts(self, log_odds: Array) -> Array:
        """(unit, count): the counts that the weights and each row's fixed links leave possible."""
        k = np.arange(self.log_counts.shape[1])
        fewest, most = (log_odds == np.inf).sum(1), (log_odds > -np.inf).sum(1)
        return (self.count > -np.inf) & (fewest[:, None] <= k) & (k <= most[:, None])

    def most_neighbors(self, log_odds: Array) -> int:
        """The largest count that any unit can have."""
        return max(1, int(np.flatnonzero(self.allowed_counts(log_odds).any(0)).max(initial=0)))


def link_rules(
    links: CandidateLinks,
    *,
    expected_neighbors: float | None,
    neighbor_weights: Any,
    min_neighbors: int,
    max_neighbors: int | None,
    symmetric: bool,
    identified: bool,
    standardize: bool,
    logdet: str,
) -> LinkRules:
    """Check the options of a link prior and collect them."""
    check_option("logdet", logdet, LOGDETS)
    sizes, kinds = np.unique(links.sizes, return_inverse=True)
    if symmetric or expected_neighbors is None:
        sizes, kinds = sizes[-1:], 0 * kinds
    most, pooled = int(sizes[-1]), 0.0
    k, count = np.arange(most + 1), np.zeros((len(sizes), most + 1))
    if expected_neighbors is not None and symmetric:
        expected = check_expected(expected_neighbors, links)
        pooled = float(links.sizes.mean() / expected - 1)
    elif expected_neighbors is not None:
        expected, sizes = check_expected(expected_neighbors, links), sizes[:, None]
        b = np.where(sizes > expected, sizes / expected - 1, 1.0)  # a row with too few expects half of them
        count += betaln(1 + k, b + np.maximum(sizes - k, 0))
    if neighbor_weights is not None:
        weights = np.asarray(
            [neighbor_weights(i) for i in k] if callable(neighbor_weights) else neighbor_weights, dtype=float
        )
        if weights.shape != k.shape or not (np.isfinite(weights) & (weights >= 0)).all():
            raise ValueError(
                f"neighbor_weights must be {len(k)} finite, non-negative numbers, one for each count from 0 "
                f"to {most}; it has shape {weights.shape} and least value {weights.min(initial=np.inf)}."
            )
        with np.errstate(divide="ignore"):
            count += np.log(weights)
    check_count("min_neighbors", min_neighbors, 0)
    if max_neighbors is not None:
        check_count("max_neighbors", max_neighbors, 1)
        count[:, k > max_neighbors] = -np.inf
    count[:, k < min_neighbors] = -np.inf

    allowed = np.flatnonzero(count[-1] > -np.inf)
    if not allowed.any():
        raise ValueError(
            f"No graph with links satisfies the prior: min_neighbors={min_neighbors}, max_neighbors="
            f"{max_neighbors} and neighbor_weights leave none of the counts from 1 to {most}. Widen them."
        )
    if symmetric and (np.diff(allowed) > 1).any():
        raise ValueError(
            "With symmetric=True the counts that neighbor_weights allows must have no gaps, because a link "
            "changes two counts at once and the sampler could not cross them. Use small positive weights."
        )
    count -= count.max(1, keepdims=True)
    return LinkRules(
        links, count, kinds, pooled, bool(symmetric), bool(identified), bool(standardize), logdet
    )


def check_expected(expected_neighbors: Any, links: CandidateLinks) -> float:
    if not isinstance(expected_neighbors, Real) or not 0 < float(expected_neighbors) < links.sizes.mean():
        limit = "n - 1" if links.complete else "the mean number of candidates"
        raise ValueError(
            f"expected_neighbors must be a number above 0 and below {limit} = {links.sizes.mean():.4g}, not "
            f"{expected_neighbors!r}."
        )
    return float(expected_neighbors)


def default_expected(links: CandidateLinks) -> float:
    return min(5.0, float(links.sizes.mean()) / 2)
