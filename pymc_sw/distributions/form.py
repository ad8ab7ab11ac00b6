"""The equations of the spatial likelihood, for arrays and tensors alike.

With ``m = phi y[t-1] + eta W y[t-1] + mu + W lagged_mu + effects`` and ``s = loadings @ factors[t]``:

    lag families:    y = rho W y + m + s + e
    error families:  y = m + u,  u = rho W u + s + e
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable

from pymc_sw._typing import Array, Dynamic, FixedEffects
from pymc_sw.distributions.changing import Absences, ChangingW
from pymc_sw.distributions.dummies import Dummies
from pymc_sw.distributions.gaps import ResponseGaps
from pymc_sw.distributions.incidental import GroupedTimeEffects, PanelEffects, ShortPanel, ShortSpells
from pymc_sw.distributions.operators import Operator, SparseW


class Inputs(NamedTuple):
    """The parameters of the likelihood, as tensors or as their values. Those that it lacks are None."""

    w: Any  # what the operator makes W from
    rho: Any
    mu: Any
    lagged_mu: Any
    sigma: Any  # (1,) or (unit,); (time, 1) or (time, unit) if it changes over time
    lagged_y: Any
    absorbed: Any
    phi: Any = None
    eta: Any = None
    initial_y: Any = None
    nu: Any = None
    factors: Any = None
    loadings: Any = None
    #: The fixed effects, where they are not integrated out. The unit effects are a part of ``s``.
    unit_effect: Any = None
    time_effect: Any = None
    random_effect: Any = None
    #: The values for the ``Form``'s gaps.
    y_missing: Any = None

    def present(self) -> dict[str, Any]:
        return {name: value for name, value in self._asdict().items() if value is not None}


#: The core dimensions of the inputs that a likelihood may lack.
OPTIONAL = {
    "phi": "()",
    "eta": "()",
    "initial_y": "(n)",
    "nu": "()",
    "factors": "(t,k)",
    "loadings": "(n,k)",
    "unit_effect": "(n)",
    "time_effect": "(t,g)",
    "random_effect": "(n)",
    "y_missing": "(m)",
}
#: Those that leave each period a draw of its own.
BY_PERIOD = ("nu", "y_missing")


@dataclass(frozen=True)
class Form:
    """Which member of the family a likelihood is."""

    operator: Operator
    error: bool
    #: Does rho multiply ``W y`` of the same period, so that the density has the factor ``|A|``?
    simultaneous: bool
    fixed_effects: FixedEffects
    #: How many periods ``lagged_y`` is behind y; 0 if there is none, or it is no shift of y.
    time_lag: int = 0
    #: The names of the ``OPTIONAL`` inputs that it has.
    options: tuple[str, ...] = ()
    #: Each unit's column of ``time_effect``; None if there is one for all.
    groups: tuple[int, ...] | None = None
    #: For a dynamic model: the shape of y, and a bound on the size of W's eigenvalues.
    shape: tuple[int, ...] = ()
    radius: float = 1.0
    #: Where y, ``initial_y`` and ``lagged_y`` are NaN. The equations take them as ``completed``.
    gaps: ResponseGaps | None = None
    #: For units that come and go. A cell without an equation has a residual that means nothing.
    absences: Absences | None = None

    @property
    def changes(self) -> bool:
        """Has each period its own W?"""
        return isinstance(self.operator, ChangingW)

    @property
    def counted(self) -> Array | None:
        """The (time, unit) cells that have an equation; None if all do."""
        return self.absences and self.absences.counted  # type: ignore[return-value]

    @property
    def filters_unit_effects(self) -> bool:
        """Is ``unit_effect`` part of an error family's mean? With one W, A times it is a part of ``s``."""
        return self.error and self.changes

    def jacobian_power(self, periods: Any) -> Any:
        """Unit effects cost one period. A W that changes has one determinant for all periods."""
        return 1 if self.changes else periods - int(self.unit_effects)

    @property
    def unit_effects(self) -> bool:
        return self.fixed_effects in ("unit", "both")

    @property
    def time_effects(self) -> bool:
        return self.fixed_effects in ("time", "both")

    @property
    def integrates(self) -> bool:
        """Is the residual Gaussian errors, but for any fixed effects, which are then integrated out?"""
        return set(self.options) <= {"phi", "eta", "initial_y", "y_missing"}

    @property
    def demeans(self) -> bool:
        """Are unit effects integrated out, so that every series is taken less its mean?"""
        return self.unit_effects and self.integrates

    @property
    def dynamic(self) -> Dynamic:
        return dynamic_of("phi" in self.options, "eta" in self.options)

    @property
    def ties_periods(self) -> bool:
        """Is the whole panel one draw?"""
        return bool(self.fixed_effects or self.changes or set(self.options) - set(BY_PERIOD))

    @property
    def divides_jacobian(self) -> bool:
        """Time effects remove the constant, an eigenvector of a known stochastic W, and its ``1 - rho``.

        In the error families that factor comes out of the integral over the effects by itself.
        """
        return (
            self._lags_time_effects and self.operator.stochastic and self.groups is None and not self.changes
        )

    @property
    def _lags_time_effects(self) -> bool:
        return self.time_effects and self.simultaneous and not self.error

    @cached_property
    def grouped_effects(self) -> GroupedTimeEffects | None:
        """What takes the place of that factor when the time effects are by group, or W changes."""
        if isinstance(self.operator, ChangingW):
            if self.error or not (self.simultaneous and self.fixed_effects):
                return None
            return PanelEffects(
                self.operator, Dummies(self.operator.counted, self.unit_effects, self._time_groups)
            )
        if not (self._lags_time_effects and self.groups and isinstance(self.operator, SparseW)):
            return None
        return GroupedTimeEffects(self.operator, np.array(self.groups))

    @property
    def _time_groups(self) -> Array | None:
        assert isinstance(self.operator, SparseW)
        return np.array(self.groups or [0] * self.operator.n) if self.time_effects else None

    @cached_property
    def short_panel(self) -> ShortPanel | None:
        """The term that frees phi and eta of the bias from flat unit effects."""
        if not (self.dynamic and self.unit_effects):
            return None
        if isinstance(self.operator, ChangingW):
            return ShortSpells(self.operator, self._time_groups)
        periods, n = self.shape
        return ShortPanel(
            self.operator, n, periods, np.array(self.groups) if self.groups else int(self.time_effects)
        )

    def feedback(self, rho: Any, phi: Any, eta: Any) -> tuple[Any, Any, Any]:
        """The coefficients of ``W y[t]``, ``y[t-1]`` and ``W y[t-1]``."""
        return 0 * rho if self.error else rho, 0.0 if phi is None else phi, 0.0 if eta is None else eta

    def is_stable(self, rho: Any, phi: Any, eta: Any) -> Any:
        """Does a shock die out? At an eigenvalue ``w`` it shrinks by ``(phi + eta w) / (1 - rho w)``.

        Over the disc that holds the eigenvalues, that ratio is largest at one of the two real ends.
        """
        (rho, phi, eta), end = self.feedback(rho, phi, eta), self.radius
        return (abs(phi + eta * end) < 1 - rho * end) & (abs(phi - eta * end) < 1 + rho * end)

    def completed(self, y: Any, given: Inputs) -> tuple[Any, Inputs]:
        """y and the inputs, with ``y_missing`` in their gaps, or 0 where a unit is absent."""
        if self.absences:
            return _zero_if_nan(y), self.with_history(given)
        return (y if self.gaps is None else self.gaps.y.fill(y, given.y_missing)), self.with_history(given)

    def with_history(self, given: Inputs) -> Inputs:
        """The inputs, with ``y_missing`` in the gaps of the earlier y that they hold."""
        if self.absences and self.dynamic:
            return given._replace(initial_y=_zero_if_nan(given.initial_y))
        if self.absences and self.time_lag:
            return given._replace(lagged_y=_zero_if_nan(given.lagged_y))
        if self.gaps and self.dynamic:
            return given._replace(initial_y=self.gaps.initial_y.fill(given.initial_y, given.y_missing))
        if self.gaps and self.time_lag:
            return given._replace(lagged_y=self.gaps.lagged_y.fill(given.lagged_y, given.y_missing))
        return given

    def previous(self, y: Any, given: Inputs) -> Any:
        """``y[t-1]``."""
        first = given.initial_y + 0 * y[..., :1, :]
        if isinstance(first, Variable):
            return pt.concatenate([first, y[..., :-1, :]], axis=-2)
        rest = np.broadcast_to(y[..., :-1, :], (*first.shape[:-2], y.shape[-2] - 1, y.shape[-1]))
        return np.concatenate([first, rest], axis=-2)

    def means(self, y: Any, given: Inputs) -> tuple[Any, Any]:
        """``mu`` and ``lagged_mu``, with the terms in ``y[t-1]``."""
        mu, lagged_mu = given.mu, given.lagged_mu
        if self.dynamic:
            previous = self.previous(y, given)
            mu = mu if given.phi is None else mu + given.phi * previous
            lagged_mu = lagged_mu if given.eta is None else lagged_mu + given.eta * previous
        return mu, lagged_mu

    def effects(self, given: Inputs) -> Any:
        """The effects that are inputs and no part of ``s``, as they add to ``mu``."""
        total = 0.0 if given.random_effect is None else given.random_effect
        if given.unit_effect is not None and self.filters_unit_effects:
            total = total + given.unit_effect
        if given.time_effect is None:
            return total
        return total + (given.time_effect[..., list(self.groups)] if self.groups else given.time_effect)

    def shocks(self, given: Inputs) -> Any:
        """``s``."""
        total = 0.0 if given.unit_effect is None or self.filters_unit_effects else given.unit_effect
        return total if given.factors is None else total + given.factors @ given.loadings.mT

    def residual(self, y: Any, given: Inputs, lag: Any) -> Any:
        """``e``, with any integrated effects still in it. ``lag`` is the operator's, numeric or symbolic."""
        mu, lagged_mu = self.means(y, given)
        u = _less(y - mu, self.effects(given))
        if not is_zero(lagged_mu):
            u = u - lag(given.w, lagged_mu)
        if not is_zero(given.rho):
            u = u - given.rho * lag(given.w, u if self.error else y if self.simultaneous else given.lagged_y)
        return _less(u, self.shocks(given))

    def draw_noise(self, given: Inputs, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        """``e``."""
        return given.sigma * (
            rng.standard_normal(shape) if given.nu is None else rng.standard_t(given.nu, shape)
        )

    def generate(self, given: Inputs, noise: Array) -> Array:
        """The y that these errors produce."""
        lag, solve = self.operator.lag, self.operator.solve
        mean = given.mu + given.absorbed + self.effects(given) + lag(given.w, given.lagged_mu)
        noise = noise + self.shocks(given)
        if not self.simultaneous:
            y = mean + given.rho * lag(given.w, given.lagged_y) + noise
        elif self.error:
            y = mean + solve(given.rho, given.w, noise)
        else:  # the initial value of a spell has a zero row, and reaches its neighbours
            y = solve(given.rho, given.w, self._or_given(mean + noise, absent=0.0))
        y = self._or_given(y)
        if not self.dynamic:
            return y
        return self.fed_forward(given, y, np.atleast_2d(given.initial_y), range(-1, y.shape[-2] - 1))

    def _or_given(self, y: Array, absent: float = np.nan) -> Array:
        """With the observed values in the cells that have no equation."""
        if self.absences is None:
            return y
        return np.where(self.absences.counted, y, np.nan_to_num(self.absences.y, nan=absent))

    def fed_forward(self, given: Inputs, y: Array, history: Array, sources: Iterable[int]) -> Array:
        """Add to each period of y what an earlier one hands on, through ``phi`` and ``eta`` or a time lag.

        Period t follows from the result's row ``sources[t]``, or if that is negative from ``history``'s.
        """
        rho, phi, eta = self.feedback(given.rho, given.phi, given.eta) if self.dynamic else (0, 0, given.rho)
        periods: list[Array] = []
        for t, source in enumerate(sources):
            earlier = history[..., [source], :] if source < 0 else periods[source]
            if t == 0 or self.changes:
                operator = self.operator.period(t)
                solve = operator.solver(rho, given.w) if np.any(rho) else np.asarray
            earlier = _zero_if_nan(earlier) if self.absences else earlier
            handed = phi * earlier + eta * operator.lag(given.w, earlier)
            periods.append(
                y[..., [t], :] + solve(handed if self.counted is None else handed * self.counted[t])
            )
        return np.concatenate(periods, axis=-2)

    def loading(self, ones: Any, inputs: Inputs, lag: Any) -> Any:
        """How a time effect reaches each unit's innovation."""
        return ones - inputs.rho * lag(inputs.w, ones) if self.error else ones


def dynamic_of(own: bool, neighbors: bool) -> Dynamic:
    return "both" if own and neighbors else "own" if own else "neighbors" if neighbors else None


def is_zero(value: Any) -> bool:
    data = value.data if isinstance(value, Constant) else value
    return isinstance(data, np.ndarray | float) and not np.any(data)


def _zero_if_nan(values: Any) -> Any:
    return pt.switch(pt.isnan(values), 0.0, values) if isinstance(values, Variable) else np.nan_to_num(values)


def _less(value: Any, part: Any) -> Any:
    return value if isinstance(part, float) else value - part
