"""A new table for a model whose W changes over time, or whose units come and go."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_sw._context import facts
from pymc_sw._typing import Array
from pymc_sw.distributions.changing import Absences, ChangingW
from pymc_sw.distributions.form import Form
from pymc_sw.distributions.known import KnownW, period_operator
from pymc_sw.inputs import align_weights
from pymc_sw.inputs.periods import Existence, Roster
from pymc_sw.predictive.equations import Equations
from pymc_sw.predictive.estimates import Table, panel_of
from pymc_sw.predictive.scenario import Scenario, fitted_periods, lag_sources


def differs_by_period(equations: Equations) -> bool:
    """May W differ in a new table's periods? It may even if it did not in the fitted ones."""
    panel, known = panel_of(equations), getattr(facts(equations.model).get("recipe"), "known", None)
    return panel.is_panel and (panel.missing == "absent" or (known is not None and known.changes))


def scenario_by_period(
    equations: Equations, data: pd.DataFrame, W: Any, rng: np.random.Generator | None
) -> tuple[Form, Scenario]:
    """The equations of the table's periods, under ``W`` or else the W that the model was built with.

    In a fitted period the same units exist as in the fit, and in a new one those that have a row.
    """
    panel, known = panel_of(equations), facts(equations.model)["recipe"].known
    if W is not None and known is not None:
        known = W if isinstance(W, KnownW) else KnownW(W, known.standardize)
    table, existence = Table.read(panel, data, weighted=rng is not None), None
    fitted = fitted_periods(panel, table.times)
    observed = np.where(fitted[:, None] >= 0, panel.y[panel.lag :][fitted], np.nan)
    if panel.missing == "absent":
        has_row = panel.rows_in(data)[-len(fitted) :]
        exists = np.where(fitted[:, None] >= 0, ~np.isnan(observed), has_row)
        earlier = np.vstack([exists, panel.present])[lag_sources(panel, table.times)]
        existence = Existence(np.vstack([earlier, exists]), len(exists), panel.dynamic, equations.form.error)
        table = table._replace(x=np.nan_to_num(table.x))
    roster = Roster.of(panel.units, table.times, existence)
    if existence is not None:
        _check_rows(roster, exists, has_row, fitted < 0)
    operator = period_operator(known, lambda w, name: align_weights(w, panel, name=name), roster)
    absences = Absences(observed, roster.counted) if isinstance(operator, ChangingW) and existence else None
    return replace(equations.form, operator=operator, absences=absences), Scenario(equations, table, rng)


def _check_rows(roster: Roster, exists: Array, has_row: Array, is_new: Array) -> None:
    if (lacking := exists & ~has_row).any():
        raise ValueError(
            f"data has no regressors for {roster.locate(lacking)}. In a fitted period the same units exist "
            "as in the fit, so add those rows."
        )
    if (entering := exists & ~roster.counted & is_new[:, None]).any():
        raise ValueError(
            f"In a dynamic model y follows from the unit's earlier y, but there is none for "
            f"{roster.locate(entering)}. Leave out the rows of units that did not exist in the period before."
        )
