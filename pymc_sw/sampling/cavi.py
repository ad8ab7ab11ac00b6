"""``fit(method="cavi")``: the closed-form updates of an unrestricted W, as draws of its model."""

import numpy as np
import pymc as pm

from pymc_sw._context import facts
from pymc_sw._typing import Array, Point
from pymc_sw.distributions.stage_likelihood import DATA, declared_stage, why_not_conjugate
from pymc_sw.kernels.shrinkage.ascent import Report
from pymc_sw.kernels.shrinkage.cavi import fit_equations
from pymc_sw.kernels.shrinkage.draws import precision_draws, variational_draws
from pymc_sw.kernels.shrinkage.joint import fit_jointly


def run_cavi(
    model: pm.Model, draws: int, rng: np.random.Generator, report: Report
) -> tuple[Point, Array, bool]:
    """Draws of the model's named variables, the bound after each sweep, and whether it settled."""
    if reason := why_not_conjugate(model):
        raise ValueError(
            f"method='cavi' has updates only for UnrestrictedW with its built-in priors, but {reason}. "
            "Use method='advi' or sw.sample."
        )
    stage, layout = declared_stage(model), facts(model)["layout"]
    fits = [fit_equations(equations, stage.prior, report) for equations in stage.equations()]
    if layout.error_sd is None:
        point = variational_draws(rng, stage, fits, draws)
    else:
        joint = fit_jointly(fits[0], layout.error_sd, stage.prior, report)
        fits = [joint.coefficients]
        point = variational_draws(rng, stage, fits, draws) | precision_draws(rng, stage.prior, joint, draws)
        del point["sigma2"]
    data = {name: getattr(stage, name) for name in DATA}
    layout.outputs(stage, point, data, np, lambda name, value, dims: point.setdefault(name, value))
    sweeps = max(len(fit.elbo) for fit in fits)
    elbo = np.sum([np.pad(fit.elbo, (0, sweeps - len(fit.elbo)), mode="edge") for fit in fits], axis=0)
    return point, elbo, all(fit.converged for fit in fits)
