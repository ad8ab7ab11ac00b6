"""Which columns carry no information beyond the fixed effects and the columns before them."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import solve_triangular

from pymc_sw._typing import Array, FixedEffects
from pymc_sw.inputs.messages import listing

#: A column is dependent when less than this share of its spread is its own.
_TOLERANCE = 1e-7
#: Rounding error relative to a column's size. It matters when the mean dwarfs the spread.
_ROUNDING = 16 * np.finfo(np.float64).eps
_ABSORBER = {"unit": "the unit effects", "time": "the time effects", "both": "the unit and time effects"}
_ABSORBED = {
    "unit": "constant over time within each unit",
    "time": "constant across units within each period",
    "both": "nothing but a value for each unit plus a value for each period",
}


def _norms(x: Array) -> Array:
    return np.sqrt(np.square(x).sum(axis=(0, 1)))


def _triangle(columns: Array) -> Array:
    return np.asarray(np.linalg.qr(columns, mode="r"))


def dependencies(x: Array, fixed_effects: FixedEffects, intercept: bool) -> dict[int, list[int]]:
    """For each redundant column of (T, n, K) ``x``, the earlier columns that it is a combination of.

    The list is empty when the effects, or an intercept that ``x`` does not hold, explain it alone.
    """
    size = np.abs(x).max(axis=(0, 1))
    x = x / np.where(size > 0, size, 1)
    noise = _ROUNDING * _norms(x)
    if intercept or fixed_effects:
        x = x - x[0, 0]  # exact for a constant column, and keeps the digits of a shifted one
        x -= x.mean(axis=(0, 1))
    floor = _TOLERANCE * _norms(x) + noise
    if fixed_effects in ("unit", "both"):
        x = x - x.mean(axis=0)
    if fixed_effects in ("time", "both"):
        x = x - x.mean(axis=1, keepdims=True)
    spread = _norms(x)
    found: dict[int, list[int]] = {int(j): [] for j in np.flatnonzero(spread <= floor)}
    kept = [j for j in range(x.shape[2]) if j not in found]
    if len(kept) < 2:
        return found

    # In X = QR, |R[p, p]| is the distance of column p from the span of the columns before it.
    r = _triangle(x[:, :, kept].reshape(-1, len(kept)))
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


def check_regressors(x: Array, names: Sequence[str], fixed_effects: FixedEffects, intercept: bool) -> None:
    """Refuse regressors whose slopes the data cannot tell apart. ``x`` holds no intercept."""
    periods, n, k = x.shape
    rows = (periods - (fixed_effects in ("unit", "both"))) * (n - (fixed_effects in ("time", "both")))
    if k + intercept > rows:
        raise ValueError(
            f"The formula has {k + intercept} coefficients, but the data have only {rows} observations"
            f"{' beyond the fixed effects' if fixed_effects else ''}. Use fewer regressors: {listing(names)}."
        )
    found = dependencies(x, fixed_effects, intercept)
    if alone := [names[j] for j, partners in found.items() if not partners]:
        if fixed_effects:
            raise ValueError(
                f"{_ABSORBER[fixed_effects].capitalize()} absorb {listing(alone)}: each is "
                f"{_ABSORBED[fixed_effects]}. Remove them from the formula, or change fixed_effects."
            )
        cause = "constant, and so collinear with the intercept" if intercept else "zero in every row"
        raise ValueError(f"These regressors are {cause}: {listing(alone)}. Remove them from the formula.")
    for j, partners in found.items():
        also = _ABSORBER[fixed_effects] if fixed_effects else "the intercept"
        needs_it = not dependencies(x[:, :, [*partners, j]], None, intercept=False)
        raise ValueError(
            f"The regressors are collinear: {names[j]!r} is a linear combination of "
            f"{listing(names[i] for i in partners)}{f' and {also}' if needs_it else ''}. "
            "Remove one of them from the formula."
        )


def check_response(y: Array, name: str, fixed_effects: FixedEffects) -> None:
    """Refuse a response that leaves nothing to explain."""
    if dependencies(y[:, :, None], None, intercept=True):
        raise ValueError(
            f"The response {name!r} is constant, so there is nothing to explain. Check the column."
        )
    if fixed_effects and dependencies(y[:, :, None], fixed_effects, intercept=True):
        raise ValueError(
            f"The response {name!r} is {_ABSORBED[fixed_effects]}, so {_ABSORBER[fixed_effects]} leave "
            "nothing to explain. Change fixed_effects."
        )
