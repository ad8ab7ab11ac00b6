"""What users bring to a known or convex W, through the builders."""

import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_sw as sw
from tests.known.cases import nearest, sample

FORMULA = "CRIME ~ INC + HOVAL"


@pytest.fixture(scope="module")
def columbus():
    data = sw.datasets.columbus()
    return (
        data,
        sw.datasets.columbus_weights().to_frame(),
        sw.nearest_neighbors(data[["X", "Y"]], 4).to_frame(),
    )


def messages(build):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        build()
    return [str(each.message) for each in caught if each.filename == __file__]


def test_rows_and_matrices_in_any_order(columbus):
    data, queen, near = columbus
    rng = np.random.default_rng(0)
    mixed = {
        name: w.iloc[rng.permutation(49), rng.permutation(49)] for name, w in (("q", queen), ("n", near))
    }
    mixed["n"] = mixed["n"].rename(index="{:03}".format, columns="{:03}".format)
    first = sw.sdm(FORMULA, data, sw.ConvexW({"q": queen, "n": near}))
    second = sw.sdm(FORMULA, data.sample(frac=1, random_state=0), sw.ConvexW(mixed), unit="POLYID")
    assert sw.log_marginal(second) == pytest.approx(sw.log_marginal(first), abs=1e-6)


def test_similarity_is_the_correlation_of_lagged_noise(columbus):
    _, queen, near = columbus
    noise = np.random.default_rng(0).normal(size=(49, 20_000))
    lags = [w.div(w.sum(axis=1), axis=0).to_numpy() @ noise for w in (queen, near)]
    expected = np.corrcoef([(lag - lag.mean(0)).ravel() for lag in lags])
    assert sw.similarity({"q": queen, "n": near[::-1]}).to_numpy() == pytest.approx(expected, abs=0.005)


@pytest.mark.parametrize("source", ["matrix", "one candidate", "edge list", "edge list candidate"])
def test_one_warning_names_an_island(columbus, tmp_path, source):
    data, queen, near = columbus
    w = queen.copy()
    w.loc[17] = w[17] = 0
    if source.startswith("edge list"):
        links = w.stack()[lambda weights: weights > 0].rename_axis(["from", "to"]).rename("weight")
        links.to_csv(tmp_path / "links.csv")
        w = sw.read_weights(tmp_path / "links.csv")
    kind = sw.ConvexW({"queen": w, "near": near}) if source.endswith("candidate") else w
    (message,) = messages(lambda: sw.sar(FORMULA, data, kind))
    assert "17" in message
    assert "island" in message
    assert ("'queen'" in message) == source.endswith("candidate")


def test_alike_matrices(columbus):
    data, queen, near = columbus
    one_less, rows = queen.copy(), [w.div(w.sum(axis=1), axis=0) for w in (queen, near)]
    one_less.loc[5, queen.loc[5].idxmax()] = 0
    for third, cause in ((2 * queen, "'q' and 'x'"), (one_less, "'q' and 'x'"), (sum(rows), "a mix")):
        kind = sw.ConvexW({"q": queen, "n": near, "x": third})
        (message,) = messages(lambda kind=kind: sw.sar(FORMULA, data, kind))
        assert "gamma is not identified" in message
        assert cause in message
    assert not messages(lambda: sw.sar(FORMULA, data, sw.ConvexW({"q": queen, "n": near})))


def test_rho_near_zero():
    """The outcome is orthogonal to both of its lags, so the data centre rho on 0."""
    matrices = nearest(60, 2)
    values, vectors = np.linalg.eigh(matrices[0] + matrices[0].T)
    data = pd.DataFrame({"y": vectors[:, abs(values).argmin()]})
    model = sw.sar("y ~ 1", data, sw.ConvexW(dict(zip("ab", matrices, strict=True))))
    with pytest.warns(UserWarning, match="gamma is not identified: rho"):
        sample(model, 300)


@pytest.mark.parametrize(
    ("prior", "binary"),
    [(pm.Normal.dist(0, 1), False), (pm.Uniform.dist(0, 1.2), False), (pm.Beta.dist(1, 1), True)],
)
def test_a_rho_prior_that_reaches_a_singular_filter(columbus, prior, binary):
    data, queen, near = columbus
    for kind in (sw.KnownW(queen, not binary), sw.ConvexW({"q": queen, "n": near}, not binary)):
        with pytest.raises(ValueError, match=r"singular\. Keep it within \(-"):
            sw.sar(FORMULA, data, kind, priors={"rho": prior})


@pytest.mark.parametrize(("scale", "shift"), [(1e6, 0), (1, 1e4)])
def test_other_units_give_the_same_conclusions(columbus, scale, shift):
    data, queen, near = columbus
    kind = sw.ConvexW({"q": queen, "n": near})
    moved = data.assign(CRIME=data["CRIME"] * scale + shift, INC=data["INC"] / scale + shift)
    first, second = (
        sw.average_models(sw.sar(FORMULA, table, kind), random_seed=1, progressbar=False)
        for table in (data, moved)
    )
    assert second.table["matrices"].equals(first.table["matrices"])
    columns = ["probability", "rho", "gamma[q]"]
    assert second.table[columns].to_numpy() == pytest.approx(first.table[columns].to_numpy(), abs=0.01)
    reference = sw.effects(first.idata).loc["INC", "direct"]
    for idata in (second.idata, sample(sw.sar(FORMULA, moved, near), 500)):
        direct = sw.effects(idata).loc["INC", "direct"] / scale**2
        assert abs(direct["mean"] - reference["mean"]) < reference["sd"] / 4


def test_a_large_panel_makes_no_dense_matrix():
    """One dense n x n matrix would take 128 MB."""
    sim = sw.simulate("sdm", n=4000, periods=30, fixed_effects="both", random_seed=1)
    small = sw.simulate("sdm", n=400, periods=3, fixed_effects="both", random_seed=1)
    for each in (small, sim):  # The first run loads the compiled code.
        if each is sim:
            tracemalloc.start()
        model = sw.sdm(each.formula, each.data, each.weights, unit="unit", time="time", fixed_effects="both")
        idata = sw.sample(
            model, 50, 50, 1, random_seed=1, progressbar=False, compute_convergence_checks=False
        )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 4000**2
    # With this much data the slopes are least squares on the demeaned series, given rho.
    y, x1, x2 = (sim.data[name].to_numpy().reshape(30, -1) for name in ("y", "x1", "x2"))
    posterior, w = idata.posterior, sim.weights.matrix
    series = np.array([y, y @ w.T, x1, x2, x1 @ w.T, x2 @ w.T])
    series = series - series.mean(1, keepdims=True)
    y, lag, *design = (series - series.mean(2, keepdims=True)).reshape(6, -1)
    exact = np.linalg.lstsq(np.transpose(design), y - float(posterior["rho"].mean()) * lag)[0]
    slopes = np.dstack([posterior["beta"], posterior["theta"]])[0]
    assert (abs(slopes.mean(0) - exact) < 5 * slopes.std(0) / np.sqrt(50)).all()
