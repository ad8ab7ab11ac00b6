"""The fixed effects that are no variables of a model, as its deterministics."""

import pymc as pm
import pytensor.tensor as pt

from pymc_sw._typing import Array, Tensor
from pymc_sw.distributions.flat_effects import FlatEffects
from pymc_sw.distributions.form import Form, Inputs
from pymc_sw.distributions.likelihood import derived_from


def declare_fixed_effects(form: Form, given: Inputs, y: Array) -> Tensor:
    """Add the fixed effects that the likelihood integrates out, and return their sum as (time, unit).

    Given everything else they are Gaussian, so each is its conditional mean plus scaled standard normal
    noise. Nothing else depends on that noise, which leaves the other variables their marginal posterior.
    """
    observed, total = pt.constant(y), pt.zeros(y.shape, "float64")
    completed, given = form.completed(observed, given)
    conditional = FlatEffects(form, given, completed)
    kinds = ["unit"] * form.unit_effects + ["time"] * form.time_effects
    noise = {kind: pm.Normal(f"{kind}_effect_z", dims=kind) for kind in kinds}
    time = conditional.time_effects(noise["time"]) if form.time_effects else pt.zeros(len(y))
    for kind in kinds:
        effect = conditional.unit_effects(noise[kind]) if kind == "unit" else time.copy()
        effect = derived_from(observed, noise[kind], pm.Deterministic(f"{kind}_effect", effect, dims=kind))
        total += effect if kind == "unit" else effect[:, None]
    return total


def declare_unfiltered_effects(form: Form, given: Inputs) -> None:
    """An error family's variable is ``A`` times its unit effects, which this reports."""
    pm.Deterministic(
        "unit_effect", form.operator.symbolic_solve(given.rho, given.w, given.unit_effect), dims="unit"
    )
