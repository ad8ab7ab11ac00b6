"""How much effort a model with binary links needs, judged from short pilot chains.

The aim is an R-hat of 1.01 and link probabilities that differ by 0.15 between chains, within a few minutes on
two cores. Costs are counted from the sizes, not timed, so that a seed gives the same draws on a busy machine.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pymc_sw._guards import deferred_interrupt, one_blas_thread
from pymc_sw._typing import Array
from pymc_sw.custom_steps.blocks.links import effort_for
from pymc_sw.custom_steps.ladder import Population, schedule
from pymc_sw.custom_steps.reading import Reading
from pymc_sw.custom_steps.replica_exchange import HOTTEST, ReplicaExchange, make_ladder
from pymc_sw.inputs.messages import check_count
from pymc_sw.results.diagnosis import convergence
from pymc_sw.sampling.starts import dispersed_starts

_AIMED_RHAT, _AIMED_GAP, _DEFAULT_DRAWS = 1.01, 0.15, 1000
#: As many as a default run has chains, so that they meet the modes that those will.
_PILOTS = 4
#: The sweeps that each pilot discards and keeps at first, and the most that it may then add.
_PILOT_TUNE, _PILOT_KEPT, _PILOT_LONGEST = 300, 600, 3000
#: No stage of the pilots may take longer, since they run before the progress bar appears.
_STAGE_SECONDS = 30.0
#: A link whose probability differs by less is in, or out, for all pilots about as often as not.
_SAME_NETWORK = 0.45
#: Short pilots miss the modes that a chain visits once in thousands of sweeps, so their estimate is raised.
_MARGIN = 5
#: A default run lasts about 2,700 draws on each of two cores, so this keeps a plain one to a minute. A
#: tempered one may take twice as long.
_DRAW_SECONDS = 0.02
#: Updates for each draw beyond which small graphs, for which time is no limit, gain nothing that is stored.
_MOST_UPDATES = 70
#: The inverse temperatures to try as the hot end, each about 0.7 times the last.
_HOT_ENDS = (0.65, 0.45, HOTTEST, 0.25, 0.18, 0.12)
#: Each pair of rungs should reject about this share of exchanges: fewer rungs would stop the round trips, and
#: more would slow them.
_REJECTION = 0.6
_FEWEST_RUNGS, _MOST_RUNGS = 3, 40
#: Effects that are variables make an update this many times slower. They get as many sweeps all the same.
_EFFECTS_COST = 3
#: They also widen the log likelihood's spread. More rungs than this would leave few round trips.
_MOST_RUNGS_WITH_EFFECTS = 12


@dataclass(frozen=True)
class Plan:
    """The inverse temperatures, the sweeps for each draw, and the reason in words."""

    ladder: Array
    sweeps: int = 1
    reason: str = ""

    @property
    def plain(self) -> bool:
        return len(self.ladder) == self.sweeps == 1

    def __str__(self) -> str:
        rungs = len(self.ladder)
        ladder = (
            "one temperature" if rungs == 1 else f"{rungs} temperatures (inverse, 1 to {self.ladder[-1]:.2g})"
        )
        sweeps = "one sweep" if self.sweeps == 1 else f"{self.sweeps} sweeps"
        return f"{self.reason} Sampling with {ladder} and {sweeps} for each draw.".strip()


class _Size(NamedTuple):
    n: int
    periods: int
    symmetric: bool
    holds_effects: bool

    def seconds(self, rungs: int) -> float:
        """Roughly, one update of one replica on one core."""
        calls, rows = 1.5e-4, 3e-6 * self.n
        scan, inverse = (4e-8 + 3e-10 * self.periods) * self.n**2, 1e-10 * self.n**3
        pairs = 0 if self.symmetric else 5e-9 * effort_for(self.n, rungs).pairs * self.n**3
        return calls + rows + scan + inverse + pairs

    @property
    def pilot_sweeps(self) -> int:
        return int(_STAGE_SECONDS / _PILOTS / self.seconds(1) / (_EFFECTS_COST if self.holds_effects else 1))

    def most_sweeps(self, rungs: int) -> int:
        """For each draw."""
        updates = min(_DRAW_SECONDS * min(rungs, 2) / self.seconds(rungs), _MOST_UPDATES)
        return max(1, round(updates / len(schedule(rungs))))


class _Verdict(NamedTuple):
    """How the pilots compare over ``sweeps`` sweeps."""

    sweeps: int
    rhat: float
    #: The largest difference in a link's probability.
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
        return self.gap <= (0.7 if self.rhat <= 1.05 else _SAME_NETWORK)

    @property
    def sweeps_needed(self) -> float:
        """For each draw. The squared gap and R-hat - 1 both fall as one over the length of a run."""
        shortfall = max((min(self.gap, _SAME_NETWORK) / _AIMED_GAP) ** 2, (self.rhat - 1) / (_AIMED_RHAT - 1))
        return _MARGIN * shortfall * self.sweeps / _DEFAULT_DRAWS


def choose_plan(
    reading: Reading,
    temperatures: Any,
    sweeps: int | None,
    chains: int,
    rng: np.random.Generator,
    compile_kwargs: dict[str, Any] | None,
) -> Plan:
    """The plan that ``temperatures`` and ``sweeps`` ask for, with pilot chains deciding what is left open."""
    auto = isinstance(temperatures, str) and temperatures == "auto"
    ladder = make_ladder(1 if auto else temperatures)
    if sweeps is not None:
        check_count("sweeps", sweeps, 1)
    if not ReplicaExchange.claims(reading):
        if len(ladder) > 1 or (sweeps or 1) > 1:
            raise ValueError(
                "temperatures= and sweeps= apply only to a model whose W is an UnknownW, or an Adjacency "
                "that nothing else depends on. Leave them out."
            )
        return Plan(ladder)
    rules, periods = reading.op(reading.links).rules, reading.y.type.shape[0] if reading.y.ndim > 1 else 1
    size = _Size(rules.n, periods or 1, rules.symmetric, reading.holds_effects)
    if not auto:
        return Plan(ladder, sweeps or (size.most_sweeps(len(ladder)) if len(ladder) > 1 else 1))
    if chains == 1:
        return Plan(
            ladder, sweeps or 1, "One chain cannot be checked against another, so no pilot chains were run."
        )
    if size.pilot_sweeps < _PILOT_TUNE + _PILOT_KEPT:
        return Plan(
            ladder, sweeps or 1, f"Pilot chains and tempering would take too long with {size.n} units."
        )
    step = ReplicaExchange(temperatures=1, model=reading.model, rng=rng, compile_kwargs=compile_kwargs)
    plan = _from_pilots(step, size, rng)
    return Plan(plan.ladder, sweeps or plan.sweeps, plan.reason)


def _from_pilots(step: ReplicaExchange, size: _Size, rng: np.random.Generator) -> Plan:
    pilots = [step.populate(start) for start in dispersed_starts(step.reading, _PILOTS, None, rng)]
    verdict = _run(step, pilots, 1.0, _PILOT_TUNE, _PILOT_KEPT)
    if verdict.agree:
        return Plan(np.ones(1), 1, "Pilot chains from different starts agree.")
    rungs = _rungs_for(verdict.spread * math.log(1 / HOTTEST) / math.sqrt(math.pi))
    if size.holds_effects and not verdict.same_network and rungs > _MOST_RUNGS_WITH_EFFECTS:
        reason = f"Pilot chains disagree, and tempering would need about {rungs} temperatures."
        return Plan(np.ones(1), 2 * size.most_sweeps(1), reason)  # the time that tempering would get
    if verdict.gap > _SAME_NETWORK and not verdict.stuck:
        verdict = _run(step, pilots, 1.0, 0, min(_PILOT_LONGEST, size.pilot_sweeps))
    if verdict.same_network:
        sweeps = math.ceil(max(1, min(verdict.sweeps_needed, size.most_sweeps(1))))
        return Plan(np.ones(1), sweeps, "Pilot chains find the same network, but slowly.")
    ladder = _find_ladder(step, pilots, verdict)
    reason = f"Pilot chains found different networks (a link's probability differs by {verdict.gap:.2f})."
    return Plan(ladder, size.most_sweeps(len(ladder)), reason)


def _find_ladder(step: ReplicaExchange, pilots: list[Population], verdict: _Verdict) -> Array:
    """Heat the pilots until they mix. The barrier is the sum of the rejection rates along the way."""
    barrier, reached = 0.0, 1.0
    for hotter in _HOT_ENDS:
        colder, verdict = verdict, _run(step, pilots, hotter, _PILOT_TUNE // 3, _PILOT_KEPT)
        # Close rungs reject at their distance times the sd of the log likelihood, over sqrt(pi).
        barrier += (reached - hotter) * (colder.spread + verdict.spread) / 2 / math.sqrt(math.pi)
        reached = hotter
        # Pilots may agree merely because they share a basin, so the ladder never stops short of HOTTEST.
        if reached <= HOTTEST and verdict.same_network:
            break
    return make_ladder(min(_rungs_for(barrier), _MOST_RUNGS), reached)


def _rungs_for(barrier: float) -> int:
    return max(math.ceil(barrier / _REJECTION) + 1, _FEWEST_RUNGS)


def _run(
    step: ReplicaExchange, pilots: list[Population], inverse_temperature: float, tune: int, kept: int
) -> _Verdict:
    """Continue the pilots at one temperature, and compare about a hundred of their states."""
    stride, rho, links = max(kept // 100, 1), step.reading.rho, step.reading.graph.name
    traces, means = [], []
    for pilot in pilots:
        pilot.ladder, trace, total = np.array([inverse_temperature]), [], np.zeros(())
        for draw in range(-tune // stride, kept // stride):
            with deferred_interrupt(), one_blas_thread():
                fit, point = step.run(pilot, stride)["fit"], pilot.points[0]
            if draw >= 0:
                trace.append((fit, point[links].sum(), 0.0 if rho is None else point[rho.name]))
                total = total + point[links]
        traces.append(trace)
        means.append(total / len(trace))
    series = dict(zip(("fit", "links", "rho"), np.array(traces).transpose(2, 0, 1), strict=True))
    rhat = convergence(series)["r_hat"].fillna(1).max()
    return _Verdict(kept, rhat, np.ptp(means, axis=0).max(), series["fit"].std(1).mean())
