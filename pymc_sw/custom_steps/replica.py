"""A chain's state: a point, and the numbers that follow from it."""

import math
from functools import cache
from typing import Any, ClassVar

import numpy as np

from pymc_sw._typing import Array, Point
from pymc_sw.custom_steps.centring import combined
from pymc_sw.custom_steps.target import Target
from pymc_sw.distributions.form import Inputs
from pymc_sw.kernels.graph import LinkPrior
from pymc_sw.kernels.likelihood import Likelihood, Metric, Parameters, Regression, SlopePrior, likelihood_of
from pymc_sw.kernels.pencil import (
    Pencil,
    error_fit,
    folded_marginals,
    folded_pencil,
    marginals,
    squared_error,
)


class Replica:
    """A part is computed when first read, and kept until something that it depends on is ``set`` or ``put``.

    A replica lives for one draw. ``kernels/likelihood.py`` defines the parts, and the tempered target. This
    class serves Gaussian errors with integrated fixed effects, and ``HeldReplica`` the others.
    """

    #: What each derived part is computed from. The others come from the point, through the model's graphs.
    sources: ClassVar[dict[str, tuple[str, ...]]] = {
        "coefs": (),
        "full": ("declared",),
        "metric": ("declared_metric",),
        "slope_prior": ("declared_prior",),
        "regression": ("full", "dynamics"),
        "full_pencil": ("w", "full", "metric"),
        "pencil": ("full_pencil", "dynamics"),
        "log_det": ("w", "rho"),
        "squared_error": ("pencil", "rho", "coefs"),
        "weights": ("declared_metric",),
        "log_weights": ("declared_metric",),
    }

    #: The response, the design, the cells' weights and the slopes' prior as the model declares them.
    declared: Regression
    declared_metric: Metric
    declared_prior: SlopePrior
    #: The same as the blocks that collapse see them.
    full: Regression
    metric: Metric
    slope_prior: SlopePrior
    #: Those of phi and eta that exist. Their columns are the last of ``full``, and part of this one's first.
    dynamics: Array
    regression: Regression
    #: The cells' precisions, over ``precision``, and the sum of the logs of the declared ones.
    weights: Array
    log_weights: float
    precision: float
    coefs: Array
    #: The shares of the given matrices, or the ``Graph``.
    w: Any
    link_prior: LinkPrior
    rho: float
    log_det: float
    full_pencil: Pencil
    pencil: Pencil
    squared_error: float
    stand_in: float

    def __init__(self, target: Target, point: Point) -> None:
        vars(self).update(target.constants)
        self.target, self.point = target, dict(point)
        #: For whatever a block wants to keep until the draw ends.
        self.notes: dict[Any, Any] = {}

    def __getattr__(self, part: str) -> Any:
        derived = part in self.sources
        value = getattr(type(self), f"_{part}")(self) if derived else self.target.parts[part](self.point)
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
        for part in self._outdated_by(changed):
            held.pop(part, None)
        held.update(known)

    @classmethod
    @cache
    def _outdated_by(cls, parts: tuple[str, ...]) -> frozenset[str]:
        following = tuple(part for part, sources in cls.sources.items() if set(sources) & set(parts))
        return frozenset(parts) | (cls._outdated_by(following) if following else frozenset())

    def _coefs(self) -> Array:
        return self.target.design.coefs(self.point)

    def _full(self) -> Regression:
        return self.declared

    def _metric(self) -> Metric:
        return self.declared_metric

    def _slope_prior(self) -> SlopePrior:
        return self.declared_prior

    def _regression(self) -> Regression:
        full, size = self.full, self.target.design.size
        if not self.dynamics.size:
            return full
        own, lag, lagged = full.own[:size].copy(), full.lag[:size].copy(), full.lagged[:size].copy()
        own[0] += combined(self.dynamics, full.own[size:])
        if full.lagged[-1]:
            lag[0] += self.dynamics[-1] * full.lag[-1]
            lagged[0] = True
        return full._replace(own=own, lag=lag, lagged=lagged)

    def _full_pencil(self) -> Pencil:
        return self.target.kind.pencil(self.w, self.full, self.metric)

    def _pencil(self) -> Pencil:
        return self.folded(self.full_pencil)

    def folded(self, pencil: Pencil) -> Pencil:
        """From a pencil of ``full`` to that of ``regression``."""
        return folded_pencil(pencil, self.dynamics) if self.dynamics.size else pencil

    def _log_det(self) -> float:
        return self.target.kind.log_det(self.w, self.rho) if self.declared.power else 0.0

    def _squared_error(self) -> float:
        return squared_error(self.pencil, self.rho, self.coefs)

    def _log_weights(self) -> float:
        weights, steady = self.declared_metric.weights, self.declared_metric.steady
        return (
            weights.shape[1] * np.log(weights[:, 0]).sum()
            if steady
            else np.log(self.target.of_equations(weights)).sum()
        )

    @property
    def all_coefs(self) -> Array:
        """Of the columns of ``declared`` and ``full``."""
        return np.concatenate([self.coefs, self.dynamics])

    def _weights(self) -> Array:
        return self.declared_metric.weights

    def likelihood(self, inverse_temperature: float) -> Likelihood:
        given = Parameters(self.coefs, self.rho, self.precision, inverse_temperature)
        found = likelihood_of(
            self.w, self.regression, self.metric, self.slope_prior, given, self.target.kind.followers
        )
        return found._replace(load_power=0.0) if self.target.reading.volume_ignores_graph else found

    def marginals(self, rhos: Array, inverse_temperature: float) -> Array:
        """The log target at each rho, with the slopes integrated out and the Jacobian left out."""
        values = marginals(self.pencil, rhos, self.precision, inverse_temperature, self.slope_prior)
        if self.dynamics.size:
            values += inverse_temperature * self.target.feedback_term(rhos, self.dynamics, self.w)
        return values

    def dynamic_marginals(self, rhos: Array, dynamics: Array, inverse_temperature: float) -> Array:
        """The same, where each rho has its own row of ``dynamics``."""
        pencil = self._with_effects_prior(self.full_pencil, inverse_temperature)
        values = folded_marginals(
            pencil, rhos, dynamics, self.precision, inverse_temperature, self.declared_prior
        )
        return values + inverse_temperature * self.target.feedback_term(rhos, dynamics, self.w)

    def _with_effects_prior(self, pencil: Pencil, inverse_temperature: float) -> Pencil:
        return pencil

    def fit(self) -> float:
        """What the inverse temperature multiplies: the log likelihood less ``untempered_term``."""
        return self.declared.power * self.log_det + self.fit_without_jacobian()

    def fit_without_jacobian(self) -> float:
        feedback = float(self.target.feedback_term(self.rho, self.dynamics, self.w))
        return feedback + self._error_fit() - self.stand_in

    def _error_fit(self) -> float:
        free_cells = self.target.free_cells
        value = error_fit(self.pencil, self.rho, self.precision, self.squared_error, free_cells)
        return value + free_cells * self.log_weights / self.target.cells / 2

    def precision_power(self, inverse_temperature: Any) -> Any:
        """The power of ``precision`` in the target."""
        return inverse_temperature * self.target.free_cells / 2

    def weight_power(self, inverse_temperature: float) -> float:
        """The power of one cell's weight in the target, given the fixed effects."""
        free = self.target.free_cells / self.target.cells
        return (inverse_temperature * free + 1 - free) / 2

    def residuals(self, regression: Regression) -> Array:
        """The likelihood's own residual, as (unit, time), for the columns of ``declared`` or ``full``."""
        coefs, y = self.all_coefs, regression.source
        lag = combined(coefs, regression.lag) if regression.lagged.any() else 0.0
        given = Inputs(self.w, self.rho, y - combined(coefs, regression.own), lag, None, y, None)
        e = self.target.static_form.residual(y, given, self.target.kind.lag)
        return e + self.rho * regression.level - regression.shocks

    def reach(self, columns: Array) -> Array:
        """What (unit, column) parts of the mean take from the residual."""
        given = Inputs(self.w, self.rho, *[None] * 5)
        return self.target.form.loading(columns, given, self.target.kind.lag)

    def draw_errors(self, inverse_temperature: float, rng: np.random.Generator) -> Array:
        """The (unit, time) residuals, net of a draw of the fixed effects that are integrated out."""
        e, form = self.residuals(self.full), self.target.form
        (n, periods), h = e.shape, inverse_temperature * self.precision * self.weights[:, 0]
        if form.time_effects:
            a = self.reach(np.ones((n, 1)))[:, 0]
            effects = ((h * a) @ e + math.sqrt(h @ a**2) * rng.standard_normal(periods)) / (h @ a**2)
            e -= np.outer(a, effects - effects.mean() if form.unit_effects else effects)
        return self.less_unit_effects(e, inverse_temperature, rng)

    def less_unit_effects(self, e: Array, inverse_temperature: float, rng: np.random.Generator) -> Array:
        """Residuals net of a draw of any unit effects that are integrated out."""
        if not self.target.form.demeans:
            return e
        (n, periods), h = e.shape, inverse_temperature * self.precision * self.weights[:, 0]
        return e - (rng.standard_normal(n) / np.sqrt(periods * h))[:, None]

    def hold_all(self) -> None:
        """Let ``full`` and ``metric`` describe the model given the effects that are variables: here none."""
