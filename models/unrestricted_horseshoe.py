"""The second stage of an unrestricted W under the horseshoe prior, written by hand."""

import numpy as np
import pymc as pm

import pymc_sw as sw

n, periods = 8, 40
table = sw.unrestricted.ring_design(n).simulate(periods, random_seed=1)
built = sw.sar("y ~ x1", table, W=sw.UnrestrictedW("horseshoe"), unit="unit", time="time")

y, x = (table.pivot(index="time", columns="unit", values=name).to_numpy() for name in ("y", "x1"))
fitted = built["shared"].get_value()  # the first stage's prediction of y from every unit's x
x, fitted = x - x.mean(axis=0), fitted - fitted.mean(axis=0)
left = y.var(axis=0) - (x * y).mean(axis=0) ** 2 / x.var(axis=0)  # what a unit's own x leaves unexplained

with pm.Model(coords={"unit": range(n), "neighbor": range(n), "effect": ["x1"]}) as model:
    z = pm.Normal("z", dims=("unit", "neighbor"))
    local = pm.HalfCauchy("local_scale", 1, dims=("unit", "neighbor"))
    overall = pm.HalfCauchy("global_scale", 1 / (n - 1), dims="unit")
    links = pm.Deterministic(
        "Lambda", z * local * overall[:, None] * (1 - np.eye(n)), dims=("unit", "neighbor")
    )
    slope = pm.Normal("slope", 0, 10 * (y.std(axis=0) / x.std(axis=0))[:, None], dims=("unit", "effect"))
    level = pm.Normal("level", y.mean(axis=0), 10 * y.std(axis=0), dims="unit")
    sigma2 = pm.InverseGamma("sigma2", 1, 0.1 * left * periods / (periods - 2), dims="unit")
    pm.Normal("y", level + fitted @ links.T + x * slope[:, 0], pm.math.sqrt(sigma2), observed=y)

if __name__ == "__main__":
    print(sw.unrestricted.row_sums(sw.fit(model, random_seed=1)))
