"""The prior over binary graphs, as a PyMC distribution."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Discrete
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.logprob.abstract import _logprob
from pymc.util import UNSET
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable
from scipy import sparse
from scipy.special import betaln, expit, gammaln, logit

from pymc_sw._compat import build_dist, register_support_point
from pymc_sw._typing import Array, Tensor
from pymc_sw.distributions import counts, graphs
from pymc_sw.distributions.candidate_links import CandidateLinks
from pymc_sw.distributions.labelled import Axis, aligned, model_axes, order_of, unlabel
from pymc_sw.distributions.link_rules import LinkRules, check_size, default_expected, link_rules
from pymc_sw.distributions.ops import call
from pymc_sw.inputs import Weights


class AdjacencyRV(RandomVariable):
    """A graph given each link's log-odds, which are infinite where it is fixed."""

    __props__ = (*RandomVariable.__props__, "rules")
    name, signature, dtype = "adjacency", "(n,k)->(n,k)", "int8"
    _print_name = ("Adjacency", "\\operatorname{Adjacency}")

    def __init__(self, rules: LinkRules, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.rules = rules

    def rng_fn(self, rng: np.random.Generator, log_odds: Array, size: Any) -> Array:
        batch = log_odds.shape[:-2] if size is None else tuple(size)
        log_odds = np.broadcast_to(log_odds, batch + log_odds.shape[-2:])
        draws = [graphs.random_graph(log_odds[index], self.rules, rng) for index in np.ndindex(batch)]
        return np.reshape(draws, log_odds.shape)


class Adjacency(Discrete):
    """A prior over binary graphs without self-links; the row is influenced by the column.

    .. code-block:: python

        with pm.Model():
            omega = sw.Adjacency("omega", n=48, expected_neighbors=5)

    ``p(omega)`` is proportional to ``prod Bernoulli(omega[i, j] | p[i, j]) * prod m(k[i])``, with ``k`` the
    row sums. The logp is normalised, except for symmetric graphs with count weights or limits and for
    ``identified=True``: there it lacks a constant, so ``p`` must not be random.

    Parameters
    ----------
    n
        The number of units. It may be left out when ``p`` is a matrix or ``dims`` is given.
    p, logit_p
        Link probabilities or their log-odds: a scalar, a matrix, or any PyMC expression. 0 and 1 fix a link,
        and the diagonal is ignored.
    expected_neighbors
        The beta-binomial sparsity prior, ``m(k) = B(1 + k, b + n - 1 - k)`` with ``b = (n - 1) / expected -
        1``. If symmetric, all pairs share one Beta(1, b) link probability. With no ``p`` and no
        ``neighbor_weights`` it defaults to ``min(5, (n - 1) / 2)``.
    neighbor_weights
        ``m(0), ..., m(n - 1)``, or a function of ``k``. Each weighs one configuration of a row.
    min_neighbors, max_neighbors
        Limits on every row sum.
    symmetric
        Whether every link is mutual.
    identified, standardize
        ``identified=True`` rejects graphs for which the diagonal of ``W @ W`` is constant; ``standardize``
        says which W that is.
    labels
        The units, unless ``dims`` names them. A labelled ``p`` follows them, or else the likelihood's units.
    candidates
        A ``CandidateLinks``, or anything that ``KnownW`` takes: only its nonzero entries can be links. The
        variable is then (unit, slot), and the data ``<name>_candidates`` say which unit each slot holds. The
        priors apply over each row's candidates, whose number takes the place of ``n - 1``. A ``p`` that is
        an expression is a scalar or (unit, slot).
    logdet
        How the sampler handles ``log|I - rho W|``: by ``"forests"``, by the dense ``"inverse"``, or by
        whichever is cheaper.
    """

    rv_type = AdjacencyRV

    def __new__(cls, name: str, *args: Any, **kwargs: Any) -> Tensor:
        if kwargs.get("transform", UNSET) not in (UNSET, None):
            raise ValueError("An Adjacency takes no transform.")
        axes = model_axes(kwargs.get("dims"))[-2:]
        if kwargs.get("candidates") is not None:
            return super().__new__(cls, name, *args, **kwargs | _declare_slots(name, axes, kwargs))
        given = [kwargs.get("labels"), *(axis.labels for axis in axes)]
        if len(axes) == 2 and (orders := [tuple(labels) for labels in given if labels is not None]):
            if len(set(orders)) > len(set(map(frozenset, orders))):
                raise ValueError(f"The rows, columns and labels of {name} must list the units in one order.")
            kwargs["labels"] = orders[0]
            for key in kwargs.keys() & {"p", "logit_p"}:
                kwargs[key] = aligned(key, kwargs[key], [Axis(axis.name, orders[0]) for axis in axes])
        return super().__new__(cls, name, *args, **kwargs)

    @classmethod
    def dist(
        cls,
        n: int | None = None,
        *,
        expected_neighbors: float | None = None,
        p: Tensor = None,
        logit_p: Tensor = None,
        neighbor_weights: Any = None,
        min_neighbors: int = 0,
        max_neighbors: int | None = None,
        symmetric: bool = False,
        identified: bool = False,
        standardize: bool = True,
        labels: Sequence[Any] | None = None,
        candidates: Any = None,
        logdet: str = "auto",
        **kwargs: Any,
    ) -> Tensor:
        if p is not None and logit_p is not None:
            raise ValueError("Give p or logit_p, not both.")
        given = logit_p if p is None else p
        settled = labels is not None or candidates is not None
        if candidates is None:
            links, given = _all_pairs(n, given, labels)
        else:
            links = _as_candidates(candidates, labels, symmetric)
            given = _in_slots(given, links, n)
        labels = labels if labels is not None else links.labels
        if given is None and expected_neighbors is None and neighbor_weights is None:
            expected_neighbors = default_expected(links)
        rules = link_rules(
            links,
            expected_neighbors=expected_neighbors,
            neighbor_weights=neighbor_weights,
            min_neighbors=min_neighbors,
            max_neighbors=max_neighbors,
            symmetric=symmetric,
            identified=identified,
            standardize=standardize,
            logdet=logdet,
        )
        if isinstance(given, Variable):
            log_odds = _symbolic_log_odds(given, p is not None, rules)
        else:
            log_odds = constant_log_odds(0.0 if given is None else given, p is not None, links, symmetric)
            rules.remembered(graphs.feasible_graph, log_odds)
        omega = build_dist(AdjacencyRV(rules), [log_odds], **kwargs)
        omega.tag.units, omega.tag.settled = labels, settled
        return omega


def _all_pairs(n: int | None, given: Any, labels: Any) -> tuple[CandidateLinks, Any]:
    """The links of a graph without candidates, and ``p`` in the order of their units."""
    labels = [*unlabel(given)[1], Axis()][0].labels if labels is None else labels
    given = aligned("p", given, [Axis(None, labels)] * 2)
    n = len(labels) if n is None and labels is not None else n
    if n is None:
        shape = given.type.shape if isinstance(given, Variable) else np.shape(given)
        if len(shape) != 2 or shape[0] is None:
            raise ValueError("Adjacency needs n, the number of units.")
        n = shape[0]
    check_size(n)
    return CandidateLinks.all_pairs(n, labels), given


def _as_candidates(candidates: Any, labels: Any, symmetric: bool) -> CandidateLinks:
    if not isinstance(candidates, CandidateLinks):
        return CandidateLinks(candidates, labels, symmetric=symmetric)
    if order_of("candidates", candidates.labels, labels) is not None:
        raise ValueError("The CandidateLinks list the units in another order. Make them with these labels.")
    if symmetric and not candidates.reversed(np.ones(candidates.shape, bool)).all():
        raise ValueError("With symmetric=True, make the CandidateLinks with symmetric=True too.")
    return candidates


def _in_slots(given: Any, links: CandidateLinks, n: int | None) -> Any:
    """A ``p`` that is a square matrix, at the candidates."""
    if n not in (None, links.n):
        raise ValueError(f"n is {n}, but the candidates have {links.n} units.")
    if isinstance(given, Variable):
        if given.ndim and given.type.shape[-1] not in (None, 1, links.shape[1]):
            raise ValueError(
                f"With candidates, an expression for p must be a scalar or have the shape {links.shape}, not "
                f"{given.type.shape}. CandidateLinks.take brings a matrix into that shape."
            )
        return given
    square = sparse.issparse(given) or isinstance(given, Weights | pd.DataFrame) or hasattr(given, "sparse")
    return links.take(given, name="p") if square or np.shape(given) == (links.n, links.n) else given


def _declare_slots(name: str, axes: list[Axis], arguments: dict[str, Any]) -> dict[str, Any]:
    """Add the dim of the slots, and the data by which any result knows whom they hold."""
    model, labels = pm.modelcontext(None), arguments.get("labels")
    labels = axes[0].labels if axes and labels is None else labels
    links = _as_candidates(arguments["candidates"], labels, arguments.get("symmetric", False))
    if axes and len(axes) < 2:
        raise ValueError(f"{name} needs two dims, such as ('unit', 'slot').")
    if axes and axes[1].name not in model.dim_lengths:
        model.add_coord(axes[1].name, range(links.shape[1]))
    if axes and len(model.coords[axes[1].name] or ()) != links.shape[1]:
        raise ValueError(
            f"With candidates, the second dim of {name} is their {links.shape[1]} slots, not "
            f"{axes[1].name!r}. Name a new dim, such as 'slot'."
        )
    positions = pt.constant(links.positions, name=model.name_for(f"{name}_candidates"))
    model.register_data_var(positions, dims=arguments.get("dims"))
    return {"candidates": links, "labels": labels}


def put_in_order(omega: Tensor, units: Any) -> Any:
    """Give an ``Adjacency`` that only its ``p`` labels the order of a likelihood's units. Returns its labels.

    The variable is changed in place, so that its draws are W itself, in the order of y.
    """
    own = getattr(omega.tag, "units", None)
    if (order := order_of("the Adjacency", own, units)) is None:
        return own
    declared = getattr(pm.Model.get_context(error_if_none=False), "named_vars", {}).values()
    if omega.tag.settled or omega in set(ancestors([other for other in declared if other is not omega])):
        raise ValueError(
            "The units of the Adjacency are in another order than those of y. Give both the same dims=."
        )
    omega.owner.inputs[-1], omega.tag.units = omega.owner.inputs[-1][order][:, order], units
    return units


def constant_log_odds(given: Any, is_p: bool, links: CandidateLinks, symmetric: bool) -> Array:
    """Check numbers given as ``p`` or ``logit_p``, and return the log-odds of every slot."""
    values, n = np.asarray(given, dtype=float), links.n
    if values.shape not in ((), links.shape):
        raise ValueError(f"p must be a scalar or a {n} x {n} matrix, but it has shape {values.shape}.")
    with np.errstate(invalid="ignore"):
        log_odds = np.where(links.spare, -np.inf, logit(values) if is_p else values)
    values, reverse = (
        np.broadcast_to(values, links.shape),
        links.reversed(log_odds) if symmetric else log_odds,
    )
    for bad, cause in (
        (np.isnan(log_odds), "p must lie between 0 and 1"),
        (symmetric and ~np.isclose(log_odds, reverse), "With symmetric=True, p must be symmetric"),
    ):
        if np.any(bad):
            i, slot = np.argwhere(bad)[0]
            raise ValueError(f"{cause}, but it is {values[i, slot]} in {links.name(i, slot)}.")
    if (log_odds == -np.inf).all():
        raise ValueError("p is 0 everywhere, which allows no link at all. Give some links a chance.")
    return np.maximum(log_odds, reverse)


def _symbolic_log_odds(given: Tensor, is_p: bool, rules: LinkRules) -> Tensor:
    random = any(
        v.owner and isinstance(v.owner.op, RandomVariable | pm.SymbolicRandomVariable)
        for v in ancestors([given])
    )
    if random and (rules.identified or rules.pooled or (rules.symmetric and rules.counted)):
        raise ValueError(
            "A random p cannot be combined with identified=True, nor in a symmetric graph with "
            "expected_neighbors, neighbor_weights or count limits: the prior's normaliser would depend on p "
            "and has no usable form. Drop those options, or fix p."
        )
    if is_p and given.owner and given.owner.op == pt.sigmoid:
        given = given.owner.inputs[0]
    elif is_p:
        inside = (given > 0) & (given < 1)
        safe = pt.switch(inside, given, 0.5)  # keeps the gradient finite where a link is fixed
        edge = pt.switch(pt.eq(given, 0), -np.inf, pt.switch(pt.eq(given, 1), np.inf, np.nan))
        given = pt.switch(inside, pt.log(safe) - pt.log1p(-safe), edge)
    links = rules.links
    full = pt.specify_shape(pt.switch(links.spare, -np.inf, pt.cast(given, "float64")), links.shape)
    return pt.switch(links.upper, full, links.reversed(full)) if rules.symmetric else full


@dataclass(frozen=True)
class _Numerics:
    """The parts of the density and the start that are computed in NumPy."""

    rules: LinkRules

    def start(self, log_odds: Array) -> Array:
        return self.rules.remembered(graphs.feasible_graph, log_odds)

    def normalizer(self, log_odds: Array) -> float:
        return float(counts.log_normalizer(log_odds, self.rules.count).sum())

    def tilt(self, log_odds: Array) -> Array:
        return counts.marginals(log_odds, self.rules.count) - expit(log_odds)

    def normalizer_pullback(self, cotangent: Tensor, log_odds: Tensor) -> list[Tensor]:
        return [cotangent * call(self, "tilt", log_odds, shape=log_odds.type.shape)]


@register_support_point(AdjacencyRV)
def _start(op: AdjacencyRV, rv: Tensor, rng: Any, size: Tensor, log_odds: Tensor) -> Tensor:
    shape = op.rules.links.shape
    start = call(_Numerics(op.rules), "start", log_odds.reshape(shape), shape=shape, dtype="int8")
    return start if rv_size_is_none(size) else pt.broadcast_to(start, (*size, *shape))


@_logprob.register(AdjacencyRV)
def _logp(
    op: AdjacencyRV, values: Sequence[Tensor], rng: Any, size: Any, log_odds: Tensor, **_: Any
) -> Tensor:
    rules, links, axes = op.rules, op.rules.links, (-2, -1)
    omega, log_odds = pt.cast(values[0], "float64"), log_odds.reshape(links.shape)
    k = omega.sum(-1)
    logp = -pt.softplus(pt.switch(omega > 0, -log_odds, log_odds)).sum(axes) / (1 + rules.symmetric)
    valid = (pt.eq(omega, 0) | pt.eq(omega, 1)).all(axes)
    if rules.counted:
        width = rules.log_counts.shape[1]
        places = width * rules.kinds + pt.clip(k, 0, width - 1).astype("int64")
        logp += pt.constant(rules.log_counts.ravel())[places].sum(-1)
    if rules.symmetric:
        valid &= pt.eq(omega, links.reversed(omega)).all(axes)
    elif rules.counted:
        logp -= call(_Numerics(rules), "normalizer", log_odds)
    if rules.pooled:
        b, pairs, edges = rules.pooled, rules.pairs, k.sum(-1) / 2
        logp += pt.gammaln(1 + edges) + pt.gammaln(b + pairs - edges) - gammaln(1 + b + pairs)
        logp += pairs * np.log(2) - betaln(1, b)
    if rules.identified:
        w = omega / pt.maximum(k, 1)[..., None] if rules.standardize else omega
        diagonal = (w * links.reversed(w)).sum(-1)
        valid &= diagonal.max(-1) - diagonal.min(-1) > 1e-12
    return check_parameters(pt.switch(valid, logp, -np.inf), ~pt.isnan(log_odds), msg="0 <= p <= 1")
