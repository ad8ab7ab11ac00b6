"""The terms that remove the bias from flat effects, against dense algebra and the mean of the score."""

import pickle

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.linalg import block_diag
from scipy.sparse import csr_array

from pymc_sw.distributions.incidental import GroupedTimeEffects, ShortPanel
from pymc_sw.distributions.operators import DenseW, SparseW
from pymc_sw.logdet import Candidates

#: Stable (rho, phi, eta) for a spectral radius of 1.
POINTS = np.array([(0.3, 0.5, 0.1), (0, 0.95, 0), (0.9, 0.8, -0.71), (-0.6, -0.2, -0.4), (0.98, 0.015, 0)])
ONE = np.ones(1)


def projection(groups):
    members = np.eye(groups.max() + 1)[groups]
    return members @ np.linalg.pinv(members)


def dense_short_panel(w, rho, phi, eta, periods, kept=None):
    identity = np.eye(len(w))
    b = np.linalg.solve(identity - rho * w, phi * identity + eta * w)
    power, total = identity if kept is None else kept, 0.0
    for t in range(1, periods):
        power = power @ b
        total += (periods - t) / (t * periods) * np.trace(power)
    return total


def dense_grouped(w, rho, groups):
    p = projection(groups)
    return quad(lambda r: np.trace(p @ np.linalg.solve(np.eye(len(w)) - r * w, w)), 0, rho, epsrel=1e-7)[0]


def build(matrices, method="auto"):
    """The operator, some shares, their dense W, and ``POINTS`` on its scale."""
    candidates = Candidates(matrices, method)
    shares = np.arange(1.0, len(matrices) + 1) / sum(range(len(matrices) + 1))
    top = candidates.bounds[1]
    return SparseW(candidates), shares, candidates.matrix(shares).toarray(), POINTS * [top, 1, top]


@pytest.mark.parametrize("kind", ["stochastic", "islands", "binary", "weighted"])
@pytest.mark.parametrize(("size", "periods", "tolerance"), [(1, 2, 1e-11), (1, 30, 1e-11), (3, 9, 1e-3)])
def test_short_panel_against_matrix_powers(weights, kind, size, periods, tolerance):
    operator, shares, w, points = build(weights(60, size, kind))
    term = pickle.loads(pickle.dumps(ShortPanel(operator, 60, periods, 0)))
    expected = [dense_short_panel(w, *point, periods) for point in points]
    assert_allclose(term.log_density(*points.T, shares), expected, rtol=tolerance)
    assert term.log_density(*points[0], shares) == pytest.approx(expected[0], rel=tolerance)


@pytest.mark.parametrize("method", ["lu", "traces", "taylor"])
def test_short_panel_beyond_the_size_for_eigenvalues(weights, method):
    operator, shares, w, points = build(weights(520), method)
    expected = [dense_short_panel(w, *point, 6) for point in points]
    assert_allclose(ShortPanel(operator, 520, 6, 0).log_density(*points.T, shares), expected, rtol=1e-3)


def test_short_panel_follows_the_shares(weights):
    operator, *_ = build(weights(40, 2))
    term = ShortPanel(operator, 40, 8, 0)
    for shares in np.array([[0.9, 0.1], [0.5, 0.5], [0.9, 0.1]]):
        expected = dense_short_panel(operator.matrix(shares).toarray(), *POINTS[2], 8)
        assert term.log_density(*POINTS[2], shares) == pytest.approx(expected, rel=1e-4)


def test_time_effects_leave_the_trace(weights):
    operator, shares, w, points = build(weights(60))
    for groups, given, tolerance in [(np.zeros(60, int), 1, 1e-11), (np.arange(60) % 7,) * 2 + (1e-4,)]:
        expected = [dense_short_panel(w, *point, 7, np.eye(60) - projection(groups)) for point in points]
        assert_allclose(
            ShortPanel(operator, 60, 7, given).log_density(*points.T, shares), expected, tolerance
        )
    one, three = (ShortPanel(operator, 60, 7, count).log_density(0.3, 0.5, 0.1, ONE) for count in (1, 3))
    assert one - three == pytest.approx(dense_short_panel(np.zeros((2, 2)), 0, 0.5, 0, 7))


@pytest.mark.parametrize("operator", [DenseW(True), SparseW(Candidates([csr_array((9, 9))]))])
def test_without_a_given_w_only_phi_counts(operator):
    phi, term = np.array([-0.5, 0.8]), ShortPanel(operator, 9, 3, 2)
    assert_allclose(term.log_density(0.1, phi, 0.05, np.ones((9, 9))), 7 * (2 / 3 * phi + phi**2 / 6))


@pytest.mark.parametrize(
    ("size", "kind"), [(1, "stochastic"), (1, "weighted"), (2, "binary"), (3, "islands")]
)
def test_grouped_time_effects_against_quadrature(weights, size, kind):
    operator, shares, w, _ = build(weights(80, size, kind))
    strips = np.argsort(np.argsort(np.random.default_rng(0).normal(size=(80, 2))[:, 0])) ** 2 // 1100
    rho = np.array([-0.9, 0.01, 0.5, 0.9, 0.99]) * operator.candidates.bounds[1]
    term = pickle.loads(pickle.dumps(GroupedTimeEffects(operator, strips)))
    assert_allclose(term.log_density(rho, shares), [dense_grouped(w, r, strips) for r in rho], rtol=2e-3)


def test_links_within_groups_give_a_logarithm_for_each():
    """There are more groups than probes, and rho goes below its default bound."""
    operator, shares, *_ = build([csr_array(np.kron(np.eye(600), 1 - np.eye(3)) / 2)])
    rho = np.array([-1.8, -1.0, -0.3, 0.6, 0.99])
    term = GroupedTimeEffects(operator, np.arange(1800) // 3)
    assert_allclose(term.log_density(rho, shares), -600 * np.log1p(-rho), rtol=1e-4)


@pytest.mark.parametrize("size", [1, 3])
def test_gradients_against_differences(weights, size):
    operator, shares, *_ = build(weights(40, size))
    groups = np.arange(40) % 4
    short, grouped = ShortPanel(operator, 40, 10, groups), GroupedTimeEffects(operator, groups)
    free = pt.vector(shape=(3 + size,))
    w = pt.special.softmax(free[3:])
    terms = [short.symbolic(*(free[i] for i in range(3)), w), grouped.symbolic(free[0], w)]
    terms.append(grouped.symbolic(free[0] - 1.4, w))
    for term in terms:
        both = pytensor.function([free], [term, pt.grad(term, free)], mode="FAST_COMPILE")
        at = np.concatenate([POINTS[0], np.log(shares)])
        differences = [(both(at + step)[0] - both(at - step)[0]) / 2e-4 for step in 1e-4 * np.eye(at.size)]
        assert_allclose(both(at)[1], differences, rtol=1e-5, atol=1e-6)


def test_the_terms_give_the_score_a_mean_of_zero(weights):
    """Over all periods, y is L times the errors, and the score is a quadratic form in them."""
    n, periods, (rho, phi, eta) = 24, 5, POINTS[0]
    operator, shares, w, _ = build(weights(n))
    groups = np.arange(n) // 6
    lag, before = block_diag(*[w] * periods), np.kron(np.eye(periods, k=-1), np.eye(n))
    spread = np.linalg.inv(np.eye(n * periods) - rho * lag - phi * before - eta * lag @ before)
    within = np.kron(np.eye(periods) - 1 / periods, np.eye(n) - projection(groups))
    mean_score = np.array([np.trace(within @ shift @ spread) for shift in (lag, before, lag @ before)])
    jacobian = operator.log_det_gradient(rho, shares)[0]
    grouped = GroupedTimeEffects(operator, groups).gradient(rho, shares)[0]
    mean_score[0] += (periods - 1) * (jacobian + grouped)
    short = ShortPanel(operator, n, periods, groups).gradient(rho, phi, eta, shares)[:3]
    assert_allclose(short, -mean_score, rtol=1e-4)
