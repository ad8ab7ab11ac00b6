"""Tables 1 to 4 of Debarsy and LeSage (2022), on fresh draws from their designs, under their flat priors.

    OMP_NUM_THREADS=1 python benchmarks/convex_tables.py [--designs 8] [--replications 3] [--logdet auto]

The paper drew its matrices and regressor once, and does not give them. Here each of several such designs
has its own replications. ``z`` is the distance from the published figure, in units that cover both the
standard error of our mean and the scatter between designs.
"""

import argparse
import logging
import warnings

import numpy as np
import pandas as pd
import pymc as pm
from scipy.sparse import csr_array
from scipy.special import softmax

import pymc_sw as sw
from pymc_sw._typing import Array
from pymc_sw.logdet import Candidates

N, RHO = 2000, 0.6
ROWS = ["rho", "gamma", "intercept", "beta", "direct", "indirect", "total", "sigma2"]
#: For each true first share, the published columns in the order of ``ROWS``. The paper's BMA column repeats
#: the direct effect as the indirect and the total one, so those are left out. Its gamma is W1's probability.
_ = np.nan
PUBLISHED = {
    0.5: {
        "W1": [0.311, _, 1.733, 2.033, 2.072, 0.885, 2.957, 1.168],
        "W2": [0.312, _, 1.738, 2.032, 2.071, 0.889, 2.959, 1.163],
        "BMA": [0.321, 0.443, 1.713, 2.030, 2.071, _, _, 1.153],
        "convex": [0.598, 0.499, 1.006, 2.000, 2.073, 2.936, 5.009, 1.001],
    },
    0.2: {
        "W1": [0.140, _, 2.159, 2.101, 2.109, 0.337, 2.446, 1.571],
        "W2": [0.486, _, 1.292, 2.004, 2.113, 1.788, 3.901, 1.023],
        "BMA": [0.486, 0.000, 1.292, 2.004, 2.113, _, _, 1.023],
        "convex": [0.600, 0.196, 1.000, 2.000, 2.114, 2.917, 5.031, 1.000],
    },
    1.0: {
        "W1": [0.605, _, 0.986, 1.998, 2.198, 2.874, 5.072, 0.999],
        "W2": [0.012, _, 2.509, 2.184, 2.185, 0.029, 2.214, 2.183],
        "BMA": [0.605, 1.000, 0.986, 1.998, 2.198, _, _, 0.999],
        "convex": [0.622, 0.973, 0.944, 1.998, 2.198, 3.104, 5.302, 0.999],
    },
}


def draw_matrices(count: int, rng: np.random.Generator) -> list[csr_array]:
    return [sw.nearest_neighbors(rng.standard_normal((N, 2)), 5).matrix / 5 for _ in range(count)]


def sar(matrices: list[csr_array], x: Array, logdet: str) -> pm.Model:
    """y is data, so that replications share the log-determinant."""
    named = {f"W{i + 1}": w for i, w in enumerate(matrices)}
    w = sw.ConvexW(named, logdet=logdet) if len(named) > 1 else sw.KnownW(matrices[0], logdet=logdet)
    with pm.Model() as model:
        rho, beta = pm.Uniform("rho", -1, 1), pm.Flat("beta", shape=x.shape[1])
        sigma = pm.InverseGamma("sigma2", 1e-12, 1e-12, initval=1) ** 0.5
        gamma = pm.Dirichlet("gamma", np.ones(len(named))) if len(named) > 1 else None
        sw.SpatialLag("y", w, rho, x @ beta, sigma, gamma=gamma, observed=pm.Data("data", np.zeros(N)))
    return model


def table_1(replications: int, logdet: str) -> pd.DataFrame:
    rng = np.random.default_rng(1)
    matrices, x = draw_matrices(5, rng), np.insert(rng.standard_normal((N, 2)), 0, 1, axis=1)
    model, rows = sar(matrices, x, logdet), []
    for _ in range(replications):
        mean = x @ [-1, -0.5, 1.5] + np.sqrt(3.6061) * rng.standard_normal(N)
        model.set_data("data", Candidates(matrices[:3]).solve(RHO, np.array([0.4, 0.3, 0.3]), mean))
        average = sw.average_models(model, min_size=2, random_seed=rng, progressbar=False, draws=10)
        rows.append(average.table.iloc[0])
    return pd.DataFrame(rows).reset_index(drop=True)


def posterior_means(model: pm.Model, y: Array, rng: np.random.Generator) -> list[float]:
    """In the order of ``ROWS``, and then a single matrix's log marginal likelihood."""
    model.set_data("data", y)
    options = {"progressbar": False, "compute_convergence_checks": False, "log_likelihood": False}
    means = sw.sample(model, 250, 100, 1, random_seed=rng, **options).posterior.mean(("chain", "draw"))
    gamma, evidence = (means["gamma"][0], np.nan) if "gamma" in means else (np.nan, sw.log_marginal(model))
    effects = [means[kind][1] for kind in ("direct", "indirect", "total")]
    return [float(v) for v in (means["rho"], gamma, *means["beta"], *effects, means["sigma2"], evidence)]


def one_design(replications: int, logdet: str, rng: np.random.Generator) -> Array:
    """Posterior means as (table, column, replication, row)."""
    matrices, x = draw_matrices(2, rng), np.insert(rng.standard_normal((N, 1)), 0, 1, axis=1)
    solve = Candidates(matrices).solve
    noise = rng.standard_normal((len(PUBLISHED), replications, N))
    ys = [
        solve(RHO, np.array([g, 1 - g]), (x @ [1, 2] + e).T).T for g, e in zip(PUBLISHED, noise, strict=True)
    ]
    first, second, convex = (
        np.array([[posterior_means(model, y, rng) for y in table] for table in ys])
        for model in (sar(chosen, x, logdet) for chosen in (matrices[:1], matrices[1:], matrices))
    )
    chance = softmax([first[..., -1], second[..., -1]], axis=0)[0]
    average = chance[..., None] * first + (1 - chance[..., None]) * second
    average[..., 1] = chance
    return np.stack([first, second, average, convex], axis=1)[..., :-1]


def compare(means: Array, published: dict[str, list[float]]) -> pd.DataFrame:
    """``means`` is (design, column, replication, row)."""
    designs, _, replications, _ = means.shape
    within = means.var(2, ddof=1).mean(0) / replications
    of_designs = np.maximum(means.mean(2).var(0, ddof=1) - within, 0)
    between = of_designs + within
    ours, theirs = means.mean((0, 2)), np.array(list(published.values()))
    rounding = 0.0005**2 / 3
    z = (ours - theirs) / np.sqrt(between / designs + of_designs + rounding)
    figures = {"ours": ours, "se": np.sqrt(between / designs), "paper": theirs, "z": z}
    table = pd.concat({name: pd.DataFrame(v, list(published), ROWS).T for name, v in figures.items()}, axis=1)
    return table.swaplevel(axis=1)[list(published)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", type=int, default=8)
    parser.add_argument("--replications", type=int, default=3)
    parser.add_argument("--logdet", default="auto")
    options = parser.parse_args()
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", "The prior of 'beta' need not integrate")  # All models share it.
    show = {"float_format": "{:.3f}".format, "na_rep": ""}

    print(
        "Table 1: the likeliest of 26 subsets in each replication. The truth is rho 0.6, gamma 0.4 0.3 0.3;"
    )
    print("the paper's one data set gave W1, W2, W3 with rho 0.575, gamma 0.415 0.312 0.272.")
    print(table_1(options.replications, options.logdet).to_string(**show), flush=True)
    streams = np.random.default_rng(2).spawn(options.designs)
    found = np.array([one_design(options.replications, options.logdet, rng) for rng in streams])
    for number, (share, published) in enumerate(PUBLISHED.items()):
        print(f"\nTable {number + 2}: the first matrix has a share of {share}.")
        print(compare(found[:, number], published).to_string(**show))
