"""How often ``sw.check`` raises an alarm on clean panels, and how often it finds each trouble.

    python benchmarks/check_alarms.py [clean | known | troubles | cured] [--sets 20] [--fits FOLDER]

Fits are short single chains without tempering, which miss more links than the default sampler does. The
check's thresholds were chosen on seeds below 1,000. ``--fits`` keeps the fits, and reuses those it finds.
"""

from typing import NamedTuple

import pymc_sw as sw


class Design(NamedTuple):
    family: str
    n: int
    periods: int
    rho: float
    fixed_effects: str | None = "both"
    neighbors: int = 3
    known: bool = False

    def __str__(self):
        kind = "known" if self.known else "estimated"
        return f"{self.family} n={self.n} T={self.periods} rho={self.rho} {self.fixed_effects} {kind}"


CLEAN = [
    Design("sar", 30, 100, 0.5),
    Design("sar", 30, 100, 0.0),
    Design("sar", 30, 100, 0.3),
    Design("sar", 30, 100, 0.8),
    Design("sar", 30, 20, 0.5, None),
    Design("sar", 30, 10, 0.8, "unit"),
    Design("sar", 10, 25, 0.5, None, 2),
    Design("sar", 12, 200, 0.6, "time", 4),
    Design("sar", 60, 5, 0.6),
    Design("sar", 100, 30, 0.6, "unit", 5),
    Design("sdm", 48, 40, 0.6, "both", 4),
    Design("sem", 30, 50, 0.6, "unit"),
    Design("sdem", 20, 30, 0.4, "time"),
    Design("slx", 20, 30, 0.0, None),
]


def fit(design, seed, folder):
    """The model and a short fit."""
    family, effects = design.family, design.fixed_effects
    truth = sw.simulate(
        family,
        n=design.n,
        periods=design.periods,
        rho=design.rho,
        beta=(1.0,),
        sigma2=1.0,
        neighbors=design.neighbors,
        fixed_effects=effects,
        random_seed=seed,
    )
    W = truth.weights if design.known else sw.UnknownW()
    model = getattr(sw, family)(truth.formula, truth.data, W, unit="unit", time="time", fixed_effects=effects)
    quiet = {"progressbar": False, "quiet": True, "compute_convergence_checks": False}
    return model, sw.sample(model, 150, 150, 1, 1, seed, temperatures=1, log_likelihood=False, **quiet)
