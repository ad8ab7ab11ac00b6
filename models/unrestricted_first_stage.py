"""The first stage of an unrestricted W under the Dirichlet-Laplace prior, written by hand."""

import numpy as np
import pymc as pm

import pymc_sw as sw

n, periods, a = 8, 40, 0.5
table = sw.unrestricted.ring_design(n).simulate(periods, random_seed=1)
second = sw.sar("y ~ x1", table, W=sw.UnrestrictedW(concentration=a), unit="unit", time="time")
built = sw.first_stage_model(second)

y, x = (table.pivot(index="time", columns="unit", values=name).to_numpy() for name in ("y", "x1"))
x = x - x.mean(axis=0)
# The variance that each unit's own x leaves unexplained.
left = (y.var(axis=0) - (x * y).mean(axis=0) ** 2 / x.var(axis=0)) * periods / (periods - 2)

with pm.Model(coords={"unit": range(n), "instrument": range(n), "effect": ["x1"]}) as model:
    # Dirichlet shares of a gamma total are independent gamma variables.
    z = pm.Laplace("z", 0, 1, dims=("unit", "instrument"))
    local = pm.Gamma("local_scale", a, (n - 1) * a / 2, dims=("unit", "instrument"))
    pi = z * local * np.sqrt((n - 1) * left)[:, None] * (1 - np.eye(n))
    slope = pm.Normal("slope", 0, 10 * (y.std(axis=0) / x.std(axis=0))[:, None], dims=("unit", "effect"))
    level = pm.Normal("level", y.mean(axis=0), 10 * y.std(axis=0), dims="unit")
    sigma2 = pm.InverseGamma("sigma2", 1, 0.1 * left, dims="unit")
    fitted = pm.Deterministic("fitted", level + (x / x.std(axis=0)) @ pi.T + x * slope[:, 0])
    pm.Normal("y", fitted, pm.math.sqrt(sigma2), observed=y)

if __name__ == "__main__":
    mean = sw.fit(model, random_seed=1).posterior["fitted"].mean(("chain", "draw")).to_numpy()
    print("R2 of each unit's first stage:", np.round(1 - (y - mean).var(axis=0) / y.var(axis=0), 3))
