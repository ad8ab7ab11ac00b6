"""The kinds of W as a chain holds them: the shares of given matrices, one for each period, or a graph.

All answer the same questions about their state ``w``. Series are (unit, time).
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pymc_sw._evaluation import Function
from pymc_sw._typing import Array, Point
from pymc_sw.custom_steps.logdet_choice import choose_logdet
from pymc_sw.custom_steps.parts import Part
from pymc_sw.custom_steps.reading import Reading
from pymc_sw.distributions.changing import ChangingW
from pymc_sw.kernels import determinant
from pymc_sw.kernels.filtered import SparseRows
from pymc_sw.kernels.graph import (
    Graph,
    LinkPrior,
    candidates_among,
    followers_among,
    graph_lag,
    graph_of,
    omega_of,
)
from pymc_sw.kernels.likelihood import Metric, Regression
from pymc_sw.kernels.moments import Moments, combined_pencil, moments_of
from pymc_sw.kernels.pencil import Pencil, graph_pencil
from pymc_sw.kernels.regions import count_regions, reach_of
from pymc_sw.kernels.wilson import Walker
from pymc_sw.logdet.factors import Pattern


class GivenW:
    #: Is ``log_det`` cheap enough to evaluate at a whole grid of rho?
    tabulated = True

    def walker_at(self, inverse_temperature: float) -> Walker | None:
        return None

    def __init__(self, reading: Reading, start: Point) -> None:
        self.candidates = reading.given.candidates
        self.divides_jacobian = reading.form.divides_jacobian
        self.operator, self.grouped_effects = reading.given, reading.form.grouped_effects
        self.state = Part(reading, [reading.inputs.w], lambda gamma: np.array(gamma, np.float64))
        #: What ``moments_of`` multiplies (unit, time) series by.
        self.matrices: Sequence[Any] = self.candidates.matrices
        self._moments: tuple[Regression, Metric, Moments] | None = None
        self._pencil: tuple[Moments, Array, Pencil] | None = None

    def lag(self, w: Array, values: Array) -> Any:
        return self.operator.lag(w, values.T).T

    def log_det(self, w: Array, rho: Any) -> Any:
        """``log|A|``, less the directions that time effects take."""
        value = self.candidates.log_det(rho, w)
        if self.grouped_effects:
            return value + self.grouped_effects.log_density(np.where(value > -np.inf, rho, 0.0), w)
        return value - np.log(np.maximum(1 - rho, 1e-300)) if self.divides_jacobian else value

    def rows(self, w: Array, rho: float) -> SparseRows:
        single = len(self.matrices) == 1 and not isinstance(self.operator, ChangingW)
        matrix = self.matrices[0] if single else self.operator.matrix(w)
        return SparseRows(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), rho * matrix.data)

    def moments(self, regression: Regression, metric: Metric) -> Moments:
        """A pass over the data, which is repeated only if they have changed."""
        if self._moments is None or self._moments[0] is not regression or self._moments[1] is not metric:
            self._moments = regression, metric, moments_of(regression, metric, self.matrices)
        return self._moments[2]

    def pencil(self, w: Array, regression: Regression, metric: Metric) -> Pencil:
        moments = self.moments(regression, metric)
        if self._pencil is None or self._pencil[0] is not moments or self._pencil[1] is not w:
            self._pencil = moments, w, combined_pencil(moments, w)
        return self._pencil[2]


class PeriodLag(NamedTuple):
    """A W that changes, in the place of a matrix that multiplies series."""

    operator: ChangingW
    #: Are unit effects integrated out? This W does not keep a series' mean at 0, so it is taken afterwards.
    demeans: bool

    def __matmul__(self, series: Array) -> Array:
        lags = self.operator.lags(np.broadcast_to(series.T, self.operator.counted.shape))[..., 0].T
        return lags - lags.mean(1, keepdims=True) if self.demeans else np.ascontiguousarray(lags)

    def sum(self, axis: int) -> Array:
        """Each unit's mean row sum."""
        return (self._replace(demeans=False) @ np.ones((1, 1))).mean(axis)


class PeriodW(GivenW):
    """Its ``log_det`` is the sum over the periods, and its ``rows`` are stacked by period."""

    def __init__(self, reading: Reading, start: Point) -> None:
        super().__init__(reading, start)
        assert isinstance(self.operator, ChangingW)
        self.matrices = [PeriodLag(self.operator, reading.form.demeans)]

    def lag(self, w: Array, values: Array) -> Any:
        return self.matrices[0] @ values


def kind_of(reading: Reading, start: Point) -> Any:
    return (EstimatedW if reading.graph is not None else PeriodW if reading.form.changes else GivenW)(
        reading, start
    )


class EstimatedW:
    tabulated = False

    def __init__(self, reading: Reading, start: Point) -> None:
        self.rules, self.standardize = reading.op(reading.graph).rules, reading.form.operator.standardize
        log_odds = Function(reading.parameters(reading.graph), reading.values)
        self.candidates = np.ascontiguousarray(self.rules.links.positions)
        if self.rules.links.complete and log_odds.constant:
            self.candidates = candidates_among(log_odds(start)[0] > -np.inf)
        self._even_load = reading.volume_ignores_graph
        self.state = Part(reading, [reading.graph], self._graph)
        self.prior = Part(reading, reading.parameters(reading.graph), self._prior)
        self.followers, self.threads = followers_among(self.candidates), 1
        self._forests = choose_logdet(reading, start).forests

    def walker_at(self, inverse_temperature: float) -> Walker | None:
        """None unless forests serve. They cannot on a hot rung, whose power of ``|A|`` is not whole."""
        if not self._forests or inverse_temperature < 1:
            return None
        return self._walker._replace(threads=self.threads)

    @cached_property
    def _walker(self) -> Walker:
        links = self.rules.links
        order = np.arange(links.n) if links.complete else Pattern([links.matrix(~links.spare)]).banded_order
        walker = Walker(order.astype(np.int64), np.argsort(order), self._forests)
        if self.rules.symmetric or self.rules.identified or (regions := count_regions(links.n)) == 1:
            return walker
        return walker._replace(regions=regions, reach=reach_of(self.candidates, order, walker.ranks))

    def _graph(self, omega: Array) -> Graph:
        return graph_of(omega, self.candidates, self.standardize)

    def value_of(self, w: Graph) -> Array:
        """The graph as a point holds it."""
        return omega_of(w) if self.rules.links.complete else w.linked.copy()

    def _prior(self, log_odds: Array) -> LinkPrior:
        return self.rules.prior(log_odds, self.candidates)

    def pencil(self, w: Graph, regression: Regression, metric: Metric) -> Pencil:
        pencil = graph_pencil(w, regression, metric)
        return pencil._replace(load=self.rules.n * np.array([1.0, -2.0, 1.0])) if self._even_load else pencil

    @staticmethod
    def rows(w: Graph, rho: float, units: Array | slice = slice(None)) -> SparseRows:
        """``rho * W``, with all rows empty but those of the ascending ``units``."""
        counts = np.zeros(len(w.counts), np.int64)
        counts[units] = w.counts[units]
        columns = w.candidates[units][w.linked[units] > 0].astype(np.int64)
        return SparseRows(np.append(0, counts.cumsum()), columns, np.repeat(rho * w.shares[counts], counts))

    lag = staticmethod(graph_lag)
    log_det = staticmethod(determinant.log_det)
