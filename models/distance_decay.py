"""A SAR with fixed effects whose links grow less likely with distance, at a rate that is estimated."""

import numpy as np
import pymc as pm
from scipy.spatial.distance import cdist

import pymc_sw as sw

n = 20
data = sw.simulate("sar", n=n, periods=15, neighbors=3, fixed_effects="both", random_seed=1)
table = data.data.sort_values(["time", "unit"])
Y, X = table["y"].to_numpy().reshape(15, n), table[["x1", "x2"]].to_numpy().reshape(15, n, 2)
distance = cdist(data.coords, data.coords)
log_distance = np.log(distance + np.eye(n))  # the diagonal is ignored, but must be finite
log_distance -= np.quantile(log_distance[distance > 0], 3 / (n - 1))
remoteness = np.log(np.sort(distance)[:, 1:4]).mean(1, keepdims=True)  # to the three nearest

with pm.Model() as model:
    beta = pm.Normal("beta", 0, 10, shape=2)
    sigma2 = pm.InverseGamma("sigma2", 1, 1)
    log_odds = (
        pm.Normal("link_intercept", -2, 1.5) + pm.Normal("distance_slope", 0, 3, shape=1) * log_distance
    )
    log_odds += pm.Normal("remoteness_slope", 0, 3, shape=1) * (remoteness - remoteness.mean())
    omega = sw.Adjacency("omega", n=n, p=pm.math.sigmoid(log_odds))
    rho = pm.Uniform("rho", 0, 1)
    sw.SpatialLag("y", W=omega, rho=rho, mu=X @ beta, sigma=sigma2**0.5, fixed_effects="both", observed=Y)

# The same model from the builder, which also adds independent noise from which it draws the fixed effects.
priors = {
    "beta": pm.Normal.dist(0, 10),
    "sigma2": pm.InverseGamma.dist(1, 1),
    "link_intercept": pm.Normal.dist(-2, 1.5),
}
W = sw.UnknownW(expected_neighbors=3, distance=distance)
built = sw.sar("y ~ x1 + x2", table, W, unit="unit", time="time", fixed_effects="both", priors=priors)

if __name__ == "__main__":
    print(sw.diagnose(sw.sample(model, random_seed=1)))
