"""The effects of the regressors, as deterministics of a model."""

import pymc as pm
import pytensor.tensor as pt

from pymc_sw._typing import Tensor
from pymc_sw.distributions.likelihood import Form, Inputs
from pymc_sw.results.feedback import average_effects


def declare_effects(form: Form | None, given: Inputs, beta: Tensor, theta: Tensor) -> None:
    """Add the averages of ``S = inv(A) (beta I + theta W)``; A is I unless rho multiplies a lag of y.

    ``beta`` and ``theta`` have one entry for each effect, and ``theta`` is None without lagged regressors.
    """
    multipliers: Tensor = (1, 0, 1, 0)
    if form is not None and not (form.error and theta is None):
        multipliers = form.operator.symbolic_multipliers(
            pt.constant(0.0) if form.error else given.rho, given.w
        )
    for name, value in average_effects(multipliers, beta, 0 if theta is None else theta).items():
        pm.Deterministic(name, value, dims="effect")
