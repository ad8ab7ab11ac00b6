"""Networks over candidates: reading them, their limits, and that nothing has the size of all pairs."""

import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymc_sw as sw
from pymc_sw._compat import groups
from pymc_sw.results.graphs import find_graphs
from pymc_sw.results.link_checks import check_links
from pymc_sw.sampling import mcmc
from tests.links.models import QUIET

IDS = {"unit": "unit", "time": "time"}
pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.numerical]


def problem(n, width=10, family="sar", W=None, periods=8, neighbors=3, **options):
    sim = sw.simulate(family, n=n, periods=periods, neighbors=neighbors, rho=0.6, beta=[2.0], random_seed=0)
    prior = {"candidates": sw.nearest_neighbors(sim.coords, width)} | (W or {})
    return sim, getattr(sw, family)(sim.formula, sim.data, sw.UnknownW(**prior), **IDS, **options)


@cache
def small():
    sim, model = problem(30, family="sdm", W={"logdet": "forests"})
    return sim, model, sw.sample(model, 20, 20, 2, random_seed=0, temperatures=1, **QUIET)


def test_results_are_those_of_the_dense_graphs_also_from_a_file(tmp_path):
    _, _, idata = small()
    idata.to_netcdf(tmp_path / "fit.nc")
    idata, omega = az.from_netcdf(tmp_path / "fit.nc"), np.zeros((2, 20, 30, 30))
    omega[..., np.arange(30)[:, None], idata["constant_data"]["omega_candidates"]] = idata.posterior["omega"]
    w = omega / np.maximum(omega.sum(3, keepdims=True), 1)
    assert_allclose(sw.links(idata), omega.mean((0, 1)))
    assert_allclose(sw.weights(idata), w.mean((0, 1)))

    rho, beta, theta = (
        idata.posterior[v].to_numpy().reshape(2, 20, -1, 1)[:, :, -1:] for v in ("rho", "beta", "theta")
    )
    spread = np.linalg.solve(np.eye(30) - rho * w, beta * np.eye(30) + theta * w)
    direct, total = np.trace(spread, axis1=2, axis2=3).mean() / 30, spread.sum(3).mean()
    assert_allclose(sw.effects(idata)["mean"], [direct, total - direct, total])
    assert_allclose(sw.shock(idata, 4, "x1")["mean"], spread[..., 4].mean((0, 1)), atol=1e-7)

    table, chosen = sw.edges(idata), sw.select_links(idata, 0.2)
    assert len(table) == 300 and table["probability"].is_monotonic_decreasing
    assert_allclose(table["probability"], omega.mean((0, 1))[table["unit"], table["neighbor"]])
    selected = sw.edges(idata, 0.2)
    assert (
        0
        < len(selected)
        == chosen.sum(axis=None)
        == chosen.to_numpy()[selected["unit"], selected["neighbor"]].sum()
    )


def test_predictions_and_loo_are_those_of_the_same_graphs_over_all_pairs():
    sim, model, idata = small()
    dense = sw.sdm(sim.formula, sim.data, sw.UnknownW(), **IDS)
    twin = sw.sample(dense, 20, 0, 2, random_seed=0, temperatures=1, **QUIET)
    for name in ("rho", "beta", "theta", "sigma2"):
        twin.posterior[name].data[:] = idata.posterior[name]
    twin.posterior["omega"].data[:] = 0
    positions = idata["constant_data"]["omega_candidates"]
    twin.posterior["omega"].data[..., np.arange(30)[:, None], positions] = idata.posterior["omega"]
    fits = (idata, model), (twin, dense)
    assert_allclose(*(sw.predict(*fit, noise=False) for fit in fits), atol=1e-7)
    assert_allclose(*(groups(sw.log_likelihood(*fit))["log_likelihood"]["y"] for fit in fits))

    places = pd.concat([sim.coords, sim.coords[:2].set_axis([30, 31]) + 0.01])
    new, W = sim.data.query("unit < 2").assign(unit=lambda t: t["unit"] + 30), sw.nearest_neighbors(places, 2)
    assert_allclose(*(sw.predict(*fit, new, W, noise=False) for fit in fits), atol=1e-6)


def test_nothing_has_the_size_of_all_pairs(monkeypatch, tmp_path):
    """One byte for each pair of 20,000 units would be 400 MB."""
    small()  # compiles
    monkeypatch.setattr(mcmc, "GRAPH_BYTES", 1_000_000)
    tracemalloc.start()
    sim, model = problem(20_000, 6, periods=4, fixed_effects="both")
    idata = sw.sample(model, 6, 2, 2, 1, 0, False)
    chosen = sw.select_links(idata, 0.3)
    results = sw.effects(idata), sw.shock(idata, 3), sw.edges(idata), sw.plot_network(idata, sim.coords)
    idata.to_netcdf(tmp_path / "fit.nc")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200e6 and len(results[2]) == 120_000
    assert chosen.sparse.to_coo().sum() == len(sw.edges(idata, 0.3)) > 0
    assert {"omega", "unit_effect"} <= set(idata["graphs"]) and idata["link_summary"]["links"].shape == (2, 6)
    with pytest.raises(ValueError, match=r"limited to 5,000 units.*sw\.edges"):
        sw.links(idata)


def test_the_draws_do_not_depend_on_threads_or_an_executor():
    _, model = problem(21_000, 5, "sdem", periods=6)
    options = {"draws": 2, "tune": 2, "chains": 1, "random_seed": 1, **QUIET}
    with ThreadPoolExecutor(1) as executor:
        first, *others = (
            sw.sample(model, **options | run).posterior for run in ({}, {"cores": 3}, {"executor": executor})
        )
    for other in others:
        assert_array_equal(first["omega"], other["omega"])
        assert_array_equal(first["rho"], other["rho"])


def test_estimated_traces_give_the_effects_of_the_exact_ones():
    _, model = problem(700)
    idata = sw.sample(model, 1, 20, 1, random_seed=0, **QUIET)
    b = np.linalg.inv(np.eye(700) - idata.posterior["rho"].item() * sw.weights(idata).to_numpy())
    slope = idata.posterior["beta"][0, 0, -1].item()
    assert idata.posterior["total"].item() == pytest.approx(slope * b.sum() / 700, 1e-5)
    # A posterior sd of the slope is about 0.01.
    assert idata.posterior["direct"].item() == pytest.approx(slope * np.trace(b) / 700, abs=0.002)


def test_options_and_gaps_run_on_forests_and_leave_nothing_to_nuts():
    sim = sw.simulate("sdem", n=150, periods=10, random_seed=0)
    kilometres = sw.nearest_neighbors(sim.coords, 10, distances=True)
    table, W = sim.data.drop([3, 200, 201]), sw.UnknownW(3, candidates=kilometres, distance=kilometres)
    options = {"dynamic": "own", "factors": 1, "variances": "unit", "errors": "student", "missing": "impute"}
    model = sw.sdem(sim.formula, table, W, **IDS, fixed_effects="both", **options)
    idata = sw.sample(model, 10, 30, 1, random_seed=0, **QUIET)
    assert "8 random forests" in idata.posterior.attrs["sampler"] and "tree_depth" not in idata.sample_stats
    assert len(sw.imputed(idata)) == 3 and idata.posterior["distance_slope"].std() > 0


@pytest.mark.parametrize(("width", "warns"), [(3, True), (20, False)])
def test_too_few_candidates_get_a_warning(width, warns):
    _, model = problem(400, width, periods=30, neighbors=7)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        sw.sample(model, 40, 80, 1, 1, 0, False)
    assert any("candidates seem too narrow" in str(found.message) for found in caught) == warns


def test_among_many_links_a_few_may_disagree():
    _, model = problem(700)
    graphs = find_graphs(sw.sample(model, 2, 2, 2, random_seed=0, temperatures=1, **QUIET))
    graphs.probability[:] = 0.3  # 2,100 links, of which 4 may
    graphs.probability[0, :4, 0] = 0.7
    assert not check_links(graphs, "").problems
    graphs.probability[0, 4, 0] = 0.7
    assert "5 link probabilities differ" in check_links(graphs, "").problems[0]


@pytest.mark.parametrize(
    ("W", "priors", "options", "message"),
    [
        ({"standardize": False, "max_neighbors": 3}, {}, {}, "W is not standardised.*limited to 2,000"),
        ({}, {"rho": pm.Uniform.dist(-1, 1)}, {}, "rho can be negative.*limited to 2,000"),
        ({"logdet": "forests"}, {"rho": pm.Uniform.dist(-1, 1)}, {}, "'forests' cannot serve"),
        ({}, {}, {"temperatures": 3}, "several temperatures.*limited to 2,000"),
    ],
)
def test_what_forests_cannot_serve_is_named(W, priors, options, message):
    with pytest.raises(ValueError, match=message):
        sw.sample(problem(2100, 5, W=W, priors=priors)[1], 1, 1, 1, **options, **QUIET)


def test_a_run_that_cannot_fit_is_refused_with_the_estimate(monkeypatch):
    monkeypatch.setattr("pymc_sw._memory.memory_limit", lambda: 1e7)
    with pytest.raises(MemoryError, match=r"links would need about [\d.]+ GB"):
        sw.sample(problem(2100)[1])
