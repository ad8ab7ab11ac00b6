"""A dynamic SEM with random unit effects. Without phi, leave out initial_y and the term in it."""

import numpy as np
import pymc as pm

import pymc_sw as sw

truth = sw.simulate("sem", n=40, periods=6, phi=0.4, random_effects="unit", random_seed=1)
table = truth.data.sort_values(["time", "unit"])
Y, X = table["y"].to_numpy().reshape(6, 40), table[["x1", "x2"]].to_numpy().reshape(6, 40, 2)
# The first y already holds the effects, so their mean depends on it and on its spatial lag.
initial = np.column_stack([Y[0], truth.W.to_numpy() @ Y[0]])

with pm.Model(coords={"regressor": ["Intercept", "x1", "x2"]}) as model:
    beta = pm.Normal("beta", 0, 10, dims="regressor")
    initial_slope = pm.Normal("initial_slope", 0, 2, shape=2)
    sigma2, sigma2_unit = pm.InverseGamma("sigma2", 2, 1), pm.Gamma("sigma2_unit", 0.5, 0.1)
    sw.SpatialError(
        "y",
        W=truth.W,
        rho=pm.Uniform("rho", -1, 1),
        mu=beta[0] + X[1:] @ beta[1:] + (initial - initial.mean(0)) @ initial_slope,
        sigma=sigma2**0.5,
        phi=pm.Uniform("phi", -1, 1),
        initial_y=Y[0],
        random_effect=pm.Normal("unit_effect", 0, sigma2_unit**0.5, shape=40),
        observed=Y[1:],
    )

# The same model from the builder.
priors = {
    "beta": pm.Normal.dist(0, 10),
    "sigma2": pm.InverseGamma.dist(2, 1),
    "sigma2_unit": pm.Gamma.dist(0.5, 0.1),
}
options = {"dynamic": "own", "random_effects": "unit"}
built = sw.sem("y ~ x1 + x2", table, truth.W, unit="unit", time="time", priors=priors, **options)

if __name__ == "__main__":
    print(sw.effects(sw.sample(model, random_seed=1), horizon="long"))
