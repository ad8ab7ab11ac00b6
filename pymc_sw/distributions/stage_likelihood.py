"""The likelihood of a stage, and whether a model still holds that stage as it was declared.

The first stage, the lags and the default priors are computed once from the table. So the graph refuses other
data, whichever sampler evaluates it.
"""

import hashlib
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.abstract import _logprob
from pytensor.compile.ops import ViewOp
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar import Identity
from pytensor.tensor.random.op import RandomVariable

from pymc_sw._context import attach, facts
from pymc_sw._evaluation import Function
from pymc_sw._typing import Array, Tensor
from pymc_sw.kernels.shrinkage.stage import Stage

DATA = ("response", "shared", "x")
_CHANGED = (
    "The data {!r} of this UnrestrictedW model have changed, but its first stage and default priors follow "
    "from the table that it was built with. Put the new data in the table, and build the model again."
)


class StageRV(RandomVariable):
    """Normal errors around a mean, with a standard deviation for each unit or one precision matrix."""

    name = "spatial_stage"
    #: The builder's facts. A copy of the model loses its own, but keeps this op.
    facts: dict[str, Any]

    def rng_fn(self, rng: np.random.Generator, mean: Array, spread: Array, size: Any) -> Array:
        noise = rng.standard_normal(
            mean.shape if size is None else (*size, *mean.shape[-1:] * self.ndim_supp)
        )
        if self.ndim_supp:
            return mean + np.linalg.solve(np.linalg.cholesky(spread).mT, noise[..., None])[..., 0]
        return mean + spread * noise


@_logprob.register(StageRV)
def _logp(op: StageRV, values: Any, rng: Any, size: Any, mean: Tensor, spread: Tensor, **_: Any) -> Tensor:
    law = pm.MvNormal.dist(mean, tau=spread) if op.ndim_supp else pm.Normal.dist(mean, spread)
    return pm.logp(law, unchanged("response", values[0], op.facts["stage"]))


def unchanged(name: str, data: Tensor, stage: Stage) -> Tensor:
    """``data``, whose evaluation raises an error unless it equals the stage's array of that name."""
    check, built = CheckAndRaise(ValueError, _CHANGED.format(name)), getattr(stage, name)
    data = check(data, pt.eq(data.shape, built.shape).all())
    return check(data, pt.eq(data, built.astype(data.dtype)).all())


def stage_facts(model: pm.Model) -> dict[str, Any]:
    """The model's facts, which a copy from ``model.copy``, ``pm.do`` or ``pm.observe`` gets back here."""
    for rv in model.observed_RVs:
        if isinstance(rv.owner.op, StageRV):
            attach(model, **rv.owner.op.facts)
            if not {"Lambda", "beta"} <= {variable.name for variable in model.unobserved_RVs}:
                attach(model, finish=None)  # Effects need draws of both.
    return facts(model)


def fingerprint(model: pm.Model) -> str:
    """A digest of the likelihood, the priors and their transforms. It ignores the data's values."""

    @cache
    def digest(variable: Tensor) -> str:
        node = variable.owner
        if variable.name in DATA:
            return variable.name
        if node is None:
            parts = [np.asarray(getattr(variable, "data", None)).tolist()]
        elif isinstance(getattr(node.op, "scalar_op", node.op), ViewOp | Identity):
            return digest(node.inputs[0])
        else:
            value = model.rvs_to_values[variable].name if variable in model.free_RVs else None
            parts = [value, str(node.op), *map(digest, node.inputs)]
        return hashlib.sha256(repr(parts).encode()).hexdigest()

    return digest(model["y"])


def why_not_conjugate(model: pm.Model) -> str | None:
    """Why the closed-form updates would be wrong for this model, or None if it is still as declared."""
    known = stage_facts(model)
    if "stage" not in known:
        return "this model is not one that a builder returned for W=sw.UnrestrictedW(...)"
    if known["swapped"]:
        return f"this model has its own prior on {' and '.join(known['swapped'])}"
    if added := [v.name for v in (*model.basic_RVs, *model.potentials) if v.name not in known["declared"]]:
        return f"this model has gained {', '.join(map(repr, added))}"
    if len(model.observed_RVs) > 1 or fingerprint(model) != known["fingerprint"]:
        return "one of this model's variables has been fixed, observed, replaced or transformed"
    return None


def declared_stage(model: pm.Model) -> Stage:
    """The stage with the data that the model holds now, or an error if they cannot follow from its table."""
    known = stage_facts(model)
    data = {"response": model.rvs_to_values[model["y"]], "shared": model["shared"], "x": model["x"]}
    checks = [unchanged(name, data[name], known["stage"]) for name in known["layout"].fixed_data]
    *_, shared = Function([*checks, data["shared"]], [])({})
    if not np.isfinite(shared).all() or shared.shape != known["stage"].shared.shape:
        raise ValueError(
            f"The model's data 'shared' must be finite, with shape {known['stage'].shared.shape}."
        )
    return replace(known["stage"], shared=shared.astype(float))
