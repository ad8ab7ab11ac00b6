"""The closed-form fit and the Gibbs step of a stage's model."""

from typing import Any, ClassVar

import numpy as np
import pymc as pm

from pymc_sw._compat import ChainStep
from pymc_sw._context import facts
from pymc_sw._typing import Array, Point
from pymc_sw.unrestricted.ascent import Report
from pymc_sw.unrestricted.cavi import fit_equations
from pymc_sw.unrestricted.graph import DATA, declared_stage, to_values, value_names, why_not_conjugate
from pymc_sw.unrestricted.joint import fit_jointly
from pymc_sw.unrestricted.points import gibbs_update, precision_draws, variational_draws


def closed_form(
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
    outputs = layout.outputs(stage, point, {name: getattr(stage, name) for name in DATA}, np)
    sweeps = max(len(fit.elbo) for fit in fits)
    elbo = np.sum([np.pad(fit.elbo, (0, sweeps - len(fit.elbo)), mode="edge") for fit in fits], axis=0)
    return point | {name: value for name, (value, _) in outputs.items()}, elbo, all(f.converged for f in fits)


class ShrinkageGibbs(ChainStep):
    """Gibbs sweeps over every variable of a stage with built-in priors and independent errors."""

    name = "shrinkage_gibbs"
    default_blocked = True
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {}
    #: The scales move slowly, and a sweep costs about as much as storing a draw.
    sweeps = 4

    def __init__(self, vars: Any = None, *, model: pm.Model, rng: Any = None, blocked: bool = True) -> None:
        if reason := why_not_conjugate(model):
            raise ValueError(f"ShrinkageGibbs would draw from the wrong posterior: {reason}.")
        self.vars, self.names = model.value_vars, value_names(model)
        self.stage = declared_stage(model)
        self.batches = list(self.stage.equations())
        self.set_rng(rng)

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        free = {name: point[v] if name == v else np.exp(point[v]) for name, v in self.names.items()}
        drawn = gibbs_update(self.rng, self.stage, self.batches, free, self.sweeps)
        return point | to_values(self.names, drawn), [{}]


def best_steps(model: pm.Model) -> list[Any]:
    """The Gibbs step where it is right; otherwise none, which leaves every variable to NUTS."""
    if why_not_conjugate(model) or facts(model)["layout"].error_sd is not None:
        return []
    return [ShrinkageGibbs(model=model)]
