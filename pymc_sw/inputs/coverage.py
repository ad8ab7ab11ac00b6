"""Whether the observed cells of a panel with gaps reach every unit, period and fixed effect."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from pymc_sw._typing import Array, FixedEffects
from pymc_sw.inputs.layout import Layout
from pymc_sw.inputs.messages import abridge, listing, show, warn


def members(groups: Array | None, n: int) -> list[Array]:
    """The positions of each time group's units. Without groups, all units form one."""
    return [np.arange(n)] if groups is None else [np.flatnonzero(groups == g) for g in np.unique(groups)]


def _parts(seen: Array) -> tuple[Array, Array]:
    """The connected part of each period and of each unit, where a seen cell joins its two."""
    periods, size = len(seen), sum(seen.shape)
    t, i = np.array(np.nonzero(seen), dtype=np.int32)
    _, part = connected_components(
        coo_array((np.ones(len(t)), (t, periods + i)), (size, size)), directed=False
    )
    return part[:periods], part[periods:]


def count_effects(seen: Array, fixed_effects: FixedEffects, groups: Array | None) -> int:
    """The rank of the fixed effects' dummies on the (T, n) cells that are ``seen``."""
    rank = 0
    for units in members(groups, seen.shape[1]):
        block = seen[:, units]
        if fixed_effects == "both":  # each connected part can trade a constant between its two kinds
            rank += sum(block.shape) - len(np.union1d(*_parts(block)))
        elif fixed_effects:
            rank += block.any(axis=int(fixed_effects == "time")).sum()
    return int(rank)


def check_coverage(
    seen: Array, layout: Layout, lag: int, fixed_effects: FixedEffects, groups: pd.Index | None
) -> None:
    """Name what has no observed response. ``groups`` holds each unit's time group."""
    if seen.all() or not layout.is_panel:
        return
    seen, times, units = seen[lag:], layout.times[lag:], layout.units
    after = f" after the initial period {show(layout.times[lag - 1])}" if lag else ""
    if len(empty := units[~seen.any(axis=0)]):
        _report(f"for the units {listing(empty)}{after}", fixed_effects in ("unit", "both"), layout)
    if len(empty := times[~seen.any(axis=1)]):
        _report(f"in the periods {listing(empty)}", fixed_effects in ("time", "both"), layout)
    blocks = members(None if groups is None else groups.factorize()[0], len(units))
    if groups is not None and (empty := _empty_group_periods(seen, times, groups, blocks)):
        _report(f"for {abridge(empty)}", True, layout)
    if fixed_effects == "both":
        for block in blocks:
            _check_connected(seen[:, block], times, units[block])


def _empty_group_periods(
    seen: Array, times: pd.Index, groups: pd.Index, blocks: Sequence[Array]
) -> list[str]:
    return [
        f"group {show(groups[block[0]])} in period {show(time)}"
        for block in blocks
        for time in times[~seen[:, block].any(axis=1)]
    ]


def _report(place: str, has_effect: bool, layout: Layout) -> None:
    fact = f"The response is never observed {place}"
    if has_effect:
        raise ValueError(
            f"{fact}, so their fixed effects cannot be estimated. Remove them from the data (and units "
            "from W too), or leave those effects out."
        )
    fate = "take no part in the fit" if layout.missing == "absent" else "are imputed from the model alone"
    warn(f"{fact}, so they {fate}.")


def _check_connected(seen: Array, times: pd.Index, units: pd.Index) -> None:
    of_period, of_unit = _parts(seen)
    if of_unit.any():
        smallest = np.bincount(of_unit).argmin()
        raise ValueError(
            f"The units {listing(units[of_unit == smallest])} are observed only in the periods "
            f"{listing(times[of_period == smallest])}, when no other unit with the same time effects is. So "
            "their unit effects cannot be told from those time effects. Keep one kind of fixed effects, or "
            "fit the parts separately."
        )
