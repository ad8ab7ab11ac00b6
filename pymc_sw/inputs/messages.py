"""The parts that errors and warnings about input have in common."""

import difflib
import inspect
import warnings
from collections.abc import Collection, Iterable, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

SHOWN = 8
IMPUTE = (
    "missing='impute' estimates what is missing. It assumes that the unit exists, that it still influences "
    "its neighbours, and that being unobserved is unrelated to the unseen value."
)
WAYS_OUT = (
    f"{IMPUTE} missing='absent' assumes that the unit does not exist then, and standardises W over the "
    "rest; it needs a known W."
)


def show(label: Any) -> str:
    """A label as its owner would write it: text in quotes, so that ``'1'`` differs from ``1``."""
    return repr(str(label)) if isinstance(label, str) else str(label).removesuffix(" 00:00:00")


def abridge(parts: Sequence[str], total: int | None = None, limit: int = SHOWN) -> str:
    """The first few of ``total`` phrases, and a count of the rest."""
    rest = (len(parts) if total is None else total) - len(parts[:limit])
    return ", ".join(parts[:limit]) + (f" and {rest:,} more" if rest else "")


def listing(labels: Iterable[Any], limit: int = SHOWN) -> str:
    """The first few labels, and a count of the rest."""
    labels = list(labels)
    return abridge([show(label) for label in labels[:limit]], len(labels), limit)


def choices(given: Any, valid: Iterable[Any]) -> str:
    """The closest valid spelling, if there is one, and the valid choices."""
    valid = list(valid)
    spellings = {str(choice).lower(): choice for choice in valid}
    close = difflib.get_close_matches(str(given).lower(), spellings, n=1)
    guess = f"Did you mean {show(spellings[close[0]])}? " if close else ""
    return f"{guess}Choose from {listing(valid, limit=30)}."


def check_among(given: Any, valid: Collection[Any], fault: str) -> None:
    """Refuse a name that is not among the valid ones: say the ``fault``, and offer them."""
    if given not in valid:
        raise ValueError(f"{fault} {choices(given, valid)}")


def check_option(name: str, given: Any, valid: Sequence[str | None]) -> None:
    """Refuse a value that is not among the valid ones."""
    if not (given is None or isinstance(given, str)) or given not in valid:
        raise ValueError(f"{name}={given!r} is not an option. {choices(given, valid)}")


def check_count(name: str, given: Any, least: int) -> None:
    """Refuse anything but a whole number from ``least`` up."""
    if isinstance(given, bool | np.bool_) or not isinstance(given, Integral) or int(given) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {given!r}.")


def check_prob(prob: Any) -> None:
    """Refuse an interval's probability that is none."""
    if not isinstance(prob, Real) or not 0 < float(prob) < 1:
        raise ValueError(f"prob is the interval's probability, between 0 and 1, not {prob!r}.")


def warn(message: str) -> None:
    """Warn, pointing at the user's line however deep in the package the cause was found."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] == "pymc_sw":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)
