"""The builders' options as a new user meets them: bad input, priors of one's own, and the other tools."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import cloudpickle
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import linalg, stats
from scipy.special import gammaln, logsumexp

import pymc_sw as sw
from tests.known.cases import assert_log_marginal
from tests.options.cases import build
from tests.stats import assert_mean

N, PERIODS = 8, 6
SIM = sw.simulate(
    n=N, periods=PERIODS, beta=[1], rho=0.3, neighbors=2, time_groups=2, case_weights=True, random_seed=0
)
DATA, CELL = SIM.data, SIM.data.eval("unit == 3 and time == 2")
RING = np.roll(np.eye(N), 1, 1)
GROUPS = {"fixed_effects": "time", "time_groups": "group"}
EACH_OPTION = {
    "dynamic": {"dynamic": "both"},
    "factors": {"factors": 1},
    "time_groups": GROUPS,
    "variances": {"variances": "unit"},
    "errors": {"errors": "student"},
    "case_weights": {"case_weights": "weight"},
    "random_effects": {"random_effects": "unit"},
}
#: Between them they have every option.
COMBINED = ["all, fixed", "all, random"]
slow = pytest.mark.slow


def model_of(family="sar", formula="y ~ x1", data=DATA, W=SIM.W, **options):
    w = [] if family == "linear" else [W]
    return getattr(sw, family)(formula, data, *w, **{"unit": "unit", "time": "time"} | options)


def sample(model, draws=20, tune=10, chains=1, **options):
    quiet = {"compute_convergence_checks": False, "log_likelihood": False}
    return sw.sample(model, draws, tune, chains, 1, 1, False, **quiet | options)


def owner_of(name):
    """The option that adds a variable."""
    options = {
        "dynamic": ["phi", "eta"],
        "factors": ["factors", "loadings", "factor_scale"],
        "time_groups": ["time_effect"],
        "variances": ["sigma2", "sigma2_shape", "sigma2_scale"],
        "errors": ["nu"],
        "random_effects": ["unit_effect", "sigma2_unit"],
    }
    found = (EACH_OPTION[option] for option, names in options.items() if name in names)
    return next(found, {"dynamic": "own", "random_effects": "unit"})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"dynamic": "own", "data": DATA.query("time != 2")}, "gap in time.*1 is followed by 3"),
        ({"dynamic": True}, "dynamic=True is not an option.*'own'"),
        ({"dynamic": "own", "time_lag": 1}, "dynamic='own' cannot be combined with time_lag"),
        ({"dynamic": "neighbors", "family": "linear"}, "needs a W, which sw.linear lacks"),
        ({"dynamic": "own", "fixed_effects": "unit", "data": DATA.query("time < 2")}, "at least 3 periods"),
        (GROUPS | {"data": DATA.assign(group=DATA["group"] ^ CELL)}, "changes within unit 3.*period 2"),
        (GROUPS | {"time_groups": "unit"}, "groups with a single unit"),
        ({"time_groups": "group"}, "Pass fixed_effects='time' or 'both'"),
        ({"factors": 4}, "factors=4 is more than 8 units and 6 periods can hold, which is 3"),
        ({"factors": 3} | GROUPS, "which is 2"),
        ({"factors": "auto", "data": DATA.query("unit < 2"), "family": "linear"}, "which is 0"),
        ({"factors": 1.5}, "factors must be a whole number"),
        ({"variances": "units"}, "Did you mean 'unit'"),
        ({"errors": "t"}, "errors='t' is not an option.*'student'"),
        ({"case_weights": "w", "data": DATA.assign(w=1 - CELL)}, "is zero for unit 3 in period 2"),
        ({"case_weights": "wieght"}, "Did you mean 'weight'"),
        ({"case_weights": DATA["weight"]}, "takes the name of one column"),
        ({"random_effects": "unit", "fixed_effects": "both"}, "both give each unit an effect"),
        ({"priors": {"phi": pm.Normal.dist()}}, "'phi', but the model has no such variable"),
        ({"dynamic": "own", "priors": {"phi": 1}}, "no values at which shocks die out"),
        ({"dynamic": "own", "priors": {"phi": pm.Uniform.dist(1, 2)}}, "no values at which shocks die out"),
        ({"dynamic": "own", "priors": {"phi": 0.6, "rho": 0.5}}, "no values at which shocks die out"),
        ({"errors": "student", "priors": {"nu": np.inf}}, "nu starts at inf"),
        ({"factors": 1, "priors": {"factor_scale": 1.0}}, "To fix its values, return them from"),
    ],
)
def test_bad_input_is_refused_when_the_model_is_built(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        model_of(**arguments)


@pytest.mark.parametrize("option", ["dynamic", "factors", "variances", "random_effects"])
def test_a_cross_section_is_refused(option):
    with pytest.raises(ValueError, match=f"{option}=.* needs a panel"):
        model_of(data=DATA.query("time == 0"), time=None, **EACH_OPTION[option])


@pytest.mark.parametrize("option", EACH_OPTION)
def test_an_unrestricted_w_takes_no_option(option):
    with pytest.raises(ValueError, match=f"UnrestrictedW cannot take {option}="):
        model_of(W=sw.UnrestrictedW(), **EACH_OPTION[option])


@pytest.mark.parametrize("name", ["nu", "factor_scale", "sigma2_shape", "sigma2_scale", "sigma2_unit"])
def test_a_scale_that_starts_at_zero_is_named(name):
    with pytest.raises(ValueError, match=f"{name} starts at 0.*prior on the positive numbers"):
        model_of(**owner_of(name), priors={name: pm.Normal.dist()})


def test_a_unit_that_never_changes_is_named_under_unit_variances():
    with pytest.warns(UserWarning, match="y never changes in these units: 3"):
        model_of(data=DATA.assign(y=DATA["y"].where(DATA["unit"] != 3, 0)), variances="unit")


def test_a_prior_that_starts_unstable_but_reaches_stable_values_is_taken():
    model = model_of(dynamic="own", priors={"phi": pm.Normal.dist(1.2, 0.5)})
    draws = sample(model, initvals={"phi": 0.0}).posterior
    assert (abs(draws["phi"]) + abs(draws["rho"]) < 1).all()


NORMAL, LAPLACE, POSITIVE = stats.norm(0.4, 1e-3), stats.laplace(0.4, 1e-3), stats.lognorm(0.05, scale=0.4)
#: Priors that say far more than these few data.
NARROW = [("phi", LAPLACE), ("nu", stats.lognorm(0.05, scale=30)), ("sigma2_unit", POSITIVE)]
SLOW_NARROW = [
    *((name, NORMAL) for name in ("factors", "loadings", "unit_effect", "time_effect", "initial_slope")),
    *((name, LAPLACE) for name in ("eta", "factors", "loadings", "unit_effect", "time_effect")),
    *((name, POSITIVE) for name in ("factor_scale", "sigma2", "sigma2_shape", "sigma2_scale")),
]


@pytest.mark.parametrize(
    ("name", "prior"),
    [*NARROW, *(pytest.param(*case, marks=slow) for case in SLOW_NARROW)],
    ids=lambda value: value if isinstance(value, str) else value.dist.name,
)
def test_the_posterior_follows_a_narrow_prior(name, prior):
    if prior.dist.name == "lognorm":
        declared = pm.LogNormal.dist(np.log(prior.median()), *prior.args)
    else:
        declared = (pm.Normal if prior is NORMAL else pm.Laplace).dist(*prior.args)
    draws = sample(model_of(**owner_of(name), priors={name: declared}), 400, 200).posterior[name]
    assert float(draws.mean()) == pytest.approx(prior.mean(), abs=prior.std())
    assert float(draws.std()) == pytest.approx(prior.std(), rel=0.3)


@slow
@pytest.mark.parametrize("name", ["phi", "nu"])
def test_a_prior_is_cut_off_at_impossible_values(name):
    """The exact answer is that of the model's own density, with all else fixed."""
    fixed = {"rho": 0.3, "sigma2": 1.0, "beta": lambda *_: np.array([0.0, 1.0])}
    options = {"dynamic": "own"} if name == "phi" else {"errors": "student"}
    draws = sample(model_of(**options, priors=fixed | {name: pm.Normal.dist(0.5, 3)}), 4000, 300).posterior
    y, x = (DATA[column].to_numpy().reshape(PERIODS, N) for column in ("y", "x1"))
    e = y - 0.3 * y @ SIM.W.to_numpy().T - x
    grid = np.linspace(*((-0.7, 0.7) if name == "phi" else (0, 15)), 1001)[1:-1]
    cells = grid[:, None, None]
    logp = stats.norm.logpdf(e[1:] - cells * y[:-1]) if name == "phi" else stats.t.logpdf(e, cells)
    logp = logp.sum((1, 2)) + stats.norm.logpdf(grid, 0.5, 3)
    assert_mean(draws[name], np.average(grid, weights=np.exp(logp - logp.max())))


def test_a_number_fixes_a_scalar():
    """With both lags at 0 and all but Normal errors, rho has the posterior of the plain model."""
    shared = {"beta": pm.Normal.dist(0, 3), "sigma2": 1}
    plain = sample(model_of(data=DATA.query("time > 0"), priors=shared), 8000).posterior["rho"]
    fixed = {"phi": 0, "eta": 0.0, "nu": 10**6}
    draws = sample(model_of(dynamic="both", errors="student", priors=shared | fixed), 1000, 50).posterior
    assert all((draws[name] == value).all() for name, value in fixed.items())
    assert_mean(draws["rho"], float(plain.mean()))


def dense_log_marginal(family, w, weights, fixed_effects):
    """Over rho and sigma2, of the contrasts of y that the fixed effects do not reach."""
    y, x = (DATA[column].to_numpy().reshape(PERIODS, N) for column in ("y", "x1"))
    over_time, over_units = (
        linalg.null_space(np.ones((1, size))) if fixed_effects == "both" else np.eye(size)
        for size in (PERIODS, N)
    )
    contrasts = np.kron(over_time, over_units).T
    variances, basis = np.linalg.eigh(contrasts / weights @ contrasts.T)
    whiten = (basis / np.sqrt(variances)).T @ contrasts
    (rhos, rho_weights), (log_sigma2, step) = (
        np.polynomial.legendre.leggauss(80),
        np.linspace(-4, 4, 161, True, True),
    )
    sigma2, logs = np.exp(log_sigma2), []
    for rho, weight in zip(rhos, rho_weights, strict=True):
        a = np.eye(N) - rho * w
        target, column = whiten @ (y @ a.T).ravel(), whiten @ (x @ a.T if family == "sem" else x).ravel()
        along, length = (target @ column) ** 2 / (column @ column), column @ column
        log = -((len(target) - 1) * np.log(2 * np.pi * sigma2) + (target @ target - along) / sigma2) / 2
        log += (
            stats.norm.logpdf(np.sqrt(along), 0, np.sqrt(sigma2 + 9 * length)) - np.log(variances).sum() / 2
        )
        log += over_time.shape[1] * np.linalg.slogdet(over_units.T @ a @ over_units)[1]
        logs.append(log + stats.invgamma.logpdf(sigma2, 2, scale=1) + log_sigma2 + np.log(step * weight / 2))
    return logsumexp(logs)


@pytest.mark.parametrize("family", ["sar", "sem"])
@pytest.mark.parametrize("fixed_effects", [None, "both"])
def test_marginal_likelihoods_under_case_weights(family, fixed_effects):
    """Without fixed effects the weights may change over time."""
    data = DATA if fixed_effects else DATA.assign(weight=DATA["weight"] * (1 + DATA["time"]))
    matrices = {"near": SIM.W.to_numpy(), "ring": RING}
    exact = {
        k: dense_log_marginal(family, w, data["weight"].values, fixed_effects) for k, w in matrices.items()
    }
    priors = {"beta": pm.Normal.dist(0, 3), "sigma2": pm.InverseGamma.dist(2, 1)}
    options = {"case_weights": "weight", "fixed_effects": fixed_effects, "priors": priors}
    assert_log_marginal(sw.log_marginal(model_of(family, "y ~ 0 + x1", data, **options)), exact["near"])
    convex = model_of(family, "y ~ 0 + x1", data, sw.ConvexW(matrices), **options)
    for row in sw.average_models(convex, 1, 1, 1, False, draws=10).table.itertuples():
        assert abs(row.log_marginal - exact[row.matrices[0]]) < 5 * row.error + 1e-4


@slow
def test_the_marginal_likelihood_of_independent_unit_variances():
    """Given rho and the slope, each unit's variance has a closed-form integral."""
    priors = {"beta": lambda *_: np.ones(1), "sigma2": pm.InverseGamma.dist(5, 8)}
    found = sw.log_marginal(model_of(formula="y ~ 0 + x1", variances="unit", priors=priors))
    y, x = (DATA[column].to_numpy().reshape(PERIODS, N) for column in ("y", "x1"))
    (rhos, weights), shape = np.polynomial.legendre.leggauss(80), 5 + PERIODS / 2
    a = np.eye(N) - rhos[:, None, None] * SIM.W.to_numpy()
    units = gammaln(shape) - gammaln(5) + 5 * np.log(8) - shape * np.log(8 + ((y @ a.mT - x) ** 2).sum(1) / 2)
    logs = units.sum(1) + PERIODS * (np.linalg.slogdet(a)[1] - N * np.log(2 * np.pi) / 2)
    assert_log_marginal(found, logsumexp(logs, b=weights / 2))


@pytest.mark.parametrize("option", EACH_OPTION)
def test_the_other_options_have_no_marginal_likelihood(option):
    options = EACH_OPTION[option]
    if option == "case_weights":
        options = options | {"fixed_effects": "unit", "data": DATA.assign(weight=1 + DATA["time"])}
    model = model_of(W=sw.ConvexW({"near": SIM.W, "ring": RING}), **options)
    for function in (sw.log_marginal, sw.average_models):
        with pytest.raises(ValueError, match=f"{function.__name__} cannot integrate over .*{option}.*az.loo"):
            function(model)


@slow
@pytest.mark.parametrize("options", COMBINED)
def test_a_pickled_model_gives_the_same_draws_and_every_summary(options):
    model = build("sdem", "convex", options)
    idata = sample(model, chains=2)
    xr.testing.assert_equal(
        sample(cloudpickle.loads(cloudpickle.dumps(model)), chains=2).posterior["total_long"],
        idata.posterior["total_long"],
    )
    assert {"phi", "eta", "nu", "factor_share", "sigma2[0]"} <= set(sw.diagnose(idata).table.index)
    assert all(plot(idata).has_data() for plot in (sw.plot_effects, sw.plot_chains, sw.plot_gamma))
    plt.close("all")


@slow
def test_estimated_links_under_every_option_in_other_processes():
    model = build("sar", "directed", "all, fixed")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        idata = sample(model, chains=2, temperatures=2, executor=pool)
    alone = sample(model, chains=2, temperatures=2)
    for name in ("omega", "phi", "nu", "loadings"):
        xr.testing.assert_equal(idata.posterior[name], alone.posterior[name])
    assert sw.plot_links(idata).has_data() and sw.plot_chains(idata).has_data()
    plt.close("all")


def assert_close_to(idata, reference, sds):
    for name in {"rho", "phi", "eta", "total"} & set(reference.posterior.data_vars):
        draws = reference.posterior[name]
        assert abs(idata.posterior[name].mean() - draws.mean()) < sds * draws.std(), name


@slow
@pytest.mark.parametrize("options", COMBINED)
def test_plain_pm_sample(options):
    model = build("sar", "known", options, n=12, periods=20)
    idata = pm.sample(600, tune=300, chains=1, model=model, random_seed=1, progressbar=False)
    assert_close_to(idata, sample(model, 600, 300), 0.5)
    assert np.isfinite(sw.effects(idata, horizon="long")).all(axis=None)


@slow
@pytest.mark.parametrize("options", ["dynamic", "student"])
def test_a_variational_fit_is_near_the_posterior(options):
    model = build("sar", "known", options, n=20, periods=20)
    assert_close_to(sw.fit(model, random_seed=1, progressbar=False), sample(model, 500, 200), 1)


@pytest.mark.filterwarnings("error:The posterior of a model")
@pytest.mark.parametrize("option", ["factors", "variances", "random_effects"])
def test_a_variational_fit_of_a_hierarchy_warns_before_it_starts(option):
    with pytest.raises(UserWarning, match=f"{option.replace('_', ' ')} is far from Gaussian.*sw.sample"):
        sw.fit(model_of(**EACH_OPTION[option]))


def rolling(options, summary=sw.effects, **arguments):
    return sw.rolling(
        lambda part: model_of(data=part, **options),
        DATA,
        summary,
        **{"unit": "unit", "time": "time", "window": 5, "random_seed": 1, "progressbar": False} | arguments,
    )


def test_rolling_windows_name_the_method_that_they_need():
    with pytest.raises(ValueError, match=r"window that ends at 4.*advi"):
        rolling({"dynamic": "own"})


@slow
def test_rolling_windows_of_a_dynamic_model():
    """So few periods put some of the Gaussian approximation beyond the limit of stability."""

    def summary(result):
        draws = result.posterior
        assert (abs(draws["rho"]) + abs(draws["phi"]) < 1).all()
        return sw.effects(result)

    options = {"dynamic": "own", "case_weights": "weight"} | GROUPS
    found = rolling(options, summary, method="advi")["mean"].sel(time=5, effect="x1", kind="direct")
    last = sample(model_of(data=DATA.query("time > 0"), **options), 1000, 200).posterior["direct"]
    assert abs(found - last.mean()) < last.std()


@pytest.mark.parametrize(
    ("name", "prior", "mean", "options"),
    [
        ("nu", pm.LogNormal.dist(np.log(0.4), 0.0025), 0.4, {"errors": "student"}),
        ("sigma2_unit", pm.LogNormal.dist(np.log(0.4), 0.0025), 0.4, {"random_effects": "unit"}),
    ],
)
def test_a_very_narrow_prior_is_found_and_explored(name, prior, mean, options):
    draws = sample(model_of(**options, priors={name: prior}), 300, 300).posterior[name]
    assert float(draws.mean()) == pytest.approx(mean, rel=0.005)
    assert 0.5 < float(draws.std()) / (0.0025 * mean) < 2


def test_a_prior_centred_on_a_unit_root_still_gets_a_stable_start():
    posterior = sample(model_of(dynamic="own", priors={"phi": pm.Normal.dist(1, 0.5)})).posterior
    assert (posterior["phi"] + posterior["rho"] < 1).all()


@pytest.mark.parametrize("dtype", [object, "string"])
def test_periods_given_as_text_are_forecast(dtype):
    data = DATA.assign(time=(pd.Timestamp("2020-03-01") + pd.to_timedelta(DATA["time"], "D")).astype(str))
    data = data.astype({"time": dtype})
    last = data["time"] == data["time"].max()
    model = model_of(data=data[~last], dynamic="own")
    assert sw.predict(sample(model), model, data[last])["time"].values.tolist() == [data["time"].max()]
