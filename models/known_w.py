"""A spatial Durbin model of crime in Columbus with a known W, written by hand."""

import numpy as np
import pymc as pm

import pymc_sw as sw

data, w = sw.datasets.columbus(), sw.datasets.columbus_weights()
priors = {
    "beta": pm.Normal.dist(0, [100, 5, 5]),
    "theta": pm.Normal.dist(0, 5),
    "sigma2": pm.InverseGamma.dist(2, 100),
}
built = sw.sdm("CRIME ~ INC + HOVAL", data, w, priors=priors)

x = data[["INC", "HOVAL"]].to_numpy()
coords = {"unit": data.index, "regressor": ["Intercept", "INC", "HOVAL"], "lagged": ["INC", "HOVAL"]}

with pm.Model(coords=coords) as model:
    beta = pm.Normal("beta", 0, [100, 5, 5], dims="regressor")
    theta = pm.Normal("theta", 0, 5, dims="lagged")
    sigma2 = pm.InverseGamma("sigma2", 2, 100)
    rho = pm.Uniform("rho", -1, 1)
    sw.SpatialLag(  # W is aligned with the labels of "unit", and row-standardised
        "y",
        W=w,
        rho=rho,
        mu=beta[0] + x @ beta[1:],
        lagged_mu=x @ theta,
        sigma=np.sqrt(sigma2),
        observed=data["CRIME"],
        dims="unit",
    )

if __name__ == "__main__":
    print(sw.effects(sw.sample(model, chains=2, random_seed=1)))
    evidence = sw.log_marginal(model)
    print(f"Log marginal likelihood: {evidence:.2f} with a standard error of {evidence.error:.3f}")
