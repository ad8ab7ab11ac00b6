"""BinaryGibbs by hand on three units, against the probabilities of all 64 graphs."""

import itertools

import numpy as np
import pymc as pm
from scipy import special

import pymc_sw as sw

Y, X = np.random.default_rng(1).normal(size=(2, 8, 3))
with pm.Model() as model:
    omega = sw.Adjacency("omega", n=3, p=0.4)
    sw.SpatialLag("y", W=omega, rho=0.5, mu=0.3 * X, sigma=1.2, observed=Y)
    idata = pm.sample(4000, tune=0, chains=1, step=sw.BinaryGibbs([omega]), random_seed=1, progressbar=False)

graphs = np.zeros((64, 3, 3))
graphs[:, ~np.eye(3, dtype=bool)] = list(itertools.product((0, 1), repeat=6))
A = np.eye(3) - 0.5 * graphs / np.maximum(graphs.sum(2, keepdims=True), 1)
errors = ((Y @ A.mT - 0.3 * X) ** 2).sum((1, 2))
logp = graphs.sum((1, 2)) * special.logit(0.4) + 8 * np.log(np.linalg.det(A)) - errors / (2 * 1.2**2)
exact = np.tensordot(special.softmax(logp), graphs, 1)

print("Sampled:", sw.links(idata).round(3), "Exact:", exact.round(3), sep="\n")
np.testing.assert_allclose(sw.links(idata), exact, atol=5 * 0.5 / np.sqrt(4000))  # five standard errors
