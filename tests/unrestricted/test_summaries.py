"""Effects, scores, designs and plots."""

import copy

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_sw as sw
from pymc_sw.predictive.scores import energy_score
from pymc_sw.results.lambdas import add_effects

GROUPS = {unit: "ba"[unit % 2] for unit in reversed(range(8))}


@pytest.mark.filterwarnings("ignore:With UnrestrictedW the intervals")
def test_effects_match_a_change_in_the_regressor(result, design):
    links, beta = result.posterior["Lambda"][0].values, result.posterior["beta"][0, :, :, 2].values
    changes = np.array([np.linalg.solve(np.eye(8) - w, np.diag(b)) for w, b in zip(links, beta, strict=True)])
    matrix = sw.unrestricted.effect_matrix(result, "x2", prob=0.8)
    np.testing.assert_allclose(matrix["mean"].unstack(), changes.mean(0))
    assert matrix.loc[(1, 3), "upper"] == pytest.approx(np.quantile(changes[:, 1, 3], 0.9))
    averages = result.posterior["direct"][0, :, 1], result.posterior["total"][0, :, 1]
    np.testing.assert_allclose(averages, [np.einsum("dii->d", changes) / 8, changes.sum((1, 2)) / 8])
    assert sw.effects(result).loc[("x2", "total"), "mean"] == pytest.approx(0.9 / 0.4, abs=0.1)
    with pytest.raises(ValueError, match="Did you mean 'x2'"):
        sw.unrestricted.effect_matrix(result, "X2")


def test_unstable_draws_are_reported_and_have_no_effects(result):
    broken = copy.deepcopy(result)
    broken.posterior["Lambda"].values[0, :100] *= 3
    with pytest.warns(UserWarning, match="not stable in 100 of 400 draws"):
        add_effects(broken)
    assert broken.posterior.attrs["stable_share"] == 0.75
    assert np.isnan(broken.posterior["total"][0, :, 0]).values.tolist() == [True] * 100 + [False] * 300
    with pytest.warns(UserWarning, match="left out"):
        assert sw.unrestricted.effect_matrix(broken, "x1")["lower"].min() > -0.1


def test_row_sums_and_group_weights(result):
    links = sw.weights(result).to_numpy()
    np.testing.assert_allclose(sw.unrestricted.row_sums(result)["mean"], links.sum(1))
    pairs = sw.unrestricted.group_weights(result, GROUPS, pairs=True)["mean"]
    assert pairs["a", "b"] == pytest.approx(links[1::2, ::2].mean())
    within = sw.unrestricted.group_weights(result, GROUPS).loc["within", "mean"]
    assert within == pytest.approx((links[::2, ::2].sum() + links[1::2, 1::2].sum()) / 24)
    with pytest.raises(ValueError, match="In the fit but not in groups: 1"):
        sw.unrestricted.group_weights(result, {0: "a"})


def test_matrix_scores_match_the_published_identities():
    """Table 1 of the 2025 paper has F = 0.2766 with RF = 0.1010 and PSNR = 40.7064 for the sparse W."""
    truth = sw.unrestricted.ring_design(30).Lambda / 0.6
    scores = sw.unrestricted.matrix_scores(truth + 0.2766 / 30, truth)
    assert scores[["frobenius", "relative_frobenius", "psnr", "correlation"]].tolist() == pytest.approx(
        [0.2766, 0.1010, 40.7064, 1], abs=2e-3
    )
    labelled = pd.DataFrame(truth)
    assert (
        0
        < scores["ssim"]
        < sw.unrestricted.matrix_scores(labelled[::-1], labelled)["ssim"]
        == pytest.approx(1)
    )
    with pytest.raises(ValueError, match="same labels"):
        sw.unrestricted.matrix_scores(labelled.add_prefix("u"), labelled)


def test_predictive_scores(result, design):
    new = design.simulate(1, 7)
    y, x = new["y"].to_numpy(), new[["x1", "x2"]].to_numpy()
    densities = []
    for links, beta, sigma2 in zip(
        *(result.posterior[v].values[0] for v in ("Lambda", "beta", "sigma2")), strict=True
    ):
        inverse = np.linalg.inv(np.eye(8) - links)
        center = inverse @ (beta[:, 0] + (beta[:, 1:] * x).sum(1))
        densities.append(stats.multivariate_normal.pdf(y, center, inverse * sigma2 @ inverse.T))
    scores = sw.unrestricted.predictive_scores(result, y, x, random_seed=0)
    assert scores["log_density"] == pytest.approx(np.log(np.mean(densities)) / 8)
    assert 0 < scores["crps"] < scores["energy"] < 1
    crps = (2 * stats.norm.cdf(1) - 1) + 2 * stats.norm.pdf(1) - np.pi**-0.5  # of N(0, 1) at 1
    quantiles = stats.norm.ppf((np.arange(2000) + 0.5) / 2000)
    assert energy_score(quantiles[:, None], np.ones(1)) == pytest.approx(crps, abs=1e-3)


def test_designs_follow_the_papers():
    dense, signed = sw.unrestricted.ring_design(30, 0.4, True, 5, 0), sw.unrestricted.signed_design(30, 0)
    assert ((dense.Lambda != 0).sum(1) == 24).all() and dense.Lambda.min() < 0
    np.testing.assert_allclose(dense.Lambda.sum(1), 0.4)
    sums = signed.Lambda.sum(1)
    assert ((signed.Lambda != 0).sum(1) == 6).all() and sums.min() < 0 < sums.max() and abs(sums).min() > 0.6
    table = dense.simulate(300, 0)
    y, x = (
        table["y"].to_numpy().reshape(300, 30),
        table[dense.regressors].sum(axis=1).to_numpy().reshape(300, 30),
    )
    assert np.std(y - y @ dense.Lambda.T - 0.9 * x) == pytest.approx(0.1, rel=0.03)


def test_heat_map_is_signed_ordered_and_shows_labels_as_typed(result, system_result):
    ax = sw.plot_lambda(result, {unit: f"$x^{group}\\bad$" for unit, group in GROUPS.items()})
    ax.figure.canvas.draw()  # raises if a label is read as mathematics
    order, image = [1, 3, 5, 7, 0, 2, 4, 6], ax.images[0]
    np.testing.assert_allclose(image.get_array(), sw.weights(result).iloc[order, order])
    assert image.norm.vmin == -image.norm.vmax and ax.get_yticklabels()[0].get_text() == "$x^a\\bad$"
    with pytest.raises(ValueError, match="Pass equation="):
        sw.plot_lambda(system_result)
    assert (
        sw.plot_lambda(system_result, equation="spread", ax=plt.subplots()[1]).images[0].get_array().min() < 0
    )
    plt.close("all")
