"""Each period's own weight matrix: as the user gave it, and among the units that exist then."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, diags_array

from pymc_sw._typing import Array, Dynamic, FixedEffects
from pymc_sw.inputs.coverage import count_effects, members
from pymc_sw.inputs.labels import find_labels, unique_labels
from pymc_sw.inputs.messages import SHOWN, abridge, listing, show, warn
from pymc_sw.inputs.weights import Weights, as_weights

_KEYS = "the keys of W"


class Existence(NamedTuple):
    """Who exists when, and what of the model decides who then takes part."""

    #: (time, unit), with any initial periods before the last ``periods``.
    exists: Array
    periods: int
    dynamic: Dynamic
    error: bool


class Roster(NamedTuple):
    """Which units take part in each period that has equations. The masks are (time, unit)."""

    units: pd.Index
    times: pd.Index
    #: Those that can be neighbours.
    present: Array
    #: Those that have an equation.
    counted: Array
    #: If W multiplies an earlier y, those that have one.
    earlier: Array | None = None
    #: Do units that W has and the data lack simply not exist?
    absent: bool = False

    @classmethod
    def of(cls, units: pd.Index, times: pd.Index, existence: Existence | None = None) -> "Roster":
        """Without ``existence``, everyone takes part in every period.

        In a dynamic model the first period of a spell has no equation. So it has no disturbance either, and
        in the error families, where neighbours pass theirs on, the unit is no neighbour until its second.
        """
        if existence is None:
            everyone = np.ones((len(times), len(units)), bool)
            return cls(units, times, everyone, everyone)
        exists, periods, dynamic, error = existence
        if (periods, exists.shape[1]) != (len(times), len(units)):
            raise ValueError(
                f"W has {len(times)} periods and {len(units)} units, but y has {periods} and "
                f"{exists.shape[1]}. Label y, with dims= or as a DataFrame, and W is matched to it."
            )
        present, earlier = exists[-periods:], exists[:periods]
        counted = present & earlier if dynamic else present
        looks_back = len(exists) > periods and dynamic != "own"
        return cls(
            units, times, counted if error else present, counted, earlier if looks_back else None, True
        )

    def locate(self, cells: Array) -> str:
        """Name the first few cells of a mask."""
        found = np.argwhere(cells)
        places = [f"unit {show(self.units[i])} in period {show(self.times[t])}" for t, i in found[:SHOWN]]
        return abridge(places, len(found))


def as_period_weights(w: Mapping[Any, Any]) -> dict[Any, Weights]:
    """Check each matrix, once if several periods share it, and key it by its period's plain label."""
    if not w:
        raise ValueError("W is an empty dict. Give a matrix for each period, as {period: w, ...}.")
    labels = unique_labels(pd.Index(list(w), tupleize_cols=False), name=_KEYS)
    checked: dict[int, Weights] = {}
    for label, matrix in zip(labels, w.values(), strict=True):
        if id(matrix) not in checked:
            checked[id(matrix)] = as_weights(matrix, name=_name(label))
    return {label: checked[id(matrix)] for label, matrix in zip(labels, w.values(), strict=True)}


def _name(period: Any) -> str:
    return f"the W of period {show(period)}"


def align_periods(
    by_period: Mapping[Any, Weights], roster: Roster, by_position: Callable[[Weights, str], csr_array]
) -> list[csr_array]:
    """The matrix of each period, over all the units. ``by_position`` aligns those without labels."""
    keys, given = unique_labels(list(by_period), name=_KEYS), list(by_period.values())
    positions = find_labels(roster.times, keys, name="the periods", other=_KEYS)
    if (positions < 0).any():
        raise ValueError(
            f"W has no matrix for the periods {listing(roster.times[positions < 0])}. Its keys are "
            f"{listing(keys)}. Give one for each period, under the label that the data have."
        )
    aligned: dict[int, tuple[csr_array, Array]] = {}
    surplus: dict[Any, None] = {}
    matrices = []
    for period, position, present in zip(roster.times, positions, roster.present, strict=True):
        weights, name = given[position], _name(period)
        if id(weights) not in aligned:
            aligned[id(weights)] = _aligned(weights, roster, name, by_position)
        matrix, places = aligned[id(weights)]
        if weights.labels is not None:
            _check_units(weights, places, present, roster, name)
            surplus |= dict.fromkeys(weights.labels[places < 0])
        matrices.append(matrix)
    if surplus:
        warn(
            f"W has units that the data lack: {listing(surplus)}. With missing='absent' they are taken not "
            "to exist, and their links are left out."
        )
    return matrices


def _aligned(
    weights: Weights, roster: Roster, name: str, by_position: Callable[[Weights, str], csr_array]
) -> tuple[csr_array, Array]:
    """The matrix, and the position of each of its labels among the units, or -1."""
    n, entries = len(roster.units), weights.matrix.tocoo()
    if weights.labels is None:
        if entries.shape[0] != n:
            raise ValueError(
                f"There are {n:,} units, but {name} has {entries.shape[0]:,} rows and no ids. Label it, or "
                "give it a row for every unit of the panel."
            )
        return by_position(weights, name) if entries.nnz else weights.matrix, np.arange(n)
    places = find_labels(weights.labels, roster.units, name=name)
    rows, columns = places[entries.row].astype(np.int32), places[entries.col].astype(np.int32)
    kept = (rows >= 0) & (columns >= 0)
    return csr_array((entries.data[kept], (rows[kept], columns[kept])), (n, n)), places


def _check_units(weights: Weights, places: Array, present: Array, roster: Roster, name: str) -> None:
    assert weights.labels is not None
    hint = "" if roster.absent else " If units come and go, leave their rows out and pass missing='absent'."
    lacking = np.setdiff1d(np.flatnonzero(present), places)
    if len(lacking) and not weights.edge_list:
        raise ValueError(
            f"The data have the units {listing(roster.units[lacking])}, but {name} does not. Correct the "
            f"ids, or give them rows, of zeros if they have no neighbours then.{hint}"
        )
    if (places < 0).any() and not roster.absent:
        raise ValueError(
            f"The data lack the units {listing(weights.labels[places < 0])} of {name}. Correct the ids, or "
            f"keep only the units that both have.{hint}"
        )


def among_present(matrices: list[csr_array], roster: Roster) -> list[csr_array]:
    """Each period's matrix without the links of units that are not present. Islands get one warning."""
    kept = []
    for matrix, present in zip(matrices, roster.present, strict=True):
        mask = diags_array(present.astype(float))
        kept.append(matrix if present.all() else csr_array(mask @ matrix @ mask))
    islands = roster.counted & np.array([matrix.sum(axis=1) == 0 for matrix in kept])
    if np.array_equal(islands, roster.counted):
        raise ValueError("W has no links among the units of any period. Check it, or use sw.linear.")
    if roster.earlier is not None:
        _check_earlier(kept, roster)
    if islands.any():
        warn(f"Some units have no neighbours (islands): {roster.locate(islands)}. Their rows stay zero then.")
    return kept


def _check_earlier(matrices: list[csr_array], roster: Roster) -> None:
    assert roster.earlier is not None
    needed = np.array([counted @ w > 0 for counted, w in zip(roster.counted, matrices, strict=True)])
    if (lacking := needed & ~roster.earlier).any():
        raise ValueError(
            "dynamic='neighbors', dynamic='both' and time_lag need every neighbour's earlier y, but these "
            f"neighbours did not exist then: {roster.locate(lacking)}. Use dynamic='own', or give a W for "
            "each period in which nobody links to a unit that has just entered."
        )


def check_equations(roster: Roster, fixed_effects: FixedEffects, groups: Array | None) -> None:
    """Refuse fixed effects that the cells with an equation do not determine."""
    counted, time_effects = roster.counted, fixed_effects in ("time", "both")
    why = "A unit has none while it is absent, nor, in a dynamic model, in the first period of a spell."
    if not counted.any():
        raise ValueError(f"No cell has an equation. {why}")
    if fixed_effects in ("unit", "both") and len(empty := roster.units[~counted.any(0)]):
        raise ValueError(
            f"The units {listing(empty)} have no equation, so their fixed effects cannot be estimated. {why} "
            "Remove them from the data, or use random_effects='unit'."
        )
    blocks = members(groups, len(roster.units))
    for block in blocks if time_effects else ():
        if len(empty := roster.times[~counted[:, block].any(1)]):
            who = "no unit" if groups is None else f"no unit in the group of {show(roster.units[block[0]])}"
            raise ValueError(
                f"In the periods {listing(empty)}, {who} has an equation, so those time effects cannot be "
                f"estimated. {why} Remove those periods, or change the time effects."
            )
    free = len(roster.units) + len(blocks) * (len(roster.times) - 1)
    if fixed_effects == "both" and count_effects(counted, fixed_effects, groups) < free:
        raise ValueError(
            "Some units have equations only in periods in which the others have none, so their unit effects "
            f"cannot be told from the time effects. {why} Keep one kind of fixed effects."
        )
