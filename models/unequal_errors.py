"""A SAR with Student errors, whose squared scale is a pooled variance for each unit over a known weight."""

import pymc as pm

import pymc_sw as sw

options = {"variances": "unit", "errors": "student", "case_weights": "weight"}
truth = sw.simulate("sar", n=15, periods=20, random_seed=1, **options)
table = truth.data.sort_values(["time", "unit"])
Y, X = table["y"].to_numpy().reshape(20, 15), table[["x1", "x2"]].to_numpy().reshape(20, 15, 2)
weights = table.groupby("unit")["weight"].first().to_numpy()

with pm.Model(coords={"regressor": ["x1", "x2"]}) as model:
    beta = pm.Normal("beta", 0, 10, dims="regressor")
    # The variances gather around the scale, the more closely the larger the shape.
    shape, scale = pm.LogNormal("sigma2_shape", 2, 1), pm.LogNormal("sigma2_scale", 0, 2)
    sigma2 = pm.InverseGamma("sigma2", shape, shape * scale, shape=15)
    sw.SpatialLag(
        "y",
        W=truth.W,
        rho=pm.Uniform("rho", -1, 1),
        mu=X @ beta,
        sigma=pm.math.sqrt(sigma2 / weights),
        nu=pm.Gamma("nu", 2, 0.1),
        observed=Y,
    )

# The same model from the builder.
priors = {
    "beta": pm.Normal.dist(0, 10),
    "sigma2_shape": pm.LogNormal.dist(2, 1),
    "sigma2_scale": pm.LogNormal.dist(0, 2),
}
built = sw.sar("y ~ 0 + x1 + x2", table, truth.W, unit="unit", time="time", priors=priors, **options)

if __name__ == "__main__":
    print(sw.effects(sw.sample(model, random_seed=1)))
