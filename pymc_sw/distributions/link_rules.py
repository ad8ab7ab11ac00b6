"""The part of a link prior that is not a link's own probability: count weights, limits and symmetry."""

from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from scipy.special import betaln

from pymc_sw._typing import Array
from pymc_sw.inputs.messages import check_count
from pymc_sw.kernels.graph import LinkPrior, in_slots

MAX_UNITS = 2000


def check_size(n: int) -> None:
    """Refuse a graph too large to estimate, before anything of its size is allocated."""
    check_count("n", n, 2)
    if n > MAX_UNITS:
        raise ValueError(
            f"An unknown W is limited to {MAX_UNITS:,} units. With {n:,} there are {n * (n - 1):,} possible "
            f"links: each chain needs about {80 * n**2 / 1e9:.1f} GB, and an iteration about "
            f"{0.25 * (n / 1000) ** 3:,.0f} s. Aggregate the units, or use KnownW or ConvexW, which stay "
            "sparse."
        )


@dataclass(frozen=True)
class LinkRules:
    """``log p(omega)`` gains ``count[k]`` for each row, and a ``pooled`` weight on the number of links."""

    log_count: tuple[float, ...]
    #: b of a symmetric graph's shared Beta(1, b) link probability; 0 for none.
    pooled: float
    symmetric: bool
    identified: bool
    standardize: bool

    def __repr__(self) -> str:
        return f"LinkRules(n={self.n}, symmetric={self.symmetric})"

    @property
    def n(self) -> int:
        return len(self.log_count)

    @cached_property
    def count(self) -> Array:
        return np.array(self.log_count)

    @property
    def counted(self) -> bool:
        """Does the prior care how many neighbours a unit has?"""
        return bool(self.count.any())

    def prior(self, log_odds: Array, candidates: Array) -> LinkPrior:
        """The prior as kernels take it."""
        log_odds = in_slots(log_odds, candidates, np.float64)
        return LinkPrior(log_odds, self.count, self.pooled, self.symmetric, self.identified)

    def allowed_counts(self, log_odds: Array) -> Array:
        """(unit, count): the counts that the weights and each row's fixed links leave possible."""
        k = np.arange(self.n)
        fewest, most = (log_odds == np.inf).sum(1), (log_odds > -np.inf).sum(1)
        return (self.count > -np.inf) & (fewest[:, None] <= k) & (k <= most[:, None])

    def most_neighbors(self, log_odds: Array) -> int:
        """The largest count that any unit can have."""
        return max(1, int(np.flatnonzero(self.allowed_counts(log_odds).any(0)).max(initial=0)))


def link_rules(
    n: int,
    *,
    expected_neighbors: float | None,
    neighbor_weights: Any,
    min_neighbors: int,
    max_neighbors: int | None,
    symmetric: bool,
    identified: bool,
    standardize: bool,
) -> LinkRules:
    """Check the options of a link prior and collect them."""
    k, count, pooled = np.arange(n), np.zeros(n), 0.0
    if expected_neighbors is not None:
        b = (n - 1) / check_expected(expected_neighbors, n) - 1
        if symmetric:
            pooled = float(b)
        else:
            count += betaln(1 + k, b + n - 1 - k)
    if neighbor_weights is not None:
        weights = np.asarray(
            [neighbor_weights(i) for i in k] if callable(neighbor_weights) else neighbor_weights, dtype=float
        )
        if weights.shape != (n,) or not (np.isfinite(weights) & (weights >= 0)).all():
            raise ValueError(
                f"neighbor_weights must be {n} finite, non-negative numbers, one for each count from 0 to "
                f"{n - 1}; it has shape {weights.shape} and least value {weights.min(initial=np.inf)}."
            )
        with np.errstate(divide="ignore"):
            count += np.log(weights)
    check_count("min_neighbors", min_neighbors, 0)
    if max_neighbors is not None:
        check_count("max_neighbors", max_neighbors, 1)
        count[k > max_neighbors] = -np.inf
    count[k < min_neighbors] = -np.inf

    allowed = np.flatnonzero(count > -np.inf)
    if not allowed.any():
        raise ValueError(
            f"No graph with links satisfies the prior: min_neighbors={min_neighbors}, max_neighbors="
            f"{max_neighbors} and neighbor_weights leave none of the counts from 1 to {n - 1}. Widen them."
        )
    if symmetric and (np.diff(allowed) > 1).any():
        raise ValueError(
            "With symmetric=True the counts that neighbor_weights allows must have no gaps, because a link "
            "changes two counts at once and the sampler could not cross them. Use small positive weights."
        )
    count -= count.max()
    return LinkRules(tuple(count.tolist()), pooled, bool(symmetric), bool(identified), bool(standardize))


def check_expected(expected_neighbors: Any, n: int) -> float:
    if not isinstance(expected_neighbors, Real) or not 0 < float(expected_neighbors) < n - 1:
        raise ValueError(
            f"expected_neighbors must be a number above 0 and below n - 1 = {n - 1}, not "
            f"{expected_neighbors!r}."
        )
    return float(expected_neighbors)


def default_expected(n: int) -> float:
    return min(5.0, (n - 1) / 2)
