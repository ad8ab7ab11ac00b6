"""Marginal effects are finite differences of predictions."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymc_sw as sw
from tests.links.models import QUIET

IDS, STEP = {"unit": "unit", "time": "time"}, 1e-4
FORMULA = "y ~ x1 + I(x1**2) + x1:x2 + np.log(size) + kind:x2"


def fitted(family="sdm", n=7, unknown=False, formula=FORMULA, **options):
    sim, rng = sw.simulate(family, n=n, periods=6, neighbors=2, random_seed=0), np.random.default_rng(0)
    table = sim.data.assign(size=rng.lognormal(size=6 * n), kind=rng.choice(["a", "b"], 6 * n))
    model = getattr(sw, family)(formula, table, sw.UnknownW() if unknown else sim.weights, **IDS, **options)
    return table, sw.sample(model, 3, 10, 1, random_seed=0, log_likelihood=False, **QUIET), model


def change(fit, name, high, low):
    """(time, unit): the mean difference between two predictions."""
    table, idata, model = fit
    after, before = (sw.predict(idata, model, table.assign(**{name: v}), noise=False) for v in (high, low))
    return (after - before).mean(("chain", "draw")).to_numpy()


def slopes(fit, name, moved=True):
    column = fit[0][name]
    return change(fit, name, column + STEP * moved, column - STEP * moved) / (2 * STEP)


@pytest.mark.parametrize("arguments", [{}, {"family": "sdem", "fixed_effects": "both"}, {"unknown": True}])
def test_marginal_effects_are_finite_differences(arguments):
    fit = table, idata, model = fitted(**arguments)
    found = sw.marginal_effects(idata, model)["mean"]
    assert set(found.index.levels[0]) == {"x1", "x2", "size", "kind[T.b]"}
    for name in ("x1", "size"):
        direct = np.mean([slopes(fit, name, table["unit"] == i)[:, i] for i in range(7)])
        total = slopes(fit, name).mean()
        assert_allclose(found[name], [direct, total - direct, total], rtol=1e-4)
    assert found["kind[T.b]", "total"] == pytest.approx(change(fit, "kind", "b", "a").mean())
    assert_allclose(
        sw.shock(idata, 3, "x1")["mean"], slopes(fit, "x1", table["unit"] == 3).mean(0), atol=1e-6
    )
    with pytest.warns(UserWarning, match="share 'x1', 'x2'.*sw.marginal_effects"):
        sw.effects(idata)


def test_probes_give_the_direct_effect_of_many_units():
    table, idata, model = fitted("sar", 200, formula="y ~ x1 + x1:x2")
    last, w = idata.isel(draw=[-1]), sw.weights(idata).to_numpy()
    rho, (_, own, shared) = last.posterior["rho"].item(), last.posterior["beta"][0, 0].to_numpy()
    by_unit = own + shared * table.groupby("unit")["x2"].mean().to_numpy()
    spread = np.linalg.inv(np.eye(200) - rho * w) * by_unit
    found = sw.marginal_effects(last, model)["mean"]["x1"]
    assert found["total"] == pytest.approx(spread.sum() / 200)
    assert found["direct"] == pytest.approx(np.trace(spread) / 200, abs=0.002)  # a posterior sd is 0.04


@pytest.mark.parametrize("horizon", [None, 2, "long"])
def test_a_rescaled_variable_has_the_rescaled_effects_at_every_horizon(horizon):
    _, idata, model = fitted(formula="y ~ I(3 * x1)", dynamic="both")
    found = sw.marginal_effects(idata, model, horizon=horizon)
    assert_allclose(found, 3 * sw.effects(idata, horizon=horizon), rtol=1e-6)


def test_plain_terms_keep_their_effects_and_a_jump_is_named():
    _, idata, model = fitted(formula="y ~ x1 + x2")
    pd.testing.assert_frame_equal(sw.marginal_effects(idata, model), sw.effects(idata))
    _, idata, model = fitted("sar", formula="y ~ x1 + I(1.0 * (unit >= 3))")
    with pytest.warns(UserWarning, match="jumps at some values of 'unit'"):
        assert sw.marginal_effects(idata, model).index.levels[0].tolist() == ["x1"]
