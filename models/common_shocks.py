"""A SAR with two common factors, and with time effects for each of three groups of units."""

import pymc as pm

import pymc_sw as sw

truth = sw.simulate("sar", n=18, periods=20, factors=2, time_groups=3, random_seed=1)
table = truth.data.sort_values(["time", "unit"])
Y, X = table["y"].to_numpy().reshape(20, 18), table[["x1", "x2"]].to_numpy().reshape(20, 18, 2)
groups = table.groupby("unit")["group"].first()
coords = {"time": range(20), "unit": groups.index, "factor": range(2), "regressor": ["x1", "x2"]}

with pm.Model(coords=coords) as model:
    beta = pm.Normal("beta", 0, 10, dims="regressor")
    sigma2 = pm.InverseGamma("sigma2", 2, 1)
    factor_scale = pm.HalfNormal("factor_scale", 2, dims="factor")
    sw.SpatialLag(  # it declares time_effect, with the dims (time, group)
        "y",
        W=truth.W,
        rho=pm.Uniform("rho", -1, 1),
        mu=X @ beta,
        sigma=sigma2**0.5,
        factors=pm.Normal("factors", 0, 1, dims=("time", "factor")),
        loadings=pm.Normal("loadings", 0, factor_scale, dims=("unit", "factor")),
        fixed_effects="time",
        time_groups=groups,
        observed=Y,
        dims=("time", "unit"),
    )

# The same model from the builder.
priors = {
    "beta": pm.Normal.dist(0, 10),
    "sigma2": pm.InverseGamma.dist(2, 1),
    "factor_scale": pm.HalfNormal.dist(2),
}
options = {"factors": 2, "fixed_effects": "time", "time_groups": "group"}
built = sw.sar("y ~ x1 + x2", table, truth.W, unit="unit", time="time", priors=priors, **options)

if __name__ == "__main__":
    print(sw.effects(sw.sample(model, random_seed=1)))
