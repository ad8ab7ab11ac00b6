"""Debarsy and LeSage's house-design analysis, on the sales of Lucas County, Ohio.

Is a home's price tied to the homes nearest to it, or to the nearest that are like it: with as many bedrooms,
as many baths, or of the same age?

    python models/lucas_house_design.py
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

import pymc_sw as sw

FORMULA = "np.log(price) ~ np.log(TLA) + np.log(lotsize)"
DESIGN = ["beds", "baths", "age"]


def houses(count: int | None, most_neighbors: int) -> pd.DataFrame:
    """The sales, or the ``count`` most central, less those of designs too rare to have enough neighbours."""
    data = sw.datasets.lucas_houses()
    if count:
        offsets = data[["x", "y"]] - data[["x", "y"]].median()
        data = data.loc[(offsets**2).sum(axis=1).nsmallest(count).index]
    years = data["syear"] - data["yrbuilt"]
    data = data.assign(
        space=0,
        baths=data["baths"] + data["halfbaths"] / 2,
        years=years,
        age=np.digitize(years, [5, 10, 20, 50, 100], right=True),
    )
    before = len(data)
    while True:
        sizes = pd.concat([data.groupby(trait)[trait].transform("size") for trait in DESIGN], axis=1)
        if (common := sizes.min(axis=1) > most_neighbors).all():
            print(f"{len(data):,} sales; {before - len(data)} of rare designs are left out.")
            return data
        data = data[common]


def main(
    count: int | None = None, neighbors: Sequence[int] = range(4, 21, 2), draws: int = 1000
) -> pd.DataFrame:
    """Print each step, and return the comparison of the models."""
    data, chosen, rows = houses(count, max(neighbors)), {}, {}
    options = {"random_seed": 1, "progressbar": False, "draws": draws}

    print("\nThe number of neighbours, for each notion of a neighbour:")
    for trait in ["space", *DESIGN]:
        ladder = {str(k): sw.nearest_neighbors(data[["x", "y"]], k, within=data[trait]) for k in neighbors}
        average = sw.average_models(sw.sar(FORMULA, data, sw.ConvexW(ladder)), max_size=1, **options)
        best = average.table.iloc[0]
        chosen[trait], rows[trait] = ladder[best["matrices"][0]], summary(average)
        print(f"  {trait}: {best['matrices'][0]}, with probability {best['probability']:.3f}")
    print(f"\nSimilarity of the chosen matrices:\n{sw.similarity(chosen).round(2)}")

    design = sw.ConvexW({trait: chosen[trait] for trait in DESIGN})
    average = sw.average_models(sw.sar(FORMULA, data, design), min_size=2, **options)
    rows["house design"] = summary(average)
    shares = average.idata.posterior["gamma"].quantile([0.005, 0.5, 0.995], ("chain", "draw"))
    print(f"\n{average}\n\nShares:\n{shares.to_pandas().round(3)}")

    # The usual alternative: neighbours in space alone, with the traits as regressors.
    usual = sw.log_marginal(sw.sar(f"{FORMULA} + beds + baths + years", data, chosen["space"]))
    rows["space, traits as regressors"] = {"log_marginal": usual, "error": usual.error}
    table = pd.DataFrame(rows).T
    print(f"\nThe models, and the elasticity of price to living area:\n{table.round(3).to_string(na_rep='')}")
    return table


def summary(average: sw.ModelAverage) -> dict[str, float]:
    effects = sw.effects(average.idata).loc["np.log(TLA)", "mean"]
    return average.table.iloc[0][["log_marginal", "error", "rho"]].to_dict() | effects.to_dict()


if __name__ == "__main__":
    main()
