"""Tables for a paper, and the ArviZ summary and trace plot of the parameters alone."""

import re

import matplotlib.pyplot as plt
import numpy as np
import pytest

import pymc_sw as sw
from pymc_sw._compat import leave_one_out
from tests.links.models import QUIET

ODD = "a_b & <c>"


@pytest.fixture(scope="module")
def fits():
    data, borders = sw.datasets.columbus().rename(columns={"INC": ODD}), sw.datasets.columbus_weights()
    formula = f"CRIME ~ `{ODD}` + HOVAL"
    models = {"OLS": sw.linear(formula, data), "SAR_1": sw.sar(formula, data, borders)}
    return {name: sw.sample(model, 200, 50, 2, random_seed=1, **QUIET) for name, model in models.items()}


def test_the_cells_are_each_fits_own_figures(fits):
    table, sar = sw.table(fits, 0.8, digits=3), fits["SAR_1"]
    draws = {
        "rho": sar.posterior["rho"],
        "HOVAL": sar.posterior["beta"].sel(regressor="HOVAL"),
        "HOVAL: total": sar.posterior["total"].sel(effect="HOVAL"),
    }
    for row, values in draws.items():
        lower, upper = np.quantile(values, [0.1, 0.9])
        assert table.loc[row, "SAR_1"] == f"{float(values.mean()):.3f} [{lower:.3f}, {upper:.3f}]"
    assert list(table.columns) == ["OLS", "SAR_1"] and table.loc["rho", "OLS"] == ""
    assert list(table.loc["Units"]) == list(table.loc["Observations"]) == ["49", "49"]
    for name, idata in fits.items():
        elpd, error, _ = leave_one_out(idata, "y")
        assert table.loc["LOO elpd (se)", name] == f"{elpd:.1f} ({error:.1f})"


def test_labels_stay_text_in_every_form(fits):
    table = sw.table(fits).drop(index="HOVAL")  # a derived table still escapes
    latex, html, markdown = table.to_latex(), table.to_html(), table.to_markdown()
    assert r"a\_b \& \textless{}c\textgreater{}" in latex and r"SAR\_1" in latex
    rows = [line for line in latex.splitlines() if line.endswith(r"\\")]
    assert {len(re.findall(r"(?<!\\)&", row)) for row in rows} == {2}
    assert "a_b &amp; &lt;c&gt;" in html and "a_b &amp; &lt;c&gt;" in table._repr_html_()
    assert r"a\_b \& \<c\>" in markdown
    assert not any(ODD in text for text in (latex, html, markdown))


def test_a_result_without_a_heading_is_refused(fits):
    with pytest.raises(TypeError, match="heading"):
        sw.table(fits["OLS"])


def test_the_summary_and_the_traces_leave_the_links_out(fitted):
    idata = fitted("unknown", fixed_effects="both")[2]
    summary, axes = sw.summary(idata), sw.plot_trace(idata)
    plt.close("all")
    assert {name.partition("[")[0] for name in summary.index} == {"beta", "rho", "sigma2"}
    assert float(summary.loc["rho", "mean"]) == pytest.approx(float(idata.posterior["rho"].mean()), abs=0.01)
    assert axes.shape == (len(summary), 2)
