"""Short chains from dispersed starts, and how they compare."""

from typing import NamedTuple

import numpy as np
from rich.progress import Progress

from pymc_sw._guards import deferred_interrupt, one_blas_thread
from pymc_sw._typing import Array, Point
from pymc_sw.custom_steps.ladder import Population
from pymc_sw.custom_steps.replica_exchange import ReplicaExchange
from pymc_sw.results.diagnosis import convergence
from pymc_sw.results.link_checks import tolerated_links
from pymc_sw.sampling.starts import dispersed_starts

#: As many as a default run has chains, so that they meet the modes that those will.
PILOTS = 4
#: A link whose probability differs by less is in, or out, for all pilots about as often as not.
SAME_NETWORK = 0.45
#: How many states of each pilot are compared.
_STATES = 150
#: The inverse temperature of a warm-up.
_MELTING = 0.65


class Verdict(NamedTuple):
    """How the pilots compare over ``sweeps`` sweeps."""

    sweeps: int
    #: The worst of the fit, the number of links, rho, and the coefficients of a link model.
    rhat: float
    ess: float
    #: The largest difference in a link's probability, beyond those that ``diagnose`` tolerates.
    gap: float
    #: The sd of the log likelihood, which sets how close neighbouring temperatures must be.
    spread: float

    @property
    def agree(self) -> bool:
        """Within the noise of runs this short."""
        return self.rhat <= 1.03 and self.gap <= 0.25

    @property
    def stuck(self) -> bool:
        """In modes that a longer run would not leave: a link never moved, and the summaries differ widely."""
        return self.gap >= 0.95 and self.rhat >= 1.3

    @property
    def same_network(self) -> bool:
        """Where the summaries agree, a wider gap is a few slow links, which more sweeps will cure."""
        return self.gap <= (0.9 if self.rhat <= 1.02 else 0.7 if self.rhat <= 1.05 else SAME_NETWORK)


class Pilots:
    """They share one step, and so its tuning."""

    def __init__(
        self, step: ReplicaExchange, progress: Progress, rng: np.random.Generator, melting_sweeps: int
    ) -> None:
        self.step, self.progress, self.melting_sweeps, reading = step, progress, melting_sweeps, step.reading
        starts = self.melted(dispersed_starts(reading, PILOTS, None, rng))
        self.chains = [step.populate(start) for start in starts]
        link_model = [v for v in reading.values if v in reading.parents(reading.parameters(reading.graph)[0])]
        self.watched = [v.name for v in [*reading.drivers("rho"), *link_model] if reading.size(v) <= 5]

    def melted(self, starts: list[Point]) -> list[Point]:
        """Each start after a short, hot run of its own.

        A random graph that meets the full likelihood at once can freeze in a mode of no weight. The starts
        stay independent, so chains still part where several modes matter.
        """
        points = []
        for start in self.progress.track(starts, description="Warming up"):
            chain = self.step.populate(start)
            chain.ladder = np.array([_MELTING])
            for _ in range(self.melting_sweeps // 4):
                self._advance(chain, 4)
            points.append(chain.points[0])
        return points

    def run(self, inverse_temperature: float, tune: int, kept: int) -> Verdict:
        """Continue them at one temperature."""
        stride, links = max(kept // _STATES, 1), self.step.reading.graph.name
        draws = range(-tune // stride, kept // stride)
        heat = f" at inverse temperature {inverse_temperature:g}" * (inverse_temperature < 1)
        task, traces, means = self.progress.add_task(f"Pilot chains{heat}", total=PILOTS * len(draws)), [], []
        for chain in self.chains:
            chain.ladder, trace, total = np.array([inverse_temperature]), [], np.zeros((), np.float32)
            for draw in draws:
                fit, point = self._advance(chain, stride), chain.points[0]
                if draw >= 0:
                    trace.append(self._summaries(fit, point))
                    total = total + point[links]
                self.progress.advance(task)
            traces.append(trace)
            means.append(total / len(trace))
        series: Array = np.array(traces).transpose(2, 0, 1)
        table = convergence({str(row): values for row, values in enumerate(series)})
        gap = np.sort(np.ptp(means, axis=0), axis=None)[-1 - tolerated_links(np.array(means))]
        ess = table["ess"].fillna(series[0].size).min()
        return Verdict(kept, table["r_hat"].fillna(1).max(), ess, float(gap), series[0].std(1).mean())

    def _advance(self, chain: Population, sweeps: int) -> float:
        """Returns the fit."""
        with deferred_interrupt(), one_blas_thread():
            return self.step.run(chain, sweeps)["fit"]

    def _summaries(self, fit: float, point: Point) -> Array:
        links = point[self.step.reading.graph.name].sum()
        return np.concatenate([[fit, links], *(point[name] for name in self.watched)], axis=None)
