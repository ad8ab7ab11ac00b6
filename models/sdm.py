"""SDM with unknown W: y = rho W y + X beta + W X theta + e."""

import pymc as pm

import pymc_sw as sw

data = sw.simulate("sdm", n=12, periods=30, neighbors=2, random_seed=1)
table = data.data.sort_values(["time", "unit"])
Y, X = table["y"].to_numpy().reshape(30, 12), table[["x1", "x2"]].to_numpy().reshape(30, 12, 2)

with pm.Model() as model:
    beta = pm.Normal("beta", 0, 10, shape=2)
    theta = pm.Normal("theta", 0, 10, shape=2)
    sigma2 = pm.InverseGamma("sigma2", 0.01, 0.01)
    omega = sw.Adjacency("omega", n=12, expected_neighbors=3)
    rho = pm.Beta("rho", 1.01, 1.01)
    sw.SpatialLag("y", W=omega, rho=rho, mu=X @ beta, lagged_mu=X @ theta, sigma=sigma2**0.5, observed=Y)

# The same model from the builder.
priors = {
    "beta": pm.Normal.dist(0, 10),
    "theta": pm.Normal.dist(0, 10),
    "sigma2": pm.InverseGamma.dist(0.01, 0.01),
    "rho": pm.Beta.dist(1.01, 1.01),
}
built = sw.sdm("y ~ 0 + x1 + x2", table, sw.UnknownW(3), unit="unit", time="time", priors=priors)

if __name__ == "__main__":
    print(sw.effects(sw.sample(model, random_seed=1)))
