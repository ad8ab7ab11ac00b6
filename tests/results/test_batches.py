"""What is computed for many draws at once equals the dense formula, or ArviZ, for each."""

import arviz as az
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import signal, sparse

from pymc_sw._evaluation import Function
from pymc_sw.distributions.operators import DenseW, SignedW, SparseW
from pymc_sw.logdet import Candidates
from pymc_sw.predictive.reach import Reach
from pymc_sw.results.diagnosis import convergence
from pymc_sw.sampling.deferred import add_deterministics

DRAWS = 40


def draws_of_w(kind, rng):
    """An operator, draws of its tensor, and the dense W of each."""
    n = 160 if kind == "large" else 6
    links = (rng.random((DRAWS, n, n)) < 3 / n) * (1 - np.eye(n))
    rows = links / np.maximum(links.sum(-1, keepdims=True), 1)
    if kind == "links":
        return DenseW(True), links.astype(np.int8), rows
    if kind == "signed":
        signed = rng.uniform(-1, 1, rows.shape) / n
        return SignedW(), signed, signed
    shares = rng.dirichlet(np.ones(1 if kind == "known" else 3), DRAWS)
    matrices = rows[: shares.shape[1]]
    operator = SparseW(Candidates([sparse.csr_array(matrix) for matrix in matrices], "exact"))
    return operator, shares, np.einsum("dl,lij->dij", shares, matrices)


@pytest.mark.parametrize("kind", ["links", "signed", "known", "convex", "large"])
def test_every_kind_of_w_answers_as_its_dense_matrix(kind):
    rng = np.random.default_rng(0)
    operator, w, dense = draws_of_w(kind, rng)
    n, rho = dense.shape[1], np.r_[0, 0.9999, -0.9999, rng.uniform(-0.95, 0.95, DRAWS - 3)]
    values, filters = rng.normal(size=(DRAWS, 2, n)), np.eye(n) - rho[:, None, None] * dense
    inverse = np.linalg.inv(filters)
    assert_allclose(operator.lag(w, values), values @ dense.mT, atol=1e-12)
    reach = Reach(1.0, [(-rho[:, None, None] * share, matrix) for share, matrix in operator.terms(w)])
    assert_allclose(reach.lead(values), values @ filters, atol=1e-12)
    assert_allclose(reach.inner(reach @ reach, values), values @ (filters * (filters @ filters)), atol=1e-12)
    assert_allclose(reach.columns(DRAWS, n).toarray(), filters.mT.reshape(-1, n), atol=1e-12)
    assert_allclose(operator.solve(rho[:, None, None], w, values), values @ inverse.mT, 1e-8, 1e-9)
    assert_allclose(operator.solve(rho[5], w[5], values[5, 0]), inverse[5] @ values[5, 0], 1e-8, 1e-9)
    both = np.stack([inverse, inverse @ dense], 1)
    multipliers = np.hstack([np.linalg.trace(both), both.sum((2, 3))]) / n
    assert_allclose(operator.multipliers(rho, w), multipliers, 1e-8, 1e-9)
    tensor = w[5] if isinstance(operator, SparseW) else dense[5]
    assert operator.log_det(rho[5], tensor) == pytest.approx(np.linalg.slogdet(filters[5])[1])


@pytest.mark.parametrize("kind", ["convex", "unknown"])
def test_deterministics_equal_those_of_each_draw(fitted, kind, monkeypatch):
    monkeypatch.setattr("pymc_sw._draws._ENTRIES", 1)  # several batches, of which the last is short
    _, model, idata = fitted(kind, "sdem", "both", 0)
    free = xr.Dataset({rv.name: idata.posterior[rv.name] for rv in model.free_RVs})
    found, one_draw = (
        add_deterministics(free, model, model.deterministics),
        Function(model.deterministics, model.free_RVs),
    )
    for at in ((0, 0), (1, 2), (1, -1)):
        expected = one_draw({name: values.to_numpy()[at] for name, values in free.items()})
        for variable, values in zip(model.deterministics, expected, strict=True):
            assert_allclose(found[variable.name][at], values, atol=1e-9)


@pytest.mark.parametrize("shape", [(4, 1000), (2, 51), (3, 8), (2, 5)])
def test_r_hat_and_ess_equal_arvizs(shape):
    noise, offsets = np.random.default_rng(0).normal(size=shape), np.arange(shape[0])[:, None]
    series = {f"ar {phi}": signal.lfilter([1], [1, -phi], noise) for phi in (-0.7, 0, 0.5, 0.99)}
    series |= {"shifted": noise + offsets, "scaled": noise * (1 + offsets), "ties": np.round(noise)}
    data = xr.Dataset({name: (("chain", "draw"), draws) for name, draws in series.items()})
    table = convergence(series | {"constant": np.ones(shape)})
    assert table.loc["constant"].isna().all()
    for column, theirs in (("r_hat", az.rhat(data)), ("ess", az.ess(data))):
        assert_allclose(table[column][:-1], [theirs[name] for name in series], rtol=1e-9)
