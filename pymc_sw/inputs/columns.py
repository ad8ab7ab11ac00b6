"""Checks on the values of the columns that a formula uses."""

import numpy as np
import pandas as pd

from pymc_sw._typing import Array
from pymc_sw.inputs.layout import Layout
from pymc_sw.inputs.messages import IMPUTE, WAYS_OUT, show

#: Text with more distinct values than this becomes a factor only through ``C(...)``.
MAX_IMPLICIT_LEVELS = 50
#: What ``infer_dtype`` calls a column of numbers.
NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal")
_NUMBER_LIKE = r"\s*[-+\u2212(]?[$€£]?\s*[.,]?\d[\d.,'\s]*(?:[eE][-+]?\d+)?\s*[%$€£)]?\s*"
_NO_VALUE = ["", ".", "..", "-", ":", "?", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none"]


def clean_column(column: pd.Series, layout: Layout) -> pd.Series:
    """A column's known values by cell, in a dtype that formulaic reads as it is meant."""
    column = layout.known(column)
    if column.empty:
        raise ValueError(
            f"Column {column.name!r} is missing (NaN) in every row. Fill it in, or leave it out."
        )
    if layout.missing != "impute" and len(gaps := layout.lacking(column)):
        way_out = {
            None: "Fill in the values.",
            "raise": f"Fill in the values, or say what a gap means. {WAYS_OUT}",
            "absent": f"The response is observed, so the unit exists. Fill in the values, or else: {IMPUTE}",
        }[layout.missing]
        raise ValueError(f"Column {column.name!r} is missing (NaN) for {layout.locate(gaps)}. {way_out}")
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    kind = pd.api.types.infer_dtype(column)
    if kind in ("floating", "mixed-integer-float", "decimal"):
        column = column.astype(np.float64)
        check_finite(column.to_numpy(), column.index.to_numpy(), f"Column {column.name!r}", layout)
        return column
    return column.astype({"integer": np.int64, "boolean": bool, "string": object}.get(kind, column.dtype))


def check_finite(values: Array, cells: Array, subject: str, layout: Layout) -> None:
    """Refuse NaN and infinity, naming where they are."""
    bad = np.flatnonzero(~np.isfinite(values))
    if len(bad):
        raise ValueError(
            f"{subject} is {values[bad[0]]} for {layout.locate(cells[bad])}. The log of zero or of a "
            "negative number, or a division by zero, does this. Change the term or the values."
        )


def check_not_numbers_as_text(column: pd.Series, layout: Layout) -> None:
    """Refuse a text column that mostly holds numbers."""
    if column.dtype != object:
        return
    text = column.astype(str)
    distinct = pd.Series(text.unique())
    distinct = distinct[~distinct.str.strip().str.lower().isin(_NO_VALUE)]
    if not distinct.str.fullmatch(_NUMBER_LIKE).mean() >= 0.5:
        return
    # Point at a value that stopped the column from being read as numbers, if there is one.
    culprits = pd.to_numeric(text, errors="coerce").isna().to_numpy()
    cell = int(culprits.argmax())
    raise ValueError(
        f"Column {column.name!r} holds numbers as text, such as {show(text.iloc[cell])} for "
        f"{layout.locate(text.index[[cell]])}. Convert it with pd.to_numeric, or read the file with the "
        f"right decimal=, thousands= and na_values=. If the values are categories, write C({column.name})."
    )


def check_bare_term(column: pd.Series) -> None:
    """Refuse a column that makes no sense as a term by itself."""
    name = column.name
    if column.dtype == object:
        if (levels := column.astype(str).nunique()) > MAX_IMPLICIT_LEVELS:
            raise ValueError(
                f"Column {name!r} is text with {levels:,} different values, such as {show(column.iloc[0])}. "
                f"Convert it to numbers, or write C({name}) if each value should get its own coefficient."
            )
    elif column.dtype.kind not in "biuf" and not isinstance(column.dtype, pd.CategoricalDtype):
        raise ValueError(
            f"Column {name!r} holds {column.dtype} values, not numbers. "
            f"Convert it to numbers, or write C({name}) to treat its values as categories."
        )
