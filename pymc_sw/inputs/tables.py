"""Tables of other libraries, as pandas DataFrames."""

from typing import Any

import narwhals.stable.v1 as nw
import pandas as pd

from pymc_sw.inputs.limits import MAX_ROWS, check_limit


def as_pandas(data: Any) -> Any:
    """A polars or Arrow table, or any other that narwhals knows, in pandas. All else is returned as it is."""
    frame = data if isinstance(data, pd.DataFrame) else nw.from_native(data, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        raise TypeError("The table is a lazy query. Run it first, with .collect() or .compute().")
    if isinstance(frame, nw.DataFrame | pd.DataFrame):
        check_limit(len(frame), MAX_ROWS, "The table has", "rows", "Aggregate it, or fit a part of it.")
    if not isinstance(frame, nw.DataFrame):
        return data
    if frame.implementation.is_polars():  # whose own conversion needs pyarrow
        return pd.DataFrame({name: _polars_column(frame[name]) for name in frame.columns})
    return frame.to_pandas()


def _polars_column(column: Any) -> Any:
    """A polars Categorical has no order of its own, and becomes text. An Enum keeps its order."""
    if column.dtype == nw.Enum:
        return pd.Categorical(column.to_list(), list(column.to_native().dtype.categories), ordered=True)
    if column.dtype in (nw.List, nw.Array, nw.Struct) or (column.dtype.is_numeric() and column.null_count()):
        return pd.Series(column.to_list(), dtype=object)
    values = pd.Series(column.to_numpy())
    zone = getattr(column.dtype, "time_zone", None)
    return values.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else values


def without_arrow(column: pd.Series) -> pd.Series:
    """A column in pandas' own types, also if it was read with ``dtype_backend="pyarrow"``."""
    if not isinstance(column.dtype, pd.ArrowDtype):
        return column
    values = column.array.__arrow_array__().to_pandas(integer_object_nulls=True)
    return values.set_axis(column.index).rename(column.name)
