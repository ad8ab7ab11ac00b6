"""Systems of equations, their impulse responses, and rolling windows."""

from concurrent.futures import ThreadPoolExecutor

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pymc_sw as sw

IDS = {"unit": "unit", "time": "time"}
GROUPS = {unit: "north" if unit < 3 else "south" for unit in range(6)}


def test_impulse_responses_are_recovered(system, system_result, tmp_path):
    system_result.to_netcdf(tmp_path / "system.nc")
    found = sw.unrestricted.impulse_responses(az.from_netcdf(tmp_path / "system.nc"), 6)
    truth = system.impulse_responses(6)
    assert np.linalg.norm(found["mean"] - truth) < 0.15 * np.linalg.norm(truth)
    assert ((found["lower"] <= truth) & (truth <= found["upper"])).mean() > 0.85


@pytest.mark.parametrize("lags", [0, 2])
def test_responses_satisfy_the_structural_equations(system, system_table, cavi, lags):
    result = cavi(sw.sar_system(system.formulas, system_table, lags=lags, fixed_effects="unit", **IDS), 1)
    path = sw.unrestricted.impulse_responses(result, 4)["mean"].sel(shock="spread", source=2)
    links, beta = (result.posterior[name][0, 0] for name in ("Lambda", "beta"))
    for name, other in (("rate", "spread"), ("spread", "rate")):
        y, slopes = path.sel(equation=name).values, beta.sel(equation=name)
        errors = y - y @ links.sel(equation=name).values.T
        errors -= path.sel(equation=other).values * slopes.sel(regressor=other).values
        for lag in range(1, lags + 1):
            errors[lag:] -= y[:-lag] * slopes.sel(regressor=f"{name}[t-{lag}]").values
        errors[0, 2] -= name == "spread"
        np.testing.assert_allclose(errors, 0, atol=1e-12)


def test_spillovers_average_the_cumulative_responses_to_other_units(system_result):
    total = sw.unrestricted.impulse_responses(system_result, 10, cumulative=True)["mean"][-1]
    total = total.sel(equation="spread", shock="rate").values
    pick = {"equation": "spread", "shock": "rate", "source": "north"}
    by_unit = sw.unrestricted.spillovers(system_result, GROUPS, 10)["mean"].sel(pick)
    assert by_unit.values[[1, 4]] == pytest.approx([total[1, [0, 2]].mean(), total[4, :3].mean()])
    by_group = sw.unrestricted.spillovers(system_result, GROUPS, 10, by="group")["mean"].sel(pick)
    assert by_group.sel(group="south") == pytest.approx(total[3:, :3].mean())


def test_an_explosive_system_is_reported(system_table, cavi):
    growing = system_table.assign(rate=system_table["rate"] + 1.05 ** system_table["time"])
    with pytest.warns(UserWarning, match="The system is not stable"):
        result = cavi(sw.sar_system("rate ~ debt", growing, **IDS), 50)
    assert result.posterior.attrs["stable_share"] == 0
    with pytest.warns(UserWarning, match="50 of 50 draws"):
        assert sw.unrestricted.impulse_responses(result, 2)["mean"].isnull().all()


@pytest.mark.parametrize(
    ("formulas", "message"),
    [
        (["rate ~ debt", "rate ~ risk"], "one formula for each response"),
        (["rate ~ debt + spread:risk", "spread ~ risk"], "must be linear"),
        (["rate ~ debt + I(spread**2)", "spread ~ risk"], "must be linear"),
        (["I(2 * rate) ~ debt"], "plain column"),
        (["rate ~ 0 + debt", "spread ~ risk"], "intercept"),
        (["rate ~ spread", "spread ~ rate"], "Too few instruments"),
    ],
)
def test_bad_systems(system_table, formulas, message):
    with pytest.raises(ValueError, match=message):
        sw.sar_system(formulas, system_table, lags=0, **IDS)


def test_functions_say_which_fit_they_take(result, system_result):
    with pytest.raises(ValueError, match="see effect_matrix"):
        sw.unrestricted.impulse_responses(result)
    with pytest.raises(ValueError, match="see impulse_responses"):
        sw.unrestricted.effect_matrix(system_result, "debt")


def test_rolling_windows_equal_single_fits_on_any_executor(system, system_table):
    months = pd.date_range("2000-01-01", periods=200, freq="MS")
    table = system_table.assign(time=months[system_table["time"]]).sample(frac=1, random_state=0)

    def build(part):
        return sw.sar_system(system.formulas, part, **IDS)

    def summary(result):
        return sw.unrestricted.spillovers(result, GROUPS, 20)

    options = {"window": 80, "step": 100, "random_seed": 1, "progressbar": False, **IDS}
    serial = sw.rolling(build, table, summary, **options)
    with ThreadPoolExecutor(1) as executor:
        xr.testing.assert_identical(sw.rolling(build, table, summary, executor=executor, **options), serial)
    assert (serial["time"] == months[[99, 199]]).all() and serial["converged"].all()
    last = sw.fit(
        build(table[table["time"] >= months[120]]), "cavi", np.random.default_rng(1).spawn(2)[1], False
    )
    np.testing.assert_allclose(serial["mean"][-1], summary(last)["mean"])
    with pytest.raises(ValueError, match="longer than the data"):
        sw.rolling(build, table, summary, **options | {"window": 201})
    with pytest.raises(ValueError, match=r"window that ends at 2008-04-01.*too short"):
        sw.rolling(build, table, summary, **options | {"window": 5})

    ax = sw.plot_spillovers(serial, equation="rate", shock="rate", unit=0)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["Source: north", "Source: south"]
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), serial["mean"][:, 0, 0, 0, 1])
    plt.close("all")


def test_response_plot(system_result):
    responses = sw.unrestricted.impulse_responses(system_result, 3)
    ax = sw.plot_responses(responses, equation="spread", shock="rate", source=0, unit=1)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), responses["mean"][:, 1, 1, 0, 0])
    with pytest.raises(ValueError, match="144 lines"):
        sw.plot_responses(responses)
    with pytest.raises(ValueError, match="Did you mean 'rate'"):
        sw.plot_responses(responses, shock="rates")
    plt.close("all")
