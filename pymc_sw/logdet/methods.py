"""Choosing a method, and tabulating its ``Surface``."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np
from scipy.sparse import csr_array

from pymc_sw._typing import Array
from pymc_sw.logdet import chebyshev, polynomials, simplex
from pymc_sw.logdet.exact import combine
from pymc_sw.logdet.factors import Pattern, factorise, permute
from pymc_sw.logdet.probes import Probes, dense_traces, gaussian_traces
from pymc_sw.logdet.series import Series, mean_walks
from pymc_sw.logdet.spectrum import row_sums_in
from pymc_sw.logdet.surface import Field, Surface

METHODS = ("auto", "eigen", "lu", "barry_pace", "taylor", "traces", "exact")
#: The published series, which are less accurate than the rest and hold only within the default bounds.
TRUNCATED = ("barry_pace", "taylor")

_ONE_MATRIX = ("eigen", "lu", "barry_pace")
_LARGEST = {"eigen": 5000, "exact": 5000}
_AUTO_EIGEN_SIZE = 300
# Limits on ``Pattern.work`` summed over the design points. At 1e8, the factorisations take a few seconds.
_CHEAP_WORK = 1e8
_AFFORDABLE_WORK = 1e9
_MOST_WORK = 5e9
#: Up to this n**3 over all design points, exact traces from dense products take a few seconds.
_DENSE_WORK = 3e9
#: Beyond this many paths of two links, only tr(W^2) is exact.
_MOST_PATHS = 3e8
#: From this many links in all, the design is thinned.
_MANY_LINKS = 1e6
_BARRY_PACE_PROBES, _BARRY_PACE_ORDERS = 50, 100

#: From W and its exact traces to two curves over the nodes: what those traces leave of the
#: log-determinant, and 1'BW^2 1 / n.
Source: TypeAlias = Callable[[csr_array, Array], tuple[Array, Array]]


def check(method: str, n: int, size: int) -> None:
    """Refuse a method that is misspelt or does not apply to ``size`` matrices of ``n`` units."""
    valid = [m for m in METHODS if (size == 1 or m not in _ONE_MATRIX) and n <= _LARGEST.get(m, n)]
    if method in valid:
        return
    if method not in METHODS:
        reason = "is not a log-determinant method"
    elif size > 1 and method in _ONE_MATRIX:
        reason = f"applies to one matrix, not to a combination of {size}"
    else:
        reason = f"is limited to {_LARGEST[method]:,} units, and there are {n:,}"
    raise ValueError(f"logdet={method!r} {reason}. Choose from {', '.join(map(repr, valid))}.")


def choose(pattern: Pattern) -> str:
    """The method that "auto" stands for."""
    if len(pattern.matrices) > 1:
        return "traces"
    if pattern.matrices[0].shape[0] <= _AUTO_EIGEN_SIZE:
        return "eigen"
    return "lu" if pattern.work <= _CHEAP_WORK else "traces"


def can_factorise(pattern: Pattern) -> bool:
    """Whether factorising at every node and design point is practical."""
    return pattern.work * len(_design(pattern)) <= _AFFORDABLE_WORK


def tabulate(
    pattern: Pattern, method: str, radius: float, low: float = -1.0, high: float = 1.0, seed: int = 0
) -> Surface:
    """The surface of W / radius over (low, high), which only "lu" can take outside (-1, 1)."""
    points, x = _design(pattern), chebyshev.nodes(low, high)
    several = len(points) > 1
    if method == "lu" and pattern.work > _MOST_WORK:
        raise ValueError(
            "logdet='lu' is impractical here: the factors of this W fill in. Use 'auto' or 'traces'."
        )
    factorised = method == "lu" or (method == "traces" and several and _is_cheap(pattern, len(points)))
    units = pattern.order if factorised else pattern.banded_order
    matrices = [permute(w, units) / radius for w in pattern.matrices]
    wanted = method == "traces" or several
    order = 4 if method == "taylor" or (wanted and polynomials.paths_of_two(matrices) <= _MOST_PATHS) else 2
    traces = polynomials.exact_traces(matrices, order)

    source: Source
    if factorised:
        source = partial(_from_factors, x)
    elif method in TRUNCATED:
        source = partial(_from_truncation, x, method)
    else:
        union, n = permute(pattern.graph, units), units.size
        probes = Probes([*matrices, union] if several else [union], probe_blocks(matrices), seed)
        source = Probing(x, matrices, probes, dense=probes.count < n and n**3 * len(points) <= _DENSE_WORK)
    return fit_surface(pattern, matrices, traces, source, (radius, low, high))


def fit_surface(
    pattern: Pattern,
    matrices: list[csr_array],
    traces: polynomials.Traces,
    source: Source,
    scale: tuple[float, float, float],
) -> Surface:
    """Interpolate the source's curves over the simplex. ``scale`` is the surface's radius and range."""
    points, x, order = _design(pattern), chebyshev.nodes(*scale[1:]), traces.order
    exact = np.array([traces.at(point) for point in points])
    curves = np.array(
        [source(combine(matrices, point), t[: order + 1]) for point, t in zip(points, exact, strict=True)]
    )
    remainder = Field.fit(points, exact, curves[:, 0] / np.outer(1 + exact[:, order], x ** (order + 1)))
    walks = Field.fit(points, exact, np.arcsinh(curves[:, 1]))
    mean_sums = np.array([w.sum(axis=1).mean() for w in matrices])
    return Surface(*scale, traces, remainder, walks, mean_sums)


def _design(pattern: Pattern) -> Array:
    return simplex.design(len(pattern.matrices), sum(w.nnz for w in pattern.matrices) > _MANY_LINKS)


def _is_cheap(pattern: Pattern, points: int) -> bool:
    # Counting the links first rules out large problems without the cost of ordering them.
    return pattern.graph.nnz * points <= _CHEAP_WORK / 4 and pattern.work * points <= _CHEAP_WORK


def _series(x: Array, traces: Array, known: int) -> Array:
    """-sum_k x^k t_k / k over the given traces above order ``known``."""
    k = np.arange(known + 1, traces.size)
    return -(x[:, None] ** k) @ (traces[k] / k)


def _from_factors(x: Array, w: csr_array, exact: Array) -> tuple[Array, Array]:
    log_det, walks = factorise(w, x)
    return log_det - _series(x, exact, 0), walks


def _from_truncation(x: Array, method: str, w: csr_array, exact: Array) -> tuple[Array, Array]:
    """The series cut off as published. Effects do not come from it, so it has no walks."""
    traces = exact if method == "taylor" else gaussian_traces(w, _BARRY_PACE_ORDERS, _BARRY_PACE_PROBES)
    return _series(x, traces, exact.size - 1), np.zeros(x.size)


def probe_blocks(matrices: list[csr_array]) -> int:
    """How many blocks of probes these matrices can afford."""
    budget = 6e5 if len(matrices) > 1 else 4e6
    return int(np.clip(budget // max(1, sum(w.nnz for w in matrices)), 1, 4 if len(matrices) > 4 else 8))


class Probing:
    """Estimated traces. Every point shares the probes, so that their error is smooth in gamma."""

    def __init__(self, x: Array, matrices: list[csr_array], probes: Probes, dense: bool = False) -> None:
        several, links = len(matrices) > 1, sum(w.nnz for w in matrices)
        self.probes, self.dense, self.series = probes, dense, Series(x)
        self.orders, self.negligible = (64 if several else 128), 2e-5
        if several and links > _MANY_LINKS:
            self.orders, self.negligible = 40, 5e-4
        self.stochastic = row_sums_in(matrices, (1.0,))

    def __call__(self, w: csr_array, exact: Array) -> tuple[Array, Array]:
        if self.dense:
            traces = dense_traces(w, self.orders)[: self.orders + 1] - mean_walks(w, self.orders)
        else:
            traces = self.probes.centered_traces(w, self.orders, self.negligible)
        count = min(2 * traces.size, self.orders + 1)
        means = np.ones(count) if self.stochastic else mean_walks(w, count - 1)
        remainder = self.series.log_sum(traces + means[: traces.size], exact.size - 1)
        return remainder, self.series.geometric_sum(means[2:])
