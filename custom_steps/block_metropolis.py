"""``BlockMetropolis`` used by hand, and checked against the exact posterior of two shares."""

import arviz as az
import numpy as np
import pymc as pm
from scipy import stats

import pymc_sw as sw

n, rho, rng = 60, 0.6, np.random.default_rng(1)
near, far = (sw.nearest_neighbors(rng.normal(size=(n, 2)), 4).matrix.toarray() / 4 for _ in range(2))
x = rng.normal(size=n)
y = np.linalg.solve(np.eye(n) - rho * (0.7 * near + 0.3 * far), x + rng.normal(size=n))

with pm.Model() as model:
    gamma, beta = pm.Dirichlet("gamma", [2, 1]), pm.Normal("beta", 0, 2)
    sw.SpatialLag("y", sw.ConvexW({"near": near, "far": far}), rho, beta * x, gamma=gamma, observed=y)


def exact_mean() -> float:
    """With beta integrated out, A y is normal with covariance I + 4 x x'."""
    shares, noise = (
        (np.arange(200) + 0.5) / 200,
        stats.multivariate_normal(cov=np.eye(n) + 4 * np.outer(x, x)),
    )
    filters = np.array([np.eye(n) - rho * (share * near + (1 - share) * far) for share in shares])
    logp = stats.beta.logpdf(shares, 2, 1) + np.linalg.slogdet(filters)[1] + noise.logpdf(filters @ y)
    return float(np.average(shares, weights=np.exp(logp - logp.max())))


if __name__ == "__main__":
    step = [sw.BlockMetropolis([gamma], model=model), sw.ConjugateGibbs([beta], model=model)]
    idata = pm.sample(1000, tune=300, chains=2, cores=1, step=step, model=model, random_seed=1)
    sampled, error = float(idata.posterior["gamma"][..., 0].mean()), float(az.mcse(idata)["gamma"][0])
    print(f"Share of 'near': sampled {sampled:.4f}, standard error {error:.4f}; exact {exact_mean():.4f}")
    assert abs(sampled - exact_mean()) < 4 * error
