"""NUTS on every rung, for the variables that no block takes."""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.model.core import ValueGradFunction

from pymc_sw._typing import Point, Tensor
from pymc_sw.custom_steps.ladder import Population
from pymc_sw.custom_steps.reading import Reading
from pymc_sw.custom_steps.terms import anchor_precision, gaussian_effects
from pymc_sw.distributions.flat_effects import FlatEffects


class Remainder:
    def __init__(
        self, reading: Reading, values: list[Tensor], options: dict[str, Any], compile_kwargs: dict[str, Any]
    ) -> None:
        self.reading, self.values, self.options = reading, values, options
        start, untempered, fit = reading.start, reading.log_prior(*values), pt.constant(0.0)
        if any(reading.feeds(value) for value in values):
            kept = untempered_term(reading)
            untempered, fit = untempered + kept, reading.logp([reading.likelihood]) - kept
        self.logp = ValueGradFunction(
            [untempered, fit],
            values,
            {value: start[value.name] for value in reading.values if value not in values},
            model=reading.model,
            initial_point=start,
            ravel_inputs=True,
            on_unused_input="ignore",
            **compile_kwargs,
        )
        self.logp.set_extra_values(start)
        #: One for each rung.
        self.samplers: list[pm.NUTS] = []

    def start_chain(self, rungs: int, point: Point, rng: np.random.Generator) -> None:
        options = {"model": self.reading.model, "logp_dlogp_func": self.logp, "initial_point": point}
        self.samplers = [
            pm.NUTS(self.values, rng=child, **options, **self.options) for child in rng.spawn(rungs)
        ]

    def update(self, population: Population, tune: bool) -> bool:
        """One transition on each rung. Returns whether the coldest diverged."""
        diverged = []
        for rung, nuts in enumerate(self.samplers):
            nuts.tune = tune
            self.logp.set_weights(population.ladder[rung : rung + 1].copy())
            population.points[rung], (stats,) = nuts.step(population.points[rung])
            diverged.append(bool(stats["diverging"]))
        return diverged[0]


def untempered_term(reading: Reading) -> Tensor:
    """A rung's log target is the log prior, plus this, plus b times the log likelihood less this."""
    return reading.stand_in + (_anchor(reading) if reading.holds_effects else _volume_ratio(reading))


def _anchor(reading: Reading) -> Tensor:
    """The log density that takes the likelihood's place as a rung gets hotter: see ``anchor_precision``."""
    form, given = reading.form, reading.inputs
    if form.changes or not (form.error and "time_effect" in gaussian_effects(reading)):
        return pt.constant(0.0)
    u = reading.at_guesses(reading.y - sum(form.means(reading.y, given)))
    members = np.eye(1 + max(form.groups))[list(form.groups)] if form.groups else pt.ones((u.shape[1], 1))
    deviations = given.time_effect - u @ (members / members.sum(0))
    return -(anchor_precision(reading) * (deviations - deviations.mean(0)) ** 2).sum() / 2


def _volume_ratio(reading: Reading) -> Tensor:
    """The part of the log likelihood that is not tempered: ``log(volume / |P|) / 2``.

    P is the precision of the fixed effects; ``kernels/likelihood.py`` defines the volume.
    """
    form, given, zeros = reading.form, reading.inputs, pt.zeros_like(reading.y, dtype="float64")
    if not form.fixed_effects or given.sigma.type.shape == (1,):
        return pt.constant(0.0)
    # At residuals of zero, the integral over the effects is (sum(log h) - log|P|) / 2.
    effects = FlatEffects(
        replace(form, options=()), given._replace(mu=zeros, lagged_mu=zeros, lagged_y=zeros), zeros
    )
    free_periods, n = zeros.shape[0] - int(form.unit_effects), zeros.shape[1]
    free_cells = free_periods * (n - int(form.time_effects))
    load = n * (1 - given.rho) ** 2 if reading.volume_ignores_graph else (effects.loading**2).sum()
    log_load = free_periods * int(form.time_effects) * pt.log(load)
    return effects.log_integral() + (log_load - free_cells * pt.log(effects.precision).mean()) / 2
