"""Time to a first result, and effective draws a second, beside an earlier release.

    PYMC_SW_DATA=folder python benchmarks/beside_release.py [start] [known] [chains] [--release COMMIT]

Every figure comes from a fresh process, which imports either this checkout or the release, taken from git.
"start" begins with empty caches; the other parts follow a run that has filled them. The folder holds the
cigarette panel, ncovr and the COVID panel, which the project may not ship. spreg is timed if it is installed.
"""

import argparse
import logging
import os
import subprocess
import sys
import tempfile
import time
import warnings
from importlib.util import find_spec
from pathlib import Path

ROOT = Path(__file__).parents[1]
PANELS = {
    "cigar": ("cigar.csv", "logc ~ logp + logy", "state"),
    "ncovr": ("ncovr.csv.gz", "HR ~ RD + PS", "fips"),
}
COVID = "I(infections_pc - infections_pc_lag) ~ infections_pc_lag + stringency_2weekly + temperatureMax"
PARTS = {
    "start": ["imports __name__", "imports sar", "compiling known", "compiling unknown"],
    "known": [
        "panel cigar sar",
        *(f"panel ncovr {family}" for family in ("sar", "sdm", "sem", "sdem", "slx")),
    ],
    "chains": [
        "given 1 sw",
        "given 1 pm",
        "given 3 sw",
        "given 3 pm",
        "links sar 10 directed 1",
        "links sar 10 directed 10",
        "links sar 30 directed 1",
        "links sar 30 directed 10",
        "links sar 100 directed 1",
        "links sdem 100 directed 1",
        "links sar 100 symmetric 1",
        "incomes",
        "covid",
    ],
}
QUIET = {"progressbar": False, "compute_convergence_checks": False}


def seconds(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def imports(name):
    """The time to import PyMC and the library and to reach a name, as a multiple of ``import pymc``."""
    pymc = seconds(lambda: __import__("pymc"))
    return (pymc + seconds(lambda: getattr(__import__("pymc_sw"), name))) / pymc


def compiling(kind):
    """Seconds that a first fit takes longer than the second."""
    import pymc_sw as sw

    truth = sw.simulate(n=20, periods=10, random_seed=0)

    def fit():
        W = truth.W if kind == "known" else sw.UnknownW()
        model = sw.sar(truth.formula, truth.data, W, unit="unit", time="time", fixed_effects="both")
        sw.sample(model, 20, 20, 2, 1, 1, temperatures=1 if kind == "known" else 3, sweeps=1, **QUIET)

    return seconds(fit) - seconds(fit)


def read_panel(name):
    import pandas as pd

    folder, (file, formula, unit) = Path(os.environ["PYMC_SW_DATA"]), PANELS[name]
    links = pd.read_csv(folder / f"{name}_w.csv", dtype=str)
    return pd.read_csv(folder / file, dtype={unit: str}), formula, unit, links


def panel(name, family):
    """Seconds from a table to a default fit with unit effects."""
    import pymc_sw as sw

    data, formula, unit, _ = read_panel(name)
    W, build = sw.read_weights(Path(os.environ["PYMC_SW_DATA"], f"{name}_w.csv")), getattr(sw, family)
    options = {"unit": unit, "time": "year", "fixed_effects": "unit"}
    return seconds(lambda: sw.sample(build(formula, data, W, **options), random_seed=1, progressbar=False))


def peer(name, family):
    """spreg's maximum likelihood for the same panel."""
    import libpysal
    import spreg

    data, formula, unit, links = read_panel(name)
    w = libpysal.weights.W(links.groupby("from")["to"].agg(list).to_dict())
    w.transform, (y, *x) = "r", formula.replace("~", "+").replace(" ", "").split("+")
    data, fit = (
        data.sort_values(["year", unit]),
        spreg.Panel_FE_Error if "e" in family else spreg.Panel_FE_Lag,
    )
    return seconds(lambda: fit(data[[y]].to_numpy(), data[x].to_numpy(), w))


def effective_draws(fit):
    """A second, of rho and of the number of links or the first share, whichever has fewer; over two seeds."""
    import arviz as az

    total, elapsed = 0.0, 0.0
    for seed in (1, 2):
        start, posterior = time.perf_counter(), fit(seed).posterior
        elapsed += time.perf_counter() - start
        series = [posterior["rho"]]
        series += [posterior["omega"].sum(("unit", "neighbor"))] if "omega" in posterior else []
        series += [posterior["gamma"][..., 0]] if "gamma" in posterior else []
        total += min(float(az.ess(draws.to_numpy().astype(float))) for draws in series)
    return total / elapsed


def given(count, sampler):
    import numpy as np
    import pymc as pm

    import pymc_sw as sw

    rng = np.random.default_rng(0)
    matrices = [sw.nearest_neighbors(rng.normal(size=(500, 2)), 4).matrix / 4 for _ in range(int(count))]
    truth = sw.simulate(W=sum(matrices), periods=3, random_seed=0)
    W = matrices[0] if len(matrices) == 1 else sw.ConvexW(dict(zip("abc", matrices, strict=True)))
    model, sample = (
        sw.sar(truth.formula, truth.data, W, unit="unit", time="time"),
        {"sw": sw, "pm": pm}[sampler].sample,
    )
    return effective_draws(lambda seed: sample(model=model, chains=2, cores=1, random_seed=seed, **QUIET))


def run_links(model, draws, **options):
    import pymc_sw as sw

    options = {"tune": draws // 4, "chains": 2, "cores": 1, "log_likelihood": False, **QUIET} | options
    return effective_draws(lambda seed: sw.sample(model, draws, random_seed=seed, **options))


def links(family, n, kind, sweeps):
    import pymc_sw as sw

    symmetric = kind == "symmetric"
    truth = sw.simulate(
        family, n=int(n), neighbors=3, symmetric=symmetric, fixed_effects="both", random_seed=0
    )
    W, options = (
        sw.UnknownW(4, symmetric=symmetric),
        {"unit": "unit", "time": "time", "fixed_effects": "both"},
    )
    model = getattr(sw, family)(truth.formula, truth.data, W, **options)
    return run_links(model, 1000, temperatures=1, sweeps=int(sweeps))


def incomes():
    import pymc_sw as sw

    options = {"unit": "state", "time": "year", "fixed_effects": "both"}
    model = sw.sar("growth ~ log_income_lag", sw.datasets.us_income(), sw.UnknownW(5), **options)
    return run_links(model, 500, temperatures=1, sweeps=10)


def covid():
    import pandas as pd

    import pymc_sw as sw

    data = pd.read_csv(Path(os.environ["PYMC_SW_DATA"], "covid.csv"))
    model = sw.sar(COVID, data, sw.UnknownW(7), unit="ISO3", time="date", fixed_effects="both")
    return run_links(
        model, 1000, tune=600, chains=1, temperatures=10, sweeps=3
    )  # chains leave a minor mode slowly


def warm_up(part):
    """Fill the caches of compiled code."""
    import pymc_sw as sw

    truth, ids = (
        sw.simulate(n=400 if part == "known" else 8, periods=3, random_seed=0),
        {"unit": "unit", "time": "time"},
    )
    for W in [truth.W] if part == "known" else [truth.W, sw.UnknownW(), sw.UnknownW(symmetric=True)]:
        model = sw.sem(truth.formula, truth.data, W, fixed_effects="unit", **ids)
        sw.sample(model, 5, 5, 1, sweeps=None if W is truth.W else 2, **QUIET)
    return 0


def measure(case, source, cold=False):
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"PYTHONPATH": str(source)}
        if cold:
            environment |= {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
        command = [sys.executable, __file__, "--case", case]
        done = subprocess.run(
            command, cwd=folder, env=environment, stdout=subprocess.PIPE, text=True, check=True
        )
    return float(done.stdout.split()[-1])


def compare(parts, release):
    print("case,release,now,ratio,spreg")
    for part in parts:
        if part != "start":
            for source in (release, ROOT):
                measure(f"warm_up {part}", source)
        for case in PARTS[part]:
            before, now = (measure(case, source, case.startswith("compiling")) for source in (release, ROOT))
            timed = find_spec("spreg") and case.startswith("panel") and case.endswith(("sar", "sem"))
            spreg = f"{measure(case.replace('panel', 'peer'), ROOT):.3g}" if timed else ""
            gain = now / before if part == "chains" else before / now
            print(f"{case},{before:.3g},{now:.3g},{gain:.2f},{spreg}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--release", default="8f91bf3", help="a commit, or a folder that holds it")
    parser.add_argument("--case", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.case:
        warnings.simplefilter("ignore")
        logging.disable(logging.WARNING)
        name, *options = arguments.case.split()
        print(globals()[name](*options))
    elif not os.environ.get("PYMC_SW_DATA"):
        sys.exit(
            "PYMC_SW_DATA is unset. It names the folder that holds cigar.csv, ncovr.csv.gz and covid.csv."
        )
    elif Path(arguments.release).is_dir():
        compare(arguments.parts, Path(arguments.release).resolve())
    else:
        with tempfile.TemporaryDirectory() as release:
            archive = subprocess.run(
                ["git", "archive", arguments.release], cwd=ROOT, capture_output=True, check=True
            )
            subprocess.run(["tar", "-x", "-C", release], input=archive.stdout, check=True)
            compare(arguments.parts, release)
