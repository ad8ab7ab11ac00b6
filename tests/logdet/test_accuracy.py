"""Every method against dense algebra, finite differences and published figures."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.optimize import minimize_scalar
from scipy.sparse import csr_array
from scipy.special import logsumexp, softmax

from pymc_sw.datasets import lucas_houses
from pymc_sw.logdet import Candidates, polynomials

pytestmark = pytest.mark.numerical

ONE = np.ones(1)
KINDS = ["stochastic", "islands", "binary", "weighted"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("method", "n", "tolerance"),
    [("eigen", 90, 1e-9), ("exact", 90, 1e-9), ("exact", 270, 1e-9), ("lu", 270, 1e-4), ("traces", 90, 1e-3)],
)
def test_one_matrix(weights, dense, kind, method, n, tolerance):
    matrices = weights(n, 1, kind)
    candidates = Candidates(matrices, method)
    for rho in candidates.bounds[1] * np.array([-0.95, -0.3, 0, 0.5, 0.95]):
        log_det, multipliers = dense(matrices, rho, ONE)
        assert candidates.log_det(rho, ONE) == pytest.approx(log_det, abs=tolerance)
        assert_allclose(candidates.multipliers(rho, ONE), multipliers, rtol=tolerance, atol=1e-12)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("n", "size"), [(60, 2), (60, 3), (60, 5), (400, 3)])
def test_combinations(weights, dense, kind, n, size):
    matrices = weights(n, size, kind)
    candidates, rng = Candidates(matrices), np.random.default_rng(1)
    for gamma in [*rng.dirichlet(np.ones(size), 2), 0.9 * np.eye(size)[0] + 0.1 / size, np.eye(size)[-1]]:
        for x, tolerance in [(0, 1e-12), (-0.6, 0.005), (0.6, 0.005), (0.95, 0.05)]:
            rho = x * candidates.bounds[1]
            log_det, multipliers = dense(matrices, rho, gamma)
            assert candidates.log_det(rho, gamma) == pytest.approx(log_det, abs=tolerance)
            assert_allclose(candidates.multipliers(rho, gamma), multipliers, rtol=tolerance, atol=1e-12)


def test_ten_matrices_and_their_subsets(weights, dense):
    parent, rng = Candidates(weights(150, 10)), np.random.default_rng(1)
    for size in range(2, 11):
        indices, gamma = rng.permutation(10)[:size], rng.dirichlet(np.ones(size))
        child = parent.subset(indices)
        assert child.log_det(0.9, gamma) == pytest.approx(dense(child.matrices, 0.9, gamma)[0], abs=0.02)


def test_model_probabilities_match_exact_quadrature(weights):
    n, rng = 260, np.random.default_rng(1)
    parent = Candidates(weights(n, 3))
    x = rng.normal(size=(n, 1))
    y = parent.solve(0.8, np.array([0.9, 0.05, 0.05]), x[:, 0] + rng.normal(size=n))
    rho, evidence = np.linspace(0.55, 0.99, 45), []
    for indices in ([0], [0, 1], [0, 2]):
        child = parent.subset(indices)
        gammas = [ONE] if len(indices) == 1 else [np.array([1 - g, g]) for g in np.arange(0.01, 0.3, 0.02)]
        terms = []
        for gamma in gammas:
            w = child.matrix(gamma)
            fit = -(n - 1) / 2 * np.log(np.linalg.lstsq(x, y[:, None] - np.outer(w @ y, rho))[1])
            exact = np.log(np.abs(1 - np.outer(rho, np.linalg.eigvals(w.toarray())))).sum(axis=1)
            terms.append([fit + child.log_det(rho, gamma), fit + exact])
        evidence.append(logsumexp(terms, axis=(0, 2)) + np.log(1 if len(indices) == 1 else 0.02))
    approximate, exact = softmax(evidence, axis=0).T
    assert exact.max() < 0.99
    assert_allclose(approximate, exact, atol=0.005)


@pytest.mark.parametrize("kind", ["stochastic", "weighted"])
@pytest.mark.parametrize(
    ("method", "size"),
    [("eigen", 1), ("lu", 1), ("barry_pace", 1), ("taylor", 3), ("traces", 1), ("traces", 3), ("exact", 3)],
)
def test_gradient_is_that_of_the_value(weights, kind, method, size):
    candidates = Candidates(weights(60, size, kind), method)
    for x, gamma in [(0.0, np.full(size, 1 / size)), (-0.7, np.eye(size)[0]), (0.93, softmax(range(size)))]:
        point = np.append(x * candidates.bounds[1], gamma)
        # A step in rho, and one from each matrix to the next along the simplex.
        steps = 1e-6 * block_diag(candidates.bounds[1], np.diff(np.eye(size), axis=0))
        up, down = (candidates.log_det_many(p[:, 0], p[:, 1:]) for p in (point + steps, point - steps))
        value, in_rho, in_gamma = candidates.log_det_grad(point[0], gamma)
        assert value == pytest.approx(candidates.log_det(point[0], gamma), abs=1e-10)
        assert_allclose(steps @ np.append(in_rho, in_gamma), (up - down) / 2, rtol=1e-5, atol=1e-11)


@pytest.mark.parametrize("kind", ["stochastic", "weighted"])
def test_tabulated_gradient_is_the_dense_one(weights, kind):
    matrices, gamma = weights(60, 3, kind), np.array([0.2, 0.3, 0.5])
    candidates = Candidates(matrices, "traces")
    rho = 0.7 * candidates.bounds[1]
    inverse = np.linalg.inv(np.eye(60) - rho * candidates.matrix(gamma).toarray())
    traces = np.array([np.trace(inverse @ w) for w in matrices])
    _, in_rho, in_gamma = candidates.log_det_grad(rho, gamma)
    assert in_rho == pytest.approx(-gamma @ traces, rel=1e-3)
    assert_allclose(np.diff(in_gamma), -rho * np.diff(traces), rtol=1e-2)


def test_trace_polynomials_of_matrices_that_do_not_commute(weights):
    matrices, gamma = weights(40, 4, "islands"), np.array([0.1, 0.2, 0.3, 0.4])
    w = Candidates(matrices).matrix(gamma).toarray()
    traces = polynomials.exact_traces(matrices, 4).at(gamma)
    assert_allclose(traces[2:], [np.trace(np.linalg.matrix_power(w, k)) for k in (2, 3, 4)])


def test_dense_matrices(dense):
    rng, gamma = np.random.default_rng(0), np.array([0.6, 0.4])
    matrices = []
    for coords in rng.uniform(size=(2, 450, 2)):
        w = np.exp(-15 * np.linalg.norm(coords[:, None] - coords, axis=2)) - np.eye(450)
        matrices.append(csr_array(w / w.sum(axis=1, keepdims=True)))
    assert Candidates(matrices).log_det(0.8, gamma) == pytest.approx(
        dense(matrices, 0.8, gamma)[0], abs=0.005
    )


@pytest.mark.parametrize(
    ("method", "length"), [("eigen", 2), ("eigen", 3), ("lu", 2), ("lu", 3), ("traces", 2)]
)
def test_directed_cycles_up_to_the_bounds(method, length):
    """Each cycle of m units has the determinant 1 - rho^m, and all its eigenvalues on the unit circle."""
    w = csr_array(np.kron(np.eye(10), np.roll(np.eye(length), 1, axis=1)))
    rho = np.array([-1 + 1e-12, -0.999, 0.3, 0.999, 1 - 1e-7, 1 - 1e-12])
    assert_allclose(Candidates([w], method).log_det(rho, ONE), 10 * np.log1p(-(rho**length)), rtol=1e-3)


def test_traces_of_longer_cycles_away_from_the_bounds():
    """The series is continued with real roots only, so it cannot follow these up to the bounds."""
    w, rho = csr_array(np.kron(np.eye(10), np.roll(np.eye(3), 1, axis=1))), np.array([-0.95, 0.3, 0.95])
    assert_allclose(Candidates([w], "traces").log_det(rho, ONE), 10 * np.log1p(-(rho**3)), rtol=1e-3)


@pytest.fixture(scope="module")
def lucas(nearest):
    houses = lucas_houses()
    w = nearest(houses[["x", "y"]].to_numpy(), 10)
    y = np.log(houses["price"].to_numpy())
    x = np.column_stack([np.ones(len(y)), np.log(houses[["TLA", "lotsize"]])])
    lags = np.column_stack([y, w @ y])
    return w, lags - x @ np.linalg.lstsq(x, lags)[0]


def test_lucas_county_values(lucas):
    """The log-determinants are SuperLU's; the direct effect is at spatialreg's estimates."""
    candidates = Candidates([lucas[0]])
    expected = [-218.327126, -72.288488, -337.953686, -963.882294, -1781.014255, -3088.977736]
    assert candidates.method == "lu"
    assert_allclose(
        candidates.log_det(np.array([-0.5, 0.25, 0.5, 0.75, 0.9, 0.99]), ONE), expected, atol=1e-3
    )
    assert 0.4298338 * candidates.multipliers(0.79094997, ONE)[0] == pytest.approx(0.4897239, abs=1e-6)


@pytest.mark.parametrize(
    ("method", "expected", "tolerance"),
    [("taylor", 0.8107, 1e-4), ("traces", 0.79095, 0.0034 / 20), ("barry_pace", 0.79095, 0.0034 / 4)],
)
def test_lucas_county_rho(lucas, method, expected, tolerance):
    w, residuals = lucas
    candidates = Candidates([w], method)

    def deviance(rho):
        return len(residuals) * np.log(np.square(residuals @ [1, -rho]).sum()) - 2 * candidates.log_det(
            rho, ONE
        )

    assert minimize_scalar(deviance, bounds=(0, 1)).x == pytest.approx(expected, abs=tolerance)
