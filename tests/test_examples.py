"""The scripts, the notebooks and the code in the README and the manual all run, with shortened fits."""

import inspect
import json
import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from scipy import stats

import pymc_sw as sw
from pymc_sw.custom_steps.blocks import BLOCKS
from pymc_sw.sampling import advi, tempering
from tests.links.models import INTERPRETED

ROOT = Path(__file__).parents[1]
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```python" in page.read_text()
]
#: These have a ``main`` and their own tests.
ANALYSES = ("demo", "lucas_house_design")
pytestmark = pytest.mark.filterwarnings("ignore")


def paths(pattern):
    return pytest.mark.parametrize(
        "path", [p for p in sorted(ROOT.glob(pattern)) if p.stem not in ANALYSES], ids=lambda p: p.stem
    )


@pytest.fixture
def short(monkeypatch, tmp_path):
    """Cuts fits and their pilot chains to a few draws and Lucas County to a corner, and lists the results."""
    results, sample, fit, houses = [], sw.sample, sw.fit, sw.datasets.lucas_houses

    def short_sample(model=None, *arguments, **options):
        options |= {
            "draws": 20,
            "tune": 4,
            "chains": 2,
            "cores": 1,
            "progressbar": False,
            "compile_kwargs": INTERPRETED,
        }
        if options.get("temperatures", "auto") not in ("auto", 1):
            options["temperatures"] = 2
        if model.discrete_value_vars and "step" not in options:
            options["sweeps"] = 1
        if {"Lambda", "Pi", "link_intercept"} & model.named_vars.keys():
            options["nuts"] = {"max_treedepth": 2}
        results.append(sample(model, **options))
        return results[-1]

    def short_fit(model, *arguments, **options):
        monkeypatch.setattr(advi, "MAX_STEPS", 1)
        monkeypatch.setattr(advi, "PHASES", ((0.02, 8),))
        with pytensor.config.change_flags(**INTERPRETED):
            results.append(fit(model, *arguments, **{"draws": 50} | options))
        return results[-1]

    for name in ("_PILOT_TUNE", "_PILOT_KEPT", "_PILOT_LONGEST"):
        monkeypatch.setattr(tempering, name, 8)
    monkeypatch.setattr(sw, "sample", short_sample)
    monkeypatch.setattr(sw, "fit", short_fit)
    monkeypatch.setattr(sw.datasets, "lucas_houses", lambda: houses().iloc[5000:5300])
    monkeypatch.chdir(tmp_path)
    yield results
    plt.close("all")


@paths("models/*.py")
def test_a_hand_written_model_runs_and_equals_its_builder(path, short):
    script = runpy.run_path(str(path), run_name="__main__")
    model, built = script["model"], script["built"]
    assert short
    logps = [m.compile_fn(m.logp(), **INTERPRETED) for m in (model, built)]
    rng, start = np.random.default_rng(0), built.initial_point()
    for _ in range(2):
        point = {k: v + 0.2 * rng.normal(size=v.shape) if v.dtype == float else v for k, v in start.items()}
        if "omega" in point:
            point["omega"] = pm.draw(model["omega"], random_seed=rng, **INTERPRETED)
        own = {value.name: point[value.name] for value in model.value_vars}
        noise = sum(
            stats.norm.logpdf(v).sum() for k, v in point.items() if k.endswith("_effect_z") and k not in own
        )
        assert np.isfinite(logps[0](own))
        np.testing.assert_allclose(logps[0](own) + noise, logps[1](point), rtol=1e-7)


@paths("custom_steps/*.py")
def test_a_step_script_meets_its_exact_answer(path, capsys):
    runpy.run_path(str(path), run_name="__main__")
    assert "exact" in capsys.readouterr().out.lower()


def test_the_demo(short, capsys):
    runpy.run_path(str(ROOT / "models" / "demo.py"), run_name="__main__")
    assert re.search(r"\d+ of the \d+ links above 0.75 are real borders", capsys.readouterr().out)
    assert Path("output/us_links.png").stat().st_size > 10_000


@pytest.mark.parametrize("path", PAGES, ids=lambda p: p.stem)
def test_the_code_on_a_page_runs(path, request):
    """The architecture's example adds a block, and tests it at full length."""
    if path.stem == "architecture":
        request.addfinalizer(BLOCKS.pop)
    else:
        request.getfixturevalue("short")
    blocks, namespace = re.findall(r"```python\n(.*?)```", path.read_text(), re.DOTALL), {}
    for block in blocks:
        exec(compile(block, path.name, "exec"), namespace)
    assert namespace["sw"] is sw


def code_cells(path):
    return [cell for cell in json.loads(path.read_text("utf-8"))["cells"] if cell["cell_type"] == "code"]


@paths("notebooks/*.ipynb")
def test_a_notebook_runs_and_draws_its_figures(path, short, monkeypatch, tmp_path):
    """The COVID panel may not be shipped, so noise under its column names stands in for it."""
    columns = "infections_pc infections_pc_lag stringency_2weekly precipProbability temperatureMax LON"
    rows = pd.MultiIndex.from_product([list("ABCDEFGHI"), range(8)], names=["ISO3", "date"])
    noise = np.random.default_rng(0).normal(size=(len(rows), 6))
    pd.DataFrame(noise, rows, columns.split()).to_csv(tmp_path / "covid.csv")
    monkeypatch.setenv("PYMC_SW_DATA", str(tmp_path))
    cells, namespace = code_cells(path), {}
    for cell in cells:
        exec(compile("".join(cell["source"]), path.name, "exec"), namespace)
    stored = sum("image/png" in output.get("data", {}) for cell in cells for output in cell["outputs"])
    assert len(plt.get_fignums()) == stored > 0


def test_the_notebooks_are_stored_after_one_whole_run():
    notebooks = sorted(ROOT.glob("notebooks/*.ipynb"))
    assert len(notebooks) == 6
    for path in notebooks:
        cells = code_cells(path)
        assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1)), path.name
        assert "error" not in {output["output_type"] for cell in cells for output in cell["outputs"]}


def test_the_reference_lists_exactly_the_public_names():
    listed = set(re.findall(r"(?m)^   (\w+)$", (ROOT / "docs" / "reference.md").read_text()))
    shipped = {
        name for name, f in vars(sw.datasets).items() if callable(f) and f.__module__ == "pymc_sw.datasets"
    }
    public = {*sw.__all__, *sw.unrestricted.__all__, *shipped} - {"__version__", "datasets", "unrestricted"}
    assert listed == {name for name in public if not name.startswith("_")}


def test_every_public_function_says_what_it_returns():
    functions = [getattr(module, name) for module in (sw, sw.unrestricted) for name in module.__all__]
    assert [f.__name__ for f in functions if inspect.isfunction(f) and "Returns\n" not in f.__doc__] == []


def test_links_between_pages_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target in re.findall(r"\]\((?!http)([^)#]+)", re.sub(r"(?s)```.*?```", "", page.read_text())):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
