"""Which columns carry no information beyond the fixed effects and the columns before them.

NaN marks a gap. Everything here is judged on the complete cells, in which no column has one.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import solve_triangular

from pymc_sw._typing import Array, FixedEffects
from pymc_sw.inputs.coverage import count_effects, members
from pymc_sw.inputs.messages import listing

#: A column is dependent when less than this share of its spread is its own.
_TOLERANCE = 1e-7
#: Rounding error relative to a column's size. It matters when the mean dwarfs the spread.
_ROUNDING = 16 * np.finfo(np.float64).eps


def within(x: Array, fixed_effects: FixedEffects, groups: Array | None = None) -> Array:
    """What the fixed effects leave of a (T, n, ...) array. ``groups`` numbers each unit's time group.

    A cell with NaN in any column is left out of the effects, and is NaN in the result.
    """
    if fixed_effects and np.isnan(x).any():
        return _within_complete(x.reshape(*x.shape[:2], -1), fixed_effects, groups).reshape(x.shape)
    if fixed_effects in ("unit", "both"):
        x = x - x.mean(axis=0)
    if fixed_effects not in ("time", "both"):
        return x
    if groups is None:
        return x - x.mean(axis=1, keepdims=True)
    by_unit, sizes = np.moveaxis(x, 1, -1), np.bincount(groups)
    sums = np.add.reduceat(by_unit[..., np.argsort(groups)], np.cumsum(sizes) - sizes, axis=-1)
    return x - np.moveaxis((sums / sizes)[..., groups], -1, 1)


def _complete(x: Array) -> Array:
    return np.asarray(~np.isnan(x).any(axis=2))


def _within_complete(x: Array, fixed_effects: FixedEffects, groups: Array | None) -> Array:
    seen = _complete(x)
    left = np.empty(x.shape)
    for units in members(groups, x.shape[1]):
        block, cells = x[:, units], seen[:, units]
        if fixed_effects != "both":
            left[:, units] = _centred(block, cells, axis=int(fixed_effects == "time"))
        elif len(block) <= len(units):
            left[:, units] = _two_way(block, cells)
        else:  # solve for the effects of the shorter axis
            left[:, units] = _two_way(block.swapaxes(0, 1), cells.T).swapaxes(0, 1)
    return np.where(seen[:, :, None], left, np.nan)


def _centred(x: Array, seen: Array, axis: int) -> Array:
    """Deviations from the mean of the seen cells along an axis, and zero in the others."""
    seen = seen[:, :, None]
    x = np.where(seen, x, 0)
    return seen * (x - x.sum(axis, keepdims=True) / np.maximum(seen.sum(axis, keepdims=True), 1))


def _two_way(x: Array, seen: Array) -> Array:
    """Frisch-Waugh: regress on the rows' dummies, after centring both sides within the columns."""
    x = _centred(x, seen, axis=0)
    gram = np.diag(seen.sum(axis=1)) - (seen / np.maximum(seen.sum(axis=0), 1)) @ seen.T
    effects = np.linalg.lstsq(gram, x.sum(axis=1), rcond=1e-11)[0]
    return np.asarray(x - _centred(effects[:, None, :], seen, axis=0))


def _wording(fixed_effects: FixedEffects, groups: Array | None) -> tuple[str, str]:
    """The name of the effects, and what a column is that they absorb."""
    time, period = ("time", "period") if groups is None else ("group-by-period", "group and period")
    if fixed_effects == "unit":
        return "the unit effects", "constant over time within each unit"
    if fixed_effects == "time":
        return f"the {time} effects", f"constant across units within each {period}"
    return f"the unit and {time} effects", f"nothing but a value for each unit plus a value for each {period}"


def _options(groups: Array | None) -> str:
    return "fixed_effects" if groups is None else "fixed_effects or time_groups"


def _norms(x: Array) -> Array:
    return np.sqrt(np.nansum(np.square(x), axis=(0, 1)))


def _triangle(columns: Array) -> Array:
    return np.asarray(np.linalg.qr(columns, mode="r"))


def dependencies(
    x: Array, fixed_effects: FixedEffects, intercept: bool, groups: Array | None = None
) -> dict[int, list[int]]:
    """For each redundant column of (T, n, K) ``x``, the earlier columns that it is a combination of.

    The list is empty when the effects, or an intercept that ``x`` does not hold, explain it alone.
    """
    seen = _complete(x)
    if not seen.any():
        return {j: [] for j in range(x.shape[2])}
    size = np.abs(x[seen]).max(axis=0)
    x = np.where(seen[:, :, None], x / np.where(size > 0, size, 1), np.nan)
    noise = _ROUNDING * _norms(x)
    if intercept or fixed_effects:
        x = x - x[seen][0]  # exact for a constant column, and keeps the digits of a shifted one
        x -= x[seen].mean(axis=0)
    floor = _TOLERANCE * _norms(x) + noise
    x = within(x, fixed_effects, groups)
    spread = _norms(x)
    found: dict[int, list[int]] = {int(j): [] for j in np.flatnonzero(spread <= floor)}
    kept = [j for j in range(x.shape[2]) if j not in found]
    if len(kept) < 2:
        return found

    # In X = QR, |R[p, p]| is the distance of column p from the span of the columns before it.
    r = _triangle(x[seen][:, kept])
    p = 1
    while p < len(kept):
        j, earlier = kept[p], np.array(kept[:p])
        slopes = np.abs(solve_triangular(r[:p, :p], r[:p, p]))
        if p < len(r) and abs(r[p, p]) > floor[j] + slopes @ noise[earlier]:
            p += 1
            continue
        found[j] = earlier[slopes * spread[earlier] > 100 * _TOLERANCE * spread[j]].tolist()
        r = _triangle(np.delete(r, p, axis=1))
        del kept[p]
    return found


def check_regressors(
    x: Array, names: Sequence[str], fixed_effects: FixedEffects, intercept: bool, groups: Array | None = None
) -> None:
    """Refuse regressors whose slopes the data cannot tell apart. ``x`` holds no intercept."""
    seen, k = _complete(x), x.shape[2]
    where = "" if seen.all() else f" This is judged on the {seen.sum():,} cells without a gap."
    if k + intercept > (rows := seen.sum() - count_effects(seen, fixed_effects, groups)):
        raise ValueError(
            f"The formula has {k + intercept} coefficients, but the data have only {rows} observations"
            f"{' beyond the fixed effects' if fixed_effects else ''}.{where} "
            f"Use fewer regressors: {listing(names)}."
        )
    found = dependencies(x, fixed_effects, intercept, groups)
    effects, absorbed = _wording(fixed_effects, groups)
    if alone := [names[j] for j, partners in found.items() if not partners]:
        if fixed_effects:
            raise ValueError(
                f"{effects.capitalize()} absorb {listing(alone)}: each is "
                f"{absorbed}.{where} Remove them from the formula, or change {_options(groups)}."
            )
        cause = "constant, and so collinear with the intercept" if intercept else "zero in every row"
        raise ValueError(
            f"These regressors are {cause}: {listing(alone)}.{where} Remove them from the formula."
        )
    for j, partners in found.items():
        also = effects if fixed_effects else "the intercept"
        needs_it = not dependencies(x[seen][None, :, [*partners, j]], None, intercept=False)
        raise ValueError(
            f"The regressors are collinear: {names[j]!r} is a linear combination of "
            f"{listing(names[i] for i in partners)}{f' and {also}' if needs_it else ''}.{where} "
            "Remove one of them from the formula."
        )


def check_response(y: Array, name: str, fixed_effects: FixedEffects, groups: Array | None = None) -> None:
    """Refuse a response that leaves nothing to explain."""
    seen = ~np.isnan(y)
    if not seen.all() and seen.sum() <= max(1, count_effects(seen, fixed_effects, groups)):
        raise ValueError(
            f"The response {name!r} is observed in only {seen.sum()} of {y.size:,} cells, which leaves "
            f"nothing to explain{' beyond the fixed effects' if fixed_effects else ''}. Add data."
        )
    if dependencies(y[:, :, None], None, intercept=True):
        raise ValueError(
            f"The response {name!r} is constant, so there is nothing to explain. Check the column."
        )
    if fixed_effects and dependencies(y[:, :, None], fixed_effects, intercept=True, groups=groups):
        effects, absorbed = _wording(fixed_effects, groups)
        raise ValueError(
            f"The response {name!r} is {absorbed}, so {effects} leave nothing to explain. "
            f"Change {_options(groups)}."
        )


def check_own_lag(
    previous: Array,
    x: Array,
    names: Sequence[str],
    fixed_effects: FixedEffects,
    intercept: bool,
    groups: Array | None,
) -> None:
    """Refuse regressors that already hold ``previous``, the response of the period before."""
    columns = np.dstack([x, previous])
    seen = _complete(columns)
    if not seen.all() and seen.sum() - count_effects(seen, fixed_effects, groups) <= len(names) + intercept:
        raise ValueError(
            f"Only {seen.sum()} complete observations directly follow an observed response, which is too few "
            "to estimate phi, the coefficient of its own lag. Leave dynamic= out."
        )
    found = dependencies(columns, fixed_effects, intercept, groups)
    if partners := found.get(len(names)):
        raise ValueError(
            f"The response's own lag, which dynamic= adds with the coefficient phi, is collinear with "
            f"{listing(names[j] for j in partners)}. Remove the lag from the formula, or leave dynamic= out."
        )
    if len(names) in found:
        cause = _wording(fixed_effects, groups)[1] if fixed_effects else "constant"
        raise ValueError(
            f"Before the last period the response is {cause}, so phi, the coefficient of its own lag, "
            "cannot be estimated. Leave dynamic= out."
        )
