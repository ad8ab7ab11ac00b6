"""From a point to the arrays that kernels take, by evaluating the model's own graphs."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace
from pytensor.tensor.random.basic import GammaRV
from scipy.linalg import block_diag

from pymc_sw._evaluation import Function
from pymc_sw._typing import Array, Point, Tensor
from pymc_sw.custom_steps.graph_tools import over_grid
from pymc_sw.custom_steps.reading import Reading
from pymc_sw.custom_steps.support import check_model
from pymc_sw.distributions.operators import SparseW
from pymc_sw.kernels import determinant
from pymc_sw.kernels.base import Likelihood, LinkPrior, Slopes
from pymc_sw.kernels.moments import Moments
from pymc_sw.kernels.proposals import affinities
from pymc_sw.kernels.regression import Pencil, graph_pencil, marginal_in_rho

T = TypeVar("T")
_ONE = np.ones(1)


class State(NamedTuple):
    """The likelihood at one point. A unit's error precision is ``scale * like.weights``."""

    like: Likelihood
    slopes: Slopes
    w: Array
    rho: float
    scale: float


def conditional_of(
    reading: Reading, compile_kwargs: dict[str, Any] | None = None, collapse: bool = True
) -> "Conditional":
    """The ``Conditional`` that all steps of a model share."""
    key = (collapse, repr(compile_kwargs or {}))
    if key not in reading.shared:
        check_model(reading)
        reading.shared[key] = Conditional(reading, compile_kwargs, reading.slopes if collapse else ())
    reading.shared[key].refresh()
    return reading.shared[key]


class Conditional:
    """The spatial likelihood as a Gaussian function of ``slopes``, given everything else in a point."""

    def __init__(
        self, reading: Reading, compile_kwargs: dict[str, Any] | None, slopes: tuple[Tensor, ...]
    ) -> None:
        self.reading, self.form, self.compile_kwargs = reading, reading.form, compile_kwargs
        self.shapes = {value.name: reading.start[value.name].shape for value in slopes}
        self._functions: list[Function] = []
        self._memo: dict[str, tuple[Any, Any]] = {}
        self._grids: dict[str, Function] = {}
        given = reading.inputs
        means = [given.mu, given.lagged_mu]
        self._means = Function(means, reading.values)
        zeros = {value: pt.zeros(self.shapes[value.name]) for value in slopes}
        offsets = [graph_replace(mean, zeros, strict=False) if zeros else mean for mean in means]
        self._data = self.function([reading.y, *offsets, given.lagged_y])
        self._scalars = self.function([given.rho, given.sigma, *([given.w] if reading.graph is None else [])])
        parameters = [reading.parameters(value) for value in slopes]
        self._arity = [len(group) for group in parameters]
        self._prior = self.function([graph for group in parameters for graph in group])
        self._last_pencil: tuple[Likelihood, bytes, Pencil] | None = None
        self._columns: tuple[Array, Array] | None = None

    def function(self, graphs: list[Tensor], *extra: Tensor) -> Function:
        self._functions.append(Function(graphs, [*self.reading.values, *extra]))
        return self._functions[-1]

    def refresh(self) -> None:
        """Take in any change to the model's ``pm.Data``."""
        for function in (*self._functions, self._means):
            function.refresh()
        if True:
            self._columns = None
            self._memo.clear()

    def _cached(self, name: str, source: Any, build: Callable[[], T]) -> T:
        """``build()``, kept for as long as ``source`` is the same object."""
        if name not in self._memo or self._memo[name][0] is not source:
            self._memo[name] = source, build()
        return self._memo[name][1]

    def at(self, point: Point) -> State:
        data, prior = self._data(point), self._prior(point)
        like = self._cached("like", data, lambda: self._likelihood(point, *data))
        slopes = self._cached("slopes", prior, lambda: self._gaussian(prior))
        rho, sigma, *gamma = self._scalars(point)
        w = (
            np.array(gamma[0])
            if gamma
            else np.array(point[self.reading.inputs.w.name], dtype=np.int8, order="C")
        )
        if sigma.size == 1:
            return State(like, slopes, w, float(rho), sigma.item() ** -2)
        return State(like._replace(weights=sigma**-2.0), slopes, w, float(rho), 1.0)

    def _panel(self, values: Array, shape: tuple[int, ...]) -> Array:
        """As (unit, time), with unit effects removed."""
        values = np.atleast_2d(np.broadcast_to(values, shape)).T.astype(np.float64, order="C")
        return values - values.mean(1, keepdims=True) if self.form.unit_effects else values

    def _likelihood(self, point: Point, y: Array, mu: Array, lagged_mu: Array, lagged_y: Array) -> Likelihood:
        if self._columns is None:
            self._columns = self._design(point, y.shape)
        own, lag = (columns.copy() for columns in self._columns)
        own[0], lag[0] = self._panel(y - mu, y.shape), self._panel(lagged_mu, y.shape)
        form, (_, n, periods) = self.form, own.shape
        source, periods = (
            self._panel(y if form.simultaneous else lagged_y, y.shape),
            float(periods - form.unit_effects),
        )
        standardize = getattr(form.operator, "standardize", False)
        switches = (form.error, standardize, form.time_effects, periods, periods * form.simultaneous)
        return Likelihood(own, lag, np.array(lag.any((1, 2))), source, np.ones(n), *switches)

    def _design(self, point: Point, shape: tuple[int, ...]) -> tuple[Array, Array]:
        """Each slope's column, as the change in the means when it alone goes from 0 to a power of two."""
        size, step = 1 + sum(int(np.prod(s)) for s in self.shapes.values()), 2.0**60
        origin = self._means(self.with_coefs(point, np.zeros(size)))
        own, lag = np.zeros((2, size, *self._panel(origin[0], shape).shape))
        for c in range(1, size):
            mu, lagged_mu = self._means(self.with_coefs(point, step * np.eye(size)[c]))
            own[c] = self._panel((origin[0] - mu) / step, shape)
            lag[c] = self._panel((lagged_mu - origin[1]) / step, shape)
        return own, lag

    def _gaussian(self, parameters: list[Array]) -> Slopes:
        blocks, means, rest = [np.zeros((0, 0))], [np.zeros(0)], iter(parameters)
        for (name, shape), arity in zip(self.shapes.items(), self._arity, strict=True):
            mean, spread = (next(rest), next(rest)) if arity else (np.zeros(()), np.array(np.inf))  # Flat
            joint = np.ndim(spread) == 2 and len(shape) == 1
            blocks.append(
                np.linalg.inv(spread) if joint else np.diag(np.broadcast_to(spread, shape).ravel() ** -2.0)
            )
            means.append(np.broadcast_to(mean, shape).ravel())
            if not (np.isfinite(blocks[-1]).all() and (joint or (spread > 0).all())):
                raise ValueError(f"The prior of {name} has a scale that is not positive.")
        precision = np.ascontiguousarray(block_diag(*blocks), dtype=np.float64)
        return Slopes(precision, precision @ np.concatenate(means))

    def coefs(self, point: Point) -> Array:
        """1, then the slopes."""
        return np.concatenate([_ONE, *[point[name] for name in self.shapes]], axis=None)

    def with_coefs(self, point: Point, coefs: Array) -> Point:
        point, start = dict(point), 1
        for name, shape in self.shapes.items():
            stop = start + math.prod(shape)
            point[name], start = coefs[start:stop].reshape(shape).copy(), stop
        return point

    def pencil(self, state: State) -> Pencil:
        operator = self.form.operator
        if not isinstance(operator, SparseW):
            last, graph = self._last_pencil, state.w.tobytes()
            if last is None or last[0] is not state.like or last[1] != graph:
                last = self._last_pencil = state.like, graph, graph_pencil(state.w, state.like)
            return last[2]
        return self._cached(
            "moments", state.like, lambda: Moments(state.like, operator.candidates.matrices)
        ).pencil(state.w)

    def marginal(self, state: State, pencil: Pencil, rhos: Array) -> Array:
        """The log likelihood at each rho, with the slopes integrated out and the Jacobian left out."""
        return marginal_in_rho(pencil, rhos, state.scale, state.like.periods, state.slopes)

    def jacobian(self, state: State, rhos: Array) -> Array:
        """The log Jacobian at each rho. For a graph, each costs a factorisation."""
        operator = self.form.operator
        if not self.form.simultaneous:
            return np.zeros(len(rhos))
        if not isinstance(operator, SparseW):
            return state.like.power * np.array(
                [determinant.log_det(state.w, r, state.like.standardize) for r in rhos]
            )
        log_det = operator.candidates.log_det(rhos, state.w)
        if self.form.divides_jacobian:
            log_det = log_det - np.log(np.maximum(1 - rhos, 1e-300))
        return state.like.power * log_det

    def grid(self, value: Tensor, graph: Tensor) -> Function:
        """The log prior and ``graph``, for a point whose scalar ``value`` is a vector of candidates."""
        if value.name not in self._grids:
            graphs, grid = over_grid([self.reading.log_prior(value), graph], value)
            self._grids[value.name] = self.function(graphs, grid)
        return self._grids[value.name]

    @cached_property
    def _log_odds(self) -> Function:
        return self.function(self.reading.parameters(self.reading.graph))

    def link_prior(self, point: Point) -> LinkPrior:
        log_odds, rules = self._log_odds(point), self.reading.op(self.reading.graph).rules
        return self._cached("links", log_odds, lambda: rules.prior(log_odds[0]))

    def affinity(self) -> Array:
        """Taken at the model's initial point, so that proposals do not depend on a chain's path."""
        return self._cached("affinity", None, lambda: affinities(self.at(self.reading.start).like))

    @cached_property
    def _variance(self) -> Function:
        return self.function(self.reading.parameters(self.reading.variance))

    def precision_prior(self, point: Point) -> tuple[Array, Array]:
        """The shape and rate of the Gamma prior of the error precision."""
        shape, scale = self._variance(point)
        return shape, 1 / scale if isinstance(self.reading.op(self.reading.variance), GammaRV) else scale

    def with_precision(self, point: Point, precision: Array | float) -> Point:
        value: Tensor = self.reading.variance
        sign = 1 if isinstance(self.reading.op(value), GammaRV) else -1
        return {
            **point,
            value.name: np.asarray(sign * np.log(precision)).reshape(np.shape(point[value.name])),
        }

    @cached_property
    def _noise(self) -> Function:
        return self.function(
            [graph for value in self.reading.noise for graph in self.reading.parameters(value)]
        )

    def with_noise(self, point: Point, rng: np.random.Generator) -> Point:
        """Draw the variables that depend on nothing and on which nothing depends."""
        point, parameters = dict(point), self._noise(point)
        for value, mean, sd in zip(self.reading.noise, parameters[::2], parameters[1::2], strict=True):
            point[value.name] = np.asarray(mean + sd * rng.standard_normal(np.shape(point[value.name])))
        return point
