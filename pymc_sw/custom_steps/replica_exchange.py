"""Parallel tempering for models with binary links."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any, ClassVar

import numpy as np
from pymc.step_methods.compound import Competence, StepMethodState
from pymc.step_methods.state import dataclass_state

from pymc_sw._typing import Array, Point, Tensor
from pymc_sw.custom_steps.base import SpatialStep
from pymc_sw.custom_steps.naming import LINK_STATS, describe_w
from pymc_sw.custom_steps.population import Engine, Population, can_temper
from pymc_sw.custom_steps.reading import Reading
from pymc_sw.inputs.messages import check_count

HOTTEST = 0.35


@dataclass_state
class ReplicaState(StepMethodState):
    population: Population | None
    nuts_states: list[Any]
    tune: bool


class ReplicaExchange(SpatialStep):
    """Runs the whole model at several temperatures, and hands states down from the hot ones.

    >>> pm.sample(step=sw.ReplicaExchange(temperatures=10, sweeps=15))

    Replica ``r`` samples ``prior * likelihood ** ladder[r]``, and the first is the posterior. The step
    takes every variable of the model: links, Gaussian slopes, and rho and sigma under any prior move in
    compiled code, and the others by NUTS between its calls.

    Parameters
    ----------
    temperatures
        The number of replicas, or their inverse temperatures, falling from 1. Tuning moves the inner ones
        until all exchanges are rejected equally often.
    hottest
        The last inverse temperature, if ``temperatures`` is a number.
    sweeps
        Sweeps for each stored draw, and a third as many during tuning. A sweep updates every replica, and the
        coldest ones several times.
    nuts
        Options for that NUTS, such as ``{"target_accept": 0.95}``.
    """

    name = "replica_exchange"
    needs = (
        "a model with one spatial likelihood, whose W is an Adjacency that nothing else depends on, and with "
        "no other discrete variable"
    )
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
        nuts: dict[str, Any] | None = None,
        **kwargs: Any,
    ) -> None:
        self.ladder = make_ladder(temperatures, hottest)
        check_count("sweeps", sweeps, 1)
        super().__init__(vars, **kwargs)
        self.vars, self.sweeps = list(self.reading.values), int(sweeps)
        self.engine = Engine(self.conditional, nuts)
        self.start_chain()

    @staticmethod
    def claims(reading: Reading) -> Sequence[Tensor]:
        return reading.values if can_temper(reading) else []

    @classmethod
    def competence(cls, var: Tensor, has_grad: bool = False) -> Competence:
        return Competence.INCOMPATIBLE

    @property
    def nuts_states(self) -> list[Any]:
        return [nuts.sampling_state for nuts in self.engine.nuts]

    @nuts_states.setter
    def nuts_states(self, states: list[Any]) -> None:
        self.engine.make_nuts(len(states), self.reading.start, np.random.default_rng(0))
        for nuts, state in zip(self.engine.nuts, states, strict=True):
            nuts.sampling_state = state

    def start_chain(self) -> None:
        super().start_chain()
        self.population: Population | None = None

    def update(self, point: Point) -> tuple[Point, dict[str, Any]]:
        if self.population is None:
            self.population = self.engine.populate(point, self.ladder, self.rng)
        self.population.points[self.population.at_rung[0]] = point
        sweeps = -(-self.sweeps // 3) if self.tune else self.sweeps
        stats = self.engine.advance(self.population, sweeps, self.tune, self.rng)
        return self.conditional.with_noise(self.population.cold, self.rng), stats | describe_w(self.reading)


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
