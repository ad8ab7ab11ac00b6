"""The steps for rho. Both integrate out the slopes that have Gaussian priors, and redraw them."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from pymc.step_methods.compound import Competence, StepMethodState
from pymc.step_methods.state import dataclass_state

from pymc_sw._typing import Array, Point, Tensor
from pymc_sw.custom_steps.base import SpatialStep
from pymc_sw.custom_steps.conditional import State
from pymc_sw.custom_steps.reading import Reading
from pymc_sw.kernels.determinant import log_det_terms
from pymc_sw.kernels.draws import draw_slopes, pick
from pymc_sw.kernels.regression import Pencil

_POINTS = 64
_OFFSETS = np.arange(-_POINTS, _POINTS, dtype=float)


@dataclass_state
class RhoState(StepMethodState):
    spread: float
    tuned: int
    tune: bool


class _RhoStep(SpatialStep):
    """Works on rho's value variable, where its prior has no bounds, with a ``spread`` tuned to its scale."""

    _state_class = RhoState
    needs = "the one scalar behind the rho of a spatial likelihood whose W is given or an Adjacency"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"rho_moved": (np.bool_, [])}

    def __init__(self, vars: Any = None, **kwargs: Any) -> None:
        super().__init__(vars, **kwargs)
        self._prior = self.conditional.grid(self.vars[0], self.reading.inputs.rho)
        self.start_chain()

    @staticmethod
    def claims(reading: Reading) -> Sequence[Tensor]:
        return [] if reading.rho is None else [reading.rho]

    def start_chain(self) -> None:
        super().start_chain()
        self.spread, self.tuned = 0.3, 0

    def adapt(self, log_change: float) -> None:
        if self.tune:
            self.tuned += 1
            self.spread = float(np.clip(self.spread * np.exp(log_change / np.sqrt(self.tuned)), 1e-9, 10))

    def update(self, point: Point) -> tuple[Point, dict[str, Any]]:
        conditional, name = self.conditional, self.vars[0].name
        state = conditional.at(point)
        pencil = conditional.pencil(state)
        values, current = self.candidates(float(point[name]))
        log_prior, rhos = self._prior({**point, name: values})
        with np.errstate(invalid="ignore"):
            logp = np.fmax(log_prior + conditional.marginal(state, pencil, rhos), -np.inf)  # NaN gives way
        chosen = self.choose(state, values, rhos, logp, current)
        return self._moved(point, state, pencil, values[chosen], rhos[chosen]), {
            "rho_moved": chosen != current
        }

    def _moved(self, point: Point, state: State, pencil: Pencil, value: float, rho: float) -> Point:
        coefs = self.conditional.coefs(point)
        draw_slopes(pencil, rho, state.scale, state.slopes, coefs, self.rng)
        return {**self.conditional.with_coefs(point, coefs), self.vars[0].name: np.asarray(value)}

    def candidates(self, value: float) -> tuple[Array, int]:
        """Values to choose among, and the position of the current one."""
        raise NotImplementedError

    def choose(self, state: State, values: Array, rhos: Array, logp: Array, current: int) -> int:
        """The position of the next value, given each one's log density without the Jacobian."""
        raise NotImplementedError


class GriddyGibbs(_RhoStep):
    """Draws rho from its conditional on a grid that moves, so that draws are continuous and exact.

    >>> pm.sample(step=sw.GriddyGibbs([rho]))

    Each iteration lays an even grid through the current value, with a random spacing and offset, scaled
    during tuning to the conditional's width. Any prior and potential is evaluated on it from the model's
    graph. For an unknown W the grid uses an approximate ``log|A|``, and a Metropolis test with two
    factorisations corrects it.
    """

    name = "griddy_gibbs"

    def candidates(self, value: float) -> tuple[Array, int]:
        # Now and then a far wider or finer grid, for a second mode or a spread that was not tuned.
        wobble, rare, offset = self.rng.random(3).tolist()
        self._usual = rare > 0.1
        spacing = self.spread / 4 * math.exp((wobble - 0.5) * (1 if self._usual else 7))
        current = int(offset * _POINTS)
        return value + spacing * _OFFSETS[_POINTS - current : 2 * _POINTS - current], current

    def choose(self, state: State, values: Array, rhos: Array, logp: Array, current: int) -> int:
        jacobian = self.conditional.jacobian
        if self.reading.graph is None or not self.reading.form.simultaneous:
            return self._draw(values, logp + jacobian(state, rhos))[0]
        known, shape = (state.like.power * x for x in log_det_terms(state.w, rhos, state.like.standardize))

        def approximate(at: int) -> tuple[float, Array]:
            """The exact log density at one point, and a stand-in everywhere that agrees with it there."""
            exact = jacobian(state, rhos[at : at + 1])[0]
            factor = (exact - known[at]) / shape[at] if abs(shape[at]) > 1e-7 else 1.0
            stand_in = logp + known + factor * shape
            return logp[at] + exact, np.where(np.isfinite(stand_in), stand_in, -np.inf)

        with np.errstate(invalid="ignore"):
            here, forward = approximate(current)
            proposed, forward = self._draw(values, forward)
            if proposed == current:
                return current
            there, backward = approximate(proposed)
            gain = there - here + backward[current] - np.logaddexp.reduce(backward) - forward[proposed]
        return proposed if gain + self.rng.standard_exponential() > 0 else current

    def _draw(self, values: Array, logp: Array) -> tuple[int, Array]:
        """A position, and the normalised log probabilities that it was drawn with."""
        chosen, log_total, sd = pick(values, logp, self.rng.random())
        if not math.isfinite(log_total):
            raise ValueError("rho has no density near its current value. Check its starting value and prior.")
        if self.tune and self._usual:
            self.adapt(np.log(max(sd, (values[1] - values[0]) / 2) / self.spread))
        return chosen, logp - log_total


class TunedMetropolis(_RhoStep):
    """A random-walk alternative to ``GriddyGibbs``, tuned towards accepting 44% of its proposals.

    >>> sw.sample(model, step=sw.TunedMetropolis([model["rho"]], model=model))
    """

    name = "tuned_metropolis"

    @classmethod
    def competence(cls, var: Tensor, has_grad: bool = False) -> Competence:
        return Competence.INCOMPATIBLE

    def candidates(self, value: float) -> tuple[Array, int]:
        return np.array([value, value + 2.4 * self.spread * self.rng.standard_normal()]), 0

    def choose(self, state: State, values: Array, rhos: Array, logp: Array, current: int) -> int:
        logp = logp + self.conditional.jacobian(state, rhos)
        chance = np.exp(min(0.0, logp[1] - logp[0])) if logp[1] > -np.inf else 0.0
        self.adapt(2 * (chance - 0.44))
        return int(self.rng.random() < chance)
