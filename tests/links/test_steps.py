"""Steps read the model that was declared, and behave as PyMC expects of them."""

import logging
import signal
import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from pymc.sampling.mcmc import assign_step_methods
from rich.progress import Progress, TimeRemainingColumn
from scipy import special, stats

import pymc_sw as sw
from pymc_sw.custom_steps.blocks import links
from pymc_sw.custom_steps.reading import read
from pymc_sw.custom_steps.replica import Replica
from pymc_sw.custom_steps.target import Target
from pymc_sw.sampling import mcmc, tempering
from tests import enumeration as en
from tests.links.models import INTERPRETED, QUIET, build, small_model
from tests.stats import assert_mean, assert_moments

Y, X = (en.panel("sar")[name].to_numpy().reshape(-1, en.N) for name in ("y", "x"))


def claimed(model):
    """The variables that ConjugateGibbs takes."""
    return {model.values_to_rvs[value].name for value in sw.ConjugateGibbs.claims(read(model))}


def heteroskedastic(likelihood, fixed_effects, **prior):
    with pm.Model() as model:
        omega = sw.Adjacency("omega", 4, p=0.4, **prior)
        slopes = pm.MvNormal("slopes", [0.2, 0.5], [[1, 0.4], [0.4, 2]])
        sigma, rho = pm.HalfNormal("sigma", shape=4), pm.Beta("rho", 2, 3)
        pm.Potential("lean", 2 * rho)
        likelihood(
            "y",
            omega,
            rho,
            slopes[0] * X,
            sigma,
            lagged_mu=slopes[1] * X,
            fixed_effects=fixed_effects,
            observed=Y,
        )
    return model


@pytest.mark.parametrize("fixed_effects", [None, "both"])
@pytest.mark.parametrize("likelihood", [sw.SpatialLag, sw.SpatialError])
def test_the_target_is_the_models_logp(likelihood, fixed_effects):
    """What the ladder exchanges on is the model's log likelihood, in every variable at once."""
    model = heteroskedastic(likelihood, fixed_effects)
    logp, target = (
        model.compile_fn(model.logp([model["y"]]), inputs=model.value_vars, **INTERPRETED),
        Target(read(model)),
    )
    rng, differences = np.random.default_rng(0), []
    for _ in range(12):
        point = {name: rng.normal(size=value.shape) for name, value in target.start.items()}
        point["omega"] = rng.choice(en.all_graphs())
        replica = Replica(target, point)
        # Under unequal weights, ``fit`` leaves out the part of the effects' integral that is not tempered.
        h, a, free = (
            np.exp(-2 * point["sigma_log__"]),
            replica.reach(np.ones((4, 1)))[:, 0],
            replica.regression.time_effects,
        )
        load = 4 * (1 - replica.rho * likelihood.error) ** 2
        untempered = free / 2 * (np.log(h).mean() + np.log(load) - np.log(h @ a**2))
        differences.append(replica.fit() + untempered - logp(point))
    assert np.ptp(differences) < 1e-8


@pytest.mark.parametrize(
    ("likelihood", "symmetric"),
    [(sw.SpatialLag, False), (sw.SpatialLag, True), (sw.SpatialError, False), (sw.SpatialError, True)],
)
def test_links_follow_the_models_logp_with_a_sigma_for_each_unit(likelihood, symmetric):
    model = heteroskedastic(likelihood, "both", symmetric=symmetric, max_neighbors=2 + symmetric)
    point = model.initial_point() | {"sigma_log__": np.log([0.7, 1, 1.5, 2.2]), "slopes": np.array([1, 0.6])}
    graphs, logp = en.all_graphs(symmetric), model.compile_fn(model.logp(), **INTERPRETED)
    graphs = graphs[graphs.sum(2).max(1) <= 2 + symmetric]
    exact = special.softmax([logp({**point, "omega": graph}) for graph in graphs])
    step, draws = sw.BinaryGibbs(model=model, collapse=False, rng=1, compile_kwargs=INTERPRETED), []
    for _ in range(3000):
        point = step.step(point)[0]
        draws.append(point["omega"])
    assert_mean([draws], np.einsum("g,gij->ij", exact, graphs))


@pytest.mark.numerical
def test_rho_follows_a_two_peaked_prior_and_a_potential():
    with pm.Model() as model:
        omega = sw.Adjacency("omega", 4, p=0.5)
        rho = pm.Deterministic("rho", 2 * pm.Mixture("u", [0.5, 0.5], pm.Beta.dist([10, 20], [10, 4])) - 1)
        pm.Potential("lean", -2 * rho)
        sw.SpatialLag("y", omega, rho, X, 2.5, observed=Y)
    point, values = read(model).start, np.linspace(-4, 6, 200)
    u = special.expit(values)
    a = np.eye(4) - (2 * u - 1)[:, None, None] * en.weights_of(point["omega"])
    logp = np.log(stats.beta.pdf(u[:, None], [10, 20], [10, 4]).sum(1) * u * (1 - u)) - 2 * (2 * u - 1)
    exact = special.softmax(
        logp + len(Y) * np.linalg.slogdet(a)[1] - ((Y @ a.mT - X) ** 2).sum((1, 2)) / 12.5
    )
    step, draws = sw.GriddyGibbs(model=model, rng=1), []
    for draw in range(4200):
        step.tune = draw < 200
        point = step.step(point)[0]
        draws.append(point["u_logodds__"])
    draws = np.array([draws[200:]])
    assert_mean(draws, exact @ values)
    assert_mean(draws**2, exact @ values**2)
    assert len(np.unique(draws)) > 0.7 * draws.size


def test_a_precision_for_each_unit_is_drawn_exactly():
    with pm.Model() as model:
        omega, tau = sw.Adjacency("omega", 4, p=0.5), pm.Gamma("tau", 3, [1, 2, 3, 4])
        sw.SpatialError("y", omega, 0.4, X, 2 * tau**-0.5, fixed_effects="unit", observed=Y)
    points, step = [model.initial_point()], sw.ConjugateGibbs(model=model, rng=1)
    e = (Y - X) @ (np.eye(4) - 0.4 * en.weights_of(points[0]["omega"])).T / 2
    shape, rate = 3 + (en.PERIODS - 1) / 2, np.arange(1, 5) + ((e - e.mean(0)) ** 2).sum(0) / 2
    for _ in range(3000):
        points.append(step.step(points[-1])[0])
    draws = np.exp([[point["tau_log__"] for point in points[1:]]])
    assert_moments(draws, shape / rate, shape * (shape + 1) / rate**2)


def test_a_swapped_prior_goes_to_nuts():
    priors = {"beta": pm.Laplace.dist(0, 1), "sigma2": pm.HalfNormal.dist(2), "rho": pm.Beta.dist(2, 2)}
    steps = {
        "beta": "NUTS",
        "theta": "ConjugateGibbs",
        "sigma2": "NUTS",
        "rho": "GriddyGibbs",
        "omega": "BinaryGibbs",
    }
    model = small_model("sdm", priors=priors)
    chosen = assign_step_methods(model)[1]
    assert {model.values_to_rvs[v].name: kind.__name__ for kind in chosen for v in chosen[kind]} == steps


@pytest.mark.parametrize(
    ("mean", "conjugate"),
    [
        (lambda b: pt.stack([X, X**2], -1) @ b, True),
        (lambda b: 3 - b[0] * X / 2 + b[np.array([0, 1, 1, 0])], True),
        (lambda b: b[0] * b[1] * X, False),
        (lambda b: pt.abs(b[0]) * X, False),
        (lambda b: X / b[0], False),
        (lambda b: pm.HalfNormal("scale") * b[0] * X, False),
        (lambda b: b[0] * X + 0 * pm.Potential("extra", b.sum()).shape.sum(), False),
    ],
)
def test_only_linear_slopes_are_conjugate(mean, conjugate):
    with pm.Model() as model:
        sw.SpatialLag("y", sw.Adjacency("omega", 4), 0.3, mean(pm.Normal("b", shape=2)), observed=Y)
    assert ("b" in claimed(model)) == conjugate
    if not conjugate:
        with pytest.raises(ValueError, match="ConjugateGibbs would be wrong for b"):
            sw.ConjugateGibbs([model["b"]], model=model)


@pytest.mark.parametrize(
    ("sigma", "conjugate"),
    [
        (pt.sqrt, True),
        (lambda v: v, False),
        (lambda v: pt.sqrt(2 * v), True),
        (lambda v: (1 / v) ** -0.5 * np.arange(1, 5), True),
        (lambda v: pt.sqrt(v + 1), False),
        (lambda v: pt.sqrt(v) * v, False),
        (lambda v: pt.sqrt(pt.minimum(v, 1e9)), False),
    ],
)
def test_only_a_true_variance_is_conjugate(sigma, conjugate):
    with pm.Model() as model:
        sw.SpatialLag("y", sw.Adjacency("omega", 4), 0.3, X, sigma(pm.InverseGamma("v", 2, 2)), observed=Y)
    assert ("v" in claimed(model)) == conjugate


def test_a_potential_added_later_is_seen():
    model = small_model()
    assert claimed(model) == {"beta", "sigma2"}
    with model:
        pm.Potential("late", -model["sigma2"])
    assert claimed(model) == {"beta"}


@pytest.mark.numerical
def test_a_hierarchical_prior_on_the_slopes():
    """A scale with a needle-sharp prior gives the posterior of the fixed scale."""

    def hierarchy(name, dims):
        return pm.Normal(name, en.SLOPE_MEAN, pm.LogNormal("scale", np.log(en.SLOPE_SD), 1e-4), dims=dims)

    data = en.panel("sar")
    model = build("sar", data, p=0.5, priors={"beta": hierarchy})
    assert claimed(model) == {"beta", "sigma2"}
    idata = sw.sample(model, 1200, 100, 1, random_seed=1, **QUIET)
    en.exact_posterior("sar", data, p=0.5).check(idata.posterior)


def test_new_data_reach_the_steps():
    with pm.Model() as model:
        x, beta = pm.Data("x", X), pm.Flat("beta")
        sw.SpatialLag("y", sw.Adjacency("omega", 4), 0.0, beta * x, 1e-6, observed=2 * X)
    step, point = sw.ConjugateGibbs(model=model, compile_kwargs=INTERPRETED), model.initial_point()
    assert step.step(point)[0]["beta"] == pytest.approx(2, 1e-4)
    model.set_data("x", 4 * X)
    step.start_chain()
    assert step.step(point)[0]["beta"] == pytest.approx(0.5, 1e-4)


def test_steps_leave_their_input_alone_and_can_be_resumed():
    model = small_model("sdem", fixed_effects="both")
    for step in [*sw.steps(model), sw.ReplicaExchange(temperatures=3, model=model)]:
        start = step.step(model.initial_point())[0]
        kept, state = {name: value.copy() for name, value in start.items()}, step.sampling_state
        first = step.step(start)[0]
        step.sampling_state = state
        np.testing.assert_equal(step.step(start)[0], first)
        np.testing.assert_equal(start, kept)
        assert [(k, v.dtype, v.shape) for k, v in first.items()] == [
            (k, v.dtype, v.shape) for k, v in kept.items()
        ]


@pytest.mark.parametrize(
    ("temperatures", "context"), [(1, None), pytest.param(3, "spawn", marks=pytest.mark.slow), (3, None)]
)
def test_a_seed_gives_the_same_draws_wherever_chains_run(temperatures, context):
    model, options = (
        small_model(fixed_effects="both"),
        QUIET | {"random_seed": 3, "temperatures": temperatures},
    )
    here = sw.sample(model, 20, 20, 2, **options).posterior
    for other in ({"cores": 1}, {"cores": 2, "mp_ctx": context}):
        xr.testing.assert_equal(sw.sample(model, 20, 20, 2, **options | other).posterior, here)
    assert (here["rho"][0] != here["rho"][1]).all()


def test_hot_rungs_keep_no_part_of_the_point_that_they_are_given():
    """A parallel chain's point lives in shared memory, which the next draw is written to."""
    model = small_model(fixed_effects="both")
    step, point = sw.ReplicaExchange(temperatures=3, model=model), model.initial_point()
    step.step(point)
    assert not any(
        np.shares_memory(held[name], point[name]) for held in step.population.points for name in point
    )


def test_starts_are_dispersed_within_the_prior(monkeypatch):
    model, seen = small_model(W=sw.UnknownW(p=0.5, min_neighbors=2, max_neighbors=3)), {}
    monkeypatch.setattr(pm, "sample", lambda **kwargs: seen.update(kwargs) or 1 / 0)
    monkeypatch.setattr("pymc_sw.sampling.mcmc._check_keywords", lambda kwargs: None)
    with pytest.raises(ZeroDivisionError):
        sw.sample(model, temperatures=1, random_seed=0, initvals={"sigma2": 4.0})
    starts = seen["initvals"]
    assert len({start["omega"].tobytes() for start in starts}) == len({float(s["rho"]) for s in starts}) == 4
    assert all(np.isin(start["omega"].sum(1), (2, 3)).all() for start in starts)
    np.testing.assert_allclose([start["sigma2"] for start in starts], 4)


@pytest.mark.parametrize("most_bytes", [10**9, 1000])
def test_ctrl_c_inside_a_kernel_keeps_the_draws(monkeypatch, request, most_bytes):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    calls, sweep = [], links.scan_directed

    def interrupted(*arguments):
        calls.append(None)
        if len(calls) == 42:  # the first call compiles
            signal.raise_signal(signal.SIGINT)
        return sweep(*arguments)

    monkeypatch.setattr(links, "scan_directed", interrupted)
    monkeypatch.setattr("pymc_sw.sampling.mcmc.GRAPH_BYTES", most_bytes)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        idata = sw.sample(small_model(), 500, 10, 1, progressbar=False, random_seed=1)
    assert idata.posterior.sizes["draw"] == 30
    assert sw.links(idata).shape == (8, 8) and np.isfinite(sw.effects(idata)).all(axis=None)


def test_auto_leaves_an_easy_problem_alone(caplog):
    data = sw.simulate(n=6, periods=300, neighbors=2, rho=0.3, beta=(2, -2), random_seed=0)
    model = sw.sar(data.formula, data.data, sw.UnknownW(), unit="unit", time="time")
    with caplog.at_level(logging.INFO, "pymc"):
        idata = sw.sample(model, 200, 100, 2, random_seed=0, **QUIET)
    assert "Pilot chains from different starts agree" in caplog.text
    assert "one temperature and one sweep" in sw.diagnose(idata).method
    assert (sw.select_links(idata) == (data.omega > 0)).all(axis=None)


def test_auto_warms_up_its_own_starts_and_keeps_the_users(monkeypatch):
    data = sw.simulate(n=6, periods=300, neighbors=2, rho=0.3, beta=(2, -2), random_seed=0)
    model = sw.sar(data.formula, data.data, sw.UnknownW(), unit="unit", time="time")
    starts, run = [], mcmc.Run
    monkeypatch.setattr(mcmc, "Run", lambda *given: starts.append(given[2]) or run(*given))
    ring = np.roll(np.eye(6, dtype=np.int8), 1, axis=1)
    for initvals in (None, {"omega": ring}):
        sw.sample(model, 2, 0, 2, initvals=initvals, random_seed=0, **QUIET)
    warmed, given = starts
    assert warmed[0]["sigma2_log__"] != warmed[1]["sigma2_log__"]
    assert all((start["omega"] == data.omega.to_numpy()).mean() > 0.8 for start in warmed)
    assert all((start["omega"] == ring).all() for start in given)


def test_the_pilots_show_their_progress_and_the_time_remaining(monkeypatch):
    data = sw.simulate(n=6, periods=300, neighbors=2, rho=0.3, beta=(2, -2), random_seed=0)
    model, bars = sw.sar(data.formula, data.data, sw.UnknownW(), unit="unit", time="time"), []
    monkeypatch.setattr(tempering, "Progress", lambda **given: bars.append(Progress(**given)) or bars[-1])
    sw.sample(model, 2, 0, 2, random_seed=0, **QUIET | {"progressbar": True})
    (bar,) = bars
    assert not bar.disable and any(isinstance(column, TimeRemainingColumn) for column in bar.columns)
    assert {task.description for task in bar.tasks} == {"Warming up", "Pilot chains"}
    assert all(task.completed == task.total for task in bar.tasks)


def test_nuts_options_reach_the_replicas(monkeypatch):
    seen, nuts = [], pm.NUTS
    monkeypatch.setattr(pm, "NUTS", lambda *a, **k: seen.append(k["target_accept"]) or nuts(*a, **k))
    model = small_model(priors={"beta": pm.Laplace.dist(0, 1)})
    sw.sample(
        model, 2, 2, 1, temperatures=2, sweeps=1, target_accept=0.93, compile_kwargs=INTERPRETED, **QUIET
    )
    assert seen == [0.93, 0.93]


@pytest.mark.numerical
def test_the_ladder_tunes_itself_to_equal_rejection():
    model = small_model(n=12, periods=30)
    step, point = (
        sw.ReplicaExchange(temperatures=[1, 0.98, 0.96, 0.94, 0.3], sweeps=6, model=model, rng=1),
        model.initial_point(),
    )
    for draw in range(500):
        step.tune = draw < 256
        point = step.step(point)[0]
    rates = step.population.rejections / step.population.counted
    assert np.ptp(rates) < 0.2
    assert step.population.ladder[[0, -1]].tolist() == [1, 0.3]
