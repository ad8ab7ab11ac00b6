"""How much effort a model with binary links needs, judged from short pilot chains.

The aim is an R-hat of 1.01 and link probabilities that differ by 0.2 between chains, within a few minutes on
two cores. Costs are counted from the sizes, not timed, so that a seed gives the same draws on a busy machine.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from rich.progress import Progress

from pymc_sw._typing import Array, Point
from pymc_sw.custom_steps.blocks.links import effort_for
from pymc_sw.custom_steps.ladder import schedule
from pymc_sw.custom_steps.logdet_choice import choose_logdet
from pymc_sw.custom_steps.reading import Reading
from pymc_sw.custom_steps.replica_exchange import HOTTEST, ReplicaExchange, make_ladder
from pymc_sw.inputs.messages import check_count
from pymc_sw.sampling.pilots import PILOTS, SAME_NETWORK, Pilots, Verdict

#: With so many effective draws, R-hat is nearly always below 1.01.
_AIMED_ESS, _AIMED_GAP, _DEFAULT_DRAWS = 1000, 0.2, 1000
#: The sweeps that each pilot discards and keeps at first, and the most that it may then add.
_PILOT_TUNE, _PILOT_KEPT, _PILOT_LONGEST = 300, 600, 3000
#: No stage of the pilots may take longer. In a large network they are shortened to fit.
_STAGE_SECONDS = 30.0
#: Shorter pilots miss the links that flip rarely, so their gap counts as left after so many sweeps.
_TRUSTED = 3000
#: A default run lasts about 2,300 draws on each of two cores, so this keeps a plain one to a minute. A
#: tempered one may take twice as long.
_DRAW_SECONDS = 0.02
#: A network too large for pilots gets up to three sweeps, if that keeps the run to about five minutes.
#: They take twice as long as one, since tuning keeps to one.
_LARGE_SWEEPS, _LARGE_DRAW_SECONDS = 3, 0.08
#: Updates for each draw beyond which small graphs, for which time is no limit, gain nothing that is stored.
_MOST_UPDATES = 70
#: The inverse temperatures to try as the hot end, each about 0.7 times the last.
_HOT_ENDS = (0.65, 0.45, HOTTEST, 0.25, 0.18, 0.12)
#: Each pair of rungs should reject about this share of exchanges: fewer rungs would stop the round trips, and
#: more would slow them.
_REJECTION = 0.6
_FEWEST_RUNGS, _MOST_RUNGS = 3, 40
#: The hot half of a ladder finds the modes, and the colder half moves between those that matter. It gets this
#: many further sweeps, an even number so that the hot pairs still take turns.
_FEWEST_RUNGS_TO_HALVE, _COLD_SWEEPS = 6, 2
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
    cold_sweeps: int = 0
    #: The chains' starts after the same warm-up that the pilots had; empty if there was none.
    starts: list[Point] = field(default_factory=list)

    @property
    def plain(self) -> bool:
        return len(self.ladder) == self.sweeps == 1

    def __str__(self) -> str:
        rungs = len(self.ladder)
        ladder = (
            "one temperature" if rungs == 1 else f"{rungs} temperatures (inverse, 1 to {self.ladder[-1]:.2g})"
        )
        sweeps = "one sweep" if self.sweeps == 1 else f"{self.sweeps} sweeps"
        colder = f", and {self.sweeps * self.cold_sweeps} more of the colder half" * bool(self.cold_sweeps)
        return f"{self.reason} Sampling with {ladder} and {sweeps} for each draw{colder}.".strip()


class _Size(NamedTuple):
    n: int
    #: Of a row of candidates.
    width: int
    periods: int
    #: 0 under the inverse.
    forests: int
    symmetric: bool
    holds_effects: bool

    def seconds(self, rungs: int) -> float:
        """Roughly, one update of one replica on one core."""
        calls, rows = 1.5e-4, 3e-6 * self.n
        scan = (4e-8 + 3e-10 * self.periods) * self.n * self.width
        jacobian = 1e-7 * self.n * self.forests if self.forests and rungs == 1 else 1e-10 * self.n**3
        pairs = 0 if self.symmetric else 5e-9 * effort_for(self.n, rungs).pairs * self.n * self.width**2
        return calls + rows + scan + jacobian + pairs

    @property
    def pilot_sweeps(self) -> int:
        return int(_STAGE_SECONDS / PILOTS / self.seconds(1) / (_EFFECTS_COST if self.holds_effects else 1))

    @property
    def melting_sweeps(self) -> int:
        """None under forests, which cannot be heated."""
        return 0 if self.forests else min(_PILOT_TUNE // 2, self.pilot_sweeps // 6)

    def most_sweeps(self, rungs: int) -> int:
        """For each draw."""
        updates = min(_DRAW_SECONDS * min(rungs, 2) / self.seconds(rungs), _MOST_UPDATES)
        return max(1, round(updates / len(schedule(rungs))))


def _sweeps_needed(verdict: Verdict) -> float:
    """For each draw. The squared gap, and one over the effective draws, fall as one over a run's length."""
    for_links = max(verdict.sweeps, _TRUSTED) * (min(verdict.gap, SAME_NETWORK) / _AIMED_GAP) ** 2
    return max(for_links, verdict.sweeps * _AIMED_ESS / verdict.ess) / _DEFAULT_DRAWS


def choose_plan(
    reading: Reading,
    temperatures: Any,
    sweeps: int | None,
    starts: list[Point],
    rng: np.random.Generator,
    options: dict[str, Any],
) -> Plan:
    """The plan that ``temperatures`` and ``sweeps`` ask for, with pilot chains deciding what is left open.

    ``options`` are those of ``pm.sample``.
    """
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
    forests = choose_logdet(reading, reading.start).forests
    size = _Size(rules.n, rules.links.shape[1], periods or 1, forests, rules.symmetric, reading.holds_effects)
    if not auto:
        return Plan(ladder, sweeps or (size.most_sweeps(len(ladder)) if len(ladder) > 1 else 1))
    if len(starts) == 1:
        return Plan(
            ladder, sweeps or 1, "One chain cannot be checked against another, so no pilot chains were run."
        )
    if size.most_sweeps(1) == 1:
        affordable = max(1, min(int(_LARGE_DRAW_SECONDS / size.seconds(1)), _LARGE_SWEEPS))
        return Plan(ladder, sweeps or affordable, f"With {size.n:,} units there is no time for pilot chains.")
    step = ReplicaExchange(
        temperatures=1, model=reading.model, rng=rng, compile_kwargs=options.get("compile_kwargs")
    )
    with Progress(disable=not options.get("progressbar"), transient=True) as progress:
        pilots = Pilots(step, progress, rng, size.melting_sweeps)
        plan = _from_pilots(pilots, size)
        if len(plan.ladder) == 1 and options.get("initvals") is None:
            plan = replace(plan, starts=pilots.melted(starts))
    return plan if sweeps is None else replace(plan, sweeps=sweeps, cold_sweeps=0)


def _from_pilots(pilots: Pilots, size: _Size) -> Plan:
    share = min(1.0, size.pilot_sweeps / (_PILOT_TUNE + _PILOT_KEPT))
    verdict = pilots.run(1.0, math.ceil(share * _PILOT_TUNE), math.ceil(share * _PILOT_KEPT))
    if verdict.agree and _AIMED_ESS / verdict.ess * verdict.sweeps / _DEFAULT_DRAWS < 2:
        return Plan(np.ones(1), 1, "Pilot chains from different starts agree.")
    rungs = _rungs_for(verdict.spread * math.log(1 / HOTTEST) / math.sqrt(math.pi))
    too_long = rungs > (_MOST_RUNGS_WITH_EFFECTS if size.holds_effects else _MOST_RUNGS) or share < 1
    if too_long and not verdict.same_network:
        reason = f"Pilot chains disagree, and tempering would need about {rungs} temperatures."
        return Plan(np.ones(1), 2 * size.most_sweeps(1), reason)  # the time that tempering would get
    first_gap = verdict.gap
    if not (verdict.same_network or verdict.stuck):
        verdict = pilots.run(1.0, 0, min(_PILOT_LONGEST, size.pilot_sweeps))
    if verdict.same_network:
        needed = _sweeps_needed(verdict._replace(gap=max(first_gap, verdict.gap)))  # a slow link stays slow
        sweeps = math.ceil(max(1, min(needed, size.most_sweeps(1))))
        return Plan(np.ones(1), sweeps, "Pilot chains find the same network, but slowly.")
    ladder = _find_ladder(pilots, verdict)
    reason = f"Pilot chains found different networks (a link's probability differs by {verdict.gap:.2f})."
    if len(ladder) >= _FEWEST_RUNGS_TO_HALVE and size.most_sweeps(len(ladder)) > 1:
        return Plan(ladder, math.ceil(size.most_sweeps(len(ladder)) / 3), reason, _COLD_SWEEPS)
    return Plan(ladder, size.most_sweeps(len(ladder)), reason)


def _find_ladder(pilots: Pilots, verdict: Verdict) -> Array:
    """Heat the pilots until they mix. The barrier is the sum of the rejection rates along the way."""
    barrier, reached = 0.0, 1.0
    for hotter in _HOT_ENDS:
        colder, verdict = verdict, pilots.run(hotter, _PILOT_TUNE // 3, _PILOT_KEPT)
        # Close rungs reject at their distance times the sd of the log likelihood, over sqrt(pi).
        barrier += (reached - hotter) * (colder.spread + verdict.spread) / 2 / math.sqrt(math.pi)
        reached = hotter
        # Pilots may agree merely because they share a basin, so the ladder never stops short of HOTTEST.
        if reached <= HOTTEST and verdict.same_network:
            break
    return make_ladder(min(_rungs_for(barrier), _MOST_RUNGS), reached)


def _rungs_for(barrier: float) -> int:
    return max(math.ceil(barrier / _REJECTION) + 1, _FEWEST_RUNGS)
