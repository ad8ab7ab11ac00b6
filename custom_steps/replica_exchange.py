"""ReplicaExchange by hand on two units whose link could point either way, against the exact posterior."""

import arviz as az
import numpy as np
import pymc as pm
from scipy import special

import pymc_sw as sw

Y = np.random.default_rng(1).normal(size=(60, 2)) @ np.array([[1, 0.8], [0, 1]])
Y /= Y.std(0)
with pm.Model():
    omega, rho = sw.Adjacency("omega", n=2, p=0.5), pm.Uniform("rho", 0, 1)
    sw.SpatialLag("y", W=omega, rho=rho, sigma=0.9, observed=Y)
    step = sw.ReplicaExchange(temperatures=4, hottest=0.1, sweeps=2)
    idata = pm.sample(1500, tune=200, chains=1, step=step, random_seed=1, progressbar=False)

graphs = np.array([[[0, a], [b, 0]] for a in (0, 1) for b in (0, 1)])
grid = np.linspace(0.0005, 0.9995, 1000)
A = np.eye(2) - grid[:, None, None, None] * graphs
posterior = special.softmax(60 * np.log(np.linalg.det(A)) - ((Y @ A.mT) ** 2).sum((2, 3)) / (2 * 0.9**2))

link = idata.posterior["omega"].isel(omega_dim_0=0, omega_dim_1=1, drop=True) * 1.0
draws = link.to_dataset(name="link").assign(rho=idata.posterior["rho"])
for name, exact in (("rho", grid @ posterior.sum(1)), ("link", posterior.sum(0) @ graphs[:, 0, 1])):
    mean, error = float(draws[name].mean()), float(az.mcse(draws)[name])
    print(f"{name}: {mean:.3f} +- {error:.3f}; exact: {exact:.3f}")
    assert abs(mean - exact) < 5 * error
print("Round trips:", int(idata.sample_stats["round_trips"].sum()))
