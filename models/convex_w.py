"""Does crime in Columbus spread across borders, or to the nearest neighbourhoods? Written by hand."""

import numpy as np
import pymc as pm

import pymc_sw as sw

data = sw.datasets.columbus()
w = sw.ConvexW(
    {"border": sw.datasets.columbus_weights(), "nearest": sw.nearest_neighbors(data[["X", "Y"]], 4)}
)
priors = {"beta": pm.Normal.dist(0, [100, 5, 5]), "sigma2": pm.InverseGamma.dist(2, 100)}
built = sw.sar("CRIME ~ INC + HOVAL", data, w, priors=priors)

x = data[["INC", "HOVAL"]].to_numpy()
coords = {"unit": data.index, "regressor": ["Intercept", "INC", "HOVAL"], "matrix": list(w.matrices)}

with pm.Model(coords=coords) as model:
    beta = pm.Normal("beta", 0, [100, 5, 5], dims="regressor")
    sigma2 = pm.InverseGamma("sigma2", 2, 100)
    gamma = pm.Dirichlet("gamma", np.ones(2), dims="matrix")
    rho = pm.Uniform("rho", -1, 1)
    mu = beta[0] + x @ beta[1:]
    sw.SpatialLag("y", w, rho, mu, np.sqrt(sigma2), gamma=gamma, observed=data["CRIME"], dims="unit")

if __name__ == "__main__":
    idata = sw.sample(model, draws=500, tune=500, chains=2, random_seed=1)
    print(idata.posterior["gamma"].mean(("chain", "draw")).to_series())
    average = sw.average_models(model, random_seed=1)
    print(average, sw.effects(average.idata), sep="\n")
