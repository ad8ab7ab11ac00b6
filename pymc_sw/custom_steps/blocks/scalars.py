"""Updates of a scalar under any prior, on a grid that moves, so that draws are continuous and exact.

Points laid evenly through the current value, at a random offset and spacing, are as likely to have been laid
from any one of them. A Gibbs draw among them therefore leaves the conditional as it is. They lie in the
variable's unbounded parameterisation, and the model's own graph gives their log prior.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from pymc_sw._typing import Array, Tensor
from pymc_sw.custom_steps.blocks.base import Block
from pymc_sw.custom_steps.graph_tools import over_grid
from pymc_sw.custom_steps.reading import Reading
from pymc_sw.custom_steps.replica import Replica
from pymc_sw.custom_steps.target import Target
from pymc_sw.kernels.grid import Choice, choose, overshooting
from pymc_sw.kernels.rho import RhoGrid, rho_gain, rho_proposal
from pymc_sw.kernels.wilson import draw_log_det

#: Evaluating a prior costs more than an update, so one lattice serves all updates of a draw. Each looks at a
#: window of it that is 19 standard deviations wide.
_LATTICE, _WINDOW, _POINTS_IN_SD = 256, 48, 2.5
#: rho and the number of links drift together, nearly twice as fast if rho overshoots its conditional mean.
#: That fails far out in a tail, so a few draws, and the first of tuning, go without.
_OVERSHOOT, _OVERSHOOT_CHANCE, _SETTLING = -0.85, 0.9, 30
_OFFSETS = np.arange(_LATTICE, dtype=float)


@dataclass
class Lattice:
    values: Array
    log_prior: Array
    #: What the likelihood takes at each point: rho, say.
    parts: Array
    position: int
    spacing: float
    #: Was the spacing the tuned one, up to a wobble?
    usual: bool
    #: The other variables of the prior, as they were when it was evaluated.
    given: list[Array]


class GridBlock(Block):
    """For the one scalar behind a part of the replica."""

    part: ClassVar[str]
    window: ClassVar[int] = _WINDOW

    def __init__(self, reading: Reading, values: list[Tensor], compile_kwargs: dict[str, Any]) -> None:
        super().__init__(reading, values, compile_kwargs)
        (value,), log_prior = values, reading.log_prior(*values)
        self.name, self.others = value.name, [other.name for other in reading.parents(log_prior) - {value}]
        self.on_grid = over_grid([log_prior, self.graph()], values, reading.values)

    def graph(self) -> Tensor:
        raise NotImplementedError

    def log_likelihood(self, replica: Replica, parts: Array, inverse_temperature: float) -> Array:
        raise NotImplementedError

    def start_chain(self, target: Target, rungs: int) -> None:
        self.on_grid.refresh()
        # A given W has one sweep to a draw.
        self.size = self.window if self.reading.graph is None else _LATTICE
        self.tuning = {"spread": 0.3, "updates": 0}

    def update(self, replica: Replica, inverse_temperature: float, rng: np.random.Generator) -> float:
        lattice = self.lattice(replica, rng)
        first = lattice.position - int(rng.random() * self.window) if self.size > self.window else 0
        window = slice(max(first, 0), first + self.window)
        parts, current = lattice.parts[window], lattice.position - window.start
        logp = lattice.log_prior[window] + self.log_likelihood(replica, parts, inverse_temperature)
        choice, known = self.choose(replica, parts, logp, current, inverse_temperature, rng)
        if not math.isfinite(choice.log_total):
            raise ValueError(f"{self.part} has no density near its current value. Check its start and prior.")
        if self.tune and lattice.usual:
            # At an end of the window the mass lies beyond it, and the spread within it says nothing.
            beyond = choice.position in (0, len(parts) - 1) and abs(choice.position - current) > 4
            points = 2 * _POINTS_IN_SD if beyond else max(choice.spread, 0.5)
            spread = points * lattice.spacing * math.sqrt(inverse_temperature)
            self.adapt(math.log(spread / self.tuning["spread"]))
        if choice.position != current:
            lattice.position = window.start + choice.position
            known[self.part] = float(parts[choice.position])
            replica.put(self.name, np.asarray(lattice.values[lattice.position]), **known)
        return choice.position != current

    def choose(
        self,
        replica: Replica,
        parts: Array,
        logp: Array,
        current: int,
        inverse_temperature: float,
        rng: np.random.Generator,
    ) -> tuple[Choice, dict[str, Any]]:
        """The next point, and the replica's other parts that are known there."""
        return choose(logp, rng.random()), {}

    def adapt(self, log_change: float) -> None:
        self.tuning["updates"] += 1
        spread = self.tuning["spread"] * math.exp(log_change / math.sqrt(self.tuning["updates"]))
        self.tuning["spread"] = min(max(spread, 1e-9), 10.0)

    def lattice(self, replica: Replica, rng: np.random.Generator) -> Lattice:
        lattice: Any = replica.notes.get(self)
        given = [replica.point[name] for name in self.others]
        moved = lattice is None or lattice.values[lattice.position] != replica.point[self.name]
        if moved or any(now is not then for now, then in zip(given, lattice.given, strict=True)):
            # Now and then a far wider or finer one, for a second mode or a spread that was not tuned.
            wobble, rare, offset = rng.random(3).tolist()
            usual, position = rare > 0.1, int(offset * self.size)
            spacing = self.tuning["spread"] / _POINTS_IN_SD * math.exp((wobble - 0.5) * (1 if usual else 7))
            values = replica.point[self.name] + spacing * (_OFFSETS[: self.size] - position)
            log_prior, parts = self.on_grid(replica.point | {self.name: values})
            lattice = replica.notes[self] = Lattice(values, log_prior, parts, position, spacing, usual, given)
        return lattice


class Rho(GridBlock):
    """With the slopes integrated out."""

    step, statistic, collapses, part = "griddy_gibbs", "rho_moved", True, "rho"

    @staticmethod
    def claims(reading: Reading) -> Sequence[Tensor]:
        return [] if reading.rho is None else [reading.rho]

    def graph(self) -> Tensor:
        return self.reading.inputs.rho

    def log_likelihood(self, replica: Replica, parts: Array, inverse_temperature: float) -> Array:
        return replica.marginals(parts, inverse_temperature)

    def choose(
        self,
        replica: Replica,
        parts: Array,
        logp: Array,
        current: int,
        inverse_temperature: float,
        rng: np.random.Generator,
    ) -> tuple[Choice, dict[str, Any]]:
        correlation = 0.0 if replica.target.kind.tabulated else float(self.correlations(rng.random()))
        choice, known, _ = choose_rho(replica, parts, logp, current, inverse_temperature, rng, correlation)
        return choice, known

    def correlations(self, uniforms: Any) -> Any:
        """By how much updates overshoot."""
        settled = self.tuning["updates"] > _SETTLING or not self.tune
        return _OVERSHOOT * (uniforms < _OVERSHOOT_CHANCE * settled)


def choose_rho(
    replica: Replica,
    rhos: Array,
    logp: Array,
    current: int,
    inverse_temperature: float,
    rng: np.random.Generator,
    correlation: float = 0.0,
) -> tuple[Choice, dict[str, Any], Array]:
    """A point by ``logp`` and the Jacobian, the replica's parts that are known there, and the weights used.

    On an even grid the draw can overshoot by ``correlation``.
    """
    kind, power = replica.target.kind, inverse_temperature * replica.declared.power
    if not power or kind.tabulated:
        logp = logp + power * kind.log_det(replica.w, rhos) if power else logp
        return choose(logp, rng.random()), {}, logp

    if walker := kind.walker_at(inverse_temperature):
        logp = logp + power * draw_log_det(replica.w, replica.rho, walker, rng)(rhos)
        return _overshoot(logp, current, correlation, rng), {}, logp

    grid = RhoGrid(np.ascontiguousarray(rhos), logp, power, correlation)
    forward = rho_proposal(grid, replica.w, current, replica.log_det)
    proposed, log_total, spread = choose(forward, rng.random())
    spread /= math.sqrt(1 - correlation**2)
    if proposed != current and (log_det := kind.log_det(replica.w, rhos[proposed])) > -np.inf:
        gain = rho_gain(grid, replica.w, forward, (current, proposed), (replica.log_det, log_det))
        if gain + rng.standard_exponential() > 0:
            return Choice(proposed, log_total, spread), {"log_det": log_det}, forward
    return Choice(current, log_total, spread), {}, forward


def _overshoot(logp: Array, current: int, correlation: float, rng: np.random.Generator) -> Choice:
    forward = overshooting(logp, current, correlation)
    proposed, log_total, spread = choose(forward, rng.random())
    hastings = overshooting(logp, proposed, correlation)[current] - forward[proposed]
    kept = logp[proposed] - logp[current] + hastings + rng.standard_exponential() > 0
    return Choice(proposed if kept else current, log_total, spread / math.sqrt(1 - correlation**2))


class RhoWalk(Rho):
    """A random walk in place of the grid, tuned towards accepting 44% of its proposals."""

    step = "tuned_metropolis"

    def update(self, replica: Replica, inverse_temperature: float, rng: np.random.Generator) -> float:
        values = replica.point[self.name] + np.array([0, 2.4 * self.tuning["spread"] * rng.standard_normal()])
        log_prior, rhos = self.on_grid(replica.point | {self.name: values})
        before, after = log_prior + replica.marginals(rhos, inverse_temperature)
        kind, power, known = replica.target.kind, inverse_temperature * replica.declared.power, {}
        if walker := kind.walker_at(inverse_temperature):
            after += power * np.diff(draw_log_det(replica.w, replica.rho, walker, rng)(rhos))[0]
        elif power and after > -np.inf:
            known["log_det"] = kind.log_det(replica.w, rhos[1])
            after += power * (known["log_det"] - replica.log_det)
        chance = math.exp(min(0.0, after - before)) if after > -np.inf else 0.0
        if self.tune:
            self.adapt(2 * (chance - 0.44))
        if moved := rng.random() < chance:
            replica.put(self.name, np.asarray(values[1]), rho=float(rhos[1]), **known)
        return moved


class Scale(GridBlock):
    """The errors' common scale, under a prior that is not conjugate. A plain chain leaves it to NUTS."""

    step, part = "replica_exchange", "precision"

    @staticmethod
    def claims(reading: Reading) -> Sequence[Tensor]:
        if not reading.supported:
            return []
        precision, weights = reading.precision_and_weights
        excluded = {*reading.variances, *reading.parents(weights)}
        return [value for value in reading.driver(precision, "sigma") if value not in excluded]

    def graph(self) -> Tensor:
        return self.reading.precision_and_weights[0]

    def log_likelihood(self, replica: Replica, parts: Array, inverse_temperature: float) -> Array:
        power = replica.precision_power(inverse_temperature)
        error = inverse_temperature * replica.squared_error
        with np.errstate(all="ignore"):
            return power * np.log(parts) - parts * error / 2
