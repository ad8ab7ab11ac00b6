"""Ranges, subsets, solves, repeatability and refusals."""

import pickle
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import csr_array

from pymc_sw.distributions.operators import SparseW
from pymc_sw.logdet import METHODS, Candidates

ONE = np.ones(1)
GAMMA = np.array([0.5, 0.2, 0.3])


@pytest.mark.parametrize(("kind", "stochastic"), [("stochastic", True), ("islands", False)])
def test_standardised_bounds(weights, kind, stochastic):
    candidates = Candidates(weights(40, 3, kind))
    assert candidates.bounds == (-1, 1)
    assert candidates.stochastic is stochastic
    assert candidates.admits(-1, 1)
    assert not candidates.admits(0, 1.01)
    assert not candidates.admits(-np.inf, 1)
    assert not candidates.admits(0.5, 0.2)


@pytest.mark.parametrize("n", [60, 520])
@pytest.mark.parametrize("kind", ["binary", "weighted"])
def test_bounds_of_one_matrix_come_from_its_spectrum(weights, n, kind):
    (w,) = weights(n, 1, kind)
    assert 1 / Candidates([w]).bounds[1] == pytest.approx(np.linalg.eigvals(w.toarray()).real.max())


def test_bounds_hold_where_a_mixture_has_a_larger_radius_than_its_parts():
    up = csr_array(np.triu(np.ones((6, 6)), 1))
    assert Candidates([up, up.T]).bounds[1] == pytest.approx(1 / 2.5)


@pytest.mark.parametrize(("method", "n"), [("eigen", 80), ("exact", 80), ("lu", 80), ("lu", 520)])
def test_rho_down_to_the_least_eigenvalue(weights, dense, method, n):
    (links,) = weights(n, 1, "binary")
    w = csr_array(links / links.sum(axis=1)[:, None])
    lowest = 1 / np.linalg.eigvals(w.toarray()).real.min()
    candidates = Candidates([w], method)
    assert lowest < -1.2
    assert candidates.admits(lowest, 1)
    assert not candidates.admits(1.001 * lowest, 1)
    rho = np.array([0.9999 * lowest, -1.1, -1.0, 0.4])
    expected = [dense([w], r, ONE) for r in rho]
    assert_allclose(candidates.log_det(rho, ONE), [e[0] for e in expected], atol=1e-4)
    assert_allclose(candidates.multipliers(-1.1, ONE), expected[1][1], rtol=1e-4)


def test_a_combination_below_minus_one(weights, dense):
    candidates = Candidates(weights(60, 3, "islands"))
    assert candidates.admits(-1.3, 1)
    for each, gamma in [(candidates, GAMMA), (candidates.subset([2, 0]), np.array([0.4, 0.6]))]:
        log_det, multipliers = dense(each.matrices, -1.3, gamma)
        assert each.log_det(-1.3, gamma) == pytest.approx(log_det, abs=0.005)
        assert each.log_det_grad(-1.3, gamma)[0] == pytest.approx(log_det, abs=0.005)
        assert_allclose(each.multipliers(-1.3, gamma), multipliers, rtol=0.005)


@pytest.mark.parametrize("method", METHODS)
def test_outside_the_range(weights, method):
    candidates = Candidates(weights(40), method)
    rho = np.array([-50, 1, 2, np.nan, np.inf, 0.5, 1 - 1e-12, -1 + 1e-12])
    values = candidates.log_det(rho, ONE)
    assert_array_equal(values[:5], -np.inf)
    assert np.isfinite(values[5:]).all()
    assert_allclose(candidates.log_det_many(rho, np.ones((8, 1))), values)
    assert candidates.log_det(1.0, ONE) == candidates.log_det_grad(1.0, ONE)[0] == -np.inf
    assert np.isnan(candidates.multipliers(1.0, ONE)).all()


@pytest.mark.parametrize("method", ["taylor", "barry_pace"])
def test_truncated_series_keep_accurate_effects_and_the_default_range(weights, dense, method):
    candidates = Candidates(weights(60, 1, "islands"), method)
    assert_allclose(candidates.multipliers(0.9, ONE), dense(candidates.matrices, 0.9, ONE)[1])
    assert not candidates.admits(-1.1, 1)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("links", [0, 1])
def test_matrices_without_cycles(dense, method, links):
    w = csr_array(links * np.eye(8, k=1))
    candidates = Candidates([w], method)
    assert candidates.log_det(0.7, ONE) == pytest.approx(0, abs=0.3 if method == "barry_pace" else 1e-5)
    assert_allclose(candidates.multipliers(0.7, ONE), dense([w], 0.7, ONE)[1], atol=1e-4)


def test_results_do_not_depend_on_history_or_pickling(weights):
    first, second = (Candidates(weights(300, 3, "islands")) for _ in range(2))
    rho = np.linspace(-0.99, 0.99, 128)
    second.multipliers(0.2, np.eye(3)[1])
    second.subset([0, 1]).prepare()
    for other in (second, pickle.loads(pickle.dumps(second))):
        assert_array_equal(other.log_det(rho, GAMMA), first.log_det(rho, GAMMA))
        assert_array_equal(other.multipliers(0.8, GAMMA), first.multipliers(0.8, GAMMA))
    assert len({first, second}) == 2


def test_a_subset_is_its_parent_on_a_face(weights):
    parent = Candidates(weights(60, 4, "weighted"))
    child, rho = parent.subset([3, 0, 2]), 0.9 * parent.bounds[1]
    full = np.array([0.2, 0, 0.3, 0.5])
    assert child.bounds == parent.bounds
    assert child.log_det(rho, GAMMA) == pytest.approx(parent.log_det(rho, full))
    assert_allclose(child.log_det_grad(rho, GAMMA)[2], parent.log_det_grad(rho, full)[2][[3, 0, 2]])
    assert_allclose(child.multipliers(rho, GAMMA), parent.multipliers(rho, full))
    assert child.subset([1, 2]).log_det(rho, np.array([0.4, 0.6])) == pytest.approx(
        parent.log_det(rho, np.array([0.4, 0, 0.6, 0]))
    )


def test_small_subsets_of_thirty_matrices(weights, dense):
    parent = Candidates(weights(50, 30))
    assert parent.subset([17]) is parent.subset([17])
    for indices, gamma in [([17], ONE), ([4, 29, 8], GAMMA)]:
        child = parent.subset(indices)
        assert child.log_det(0.8, gamma) == pytest.approx(dense(child.matrices, 0.8, gamma)[0], abs=1e-3)


@pytest.mark.parametrize(("n", "size"), [(50, 3), (600, 1), (3000, 3)])
@pytest.mark.parametrize("rho", [0.0, -0.9, 0.999])
def test_solve(weights, n, size, rho):
    candidates, gamma = Candidates(weights(n, size)), np.full(size, 1 / size)
    rhs = np.column_stack([np.random.default_rng(0).normal(size=n), np.ones(n), np.zeros(n)])
    y = candidates.solve(rho, gamma, rhs)
    assert_allclose(y - rho * (candidates.matrix(gamma) @ y), rhs, atol=1e-6)


def test_the_callers_matrix_is_left_alone(weights):
    (w,) = weights(40)
    before = w.indices.copy()
    Candidates([w], "lu").prepare()
    assert_array_equal(w.indices, before)


ENTRY_POINTS = {
    "log_det": lambda c, gamma: c.log_det(0.4, gamma),
    "log_det_many": lambda c, gamma: c.log_det_many(np.full(2, 0.4), np.array([[0.5, 0.5], gamma]))[1],
    "log_det_grad": lambda c, gamma: c.log_det_grad(0.4, gamma)[0],
    "exact_log_det": lambda c, gamma: c.exact_log_det(0.4, gamma),
    "second_estimate": lambda c, gamma: c.second_estimate(0.4, gamma),
    "multipliers": lambda c, gamma: c.multipliers(0.4, gamma),
    "solve": lambda c, gamma: c.solve(0.4, gamma, np.ones(c.n)),
    "matrix": lambda c, gamma: c.matrix(gamma) @ np.ones(c.n),
}


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_shares_off_the_simplex_are_refused_unless_they_diverged(weights, name):
    call = partial(ENTRY_POINTS[name], Candidates(weights(12, 2)))
    for gamma, cause in [([0.8, 0.8], "sum to 1.6"), ([0, 0], "sum to 0"), ([1.2, -0.2], "a negative one")]:
        with pytest.raises(ValueError, match=f"{cause}.*pm.Dirichlet"):
            call(gamma)
    assert_allclose(call(np.float32([0.1, 0.9])), call([0.1, 0.9]), rtol=1e-5)
    for gamma in ([np.nan, 0.5], [np.inf, -np.inf]):
        assert not np.isfinite(call(gamma)).any()


def test_nuts_stops_at_shares_off_the_simplex(weights):
    w = SparseW(Candidates(weights(12, 2)))
    with pm.Model():
        pm.Potential("log_det", w.symbolic_log_det(pt.constant(0.4), pm.Beta("gamma", 1, 1, shape=2)))
        with pytest.raises(ValueError, match="must be non-negative and sum to 1"):
            pm.sample(5, tune=5, chains=1, random_seed=1, compile_kwargs={"mode": "FAST_COMPILE"})


def test_refusals(weights):
    with pytest.raises(ValueError, match=r"'eigne' is not a log-determinant method.*'eigen', 'lu'"):
        Candidates(weights(20), "eigne")
    with pytest.raises(ValueError, match=r"applies to one matrix.*'auto', 'taylor', 'traces', 'exact'"):
        Candidates(weights(20, 2), "lu")
    with pytest.raises(ValueError, match="limited to 5,000 units"):
        Candidates(weights(5001), "eigen")
    with pytest.raises(ValueError, match="fill in"):
        Candidates([sum(weights(12000, 3)) / 3], "lu").prepare()
    with pytest.raises(ValueError, match="of one size"):
        Candidates(weights(20) + weights(21))
    with pytest.raises(ValueError, match="gamma has shape"):
        Candidates(weights(20, 2)).log_det(0.5, GAMMA)
    with pytest.raises(ValueError, match="each matrix once"):
        Candidates(weights(20, 2)).subset([1, 1])
