"""The instruments of the first stage, and whether the data can identify the second."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_sw._typing import Array
from pymc_sw.inputs.messages import listing, show, warn
from pymc_sw.inputs.rank import dependencies
from pymc_sw.kernels.shrinkage.stage import Stage, spread

#: The first stage is weak when the other units' regressors explain less of a typical unit's variance.
WEAK = 0.1


class Instruments(NamedTuple):
    """Every distinct regressor of every unit."""

    values: Array  #: (T, p), standardised
    labels: list[str]
    outside: Array  #: (n, p), boolean: not among the unit's own regressors


def collect(x: Array, used: Array, units: pd.Index, names: Sequence[str], intercept: bool) -> Instruments:
    """The columns of ``x`` (T, n, K) that are ``used`` (n, K). One that several units share counts once."""
    owner, regressor = np.nonzero(used)
    columns = x[:, owner, regressor]
    columns = (columns - columns.mean(axis=0) * intercept) / spread(columns, intercept, 0)
    sign = np.sign(columns[np.argmax(np.abs(columns) > 1e-3, axis=0), np.arange(len(owner))])
    _, first, which = np.unique(np.round(columns * sign, 8), axis=1, return_index=True, return_inverse=True)
    order = np.argsort(first)
    outside = np.ones((len(units), len(first)), bool)
    outside[owner, which.ravel()] = False
    labels = [f"{names[regressor[j]]} of {units[owner[j]]}" for j in first[order]]
    return Instruments(columns[:, first[order]], labels, outside[:, order])


def check_own_regressors(
    y: Array, x: Array, used: Array, units: pd.Index, response: str, names: Sequence[str], intercept: bool
) -> None:
    """Refuse a unit whose own regression, of ``y`` (T, n) on ``x`` (T, n, K), is singular or exact."""
    most = used.sum(axis=1).max() + intercept
    if len(y) < most + 2:
        raise ValueError(
            f"The panel is too short for UnrestrictedW: each unit has up to {most} coefficients of its own, "
            f"which takes at least {most + 2} periods before any link is learned, and there are {len(y)}. "
            "Pass time= and a longer panel, use fewer regressors, or use a known W."
        )
    for i, unit in enumerate(units):
        own = [name for name, has in zip(names, used[i], strict=True) if has]
        columns = np.column_stack([x[:, i, used[i]], y[:, i]])
        for j, partners in dependencies(columns[:, None], None, intercept).items():
            cause = "constant over time" if intercept else "zero in every period"
            cause = f"a linear combination of {listing(own[p] for p in partners)}" if partners else cause
            if j == len(own):
                raise ValueError(
                    f"The response {response!r} of unit {show(unit)} is {cause}, so there is nothing to "
                    "explain. Drop that unit."
                )
            raise ValueError(
                f"In unit {show(unit)}, {own[j]!r} is {cause}, so the unit's own equation cannot identify "
                "its slope. Remove it from the formula, or from this unit alone with "
                f"UnrestrictedW(regressors={{{show(unit)}: [...]}})."
            )


def check_identified(instruments: Instruments, unknown: Array, units: pd.Index, intercept: bool) -> None:
    """Refuse too few instruments, and warn of too few periods.

    ``unknown`` (..., n) counts the coefficients of each equation: its links and its own slopes.
    """
    periods, count = instruments.values.shape
    rank = np.linalg.matrix_rank(instruments.values, rtol=1e-7) if count else 0
    # A short panel caps the rank by itself, and then only the count says anything about the instruments.
    available = count if rank >= periods - intercept else rank
    needed = unknown.reshape(-1, len(units)).max(axis=0)
    if available < needed.max():
        raise ValueError(
            f"Too few instruments: the equation of unit {show(units[needed.argmax()])} has {needed.max()} "
            f"links and slopes, but the regressors of all units give only {available} distinct series. "
            "Each unit needs a regressor of its own that varies over time, such as its lagged response."
        )
    if periods - intercept <= needed.max():
        warn(
            f"The panel is too short to learn single links: {periods} periods for {needed.max() + intercept} "
            f"coefficients in each equation, {len(units) - 1} of them links. Single entries of Lambda then "
            "rest on the prior's assumption that few are large; rely on row sums and averages over groups."
        )


def check_strength(first: Stage) -> None:
    """Warn when the other units' regressors add little to the adjusted R2. Short panels cannot tell."""
    response = first.response - first.level_mean
    coefficients, _, rank, _ = np.linalg.lstsq(first.shared, response, rcond=1e-7)
    dof = len(response) - first.intercept - rank
    if dof < 5:
        return
    share = np.median(1 - np.sum((response - first.shared @ coefficients) ** 2, axis=0) / dof / first.left)
    if share < WEAK:
        warn(
            f"Weak instruments: the other units' regressors explain {max(share, 0):.0%} of what a typical "
            "unit's own regressors leave. Either spillovers are small, or the regressors cannot reveal them."
        )
