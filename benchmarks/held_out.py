"""Forecasts of the last periods of simulated panels, by a plain model and by one with the true options.

python benchmarks/held_out.py [replications]

``forecast_scores`` serves any panel.
"""

import logging
import sys
import warnings

import numpy as np
import pandas as pd
from scipy.spatial.distance import pdist

import pymc_sw as sw
from pymc_sw.predictive.scores import energy_score

FITTED, HELD_OUT = 30, 3
TROUBLES = {"phi": 0.3, "factors": 2, "variances": "unit", "errors": "student"}
DESIGNS = {
    "persistent": {"rho": 0.2, "phi": 0.7, "fixed_effects": "unit"},
    "all": TROUBLES | {"fixed_effects": "both"},
}


def forecast_scores(idata, model, table, unit, time, y, relative=True):
    """A row of scores for each period of a held-out ``table``, whose column ``y`` is the response.

    ``relative`` takes each period's mean out of the outcome and of each draw. Time effects cannot be
    forecast, and would swamp the rest. ``covered`` is the share of outcomes in their 90% interval; for the
    others, lower is better. ``crps`` judges one unit at a time, ``energy`` all together, and ``variogram``
    the differences between units, which is where links and factors show.
    """
    found = sw.predict(idata, model, table, draws=500, random_seed=0)
    outcomes = table.pivot(index=time, columns=unit, values=y).loc[found["time"].values, found["unit"].values]
    paths, rows = found.to_numpy().reshape(-1, *outcomes.shape), []
    for draws, outcome in zip(paths.swapaxes(0, 1), outcomes.to_numpy(), strict=True):
        if relative:
            draws, outcome = draws - draws.mean(1, keepdims=True), outcome - outcome.mean()
        lower, upper = np.quantile(draws, [0.05, 0.95], axis=0)
        gaps = np.mean([pdist(draw[:, None]) ** 0.5 for draw in draws], axis=0)
        rows.append(
            {
                "squared error": np.mean((draws.mean(0) - outcome) ** 2),
                "crps": np.mean([energy_score(draws[:, [i]], outcome[[i]]) for i in range(len(outcome))]),
                "energy": energy_score(draws, outcome),
                "variogram": np.mean((gaps - pdist(outcome[:, None]) ** 0.5) ** 2),
                "covered": np.mean((lower <= outcome) & (outcome <= upper)),
            }
        )
    return pd.DataFrame(rows, outcomes.index)


def replicate(design, rng):
    sim = sw.simulate("sar", periods=FITTED + HELD_OUT, random_seed=rng, **design)
    early, found = sim.data["time"] < FITTED, {}
    for name, options in {"plain": {"fixed_effects": design["fixed_effects"]}, "true": sim.options}.items():
        model = sw.sar(sim.formula, sim.data[early], sim.W, unit="unit", time="time", **options)
        idata = sw.sample(model, 250, 150, 2, cores=1, random_seed=rng, progressbar=False)
        found[name] = forecast_scores(
            idata, model, sim.data[~early], "unit", "time", "y", "factors" in design
        )
    return pd.concat(found, names=["model"])


if __name__ == "__main__":
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", "The time effects of")
    for number, (label, design) in enumerate(DESIGNS.items()):
        streams = np.random.default_rng(number).spawn(int(sys.argv[1]) if sys.argv[1:] else 20)
        scores = pd.concat([replicate(design, rng) for rng in streams])
        print(f"\n{label}\n{scores.groupby('model').mean().round(3)}", flush=True)
