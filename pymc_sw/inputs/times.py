"""The true order of period labels, and their spacing."""

import re

import numpy as np
import pandas as pd

from pymc_sw._typing import Array
from pymc_sw.inputs.labels import natural_order, plain_labels
from pymc_sw.inputs.messages import listing, show

# Written for text whose separators have been replaced by single spaces.
_DAYS = [
    *(
        f"{day} {year}"
        for day in ("%d %m", "%m %d", "%d %b", "%b %d", "%d %B", "%B %d")
        for year in ("%Y", "%y")
    ),
    *("%y %m %d", "%Y %b %d", "%Y %B %d"),
]
_FORMATS = [
    *(day + clock for day in _DAYS for clock in ("", " %H:%M", " %H:%M:%S")),
    *("%m %Y", "%b %Y", "%B %Y", "%Y %b", "%Y %B"),
]
#: A step this many times the shortest is a gap. Months, with 20 to 23 working days, stay below it.
_GAP = 1.2
_WAY_OUT = "Convert the column with pd.to_datetime(..., format=...), or make it an ordered pd.Categorical."


def time_order(periods: pd.Index, column: str) -> Array:
    """The positions that put distinct periods in order; text with no certain order is an error."""
    if isinstance(periods, pd.CategoricalIndex):
        if periods.ordered:
            return np.argsort(periods.codes)
        periods = periods.categories.take(periods.codes)
    if isinstance(periods, pd.PeriodIndex | pd.IntervalIndex):
        return periods.argsort()
    labels = plain_labels(periods)
    if labels.dtype != object or len(labels) == 1:
        return natural_order(labels)
    return _text_order(labels, column)


def clock(times: pd.Index) -> Array:
    """A number for each plain label, evenly spaced if the periods are; their positions if that is unknown.

    Dates count months if all fall on the same day of one, and else working days if none is on a weekend.
    """
    if times.dtype.kind == "O":  # the text of pandas periods, or ISO dates
        text = times.str.replace(r"Q([1-4])$", lambda quarter: f"-{3 * int(quarter[1]):02}", regex=True)
        starts = text.str.extract(r"^(\d{4}(?:-\d\d){0,2})(?:$|/\d{4})", expand=False)
        dates = pd.to_datetime(starts, format="ISO8601", errors="coerce")
        return _text_clock(times) if dates.isna().any() else clock(dates)
    if times.dtype.kind not in "Mm":
        return times.to_numpy()
    if times.dtype.kind == "M" and (times == times.normalize()).all():
        months = (12 * times.year + times.month).to_numpy()
        if times.is_month_end.all() or times.day.nunique() == 1:
            return months
        if (times.day_of_week < 5).all():
            return np.busday_count("1970-01-01", times.to_numpy("datetime64[D]"))
    return (times - times[0]).total_seconds().to_numpy()


def check_no_gap(times: pd.Index) -> None:
    """Refuse periods of which one does not directly follow the one before."""
    steps = np.diff(clock(times))
    if len(gaps := np.flatnonzero(steps > _GAP * steps.min())):
        t, usual = gaps[0], steps.argmin()
        raise ValueError(
            f"There is a gap in time: {show(times[t])} is followed by {show(times[t + 1])}, whereas "
            f"{show(times[usual])} is followed by {show(times[usual + 1])}. dynamic= needs evenly spaced "
            "periods. Keep a stretch without gaps or, if these periods do count as consecutive, number "
            "them 1, 2, 3, ... and pass that column as time=."
        )


def _text_clock(times: pd.Index) -> Array:
    """The clock of text that holds dates, a year and its months ("2020M7"), or a counter ("wave 3")."""
    if len(readings := _date_readings(times.str.strip())) and readings[0].is_monotonic_increasing:
        return clock(readings[0])
    months = pd.to_datetime(times, format="%YM%m", errors="coerce")
    if months.notna().all():
        return clock(months)
    parts = times.str.extract(r"^(\D*?)([0-9]+)(\D*)$")
    if parts.notna().all(axis=None) and len(parts[[0, 2]].drop_duplicates()) == 1:
        counter = parts[1].to_numpy(dtype=np.float64)
        if (np.diff(counter) > 0).all():
            return np.asarray(counter)
    return np.arange(len(times))


def _date_readings(text: pd.Index) -> list[pd.DatetimeIndex]:
    """The dates under each format that fits all of the text."""
    spaced = text.str.replace(r"[-/.,\s]+", " ", regex=True)
    spaced = spaced.str.replace(r"(?<=\d)(?=[A-Za-z]{3})|(?<=[A-Za-z]{3})(?=\d)", " ", regex=True)
    parsed = (pd.to_datetime(spaced, format=form, errors="coerce") for form in _FORMATS)
    return [dates for dates in parsed if dates.notna().all()]


def _text_order(labels: pd.Index, column: str) -> Array:
    text = labels.str.strip()
    numbers = pd.to_numeric(text, errors="coerce")
    if numbers.notna().all() and numbers.is_unique:
        return numbers.argsort()
    if text.str.match(r"\d{4}-\d\d-\d\d").all():
        dates = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True)
        if dates.notna().all():
            return dates.argsort()

    readings = _date_readings(text)
    for rival in readings[1:]:
        if len(differ := np.flatnonzero(rival != readings[0])):
            i = differ[0]
            raise ValueError(
                f"The dates in {column!r} are ambiguous: {show(labels[i])} could be "
                f"{readings[0][i]:%d %B %Y} or {rival[i]:%d %B %Y}. {_WAY_OUT}"
            )
    if readings:
        return readings[0].argsort()

    # One pattern with a counter ("wave 3"), or with the year first ("2020M7"), sorts by its numbers.
    text = text.str.replace(r"^([QqHhSs][1-4])\W*(\d{4})$", r"\2\1", regex=True)
    if text.str.replace(r"[0-9]+", "0", regex=True).nunique() == 1:
        fields = np.array([re.findall(r"[0-9]+", label) for label in text])
        counter = fields.shape[1] == 1
        if counter or (fields.size and (np.char.str_len(fields[:, 0]) == 4).all()):
            return natural_order(pd.Index(text, dtype=object))
    raise ValueError(f"The order of the periods in {column!r} is unclear: {listing(labels)}. {_WAY_OUT}")
