"""How much effort a model with binary links needs, judged from short pilot chains.

Budgets are in modelled seconds, not measured ones, so that a seed gives the same draws on a busy machine.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pymc_sw._guards import deferred_interrupt, one_blas_thread
from pymc_sw._typing import Array
from pymc_sw.custom_steps.conditional import conditional_of
from pymc_sw.custom_steps.population import Engine, Population, can_temper, effort_for
from pymc_sw.custom_steps.reading import Reading
from pymc_sw.custom_steps.replica_exchange import HOTTEST, make_ladder
from pymc_sw.inputs.messages import check_count
from pymc_sw.kernels.replicas import schedule
from pymc_sw.results.diagnosis import convergence
from pymc_sw.sampling.starts import dispersed_starts

_PILOTS = 4
_STAGE_SECONDS = 30.0
_FIRST_STAGE = 900
_SAME_NETWORK = 0.45
_HEATS = (0.65, 0.45, 0.35, 0.25, 0.18, 0.12)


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
        heat = (
            "one temperature" if rungs == 1 else f"{rungs} temperatures (inverse, 1 to {self.ladder[-1]:.2g})"
        )
        sweeps = "one sweep" if self.sweeps == 1 else f"{self.sweeps} sweeps"
        return f"{self.reason} Sampling with {heat} and {sweeps} for each draw.".strip()


class _Size(NamedTuple):
    n: int
    periods: int
    symmetric: bool

    @property
    def seconds(self) -> float:
        """Roughly, one sweep of one replica on one core."""
        return 2e-5 + (5e-6 * self.n + 1.4e-7 * self.n**2) * (0.9 + self.periods / 200) + 2e-10 * self.n**3

    @property
    def pilot_sweeps(self) -> int:
        return int(_STAGE_SECONDS / _PILOTS / self.seconds)

    def sweeps(self, rungs: int, neighbors: float = 0) -> int:
        """How many fit in the budget for one draw, which grows with n up to 0.12 s."""
        budget = min(0.03 * (self.n / 27) ** 2, 0.03 * self.n / 27, 0.12)
        budget /= np.clip(1 + (neighbors - 5) / 10, 1, 2)  # dense rows accept more flips
        if effort_for(self.n, rungs).pairs and not self.symmetric:
            budget /= 1 + (self.n / 33) ** 2
        return max(1, round(budget / self.seconds / len(schedule(rungs))))


class _Verdict(NamedTuple):
    rhat: float
    gap: float
    #: The sd of the log likelihood, which sets how close neighbouring temperatures must be.
    spread: float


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
    if not can_temper(reading):
        if len(ladder) > 1 or (sweeps or 1) > 1:
            raise ValueError(
                "temperatures= and sweeps= apply only to a model whose W is an UnknownW, or an Adjacency "
                "that nothing else depends on. Leave them out."
            )
        return Plan(ladder)
    rules, periods = reading.op(reading.links).rules, reading.y.type.shape[0] if reading.y.ndim > 1 else 1
    size = _Size(rules.n, periods or 1, rules.symmetric)
    if not auto:
        return Plan(ladder, sweeps or (size.sweeps(len(ladder)) if len(ladder) > 1 else 1))
    if chains == 1:
        return Plan(
            ladder, sweeps or 1, "One chain cannot be checked against another, so no pilot chains were run."
        )
    if size.pilot_sweeps < _FIRST_STAGE:
        return Plan(
            ladder, sweeps or 1, f"Pilot chains and tempering would take too long with {size.n} units."
        )
    plan = _from_pilots(Engine(conditional_of(reading, compile_kwargs)), size, rng)
    return Plan(plan.ladder, sweeps or plan.sweeps, plan.reason)


def _from_pilots(engine: Engine, size: _Size, rng: np.random.Generator) -> Plan:
    one = np.ones(1)
    pilots = [
        engine.populate(start, one, rng) for start in dispersed_starts(engine.reading, _PILOTS, None, rng)
    ]
    length = _FIRST_STAGE * 2 // 3
    verdict = _run(engine, pilots, 1.0, _FIRST_STAGE - length, length, rng)
    if verdict.rhat <= 1.03 and verdict.gap <= 0.25:
        return Plan(one, 1, "Pilot chains from different starts agree.")
    if verdict.gap > _SAME_NETWORK and (verdict.gap < 0.95 or verdict.rhat < 1.3):  # slow, or stuck?
        length = min(3000, size.pilot_sweeps)
        verdict = _run(engine, pilots, 1.0, 0, length, rng)
    # Where the summaries agree, a wider gap is a few slow links, for which sweeps do as much as tempering.
    if verdict.gap <= (0.7 if verdict.rhat <= 1.05 else _SAME_NETWORK):
        # The squared gap and R-hat - 1 both fall as one over the length; aim at 0.15 and 1.01 in 1,000 draws.
        needed = length / 1000 * max((min(verdict.gap, _SAME_NETWORK) / 0.15) ** 2, (verdict.rhat - 1) / 0.01)
        # Short pilots miss the rarest modes, so on real data that estimate falls short several times over.
        sweeps = int(np.ceil(max(1, min(5 * needed, 0.6 * size.sweeps(1)))))
        return Plan(one, sweeps, "Pilot chains find the same network, but slowly.")

    reason = f"Pilot chains found different networks (a link's probability differs by {verdict.gap:.2f})."
    barrier, heat = 0.0, 1.0
    neighbors = float(np.mean([pilot.cold[engine.name].sum(1) for pilot in pilots]))
    for hotter in _HEATS:
        spread, verdict = verdict.spread, _run(engine, pilots, hotter, 100, 500, rng)
        barrier += (heat - hotter) * (spread + verdict.spread) / 2 / np.sqrt(np.pi)
        heat = hotter
        # Pilots may agree merely because they share a basin, so the ladder never stops short of HOTTEST.
        if heat <= HOTTEST and verdict.gap <= 0.6:
            break
    # The barrier is the sum of the rejection rates along the ladder; these rungs reject about 60%.
    rungs = int(np.clip(np.ceil(1.6 * barrier) + 1, 3, 40))
    return Plan(make_ladder(rungs, heat), size.sweeps(rungs, neighbors), reason)


def _run(
    engine: Engine, pilots: list[Population], heat: float, tune: int, kept: int, rng: np.random.Generator
) -> _Verdict:
    """Continue the pilots at one temperature, and compare them over ``kept`` sweeps."""
    stride, rho = max(4, kept // 100), engine.reading.rho
    traces, means = [], []
    for pilot in pilots:
        pilot.ladder, trace, total = np.array([heat]), [], np.zeros(())
        for draw in range(-tune // stride, kept // stride):
            with deferred_interrupt(), one_blas_thread():
                fit = engine.advance(pilot, stride, True, rng)["fit"]
            if draw >= 0:
                omega = pilot.cold[engine.name]
                trace.append((fit, omega.sum(), 0.0 if rho is None else pilot.cold[rho.name]))
                total = total + omega
        traces.append(trace)
        means.append(total / len(trace))
    series = dict(zip(("fit", "links", "rho"), np.array(traces).transpose(2, 0, 1), strict=True))
    rhat = convergence(series)["r_hat"].fillna(1).max()
    return _Verdict(rhat, np.ptp(means, axis=0).max(), series["fit"].std(1).mean())
