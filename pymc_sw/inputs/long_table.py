"""From a formula and a long table to a validated ``Panel``."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_sw._typing import Dynamic, FixedEffects, Missing
from pymc_sw.inputs.case_weights import read_case_weights
from pymc_sw.inputs.coverage import check_coverage
from pymc_sw.inputs.formula import INTERCEPT, parse_formula
from pymc_sw.inputs.groups import read_groups
from pymc_sw.inputs.layout import arrange, flat_table
from pymc_sw.inputs.messages import check_count, check_option, listing, show, warn
from pymc_sw.inputs.panel import FIXED_EFFECTS, Panel, where_observed
from pymc_sw.inputs.rank import check_own_lag, check_regressors, check_response
from pymc_sw.inputs.times import check_no_gap, describe_gap
from pymc_sw.inputs.typed_lags import warn_of_typed_lag

DYNAMIC = (None, "own", "neighbors", "both")
MISSING = ("raise", "impute", "absent")


def read_panel(
    formula: str,
    data: pd.DataFrame,
    *,
    unit: Hashable | None = None,
    time: Hashable | None = None,
    fixed_effects: FixedEffects = None,
    context: Mapping[str, Any] | None = None,
    lag: int = 0,
    pooled: bool = True,
    dynamic: Dynamic = None,
    time_groups: Hashable | None = None,
    case_weights: Hashable | None = None,
    missing: Missing = "raise",
    units: Any = None,
) -> Panel:
    """Check a long table and turn it into arrays that do not depend on its row order.

    >>> panel = read_panel("growth ~ log_income_lag", states, unit="state", time="year")

    ``context`` holds the functions and constants that the formula may use. The first ``lag`` periods are
    initial values: they stay in the arrays but count for no check of identification. ``pooled=False``
    leaves out the checks that assume slopes common to all units. ``dynamic`` makes the first period an
    initial value. ``time_groups`` and ``case_weights`` name columns. ``missing`` says what NaN and an absent
    row mean. ``units`` are the ids of a known W; under ``"impute"`` the panel gains those that it lacks.
    """
    check_option("missing", missing, MISSING)
    _check_options(time, fixed_effects, lag, dynamic, time_groups)
    lag = 1 if dynamic else lag
    table = flat_table(data)
    layout = arrange(
        table, unit, time, missing, units if missing == "impute" else None, order_matters=bool(lag)
    )
    _check_size(layout.units, layout.periods, fixed_effects, lag, dynamic)
    added_units = int((layout.rows.reshape(layout.shape) < 0).all(axis=0).sum())
    groups, group_labels = (None, None) if time_groups is None else read_groups(table, layout, time_groups)
    # Fixed effects span the constant, so categories are coded against an intercept that is then dropped.
    response, left, right = parse_formula(
        formula, table, ids=(unit, time), context=context or {}, intercept=bool(fixed_effects)
    )
    # The response may have gaps under "absent" too: they say which rows the regressors need.
    y, left = left.evaluate(table, replace(layout, missing="impute") if missing == "absent" else layout)
    if y.shape[1] != 1 or left.spec.factor_contrasts:
        raise ValueError(
            f"The response {response!r} must be one column of numbers, but it gives "
            f"{listing(left.spec.column_names)}. Convert it to numbers."
        )
    y = y.reshape(layout.shape)
    observed = ~np.isnan(y)
    if missing == "absent":
        layout = layout.only(observed)
    x, terms = right.evaluate(table, layout)
    names = tuple(terms.spec.column_names)
    if INTERCEPT in names[1:]:
        raise ValueError(f"The name {INTERCEPT!r} is kept for the intercept. Rename or drop that column.")
    x = x.reshape(*layout.shape, len(names))

    first = int(names[:1] == (INTERCEPT,))
    check_coverage(
        observed, layout, lag, fixed_effects, None if group_labels is None else group_labels[groups]
    )
    check_response(y[lag:], response, fixed_effects, groups)
    # Time effects absorb a regressor common to all units only if its slope is common too.
    absorbing: FixedEffects = (
        fixed_effects if pooled else "unit" if fixed_effects in ("unit", "both") else None
    )
    slopes, intercept = where_observed(y, x)[lag:, :, first:], bool(first) and not absorbing
    check_regressors(slopes, names[first:], absorbing, intercept, groups)
    if dynamic in ("own", "both"):
        check_own_lag(
            np.where(observed[1:], y[:-1], np.nan), slopes, names[first:], absorbing, intercept, groups
        )
    if pooled and (fixed_effects in ("unit", "both") or f"C({unit})" in list(terms.spec.formula)):
        warn_of_typed_lag(y, x, names)
    start = int(bool(fixed_effects))
    return Panel(
        response=response,
        y=np.array(y, order="C"),
        x=np.array(x[:, :, start:], order="C"),
        regressors=names[start:],
        units=layout.units,
        times=layout.times,
        is_panel=layout.is_panel,
        fixed_effects=fixed_effects,
        unit=unit,
        time=time,
        lag=lag,
        appearance=layout.appearance,
        terms=terms,
        periods=layout.periods,
        dynamic=dynamic,
        groups=groups,
        group_labels=group_labels,
        groups_column=time_groups,
        case_weights=None
        if case_weights is None
        else read_case_weights(table, layout, case_weights, observed),
        case_weights_column=case_weights,
        missing=missing,
        added_units=added_units,
        has_named_ids=unit is not None or any(table.index.names),
    )


def _check_options(
    time: Hashable | None,
    fixed_effects: FixedEffects,
    lag: int,
    dynamic: Dynamic,
    time_groups: Hashable | None,
) -> None:
    check_option("fixed_effects", fixed_effects, FIXED_EFFECTS)
    check_option("dynamic", dynamic, DYNAMIC)
    check_count("time_lag", lag, 0)
    for option, value in {
        "fixed_effects": fixed_effects,
        "dynamic": dynamic,
        "time_groups": time_groups,
    }.items():
        if time is None and value is not None:
            raise ValueError(
                f"{option}={value!r} needs a panel, but without time= the data are one "
                f"cross-section. Pass time=, or leave {option} out."
            )
    if dynamic and lag:
        raise ValueError(
            f"dynamic={dynamic!r} cannot be combined with time_lag={lag}. time_lag moves the neighbours' "
            "effect to an earlier period, and dynamic= adds last period's values to this period's. Keep one."
        )
    if time_groups is not None and fixed_effects not in ("time", "both"):
        raise ValueError(
            f"time_groups={time_groups!r} splits the time effects by group, but "
            f"fixed_effects={fixed_effects!r} has none. Pass fixed_effects='time' or 'both'."
        )


def _check_size(
    units: pd.Index, times: pd.Index, fixed_effects: FixedEffects, lag: int, dynamic: Dynamic
) -> None:
    if len(units) < 2:
        raise ValueError(f"The data hold one unit, {show(units[0])}; a spatial model needs at least two.")
    unit_effects = fixed_effects in ("unit", "both")
    if len(times) < (needed := lag + 1 + unit_effects):
        initial = f"dynamic={dynamic!r}" if dynamic else f"time_lag={lag}"
        causes = [initial] * bool(lag) + [f"fixed_effects={fixed_effects!r}"] * unit_effects
        raise ValueError(
            f"With {' and '.join(causes)} the data need at least {needed} periods, but they have "
            f"{len(times)}. Pass time= and a longer panel, or change those options."
        )
    if dynamic:
        check_no_gap(times)
    elif lag and (gap := describe_gap(times)):
        warn(
            f"The periods are unevenly spaced ({gap}), and time_lag counts the periods that are in the data."
        )
