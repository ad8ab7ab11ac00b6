import warnings
from functools import cache

import numpy as np
import pytest

import pymc_sw as sw
from tests.links.models import INTERPRETED, QUIET


@cache
def _fitted(kind, family="sar", fixed_effects=None, time_lag=0):
    free = kind == "unrestricted"
    data = sw.simulate(family, n=7, periods=40 if free else 6, neighbors=2, random_seed=1)
    table = data.data.assign(time=data.data["time"] + 2000)
    other = sw.nearest_neighbors(np.random.default_rng(0).normal(size=(7, 2)), 3)
    W = {
        "unknown": sw.UnknownW(),
        "known": data.W,
        "convex": sw.ConvexW({"a": data.W, "b": other}),
        "unrestricted": sw.UnrestrictedW(),
    }[kind]
    options = {"time_lag": time_lag} if time_lag else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = getattr(sw, family)(
            data.formula, table, W, unit="unit", time="time", fixed_effects=fixed_effects, **options
        )
        if free:
            return table, model, sw.fit(model, "cavi", 1, False, draws=60)
        return (
            table,
            model,
            sw.sample(model, 30, 30, 2, random_seed=1, temperatures=1, compile_kwargs=INTERPRETED, **QUIET),
        )


@pytest.fixture(scope="session")
def fitted():
    """``fitted(kind, family, fixed_effects, time_lag)``: a small table, its model and a short fit."""
    return _fitted
