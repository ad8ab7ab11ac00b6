"""How much effort a model with binary links needs, judged from short pilot chains.

Budgets are in modelled seconds, not measured ones, so that a seed gives the same draws on a busy machine.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pymc_sw._guards import deferred_interrupt, one_blas_thread
from pymc_sw._typing import Array
from pymc_sw.custom_steps.conditional import conditional_of
from pymc_sw.custom_steps.population import Engine, Population, can_temper
from pymc_sw.custom_steps.reading import Reading
from pymc_sw.custom_steps.replica_exchange import make_ladder
from pymc_sw.inputs.messages import check_count
from pymc_sw.kernels.replicas import schedule
from pymc_sw.results.diagnosis import convergence
from pymc_sw.sampling.starts import dispersed_starts

_PILOTS = 4
_STAGE_SECONDS = 30.0
_HEATS = (0.7, 0.5, 0.35, 0.25, 0.18, 0.12)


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
    n = reading.op(reading.links).rules.n
    if not auto:
        return Plan(ladder, sweeps or (_sweeps(n, len(ladder)) if len(ladder) > 1 else 1))
    if chains == 1:
        return Plan(
            ladder, sweeps or 1, "One chain cannot be checked against another, so no pilot chains were run."
        )
    if _affordable(n) < 1000:
        return Plan(ladder, sweeps or 1, f"Pilot chains and tempering would take too long with {n} units.")
    engine = Engine(conditional_of(reading, compile_kwargs))
    plan = _from_pilots(engine, n, rng)
    return Plan(plan.ladder, sweeps or plan.sweeps, plan.reason)


def _seconds(n: int) -> float:
    """Roughly, one sweep on one core."""
    return 1e-5 + 4.5e-6 * n + 1.3e-7 * n**2 + 2e-10 * n**3


def _affordable(n: int) -> int:
    return int(_STAGE_SECONDS / _PILOTS / _seconds(n))


def _sweeps(n: int, rungs: int) -> int:
    """The sweeps that fit in the budget for one draw, which grows with n up to 0.12 s."""
    budget = min(0.04 * (n / 27) ** 2, 0.04 * n / 27, 0.12)
    return max(1, round(budget / _seconds(n) / len(schedule(rungs))))


def _from_pilots(engine: Engine, n: int, rng: np.random.Generator) -> Plan:
    one = np.ones(1)
    pilots = [
        engine.populate(start, one, rng) for start in dispersed_starts(engine.reading, _PILOTS, None, rng)
    ]
    verdict = _run(engine, pilots, 1.0, 300, 700, rng)
    if verdict.rhat <= 1.03 and verdict.gap <= 0.25:
        return Plan(one, 1, "Pilot chains from different starts agree.")
    length = min(4000, _affordable(n))
    verdict = _run(engine, pilots, 1.0, 0, length, rng)
    if verdict.gap <= 0.45:
        # Both the squared gap and R-hat - 1 fall as one over the length; aim at 0.15 and 1.01 in 1,000 draws.
        needed = length / 1000 * max((verdict.gap / 0.15) ** 2, (verdict.rhat - 1) / 0.01)
        return Plan(
            one,
            int(np.clip(np.ceil(needed), 1, _sweeps(n, 1))),
            "Pilot chains find the same network, but slowly.",
        )

    reason = f"Pilot chains found different networks (a link's probability differs by {verdict.gap:.2f})."
    barrier, heat = 0.0, 1.0
    for hotter in _HEATS:
        spread, verdict = verdict.spread, _run(engine, pilots, hotter, 100, min(length, 1000), rng)
        barrier += (heat - hotter) * (spread + verdict.spread) / 2 / np.sqrt(np.pi)
        heat = hotter
        if verdict.rhat <= 1.1 and verdict.gap <= 0.3:
            break
    # Round trips are fastest for their cost when about half of all exchanges are rejected.
    rungs = int(np.clip(np.ceil(2 * barrier) + 1, 3, 40))
    return Plan(make_ladder(rungs, heat), _sweeps(n, rungs), reason)


def _run(
    engine: Engine, pilots: list[Population], heat: float, tune: int, kept: int, rng: np.random.Generator
) -> _Verdict:
    """Continue the pilots at one temperature, and compare them over ``kept`` sweeps."""
    stride, rho = max(5, kept // 200), engine.reading.rho
    traces, means = [], []
    for pilot in pilots:
        pilot.ladder, trace, total = np.array([heat]), [], 0.0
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
