"""Copies of a point at a ladder of temperatures. A plain chain is a ladder of one rung."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from pymc_sw._typing import Array, Point
from pymc_sw.custom_steps.blocks import Block
from pymc_sw.custom_steps.held import replica_at
from pymc_sw.custom_steps.replica import Replica
from pymc_sw.custom_steps.target import Target

#: Occasional blocks run at a rung's first visit in each draw, and then once in this many.
_OCCASION = 4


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
        self, target: Target, blocks: Sequence[Block], sweeps: int, rng: np.random.Generator
    ) -> tuple[Replica, dict[str, Any]]:
        """Returns the cold replica, and the sums of its blocks' statistics and of the round trips."""
        replicas, ladder = [replica_at(target, point) for point in self.points], self.ladder.tolist()
        totals: dict[str, Any] = Counter()
        frequent, visits = [block for block in blocks if not block.occasional], [0] * len(ladder)
        for _ in range(sweeps):
            for rung in schedule(len(ladder)):
                due, visits[rung] = visits[rung] % _OCCASION == 0, visits[rung] + 1
                for block in blocks if due else frequent:
                    result = block.update(replicas[rung], ladder[rung], rng)
                    if block.statistic and not rung:
                        totals[block.statistic] += result
            if len(ladder) > 1:
                totals["round_trips"] += self._exchange(replicas, rng)
        self.points = [replica.point for replica in replicas]
        return replicas[0], totals

    def _exchange(self, replicas: list[Replica], rng: np.random.Generator) -> bool:
        """Returns whether a replica has completed a round trip.

        Even and odd pairs take turns, so a replica keeps its direction until an exchange is rejected.
        """
        gains = -np.diff(self.ladder) * np.diff([replica.fit() for replica in replicas])
        self.rejections += 1 - np.exp(np.minimum(gains, 0))
        for rung in range(self.sweeps % 2, len(gains), 2):
            if gains[rung] + rng.standard_exponential() > 0:
                pair = slice(rung, rung + 2)
                replicas[pair], self.returning[pair] = replicas[pair][::-1], self.returning[pair][::-1]
        self.sweeps, self.counted = self.sweeps + 1, self.counted + 1
        returned, self.returning[0], self.returning[-1] = self.returning[0], False, True
        return returned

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
