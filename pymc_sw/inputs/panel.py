"""From a formula and a long table to validated, labelled arrays."""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from pymc_sw._typing import Array, Dynamic, FixedEffects, Missing
from pymc_sw.inputs.case_weights import read_case_weights
from pymc_sw.inputs.coverage import check_coverage
from pymc_sw.inputs.formula import INTERCEPT, Terms, parse_formula
from pymc_sw.inputs.groups import check_same_groups, read_groups
from pymc_sw.inputs.labels import match_labels
from pymc_sw.inputs.layout import Layout, arrange, flat_table
from pymc_sw.inputs.messages import check_count, check_option, choices, listing, show, warn
from pymc_sw.inputs.rank import check_own_lag, check_regressors, check_response, dependencies
from pymc_sw.inputs.times import check_no_gap, continues, describe_gap
from pymc_sw.inputs.typed_lags import warn_of_typed_lag

FIXED_EFFECTS = (None, "unit", "time", "both")
DYNAMIC = (None, "own", "neighbors", "both")
MISSING = ("raise", "impute", "absent")


@dataclass(frozen=True, eq=False)
class Panel:
    """A panel: ``y`` is (T, n) and ``x`` is (T, n, K). A cross-section has T = 1.

    Both are NaN where a value is not known, but for the intercept's column, which is always 1.
    """

    response: str
    y: Array = field(repr=False)
    x: Array = field(repr=False)
    regressors: tuple[str, ...]
    units: pd.Index
    times: pd.Index
    is_panel: bool
    fixed_effects: FixedEffects
    #: The ``unit=`` and ``time=`` that the table was read with.
    unit: Hashable | None
    time: Hashable | None
    #: How many periods are initial values: ``lag=``, or 1 in a dynamic panel.
    lag: int
    #: Positions in ``units``, in the order in which the table first mentions them.
    appearance: Array = field(repr=False)
    terms: Terms = field(repr=False)
    #: ``times`` in the type that the table gave them, which may know more of their spacing.
    periods: pd.Index = field(repr=False)
    dynamic: Dynamic = None
    #: With ``time_groups=``, each unit's position in ``group_labels``, and the name of their column.
    groups: Array | None = field(default=None, repr=False)
    group_labels: pd.Index | None = None
    groups_column: Hashable | None = None
    #: With ``case_weights=``, the (T, n) weights and the name of their column.
    case_weights: Array | None = field(default=None, repr=False)
    case_weights_column: Hashable | None = None
    missing: Missing = "raise"
    #: How many of the units only W has. They come last in ``appearance``.
    added_units: int = 0
    #: Whether the ids are a column or a named index, and so not just the table's row labels.
    has_named_ids: bool = True

    @property
    def present(self) -> Array:
        """Whether each unit exists in each period, (T, n). Only ``missing="absent"`` makes any false."""
        return ~np.isnan(self.y) if self.missing == "absent" else np.ones(self.y.shape, dtype=bool)

    @property
    def observed_x(self) -> Array:
        """``x`` with NaN wherever ``y`` is: the cells from which coefficients are learned."""
        return _beside(self.y, self.x)

    def is_followed_by(self, times: pd.Index) -> bool:
        """Whether ``times`` are the next periods after the fitted ones, in order and without a gap."""
        return continues(self.periods, times)

    def without_absent(self) -> "Panel":
        """A cross-section of the units that exist, with a warning that names the others."""
        kept = self.present[0]
        if kept.all():
            return self
        warn(
            f"The response is missing for {listing(self.units[~kept])}. With missing='absent' they are taken "
            "not to exist, and are left out of the data and of W."
        )
        return replace(
            self,
            y=self.y[:, kept],
            x=self.x[:, kept],
            units=self.units[kept],
            terms=self.terms.renumbered(np.cumsum(kept) - 1),
            appearance=(np.cumsum(kept) - 1)[self.appearance[kept[self.appearance]]],
            case_weights=None if self.case_weights is None else self.case_weights[:, kept],
        )

    def design_for(self, data: pd.DataFrame, *, gaps: bool = False) -> tuple[Array, pd.Index]:
        """The same regressors for a new table of the same units, and its periods.

        >>> x, times = panel.design_for(next_year)  # the response is not needed

        The units keep their time groups, so the table may leave those out, but not contradict them.
        Gaps are refused, unless the panel has a meaning for its own and the caller asks for ``gaps``.
        """
        table, layout, order = (self if gaps else replace(self, missing="raise"))._arrange(data)
        if layout.missing == "absent":
            layout = layout.only(~self._absent_in(layout, order))
        if self.group_labels is not None and self.groups_column in table.columns:
            fitted = self.group_labels[self.groups][np.argsort(order)]
            check_same_groups(table, layout, self.groups_column, fitted)
        values, _ = self.terms.evaluate(table, layout)
        x = values.reshape(len(layout.times), len(self.units), values.shape[1])
        return np.ascontiguousarray(x[:, order, bool(self.fixed_effects) :]), layout.times

    def case_weights_for(self, data: pd.DataFrame) -> Array | None:
        """The case weights of a new table of the same units, in the shape of its ``design_for``.

        A table without their column takes the fitted weights, if those are constant over time.
        """
        if self.case_weights is None:
            return None
        table, layout, order = self._arrange(data)
        if self.case_weights_column in table.columns:
            needed = ~self._absent_in(layout, order) & (self.missing != "impute")
            return read_case_weights(table, layout, self.case_weights_column, needed).take(order, axis=1)
        if (self.case_weights != self.case_weights[0]).any():
            raise ValueError(
                f"The new data have no column {self.case_weights_column!r}, and the fitted case weights "
                "change over time, so they cannot stand in. Add the column."
            )
        return np.tile(self.case_weights[0], (len(layout.times), 1))

    def rows_in(self, data: pd.DataFrame) -> Array:
        """Which cells of its ``design_for`` a new table has a row for."""
        _, layout, order = self._arrange(data)
        return (layout.rows >= 0).reshape(layout.shape)[:, order]

    def arranged(self, table: pd.DataFrame) -> Layout:
        """The layout of a new table, which may have gaps if the panel has a meaning for its own."""
        absent = self.missing == "absent" and self.is_panel
        missing = self.missing if self.missing == "impute" or absent else None
        return arrange(
            table,
            self.unit,
            self.time,
            missing,
            self.units if absent else None,
            order_matters=bool(self.lag),
            fitted_times=self.times,
        )

    def _absent_in(self, layout: Layout, order: Array) -> Array:
        """The cells of a new table's layout that were fitted as absent."""
        periods = self.times.get_indexer(layout.times)
        return ~self.present[periods][:, np.argsort(order)] & (periods >= 0)[:, None]

    def _arrange(self, data: pd.DataFrame) -> tuple[pd.DataFrame, Layout, Array]:
        """A new table, its layout, and where each fitted unit is among its units."""
        table = flat_table(data)
        layout = self.arranged(table)
        positions = match_labels(layout.units, self.units, name="the new data", other="the fitted data")
        return table, layout, np.argsort(positions)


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
    slopes, intercept = _beside(y, x)[lag:, :, first:], bool(first) and not absorbing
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


def _beside(y: Array, x: Array) -> Array:
    return np.where(np.isnan(y)[:, :, None], np.nan, x)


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


def lagged_columns(
    panel: Panel, lagged: Iterable[str] | None, matrices: Sequence[csr_array] | None = None
) -> list[int]:
    """The positions in ``panel.regressors``, ascending, of the regressors that also enter as WX.

    >>> lagged_columns(panel, ["income", "C(region)"], [w])

    ``lagged=None`` takes all that can be identified. ``matrices`` are the aligned candidates as the model
    uses them (standardised, if it standardises), or None when W is unknown. A W that changes is one
    block-diagonal matrix over the periods after the initial ones.
    """
    names = panel.regressors
    slopes = [j for j, name in enumerate(names) if name != INTERCEPT]
    wanted = slopes if lagged is None else _requested(panel, lagged)
    x = panel.observed_x[panel.lag :]
    if lagged is None and matrices is not None and all(map(_averages, matrices)):
        # WX = X for these but for islands, whose few rows should not decide a coefficient.
        common = dependencies(x[:, :, wanted], "time", intercept=True)
        wanted = [j for p, j in enumerate(wanted) if common.get(p) != []]

    if matrices is None:
        # Every row-stochastic W maps a combination of columns that is constant in each period to itself.
        unit_effects = panel.fixed_effects in ("unit", "both")
        lost = list(dependencies(x[:, :, wanted], "both" if unit_effects else "time", intercept=True))
    else:
        # Uneven weights stand for a typical point of the simplex.
        shares = np.sqrt(np.arange(2, len(matrices) + 2))
        w = sum(share * matrix for share, matrix in zip(shares / shares.sum(), matrices, strict=True))
        both = np.concatenate([x[:, :, slopes], _spatial_lags(panel, w, wanted)], axis=2)
        found = dependencies(both, panel.fixed_effects, INTERCEPT in names, panel.groups)
        lost = [p - len(slopes) for p in found if p >= len(slopes)]

    if lost and lagged is not None:
        raise ValueError(
            f"The spatial lag of {listing(names[wanted[p]] for p in sorted(lost))} cannot be identified: "
            "it is collinear with the other regressors, as when a regressor is the same for all units in "
            "each period, so that WX = X. Remove it from lagged=."
        )
    kept = [j for p, j in enumerate(wanted) if p not in lost]
    if not kept:
        raise ValueError(
            "No regressor is left to enter as WX: that takes one that varies across units. Add one, or use "
            "the plain family: sar in place of sdm, sem in place of sdem, linear in place of slx."
        )
    return kept


def _spatial_lags(panel: Panel, w: csr_array, columns: list[int]) -> Array:
    """WX after the initial periods, for judging its rank.

    Neighbours whose value is unknown, or who do not exist, are left out, and the others' weights grow to the
    row's sum. So a column that is the same for all units still has WX = X, and few cells are lost.
    """
    x = panel.x[panel.lag :, :, columns]
    if not columns:
        return x

    def lag(values: Array) -> Array:
        return np.stack([w @ part for part in values.reshape(-1, w.shape[0], len(columns))]).reshape(x.shape)

    lags = lag(np.nan_to_num(x))
    if not np.isnan(x).any():
        return lags
    reached, sums = lag(~np.isnan(x)), w.sum(axis=1).reshape(-1, x.shape[1], 1)
    return np.where(sums > 0, lags * sums / np.where(reached > 0, reached, np.nan), 0)


def _averages(matrix: csr_array) -> bool:
    """Whether all rows with neighbours have the same sum."""
    sums = matrix.sum(axis=1)
    return bool(np.allclose(sums[sums > 0], sums.max(), atol=0))


def _requested(panel: Panel, lagged: Iterable[str]) -> list[int]:
    def key(text: str) -> str:
        return re.sub(r"[\s`]", "", text).replace('"', "'")

    dropped = int(bool(panel.fixed_effects))
    known = {
        str(term): [j - dropped for j in columns]
        for term, columns in panel.terms.spec.term_indices.items()
        if term != "1"
    } | {name: [j] for j, name in enumerate(panel.regressors) if name != INTERCEPT}
    respelt = {key(name): columns for name, columns in known.items()}
    if not isinstance(lagged, Iterable):
        raise TypeError(f"lagged must be a list of regressor names, or None for all of them, not {lagged!r}.")
    positions: set[int] = set()
    for name in [lagged] if isinstance(lagged, str) else map(str, lagged):
        if name in (INTERCEPT, "1"):
            raise ValueError("The intercept cannot be lagged. Remove it from lagged=.")
        if key(name) not in respelt:
            raise ValueError(f"lagged= names {name!r}, which is not a regressor. {choices(name, known)}")
        positions.update(known.get(name, respelt[key(name)]))
    return sorted(positions)
