"""The builder, the closed-form fit and their options."""

import runpy
from pathlib import Path

import arviz as az
import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_sw as sw
from pymc_sw.kernels.shrinkage import ascent

SHORT = pytest.mark.filterwarnings("ignore:The panel is too short", "ignore:Lambda is not stable")


def mean(result, name):
    return result.posterior[name].mean(("chain", "draw"))


def error(result, design):
    return sw.unrestricted.matrix_scores(sw.weights(result), design.Lambda)["relative_frobenius"]


def test_result_has_the_documented_labels(result):
    posterior = result.posterior
    assert posterior["Lambda"].dims == ("chain", "draw", "unit", "neighbor")
    assert posterior["beta"].dims[2:] == ("unit", "regressor")
    assert posterior["regressor"].values.tolist() == ["Intercept", "x1", "x2"]
    assert posterior["sigma2"].dims[2:] == ("unit",)
    assert posterior["total"]["effect"].values.tolist() == ["x1", "x2"]
    assert not np.diag(sw.weights(result)).any()
    assert result.variational["converged"] and np.diff(result.variational["elbo"]).min() > -1e-8


@SHORT
@pytest.mark.parametrize(("periods", "limit"), [(80, 0.16), (20, 0.45)])
def test_recovers_the_sparse_design(build, cavi, periods, limit):
    design = sw.unrestricted.ring_design(30)
    tables = [design.simulate(periods, seed) for seed in range(5)]
    results = [cavi(build(table, design.formula, prior="horseshoe"), 200) for table in tables]
    assert np.mean([error(result, design) for result in results]) < limit
    assert np.mean([mean(result, "beta") for result in results]) == pytest.approx(0.9, abs=0.05)


@pytest.mark.parametrize(
    "options",
    [{"first_stage": "joint"}, {"shrink_slopes": True}, {"pooled_slopes": True}, {"concentration": 1 / 7}],
)
@pytest.mark.parametrize("fixed_effects", [None, "unit"])
def test_options_recover_the_truth_and_agree_with_the_graph(build, cavi, design, options, fixed_effects):
    model = build(fixed_effects=fixed_effects, **options)
    result = cavi(model)
    assert error(result, design) < 0.2
    slopes = mean(result, "beta").sel(regressor=["x1", "x2"])
    np.testing.assert_allclose(slopes, 0.9, atol=0.08)
    assert (np.ptp(slopes.values, axis=0) == 0).all() == ("pooled_slopes" in options)
    draw = result.posterior["Lambda"][0, 3].values
    point = {variable: result.posterior[variable.name][0, 3].values for variable in model.free_RVs}
    np.testing.assert_allclose(
        model["Lambda"].eval(point, mode="FAST_COMPILE", on_unused_input="ignore"), draw
    )


def test_unit_effects_are_the_units_intercepts(build, cavi, design, table):
    levels = np.arange(8.0)
    shifted = table.assign(y=table["y"] + np.linalg.solve(np.eye(8) - design.Lambda, levels)[table["unit"]])
    effects = cavi(build(shifted, fixed_effects="unit")).posterior["unit_effect"][0]
    assert (np.abs(effects.mean("draw") - levels) < 4 * effects.std("draw")).all()
    intercepts = cavi(build(shifted)).posterior["beta"][0].sel(regressor="Intercept")
    np.testing.assert_allclose(intercepts, effects)


def test_regressors_may_differ_by_unit(build, cavi, table):
    lacking = table.assign(x2=table["x2"].where(table["unit"] != 2, 0.0))
    with pytest.raises(ValueError, match=r"In unit 2, 'x2' is constant over time.*regressors="):
        build(lacking)
    slopes = mean(cavi(build(lacking, regressors={2: ["x1"]})), "beta").sel(regressor="x2")
    assert slopes[2] == 0 and (slopes.drop_sel(unit=2) > 0.7).all()


@pytest.mark.parametrize("options", [{}, {"prior": "horseshoe", "first_stage": "joint"}])
def test_units_origin_and_row_order_change_nothing(build, cavi, table, options):
    changed = table.assign(y=1e6 * table["y"] + 1e4, x1=table["x1"] + 1e4, x2=table["x2"] / 1e6)
    changed = changed.assign(unit="é" + (table["unit"] + 5).astype(str)).sample(frac=1, random_state=0)
    before, after = cavi(build(**options)), cavi(build(changed, **options))
    assert sw.weights(after).index[4:6].tolist() == ["é9", "é10"]
    np.testing.assert_allclose(sw.weights(after), sw.weights(before), atol=1e-5)
    np.testing.assert_allclose(mean(after, "total") / [1e6, 1e12], mean(before, "total"), rtol=1e-4)


@pytest.mark.parametrize("kind", ["separate", "joint"])
def test_first_stage_is_a_model_whose_fit_feeds_the_second(build, cavi, table, kind):
    model = build(first_stage=kind)
    first = cavi(sw.first_stage_model(model), 2000)
    assert ("error_precision" in first.posterior) == (kind == "joint")
    np.testing.assert_allclose(
        build(first_stage=first)["shared"].get_value(), model["shared"].get_value(), atol=0.02
    )
    with pytest.raises(ValueError, match="fitted to other units, periods or responses"):
        build(table.assign(y=-table["y"]), first_stage=first)


def test_joint_first_stage_learns_the_error_precision(build, cavi, design):
    model = sw.first_stage_model(build(design.simulate(1500, 0), first_stage="joint"))
    result, a = cavi(model, 100), np.eye(8) - design.Lambda
    np.testing.assert_allclose(mean(result, "error_precision") / 100, a.T @ a, atol=0.15)
    point = {variable: result.posterior[variable.name][0, 0].values for variable in model.free_RVs}
    declared = model["error_precision"].eval(point, mode="FAST_COMPILE", on_unused_input="ignore")
    np.testing.assert_allclose(declared, result.posterior["error_precision"][0, 0])


def test_closed_form_follows_the_declared_model(build, cavi, result):
    model = cloudpickle.loads(cloudpickle.dumps(build()))
    np.testing.assert_array_equal(cavi(model).posterior["Lambda"], result.posterior["Lambda"])
    pm.set_data({"shared": -model["shared"].get_value()}, model=model)
    np.testing.assert_allclose(sw.weights(cavi(model)), -sw.weights(result), atol=0.01)
    with model:
        pm.Potential("tilt", model["Lambda"].sum())
    with pytest.raises(ValueError, match="has gained 'tilt'"):
        cavi(model)
    assert [type(step).__name__ for step in sw.steps(build())] == ["ShrinkageGibbs"]
    with pm.Model() as other:
        pm.Normal("a")
    with pytest.raises(ValueError, match="not one that a builder returned"):
        cavi(other)


@pytest.mark.parametrize(
    ("name", "declared"), [("Lambda", "Lambda_raw"), ("beta", "beta"), ("sigma2", "sigma2")]
)
def test_an_explicit_prior_is_used_as_given(build, cavi, name, declared):
    model = build(priors={name: pm.Exponential.dist(3)})
    assert model[declared] in model.free_RVs and model[declared].owner.op.name == "exponential"
    with pytest.raises(ValueError, match=f"its own prior on {name}"):
        cavi(model)


def test_warns_when_it_has_not_converged(build, cavi, monkeypatch):
    monkeypatch.setattr(ascent, "MAX_SWEEPS", 1)
    with pytest.warns(UserWarning, match="first stage has not converged"):
        model = build()
    with pytest.warns(UserWarning, match="CAVI fit has not converged"):
        assert not cavi(model).variational["converged"]


def test_warns_of_short_panels_and_weak_instruments(build, table):
    with pytest.warns(UserWarning, match="too short to learn single links: 9 periods for 10"):
        build(table[table["time"] < 9])
    with pytest.warns(UserWarning, match="Weak instruments"):
        build(sw.unrestricted.ring_design(8, rho=0, regressors=2).simulate(50, 0))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"formula": "y ~ 1"}, "Too few instruments.*0 distinct"),
        ({"formula": "y ~ time"}, "Too few instruments.*1 distinct"),
        ({"formula": "y ~ I(unit * time + time**2)"}, "Too few instruments.*2 distinct"),
        ({"formula": "y ~ x1 + unit"}, "In unit 0, 'unit' is constant"),
        ({"formula": "I(x1 * (unit + 1)) ~ x1"}, "of unit 0 is a linear combination of 'x1'"),
        ({"fixed_effects": "both"}, "time effects absorb"),
        ({"prior": "horshoe"}, "Did you mean 'horseshoe'"),
        ({"prior": pm.Normal.dist()}, "priors={'Lambda'"),
        ({"concentration": 0}, "above 0"),
        ({"prior": "horseshoe", "concentration": 0.5}, "horseshoe has none"),
        ({"first_stage": "jointly"}, "Did you mean 'joint'"),
        ({"first_stage": 3}, "first_stage must be"),
        ({"pooled_slopes": "no"}, "True or False"),
        ({"pooled_slopes": True, "shrink_slopes": True}, "leaves none"),
        ({"regressors": {99: ["x1"]}}, "99"),
        ({"regressors": {1: ["x3"]}}, "'x3', which is not a regressor"),
        ({"priors": {"lambda": pm.Normal.dist()}}, "Did you mean 'Lambda'"),
        ({"priors": {"beta": pm.Normal.dist()}, "pooled_slopes": True}, "fixed_effects='unit'"),
        ({"priors": {"beta": pm.Normal.dist()}, "shrink_slopes": True}, "Leave shrink_slopes out"),
    ],
)
def test_bad_input_names_its_cause(build, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build(**arguments)


def test_needs_enough_periods(build, table):
    with pytest.raises(ValueError, match=r"too short.*at least 5 periods"):
        build(table[table["time"] < 4])
    with pytest.raises(ValueError, match="needs a panel"):
        sw.sar("y ~ x1", table[table["time"] == 0], sw.UnrestrictedW(), unit="unit")


def test_result_survives_netcdf(result, tmp_path):
    result.to_netcdf(tmp_path / "fit.nc")
    loaded = az.from_netcdf(tmp_path / "fit.nc")
    for summary in (sw.effects, sw.weights, sw.unrestricted.row_sums):
        pd.testing.assert_frame_equal(summary(loaded), summary(result))
    assert loaded.variational["converged"] and loaded.posterior.attrs["stable_share"] == 1


@pytest.mark.parametrize(
    "script", sorted(Path(__file__).parents[2].glob("models/unrestricted_*.py")), ids=str
)
def test_hand_written_model_has_the_builders_density(script):
    names, rng = runpy.run_path(str(script)), np.random.default_rng(0)
    shapes = {"z": (8, 8), "local_scale_log__": (8, 8), "slope": (8, 1)}
    point = {value.name: rng.normal(size=shapes.get(value.name, 8)) for value in names["built"].value_vars}
    ours, theirs = (names[key].compile_logp(mode="FAST_COMPILE")(point) for key in ("model", "built"))
    assert ours == pytest.approx(theirs)


def test_european_regions_are_tied_most_to_their_own_country(data_folder, cavi):
    regions = pd.read_csv(data_folder / "nuts1growth.csv")
    formula = "growth_gdp_pw ~ init_gdp_pw + loweduc + higheduc"
    with pytest.warns(UserWarning, match="too short to learn single links"):
        model = sw.sar(formula, regions, sw.UnrestrictedW(), unit="NUTS1", time="year")
    with pytest.warns(UserWarning, match="Lambda is not stable"):
        result = cavi(model, 100)
    weights = sw.unrestricted.group_weights(result, {region: region[:2] for region in regions["NUTS1"]})
    assert weights.loc["within", "lower"] > 3 * weights.loc["between", "upper"] > 0
