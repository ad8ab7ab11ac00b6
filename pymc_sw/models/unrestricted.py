"""The spatial autoregression with an unrestricted, real-valued matrix of spillovers."""

from collections.abc import Mapping
from typing import Any

import pymc as pm

from pymc_sw.inputs.formula import INTERCEPT
from pymc_sw.inputs.panel import Panel
from pymc_sw.models.two_stage import Structure, second_stage
from pymc_sw.models.unrestricted_w import UnrestrictedW, used_regressors
from pymc_sw.results.lambdas import add_effects


def check_panel(panel: Panel) -> None:
    """Refuse the data layouts that leave Lambda unidentified."""
    if not panel.is_panel:
        raise ValueError(
            "UnrestrictedW estimates each unit's equation from its own time series, so it needs a panel. "
            "Pass time=, or use a known W for one cross-section."
        )
    if panel.fixed_effects in ("time", "both"):
        raise ValueError(
            f"fixed_effects={panel.fixed_effects!r} cannot be used with UnrestrictedW: time effects absorb "
            "any row that is added to every row of Lambda, so Lambda is not identified. Use "
            "fixed_effects='unit', and put common shocks in the formula as regressors."
        )


def build(panel: Panel, W: UnrestrictedW, priors: Mapping[str, Any] | None = None) -> pm.Model:
    """Run the first stage, and return the second-stage model."""
    check_panel(panel)
    first = int(INTERCEPT in panel.regressors)
    names = panel.regressors[first:]
    structure = Structure(
        responses=[panel.response],
        regressors=names,
        units=panel.units,
        times=panel.times,
        y=panel.y[None],
        x=panel.x[:, :, first:],
        used=used_regressors(W, panel.units, names)[None],
        intercept=bool(first or panel.fixed_effects),
        unit_effects=bool(panel.fixed_effects),
        is_system=False,
    )
    return second_stage(structure, W, priors, panel=panel, finish=add_effects)
