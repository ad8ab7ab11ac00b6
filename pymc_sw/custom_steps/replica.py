"""A chain's state: a point, and the numbers that follow from it."""

import math
from functools import cache
from typing import Any

import numpy as np

from pymc_sw._typing import Array, Point
from pymc_sw.custom_steps.target import Target
from pymc_sw.distributions.form import Inputs
from pymc_sw.kernels.effects import draw_time_effects, draw_unit_effects
from pymc_sw.kernels.graph import LinkPrior
from pymc_sw.kernels.likelihood import Likelihood, Metric, Parameters, Regression, SlopePrior, likelihood_of
from pymc_sw.kernels.pencil import Pencil, at, marginals, squared_error

#: What each derived part is computed from. The others come from the point, through the model's graphs.
_SOURCES = {
    "coefs": (),
    "regression": ("declared", "time_effects"),
    "pencil": ("w", "regression", "metric"),
    "log_det": ("w", "rho"),
    "squared_error": ("pencil", "rho", "coefs"),
    "log_weights": ("metric",),
}


@cache
def _outdated_by(*parts: str) -> tuple[str, ...]:
    following = [part for part, sources in _SOURCES.items() if set(sources) & set(parts)]
    return (*parts, *_outdated_by(*following)) if following else parts


class Replica:
    """A part is computed when first read, and kept until something that it depends on is ``set`` or ``put``.

    A replica lives for one draw. ``kernels/likelihood.py`` defines the parts, and the tempered target.
    """

    #: The working response and the design as the model declares them, and then net of ``time_effects``.
    declared: Regression
    regression: Regression
    #: Only where they cannot be integrated out. A block draws them before anything reads them.
    time_effects: Array | None = None
    metric: Metric
    log_weights: float
    precision: float
    coefs: Array
    slope_prior: SlopePrior
    #: The shares of the given matrices, or the ``Graph``.
    w: Any
    link_prior: LinkPrior
    rho: float
    log_det: float
    pencil: Pencil
    squared_error: float

    def __init__(self, target: Target, point: Point) -> None:
        vars(self).update(target.constants)
        self.target, self.point = target, dict(point)
        #: For whatever a block wants to keep until the draw ends.
        self.notes: dict[Any, Any] = {}

    def __getattr__(self, part: str) -> Any:
        value = (
            getattr(Replica, f"_{part}")(self) if part in _SOURCES else self.target.parts[part](self.point)
        )
        setattr(self, part, value)
        return value

    def put(self, name: str, value: Array, **known: Any) -> None:
        """Give a variable a new value. Parts whose new value is ``known`` need not be computed again."""
        self.point[name] = value
        self._replace(self.target.readers[name], known)

    def set(self, **parts: Any) -> None:
        self._replace(tuple(parts), parts)

    def _replace(self, changed: tuple[str, ...], known: dict[str, Any]) -> None:
        held = vars(self)
        for part in _outdated_by(*changed):
            held.pop(part, None)
        held.update(known)

    def _coefs(self) -> Array:
        return self.target.design.coefs(self.point)

    def _regression(self) -> Regression:
        if self.time_effects is None:
            return self.declared
        own = self.declared.own.copy()
        own[0] -= self.time_effects
        return self.declared._replace(own=own)

    def _pencil(self) -> Pencil:
        return self.target.kind.pencil(self.w, self.regression, self.metric)

    def _log_det(self) -> float:
        return self.target.kind.log_det(self.w, self.rho) if self.declared.power else 0.0

    def _squared_error(self) -> float:
        return squared_error(self.pencil, self.rho, self.coefs)

    def _log_weights(self) -> float:
        return np.log(self.metric.weights).sum()

    def likelihood(self, inverse_temperature: float) -> Likelihood:
        given = Parameters(self.coefs, self.rho, self.precision, inverse_temperature)
        return likelihood_of(self.w, self.regression, self.metric, self.slope_prior, given)

    def marginals(self, rhos: Array, inverse_temperature: float) -> Array:
        """The log target at each rho, with the slopes integrated out and the Jacobian left out."""
        return marginals(self.pencil, rhos, self.precision, inverse_temperature, self.slope_prior)

    def fit(self) -> float:
        """What the inverse temperature multiplies: the log likelihood, up to a constant."""
        target, regression = self.target, self.regression
        log_precisions = math.log(self.precision) + self.log_weights / target.cells
        value = target.free_cells * log_precisions - self.precision * self.squared_error
        if regression.time_effects:
            value -= regression.time_effects * math.log(at(self.pencil.load, self.rho))
        return regression.power * self.log_det + value / 2

    def precision_power(self, inverse_temperature: float) -> float:
        """The power of ``precision`` in the target."""
        held = 0 if self.time_effects is None else len(self.time_effects) - self.target.form.unit_effects
        return (inverse_temperature * self.target.free_cells + held) / 2

    def weight_power(self, inverse_temperature: float) -> float:
        """The power of one cell's weight in the target, given the fixed effects."""
        free = self.target.free_cells / self.target.cells
        return (inverse_temperature * free + 1 - free) / 2

    def residuals(self, regression: Regression) -> Array:
        """The likelihood's own residual, as (unit, time). Fixed effects that are not held are still in it."""
        own, lag = (np.tensordot(self.coefs, columns, 1) for columns in (regression.own, regression.lag))
        y, lag_by = regression.source, self.target.kind.lag
        given = Inputs(self.w, self.rho, y - own, lag, sigma=None, lagged_y=y, absorbed=None)
        return self.target.form.residual(y, given, lag_by) + self.rho * regression.level

    def loading(self) -> Array:
        """How much of a time effect reaches each unit's residual."""
        given = Inputs(self.w, self.rho, *[None] * 5)
        return self.target.form.loading(np.ones((self.target.design.n, 1)), given, self.target.kind.lag)[:, 0]

    def draw_time_effects(self, e: Array, inverse_temperature: float, rng: np.random.Generator) -> Array:
        precision = inverse_temperature * self.precision
        return draw_time_effects(
            e, self.loading(), self.metric, precision, self.target.form.unit_effects, rng
        )

    def draw_errors(self, inverse_temperature: float, rng: np.random.Generator) -> Array:
        """The (unit, time) residuals, net of a draw of the fixed effects that are integrated out."""
        e, form = self.residuals(self.regression), self.target.form
        if form.time_effects and self.time_effects is None:
            e = e - np.outer(self.loading(), self.draw_time_effects(e, inverse_temperature, rng))
        if form.unit_effects:
            e = e - draw_unit_effects(e, self.metric, inverse_temperature * self.precision, rng)[:, None]
        return e
