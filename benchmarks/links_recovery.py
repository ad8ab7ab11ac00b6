"""Recovery of links: the design of Krisztin and Piribauer's Table 1, and a learned distance decay.

python benchmarks/links_recovery.py table [--small 10] [--large 4] [--workers 2]
python benchmarks/links_recovery.py peer [--replications 2]       needs R with estimateW
python benchmarks/links_recovery.py distance [--replications 8]
"""

import argparse
import itertools
import logging
import subprocess
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
from scipy import stats
from scipy.spatial.distance import cdist

import pymc_sw as sw

IDS = {"unit": "unit", "time": "time"}
COLUMNS = list(itertools.product((False, True), ("p = 1/2", "m = n/2", "m = n/10")))
#: (n, T, rho): the published accuracy and RMSE of rho, in the order of COLUMNS.
PUBLISHED = {
    (20, 40, 0.3): ("648 930 954 963 982 983", "199 029 031 030 029 030"),
    (20, 40, 0.5): ("983 988 989 998 998 998", "035 040 042 035 035 035"),
    (20, 40, 0.8): ("995 995 995 999 1000 999", "021 021 022 018 018 018"),
    (20, 10, 0.3): ("554 752 866 679 875 904", "237 152 094 291 147 106"),
    (20, 10, 0.5): ("734 898 931 915 962 967", "155 060 054 109 053 051"),
    (20, 10, 0.8): ("975 983 984 996 997 997", "027 032 032 028 028 029"),
    (100, 40, 0.3): ("530 713 847 539 686 848", "280 283 277 279 283 287"),
    (100, 40, 0.5): ("530 898 929 539 793 933", "447 109 101 446 353 220"),
    (100, 40, 0.8): ("847 966 966 978 977 977", "148 044 047 049 024 024"),
    (100, 10, 0.3): ("530 713 844 539 685 846", "242 256 268 245 252 274"),
    (100, 10, 0.5): ("530 746 883 539 702 905", "373 176 141 371 391 404"),
    (100, 10, 0.8): ("531 926 933 564 944 944", "473 106 110 169 141 137"),
}
#: Cells of the table in which estimateW is run on the same data as we are.
SHARED = [
    ((20, 10, 0.5), (True, "p = 1/2")),
    ((20, 40, 0.5), (False, "p = 1/2")),
    ((20, 10, 0.5), (False, "m = n/10")),
]
PEER = """
suppressMessages(library(estimateW))
given <- commandArgs(TRUE)
d <- read.csv(given[1])
n <- length(unique(d$unit))
m <- as.numeric(given[3])
counts <- if (m > 0) bbinompdf(0:(n - 1), n - 1, 1, (n - 1 - m) / m) else rep(1, n)
set.seed(1)
fit <- sarw(
  as.matrix(d$y), nrow(d) / n, cbind(d$x1, d$x2, model.matrix(~ 0 + factor(unit) + factor(time), d)),
  niter = 1000, nretain = 500,
  W_prior = W_priors(n, symmetric_prior = as.logical(given[2]), nr_neighbors_prior = counts)
)
write.table(apply(fit$postw > 0, c(1, 2), mean), given[1], row.names = FALSE, col.names = FALSE)
"""


def quiet():
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")


def link_scores(probability, truth):
    """The paper's accuracy counts absent links too, so the empty graph's score stands beside it."""
    apart = ~np.eye(len(truth.omega), dtype=bool)
    q, real = np.asarray(probability)[apart], truth.omega.to_numpy()[apart] > 0
    return {
        "accuracy": np.where(real, q, 1 - q).mean(),
        "empty": 1 - real.mean(),
        "auc": stats.mannwhitneyu(q[real], q[~real]).statistic / real.sum() / (~real).sum(),
        "precision": real[q > 0.5].mean() if (q > 0.5).any() else np.nan,
    }


def simulate(design, seed):
    n, periods, rho = design
    network = {"n": n, "neighbors": n // 20, "symmetric": True}
    return sw.simulate(
        periods=periods, rho=rho, beta=(-1, 1), fixed_effects="both", random_seed=seed, **network
    )


def table_cell(task):
    """One chain of 500 + 500 iterations under the paper's priors, as in the paper."""
    design, (symmetric, prior), seed = task
    truth, n = simulate(design, seed), design[0]
    link_prior = {
        "p = 1/2": {"p": 0.5},
        "m = n/2": {"expected_neighbors": (n - 1) / 2},
        "m = n/10": {"expected_neighbors": n / 10},
    }
    priors = {
        "beta": pm.Normal.dist(0, 10),
        "sigma2": pm.InverseGamma.dist(0.01, 0.01),
        "rho": pm.Beta.dist(1.01, 1.01),
    }
    W = sw.UnknownW(symmetric=symmetric, **link_prior[prior])
    model = sw.sar(truth.formula, truth.data, W, **IDS, fixed_effects="both", priors=priors)
    options = {
        "progressbar": False,
        "compute_convergence_checks": False,
        "var_names": ["omega", "rho", "beta"],
    }
    idata = sw.sample(model, 500, 500, 1, random_seed=seed, **options)
    return link_scores(sw.links(idata), truth) | {
        "rho": abs(idata.posterior["rho"].mean().item() - truth.rho)
    }


def table(arguments):
    counts = {20: arguments.small, 100: arguments.large}
    tasks = [
        (design, column, seed)
        for design in PUBLISHED
        for column in COLUMNS
        for seed in range(counts[design[0]])
    ]
    with ProcessPoolExecutor(arguments.workers, initializer=quiet) as pool:
        print_tables(dict(zip(tasks, pool.map(table_cell, tasks), strict=True)))


def print_tables(found):
    def cell(score, design, column):
        values = pd.Series([row[score] for task, row in found.items() if task[:2] == (design, column)])
        return f"{values.mean():.3f} ({values.sem():.3f})".replace("nan (nan)", "").replace(" (nan)", "")

    names = [f"{'Symmetric' if symmetric else 'Directed'}, {prior}" for symmetric, prior in COLUMNS]
    for score, source in (("accuracy", 0), ("auc", None), ("precision", None), ("rho", 1)):
        print(f"\n{score}: ours (standard error)" + " / published" * (source is not None))
        header = ["n, T, rho", *names] + ["Empty graph"] * (source == 0)
        print(f"| {' | '.join(header)} |\n{'| --- ' * len(header)}|")
        for design, published in PUBLISHED.items():
            row = [cell(score, design, column) for column in COLUMNS]
            if source is not None:
                theirs = published[source].split()
                row = [f"{a} / {int(b) / 1000:.3f}" for a, b in zip(row, theirs, strict=True)]
            row += [cell("empty", design, COLUMNS[0]).split()[0]] * (source == 0)
            print(f"| {', '.join(map(str, design))} | {' | '.join(row)} |")


def peer(arguments):
    """The accuracy of estimateW and ours, on the same data."""
    for (design, column), seed in itertools.product(SHARED, range(arguments.replications or 2)):
        truth, expected = simulate(design, seed), 0 if column[1] == "p = 1/2" else design[0] / 10
        with tempfile.TemporaryDirectory() as folder:
            file, script = Path(folder, "panel.csv"), Path(folder, "peer.R")
            truth.data.sort_values(["time", "unit"]).to_csv(file)
            script.write_text(PEER)
            command = ["Rscript", script, file, str(column[0]).upper(), str(expected)]
            subprocess.run(command, stdout=subprocess.DEVNULL, check=True)
            theirs = link_scores(np.loadtxt(file), truth)["accuracy"]
        ours = table_cell((design, column, seed))["accuracy"]
        print(f"{design} {column}, seed {seed}: estimateW {theirs:.3f}, ours {ours:.3f}", flush=True)


def distance(arguments):
    rows, options = [], {"draws": 1000, "tune": 500, "chains": 2, "temperatures": 1, "progressbar": False}
    for seed, kind in itertools.product(range(arguments.replications or 8), ("none", "true", "irrelevant")):
        truth = sw.simulate(n=100, periods=10, rho=0.6, neighbors=4, random_seed=seed)
        places = truth.coords if kind == "true" else np.random.default_rng(1000 + seed).normal(size=(100, 2))
        W = sw.UnknownW(distance=None if kind == "none" else cdist(places, places))
        idata = sw.sample(sw.sar(truth.formula, truth.data, W, **IDS), random_seed=seed, **options)
        row = {"distances": kind, "auc": link_scores(sw.links(idata), truth)["auc"]}
        row["r_hat"] = sw.diagnose(idata).table["r_hat"].max()
        if kind != "none":
            slope = idata.posterior["distance_slope"].to_numpy()
            row |= {
                "slope": slope.mean(),
                "lower": np.quantile(slope, 0.025),
                "upper": np.quantile(slope, 0.975),
            }
        rows.append(row)
    found = pd.DataFrame(rows).sort_values("distances", kind="stable")
    print(
        found.round(3).to_string(index=False),
        found.groupby("distances").agg(["mean", "sem"]).round(3),
        sep="\n",
    )


if __name__ == "__main__":
    studies = {"table": table, "peer": peer, "distance": distance}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=list(studies))
    for name, default in (("small", 10), ("large", 4), ("workers", 2), ("replications", None)):
        parser.add_argument(f"--{name}", type=int, default=default)
    arguments = parser.parse_args()
    quiet()
    studies[arguments.study](arguments)
