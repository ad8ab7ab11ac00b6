"""Summaries and diagnostics of estimated links."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from rich.progress import Progress

import pymc_sw as sw
from pymc_sw._compat import from_groups, groups
from pymc_sw.sampling.pilots import Pilots
from tests.enumeration import weights_of
from tests.links.models import INTERPRETED, QUIET, small_model

COVID = (
    "I(infections_pc - infections_pc_lag) ~ infections_pc_lag + stringency_2weekly + precipProbability"
    " + temperatureMax"
)


def result_with(probability, chains=1, draws=100, **others):
    """A result whose links have exactly these probabilities, by chain."""
    probability = np.broadcast_to(probability, (chains, *np.shape(probability)[-2:]))
    levels = np.random.default_rng(0).permuted(
        np.broadcast_to(np.arange(draws)[:, None, None], (chains, draws, *probability.shape[1:])), axis=1
    )
    omega = (levels < np.round(draws * probability[:, None])).astype(np.int8)
    names = ["a", "b", "<b>", "$x^2$", *map(str, range(4, omega.shape[2]))][: omega.shape[2]]
    variables = {"omega": (("chain", "draw", "unit", "neighbor"), omega)}
    variables |= {name: (("chain", "draw"), values) for name, values in others.items()}
    return from_groups({"posterior": xr.Dataset(variables, {"unit": names, "neighbor": names})})


def test_links_are_selected_at_a_false_discovery_rate():
    idata = result_with([[0, 1.0, 0.9], [0.8, 0, 0.8], [0.1, 0.5, 0]])
    for fdr, count in ((0, 1), (0.05, 2), (0.11, 2), (0.125, 4), (0.2, 5), (0.9, 6)):
        chosen = sw.select_links(idata, fdr)
        assert chosen.sum(axis=None) == count
        assert 1 - sw.links(idata).to_numpy()[chosen].mean() <= fdr + 1e-12


def test_export_to_libpysal_keeps_direction_labels_and_islands():
    idata = result_with([[0, 1.0, 0.9], [0.95, 0, 0.1], [0.1, 0.2, 0]])
    graph = sw.to_libpysal(sw.select_links(idata, 0.06))
    assert {unit: set(neighbors) for unit, neighbors in graph.neighbors.items()} == {
        "a": {"b", "<b>"},
        "b": {"a"},
        "<b>": set(),
    }
    np.testing.assert_allclose(sw.to_libpysal(idata).sparse.toarray(), sw.weights(idata))


def test_thinned_graphs_still_average_every_draw(monkeypatch):
    model = small_model(fixed_effects="unit")
    options = QUIET | {"random_seed": 1, "temperatures": 1, "compile_kwargs": INTERPRETED}
    whole = sw.sample(model, 60, 20, 2, **options)
    monkeypatch.setattr("pymc_sw.sampling.mcmc.GRAPH_BYTES", 1600)
    thin = sw.sample(model, 60, 20, 2, **options)
    assert "omega" not in thin.posterior and thin["graphs"].sizes["draw"] == 6
    np.testing.assert_array_equal(thin["graphs"]["omega"], whole.posterior["omega"][:, ::10])
    for summary in (sw.links, sw.weights, sw.effects):
        pd.testing.assert_frame_equal(summary(thin), summary(whole))
    np.testing.assert_allclose(
        sw.weights(whole), weights_of(whole.posterior["omega"].to_numpy()).mean((0, 1))
    )
    assert sw.diagnose(thin).link_gap == pytest.approx(sw.diagnose(whole).link_gap)
    assert sw.predict(thin, model).sizes["draw"] == 6 and len(sw.shock(thin, 0)) == 8


def test_diagnose_finds_each_kind_of_disagreement():
    rng, probability = np.random.default_rng(0), np.tile(0.5 * (1 - np.eye(4)), (2, 1, 1))
    rho = rng.normal(size=(2, 1000))
    assert sw.diagnose(result_with(probability, 2, 1000, rho=rho)).ok
    assert not sw.diagnose(result_with(probability[0], 1, 1000, rho=rho[:1])).ok

    shifted = sw.diagnose(result_with(probability, 2, 1000, rho=rho + np.array([[0], [1]])))
    assert not shifted.ok and "R-hat is above 1.05 for rho" in str(shifted)

    probability[:, 2, 3], probability[:, 0, 1] = (0.3, 0.7), (0.6, 0.4)
    report = sw.diagnose(result_with(probability, 2, 1000, rho=rho))
    assert not report.ok and report.worst_link == ("<b>", "$x^2$") and report.link_gap == pytest.approx(0.4)
    assert "&lt;b&gt;" in report._repr_html_() and "<b>" not in report._repr_html_()


def test_a_long_report_prints_the_worst_parameters():
    rho = np.random.default_rng(0).normal(size=(2, 200))
    many = {f"b{i}": np.roll(rho, i, axis=1) + np.array([[0], [i == 37]]) for i in range(50)}
    report = sw.diagnose(
        from_groups({"posterior": xr.Dataset({k: (("chain", "draw"), v) for k, v in many.items()})})
    )
    assert len(report.table) == 50 and str(report).count("\nb") == 20 and "\nb37 " in str(report)


@pytest.mark.slow
def test_one_temperature_fails_on_covid_and_says_so(data_folder):
    data = pd.read_csv(data_folder / "covid.csv")
    model = sw.sar(
        COVID, data, sw.UnknownW(expected_neighbors=7), unit="ISO3", time="date", fixed_effects="both"
    )
    with pytest.warns(UserWarning, match="different networks.*temperatures='auto'"):
        idata = sw.sample(
            model, 300, 300, cores=1, temperatures=1, random_seed=1, progressbar=False, log_likelihood=False
        )
    assert not sw.diagnose(idata).ok


@pytest.mark.numerical
def test_auto_tempers_where_pilots_disagree(data_folder):
    data = pd.read_csv(data_folder / "covid.csv")
    model = sw.sar(
        COVID, data, sw.UnknownW(expected_neighbors=7), unit="ISO3", time="date", fixed_effects="both"
    )
    idata = sw.sample(model, 10, 10, 2, random_seed=1, **QUIET)
    report = sw.diagnose(idata)
    assert "different networks" in report.method and "temperatures (inverse" in report.method
    assert len(report.round_trips) == 2


@pytest.mark.slow
def test_warmed_up_starts_avoid_the_minor_mode_of_the_incomes():
    """Its rho is above 0.89, against 0.85. Cold starts freeze there about one time in 16."""
    states, rng = sw.datasets.us_income(), np.random.default_rng(0)
    model = sw.sar(
        "growth ~ log_income_lag", states, sw.UnknownW(5), unit="state", time="year", fixed_effects="both"
    )
    step = sw.ReplicaExchange(temperatures=1, model=model, rng=rng)
    r_hats = [Pilots(step, Progress(disable=True), rng, 150).run(1.0, 200, 300).rhat for _ in range(15)]
    assert max(r_hats) < 1.2


@pytest.mark.slow
def test_us_incomes_reveal_borders():
    states = sw.datasets.us_income()
    model = sw.sar(
        "growth ~ log_income_lag", states, sw.UnknownW(5), unit="state", time="year", fixed_effects="both"
    )
    idata = sw.sample(model, 600, 200, 2, temperatures=1, random_seed=1, **QUIET)
    strong = sw.links(idata) > 0.75
    assert float(idata.posterior["rho"].mean()) == pytest.approx(0.853, abs=0.01)
    assert (strong & (sw.datasets.us_borders() > 0)).sum(axis=None) > 0.7 * strong.sum(axis=None) > 14
    assert {"unit_effect", "time_effect", "direct"} <= set(groups(idata)["posterior"])


@pytest.mark.parametrize("n", [4, 200])
def test_chains_that_differ_in_their_empty_rows_are_told_the_remedy(n):
    probability = np.tile(np.kron(np.eye(n // 4), 0.9 * (1 - np.eye(4))), (2, 1, 1))
    probability[1, 0, 1] = probability[1, 1, 2] = 0
    assert "min_neighbors" not in str(sw.diagnose(result_with(probability, 2, 100)))
    probability[1, :3] = 0
    assert "leave 3 units without neighbours" in sw.diagnose(result_with(probability, 2, 100)).problems[1]
