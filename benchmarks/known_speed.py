"""Speed of the known and convex models, after compilation.

    OMP_NUM_THREADS=1 python benchmarks/known_speed.py [lucas] [large] [subsets] [scaling] [--cores N]

Each case runs in a fresh process, first on a small problem so that nothing is left to compile. The clock
covers building the model, the log-determinant's set-up, sampling, effects and diagnostics. The baseline
for Lucas County is R spatialreg's spBreg_lag, which is timed here if it is installed.
"""

import argparse
import logging
import os
import resource
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pymc_sw as sw
from pymc_sw.logdet import Candidates

STATED_BASELINE = 32.0
R_SCRIPT = """
suppressMessages({library(spdep); library(spatialreg)})
d <- read.csv(commandArgs(TRUE)[1])
lw <- nb2listw(knn2nb(knearneigh(cbind(d$x, d$y), k = 10)), style = "W")
f <- log(price) ~ log(TLA) + log(lotsize)
used <- system.time(spBreg_lag(f, d, lw, control = list(ndraw = 5500L, nomit = 500L)))
cat(used[["elapsed"]], used[["user.self"]] + used[["sys.self"]])
"""
Row = dict[str, Any]


def timed(case: str, work: Callable[[], str]) -> Row:
    """The CPU time includes that of worker processes."""
    wall, cpu = time.perf_counter(), sum(os.times()[:4])
    result = work()
    wall, cpu = time.perf_counter() - wall, sum(os.times()[:4]) - cpu
    peak = max(resource.getrusage(who).ru_maxrss for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return {"case": case, "wall s": wall, "CPU s": cpu, "peak GB": peak / 2**20, "result": result}


def simulate(matrices: list[Any], gamma: list[float], rho: float) -> tuple[pd.DataFrame, sw.ConvexW]:
    """A SAR cross-section on the first matrices."""
    used = [w.matrix / w.matrix.sum(axis=1).max() for w in matrices[: len(gamma)]]
    x, z, noise = np.random.default_rng(1).standard_normal((3, used[0].shape[0]))
    y = Candidates(used).solve(rho, np.array(gamma), -1 - 0.5 * x + 1.5 * z + 1.9 * noise)
    return pd.DataFrame({"y": y, "x": x, "z": z}), sw.ConvexW(
        {f"W{i + 1}": w for i, w in enumerate(matrices)}
    )


def houses(n: int) -> tuple[pd.DataFrame, sw.ConvexW]:
    """The 13 nearest homes that share each of three traits, with the shares and rho of the paper's Ohio."""
    rng = np.random.default_rng(0)
    coords = rng.standard_normal((n, 2))
    matrices = [sw.nearest_neighbors(coords, 13, within=rng.integers(kinds, size=n)) for kinds in (4, 5, 6)]
    return simulate(matrices, [0.2, 0.37, 0.43], 0.8)


def fit_convex(data: pd.DataFrame, w: sw.ConvexW, cores: int) -> str:
    idata = sw.sample(sw.sar("y ~ x + z", data, w), 500, 300, cores=cores, random_seed=1, progressbar=False)
    table = sw.diagnose(idata).table
    gamma = idata.posterior["gamma"].mean(("chain", "draw")).to_numpy().round(3)
    ess = table["ess"].filter(like="gamma").min()
    return f"gamma {gamma}, least ESS {ess:.0f}, R-hat {table['r_hat'].max():.3f}"


def fit_known(data: pd.DataFrame, formula: str, w: Any, draws: int = 5000) -> str:
    idata = sw.sample(sw.sar(formula, data, w), draws, 500, chains=1, random_seed=1, progressbar=False)
    sw.effects(idata)
    rho = idata.posterior["rho"]
    return f"rho {float(rho.mean()):.5f}, sd {float(rho.std()):.5f}"


def lucas(cores: int) -> list[Row]:
    data, formula = sw.datasets.lucas_houses(), "np.log(price) ~ np.log(TLA) + np.log(lotsize)"
    fit_known(data[:1000], formula, sw.nearest_neighbors(data[:1000][["x", "y"]], 10), 500)
    w = sw.nearest_neighbors(data[["x", "y"]], 10)
    ours = timed("Lucas County, 5,000 draws", lambda: fit_known(data, formula, w))
    wall, cpu, source = spatialreg(data)
    ratio = f"{source}; {wall / ours['wall s']:.1f} times ours by the clock, {cpu / ours['CPU s']:.1f} in CPU"
    return [ours, {"case": "  spBreg_lag, no effects", "wall s": wall, "CPU s": cpu, "result": ratio}]


def spatialreg(data: pd.DataFrame) -> tuple[float, float, str]:
    if rscript := shutil.which("Rscript"):
        with tempfile.TemporaryDirectory() as folder:
            script, table = Path(folder, "baseline.R"), Path(folder, "lucas.csv")
            script.write_text(R_SCRIPT)
            data.to_csv(table, index=False)
            run = subprocess.run([rscript, script, table], capture_output=True, text=True)
        if not run.returncode:
            wall, cpu = map(float, run.stdout.split()[-2:])
            return wall, cpu, "measured"
    return STATED_BASELINE, STATED_BASELINE, "stated, as spatialreg did not run"


def large(cores: int) -> list[Row]:
    fit_convex(*houses(1000), 1)
    rows = []
    for n in (7_205, 72_045):
        data, w = houses(n)
        rows.append(timed(f"Three matrices, n = {n:,}", lambda data=data, w=w: fit_convex(data, w, cores)))
    return with_ratio(rows)


def scaling(cores: int) -> list[Row]:
    rows = []
    for n in (1_000, 10_000, 100_000):
        w = sw.nearest_neighbors(np.random.default_rng(0).standard_normal((n, 2)), 10)
        data, _ = simulate([w, w], [1.0], 0.8)
        rows.append(timed(f"One matrix, n = {n:,}", lambda d=data, w=w: fit_known(d, "y ~ x + z", w)))
    return with_ratio(rows[1:])


def with_ratio(rows: list[Row]) -> list[Row]:
    rows[1]["result"] += f"; {rows[1]['CPU s'] / rows[0]['CPU s']:.1f} times the CPU"
    return rows


def subsets(cores: int) -> list[Row]:
    def average(n: int, size: int, cores: int) -> Callable[[], str]:
        rng = np.random.default_rng(0)
        matrices = [sw.nearest_neighbors(rng.standard_normal((n, 2)), 5) for _ in range(size)]
        data, w = simulate(matrices, [0.4, 0.3, 0.3], 0.6)

        def work() -> str:
            with ProcessPoolExecutor(cores) if cores > 1 else nullcontext() as executor:
                table = sw.average_models(sw.sar("y ~ x + z", data, w), 2, None, 1, False, executor).table
            best = table.iloc[0]
            return f"{'+'.join(best['matrices'])} has {best['probability']:.2f}, error {best['error']:.3f}"

        return work

    average(500, 3, 1)()
    return [timed("1,013 subsets, n = 2,000", average(2000, 10, cores))]


def run_case(name: str, cores: int) -> list[Row]:
    logging.getLogger("pymc").setLevel(logging.ERROR)
    return CASES[name](cores)


CASES = {"lucas": lucas, "large": large, "subsets": subsets, "scaling": scaling}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--cores", type=int, default=2)
    options, rows = parser.parse_args(), []
    for name in options.cases:
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
            rows += fresh.submit(run_case, name, options.cores).result()
    print(pd.DataFrame(rows).to_string(index=False, float_format="{:.2f}".format, na_rep=""))
