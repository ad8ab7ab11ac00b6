"""The Gibbs step of an unrestricted W."""

from typing import Any, ClassVar

import numpy as np
import pymc as pm

from pymc_sw._compat import ChainStep
from pymc_sw._context import facts
from pymc_sw._typing import Point
from pymc_sw.distributions.stage import to_values, value_names
from pymc_sw.distributions.stage_likelihood import declared_stage, why_not_conjugate
from pymc_sw.kernels.shrinkage.draws import gibbs_update


class ShrinkageGibbs(ChainStep):
    """Gibbs sweeps over every variable of a stage with built-in priors and independent errors."""

    name = "shrinkage_gibbs"
    default_blocked = True
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {}
    #: The scales move slowly, and a sweep costs about as much as storing a draw.
    sweeps = 4

    def __init__(self, vars: Any = None, *, model: pm.Model, rng: Any = None, blocked: bool = True) -> None:
        self.model, self.vars, self.names = model, list(model.value_vars), value_names(model)
        self.set_rng(rng)

    def start_chain(self) -> None:
        if reason := _why_not(self.model):
            raise ValueError(f"ShrinkageGibbs would draw from the wrong posterior: {reason}.")
        self.stage = declared_stage(self.model)
        self.batches = list(self.stage.equations())

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        free = {name: point[v] if name == v else np.exp(point[v]) for name, v in self.names.items()}
        drawn = gibbs_update(self.rng, self.stage, self.batches, free, self.sweeps)
        return point | to_values(self.names, drawn), [{}]


def best_steps(model: pm.Model) -> list[Any]:
    """The Gibbs step where it is right; otherwise none, which leaves every variable to NUTS."""
    return [] if _why_not(model) else [ShrinkageGibbs(model=model)]


def _why_not(model: pm.Model) -> str | None:
    if reason := why_not_conjugate(model):
        return reason
    return None if facts(model)["layout"].error_sd is None else "this model's errors are correlated"
