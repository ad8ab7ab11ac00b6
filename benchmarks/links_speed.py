"""Time and memory of an iteration with unknown W, beside estimateW and ``numpy.linalg.inv``.

    python benchmarks/links_speed.py            # n = 100 and 200, every family
    python benchmarks/links_speed.py --large    # n = 1,000
    python benchmarks/links_speed.py --memory   # a default run at n = 1,000
    python benchmarks/links_speed.py --threads  # two chains on two cores

estimateW is timed if Rscript can load it; otherwise its stated baseline is used.
"""

import argparse
import logging
import resource
import shutil
import subprocess
import tempfile
import time
import timeit
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import pymc_sw as sw

PERIODS = 20
#: Seconds for each iteration of estimateW at ecc0f62 (its C++ sampler), on one core of an AMD EPYC.
BASELINE = {100: 0.80, 200: 12.0}
PEER = """
suppressMessages(library(estimateW))
d <- read.csv(commandArgs(TRUE)[1])
niter <- as.integer(commandArgs(TRUE)[2])
spent <- system.time(sarw(as.matrix(d$y), %d, cbind(1, d$x1, d$x2), niter = niter, nretain = niter / 2))
cat("\\n", spent[["elapsed"]] / niter, "\\n")
"""


def problem(family, n, symmetric=False, **prior):
    data = sw.simulate(
        family, n=n, periods=PERIODS, rho=0.5 * (family != "slx"), symmetric=symmetric, random_seed=1
    )
    W = sw.UnknownW(symmetric=symmetric, **prior)
    return data, getattr(sw, family)(data.formula, data.data, W, unit="unit", time="time")


def iteration(model, iterations, **options):
    """Seconds for each iteration of a whole compiled call of ``sw.sample``, half of them tuning."""
    options = {
        "chains": 1,
        "random_seed": 1,
        "progressbar": False,
        "compute_convergence_checks": False,
    } | options
    sw.sample(model, 2, 2, **options)
    start = time.perf_counter()
    sw.sample(model, iterations // 2, iterations // 2, **options)
    return (time.perf_counter() - start) / iterations


def inversion(n):
    a = np.eye(n) - np.random.default_rng(0).random((n, n)) / n
    with threadpool_limits(1):
        return np.median(timeit.repeat(lambda: np.linalg.inv(a), number=1, repeat=max(7, 20_000 // n)))


def peer(data, n):
    """Seconds for each iteration of estimateW, and whether they were measured now."""
    if shutil.which("Rscript"):
        with tempfile.TemporaryDirectory() as folder:
            table, script = Path(folder, "panel.csv"), Path(folder, "peer.R")
            data.data.sort_values(["time", "unit"]).to_csv(table)
            script.write_text(PEER % PERIODS)
            run = subprocess.run(
                ["Rscript", script, table, str(6 if n < 200 else 2)], capture_output=True, text=True
            )
        if run.returncode == 0:
            return float(run.stdout.split()[-1]), "measured"
    return BASELINE[n], "baseline"


def families(n, iterations, cases):
    unit, sar = inversion(n), None
    print(
        f"\nn = {n}; one inversion takes {unit * 1e3:.3g} ms\n| Model | ms | Inversions | Times SAR "
        "|\n|---|---|---|---|"
    )
    for family, options in cases:
        data, model = problem(family, n, **options)
        seconds = iteration(model, iterations)
        sar = sar or (seconds, data)
        label = " ".join([family.upper(), *(f"{key}={value}" for key, value in options.items())])
        print(
            f"| {label} | {seconds * 1e3:.3g} | {seconds / unit:.1f} | {seconds / sar[0]:.2f} |", flush=True
        )
    if n in BASELINE:
        theirs, source = peer(sar[1], n)
        print(f"estimateW ({source}): {theirs:.3g} s, {theirs / sar[0]:,.0f} times our SAR")


def default_run(draws, tune):
    """Peak memory of the parent and of a worker, for four chains at n = 1,000."""
    start = time.perf_counter()
    result = sw.sample(problem("sar", 1000)[1], draws, tune, random_seed=1, progressbar=False)
    own, worker = (
        resource.getrusage(who).ru_maxrss / 1e6 for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    )
    kept = result["graphs"].sizes["draw"]
    print(f"4 chains of {tune} + {draws}: {time.perf_counter() - start:.0f} s, {kept} graphs kept in each;")
    print(f"peak memory {own:.2f} GB, and {worker:.2f} GB in each worker")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for flag in ("--large", "--memory", "--threads"):
        parser.add_argument(flag, action="store_true")
    parser.add_argument("--tune", type=int, default=1000, help="for --memory")
    parser.add_argument("--draws", type=int, default=1000, help="for --memory")
    arguments = parser.parse_args()
    logging.getLogger("pymc").setLevel(logging.ERROR)
    everything = [(family, {}) for family in ("sar", "sdm", "sem", "sdem", "slx")] + [
        ("sar", {"symmetric": True})
    ]
    if arguments.memory:
        default_run(arguments.draws, arguments.tune)
    elif arguments.large:
        families(1000, 30, everything)
    elif arguments.threads:
        model = problem("sar", 200)[1]
        alone, both = iteration(model, 1000), iteration(model, 1000, chains=2, cores=2, temperatures=1)
        print(f"n = 200: two chains on two cores take {both / alone:.2f} times as long as one")
    else:
        for n in (100, 200):
            families(n, 200_000 // n, [*everything, ("sdem", {"symmetric": True})])
