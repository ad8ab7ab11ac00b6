"""``UnknownW``: binary links to be estimated, and the variables that it adds to a model."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pymc as pm
from scipy.special import logit

from pymc_sw._typing import Array, Tensor
from pymc_sw.distributions import Adjacency, CandidateLinks
from pymc_sw.distributions.adjacency import constant_log_odds
from pymc_sw.distributions.declaring import declare
from pymc_sw.distributions.graphs import feasible_graph
from pymc_sw.distributions.link_rules import check_expected, check_size, default_expected
from pymc_sw.inputs import Panel, Weights, align_dense, align_weights, warn_islands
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
    candidates
        Anything that ``KnownW`` takes, such as ``sw.nearest_neighbors(places, 30)``: only its nonzero entries
        can be links. The priors then apply over each row's candidates, whose number takes the place of n - 1,
        and ``p`` and ``distance`` may be sparse. Time and memory grow with the number of candidates.
    logdet
        How the sampler handles ``log|I - rho W|``: by ``"forests"``, by the dense ``"inverse"``, or by
        whichever is cheaper. Both are exact.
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
    candidates: Any = None
    logdet: str = "auto"

    @property
    def prior_names(self) -> list[str]:
        return [] if self.distance is None else ["link_intercept", "distance_slope", "remoteness_slope"]


def possible_links(kind: UnknownW, panel: Panel) -> CandidateLinks:
    """In the order of the panel's units."""
    if kind.candidates is None:
        check_size(len(panel.units))
        return CandidateLinks.all_pairs(len(panel.units), panel.units)
    matrix = align_weights(kind.candidates, panel, name="candidates")
    warn_islands({"candidates": matrix + matrix.T if kind.symmetric else matrix}, panel.units)
    return CandidateLinks(Weights(matrix, panel.units), symmetric=kind.symmetric)


def declare_links(
    kind: UnknownW, panel: Panel, priors: Mapping[str, Any], has_rho: bool
) -> tuple[Tensor, int]:
    """Add ``omega`` to the current model. Returns it, and the largest sum that a row of W can have."""
    links = possible_links(kind, panel)
    if len(panel.times) - panel.lag - (panel.fixed_effects in ("unit", "both")) < 2:
        warn(
            f"Links cannot be learned from one cross-section: {links.sizes.sum():,} of them are unknown, so "
            "their posterior will be little more than their prior. Use a panel (time=), or KnownW or ConvexW."
        )
    p = kind.p
    if not (p is None or np.isscalar(p)):
        p = align_dense(p, panel, name="p", candidates=links.positions)
    log_odds = constant_log_odds(0.5 if p is None else p, True, links, kind.symmetric)
    options = {"p": p, "expected_neighbors": kind.expected_neighbors}
    if kind.distance is not None:
        options = {"logit_p": log_odds + _distance_log_odds(kind, panel, priors, links)}
    shared = ("neighbor_weights", "min_neighbors", "max_neighbors", "symmetric", "identified", "standardize")
    options |= {name: getattr(kind, name) for name in (*shared, "logdet")}
    if links.complete:
        omega = Adjacency("omega", links.n, dims=("unit", "neighbor"), **options)
    else:
        omega = Adjacency("omega", candidates=links, dims=("unit", "slot"), **options)
    rules = omega.owner.op.rules
    if kind.distance is not None:
        feasible_graph(log_odds, rules)
    largest = 1 if kind.standardize else rules.most_neighbors(log_odds)
    if largest > 10 and kind.max_neighbors is None and has_rho and "rho" not in priors:
        warn(
            f"Without standardisation a unit may have {largest} neighbours, so rho is kept below 1/{largest} "
            "for I - rho W to be invertible. Set max_neighbors to let it be larger."
        )
    return omega, largest


def _distance_log_odds(
    kind: UnknownW, panel: Panel, priors: Mapping[str, Any], links: CandidateLinks
) -> Tensor:
    named = kind.distance if isinstance(kind.distance, Mapping) else {"distance": kind.distance}
    if not named:
        raise ValueError("distance is an empty dict; give at least one matrix.")
    given = kind.expected_neighbors
    expected = default_expected(links) if given is None else check_expected(given, links)
    density = expected / links.sizes.mean()
    logs = np.stack(
        [_log_distance(str(name), d, panel, links, kind.symmetric) for name, d in named.items()], -1
    )
    logs[~links.spare] -= np.quantile(logs[~links.spare], density, axis=0)
    pm.modelcontext(None).add_coord("distance", [str(name) for name in named])
    intercept = declare("link_intercept", priors.get("link_intercept", pm.Normal.dist(logit(density), 1.5)))
    slope = declare("distance_slope", priors.get("distance_slope", pm.Normal.dist(0, 3)), "distance")
    remote = declare("remoteness_slope", priors.get("remoteness_slope", pm.Normal.dist(0, 3)), "distance")
    # Remote units may reach further than crowded ones: a unit's mean log distance to its nearest says which.
    ranked = np.sort(np.where(links.spare[..., None], np.inf, logs), axis=1)
    reach = np.ma.masked_invalid(ranked[:, : math.ceil(round(expected, 9))]).mean(1)
    shift = ((reach - reach.mean(0)).filled(0) * remote).sum(-1)
    shift = (shift[:, None] + shift[links.positions]) / 2 if kind.symmetric else shift[:, None]
    return intercept + (logs * slope).sum(-1) + shift


def _log_distance(name: str, matrix: Any, panel: Panel, links: CandidateLinks, symmetric: bool) -> Array:
    """Of each slot; 0 in the spare ones."""
    distance = align_dense(matrix, panel, name=f"distance matrix {name!r}", candidates=links.positions)
    reverse = links.reversed(distance) if symmetric else distance
    if not links.complete:  # a sparse matrix of the nearest may list a pair in one direction only
        distance, reverse = (
            np.where(distance == 0, reverse, distance),
            np.where(reverse == 0, distance, reverse),
        )
    for bad, cause in (
        (~((distance > 0) & np.isfinite(distance)), "be positive and finite, because its logarithm is used"),
        (~np.isclose(distance, reverse), "be symmetric, because symmetric=True"),
    ):
        if (bad & ~links.spare).any():
            i, slot = np.argwhere(bad & ~links.spare)[0]
            raise ValueError(
                f"The distance matrix {name!r} must {cause}, but it is {distance[i, slot]} from "
                f"{show(panel.units[i])} to {show(panel.units[links.positions[i, slot]])}."
            )
    logs = np.log(np.where(links.spare, 1, distance))
    if np.ptp(logs[~links.spare]) < 1e-12:
        raise ValueError(
            f"The distance matrix {name!r} is the same for all pairs, so it says nothing. Drop it."
        )
    return logs
