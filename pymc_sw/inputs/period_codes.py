"""The ways to read period labels as points in time.

A *reading* gives each label a number, and evenly spaced periods get evenly spaced numbers. Labels often have
several: ``20104`` is a count or a quarter, and a date counts months, working days or seconds.
"""

import re
from datetime import date

import numpy as np
import pandas as pd

from pymc_sw._typing import Array

# Written for text whose separators have been replaced by single spaces.
_DAYS = [
    *(
        f"{day} {year}"
        for day in ("%d %m", "%m %d", "%d %b", "%b %d", "%d %B", "%B %d")
        for year in ("%Y", "%y")
    ),
    *("%y %m %d", "%Y %m %d", "%Y %b %d", "%Y %B %d"),
]
_FORMATS = [
    *(day + clock for day in _DAYS for clock in ("", " %H:%M", " %H:%M:%S")),
    *("%m %Y", "%b %Y", "%B %Y", "%Y %b", "%Y %B"),
]
_YEAR = "(?:1[6-9]|2[01])[0-9]{2}"
_YEAR_AND_PART = re.compile(rf"({_YEAR})([-/._: ]*)([mqhsw]?)([0-9]{{1,2}})", re.IGNORECASE)
_PARTS_IN_A_YEAR = {"m": 12, "q": 4, "h": 2, "s": 2}


def time_readings(times: pd.Index) -> list[Array]:
    """Timestamps in months if they are a month or more apart, in working days if none is a weekend's, and
    in seconds."""
    local = times.tz_localize(None)
    readings = []
    if len(times) > 1 and np.diff(np.sort(local)).min() >= np.timedelta64(25, "D"):
        readings.append((12 * local.year + local.month).to_numpy())
    if (local.day_of_week < 5).all():
        readings.append(np.busday_count("1970-01-01", local.to_numpy("datetime64[D]")))
    return [*readings, (times - times[0]).total_seconds().to_numpy()]


def dates_in(text: list[str]) -> list[pd.DatetimeIndex]:
    """The dates under each format that fits all of the text. A span of days stands for its first."""
    if all(re.match(rf"\d{{4}}-\d\d-\d\d|{_YEAR}\d{{4}}$", label) for label in text):
        starts = [label.partition("/")[0] for label in text]
        dates = pd.to_datetime(starts, format="ISO8601", errors="coerce", utc=True)
        return [dates] if dates.notna().all() else []
    spaced = [
        re.sub(r"[-/.,\s]+|(?<=\d)(?=[A-Za-z]{3})|(?<=[A-Za-z]{3})(?=\d)", " ", label) for label in text
    ]
    if not all(" " in label for label in spaced):
        return []
    fitting = (form for form in _FORMATS if pd.notna(pd.to_datetime(spaced[0], format=form, errors="coerce")))
    parsed = (pd.to_datetime(spaced, format=form, errors="coerce") for form in fitting)
    return [dates for dates in parsed if dates.notna().all()]


def year_and_part(text: list[str]) -> list[Array]:
    """Readings of ``2010m12``, ``2010Q4``, ``Q4 2010``, ``2010-W52``, ``2010.9`` and ``201012``."""
    text = [re.sub(r"^([QqHhSs][1-4])\W*(\d{4})$", r"\2\1", label) for label in text]
    found = [match.groups() for label in text if (match := _YEAR_AND_PART.fullmatch(label))]
    if len(found) < len(text) or len({groups[1:3] for groups in found}) > 1:
        return []
    separator, letter = found[0][1:3]
    year, part = (np.array([int(groups[i]) for groups in found]) for i in (0, 3))
    widths = {len(groups[3]) for groups in found}
    if letter:
        sizes = [_PARTS_IN_A_YEAR[letter.lower()]] if letter not in "wW" else []
        sizes += [52] * (letter == "w" and not separator)  # Stata's years have 52 weeks
    else:
        sizes = [12] * bool(separator or widths == {2}) + [4] * (widths == {1})
    readings = [size * year + part for size in sizes if part.min() >= 1 and part.max() <= size]
    if letter in ("w", "W") or (not letter and separator != "." and widths == {2} and part.max() > 12):
        readings += _iso_weeks(year, part)
    return readings


def _iso_weeks(year: Array, week: Array) -> list[Array]:
    try:
        return [
            np.array([date.fromisocalendar(*pair, 1).toordinal() for pair in zip(year, week, strict=True)])
        ]
    except ValueError:
        return []


def two_digit_years(numbers: Array) -> list[Array]:
    """Numbers such as 98, 99, 0, 1 as years around the turn of a century."""
    ordered = np.sort(numbers)
    steps = np.diff(ordered)
    if len(numbers) < 2 or ordered[0] < 0 or ordered[-1] > 99 or (numbers % 1).any() or steps.max() <= 50:
        return []
    return [numbers + 100 * (numbers <= ordered[steps.argmax()])]


def numbered_fields(text: list[str]) -> Array | None:
    """The (label, field) numbers in text of one pattern, as in ``wave 3`` or ``2000-2004``."""
    if len({re.sub(r"[0-9]+", "0", label) for label in text}) > 1 or not re.search("[0-9]", text[0]):
        return None
    return np.array([re.findall(r"[0-9]+", label) for label in text])


def year_first(fields: Array) -> list[Array]:
    """Fields led by a year count years if each occurs once, else parts of a year, else only positions."""
    if (np.char.str_len(fields[:, 0]) != 4).any():
        return []
    numbers = fields.astype(np.float64)
    year, part = numbers[:, 0], numbers[:, 1]
    counted = [year, (np.ptp(part) + 1) * year + part] if fields.shape[1] == 2 else [year]
    order = np.unique(numbers, axis=0, return_inverse=True)[1].ravel()
    return [next((reading for reading in counted if len(set(reading)) == len(reading)), order)]
