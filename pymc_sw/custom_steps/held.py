"""The state of a chain whose effects are variables of the model, or whose errors are Student's t."""

import math
from functools import partial
from typing import ClassVar

import numpy as np

from pymc_sw._typing import Array, Point
from pymc_sw.custom_steps.centring import Centring, centring_of, uneven_centring
from pymc_sw.custom_steps.replica import Replica
from pymc_sw.custom_steps.target import Target
from pymc_sw.custom_steps.terms import PERIOD_TERMS, UNIT_TERMS
from pymc_sw.kernels.effects import Side, absorbing
from pymc_sw.kernels.likelihood import Metric, Regression, SlopePrior
from pymc_sw.kernels.pencil import Pencil
from pymc_sw.kernels.student import student_log_likelihood

_EFFECTS = UNIT_TERMS + PERIOD_TERMS


class HeldReplica(Replica):
    """From ``hold`` to ``release``, ``full`` and ``metric`` describe the model for blocks that collapse.

    The units' own Gaussian terms are then integrated out, and the other effects are held net of the columns'
    means, so that they move along with rho and the slopes.
    """

    sources: ClassVar[dict[str, tuple[str, ...]]] = Replica.sources | {
        "units": (*UNIT_TERMS, *(f"{name}_prior" for name in UNIT_TERMS)),
        "periods": (*PERIOD_TERMS, "factors_prior"),
        "errors": ("declared", "w", "rho", "coefs", "dynamics", *_EFFECTS),
        "weights": ("declared_metric", "mixing"),
        "squared_error": ("errors", "weights"),
        "slope_prior": ("declared_prior", "effects_cross", "dynamics"),
    }

    #: The two sides of the effects' product. The time effects' reach is left at 0, since it follows from W.
    units: Side
    periods: Side
    errors: Array
    #: ``declared`` with guesses in its gaps, so that imputing them leaves the centring as it is.
    reference: Regression
    #: Student errors are Gaussian given a Gamma weight for each cell. A block draws them first in each sweep.
    mixing: Array | None = None
    #: Held random effects' prior is ``exp(-coefs' effects_cross coefs / 2)``.
    effects_cross: Array | None = None
    #: The time effects and filtered effects of units that go with the centred columns.
    _held_time: Array
    _held_units: Array

    def _side(self, names: tuple[str, ...], members: int, free: Array) -> Side:
        terms = self.target.effects
        values, mean, precision = np.zeros((3, terms.size, members))
        side = Side(values, mean, precision, free)
        for name, rows in terms.rows.items():
            if name in names:
                side.values[rows] = getattr(self, name)
                if f"{name}_prior" in terms.parts:
                    side.mean[rows], side.precision[rows] = getattr(self, f"{name}_prior")
            elif name in UNIT_TERMS[:2]:
                side.values[rows] = 1.0
        return side

    def _units(self) -> Side:
        return self._side(UNIT_TERMS, self.target.design.n, self.target.effects.free_units)

    def _periods(self) -> Side:
        return self._side(PERIOD_TERMS, self.target.design.periods, self.target.effects.free_periods)

    def _errors(self) -> Array:
        e = self.residuals(self.declared) - self.units.values.T @ self.periods.values
        terms = self.target.effects
        if terms.groups is not None:
            e -= self.reach(self.time_effect[terms.groups])
        return e - self.reach(getattr(self, terms.filtered).T.copy()) if terms.filtered else e

    def _weights(self) -> Array:
        weights = self.declared_metric.weights
        return weights if self.mixing is None else weights * self.mixing

    def _squared_error(self) -> float:
        return float(np.vdot(self.weights * self.errors, self.errors))

    def _slope_prior(self) -> SlopePrior:
        if self.effects_cross is None:
            return self.declared_prior
        size, prior = self.target.design.size, self.declared_prior
        cross = self.effects_cross[1:size]
        shift = cross[:, 0] + cross[:, size:] @ self.dynamics
        return SlopePrior(prior.precision + cross[:, 1:size], prior.shift - shift)

    def _with_effects_prior(self, pencil: Pencil, inverse_temperature: float) -> Pencil:
        if self.effects_cross is None:
            return pencil
        square = pencil.square.copy()
        square[0] += self.effects_cross / (inverse_temperature * self.precision)
        return pencil._replace(square=square)

    def prior_of(self, name: str) -> tuple[Array, Array]:
        """The mean and the precision of each entry of an effect with one term."""
        zeros = np.zeros(self.target.design.n)
        mean, precision = getattr(self, f"{name}_prior") if f"{name}_prior" in self.target.parts else (0, 0)
        return zeros + mean, zeros + precision

    @property
    def centring(self) -> Centring:
        """Kept by the target, since most models have one ``reference`` for all points."""
        terms, reference = self.target.effects, self.reference
        if terms.last_centred is None or terms.last_centred[0] is not reference:
            wanted = reference, terms.drawn_groups, terms.draws_filtered
            if terms.dummies is None:
                terms.last_centred = reference, centring_of(*wanted)
            else:
                terms.last_centred = (
                    reference,
                    uneven_centring(*wanted, terms.dummies, partial(self.target.kind.lag, self.w)),
                )
        return terms.last_centred[1]

    def hold(self, inverse_temperature: float) -> None:
        terms, centring, coefs = self.target.effects, self.centring, self.all_coefs
        centred, cross = centring.centred(self.declared), None
        own = centred.own
        if terms.groups is not None:
            self._held_time = self.centred_time_effects() if len(centring.level) else self.time_effect
            own[0] -= self._held_time[terms.groups]
        if terms.filtered:
            self._held_units = getattr(self, terms.filtered)[0] - coefs @ centring.unit_means
            own[0] -= self._held_units[:, None]
        if terms.draws_filtered:
            (mean, precision), columns = self.prior_of(terms.filtered), centring.unit_means.copy()
            columns[0] += self._held_units - mean
            cross = (columns * precision) @ columns.T

        units, periods, metric = self.units, self.periods, self._mixed_metric()
        if units.free.size:  # their prior means are a part of the shocks
            units.values[units.free] = units.mean[units.free]
            metric = absorbing(metric, units, periods, inverse_temperature * self.precision)
        full = centred._replace(shocks=units.values.T @ periods.values)
        self.set(full=full, metric=metric, effects_cross=cross)

    def hold_all(self) -> None:
        terms, own = self.target.effects, self.declared.own.copy()
        if terms.groups is not None:
            own[0] -= self.time_effect[terms.groups]
        if terms.filtered:
            own[0] -= getattr(self, terms.filtered).T
        shocks = self.units.values.T @ self.periods.values
        self.set(full=self.declared._replace(own=own, shocks=shocks), metric=self._mixed_metric())

    def _mixed_metric(self) -> Metric:
        metric = self.declared_metric
        return metric if self.mixing is None else metric._replace(weights=self.weights, steady=False)

    def release(self) -> Array:
        """Move the held effects to the new rho and slopes. Returns the errors, with ``units`` at means."""
        terms, centring = self.target.effects, self.centring
        if len(centring.level):
            shift = centring.time_shift(self.all_coefs, self.rho)
            self.periods.values[terms.rows["time_effect"]] = self._held_time + shift
        if terms.draws_filtered:
            setattr(self, terms.filtered, (self._held_units + self.all_coefs @ centring.unit_means)[None])
        return self.residuals(self.full)

    def centred_time_effects(self) -> Array:
        return self.time_effect - self.centring.time_shift(self.all_coefs, self.rho)

    def squares(self) -> Array:
        """The squares of the errors over their scales, without any Student weights."""
        return self.precision * self.declared_metric.weights * self.errors**2

    def _error_fit(self) -> float:
        value = (self.target.cells * math.log(self.precision) + self.log_weights) / 2
        if self.target.effects.anchored:
            deviations = self.centred_time_effects()
            value += (self.anchor * (deviations - deviations.mean(1, keepdims=True)) ** 2).sum() / 2
        if "nu" in self.target.parts:
            return (
                value
                + student_log_likelihood(self.target.of_equations(self.squares()), np.array([self.nu]))[0]
            )
        return value - self.precision * self.squared_error / 2

    def draw_errors(self, inverse_temperature: float, rng: np.random.Generator) -> Array:
        return self.errors


def replica_at(target: Target, point: Point) -> Replica:
    return (HeldReplica if target.reading.holds_effects else Replica)(target, point)
