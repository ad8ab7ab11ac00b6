"""The effects of the regressors, as deterministics of a model."""

import pymc as pm
import pytensor.tensor as pt

from pymc_sw._typing import Tensor
from pymc_sw.distributions.likelihood import Form, Inputs


def declare_effects(form: Form | None, given: Inputs, beta: Tensor, theta: Tensor) -> None:
    """Add the averages of ``S = inv(A) (beta I + theta W)``; A is I unless rho multiplies a lag of y.

    ``beta`` and ``theta`` have one entry for each effect, and ``theta`` is None without lagged regressors.
    """
    direct = total = beta
    if form is not None and not (form.error and theta is None):
        factors = form.operator.symbolic_multipliers(pt.constant(0.0) if form.error else given.rho, given.w)
        direct, total = beta * factors[0], beta * factors[2]
        if theta is not None:
            direct, total = direct + theta * factors[1], total + theta * factors[3]
    for name, value in (("direct", direct), ("indirect", total - direct), ("total", total)):
        pm.Deterministic(name, value.copy(), dims="effect")
