"""A dynamic SAR with unit effects: y[t] = rho W y[t] + phi y[t-1] + eta W y[t-1] + X beta + effects + e."""

import pymc as pm

import pymc_sw as sw

truth = sw.simulate("sar", n=20, periods=11, rho=0.3, phi=0.5, eta=-0.1, fixed_effects="unit", random_seed=1)
table = truth.data.sort_values(["time", "unit"])
Y, X = table["y"].to_numpy().reshape(11, 20), table[["x1", "x2"]].to_numpy().reshape(11, 20, 2)

with pm.Model(coords={"regressor": ["x1", "x2"]}) as model:
    beta = pm.Normal("beta", 0, 10, dims="regressor")
    sigma2 = pm.InverseGamma("sigma2", 2, 1)
    # The likelihood keeps these three to the stable region, and removes the short-panel bias.
    rho, phi, eta = (pm.Uniform(name, -1, 1) for name in ("rho", "phi", "eta"))
    sw.SpatialLag(
        "y",
        W=truth.W,
        rho=rho,
        mu=X[1:] @ beta,
        sigma=sigma2**0.5,
        phi=phi,
        eta=eta,
        initial_y=Y[0],
        fixed_effects="unit",
        observed=Y[1:],
    )

# The same model from the builder.
priors = {"beta": pm.Normal.dist(0, 10), "sigma2": pm.InverseGamma.dist(2, 1)}
built = sw.sar(
    "y ~ x1 + x2",
    table,
    truth.W,
    unit="unit",
    time="time",
    fixed_effects="unit",
    dynamic="both",
    priors=priors,
)

if __name__ == "__main__":
    print(sw.effects(sw.sample(model, random_seed=1), horizon="long"))
