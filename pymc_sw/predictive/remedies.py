"""What answers each trouble in a given model: an option that its builder accepts, or else advice."""

from dataclasses import replace
from typing import Any

import pymc as pm

from pymc_sw._context import facts
from pymc_sw.inputs.formula import INTERCEPT
from pymc_sw.inputs.panel import Panel
from pymc_sw.inputs.rank import check_own_lag, check_regressors
from pymc_sw.inputs.times import check_no_gap
from pymc_sw.predictive.troubles import PERSISTENCE, SHOCKS, TAILS, VARIANCES
from pymc_sw.results.description import Description

_IF_IT_REMAINS = {
    SHOCKS: "Common shocks remain beside the factors. Try a larger number as factors=, or time_groups= if "
    "known groups of units share shocks.",
    PERSISTENCE: "Persistence remains beside y[t-1]. Add lagged regressors or a second lag of y to the "
    "formula, or model the changes in y if it has a trend.",
    VARIANCES: "The variances differ by more than their prior allows. Give priors={'sigma2': ...} a wider "
    "one, or use case_weights= if they follow the units' sizes.",
    TAILS: "The tails are heavier than the fitted Student t. Look for errors in the data, or for periods in "
    "which all units vary more, which case_weights= can discount. A prior on nu may also keep it too high.",
}


class Remedies:
    """The builder's ``options`` for some troubles, and ``advice`` for what no option answers."""

    def __init__(self, model: pm.Model, fitted: Description, troubles: list[str]) -> None:
        self.options: dict[str, Any] = {}
        self.advice: list[str] = []
        self._recipe, self._fitted = facts(model).get("recipe"), fitted
        if fitted.unrestricted:
            self.advice += ["UnrestrictedW has no option for this, but UnknownW does."] * bool(troubles)
            return
        answers = {
            PERSISTENCE: ("dynamic", "both" if fitted.dynamic else "own", fitted.dynamic in ("own", "both")),
            SHOCKS: ("factors", "auto", fitted.factors > 0),
            VARIANCES: ("variances", "unit", fitted.unit_variances),
            TAILS: ("errors", "student", fitted.student),
        }
        for trouble, (name, value, present) in answers.items():
            if trouble in troubles and present:
                self.advice.append(_IF_IT_REMAINS[trouble])
            elif trouble in troubles:
                self._offer(name, value)
        self._name_other_causes(troubles)

    def _offer(self, name: str, value: str) -> None:
        try:
            self._check_accepted(self.options | {name: value})
        except ValueError as refusal:
            self.advice.append(f'This model cannot take {name}="{value}". {refusal}')
        else:
            self.options[name] = value

    def _check_accepted(self, options: dict[str, Any]) -> None:
        """Raise what the builder would. A hand-written model has none to ask."""
        if "dynamic" in options and self._fitted.time_lag != 0:
            raise ValueError(
                'It does not combine with time_lag, but dynamic="both" can take the place of that.'
            )
        if self._recipe is None:
            return
        panel = self._recipe.panel
        if "dynamic" in options:
            _check_dynamic(panel := replace(panel, lag=1))
        replace(self._recipe.options, **options).check(panel)

    def _name_other_causes(self, troubles: list[str]) -> None:
        fitted = self._fitted
        effects = fitted.fixed_effects if self._recipe is None else self._recipe.panel.fixed_effects
        if SHOCKS in troubles and effects not in ("time", "both") and not fitted.factors:
            self.advice.append("Shocks that hit all units alike need only time effects: see fixed_effects=.")
        if SHOCKS in troubles and fitted.weights == "given":
            self.advice.append(
                "Spillovers that the model's W lacks look like common shocks too: see sw.moran."
            )
        if SHOCKS in troubles and fitted.weights == "links":
            self.advice.append(
                "Links that the fit has missed look like common shocks too. See that the chains agree, and "
                "that expected_neighbors is not too small."
            )
        has_unit_effects = effects in ("unit", "both") or fitted.random_effects
        if {SHOCKS, PERSISTENCE} & set(troubles) and not has_unit_effects:
            self.advice.append(
                "Lasting differences between units raise such an alarm too. They need unit effects: see "
                "fixed_effects= and random_effects=."
            )


def _check_dynamic(panel: Panel) -> None:
    """Can the first period be spared as an initial value, and the lag of y be added?"""
    check_no_gap(panel.periods)
    first = int(INTERCEPT in panel.regressors)
    rest = (
        panel.observed_x[1:, :, first:],
        panel.regressors[first:],
        panel.fixed_effects,
        bool(first),
        panel.groups,
    )
    check_regressors(*rest)
    check_own_lag(panel.y[:-1], *rest)
