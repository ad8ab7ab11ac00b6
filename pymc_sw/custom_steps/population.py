"""Copies of a model's point at a ladder of temperatures, and how they advance together."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.model.core import ValueGradFunction

from pymc_sw._typing import Array, Point, Tensor
from pymc_sw.custom_steps.binary_gibbs import check_start
from pymc_sw.custom_steps.conditional import Conditional
from pymc_sw.custom_steps.loading import load_kernels
from pymc_sw.custom_steps.reading import Reading
from pymc_sw.kernels.base import Effort
from pymc_sw.kernels.lattice import Lattice
from pymc_sw.kernels.replicas import Ensemble, run_replicas, schedule, stack_inputs

_LATTICE = 512
#: Beyond this many units the moves of pairs, which cost n^2 each, are left out.
_MOST_FOR_PAIRS = 48


@dataclass
class Population:
    """One chain's replicas and tuning. Rung ``r`` targets ``prior * likelihood ** ladder[r]``."""

    points: list[Point]
    ladder: Array
    at_rung: Array
    heading: Array
    #: Summed over the ``counted`` sweeps since the ladder last changed.
    rejections: Array
    counted: int = 0
    clock: int = 0
    tuned: int = 0
    spacing: dict[str, float] = field(default_factory=dict)

    @property
    def cold(self) -> Point:
        return self.points[self.at_rung[0]]

    def respace(self) -> None:
        """Move the inner rungs so that every pair rejects equally often."""
        barrier = np.r_[0, np.cumsum(self.rejections / self.counted + 1e-3)]
        self.ladder = np.interp(np.linspace(0, barrier[-1], len(barrier)), barrier, self.ladder)
        self.rejections[:], self.counted = 0, 0


def effort_for(n: int, rungs: int) -> Effort:
    """Setting up a row costs more than a pass over its links, so each set-up serves several.

    Moves of pairs repay their cost only where the posterior is rugged enough to need tempering.
    """
    rewirings = min(2 * n, 96)
    if rungs > 1 and n <= _MOST_FOR_PAIRS:
        return Effort(rewirings, passes=2, swaps=1, pairs=2)
    return Effort(rewirings, passes=3, swaps=3)


def can_temper(reading: Reading) -> bool:
    return reading.links is not None and all(
        v is reading.links or v.dtype == "float64" for v in reading.values
    )


class Engine:
    """The compiled loop moves links, Gaussian slopes, rho and a scalar sigma; NUTS moves the rest."""

    def __init__(self, conditional: Conditional, nuts: dict[str, Any] | None = None) -> None:
        self._nuts_options = nuts or {}
        reading = conditional.reading
        self.conditional, self.reading = conditional, reading
        self.name = reading.inputs.w.name
        load_kernels(links=True, replicas=True)
        found = {"rho": reading.rho, "sigma": reading.driver("sigma")}
        scalars = {key: v for key, v in found.items() if v is not None and v.ndim == 0}
        if reading.inputs.sigma.type.shape != (1,):
            scalars.pop("sigma", None)
        compiled = {reading.links, *reading.slopes, *scalars.values()}
        # A lattice holds a scalar's prior for a whole draw, so that prior must not move within the loop.
        self.scalars = {
            key: value
            for key, value in scalars.items()
            if all(reading.terms[factor][1] & compiled == {value} for factor in reading.prior_terms(value))
        }
        graphs = {"rho": reading.inputs.rho, "sigma": reading.inputs.sigma[0]}
        self._grids = {key: conditional.grid(value, graphs[key]) for key, value in self.scalars.items()}
        taken = {reading.links, *reading.slopes, *reading.noise, *self.scalars.values()}
        self.rest = [value for value in reading.values if value not in taken]
        self._tempered = any(reading.feeds(value) for value in self.rest)
        self._logp = self._compile_logp() if self.rest else None
        #: One for each rung of the current population.
        self.nuts: list[pm.NUTS] = []

    def _compile_logp(self) -> ValueGradFunction:
        reading = self.reading
        likelihood: Tensor = reading.terms[reading.likelihood][0] if self._tempered else pt.constant(0.0)
        given = {value: reading.start[value.name] for value in reading.values if value not in self.rest}
        logp = ValueGradFunction(
            [reading.log_prior(*self.rest), likelihood],
            self.rest,
            given,
            model=reading.model,
            initial_point=reading.start,
            ravel_inputs=True,
            on_unused_input="ignore",
            **(self.conditional.compile_kwargs or {}),
        )
        logp.set_extra_values(reading.start)
        return logp

    def populate(self, point: Point, ladder: Array, rng: np.random.Generator) -> Population:
        check_start(point, self.conditional)
        rungs = len(ladder)
        population = Population(
            [{name: np.array(value) for name, value in point.items()}] * rungs,
            np.array(ladder, dtype=float),
            np.arange(rungs),
            np.zeros(rungs, np.int64),
            np.zeros(rungs - 1),
            spacing=dict.fromkeys(self.scalars, 0.02),
        )
        self.make_nuts(rungs, point, rng)
        return population

    def make_nuts(self, rungs: int, point: Point, rng: np.random.Generator) -> None:
        options = {"model": self.reading.model, "logp_dlogp_func": self._logp, "initial_point": point}
        options |= self._nuts_options
        self.nuts = [pm.NUTS(self.rest, rng=child, **options) for child in rng.spawn(rungs * bool(self.rest))]

    def advance(
        self, population: Population, sweeps: int, tune: bool, rng: np.random.Generator
    ) -> dict[str, Any]:
        """Run ``sweeps`` sweeps of every replica, and return statistics of the coldest rung."""
        # NUTS moves only between calls of the loop, so where it is cheap the sweeps are split up.
        rounds = max(1, min(sweeps, 8 // len(population.ladder))) if self.rest else 1
        stats = {"round_trips": 0, "link_moves": 0, "diverging": False}
        for part in np.array_split(np.arange(sweeps), rounds):
            trips, moves, log_likelihood = self._sweep(population, len(part), tune, rng)
            stats["round_trips"] += trips
            stats["link_moves"] += moves
            stats["diverging"] |= self._move_rest(population, tune)
        rejected = population.rejections.mean() / population.counted if len(population.ladder) > 1 else np.nan
        if tune:
            population.tuned += 1
            if population.tuned >= 8 and population.tuned.bit_count() == 1:
                population.respace()
        return {**stats, "exchange_rate": 1 - rejected, "fit": log_likelihood}

    def _sweep(
        self, population: Population, sweeps: int, tune: bool, rng: np.random.Generator
    ) -> tuple[int, int, float]:
        conditional, points = self.conditional, population.points
        states = [conditional.at(point) for point in points]
        priors = [conditional.link_prior(point) for point in points]
        inputs = stack_inputs([state.like for state in states], [state.slopes for state in states], priors)
        held = {"rho": [state.rho for state in states], "sigma": [state.scale for state in states]}
        lattices, grids = {}, {}
        for key, values in held.items():
            lattices[key], grids[key] = self._lattice(population, key, np.array(values), rng)
        omega, coefs = (
            np.stack([state.w for state in states]),
            np.stack([conditional.coefs(p) for p in points]),
        )
        ensemble = Ensemble(omega, coefs, population.at_rung, population.heading, np.zeros(len(points)))
        trips, moves = run_replicas(
            ensemble,
            population.ladder,
            schedule(len(points)),
            lattices["rho"],
            lattices["sigma"],
            *inputs,
            affinity=conditional.affinity(),
            clock=population.clock,
            sweeps=sweeps,
            effort=effort_for(omega.shape[1], len(points)),
            rejections=population.rejections,
            rng=rng,
        )
        population.clock += sweeps
        population.counted += sweeps
        population.points = [
            {**conditional.with_coefs(p, coefs[r]), self.name: omega[r]} for r, p in enumerate(points)
        ]
        for key, value in self.scalars.items():
            for r, point in enumerate(population.points):
                point[value.name] = np.asarray(grids[key][r, lattices[key].position[r]])
            accepted, made = lattices[key].tally
            if tune and made:
                change = np.exp((accepted - 0.44 * made) / (made + 2) / np.sqrt(1 + population.tuned / 10))
                population.spacing[key] = min(population.spacing[key] * change, 1.0)
        return trips, moves, ensemble.log_likelihood[population.at_rung[0]]

    def _lattice(
        self, population: Population, key: str, held: Array, rng: np.random.Generator
    ) -> tuple[Lattice, Array]:
        """The lattice of rho or of the error precision, and its points in terms of the value variable."""
        rungs = len(held)
        if key not in self.scalars:
            return Lattice(
                held[:, None].copy(), np.zeros((rungs, 1)), np.zeros(rungs, np.int64), np.zeros(2)
            ), held
        name, position = self.scalars[key].name, rng.integers(_LATTICE, size=rungs)
        spacing = population.spacing[key] * np.exp(rng.uniform(-0.4, 0.4))
        centres = np.array([point[name] for point in population.points])
        grid = centres[:, None] + spacing * (np.arange(_LATTICE) - position[:, None])
        log_prior, values = np.empty((2, rungs, _LATTICE))
        with np.errstate(all="ignore"):
            for r, point in enumerate(population.points):
                log_prior[r], values[r] = self._grids[key]({**point, name: grid[r]})
            if key == "sigma":
                log_prior[~(values > 0)], values = -np.inf, values**-2.0
        log_prior[~np.isfinite(log_prior) | ~np.isfinite(values)] = -np.inf
        return Lattice(values, log_prior, position, np.zeros(2)), grid

    def _move_rest(self, population: Population, tune: bool) -> bool:
        """One NUTS transition on each rung. Returns whether the coldest diverged."""
        if self._logp is None:
            return False
        diverged = []
        for rung, (r, nuts) in enumerate(zip(population.at_rung, self.nuts, strict=True)):
            nuts.tune = tune
            self._logp.set_weights(population.ladder[rung : rung + 1].copy())
            population.points[r], (stats,) = nuts.step(population.points[r])
            diverged.append(bool(stats["diverging"]))
        return diverged[0]
