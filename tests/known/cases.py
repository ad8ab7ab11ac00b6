"""Small simulated problems, as the library's model and as the quadrature's answer."""

import numpy as np
import pymc as pm

import pymc_sw as sw
from tests.known import dense
from tests.stats import assert_mean

FLAT_VARIANCE = pm.InverseGamma.dist(1e-12, 1e-12)  # 1 / sigma2, to twelve digits


def nearest(n, count, k=3, seed=0):
    """Directed, row-standardised matrices on unrelated coordinates."""
    rng = np.random.default_rng(seed)
    return [sw.nearest_neighbors(rng.normal(size=(n, 2)), k).matrix.toarray() / k for _ in range(count)]


class Case:
    """Data from the first ``len(gamma)`` of the matrices, which the model takes as they are."""

    def __init__(self, family, matrices, gamma=(1.0,), periods=1, rho=0.5, seed=1, **options):
        self.family, self.matrices, self.options = family, matrices, options
        w = np.tensordot(gamma, matrices[: len(gamma)], 1)
        sim = sw.simulate(
            family, W=w, standardize=False, periods=periods, rho=rho, intercept=1, random_seed=seed, **options
        )
        self.data, self.names = sim.data, list("abcdefgh"[: len(matrices)])
        self.y = sim.data["y"].to_numpy().reshape(periods, -1)
        self.x = sim.data[["x1", "x2"]].to_numpy().reshape(periods, -1, 2)

    def model(self, flat=False, logdet="auto", **priors):
        slopes = pm.Flat.dist() if flat else pm.Normal.dist(0, dense.SLOPE_SD)
        defaults = {"beta": slopes, "sigma2": pm.InverseGamma.dist(dense.SHAPE, dense.SCALE)}
        defaults |= {"theta": slopes} if self.family in ("sdm", "sdem", "slx") else {}
        if len(self.matrices) > 1:
            w = [sw.ConvexW(dict(zip(self.names, self.matrices, strict=True)), False, logdet)]
        else:
            w = [] if self.family == "linear" else [sw.KnownW(self.matrices[0], False, logdet)]
        ids = {"unit": "unit", "time": "time" if len(self.y) > 1 else None}
        build = getattr(sw, self.family)
        return build("y ~ x1 + x2", self.data, *w, **ids, priors=defaults | priors, **self.options)

    def exact(self, subset=None, **options):
        chosen = self.matrices if subset is None else [self.matrices[self.names.index(s)] for s in subset]
        return dense.integrate(self.family, self.y, self.x, np.array(chosen), **self.options, **options)


def sample(model, draws=2000, how="independent", **options):
    """By the independent draws that ``sw.sample`` prefers, or by the steps that ``pm.sample`` runs."""
    options |= {"step": sw.steps(model)} if how == "steps" else {}
    return sw.sample(model, draws, 200, 1, 1, 1, False, log_likelihood=False, **options)


def assert_posterior(idata, exact):
    """Means of everything that both have, and the second moments of rho and gamma."""
    posterior = idata.posterior
    for name in ("rho", "gamma", "beta", "theta", "sigma2", "direct", "total"):
        if name in posterior:
            assert_mean(posterior[name], exact[name], name)
    for name in ("rho", "gamma"):
        if name in posterior:
            assert_mean(posterior[name] ** 2, exact[f"{name}2"], f"{name} squared")


def assert_log_marginal(found, exact, most_error=0.02):
    assert found.error < most_error
    assert abs(found - exact) <= 5 * found.error + 1e-4, (float(found), exact, found.error)
