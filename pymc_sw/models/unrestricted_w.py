"""The options of an unrestricted weight matrix."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_sw._typing import Array, Result
from pymc_sw.inputs.formula import INTERCEPT
from pymc_sw.inputs.labels import match_labels, unique_labels
from pymc_sw.inputs.messages import check_option, choices, show
from pymc_sw.kernels.shrinkage.priors import Shrinkage, named_prior


@dataclass(frozen=True, eq=False)
class UnrestrictedW:
    """Estimate a real-valued ``Lambda`` in ``y[t] = Lambda y[t] + x[t] beta + noise``, in two stages.

    >>> model = sw.sar("y ~ x", table, W=sw.UnrestrictedW("horseshoe"), unit="unit", time="time")
    >>> result = sw.fit(model, method="cavi", random_seed=1)

    Parameters
    ----------
    prior
        ``"dirichlet_laplace"`` or ``"horseshoe"``, for the links of both stages. Any other prior goes in the
        builder's ``priors={"Lambda": ...}``.
    concentration
        The Dirichlet-Laplace ``a``, 1/2 by default. Smaller values expect fewer, larger links.
    first_stage
        ``"separate"`` (equation by equation), ``"joint"`` (with a shrunken error precision matrix), or the
        result of fitting ``sw.first_stage_model``.
    pooled_slopes
        Give all units the same slopes. Intercepts and variances stay unit-specific.
    shrink_slopes
        Put each unit's own slopes under the shrinkage prior too, which biases them in short panels.
    regressors
        ``{unit: [names]}`` for units that have only some of the formula's regressors. Their other slopes
        are zero.
    """

    prior: str = "dirichlet_laplace"
    _: KW_ONLY
    concentration: float | None = None
    first_stage: str | Result = "separate"
    pooled_slopes: bool = False
    shrink_slopes: bool = False
    regressors: Mapping[Any, Sequence[str]] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.prior, str):
            raise TypeError(
                "prior= names a built-in prior, 'dirichlet_laplace' or 'horseshoe'. Give any other prior to "
                "the builder, as priors={'Lambda': prior}."
            )
        named_prior(self.prior, self.concentration)
        if isinstance(self.first_stage, str):
            check_option("first_stage", self.first_stage, ("separate", "joint"))
        elif "fitted" not in getattr(self.first_stage, "posterior", ()):
            raise TypeError(
                "first_stage must be 'separate', 'joint', or the result of sw.fit or sw.sample on "
                "sw.first_stage_model(model)."
            )
        for name in ("pooled_slopes", "shrink_slopes"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise TypeError(f"{name} must be True or False, not {getattr(self, name)!r}.")
        if self.pooled_slopes and self.shrink_slopes:
            raise ValueError("shrink_slopes shrinks each unit's own slopes, and pooled_slopes leaves none.")
        if not isinstance(self.regressors, Mapping | None):
            raise TypeError("regressors must be a dict from a unit to the names of the regressors it has.")

    @property
    def shrinkage(self) -> Shrinkage:
        """The prior's updates."""
        return named_prior(self.prior, self.concentration)


def used_regressors(W: UnrestrictedW, units: pd.Index, names: Sequence[str]) -> Array:
    """Which of the regressors ``names`` each unit has, (n, K)."""
    used = np.ones((len(units), len(names)), bool)
    if not W.regressors:
        return used
    labels = unique_labels(list(W.regressors), name="regressors=")
    rows = match_labels(labels, units, name="regressors=", partial=True)
    for row, own in zip(rows, W.regressors.values(), strict=True):
        own = [own] if isinstance(own, str) else list(own)
        for name in own:
            if name not in (*names, INTERCEPT):
                raise ValueError(
                    f"regressors= gives unit {show(units[row])} {name!r}, which is not a regressor. "
                    f"{choices(name, names)}"
                )
        used[row] = [name in own for name in names]
    return used
