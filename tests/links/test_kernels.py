"""The kernels against dense linear algebra, and their moves against the enumerated conditional."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, special, stats

from pymc_sw._jit import kernel
from pymc_sw.kernels import determinant, stream
from pymc_sw.kernels.directed import Division, Effort, scan_directed, scan_regions
from pymc_sw.kernels.effects import Side, absorbing
from pymc_sw.kernels.forests import Forests, plant
from pymc_sw.kernels.graph import (
    LinkPrior,
    all_candidates,
    candidates_among,
    followers_among,
    graph_of,
    in_slots,
    omega_of,
)
from pymc_sw.kernels.likelihood import Metric, Parameters, Regression, SlopePrior, likelihood_of
from pymc_sw.kernels.moments import combined_pencil, moments_of
from pymc_sw.kernels.pencil import graph_pencil, marginals
from pymc_sw.kernels.proposals import affinities
from pymc_sw.kernels.regions import Regions, divide, reach_of
from pymc_sw.kernels.rewire import rewire
from pymc_sw.kernels.stream import stream_from, streams_from
from pymc_sw.kernels.symmetric import scan_symmetric
from pymc_sw.kernels.wilson import Walker, draw_forests, draw_log_det
from tests.enumeration import weights_of
from tests.stats import assert_frequencies, assert_mean

pytestmark = pytest.mark.numerical

seeds = st.integers(0, 2**32 - 1)
PERIODS, PRECISION, TEMPERED = 5, 0.8, 0.6


def random_graph(rng, allowed, symmetric=False):
    omega = (rng.random(allowed.shape) < rng.uniform(0, 0.7)) & allowed
    omega[rng.integers(len(omega))] = False
    return (omega & omega.T if symmetric else omega).astype(np.int8)


#: Each unit has a flat effect of its own, and a loading with this prior precision on this factor.
FACTOR, LOADING_PRECISION = np.array([1.0, -2.0, 0.5, 0.0, 1.5]), 0.7


def random_model(rng, n, error, durbin, time_effects, cell_weights, size=1.0):
    """With unequal weights. Cell weights come with unit effects and loadings, and hold any time effects."""
    own, lag = size * rng.normal(size=(2, 4, n, PERIODS))
    lagged, lag = (
        np.array([durbin, False, False, durbin]),
        lag * np.array([durbin, 0, 0, durbin])[:, None, None],
    )
    source, level, shocks = size * rng.normal(size=(3, n, PERIODS))
    integrated = float(PERIODS * (time_effects and not cell_weights))
    regression = Regression(
        own, lag, lagged, source, level * (not error), shocks * cell_weights, error, 2.0 * PERIODS, integrated
    )
    weights = rng.uniform(0.3, 3, (n, PERIODS if cell_weights else 1)) * np.ones(PERIODS)
    metric = Metric(weights, np.empty((n, 0, PERIODS)), not cell_weights)
    if cell_weights:
        units = Side(*np.zeros((2, 2, n)), np.outer([0, LOADING_PRECISION], np.ones(n)), np.arange(2))
        periods = units._replace(values=np.array([np.ones(PERIODS), FACTOR]))
        metric = absorbing(metric, units, periods, TEMPERED * PRECISION)
    root = rng.normal(size=(3, 3))
    prior = SlopePrior(root @ root.T + np.eye(3), rng.normal(size=3))
    return regression, metric, prior


def link_prior(log_odds, count_weights, candidates, symmetric):
    weights, kinds = np.array([[*count_weights, -np.inf, -np.inf]]), np.zeros(len(candidates), int)
    return LinkPrior(in_slots(log_odds, candidates, float), weights, kinds, 0.0, symmetric, False)


def at(graph, model, rho):
    return likelihood_of(
        graph, *model, Parameters(np.ones(4), rho, PRECISION, TEMPERED), followers_among(graph.candidates)
    )


def dense_gaussian(w, model, rho):
    """The log target without ``|A|``, by a regression on dummies; and the slopes' mean and covariance."""
    (regression, metric, prior), precision, b = model, PRECISION, TEMPERED
    n, u = len(w), regression.own - w @ regression.lag
    columns = u - rho * w @ u if regression.error else u.copy()
    if not regression.error:
        columns[0] -= rho * (w @ regression.source - regression.level)
    columns[0] -= regression.shocks
    loading = 1 - rho * w.sum(1) * regression.error
    dummies = [np.outer(loading, period) for period in np.eye(PERIODS) if regression.time_effects]
    if not metric.steady:
        dummies = [np.outer(unit, series) for series in (np.ones(PERIODS), FACTOR) for unit in np.eye(n)]
    design = (np.array([*columns, *dummies]) * np.sqrt(b * precision * metric.weights)).reshape(
        -1, n * PERIODS
    )
    gram = design @ design.T
    posterior, shift = gram[1:, 1:].copy(), -gram[1:, 0]
    posterior[:3, :3] += prior.precision
    if not metric.steady:
        posterior[-n:, -n:] += LOADING_PRECISION * np.eye(n)
    shift[:3] += prior.shift
    covariance = np.linalg.inv(posterior)
    value = shift @ covariance @ shift - gram[0, 0] - np.linalg.slogdet(posterior)[1]
    value += (1 - b) * regression.time_effects * np.log(loading @ loading)
    return value / 2, (covariance @ shift)[:3], covariance[:3, :3]


def log_det(omega, rho, standardize):
    return np.linalg.slogdet(np.eye(len(omega)) - rho * weights_of(omega, standardize))[1]


@given(seeds, *[st.booleans()] * 5)
def test_pencils_give_the_marginal_for_every_rho_and_w(seed, error, durbin, standardize, time_effects, cells):
    rng, n, rhos = np.random.default_rng(seed), 5, np.array([-0.2, 0.05, 0.15])
    model = regression, metric, prior = random_model(rng, n, error, durbin, time_effects, cells)
    omegas, gamma = [random_graph(rng, ~np.eye(n, dtype=bool)) for _ in range(2)], np.array([0.3, 0.7])
    matrices = [weights_of(omega, standardize) for omega in omegas]
    moments = moments_of(regression, metric, [sparse.csr_array(w) for w in matrices])
    pencils = [graph_pencil(graph_of(o, all_candidates(n), standardize), regression, metric) for o in omegas]
    pencils.append(combined_pencil(moments, gamma))

    found = [marginals(pencil, rhos, PRECISION, TEMPERED, prior) for pencil in pencils]
    exact = [
        [dense_gaussian(w, model, rho)[0] for rho in rhos]
        for w in [*matrices, np.tensordot(gamma, matrices, 1)]
    ]
    assert np.ptp(np.subtract(found, exact)) < 1e-8


@given(seeds, st.sampled_from([2, 5, 17, 40, 130]), *[st.booleans()] * 7)
def test_a_sweep_tracks_the_determinant(
    seed, n, symmetric, error, durbin, standardize, effects, cells, narrow
):
    """The larger sizes cross the blocks in which updates are delayed, and the last is left to LAPACK."""
    rng = np.random.default_rng(seed)
    rho = rng.uniform(-0.95, 0.95) / (1 if standardize else n - 1)
    model = random_model(rng, n, error, durbin, effects, cells, size=0.5)
    allowed = np.triu(rng.random((n, n)) < (0.25 if narrow and n > 5 else 1), 1)
    allowed, random = allowed | allowed.T, stream_from(rng)
    candidates, omega = candidates_among(allowed), random_graph(rng, allowed, symmetric)
    graph = graph_of(omega, candidates, standardize)
    likelihood = at(graph, model, rho)
    prior = link_prior(np.where(allowed, -2, -np.inf), np.zeros(n), candidates, symmetric)

    inverse, before = determinant.invert(graph, rho, likelihood.jacobian_power)
    assert before == pytest.approx(log_det(omega, rho, standardize), abs=1e-9)
    affinity = affinities(candidates, likelihood.regression)
    _, rewired = rewire(graph, prior, likelihood, inverse, affinity, 30, random)
    filter_ = np.eye(n) - rho * weights_of(omega_of(graph), standardize)
    np.testing.assert_allclose(inverse.columns.T, np.linalg.inv(filter_), atol=1e-9)
    if symmetric:
        moves, scanned = scan_symmetric(graph, prior, likelihood, inverse, random)
    else:
        moves, scanned = scan_directed(graph, prior, likelihood, inverse, Effort(2, 2, 1), random)

    omega = omega_of(graph)
    assert before + rewired + scanned == pytest.approx(log_det(omega, rho, standardize), abs=1e-8)
    assert determinant.log_det(graph, rho) == pytest.approx(log_det(omega, rho, standardize), abs=1e-9)
    assert moves > 0 or n < 40
    assert not omega[~allowed].any() and ((omega == omega.T).all() or not symmetric)
    assert all(
        graph.chosen[i, : graph.counts[i]].tolist() == np.flatnonzero(graph.linked[i]).tolist()
        for i in range(n)
    )


#: Six units with at most three candidates each. The FIXED pairs are always linked, which makes log|A| bend.
FREE = {
    False: [(0, 1), (0, 2), (0, 3), (1, 0), (1, 2), (2, 0), (2, 1)],
    True: [(0, 1), (0, 2), (1, 2), (2, 4), (1, 5), (3, 4), (3, 5)],
}
FIXED = [(3, 0), (4, 5)]


def scan(state, effort, random):
    if isinstance(state[-1], Forests):
        return scan_regions(*state, effort, Division(Regions([], state[-1].order), [random], 1))
    return scan_directed(*state, effort, random)


MOVES = {
    "directed": lambda *state, random: scan(state, Effort(1, 2, 0), random),
    "pairs": lambda *state, random: scan_directed(*state, Effort(1, 0, 4), random),
    "swaps alone": lambda *state, random: scan(state, Effort(3, 1, 0), random),
    "pairs alone": lambda *state, random: scan_directed(*state, Effort(1, 0, 4), random),
    "symmetric": lambda *state, random: scan_symmetric(*state, random),
}


MODELS = [
    (False, True, True, False, False),
    (True, True, True, False, True),
    (True, True, False, True, False),
    (False, False, True, True, True),
]


@pytest.mark.parametrize(
    ("move", "error", "durbin", "standardize", "cells", "narrow", "forests"),
    [
        (move, *model, forests)
        for move in [*MOVES, "rewire directed", "rewire symmetric"]
        for model in MODELS
        for forests in (False, True)
        if not forests or (model[2] and not move.startswith("pairs"))
    ],
)
def test_a_move_keeps_the_enumerated_conditional(move, error, durbin, standardize, cells, narrow, forests):
    """Independent exact draws are moved once each, and must still be exact draws."""
    rng, n, symmetric = np.random.default_rng(0), 6, move.endswith("symmetric")
    rho = 0.8 if standardize else 0.3
    model = random_model(rng, n, error, durbin, True, cells, size=0.4)
    log_odds, count_weights = np.full((n, n), -np.inf), rng.normal(0, 0.5, n)
    if move.endswith("alone"):  # No flip is possible, and a single link bends log|A| most.
        count_weights = np.array([-50, 0, *[-np.inf] * 4])
    log_odds[tuple(np.transpose(FREE[symmetric]))] = rng.normal(size=7)
    log_odds[tuple(np.transpose(FIXED))] = np.inf
    log_odds = np.maximum(log_odds, log_odds.T) if symmetric else log_odds
    candidates = candidates_among(log_odds > -np.inf) if narrow else all_candidates(n)
    assert candidates.shape == (n, 3 if narrow else n)
    prior = link_prior(log_odds, count_weights, candidates, symmetric)

    omegas, free = (
        np.repeat([log_odds == np.inf], 128, 0).astype(np.int8),
        tuple(np.transpose(FREE[symmetric])),
    )
    omegas[:, *free] = list(itertools.product((0, 1), repeat=7))
    omegas |= omegas.mT * symmetric
    values, means, covariances = zip(
        *[dense_gaussian(weights_of(o, standardize), model, rho) for o in omegas], strict=True
    )
    likelihood = at(graph_of(omegas[0], candidates, standardize), model, rho)
    power = TEMPERED * likelihood.regression.power
    logp = values + omegas[:, *free] @ log_odds[free] + count_weights[omegas.sum(2)].sum(1)
    exact = special.softmax(logp + power * np.array([log_det(omega, rho, standardize) for omega in omegas]))

    starts, roots, ends = rng.choice(128, 6000, p=exact), np.linalg.cholesky(covariances), []
    affinity, random = affinities(candidates, likelihood.regression), stream_from(rng)
    walker = shuffled_walker(n, round(power), rng)
    for start, noise in zip(starts, rng.normal(size=(len(starts), 3)), strict=True):
        likelihood.coefs[1:] = means[start] + roots[start] @ noise
        graph = graph_of(omegas[start], candidates, standardize)
        jacobian = determinant.invert(graph, rho, power)[0]
        if forests:
            jacobian = plant(graph, rho, walker, draw_forests(graph, rho, walker, rng))
        state = graph, prior, likelihood, jacobian
        MOVES[move](*state, random=random) if move in MOVES else rewire(*state, affinity, 40, random)
        ends.append(omega_of(graph)[free])
    ends = np.array(ends) @ 2 ** np.arange(7)[::-1]
    assert (ends != starts).mean() > 0.1
    assert_frequencies(ends, exact)


def shuffled_walker(n, count, rng, threads=1):
    order = rng.permutation(n)
    return Walker(order, np.argsort(order), count, threads)


def test_regions_keep_the_enumerated_conditional():
    """Six units in a line, of which the middle two are the border. The model is an SDEM."""
    rng, n, rho = np.random.default_rng(0), 6, 0.8
    model, line = (
        random_model(rng, n, True, True, True, False, size=0.3),
        np.eye(n, k=1) + np.eye(n, k=-1) > 0,
    )
    candidates, omegas = candidates_among(line), np.zeros((1024, n, n), np.int8)
    omegas[:, line] = list(itertools.product((0, 1), repeat=10))
    prior = link_prior(np.where(line, 1.0, -np.inf), np.zeros(n), candidates, False)
    values, means, covariances = zip(
        *[dense_gaussian(weights_of(o), model, rho) for o in omegas], strict=True
    )
    exact = special.softmax(values + omegas.sum((1, 2)) + [6 * log_det(o, rho, True) for o in omegas])
    order = np.arange(n)
    walker, ends, threaded = Walker(order, order, 6, 1, 2, reach_of(candidates, order, order)), [], 0
    for start in rng.choice(1024, 8000, p=exact):
        graph = graph_of(omegas[start], candidates, True)
        likelihood, parents = at(graph, model, rho), draw_forests(graph, rho, walker, rng)
        likelihood.coefs[1:] = means[start] + np.linalg.cholesky(covariances[start]) @ rng.normal(size=3)
        division = Division(divide(walker, parents, rng), streams_from(rng, 3), 1)
        scan_regions(graph, prior, likelihood, plant(graph, rho, walker, parents), Effort(1, 1, 0), division)
        ends.append(omega_of(graph)[line] @ 2 ** np.arange(10)[::-1])
        threaded += sum(map(len, division.regions.apart))
    assert 8000 < threaded < 4 * 8000
    assert_frequencies(np.array(ends), exact)


TANGLE = np.array([[0, 1, 1, 0], [1, 0, 1, 1], [1, 0, 0, 0], [0, 0, 0, 0]])


def test_forests_have_the_weights_of_the_matrix_forest_theorem():
    rng, rho = np.random.default_rng(0), 0.8
    walker = shuffled_walker(4, 20_000, rng)
    by_rank = draw_forests(graph_of(TANGLE, all_candidates(4), True), rho, walker, rng)
    parents = np.append(walker.order, 4)[by_rank[:, walker.ranks]]

    step = np.column_stack([rho * weights_of(TANGLE), 1 - rho * TANGLE.any(1)])
    every = np.array(list(itertools.product(range(5), repeat=4)))
    following, ends = np.column_stack([every, np.full(len(every), 4)]), every
    for _ in range(4):
        ends = np.take_along_axis(following, ends, 1)
    weights = step[np.arange(4), every].prod(1) * (ends == 4).all(1)
    assert np.log(weights.sum()) == pytest.approx(log_det(TANGLE, rho, True))
    assert_frequencies(parents @ 5 ** np.arange(4)[::-1], weights / weights.sum())


def test_the_cycles_give_the_ratio_of_determinants_on_average():
    rng, rhos = np.random.default_rng(0), np.array([0.7, 0.1, 0.6, 0.95])
    graph, walker = graph_of(TANGLE, all_candidates(4), True), shuffled_walker(4, 2, rng)
    logs = 2 * np.array([draw_log_det(graph, rhos[0], walker, rng)(rhos) for _ in range(8000)])
    exact = 2 * np.array([log_det(TANGLE, rho, True) for rho in rhos])
    assert_mean(np.exp(logs[None, :, 1:] - logs[None, :, :1]), np.exp(exact[1:] - exact[0]))


def test_the_stream_is_splitmix64_and_its_draws_have_their_laws():
    @kernel
    def draw(random, out):
        for i in range(out.shape[1]):
            out[0, i], out[1, i] = stream.uniform(random), stream.normal(random)

    draws = np.empty((2, 50_000))
    draw(np.zeros(1, np.uint64), draws)
    assert draws[0, 0] == pytest.approx(0xE220A8397B1DCDAF / 2**64, abs=2**-52)  # the published first output
    assert stats.kstest(draws[0], "uniform").pvalue > 1e-4 and stats.kstest(draws[1], "norm").pvalue > 1e-4


@given(st.floats(-600, 600))
def test_the_bound_never_rules_out_a_flip(gain):
    clock = (1 - 1e-12) / (1 + stream.exp_bound(gain))
    assert clock < 2**-53 or not stream.flips(gain, clock)  # no uniform is smaller
