"""Draws of the effects that are variables of the model: fixed and random effects, factors and loadings."""

from collections.abc import Sequence

import numpy as np

from pymc_sw._typing import Array, Tensor
from pymc_sw.custom_steps.blocks.base import Block
from pymc_sw.custom_steps.reading import Reading
from pymc_sw.custom_steps.replica import Replica
from pymc_sw.custom_steps.terms import UNIT_TERMS, gaussian_effects
from pymc_sw.kernels.effects import redraw, reshuffle
from pymc_sw.kernels.filtered import solve_filtered
from pymc_sw.kernels.stream import stream_from


class Hold(Block):
    """Sets the effects aside for the blocks that collapse, until ``Effects`` redraws them."""

    @classmethod
    def joins(cls, reading: Reading, collapse: bool) -> bool:
        return reading.holds_effects

    def update(self, replica: Replica, inverse_temperature: float, rng: np.random.Generator) -> None:
        replica.hold(inverse_temperature)


class Effects(Block):
    """All of ``gaussian_effects``: each unit's terms together, and then each period's."""

    collapses = True

    @staticmethod
    def claims(reading: Reading) -> Sequence[Tensor]:
        return list(gaussian_effects(reading).values())

    @classmethod
    def joins(cls, reading: Reading, collapse: bool) -> bool:
        return collapse and reading.holds_effects

    def update(self, replica: Replica, inverse_temperature: float, rng: np.random.Generator) -> None:
        terms, e, weights = replica.target.effects, replica.release(), replica.weights
        units, periods = replica.units, replica.periods
        precision, stream = inverse_temperature * replica.precision, stream_from(rng)
        if units.free.size:
            by_period = e.T.copy()
            redraw(units, periods.values, by_period, weights.T.copy(), precision, stream)
            e = by_period.T.copy()
        time = terms.rows.get("time_effect", slice(0))
        if not replica.target.form.filters_unit_effects:  # or else the time effects' reach differs by period
            units.values[time] = replica.reach(terms.members).T
        if terms.anchored:
            _anchor(replica, time, 1 - inverse_temperature, rng)
        if periods.free.size:
            redraw(periods, units.values, e, weights, precision, stream)
            reshuffle(units, periods, stream)
        if terms.sum_to_zero and not terms.mean_effects:
            means = periods.values[time].mean(1)
            periods.values[time] -= means[:, None]
            units.values[0] += means @ units.values[time]
        units.values[time] = 0.0

        found = {
            name: (units if name in UNIT_TERMS else periods).values[rows] for name, rows in terms.rows.items()
        }
        if terms.mean_effects:
            found |= _draw_in_mean(replica, e, periods.values[time], precision, rng)
        elif terms.draws_filtered:
            found["random_effect"] = _draw_filtered(replica, e, precision, rng)
            if "time_effect" in terms.variables:
                _shift_levels(replica, found["random_effect"][0], found["time_effect"], rng)
        for name, value in terms.variables.items():
            replica.put(value.name, terms.as_value(name, found[name]))
        replica.set(
            **{name: found[name].copy() for name in terms.variables}, units=units, periods=periods, errors=e
        )


def _anchor(replica: Replica, rows: slice, heat: float, rng: np.random.Generator) -> None:
    """Give the time effects the prior of ``anchor_precision``, which factorises given a draw of its mean."""
    periods = replica.periods
    periods.precision[rows] = precision = heat * replica.anchor
    if heat:
        shift = replica.centring.time_shift(replica.all_coefs, replica.rho)
        mean = (periods.values[rows] - shift).mean(1, keepdims=True)
        periods.mean[rows] = (
            shift + mean + rng.standard_normal(mean.shape) / np.sqrt(shift.shape[1] * precision)
        )


def _draw_filtered(replica: Replica, e: Array, precision: float, rng: np.random.Generator) -> Array:
    """An error family's random effects. Noise added to the data and to the prior makes their mode a draw."""
    (effects,), (mean, prior) = replica.random_effect, replica.prior_of("random_effect")
    weights, noise = precision * replica.weights.sum(1), rng.standard_normal((2, len(e)))
    scores = precision * (replica.weights * e).sum(1) + np.sqrt(weights) * noise[0]
    shift = prior * (mean - effects) + np.sqrt(prior) * noise[1]
    change = solve_filtered(replica.target.kind.rows(replica.w, replica.rho), weights, prior, scores, shift)
    e -= replica.reach(change[:, None])
    return (effects + change)[None]


def _draw_in_mean(
    replica: Replica, e: Array, time_effects: Array, precision: float, rng: np.random.Generator
) -> dict[str, Array]:
    """An error family's effects if W changes. It returns the units', and updates the others in place."""
    terms, joint = replica.target.effects, replica.target.effects.mean_effects
    assert joint is not None
    count, others = joint.dummies.unit.shape[1], np.zeros(joint.dummies.time.shape[1])
    effects = getattr(replica, terms.filtered)[0] if count else np.zeros(0)
    mean, prior = (part[:count] for part in replica.prior_of(terms.filtered))
    priors = np.append(prior / precision, others), np.append(mean - effects, others)
    noise = [
        rng.standard_normal(size) / np.sqrt(precision) for size in (replica.target.cells, len(priors[0]))
    ]
    change = joint.draw_change(e, replica.weights, replica.rho, priors, noise)
    effects = effects + change[:count]
    if len(others):
        time_effects += change[count:].reshape(time_effects.shape)
    if terms.sum_to_zero:
        effects += time_effects.mean(1)[terms.groups]
        time_effects -= time_effects.mean(1, keepdims=True)
    return {terms.filtered: effects[None]} if count else {}


def _shift_levels(replica: Replica, effects: Array, time_effects: Array, rng: np.random.Generator) -> None:
    """Move a level between each group's random effects and its time effects, which changes only the prior."""
    (mean, prior), members = replica.prior_of("random_effect"), replica.target.effects.members
    precision, pull = prior @ members, (prior * (mean - effects)) @ members
    if (precision > 0).all():
        levels = (pull + np.sqrt(precision) * rng.standard_normal(len(pull))) / precision
        effects += members @ levels
        time_effects -= levels[:, None]
