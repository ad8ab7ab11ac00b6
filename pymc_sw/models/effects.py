"""The effects of the regressors, as deterministics of a model."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_sw._typing import Tensor
from pymc_sw.distributions.form import Form, Inputs, is_zero
from pymc_sw.results.feedback import KINDS, LONG_KINDS, average_effects, long_run


def declare_effects(form: Form | None, given: Inputs, beta: Tensor, theta: Tensor) -> None:
    """Add the averages of ``S = inv(A) (beta I + theta W)``; A is I unless rho multiplies a lag of y.

    A dynamic model also gets the long-run ones, for which A is ``(1 - phi) I - (rho + eta) W``. ``beta`` and
    ``theta`` have one entry for each effect, and ``theta`` is None without lagged regressors.
    """
    rho = pt.constant(0.0) if form is None or form.error else given.rho
    phi, eta = given.phi, given.eta

    def declare(names: tuple[str, ...], spread: Tensor, scale: Tensor = None) -> None:
        multipliers: Tensor = np.array([1.0, 0.0, 1.0, 0.0])
        if theta is not None or not is_zero(spread):
            assert form is not None
            multipliers = form.operator.symbolic_multipliers(spread, given.w)
        multipliers = multipliers if scale is None else scale * multipliers
        for name, value in average_effects(multipliers, beta, 0 if theta is None else theta, names).items():
            pm.Deterministic(name, value, dims="effect")

    declare(KINDS, rho)
    if phi is not None or eta is not None:
        spread, scale = long_run(rho, 0.0 if phi is None else phi, 0.0 if eta is None else eta)
        declare(LONG_KINDS, rho if is_zero(rho) and eta is None else spread, scale)
