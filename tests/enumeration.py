"""The exact posterior on four units: every graph, with rho and sigma2 by quadrature.

Written from the models' equations with dense matrices and dummy variables. It shares no code with the
library.
"""

import itertools
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special, stats

from tests.stats import assert_mean, assert_moments

N, PERIODS = 4, 7
SLOPE_MEAN, SLOPE_SD, SHAPE, RATE = 0.3, 1.5, 3.0, 2.0
FAMILIES = ("sar", "sdm", "sem", "sdem", "slx")


def all_graphs(symmetric=False, n=N):
    i, j = np.nonzero(np.triu(np.ones((n, n)), 1) if symmetric else 1 - np.eye(n))
    graphs = np.zeros((2 ** len(i), n, n), np.int8)
    graphs[:, i, j] = list(itertools.product((0, 1), repeat=len(i)))
    return graphs | graphs.swapaxes(1, 2) if symmetric else graphs


def weights_of(graphs, standardize=True):
    return graphs / np.maximum(graphs.sum(-1, keepdims=True), 1) if standardize else graphs.astype(float)


def link_prior(
    graphs,
    p=0.5,
    expected_neighbors=None,
    neighbor_weights=None,
    min_neighbors=0,
    max_neighbors=N,
    symmetric=False,
    standardize=True,
    identified=False,
):
    """Each graph's prior probability."""
    n, k = graphs.shape[-1], graphs.sum(2)
    pairs = np.triu(np.ones((n, n), bool), 1) if symmetric else ~np.eye(n, dtype=bool)
    mass = np.where(graphs, p, 1 - np.asarray(p))[:, pairs].prod(1)
    if expected_neighbors is not None:
        b, edges = (n - 1 - expected_neighbors) / expected_neighbors, graphs[:, pairs].sum(1)
        mass *= (
            special.beta(1 + edges, b + pairs.sum() - edges)
            if symmetric
            else special.beta(1 + k, b + n - 1 - k).prod(1)
        )
    if neighbor_weights is not None:
        mass *= np.asarray(neighbor_weights)[k].prod(1)
    mass *= ((min_neighbors <= k) & (k <= max_neighbors)).all(1)
    if identified:
        w = weights_of(graphs, standardize)
        mass *= np.ptp(np.einsum("gij,gji->gi", w, w), axis=1) > 1e-9
    return mass / mass.sum()


def panel(family, seed=0):
    """Data weak enough to leave many graphs plausible; the last unit truly has no neighbours."""
    rng = np.random.default_rng(seed)
    w = weights_of(np.array([[0, 1, 1, 0], [1, 0, 0, 0], [1, 1, 0, 1], [0, 0, 0, 0]]))
    x, noise = rng.normal(size=(2, PERIODS, N))
    spread = np.linalg.inv(np.eye(N) - 0.5 * (family != "slx") * w).T
    mean = 0.5 + x + 0.9 * (family in ("sdm", "sdem", "slx")) * x @ w.T
    y = mean + noise @ spread if family in ("sem", "sdem") else (mean + noise) @ spread
    time, unit = np.divmod(np.arange(y.size), N)
    return pd.DataFrame({"unit": unit, "time": time, "y": y.ravel(), "x": x.ravel()})


@dataclass
class Exact:
    """Each graph's probability, and posterior means and mean squares."""

    graphs: np.ndarray
    probability: np.ndarray
    means: dict
    squares: dict

    def check(self, posterior):
        omega = np.asarray(posterior["omega"])
        assert_mean(omega, np.einsum("g,gij->ij", self.probability, self.graphs), "links")
        assert_mean(omega.sum(3) == 0, self.probability @ (self.graphs.sum(2) == 0), "empty rows")
        total = self.graphs.sum((1, 2))
        assert_moments(omega.sum((2, 3)), self.probability @ total, self.probability @ total**2, "all links")
        mutual = (self.graphs * self.graphs.swapaxes(1, 2)).sum((1, 2))
        assert_mean((omega * omega.swapaxes(2, 3)).sum((2, 3)), self.probability @ mutual, "mutual links")
        for name, exact in self.means.items():
            assert_moments(posterior[name], exact, self.squares[name], name)


def rho_nodes(upper, size=14):
    """Quadrature for rho = upper * Beta(3, 3)."""
    nodes, weights = special.roots_sh_jacobi(size, 5, 3)
    return upper * nodes, weights


def exact_posterior(family, data, fixed_effects=None, time_lag=0, mass=None, **prior):
    """For ``y ~ x`` with Normal slopes, an inverse Gamma variance and flat fixed effects."""
    graphs, standardize = all_graphs(prior.get("symmetric", False)), prior.get("standardize", True)
    mass = link_prior(graphs, **prior) if mass is None else mass
    graphs, mass = graphs[mass > 0], mass[mass > 0]
    w, error, durbin = (
        weights_of(graphs, standardize),
        family in ("sem", "sdem"),
        family in ("sdm", "sdem", "slx"),
    )
    full_y, x = (data[name].to_numpy().reshape(-1, N) for name in ("y", "x"))
    y, x, source = full_y[time_lag:], x[time_lag:], full_y[: len(full_y) - time_lag]
    periods, unit_effects = len(y), fixed_effects in ("unit", "both")

    dummies = [np.eye(N)[i] + 0 * y for i in range(N * unit_effects)]
    if fixed_effects in ("time", "both"):
        dummies += [np.eye(periods)[t][:, None] + 0 * y for t in range(unit_effects, periods)]
    columns = [*dummies, *([] if fixed_effects else [np.ones_like(y)]), x, *([x @ w.mT] if durbin else [])]
    design = np.stack([np.broadcast_to(c, (len(w), periods, N)) for c in [*columns, y]], 1)
    d, size = len(dummies), len(columns) - len(dummies)

    variances = np.geomspace(0.05, 30, 30)[:, None]
    log_variance_prior = stats.invgamma.logpdf(variances, SHAPE, scale=RATE) + np.log(variances)
    rhos, rho_weights = rho_nodes(1 if standardize else 1 / 3) if family != "slx" else ([0.0], [1.0])
    logs, values, squares = [], [], []
    for rho, rho_weight in zip(rhos, rho_weights, strict=True):
        a = np.eye(N) - rho * w
        z = design @ a.mT[:, None] if error else design.copy()
        if not error:
            z[:, -1] -= rho * source @ w.mT
        z[:, -1] -= SLOPE_MEAN * z[:, d:-1].sum(1)
        z = z.reshape(len(w), -1, periods * N)
        gram = z @ z.mT
        flat = gram[:, :d, :d]
        gram = gram[:, d:, d:] - gram[:, d:, :d] @ np.linalg.solve(flat, gram[:, :d, d:])
        # Unit effects cost a period; in the error families the dummies' integral does that.
        power = 0 if time_lag else periods - (unit_effects and not error)
        log = np.log(mass * rho_weight) + power * np.linalg.slogdet(a)[1] - np.linalg.slogdet(flat)[1] / 2
        eigenvalues, vectors = np.linalg.eigh(gram[:, :-1, :-1])
        rotated = np.einsum("gkl,gk->gl", vectors, gram[:, :-1, -1])
        shrunk = rotated / (eigenvalues + variances[..., None] / SLOPE_SD**2)
        log = log + log_variance_prior - (periods * N - d) / 2 * np.log(variances)
        log -= np.log1p(eigenvalues * SLOPE_SD**2 / variances[..., None]).sum(2) / 2
        logs.append(log - (gram[:, -1, -1] - (rotated * shrunk).sum(2)) / (2 * variances))

        # Each effect is linear in the slopes, which are Gaussian here.
        b = np.broadcast_to(np.eye(N), a.shape) if error else np.linalg.inv(a)
        direct, total = np.zeros((2, len(w), size))
        for slope, reach in enumerate([b, b @ w][: 1 + durbin], size - 1 - durbin):
            direct[:, slope], total[:, slope] = np.trace(reach, axis1=1, axis2=2) / N, reach.sum((1, 2)) / N
        factors = np.array([direct, total - direct, total])
        turned = np.einsum("qgk,gkl->qgl", factors, vectors)
        effects = SLOPE_MEAN * factors.sum(2)[:, None] + np.einsum("qgl,vgl->qvg", turned, shrunk)
        spreads = variances[..., None] / (eigenvalues + variances[..., None] / SLOPE_SD**2)
        values.append([rho + 0 * log, variances + 0 * log, *effects])
        squares.append(np.square(values[-1]))
        squares[-1][2:] += np.einsum("qgl,vgl->qvg", turned**2, spreads)
    joint, names = special.softmax(np.array(logs)), ("rho", "sigma2", "direct", "indirect", "total")
    means, squares = (
        dict(zip(names, np.einsum("rvg,rqvg->q", joint, np.array(x)), strict=True)) for x in (values, squares)
    )
    if family == "slx":
        del means["rho"]
    return Exact(graphs, joint.sum((0, 1)), means, squares)
