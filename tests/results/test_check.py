"""``sw.check`` names each trouble and no other, and its options are accepted and answer it."""

import warnings
from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from scipy import sparse, stats

import pymc_sw as sw
from pymc_sw.predictive.troubles import Cleaning, examine
from tests.links.models import QUIET

IDS = {"unit": "unit", "time": "time"}
ROWS = ["common shocks", "persistence", "unequal variances", "heavy tails"]
ANSWERS = {"factors": "auto", "dynamic": "own", "variances": "unit", "errors": "student"}
CAUSES = {"factors": 2, "phi": 0.4, "variances": "unit", "nu": 3}


def simulated(**options):
    return sw.simulate(**{"n": 20, "periods": 60, "fixed_effects": "both", "random_seed": 1} | options)


def checked(truth, tune=40, **options):
    model = sw.sar(truth.formula, truth.data, truth.W, **IDS | {"fixed_effects": "both"} | options)
    return sw.check(sw.sample(model, 40, tune, 1, random_seed=1, log_likelihood=False, **QUIET), model)


@pytest.mark.numerical
def test_the_statistics_are_the_textbooks():
    z = np.random.default_rng(0).standard_normal((1, 30, 8))
    found, e = (
        examine(z, Cleaning(np.ones((30, 8), bool), True, None), None, np.random.default_rng(1)),
        stats.zscore(z[0]),
    )
    expected = [
        np.linalg.eigvalsh(np.corrcoef(e.T))[-1],
        (e[1:] * e[:-1]).mean(),
        stats.levene(*z[0].T, center="mean").statistic,
        stats.kurtosis((z[0] - z[0].mean(0)).ravel(), fisher=False),
    ]
    np.testing.assert_allclose([found[row].statistic for row in ROWS], expected)


@pytest.mark.numerical
@pytest.mark.parametrize("gaps", [0, 0.25])
def test_p_values_of_independent_errors_are_uniform(monkeypatch, gaps):
    monkeypatch.setattr("pymc_sw.predictive.troubles._MOST_REPLICATIONS", 200)
    rng = np.random.default_rng(0)
    cleaning = Cleaning(rng.random((8, 10)) >= gaps, True, sparse.csr_array(np.eye(2)[np.arange(10) % 2]))
    found = [examine(rng.standard_normal((1, 8, 10)), cleaning, None, rng) for _ in range(200)]
    for row in ROWS:
        # Taking persistence out costs the cells after each gap too, which can leave too few.
        kept = [
            each[row] for each in found if not (gaps and each["persistence"].alarm and row != "persistence")
        ]
        assert stats.kstest([finding.p_value for finding in kept], "uniform").pvalue > 0.001, row


@pytest.mark.parametrize(("row", "cause", "answer"), list(zip(ROWS, CAUSES, ANSWERS, strict=True)))
def test_each_trouble_is_named_alone(row, cause, answer):
    report = checked(simulated(**{cause: CAUSES[cause]}))
    assert report.table.index.tolist() == ROWS
    assert report.table.index[report.table["alarm"]].tolist() == [row]
    assert not report.ok and report.options == {answer: ANSWERS[answer]}
    assert f'{answer}="{ANSWERS[answer]}"' in repr(report)


def test_the_options_answer_all_troubles_together():
    truth = simulated(**CAUSES)
    report = checked(truth)
    assert report.options == ANSWERS
    again = checked(truth, 400, **report.options)
    assert again.ok and not again.options and again.table["p_value"].notna().all()


def test_sample_warns_once_of_links_that_stand_in_for_common_shocks():
    def misfits(**options):
        truth = simulated(periods=100, **options)
        model = sw.sar(truth.formula, truth.data, sw.UnknownW(), **IDS, fixed_effects="both")
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            sw.sample(model, 40, 100, 1, 1, 1, False, 1)
        return [each for each in caught if "sw.check" in str(each.message)]

    (warning,) = misfits(rho=0, factors=2)
    assert 'factors="auto"' in str(warning.message) and warning.filename == __file__
    assert not misfits()


def test_an_option_that_would_be_refused_is_not_offered():
    truth = simulated(rho=0.1, phi=0.7)
    report = checked(truth, time_lag=1)
    assert "dynamic" not in report.options and "does not combine with time_lag" in " ".join(report.notes)
    report = checked(replace(truth, data=truth.data.query("time != 30")))
    assert not report.ok and not report.options and 'cannot take dynamic="own"' in report.notes[0]


def test_a_cross_section_has_only_its_tails_checked():
    truth = sw.simulate(n=400, periods=1, nu=2.5, random_seed=1)
    model = sw.sar(truth.formula, truth.data, truth.weights, unit="unit")
    report = sw.check(sw.sample(model, 40, 0, 1, random_seed=1, **QUIET), model)
    assert report.table["p_value"].isna().tolist() == [True, True, True, False]
    assert report.options == {"errors": "student"} and "One cross-section of 400 units" in repr(report)


def test_a_hand_written_model():
    truth = simulated(beta=(), phi=0.4, fixed_effects=None)
    y = truth.data.pivot(index="time", columns="unit", values="y").to_numpy()
    with pm.Model() as model:
        sigma = pm.math.sqrt(pm.InverseGamma("sigma2", 1, 1))
        sw.SpatialLag("y", truth.W.to_numpy(), pm.Uniform("rho", -1, 1), 0.0, sigma, observed=y)
    report = sw.check(sw.sample(model, 40, 40, 1, random_seed=1, **QUIET), model)
    assert report.options == {"dynamic": "own"}


@pytest.mark.parametrize("case", [("unknown", "sdm", "both", 2), ("convex", "sem", "time", 0)])
def test_a_report_does_not_change(fitted, case):
    _, model, idata = fitted(*case)
    assert sw.check(idata, model).table.equals(sw.check(idata, model.copy()).table)


def test_links_in_a_short_panel_get_a_caution(fitted):
    for kind, fixed_effects, family in [("unknown", None, "sar"), ("known", "both", "sdm")]:
        _, model, idata = fitted(kind, family, fixed_effects, 0)
        assert ("With only 6 periods" in repr(sw.check(idata, model))) == (kind == "unknown")


def test_unrestricted_w_has_no_variances_to_compare(fitted):
    _, model, idata = fitted("unrestricted", "sar", None, 0)
    report = sw.check(idata, model)
    assert report.table["p_value"].isna().tolist() == [False, False, True, False] and not report.options
