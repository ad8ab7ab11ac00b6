"""Graphs that satisfy a link prior: one to start from, and random ones. Arrays are (unit, slot)."""

import numpy as np
import scipy
from scipy import sparse
from scipy.special import expit, logit

from pymc_sw._typing import Array
from pymc_sw.distributions import counts
from pymc_sw.distributions.candidate_links import CandidateLinks
from pymc_sw.distributions.link_rules import LinkRules
from pymc_sw.inputs.messages import listing
from pymc_sw.kernels.graph import candidates_among, graph_of, omega_of
from pymc_sw.kernels.proposals import even_affinities, link_buffer, sweep_prior
from pymc_sw.kernels.stream import stream_from

_REJECTIONS = 50
_PRIOR_SWEEPS = 50


def identified(omega: Array, rules: LinkRules) -> bool:
    """Does the diagonal of ``W @ W`` vary?"""
    w = omega / np.maximum(omega.sum(1, keepdims=True), 1) if rules.standardize else omega
    return bool(np.ptp((w * rules.links.reversed(w)).sum(1)) > 1e-12)


def satisfies(omega: Array, log_odds: Array, rules: LinkRules) -> bool:
    """Has the graph a prior probability above zero?"""
    return bool(
        ((omega == 0) | (omega == 1)).all()
        and (np.where(omega, log_odds, -log_odds) > -np.inf).all()
        and rules.count_weight(omega) > -np.inf
        and (not rules.symmetric or (omega == rules.links.reversed(omega)).all())
        and (not rules.identified or identified(omega, rules))
    )


def feasible_graph(log_odds: Array, rules: LinkRules) -> Array:
    """A sparse graph that the prior allows, the same at every call, or an error that says why none exists."""
    allowed = rules.allowed_counts(log_odds)
    if not allowed.any(1).all():
        stuck = np.asarray(range(rules.n) if rules.links.labels is None else rules.links.labels)[
            ~allowed.any(1)
        ]
        source = "p fixes" if rules.links.complete else "candidates and p allow"
        raise ValueError(
            f"No graph satisfies the prior: the links that {source} for units {listing(stuck.tolist())} "
            "leave "
            "no count that min_neighbors, max_neighbors and neighbor_weights allow. Widen one or the other."
        )
    rng, k, links = np.random.default_rng(0), np.arange(allowed.shape[1]), rules.links
    for attempt in range(200):
        # Early attempts aim at two neighbours; later ones vary, in search of an identified graph.
        aim = rng.integers(min(len(k), 2 + attempt), size=(rules.n, 1)) if attempt else 2
        wanted = np.where(allowed, abs(k - aim), rules.n).argmin(1)
        noise = rng.random(log_odds.shape)
        keys = -log_odds - (noise + links.reversed(noise) if attempt % 2 or rules.symmetric else noise) * (
            1 + attempt
        )
        if rules.symmetric:
            omega = _pair_up(keys, wanted, allowed, links)
            if not allowed[np.arange(rules.n), omega.sum(1)].all():
                omega = _solve_degrees(keys, allowed, links)
        else:
            omega = (keys.argsort(1, kind="stable").argsort(1) < wanted[:, None]).astype(np.int8)
        if satisfies(omega, log_odds, rules):
            return omega
    raise ValueError(
        "No graph was found that satisfies both the prior and identified=True, which needs the diagonal of "
        "W @ W to vary. Allow more pairs of mutual links or more counts, or set identified=False."
    )


def _pair_up(keys: Array, wanted: Array, allowed: Array, links: CandidateLinks) -> Array:
    """Greedily give each unit its wanted count, among partners that still have room."""
    omega = (keys == -np.inf).astype(np.int8)
    k, most = omega.sum(1), _largest(allowed)
    reverses = links.reversed(np.arange(omega.size).reshape(omega.shape))
    for i, others in enumerate(links.positions):
        room = np.flatnonzero(np.isfinite(keys[i]) & (omega[i] == 0) & (k[others] < most[others]))
        surplus = k[others[room]] - wanted[others[room]]
        chosen = room[np.lexsort((keys[i, room], surplus))][: max(wanted[i] - k[i], 0)]
        omega[i, chosen] = omega.flat[reverses[i, chosen]] = 1
        k[others[chosen]] += 1
        k[i] += len(chosen)
    return omega


def _largest(allowed: Array) -> Array:
    return allowed.shape[1] - 1 - allowed[:, ::-1].argmax(1)


def _solve_degrees(keys: Array, allowed: Array, links: CandidateLinks) -> Array:
    """A symmetric graph with every count in its range, as an integer programme."""
    omega = (keys == -np.inf).astype(np.int8)
    n, (i, slot) = len(omega), np.nonzero(links.upper & np.isfinite(keys))
    j, fewest, most = (
        links.positions[i, slot],
        allowed.argmax(1) - omega.sum(1),
        _largest(allowed) - omega.sum(1),
    )
    ends = sparse.coo_array((np.ones(2 * len(i)), (np.r_[i, j], np.tile(np.arange(len(i)), 2))), (n, len(i)))
    odd = (fewest == most).all() and fewest.sum() % 2
    if len(i) and not odd:
        constraint = scipy.optimize.LinearConstraint(ends, fewest, most)
        solution = scipy.optimize.milp(
            keys[i, slot], constraints=constraint, integrality=1, bounds=(0, 1), options={"mip_rel_gap": 1e9}
        )
        if solution.x is not None:
            omega[i, slot] = solution.x.round()
            return omega | links.reversed(omega)
    raise ValueError(
        "No symmetric graph satisfies the prior: the counts that min_neighbors, max_neighbors and the fixed "
        "links ask for cannot all be met (their sum must be even, for one). Widen them, or drop "
        "symmetric=True."
    )


def random_graph(log_odds: Array, rules: LinkRules, rng: np.random.Generator) -> Array:
    """A draw from the prior.

    It is exact for directed graphs, and for symmetric ones whenever rejection sampling succeeds. Where
    count weights or the identification condition defeat that, it is the end of a Markov chain on the prior.
    """
    links = rules.links
    exact = not rules.pooled or not log_odds[np.isfinite(log_odds)].any()
    for _ in range(_REJECTIONS * exact):
        if not rules.symmetric:
            omega = counts.draw_rows(log_odds, rules.count, rng) if rules.counted else _coins(log_odds, rng)
        else:
            on, off = (log_odds == np.inf).sum() / 2, ((log_odds == -np.inf).sum() - links.spare.sum()) / 2
            shift = (
                logit(np.clip(rng.beta(1 + on, rules.pooled + off), 1e-15, 1 - 1e-15)) if rules.pooled else 0
            )
            omega = _coins(log_odds + shift, rng) * links.upper
            omega = omega + links.reversed(omega)
            if rules.count_weight(omega) + rng.standard_exponential() < 0:
                continue
        if not rules.identified or identified(omega, rules):
            return omega
    candidates = candidates_among(log_odds > -np.inf) if links.complete else links.positions
    graph = graph_of(feasible_graph(log_odds, rules), candidates, rules.standardize)
    prior, affinity = rules.prior(log_odds, candidates), even_affinities(candidates)
    for _ in range(_PRIOR_SWEEPS):
        sweep_prior(graph, prior, affinity, link_buffer(graph), np.arange(rules.n), stream_from(rng))
    return omega_of(graph) if links.complete else graph.linked


def _coins(log_odds: Array, rng: np.random.Generator) -> Array:
    return (rng.random(log_odds.shape) < expit(log_odds)).astype(np.int8)


def prior_probabilities(log_odds: Array, rules: LinkRules) -> Array:
    """Each link's prior probability: exact where a formula exists, otherwise from draws."""
    free = np.isfinite(log_odds)
    if not (rules.identified or rules.pooled or rules.counted):
        return expit(log_odds)
    if not (rules.identified or rules.symmetric):
        return counts.marginals(log_odds, rules.count)
    rng = np.random.default_rng(0)
    mean = np.mean([random_graph(log_odds, rules, rng) for _ in range(max(2, 2000 // rules.n))], axis=0)
    if (
        free.any() and np.ptp(log_odds[free]) == 0 and np.ptp(rules.links.sizes) == 0
    ):  # such links are alike, so pool them
        mean[free] = mean[free].mean()
    return mean
