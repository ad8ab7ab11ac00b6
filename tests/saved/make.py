"""Save a small result of each kind, for a new format version: ``python -m tests.saved.make``.

Run it on both PyMC generations, with the kinds to save or else for those of the latest format.
Earlier files must keep opening.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import pymc_sw as sw
from pymc_sw._compat import PYMC6, groups
from pymc_sw.results.finish import FORMAT
from pymc_sw.sampling import mcmc

KINDS = ("unknown", "thinned", "known", "convex", "average", "unrestricted")
#: The builders' options came after the first release.
OPTIONS = {
    "robust": {"dynamic": "both", "factors": "auto", "variances": "unit", "errors": "student"}
    | {"fixed_effects": "both", "time_groups": "side", "case_weights": "size"},
    "random": {"dynamic": "own", "random_effects": "unit"},
}
#: These need format 2.
LATER = ("candidates", "changing")
NAMES = ["1", "2", "10", "Île", "$x^2$", "<b>"]


def build(kind):
    truth = sw.simulate("sdm", n=6, periods=16, neighbors=2, random_seed=1)
    dates = pd.date_range("2020-01-01", periods=16, freq="MS")
    data = truth.data.assign(unit=np.array(NAMES)[truth.data["unit"]], time=dates[truth.data["time"]])
    w = pd.DataFrame(truth.W.to_numpy(), NAMES, NAMES)
    ids = {"unit": "unit", "time": "time"}
    if kind == "unrestricted":
        return sw.sar(truth.formula, data, sw.UnrestrictedW(), **ids)
    if kind == "candidates":
        return sw.sdm("y ~ x1 + x1:x2", data[1:], sw.UnknownW(1, candidates=w), **ids, missing="impute")
    if kind == "changing":
        W = sw.KnownW({date: w.T + w if date.month % 2 else w for date in dates})
        return sw.sdm(truth.formula, data[1:], W, **ids, fixed_effects="unit", missing="absent")
    if kind in OPTIONS:
        data = data.assign(side=np.where(truth.data["unit"] < 3, "Süd", "Nord"), size=1 + truth.data["unit"])
        return sw.sdm(truth.formula, data, sw.UnknownW() if kind == "robust" else w, **ids, **OPTIONS[kind])
    W = (
        sw.UnknownW()
        if kind in KINDS[:2]
        else w
        if kind == "known"
        else sw.ConvexW({"w": w, "all": 1 + 0 * w - np.eye(6)})
    )
    return sw.sdm(truth.formula, data, W, **ids, fixed_effects="both")


def fit(kind):
    model = build(kind)
    if kind == "unrestricted":
        return sw.fit(model, "cavi", 1, False, draws=10)
    if kind == "average":
        return sw.average_models(model, random_seed=1, progressbar=False, draws=10).idata
    most, mcmc.GRAPH_BYTES = mcmc.GRAPH_BYTES, {"thinned": 720, "candidates": 240}.get(kind, mcmc.GRAPH_BYTES)
    try:
        options = {"temperatures": 2} if kind == "unknown" else {"temperatures": 1}
        return sw.sample(model, 10, 10, 2, 1, 1, False, compile_kwargs={"mode": "FAST_COMPILE"}, **options)
    finally:
        mcmc.GRAPH_BYTES = most


def readings(result):
    """What a user would read from the result, and the shape of everything in it."""
    weights = sw.weights(result)
    tables = [weights, sw.effects(result), sw.shock(result, "Île", "x1")]
    if "phi" in result.posterior:
        tables += [sw.effects(result, horizon="long"), sw.shock(result, "Île", "x1", horizon=2)]
    return {
        "contents": {
            f"{g}/{name}": list(v.shape) for g, data in groups(result).items() for name, v in data.items()
        },
        "units": weights.index.tolist(),
        "ok": sw.diagnose(result).ok,
        "numbers": [table.to_numpy().ravel().tolist() for table in tables],
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for kind in sys.argv[1:] or LATER:
        result, path = fit(kind), Path(__file__).with_name(f"format{FORMAT}-pymc{5 + PYMC6}-{kind}.nc")
        result.to_netcdf(str(path), **({} if PYMC6 else {"compress": False}))
        path.with_suffix(".json").write_text(json.dumps(readings(result)) + "\n")
