import numpy as np
import pandas as pd
import pytest

from pymc_sw.inputs import read_panel


@pytest.fixture(scope="session")
def make_table():
    """A long table, sorted by unit as given and then by period."""

    def make(units=("a", "b", "c", "d", "e"), times=(2001, 2002, 2003, 2004)):
        rng = np.random.default_rng(0)
        i, t = np.divmod(np.arange(len(units) * len(times)), len(times))
        ids = {"id": pd.Series(units).array.take(i), "t": pd.Series(times).array.take(t)}
        return pd.DataFrame(ids | {name: rng.uniform(1, 2, len(i)) for name in "yxz"})

    return make


@pytest.fixture
def table(make_table):
    return make_table()


@pytest.fixture(scope="session")
def read():
    def read(data, formula="y ~ x + z", **options):
        return read_panel(formula, data, **{"unit": "id", "time": "t"} | options)

    return read
