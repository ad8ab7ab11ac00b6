"""Is a panel long enough? The share of its links that are found, by its size and the strength of dependence.

python benchmarks/panel_length.py
"""

from itertools import product

import matplotlib.pyplot as plt
import pandas as pd
from common import IDS, QUIET, ROOT, hush, record

import pymc_sw as sw

UNITS, PERIODS, RHOS, SETS = (20, 50, 100), (10, 20, 40, 80, 160), (0.3, 0.5, 0.8), 3


def recovery(n, periods, rho, seed):
    """Four neighbours each, and one regressor that is as strong as the noise."""
    sim = sw.simulate(
        n=n, periods=periods, rho=rho, beta=[1], sigma2=1, fixed_effects="both", random_seed=seed
    )
    model = sw.sar(sim.formula, sim.data, sw.UnknownW(4), **IDS, fixed_effects="both")
    chosen = sw.select_links(sw.sample(model, 250, 100, 1, 1, seed, log_likelihood=False, **QUIET))
    found = (chosen & (sim.omega > 0)).sum(axis=None)
    row = {"units": n, "periods": periods, "rho": rho, "seed": seed}
    return row | {"found": found / (4 * n), "selected": chosen.sum(axis=None), "true": found}


def draw(table):
    figure, axes = plt.subplots(1, len(RHOS), figsize=(9, 2.9), sharey=True, layout="constrained")
    for ax, (rho, part) in zip(axes, table.groupby("rho"), strict=True):
        for n, own in part.groupby("units"):
            ax.semilogx(100 * own.groupby("periods")["found"].mean(), "o-", label=f"{n} units")
        ax.set(title=f"rho = {rho}", xlabel="Periods", ylim=(-3, 103))
        ax.set_xticks(PERIODS, PERIODS)
        ax.minorticks_off()
    axes[0].set_ylabel("Links found (%)")
    axes[0].legend(frameon=False)
    figure.savefig(ROOT / "docs/pictures/panel-length.png", dpi=100)


if __name__ == "__main__":
    hush()
    rows = [recovery(*case) for case in product(UNITS, PERIODS, RHOS, range(SETS))]
    record(__file__, "rows", rows)
    draw(pd.DataFrame(rows))
