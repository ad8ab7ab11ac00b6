"""Example data that ship with the package. ``files/CREDITS.md`` gives their sources and licences."""

from pathlib import Path

import numpy as np
import pandas as pd

from pymc_sw.inputs import Weights, read_weights

__all__ = ["columbus", "columbus_weights", "lucas_houses", "us_borders", "us_income", "us_positions"]

_FILES = Path(__file__).parent / "files"


def _read(name: str) -> pd.DataFrame:
    return pd.read_csv(_FILES / name)


def us_income() -> pd.DataFrame:
    """Growth of per-capita income in the 48 contiguous US states, 1930-2009, as a long table.

    >>> sw.sar("growth ~ log_income_lag", sw.datasets.us_income(), sw.UnknownW(), unit="state", time="year")

    ``growth`` is 100 times the change in log nominal income, and ``log_income_lag`` is the log income of
    the year before. The figures are the Bureau of Economic Analysis's, as libpysal distributes them.
    """
    income = _read("us_income.csv").set_index("state")
    log_income = np.log(income.to_numpy())
    years = income.columns[1:].astype(np.int64)
    return pd.DataFrame(
        {
            "state": income.index.repeat(len(years)),
            "year": np.tile(years, len(income)),
            "growth": 100 * np.diff(log_income).ravel(),
            "log_income_lag": log_income[:, :-1].ravel(),
        }
    )


def us_borders() -> pd.DataFrame:
    """A 48 by 48 table that is 1 where two states touch, if only at a corner, and 0 elsewhere.

    >>> sw.datasets.us_borders().loc["Maine", "New Hampshire"]
    """
    return read_weights(_FILES / "us_borders.csv").to_frame().astype(np.int64)


def us_positions() -> pd.DataFrame:
    """The ``lon`` and ``lat`` of each state's centroid in degrees, indexed by state.

    >>> sw.nearest_neighbors(sw.datasets.us_positions(), 4, degrees=True)
    """
    return _read("us_positions.csv").set_index("state")


def columbus() -> pd.DataFrame:
    """Crime, income and house values in 49 neighbourhoods of Columbus, Ohio, in 1980 (Anselin 1988).

    >>> sw.sar("CRIME ~ INC + HOVAL", sw.datasets.columbus(), sw.datasets.columbus_weights())

    The index repeats ``POLYID``, the id that the weights use, so ``unit="POLYID"`` is optional. ``NEIG`` is
    the numbering of Anselin's book and does not match the weights. ``X`` and ``Y`` locate the centroids.
    """
    table = _read("columbus.csv")
    # An index named like a column would make sort_values("POLYID") and groupby("POLYID") ambiguous.
    return table.set_axis(table["POLYID"].to_numpy())


def columbus_weights() -> Weights:
    """Binary contiguity of the Columbus neighbourhoods, labelled by ``POLYID``: spData's 230 links.

    >>> sw.datasets.columbus_weights().to_frame()
    """
    return read_weights(_FILES / "columbus.gal")


def lucas_houses() -> pd.DataFrame:
    """25,357 house sales in Lucas County, Ohio, 1993-1998, from the county auditor by way of spData.

    >>> houses = sw.datasets.lucas_houses()
    >>> w = sw.nearest_neighbors(houses[["x", "y"]], 10)

    ``TLA`` is the living area, ``syear`` the year of sale, and ``age`` is (1999 - ``yrbuilt``) / 100.
    ``x`` and ``y`` are metres in the Ohio North State Plane (EPSG:2834).
    """
    return _read("lucas_houses.csv.gz")


def __dir__() -> list[str]:
    return __all__
