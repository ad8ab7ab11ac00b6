"""The fixed effects that the likelihood integrates out, as deterministics of a model."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_sw._typing import Array, Tensor
from pymc_sw.distributions.likelihood import BUILT_FOR, Form, Inputs


def declare_fixed_effects(form: Form, given: Inputs, y: Array) -> Tensor:
    """Add the fixed effects that the likelihood integrates out, and return their sum as (time, unit).

    Given everything else they are Gaussian, so each is its conditional mean plus scaled standard normal
    noise. Nothing else depends on that noise, which leaves the other variables their marginal posterior.
    With both kinds, the time effects sum to zero.
    """
    (periods, n), lag, total = y.shape, form.operator.symbolic_lag, pt.constant(0.0)
    e = form.residual(pt.constant(y, name=BUILT_FOR), given, lag)
    if form.unit_effects:
        mean = e.mean(0) + given.sigma / np.sqrt(periods) * pm.Normal("unit_effect_z", dims="unit")
        # In the error families the effects pass through A like the rest of the mean.
        effect = form.operator.symbolic_solve(given.rho, given.w, mean) if form.error else mean
        total = total + pm.Deterministic("unit_effect", effect, dims="unit")
    if form.time_effects:
        a = form.loading(pt.ones(n), given, lag)
        load = (a**2).sum()
        effect = (e * a).sum(1) / load + given.sigma / pt.sqrt(load) * pm.Normal("time_effect_z", dims="time")
        effect = effect - effect.mean() if form.unit_effects else effect
        total = total + pm.Deterministic("time_effect", effect, dims="time")[:, None]
    return total
