"""How well links are recovered: the design of Krisztin and Piribauer's Table 1, and a learned distance decay.

python benchmarks/links_recovery.py table [--small 6] [--large 3] [--workers 2]
python benchmarks/links_recovery.py distance [--replications 4]
"""

import argparse
import itertools
import logging
import warnings
from concurrent.futures import ProcessPoolExecutor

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


def quiet():
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")


def scores(idata, truth):
    """The paper's accuracy counts absent links too, so the empty graph's score stands beside it."""
    apart = ~np.eye(len(truth.omega), dtype=bool)
    q, real = sw.links(idata).to_numpy()[apart], truth.omega.to_numpy()[apart] > 0
    return {
        "accuracy": np.where(real, q, 1 - q).mean(),
        "empty": 1 - real.mean(),
        "auc": stats.mannwhitneyu(q[real], q[~real]).statistic / real.sum() / (~real).sum(),
        "precision": real[q > 0.5].mean() if (q > 0.5).any() else np.nan,
        "rho": abs(float(idata.posterior["rho"].mean()) - truth.rho),
        "beta": float(
            np.sqrt(
                ((idata.posterior["beta"].mean(("chain", "draw"))[-2:] - np.asarray(truth.beta)) ** 2).mean()
            )
        ),
    }


def table_cell(task):
    """One chain of 500 + 500 iterations under the paper's priors, as in the paper."""
    (n, periods, rho), (symmetric, prior), seed = task
    truth = sw.simulate(
        n=n,
        periods=periods,
        rho=rho,
        beta=(-1, 1),
        neighbors=n // 20,
        symmetric=True,
        fixed_effects="both",
        random_seed=seed,
    )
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
    return scores(sw.sample(model, 500, 500, 1, random_seed=seed, **options), truth)


def table(arguments):
    counts = {20: arguments.small, 100: arguments.large}
    tasks = [
        (design, column, seed)
        for design in PUBLISHED
        for column in COLUMNS
        for seed in range(counts[design[0]])
    ]
    with ProcessPoolExecutor(arguments.workers, initializer=quiet) as pool:
        found = pd.DataFrame(pool.map(table_cell, tasks))
    cells = found.groupby([(design, column) for design, column, _ in tasks].__getitem__)
    mean, error = cells.mean(), cells.sem()
    header = " | ".join(
        f"{'Symmetric' if symmetric else 'Directed'}, {prior}" for symmetric, prior in COLUMNS
    )
    for score, source in (("accuracy", 0), ("auc", None), ("precision", None), ("rho", 1), ("beta", None)):
        print(f"\n{score}: ours (standard error)" + " / published" * (source is not None))
        print(
            f"| n, T, rho | {header} |"
            + " Empty graph |" * (source == 0)
            + "\n"
            + "|---" * (7 + (source == 0))
            + "|"
        )
        for design, published in PUBLISHED.items():
            row = [
                f"{mean[score][design, column]:.3f} ({error[score][design, column]:.3f})"
                for column in COLUMNS
            ]
            if source is not None:
                row = [
                    f"{ours} / {int(theirs) / 1000:.3f}"
                    for ours, theirs in zip(row, published[source].split(), strict=True)
                ]
            row += [f"{mean['empty'][design, COLUMNS[0]]:.3f}"] * (source == 0)
            print(f"| {', '.join(map(str, design))} | {' | '.join(row)} |")


def distance(arguments):
    rows = []
    for seed, kind in itertools.product(range(arguments.replications), ("true", "irrelevant")):
        truth = sw.simulate(n=100, periods=10, rho=0.6, neighbors=4, random_seed=seed)
        places = truth.coords if kind == "true" else np.random.default_rng(1000 + seed).normal(size=(100, 2))
        W = sw.UnknownW(distance=cdist(places, places))
        idata = sw.sample(
            sw.sar(truth.formula, truth.data, W, **IDS),
            draws=500,
            tune=500,
            chains=2,
            temperatures=1,
            random_seed=seed,
            progressbar=False,
        )
        row = {
            "distances": kind,
            "auc": scores(idata, truth)["auc"],
            "r_hat": sw.diagnose(idata).table["r_hat"].max(),
        }
        slope = idata.posterior["distance_slope"].to_numpy()
        row |= {
            "slope": slope.mean(),
            "lower": np.quantile(slope, 0.025),
            "upper": np.quantile(slope, 0.975),
        }
        rows.append(row)
    print(pd.DataFrame(rows).sort_values("distances", kind="stable").round(3).to_string(index=False))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["table", "distance"])
    for name, default in (("small", 6), ("large", 3), ("workers", 2), ("replications", 4)):
        parser.add_argument(f"--{name}", type=int, default=default)
    arguments = parser.parse_args()
    quiet()
    {"table": table, "distance": distance}[arguments.study](arguments)
