"""``UnknownW``: binary links to be estimated, and the variables that it adds to a model."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pymc as pm
from scipy.special import logit

from pymc_sw._typing import Array, Tensor
from pymc_sw.distributions import Adjacency
from pymc_sw.distributions.adjacency import constant_log_odds
from pymc_sw.distributions.declaring import declare
from pymc_sw.distributions.graphs import feasible_graph
from pymc_sw.distributions.link_rules import check_expected, default_expected
from pymc_sw.inputs import Panel, align_dense
from pymc_sw.inputs.messages import show, warn


@dataclass(frozen=True, eq=False)
class UnknownW:
    """Estimate who influences whom.

    >>> sw.sar("y ~ x", data, sw.UnknownW(expected_neighbors=5), unit="state", time="year")

    Parameters
    ----------
    expected_neighbors
        The beta-binomial sparsity prior with this mean. With ``distance``, it centres the prior of
        ``link_intercept`` instead. With no prior given it is ``min(5, (n - 1) / 2)``.
    p
        The prior probability of a link: a scalar, or a labelled matrix whose 0s and 1s fix links.
    neighbor_weights
        A weight for each neighbour count from 0 to n - 1, or a function of the count.
    min_neighbors, max_neighbors
        Limits on every unit's neighbour count.
    distance
        A matrix, or a dict of matrices. The log-odds of a link are ``link_intercept`` plus ``distance_slope``
        times each log distance, taken relative to the distance within which a unit has
        ``expected_neighbors`` others on average, plus ``remoteness_slope`` times the unit's mean log distance
        to that many nearest. A ``p`` adds its own log-odds.
    symmetric
        Whether every link is mutual.
    standardize
        Whether rows of W are divided by their sums.
    identified
        Whether to reject graphs for which the diagonal of ``W @ W`` is constant.
    """

    expected_neighbors: float | None = None
    p: Any = None
    neighbor_weights: Any = None
    min_neighbors: int = 0
    max_neighbors: int | None = None
    distance: Any = None
    symmetric: bool = False
    standardize: bool = True
    _: KW_ONLY
    identified: bool = False

    @property
    def prior_names(self) -> list[str]:
        return [] if self.distance is None else ["link_intercept", "distance_slope", "remoteness_slope"]


def declare_links(
    kind: UnknownW, panel: Panel, priors: Mapping[str, Any], has_rho: bool
) -> tuple[Tensor, int]:
    """Add ``omega`` to the current model. Returns it, and the largest sum that a row of W can have."""
    n = len(panel.units)
    if len(panel.times) - panel.lag - (panel.fixed_effects in ("unit", "both")) < 2:
        warn(
            f"Links cannot be learned from one cross-section: {n * (n - 1):,} of them are unknown, so their "
            "posterior will be little more than their prior. Use a panel (time=), or KnownW or ConvexW."
        )
    p = kind.p if kind.p is None or np.isscalar(kind.p) else align_dense(kind.p, panel, name="p")
    log_odds = constant_log_odds(0.5 if p is None else p, True, n, kind.symmetric, panel.units)
    options = {"p": p, "expected_neighbors": kind.expected_neighbors}
    if kind.distance is not None:
        options = {"logit_p": log_odds + _distance_log_odds(kind, panel, priors)}
    shared = ("neighbor_weights", "min_neighbors", "max_neighbors", "symmetric", "identified", "standardize")
    options |= {name: getattr(kind, name) for name in shared}
    omega = Adjacency("omega", n, dims=("unit", "neighbor"), **options)
    rules = omega.owner.op.rules
    if kind.distance is not None:
        feasible_graph(log_odds, rules, panel.units)
    largest = 1 if kind.standardize else rules.most_neighbors(log_odds)
    if largest > 10 and kind.max_neighbors is None and has_rho and "rho" not in priors:
        warn(
            f"Without standardisation a unit may have {largest} neighbours, so rho is kept below 1/{largest} "
            "for I - rho W to be invertible. Set max_neighbors to let it be larger."
        )
    return omega, largest


def _distance_log_odds(kind: UnknownW, panel: Panel, priors: Mapping[str, Any]) -> Tensor:
    n = len(panel.units)
    named = kind.distance if isinstance(kind.distance, Mapping) else {"distance": kind.distance}
    if not named:
        raise ValueError("distance is an empty dict; give at least one matrix.")
    given = kind.expected_neighbors
    density = (default_expected(n) if given is None else check_expected(given, n)) / (n - 1)
    logs = np.stack(
        [_log_distance(str(name), d, panel, density, kind.symmetric) for name, d in named.items()], -1
    )
    pm.modelcontext(None).add_coord("distance", [str(name) for name in named])
    intercept = declare("link_intercept", priors.get("link_intercept", pm.Normal.dist(logit(density), 1.5)))
    slope = declare("distance_slope", priors.get("distance_slope", pm.Normal.dist(0, 3)), "distance")
    remote = declare("remoteness_slope", priors.get("remoteness_slope", pm.Normal.dist(0, 3)), "distance")
    # Remote units may reach further than crowded ones: a unit's mean log distance to its nearest says which.
    nearest = np.sort(np.where(np.eye(n, dtype=bool)[..., None], np.inf, logs), axis=1)
    reach = nearest[:, : math.ceil(round(density * (n - 1), 9))].mean(1)
    shift = ((reach - reach.mean(0)) * remote).sum(-1)
    return (
        intercept
        + (logs * slope).sum(-1)
        + ((shift[:, None] + shift) / 2 if kind.symmetric else shift[:, None])
    )


def _log_distance(name: str, matrix: Any, panel: Panel, density: float, symmetric: bool) -> Array:
    """Log distances, less their ``density`` quantile; 0 on the diagonal."""
    distance = align_dense(matrix, panel, name=f"distance matrix {name!r}")
    apart = ~np.eye(len(distance), dtype=bool)
    for bad, cause in (
        (~((distance > 0) & np.isfinite(distance)), "be positive and finite, because its logarithm is used"),
        (symmetric & ~np.isclose(distance, distance.T), "be symmetric, because symmetric=True"),
    ):
        if (bad & apart).any():
            i, j = np.argwhere(bad & apart)[0]
            raise ValueError(
                f"The distance matrix {name!r} must {cause}, but it is {distance[i, j]} from "
                f"{show(panel.units[i])} to {show(panel.units[j])}."
            )
    logs = np.log(np.where(apart, distance, 1))
    if np.ptp(logs[apart]) < 1e-12:
        raise ValueError(
            f"The distance matrix {name!r} is the same for all pairs, so it says nothing. Drop it."
        )
    return np.where(apart, logs - np.quantile(logs[apart], density), 0)
