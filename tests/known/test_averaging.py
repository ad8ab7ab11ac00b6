"""Averages over subsets against brute force, and what can be read from them."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from scipy.special import softmax

import pymc_sw as sw
from pymc_sw._compat import groups
from pymc_sw.logdet import methods
from tests.known import dense
from tests.known.cases import Case, assert_posterior, nearest
from tests.stats import assert_mean

pytestmark = pytest.mark.numerical
ALPHA = {"a": 2.0, "b": 1.0, "c": 0.6}


def average(model, **options):
    return sw.average_models(model, random_seed=1, progressbar=False, **options)


def brute_force(case, table, exact_of):
    """Check the table, and return the mixture's exact means."""
    exact = pd.DataFrame([exact_of(subset) for subset in table["matrices"]])
    probability = softmax(exact["log_marginal"].to_numpy())
    assert (abs(table["log_marginal"] - exact["log_marginal"]) < 5 * table["error"]).all()
    assert table["probability"].to_numpy() == pytest.approx(probability, abs=0.005)
    assert table["rho"].to_numpy() == pytest.approx(exact["rho"].to_numpy(), abs=0.02)
    for name in ("gamma", "gamma2"):
        shares = zip(exact[name], table["matrices"], strict=True)
        exact[name] = [
            pd.Series(own, list(subset)).reindex(case.names).fillna(0).to_numpy() for own, subset in shares
        ]
    assert table.filter(like="gamma[").to_numpy() == pytest.approx(np.stack(exact["gamma"]), abs=0.02)
    return {name: probability @ np.stack(column) for name, column in exact.items()}


@pytest.fixture(scope="module")
def three():
    case = Case("sar", nearest(60, 3), (0.75, 0.25), rho=0.35)
    model = case.model(gamma=pm.Dirichlet.dist(list(ALPHA.values())))
    return case, model, average(model)


def test_three_candidates_against_brute_force(three):
    case, _, found = three
    table = found.table
    assert len(set(table["matrices"])) == 7
    assert table["probability"].is_monotonic_decreasing
    assert table["probability"].iloc[2] > 0.05, "The design should leave the choice open."
    exact = brute_force(case, table, lambda subset: case.exact(subset, alpha=[ALPHA[s] for s in subset]))
    assert_posterior(found.idata, exact)
    inclusion = [table["probability"][[name in s for s in table["matrices"]]].sum() for name in case.names]
    assert found.inclusion[case.names].to_numpy() == pytest.approx(inclusion)
    assert_mean(found.idata.posterior["gamma"] > 0, np.array(inclusion))


def test_an_error_model_with_both_effects():
    case = Case("sdem", nearest(12, 2), (0.8, 0.2), periods=4, fixed_effects="both")
    found = average(case.model())
    assert_posterior(found.idata, brute_force(case, found.table, case.exact))
    assert found.idata.posterior["unit_effect"].dims == ("chain", "draw", "unit")
    assert np.abs(found.idata.posterior["time_effect"].sum("time")).max() < 1e-9


def test_single_binary_matrices_keep_their_own_range_of_rho():
    matrices = [k * nearest(50, 1, k)[0] for k in (2, 3, 6)]
    case = Case("sar", matrices, rho=0.3)  # beyond the 1/6 that all three allow
    found = average(case.model(), max_size=1)

    def exact_of(subset):
        k = matrices[case.names.index(subset[0])].sum(1)[0]
        return case.exact(subset, rho_prior=stats.uniform(-1 / k, 2 / k), orders=(120, 1))

    exact = brute_force(case, found.table, exact_of)
    for name in ("rho", "direct", "total"):
        assert_mean(found.idata.posterior[name], exact[name], name)


def test_a_hand_written_model_with_a_hierarchy():
    case = Case("sar", nearest(40, 2), (0.7, 0.3))
    with pm.Model() as model:
        sigma = pm.InverseGamma("sigma2", dense.SHAPE, dense.SCALE) ** 0.5
        mu = pm.math.dot(np.insert(case.x[0], 0, 1, axis=1), pm.Normal("beta", 0, 2 * sigma, shape=3))
        w, gamma = (
            sw.ConvexW(dict(zip(case.names, case.matrices, strict=True))),
            pm.Dirichlet("gamma", [1, 1]),
        )
        sw.SpatialLag("y", w, pm.Uniform("rho", -1, 1), mu, sigma, gamma=gamma, observed=case.y[0])
    found = average(model, draws=250)
    exact = brute_force(case, found.table, lambda s: case.exact(s, slope_variance=lambda v: 4 * v))
    for name in ("rho", "gamma", "beta", "sigma2"):
        assert_mean(found.idata.posterior[name], exact[name], name)
    assert len(sw.effects(found.idata)) == 9


def test_thirty_neighbour_counts_need_no_warning_and_no_joint_table(monkeypatch):
    sim = sw.simulate("sar", n=310, periods=1, neighbors=7, rho=0.7, random_seed=1)
    sizes, tabulate = [], methods.tabulate
    monkeypatch.setattr(
        methods, "tabulate", lambda p, *rest: sizes.append(len(p.matrices)) or tabulate(p, *rest)
    )
    w = sw.ConvexW({k: sw.nearest_neighbors(sim.coords, k) for k in range(1, 31)})
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "gamma is not")
        model = sw.sar(sim.formula, sim.data, w, unit="unit")
    found = average(model, max_size=1, draws=100)
    assert found.table["matrices"][0] == ("7",)
    assert sizes == [1] * 30
    assert np.isfinite(sw.effects(found.idata)).all(axis=None)
    with pytest.raises(ValueError, match="1,073,741,823 subsets"):
        average(model)


def test_an_executor_gives_the_same_numbers(three):
    _, model, serial = three
    with ThreadPoolExecutor(2) as executor:
        parallel = average(model, executor=executor)
    pd.testing.assert_frame_equal(parallel.table, serial.table, check_exact=True)
    assert groups(parallel.idata)["posterior"].equals(groups(serial.idata)["posterior"])


def test_the_mixture_is_an_ordinary_result(three, tmp_path):
    case, _, found = three
    found.idata.to_netcdf(tmp_path / "average.nc")
    saved = az.from_netcdf(tmp_path / "average.nc")
    pd.testing.assert_frame_equal(sw.effects(saved), sw.effects(found.idata))
    shares = saved.posterior["gamma"].mean(("chain", "draw"))
    assert sw.weights(saved).to_numpy() == pytest.approx(np.tensordot(shares, case.matrices, 1))
    assert sw.diagnose(saved).ok
    bars = sw.plot_models(saved, top=3).patches
    probability = found.table["probability"]
    assert [bar.get_width() for bar in bars] == pytest.approx([*probability[:3], probability[3:].sum()])
    assert "An average of 7 models" in repr(found)


def test_plots_show_labels_as_typed():
    case = Case("slx", nearest(40, 2))
    case.names = ["$x^2$", "$\\notacommand$ <b>"]
    found = average(case.model(), draws=100)
    assert "rho" not in found.table
    given = plt.subplots()[1]
    assert sw.plot_gamma(found, ax=given) is given
    assert given.lines[0].get_xdata() == pytest.approx(
        found.idata.posterior["gamma"].mean(("chain", "draw")).values
    )
    for ax in (given, sw.plot_models(found)):
        ax.figure.canvas.draw()
        assert set(case.names) <= {label.get_text() for label in ax.get_yticklabels()}
    plt.close("all")


def test_refusals(three):
    case, model, _ = three
    for options in ({"min_size": 0}, {"max_size": 4}, {"min_size": 3, "max_size": 2}, {"max_size": 1.5}):
        with pytest.raises(ValueError, match="_size"):
            average(model, **options)
    with pytest.raises(ValueError, match="needs a model with a ConvexW"):
        average(Case("sar", case.matrices[:1]).model())
    for prior in (
        lambda name, dims: pm.math.softmax(pm.Normal("logits", dims=dims)),
        lambda name, dims: pm.Dirichlet(name, pm.Exponential("spread", 1) * np.ones(3), dims=dims),
        lambda name, dims: pm.Dirichlet("reversed", [1, 2, 3])[::-1],
    ):
        with pytest.raises(ValueError, match="Dirichlet with fixed concentrations"):
            average(case.model(gamma=prior))
