"""Copies of a point at a ladder of temperatures. A plain chain is a ladder of one rung."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from pymc_sw._typing import Array, Point
from pymc_sw.custom_steps.blocks import Block
from pymc_sw.custom_steps.crews import BlockCrew, crew_for
from pymc_sw.custom_steps.held import replica_at
from pymc_sw.custom_steps.replica import Replica
from pymc_sw.custom_steps.target import Target


@cache
def schedule(rungs: int) -> list[int]:
    """The rungs that one sweep visits in turn. The cold ones forget slowest, so they come up to six times."""
    visits = np.maximum(1, np.round(min(rungs, 6) * np.linspace(1, 0, rungs) ** 2.5))
    return np.repeat(np.arange(rungs), visits.astype(int)).tolist()


@dataclass
class Population:
    """One chain's state between draws. Lists are by rung, the coldest first."""

    #: The inverse temperatures.
    ladder: Array
    points: list[Point]
    #: Has the point touched the hot end since it last touched the cold one?
    returning: list[bool]
    #: Each pair's chance of rejecting an exchange, summed over the ``counted`` sweeps since the ladder moved.
    rejections: Array
    counted: int = 0
    sweeps: int = 0
    tuned: int = 0

    @classmethod
    def at(cls, point: Point, ladder: Array) -> "Population":
        rungs = len(ladder)
        return cls(np.array(ladder, float), [point] * rungs, [False] * rungs, np.zeros(rungs - 1))

    def advance(
        self,
        target: Target,
        blocks: Sequence[Block],
        sweeps: int,
        rng: np.random.Generator,
        cold_sweeps: int = 0,
    ) -> tuple[Replica, dict[str, Any]]:
        """Returns the cold replica, and the sums of its blocks' statistics and of the round trips.

        Each sweep is followed by ``cold_sweeps`` over the colder half of the ladder.
        """
        replicas, rungs = [replica_at(target, point) for point in self.points], schedule(len(self.ladder))
        crew = crew_for(replicas, blocks, sweeps * len(rungs), rng)
        if len(self.ladder) == 1:
            crew.update(rungs * sweeps, self.ladder)
        for _ in range(sweeps if len(self.ladder) > 1 else 0):
            crew.update(rungs, self.ladder)
            self.rejections += self._exchange(crew, len(self.ladder), rng)
            crew.totals["round_trips"] += self.returning[0]
            self.counted, self.returning[0], self.returning[-1] = self.counted + 1, False, True
            for _ in range(cold_sweeps):
                crew.update(schedule(half := -(-len(self.ladder) // 2)), self.ladder)
                self._exchange(crew, half, rng)
                crew.totals["round_trips"] += self.returning[0]
                self.returning[0] = False
        replicas = crew.finish(self.ladder)
        self.points = [replica.point for replica in replicas]
        return replicas[0], crew.totals

    def _exchange(self, crew: BlockCrew, rungs: int, rng: np.random.Generator) -> Array:
        """Among the first so many rungs. Returns each pair's chance of a rejection.

        Even and odd pairs take turns, so a replica keeps its direction until an exchange is rejected.
        """
        fits, order = crew.fits()[:rungs], np.arange(len(self.ladder))
        gains = (self.ladder[: rungs - 1] - self.ladder[1:rungs]) * (fits[1:] - fits[:-1])
        for rung in range(self.sweeps % 2, len(gains), 2):
            if gains[rung] + rng.standard_exponential() > 0:
                order[rung], order[rung + 1] = rung + 1, rung
        crew.reorder(order)
        self.sweeps, self.returning = self.sweeps + 1, [self.returning[rung] for rung in order]
        return 1 - np.exp(np.minimum(gains, 0))

    @property
    def exchange_rate(self) -> float:
        return 1 - self.rejections.mean() / self.counted if self.counted else math.nan

    def tune(self) -> None:
        """After 8, 16, 32... draws, move the inner rungs so that every pair rejects equally often."""
        self.tuned += 1
        if self.counted and self.tuned >= 8 and self.tuned.bit_count() == 1:
            barrier = np.r_[0, np.cumsum(self.rejections / self.counted + 1e-3)]
            self.ladder = np.interp(np.linspace(0, barrier[-1], len(barrier)), barrier, self.ladder)
            self.rejections[:], self.counted = 0, 0
