"""Which regressors also enter as WX."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
from scipy.sparse import csr_array

from pymc_sw._typing import Array
from pymc_sw.inputs.formula import INTERCEPT
from pymc_sw.inputs.messages import choices, listing
from pymc_sw.inputs.panel import Panel
from pymc_sw.inputs.rank import dependencies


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
