"""Simultaneous spatial equations with own time lags."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import pandas as pd
import pymc as pm
from formulaic.utils.context import capture_context

from pymc_sw._typing import Array, FixedEffects
from pymc_sw.inputs import Panel, read_panel
from pymc_sw.inputs.formula import INTERCEPT
from pymc_sw.inputs.messages import check_count, listing
from pymc_sw.models.two_stage import second_stage, structure_of
from pymc_sw.models.unrestricted_w import UnrestrictedW
from pymc_sw.results.responses import add_stability, lag_name


def sar_system(
    formulas: str | Sequence[str],
    data: pd.DataFrame,
    W: UnrestrictedW | None = None,
    *,
    unit: Hashable,
    time: Hashable,
    lags: int = 1,
    fixed_effects: FixedEffects = None,
    priors: Mapping[str, Any] | None = None,
) -> pm.Model:
    """Equations that each have their own ``Lambda``, and may hold one another's responses.

    >>> model = sw.sar_system(["rate ~ spread + debt", "spread ~ rate + risk"], table, unit="id", time="t")
    >>> responses = sw.unrestricted.impulse_responses(sw.fit(model, method="cavi"), horizon=12)

    Each equation also gets ``lags`` lags of its own response, named like ``"rate[t-1]"``; the first ``lags``
    periods supply them. The results have a leading dim ``equation``, and ``beta`` is zero for a regressor
    that an equation lacks.

    Returns
    -------
    A ``pm.Model``, for ``sw.fit`` or ``sw.sample``.
    """
    W = UnrestrictedW() if W is None else W
    if not isinstance(W, UnrestrictedW):
        raise TypeError(f"sar_system takes W=sw.UnrestrictedW(...), not {type(W).__name__}.")
    check_count("lags", lags, 0)
    context = capture_context(1)
    panels = [
        read_panel(
            formula,
            data,
            unit=unit,
            time=time,
            fixed_effects=fixed_effects,
            context=context,
            lag=lags,
            pooled=False,
        )
        for formula in ([formulas] if isinstance(formulas, str) else formulas)
    ]
    by_response = dict(zip(_responses(panels), panels, strict=True))
    regressors = [_regressors(response, panel) for response, panel in by_response.items()]
    structure = structure_of(by_response, regressors, W, is_system=True)
    return second_stage(structure, W, priors, finish=add_stability)


def _regressors(response: str, panel: Panel) -> dict[str, Array]:
    """The formula's regressors and the response's own lags, without the initial periods."""
    lags = panel.lag
    own = {name.strip("`"): panel.x[lags:, :, k] for k, name in enumerate(panel.regressors)}
    return own | {lag_name(response, lag): panel.y[lags - lag : -lag] for lag in range(1, lags + 1)}


def _responses(panels: Sequence[Panel]) -> list[str]:
    """The responses, once it is clear that the system is linear in them."""
    names = [panel.response.strip("`") for panel in panels]
    if not names or len(set(names)) < len(names):
        raise ValueError(f"A system takes one formula for each response, but they are [{listing(names)}].")
    if len({INTERCEPT in panel.regressors for panel in panels}) > 1:
        raise ValueError("Either all formulas of a system have an intercept, or none has.")
    for name, panel in zip(names, panels, strict=True):
        if "`" not in panel.response and not name.isidentifier():
            raise ValueError(f"The response {name!r} must be a plain column. Add it to the table as one.")
        for variable, columns in panel.terms.spec.variable_indices.items():
            terms = [panel.terms.spec.column_names[column].strip("`") for column in columns]
            if variable in names and terms != [variable]:
                raise ValueError(
                    f"The equation of {name!r} holds the response {str(variable)!r} inside "
                    f"{listing(term for term in terms if term != variable)}. The system must be linear in "
                    "its responses: use them only as plain terms."
                )
    return names
