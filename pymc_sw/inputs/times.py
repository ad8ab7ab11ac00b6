"""The one notion of the order of periods, of a gap between them, and of the next one."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_sw._typing import Array
from pymc_sw.inputs import period_codes as codes
from pymc_sw.inputs.labels import plain_labels
from pymc_sw.inputs.messages import listing, show, warn

#: A step this many times the shortest is a gap. Rounded fractions of a year stay below it.
_GAP = 1.2
_WAY_OUT = "Convert the column with pd.to_datetime(..., format=...), or make it an ordered pd.Categorical."


class _Readings(NamedTuple):
    """What some labels may mean, the likeliest first, and why their order is in doubt if it is."""

    ticks: list[Array]
    doubt: str = ""
    #: Whether the labels are also plain numbers, which the last of ``ticks`` then holds.
    are_numbers: bool = False


def time_order(
    periods: pd.Index, column: str, *, matters: bool = True, fitted: pd.Index | None = None
) -> Array:
    """The positions that put distinct periods in order.

    Labels with no certain order are an error. Unless the order ``matters``, those that are also numbers get
    a warning instead, and are sorted as numbers. The ``fitted`` periods help to read those of a new table.
    """
    if _is_ordered(periods) or isinstance(periods, pd.PeriodIndex | pd.IntervalIndex) or len(periods) == 1:
        return np.asarray(periods.argsort())
    labels = line = plain_labels(periods)
    if fitted is not None and fitted.dtype == labels.dtype:
        if labels.isin(fitted).all():
            return np.argsort(fitted.get_indexer(labels))
        line = labels.append(fitted.difference(labels))
    readings = _read(line)
    if readings.ticks and not readings.doubt:
        return np.argsort(readings.ticks[0][: len(labels)])
    if not readings.ticks:
        raise ValueError(f"The order of the periods in {column!r} is unclear: {listing(labels)}. {_WAY_OUT}")
    fault = f"The periods in {column!r} are ambiguous: {readings.doubt}."
    if matters or not readings.are_numbers:
        raise ValueError(f"{fault} {_WAY_OUT}")
    warn(f"{fault} They are sorted as numbers, which changes no estimate of this model. {_WAY_OUT}")
    return np.argsort(readings.ticks[-1][: len(labels)])


def clock(times: pd.Index) -> Array:
    """A number for each of some periods in order, evenly spaced if they are.

    Where the labels say nothing of their spacing, it is their position, among an ordered Categorical's
    categories if they have those.
    """
    readings = _read(times).ticks
    rising = [ticks for ticks in readings if (np.diff(ticks) > 0).all()]
    if rising:
        return next((ticks for ticks in rising if not len(_gaps(ticks))), rising[0])
    if _is_ordered(times):
        return np.asarray(times.codes, dtype=np.int64)
    return readings[0] if readings else np.arange(len(times))


def describe_gap(times: pd.Index) -> str:
    """The first gap between periods in order, in words; empty if there is none."""
    ticks = clock(times)
    if not len(gaps := _gaps(ticks)):
        return ""
    t, usual = gaps[0], np.diff(ticks).argmin()
    return (
        f"{show(times[t])} is followed by {show(times[t + 1])}, whereas {show(times[usual])} is followed "
        f"by {show(times[usual + 1])}"
    )


def check_no_gap(times: pd.Index) -> None:
    """Refuse periods of which one does not directly follow the one before."""
    if gap := describe_gap(times):
        raise ValueError(
            f"There is a gap in time: {gap}. dynamic= needs evenly spaced periods. Keep a stretch without "
            "gaps, or add the missing periods as rows with a NaN response and pass missing='impute'. If "
            "these periods count as consecutive, number them 1, 2, 3, ... and pass that column as time=."
        )


def continues(fitted: pd.Index, new: pd.Index) -> bool:
    """Whether the plain labels ``new`` are the next periods after ``fitted``, in order and without a gap.

    After unevenly spaced periods, any later ones count as the next.
    """
    line = plain_labels(fitted).append(new)
    if _is_ordered(fitted) and (found := plain_labels(fitted.categories).get_indexer(line)).min() >= 0:
        line = pd.CategoricalIndex(pd.Categorical.from_codes(found, dtype=fitted.dtype))
    ticks = clock(line)
    return bool((np.diff(ticks) > 0).all() and (not len(_gaps(ticks)) or describe_gap(fitted)))


def _is_ordered(periods: pd.Index) -> bool:
    return isinstance(periods, pd.CategoricalIndex) and periods.ordered


def _gaps(ticks: Array) -> Array:
    steps = np.diff(ticks)
    return np.flatnonzero(steps > _GAP * steps.min()) if len(steps) else steps


def _read(periods: pd.Index) -> _Readings:
    labels = periods if isinstance(periods, pd.DatetimeIndex) else plain_labels(periods)
    if labels.dtype.kind == "M":
        found = _Readings(codes.time_readings(labels))
    elif labels.dtype.kind == "m":
        found = _Readings([labels.total_seconds().to_numpy()])
    else:
        found = _read_codes(labels)
    return found._replace(ticks=[ticks for ticks in found.ticks if len(np.unique(ticks)) == len(ticks)])


def _read_codes(labels: pd.Index) -> _Readings:
    """Text and numbers, which may stand for dates or for parts of a year."""
    is_text = labels.dtype == object
    text = [str(label).strip() if is_text else str(label).removesuffix(".0") for label in labels]
    calendar = codes.year_and_part(text)
    if labels.dtype.kind == "f" and np.array_equal(labels, np.round(labels, 2)):  # 2010.1 may be 2010.10
        calendar = codes.year_and_part([f"{label:.2f}" for label in labels]) + calendar
    dates = [] if calendar else codes.dates_in(text)
    for rival in dates[1:]:
        if len(differ := np.flatnonzero(rival != dates[0])):
            i = differ[0]
            doubt = f"{show(labels[i])} could be {dates[0][i]:%d %B %Y} or {rival[i]:%d %B %Y}"
            return _Readings([ticks for each in dates for ticks in codes.time_readings(each)], doubt)
    if dates:
        calendar = codes.time_readings(dates[0])

    numbers = np.asarray(pd.to_numeric(labels, errors="coerce"))
    if pd.isna(numbers).any():
        if (fields := codes.numbered_fields(text)) is None:
            return _Readings(calendar)
        if fields.shape[1] > 1:
            return _Readings(calendar or codes.year_first(fields))
        if calendar:
            return _Readings(calendar)
        numbers = fields[:, 0].astype(np.float64)
    return _beside_numbers(labels, calendar + codes.two_digit_years(numbers), numbers)


def _beside_numbers(labels: pd.Index, calendar: list[Array], numbers: Array) -> _Readings:
    """Where a calendar and the plain numbers disagree on the order, the labels must show which is meant."""
    order = np.argsort(numbers)
    rivals = [ticks for ticks in calendar if not np.array_equal(np.argsort(ticks), order)]
    if not rivals or len(np.unique(numbers)) < len(numbers):
        return _Readings([*calendar, numbers])
    even = [ticks for ticks in rivals if not len(_gaps(np.sort(ticks)))]
    if labels.dtype == object:  # nobody writes a number as "00" or "2010.10"
        if even and any(label != f"{number:.12g}" for label, number in zip(labels, numbers, strict=True)):
            return _Readings(even)
    elif not even or (len(numbers) > 2 and not len(_gaps(numbers[order]))):
        return _Readings([ticks for ticks in calendar if all(ticks is not r for r in rivals)] + [numbers])
    other = labels[np.argsort((even or rivals)[0])]
    doubt = f"as numbers they run {listing(labels[order])}, but by the calendar {listing(other)}"
    return _Readings([*calendar, numbers], doubt, are_numbers=True)
