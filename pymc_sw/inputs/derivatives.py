"""How the regressors change with each variable of the table."""

import numpy as np
import pandas as pd

from pymc_sw._typing import Array
from pymc_sw.inputs.formula import Terms
from pymc_sw.inputs.panel import Panel
from pymc_sw.inputs.syntax import factors_of, values_in

#: The step of a central difference, as a share of the value.
_STEP = 1e-5


def in_several_terms(terms: Terms) -> list[str]:
    """The variables that no single coefficient speaks for."""
    used = [
        {name for factor in factors_of([term]) for name in values_in(factor)} for term in terms.spec.formula
    ]
    return [name for name in terms.columns if sum(name in names for names in used) > 1]


def derivatives(panel: Panel, name: str) -> dict[str, Array]:
    """(time, unit, regressor) changes: for each unit of a number, or from a category's first level to others.

    They are NaN where a regressor is not known. A number at which some term jumps has none.
    """
    terms = panel.terms
    assert terms.fitted is not None
    column = terms.fitted[name]

    def design(values: pd.Series) -> Array:
        found = terms.with_column(name, values, panel.y.size).reshape(*panel.y.shape, -1)
        return found[panel.lag :, :, bool(panel.fixed_effects) :]

    as_category = any(
        f.expr.startswith(f"C({name}") and name in values_in(f) for f in factors_of(terms.spec.formula)
    )
    if as_category or column.dtype.kind not in "iuf":
        first, *others = column.drop_duplicates().sort_values()
        base, *moved = (design(pd.Series(level, column.index, column.dtype)) for level in (first, *others))
        return {f"{name}[T.{level}]": values - base for level, values in zip(others, moved, strict=True)}

    def difference(share: float) -> Array:
        steps = share * column.abs().where(column != 0, column.abs().mean())
        by_cell = steps.reindex(range(panel.y.size)).to_numpy().reshape(*panel.y.shape, 1)[panel.lag :]
        return (design(column + steps) - design(column - steps)) / (2 * by_cell)

    fine, coarse = difference(_STEP), difference(4 * _STEP)
    largest = [np.abs(np.nan_to_num(values)).max((0, 1)) for values in (fine, coarse)]
    return {} if (largest[0] > 2 * largest[1]).any() else {name: fine}


def known_mean(values: Array, axis: int | tuple[int, ...]) -> Array:
    """Over the entries that are not NaN; 0 if there is none."""
    return np.nansum(values, axis) / np.maximum((~np.isnan(values)).sum(axis), 1)
