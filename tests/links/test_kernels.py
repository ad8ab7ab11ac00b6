"""Low-rank updates and running sums against direct computation."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from pymc_sw.kernels import determinant, row_pairs
from pymc_sw.kernels.base import Effort, Likelihood, LinkPrior, Slopes
from pymc_sw.kernels.directed import describe_row, empty_row
from pymc_sw.kernels.proposals import affinities
from pymc_sw.kernels.residuals import residuals
from pymc_sw.kernels.row_moves import toggle_link
from pymc_sw.kernels.sweep import sweep_links
from tests.enumeration import weights_of
from tests.stats import assert_mean

seeds = st.integers(0, 2**32 - 1)


def random_graph(rng, n, symmetric=False):
    omega = (rng.random((n, n)) < rng.uniform(0, 0.7)) & ~np.eye(n, dtype=bool)
    omega[rng.integers(n)] = False
    return (omega & omega.T if symmetric else omega).astype(np.int8)


def spatial_filter(omega, rho, standardize):
    return np.eye(len(omega)) - rho * weights_of(omega, standardize)


def random_likelihood(rng, n, error, durbin, standardize, time_effects, periods=5):
    own, lag = rng.normal(size=(2, 4, n, periods))
    lagged = np.array([durbin, False, False, durbin])
    weights, source = rng.uniform(0.5, 2, n), rng.normal(size=(n, periods))
    switches = (error, standardize, time_effects, float(periods), float(periods))
    root = rng.normal(size=(3, 3))
    slopes = Slopes(root @ root.T + np.eye(3), rng.normal(size=3))
    return Likelihood(own, lag * lagged[:, None, None], lagged, source, weights, *switches), slopes


@given(seeds, st.integers(3, 9), st.booleans())
def test_row_updates_match_direct_determinants_and_inverses(seed, n, standardize):
    rng = np.random.default_rng(seed)
    rho = rng.uniform(-0.99, 0.99) / (1 if standardize else n - 1)
    old, other = random_graph(rng, n), random_graph(rng, n)
    changed, new = rng.permutation(n)[: rng.integers(1, 4)], old.copy()
    new[changed] = other[changed]
    before, after = spatial_filter(old, rho, standardize), spatial_filter(new, rho, standardize)
    inverse, exact = np.linalg.inv(before).T.copy(), np.linalg.det(after) / np.linalg.det(before)

    np.testing.assert_allclose(determinant.rows_ratio(inverse, changed, after[changed]), exact)
    ratios = [determinant.replace_row(inverse, i, after[i], 0, n) for i in changed]
    np.testing.assert_allclose(np.prod(ratios), exact)
    np.testing.assert_allclose(inverse.T, np.linalg.inv(after), atol=1e-10)
    np.testing.assert_allclose(
        determinant.log_det(new, rho, standardize), np.linalg.slogdet(after)[1], atol=1e-12
    )


@given(seeds, st.sampled_from([2, 5, 17, 40, 90]), *[st.booleans()] * 5)
def test_a_sweep_tracks_the_determinant(seed, n, symmetric, error, durbin, standardize, time_effects):
    """The larger sizes cross the blocks in which updates are delayed."""
    rng = np.random.default_rng(seed)
    like, slopes = random_likelihood(rng, n, error, durbin, standardize, time_effects)
    rho = rng.uniform(-0.95, 0.95) / (1 if standardize else n - 1)
    omega = random_graph(rng, n, symmetric)
    prior = LinkPrior(np.where(np.eye(n), -np.inf, -2.0), np.zeros(n), 0.0, symmetric, False)
    before = np.linalg.slogdet(spatial_filter(omega, rho, standardize))[1]
    moves, change = sweep_links(
        omega, rho, np.ones(4), 0.3, 0.7, like, slopes, prior, affinities(like), Effort(30, 2, 2, 1), rng
    )

    np.testing.assert_allclose(
        before + change, np.linalg.slogdet(spatial_filter(omega, rho, standardize))[1], atol=1e-8
    )
    assert moves > 0 or n < 17
    assert np.isin(omega, (0, 1)).all() and not omega.diagonal().any()
    assert (omega == omega.T).all() or not symmetric


def dense_marginal(omega, rho, coefs, scale, like, slopes):
    """The Gaussian term with the slopes that W does not multiply, and the time effects, integrated out."""
    w, (_, n, periods) = weights_of(omega, like.standardize), like.own.shape
    u = like.own - w @ like.lag
    columns = u - rho * w @ u if like.error else u - rho * np.eye(4)[0, :, None, None] * (w @ like.source)
    free = [c for c in range(1, 4) if not (like.error or like.lagged[c])]
    dummies = [np.outer(np.ones(n), np.eye(periods)[t]) for t in range(periods * like.time_effects)]
    root = np.sqrt(scale * like.weights)[:, None]
    e = (root * np.tensordot(coefs, columns, 1)).ravel()
    design = np.reshape([root * x for x in [*columns[free], *dummies]], (-1, n * periods))
    precision, shift = design @ design.T, -design @ e
    chosen = np.array(free, int) - 1
    precision[: len(free), : len(free)] += slopes.precision[np.ix_(chosen, chosen)]
    shift[: len(free)] += (slopes.shift - slopes.precision @ coefs[1:])[chosen]
    return -e @ e / 2 + shift @ np.linalg.solve(precision, shift) / 2


@given(seeds, *[st.booleans()] * 4)
def test_a_row_is_a_quadratic_in_its_links(seed, error, durbin, standardize, time_effects):
    rng, n = np.random.default_rng(seed), 5
    like, slopes = random_likelihood(rng, n, error, durbin, standardize, time_effects and not error)
    omega, i, rho, coefs = random_graph(rng, n), rng.integers(n), 0.2, np.r_[1, rng.normal(size=3)]
    state = residuals(omega, rho, coefs, 0.8, 1.0, like, slopes, rng)
    row = empty_row(state, np.zeros(n), standardize)
    describe_row(row, omega, i, rho, state, standardize, np.empty((state.c.size + 3, 5)))
    q = row.mix[0] * row.gram - row.low.T @ row.low + (row.mix[1] * row.lag_gram if state.spread else 0)
    np.testing.assert_allclose(row.product, q @ omega[i], atol=1e-9)
    np.testing.assert_allclose(row.diagonal, q.diagonal(), atol=1e-9)

    differences = []
    for _ in range(6):
        omega[i] = rng.integers(2, size=n) * (np.arange(n) != i)
        x = weights_of(omega, standardize)[i]
        differences.append(
            x @ row.linear - x @ q @ x / 2 - dense_marginal(omega, rho, coefs, 0.8, like, slopes)
        )
    np.testing.assert_allclose(differences, differences[0], atol=1e-8)


@pytest.mark.parametrize("prior", ["fixed links", "gaps"])
@pytest.mark.parametrize(("error", "standardize"), [(False, True), (True, False)])
def test_moves_of_pairs_alone_keep_a_rows_conditional(error, standardize, prior):
    """Rows drawn from the enumerated conditional still follow it after the moves."""
    rng, n, rho = np.random.default_rng(0), 8, 0.8 if standardize else 0.12
    like, slopes = random_likelihood(rng, n, error, True, standardize, False)
    like, coefs, count = like._replace(power=20.0), np.array([1, 0.3, -0.2, 0.1]), rng.normal(size=n)
    omega = np.eye(n, dtype=np.int8)[[1, 0, 0, 0, 0, 4, 7, 6]]  # links back to the row make log|A| bend
    log_odds = np.where(omega, np.inf, -np.inf)
    log_odds[0, 1:] = rng.normal(size=n - 1)
    if prior == "fixed links":
        log_odds[0, 1:3] = np.inf, -np.inf
    else:
        count[[0, 2]] = -np.inf
    rows, logp = np.c_[np.zeros(128), list(itertools.product((0, 1), repeat=7))].astype(np.int8), []
    for row in rows:
        graph = np.vstack([row, omega[1:]])
        value = dense_marginal(graph, rho, coefs, 0.3, like, slopes) + count[row.sum()]
        value += like.power * np.linalg.slogdet(spatial_filter(graph, rho, standardize))[1]
        logp.append(value + special.log_expit(np.where(row, log_odds[0], -log_odds[0])).sum())
    exact = special.softmax(logp) @ rows

    link_prior, draws = LinkPrior(log_odds, count, 0.0, False, False), []
    state = residuals(omega, rho, coefs, 0.3, 1.0, like, slopes, rng)
    row, pairs = empty_row(state, count, standardize), row_pairs.empty_pairs(n)
    describe_row(row, omega, 0, rho, state, standardize, np.empty((state.c.size + 3, state.e.shape[1])))
    row.b[:] = np.linalg.inv(spatial_filter(omega, rho, standardize))[:, 0]
    row_pairs.fill_square(pairs.square, row)
    starts = rng.choice(rows, 3000, p=special.softmax(logp))
    for start in starts:
        for j in np.flatnonzero(omega[0] != start):
            toggle_link(omega, 0, j, row)
        for _ in range(3):
            row_pairs.redraw_pair(omega, 0, row, pairs, rho, like.power, standardize, link_prior, rng)
        draws.append(omega[0].copy())
    assert (starts != draws).any(1).mean() > 0.1
    assert_mean(np.array([draws], dtype=float), exact)
