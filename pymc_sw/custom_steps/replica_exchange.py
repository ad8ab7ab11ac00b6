"""Parallel tempering for models with binary links."""

from collections import Counter
from collections.abc import Sequence
from numbers import Integral
from typing import Any, ClassVar

import numpy as np
from pymc.step_methods.compound import Competence
from pymc.step_methods.state import dataclass_state

from pymc_sw._typing import Array, Point, Tensor
from pymc_sw.custom_steps.base import ChainState, SpatialStep
from pymc_sw.custom_steps.blocks import Block
from pymc_sw.custom_steps.ladder import Population
from pymc_sw.custom_steps.logdet_choice import check_invertible
from pymc_sw.custom_steps.naming import LINK_STATS
from pymc_sw.custom_steps.reading import Reading
from pymc_sw.custom_steps.remainder import Remainder
from pymc_sw.custom_steps.steps import SpatialGibbs
from pymc_sw.inputs.messages import check_count

#: A ladder's hot end unless the data need a hotter one: where the modes of the real panels tried have merged.
HOTTEST = 0.35


@dataclass_state
class ReplicaState(ChainState):
    nuts_states: list[Any]


class ReplicaExchange(SpatialStep):
    """Runs the whole model at several temperatures, and hands states down from the hot ones.

    >>> pm.sample(step=sw.ReplicaExchange(temperatures=10, sweeps=15))

    Replica ``r`` samples ``prior * likelihood ** ladder[r]``, and the first is the posterior. The step
    takes every variable of the model. Those that the library's other steps take are updated in the same way
    on every rung, as is a scalar sigma under any prior; NUTS moves the rest between sweeps.

    Parameters
    ----------
    temperatures
        The number of replicas, or their inverse temperatures, falling from 1. Tuning moves the inner ones
        until all exchanges are rejected equally often.
    hottest
        The last inverse temperature, if ``temperatures`` is a number.
    sweeps
        Sweeps for each stored draw, and a sixth as many during tuning. A sweep updates every replica, and the
        coldest ones several times.
    cold_sweeps
        Further sweeps after each of those, over the colder half of the ladder alone, once tuning has ended.
    nuts
        Options for that NUTS, such as ``{"target_accept": 0.95}``.
    """

    name = "replica_exchange"
    needs = (
        "a model with one spatial likelihood, whose W is an Adjacency that nothing else depends on, and with "
        "no other discrete variable"
    )
    includes = SpatialGibbs.includes
    _state_class = ReplicaState
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        "round_trips": (np.int64, []),
        **LINK_STATS,
        "diverging": (np.bool_, []),
        "exchange_rate": (np.float64, []),
        "fit": (np.float64, []),
    }

    def __init__(
        self,
        vars: Any = None,
        *,
        temperatures: int | Sequence[float] = 10,
        hottest: float = HOTTEST,
        sweeps: int = 1,
        cold_sweeps: int = 0,
        nuts: dict[str, Any] | None = None,
        **kwargs: Any,
    ) -> None:
        self.ladder = make_ladder(temperatures, hottest)
        check_count("sweeps", sweeps, 1)
        check_count("cold_sweeps", cold_sweeps, 0)
        self.sweeps, self.cold_sweeps = int(sweeps), int(cold_sweeps)
        super().__init__(vars, **kwargs)
        taken = {value for block in self.blocks for value in block.values}
        rest = [value for value in self.vars if value not in taken]
        self.remainder = Remainder(self.reading, rest, nuts or {}, self.compile_kwargs) if rest else None

    @classmethod
    def claims(cls, reading: Reading) -> Sequence[Tensor]:
        discrete = reading.model.discrete_value_vars
        return reading.values if reading.links is not None and discrete == [reading.links] else []

    @classmethod
    def competence(cls, var: Tensor, has_grad: bool = False) -> Competence:
        return Competence.INCOMPATIBLE

    def _make_blocks(self) -> list[Block]:
        if len(self.ladder) > 1 and self.reading.form.simultaneous:
            check_invertible(self.reading.op(self.reading.graph).rules.n, "there are several temperatures")
        self.vars = list(self.reading.values)  # an exchange moves them all
        return super()._make_blocks()

    @property
    def nuts_states(self) -> list[Any]:
        return [nuts.sampling_state for nuts in self.remainder.samplers] if self.remainder else []

    @nuts_states.setter
    def nuts_states(self, states: list[Any]) -> None:
        if self.remainder:
            self.remainder.start_chain(len(states), self.target.start, np.random.default_rng(0))
            for nuts, state in zip(self.remainder.samplers, states, strict=True):
                nuts.sampling_state = state

    def populate(self, point: Point) -> Population:
        if self.remainder:
            self.remainder.start_chain(len(self.ladder), point, self.rng)
        return super().populate(point)

    def advance(self, population: Population) -> dict[str, Any]:
        return self.run(population, -(-self.sweeps // 6) if self.tune else self.sweeps)

    def run(self, population: Population, sweeps: int) -> dict[str, Any]:
        totals = Counter[str]()
        # NUTS costs about as much as a sweep on each rung, so a draw gets up to eight transitions in all.
        rounds = max(1, min(sweeps, 8 // len(self.ladder))) if self.remainder else 1
        for part in range(rounds):
            cold, found = self.sweep(
                population, (sweeps + part) // rounds, 0 if self.tune else self.cold_sweeps
            )
            totals.update(found)
            totals["diverging"] += bool(self.remainder and self.remainder.update(population, self.tune))
        alone = len(self.ladder) == 1 and self.target.kind.walker_at(population.ladder[0])
        fit = cold.fit_without_jacobian() if alone else cold.fit()  # forests never give log|A| itself
        stats = {"round_trips": 0, **totals, "exchange_rate": population.exchange_rate, "fit": fit}
        if self.tune:
            population.tune()
        return stats


def make_ladder(temperatures: Any, hottest: float = HOTTEST) -> Array:
    """Inverse temperatures from their number, or checked as given."""
    if isinstance(temperatures, Integral) and not isinstance(temperatures, bool) and int(temperatures) > 0:
        if not 0 < hottest < 1:
            raise ValueError(f"hottest is an inverse temperature between 0 and 1, not {hottest!r}.")
        return np.geomspace(1, hottest, int(temperatures))
    ladder = np.asarray(temperatures)
    numbers = ladder.ndim == 1 and ladder.size and ladder.dtype.kind in "fi"
    if not (numbers and ladder[0] == 1 and ladder[-1] > 0 and (np.diff(ladder) < 0).all()):
        raise ValueError(
            f"temperatures={temperatures!r} is not an option. Give 'auto' (to sample), a number of replicas "
            "from 1 up, or inverse temperatures that fall from 1 and stay above 0."
        )
    return ladder.astype(float)
