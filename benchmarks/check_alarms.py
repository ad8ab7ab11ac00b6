"""How often ``sw.check`` raises an alarm on models that are right, and how often it finds each trouble.

    python benchmarks/check_alarms.py [estimated given options troubles gaps] [--sets 20] [--fits FOLDER]

Fits are short single chains without tempering, which miss more links than the default sampler does. The
check's thresholds were chosen on seeds below 2,000, and the data here begin at that seed. ``--fits`` keeps
the fits, and reuses those it finds.
"""

import argparse
import pickle
import time
import warnings
import zlib
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd

import pymc_sw as sw

QUIET = {"progressbar": False, "quiet": True, "compute_convergence_checks": False, "log_likelihood": False}


@dataclass(frozen=True)
class Design:
    """The defaults are the test panel. ``truth`` goes to ``sw.simulate``."""

    family: str = "sar"
    n: int = 30
    periods: int = 100
    rho: float = 0.5
    fixed_effects: str | None = "both"
    neighbors: int = 3
    kind: str = "unknown"
    truth: dict = field(default_factory=dict)
    #: Does the model have the options that the truth needs?
    answered: bool = True
    #: How a fifth of y is hidden: "scattered", or in "runs" of half the periods.
    gaps: str = ""

    def __str__(self):
        sizes = f"{self.family} {self.kind} n={self.n} T={self.periods} rho={self.rho} {self.fixed_effects}"
        truth = [f"{name}={value}" for name, value in self.truth.items()]
        return " ".join([sizes, *truth, *[f"gaps={self.gaps}"] * bool(self.gaps)])


ESTIMATED = [
    Design(),
    Design(rho=0.0),
    Design(rho=0.3),
    Design(rho=0.8),
    Design("sar", 30, 20, 0.5, None),
    Design("sar", 30, 10, 0.8, "unit"),
    Design("sar", 10, 25, 0.5, None, 2),
    Design("sar", 12, 200, 0.6, "time", 4),
    Design("sar", 12, 200, 0.9, "time", 4),
    Design("sar", 30, 300, 0.7, "both", 8),
    Design("sar", 60, 20, 0.9, "both", 6),
    Design("sar", 60, 5, 0.6),
    Design("sar", 100, 30, 0.6, "unit", 5),
    Design("sar", 40, 40, 0.5, "both", 3, "symmetric"),
    Design("sdm", 48, 40, 0.6, "both", 4),
    Design("sem", 30, 50, 0.6, "unit"),
    Design("sdem", 20, 30, 0.4, "time"),
    Design("slx", 20, 30, 0.0, None),
]
GIVEN = [
    Design(kind="known"),
    Design("sar", 200, 1, 0.5, None, 5, "known"),
    Design("sar", 8, 6, 0.5, "both", 2, "known"),
    Design("sdm", 200, 5, 0.7, "both", 5, "known"),
    Design("sem", 48, 20, 0.8, "both", 4, "known"),
    Design("sdem", 100, 3, 0.4, "unit", 4, "known"),
    Design("slx", 15, 200, 0.0, "time", 3, "known"),
    Design("linear", 50, 10, 0.0, None, 3, "no"),
    Design("sar", 60, 10, 0.6, "both", 4, "convex"),
]
ALL = {"factors": 2, "phi": 0.3, "variances": "unit", "nu": 4}
TROUBLES = [
    Design(rho=0.0, truth={"factors": 2}),
    Design(rho=0.0, truth={"phi": 0.8}),
    Design(truth={"factors": 1}),
    Design(truth={"factors": 2}),
    Design(truth={"phi": 0.3}),
    Design(truth={"variances": "unit"}),
    Design(truth={"nu": 4}),
    Design(truth=ALL),
    Design(periods=20, truth=ALL),
    *(Design(periods=periods, rho=0.0, truth={"factors": 2}) for periods in (40, 20, 10)),
    Design(kind="known", truth=ALL),
    Design(periods=10, kind="known", truth={"factors": 2}),
]
OPTIONS = [
    *TROUBLES[:2],
    Design(truth=ALL),
    Design(kind="known", truth=ALL),
    Design("sem", 30, 40, truth=ALL),
    Design("sdm", 200, 6, kind="known", truth={"phi": 0.5, "eta": -0.2}),
    Design("sar", 40, 30, truth={"time_groups": 4, "case_weights": True}),
    Design("sem", 30, 40, kind="known", truth={"case_weights": True}),
    Design("sdem", 100, 5, 0.5, "time", kind="known", truth={"random_effects": "unit", "nu": 3}),
]
GAPS = [
    Design(periods=40),
    *GIVEN[:1],
    *GIVEN[3:5],
    *(Design(kind="known", truth={name: value}, answered=False) for name, value in ALL.items()),
]
STUDIES = {
    "estimated": ESTIMATED,
    "given": GIVEN,
    "options": OPTIONS,
    "troubles": [replace(design, answered=False) for design in TROUBLES],
    "gaps": [replace(design, gaps=gaps) for gaps in ("scattered", "runs") for design in GAPS],
}


def hidden(design, rng):
    """(time, unit): where y is missing."""
    if design.gaps == "scattered":  # each unit keeps four fifths
        return rng.permuted(np.tile(np.arange(design.periods) < design.periods / 5, (design.n, 1)), axis=1).T
    length = design.periods // 2
    since = np.arange(design.periods)[:, None] - rng.integers(design.periods - length + 1, size=design.n)
    return (since >= 0) & (since < length) & (rng.random(design.n) < design.periods / 5 / length)


def build(design, rng):
    """A model of new data."""
    sizes = {name: getattr(design, name) for name in ("n", "periods", "rho", "fixed_effects", "neighbors")}
    symmetric = design.kind == "symmetric"
    truth = sw.simulate(
        design.family, beta=(1.0,), sigma2=1.0, symmetric=symmetric, random_seed=rng, **sizes, **design.truth
    )
    other = sw.nearest_neighbors(rng.normal(size=(design.n, 2)), 4)
    kinds = {"known": [truth.weights], "convex": [sw.ConvexW({"true": truth.W, "other": other})], "no": []}
    W = kinds.get(design.kind, [sw.UnknownW(symmetric=symmetric)])
    options = dict(truth.options) if design.answered else {"fixed_effects": design.fixed_effects}
    if "factors" in options:
        options["factors"] = "auto"
    if design.gaps:
        truth.data.loc[hidden(design, rng).ravel(), "y"], options["missing"] = np.nan, "impute"
    return getattr(sw, design.family)(truth.formula, truth.data, *W, unit="unit", time="time", **options)


def checked(design, seed, folder):
    """The alarms of one data set, and the CPU time of the check."""
    key = zlib.crc32(str(design).encode())
    model = build(design, np.random.default_rng([seed, key]))
    path = folder and folder / f"{key}-{seed}-{design.answered}.pickle"
    if path and path.exists():
        idata = pickle.loads(path.read_bytes())
    else:
        idata = sw.sample(model, 120, 300, 1, 1, seed, temperatures=1, **QUIET).sel(draw=slice(0, None, 3))
        if path:
            path.write_bytes(pickle.dumps(idata))
    start = time.process_time()
    report = sw.check(idata, model, random_seed=seed)
    return {**report.table["alarm"], "any": not report.ok, "seconds": time.process_time() - start}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(STUDIES))
    parser.add_argument("--sets", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=2000)
    parser.add_argument("--fits", type=Path)
    given = parser.parse_args()
    seeds = range(given.first_seed, given.first_seed + given.sets)
    print("study,design,sets,common shocks,persistence,unequal variances,heavy tails,any,seconds each")
    for study in given.studies:
        for design in STUDIES[study]:
            rows = pd.DataFrame([checked(design, seed, given.fits) for seed in seeds])
            seconds = f"{rows.pop('seconds').median():.2f}"
            print(study, design, len(rows), *rows.sum(), seconds, sep=",", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
