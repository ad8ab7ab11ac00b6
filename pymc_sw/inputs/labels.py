"""Unit labels: their stored form, their one order, and matching between two sources."""

import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from pymc_sw._typing import Array
from pymc_sw.inputs.messages import listing

_DIGITS = re.compile(r"([0-9]+)")
_WHOLE_NUMBER = re.compile(r"([+-]?[0-9]+)(?:\.0*)?")


def plain_labels(labels: Any) -> pd.Index:
    """The labels in a dtype that netCDF can store: numbers, naive timestamps or text.

    The levels of a MultiIndex are joined by ``", "``, and periods become their text.
    """
    index = pd.Index(labels, tupleize_cols=False) if not isinstance(labels, pd.Index) else labels
    if isinstance(index, pd.MultiIndex):
        index = index.to_flat_index()
    if isinstance(index, pd.CategoricalIndex):
        index = plain_labels(index.categories).take(index.codes)
    kind = pd.api.types.infer_dtype(index)
    if kind == "integer" and (index.empty or (int(index.min()) >= -(2**63) and int(index.max()) < 2**63)):
        return pd.Index(index.to_numpy(dtype=np.int64))
    if kind in ("floating", "mixed-integer-float"):
        return pd.Index(index.to_numpy(dtype=np.float64))
    if kind in ("timedelta", "timedelta64"):
        return pd.TimedeltaIndex(index.to_numpy())
    if kind in ("date", "datetime", "datetime64"):
        return _naive_timestamps(index)
    text = [", ".join(map(str, label)) if isinstance(label, tuple) else str(label) for label in index]
    return pd.Index(text, dtype=object)


def _naive_timestamps(index: pd.Index) -> pd.Index:
    """Local clock times, or UTC where zones are mixed or a clock change would merge two of them."""
    instants = pd.to_datetime(index, utc=True).tz_localize(None).rename(None)
    if getattr(index, "tz", None) is None:
        return instants
    local = index.tz_localize(None).rename(None)
    return local if local.nunique() == instants.nunique() else instants


def natural_order(labels: pd.Index) -> Array:
    """The positions that sort plain labels, with digits in text compared as numbers."""
    if labels.dtype != object:
        return np.argsort(labels.to_numpy(), kind="stable")
    keys = [
        ([int(part) if i % 2 else part for i, part in enumerate(_DIGITS.split(label))], label)
        for label in labels
    ]
    return np.array(sorted(range(len(keys)), key=keys.__getitem__), dtype=np.intp)


def _loose(labels: pd.Index) -> pd.Index:
    """What remains of each label without its type, leading zeros, padding and Unicode form."""
    keys = []
    for label in labels:
        text = unicodedata.normalize("NFC", str(label)).strip().removesuffix(" 00:00:00")
        number = _WHOLE_NUMBER.fullmatch(text)
        keys.append(str(int(number[1])) if number else text)
    return pd.Index(keys, dtype=object)


def _kind(labels: pd.Index) -> str:
    return {"O": "text", "M": "dates", "m": "durations"}.get(labels.dtype.kind, "numbers")


def _types(labels: pd.Index, units: pd.Index, name: str, other: str) -> str:
    return f"the ids in {name} are {_kind(labels)} and those in {other} are {_kind(units)}"


def find_labels(labels: pd.Index, units: pd.Index, *, name: str, other: str = "the data") -> Array:
    """The position in ``units`` of each of ``labels``, or -1; both are plain and free of repeats.

    ``"01001"`` matches ``1001`` unless that could mean two units. ``name`` and ``other`` say in errors
    where ``labels`` and ``units`` come from.
    """
    positions = units.get_indexer(labels) if labels.dtype == units.dtype else np.full(len(labels), -1)
    if (positions < 0).any():
        ours, theirs = _loose(labels), _loose(units)
        if ours.is_unique and theirs.is_unique:
            positions = theirs.get_indexer(ours)
        elif labels.dtype != units.dtype:
            alike = [*labels[ours.duplicated(keep=False)], *units[theirs.duplicated(keep=False)]]
            raise ValueError(
                f"The ids cannot be matched: {_types(labels, units, name, other)}, and {listing(alike)} are "
                "alike once converted. Give both the same type, for example by reading ids with dtype=str."
            )
    return np.asarray(positions)


def surplus(labels: pd.Index, units: pd.Index, *, name: str) -> Array:
    """Which of ``labels`` go beyond ``units``.

    None do unless every unit is among them: ids that each side has alone are more likely misspelt.
    """
    beyond = find_labels(labels, units, name=name) < 0
    return np.asarray(beyond & (len(labels) - beyond.sum() == len(units)))


def spelt_like(labels: pd.Index, units: pd.Index, *, name: str) -> pd.Index:
    """Further labels in the type of ``units``, with leading zeros if those are codes of one width."""
    if labels.dtype == units.dtype:
        return labels
    text = _loose(labels)
    if units.dtype == object:
        codes = units.str.isdecimal().all() and units.str.len().nunique() == 1
        return plain_labels(text.str.zfill(len(units[0])) if codes else text)
    try:
        return text.astype(units.dtype)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(
            f"Only {name} has the ids {listing(labels)}, but {_types(labels, units, name, 'the data')}. "
            "Give both the same type."
        ) from None


def match_labels(
    labels: pd.Index, units: pd.Index, *, name: str, other: str = "the data", partial: bool = False
) -> Array:
    """As ``find_labels``, but every label must be found, and every unit too unless ``partial``."""
    positions = find_labels(labels, units, name=name, other=other)
    extra = labels[positions < 0]
    absent = units.delete(positions[positions >= 0])
    if len(extra) or (len(absent) and not partial):
        sides = [
            f"In {here} but not in {there}: {listing(ids)}."
            for here, there, ids in ((name, other, extra), (other, name, absent))
            if len(ids)
        ]
        note = f" Note that {_types(labels, units, name, other)}." if _kind(labels) != _kind(units) else ""
        raise ValueError(
            f"The ids in {name} differ from those in {other}. {' '.join(sides)}{note} "
            "Correct the ids, or keep only the units that both have."
        )
    return positions


def unique_labels(labels: Any, *, name: str) -> pd.Index:
    """The labels of one axis in plain form, refusing gaps and repeats."""
    index = labels if isinstance(labels, pd.Index) else pd.Index(labels, tupleize_cols=False)
    gaps = np.flatnonzero(index.to_frame().isna().any(axis=1))
    if len(gaps):
        raise ValueError(f"An id is missing in {name}, at position {gaps[0]}. Give every unit an id.")
    index = plain_labels(index)
    if not index.is_unique:
        repeated = listing(index[index.duplicated()].unique())
        raise ValueError(f"Ids are repeated in {name}: {repeated}. Each unit must appear once.")
    return index
