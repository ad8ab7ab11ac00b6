"""Coordinates for ADVI on a stage, taken from its closed-form fit.

A mean-field fit of z, local and overall scales pays for every link it keeps, because the data fix only their
product, and it ends by shrinking most links away. Given the scales and slopes, z is Gaussian. So ADVI fits
the standardised deviation from that Gaussian, which is nearly independent of the rest. This is a change of
variables: the posterior is the model's own.
"""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_sw._context import facts
from pymc_sw._typing import Array, Point, Tensor
from pymc_sw.distributions.stage import to_values, value_names
from pymc_sw.distributions.stage_likelihood import declared_stage, why_not_conjugate
from pymc_sw.kernels.shrinkage.cavi import Approximation, fit_equations
from pymc_sw.kernels.shrinkage.draws import point_at_mean


class Start(NamedTuple):
    """A centre and sd for each value variable, and a change of variables with its log Jacobian."""

    center: Point
    sd: Point
    replace: dict[Tensor, Tensor]
    log_jacobian: Tensor


def closed_form_start(model: pm.Model) -> Start | None:
    """The start for a model that has a closed-form fit, and None for any other."""
    if why_not_conjugate(model):
        return None
    stage, error_sd = declared_stage(model), facts(model)["layout"].error_sd
    fits = [fit_equations(batch, stage.prior) for batch in stage.equations()]
    center, sd = point_at_mean(stage, fits)
    size, values = stage.shrunk.shape[-1], {rv.name: model.rvs_to_values[rv] for rv in model.free_RVs}
    parts = zip(*(_conditional(fit, size) for fit in fits), strict=True)
    basis, shrink, coupling = (stage.stack(list(part)) for part in parts)

    # The root of z's covariance is I - V' diag(1 - shrink) V.
    weights = (basis * values["z"][..., None, :]).sum(axis=-1) * (1 - shrink)
    noise, mean = values["z"] - (basis * weights[..., None]).sum(axis=-2), center["z"]
    if not stage.shrink_slopes:
        shift = values["slope"] - center["slope"]
        shift = shift[..., None, None, :] if stage.pooled else shift[..., None, :]
        mean = mean - (coupling * shift).sum(axis=-1)
    growth = values["local_scale"] - np.log(center["local_scale"])
    if "global_scale" in values:
        growth += (values["global_scale"] - np.log(center["global_scale"]))[..., None]
    # If one scale grows by a factor s, the variance of its z changes by 1 / (1 - share + share s**2).
    share = np.clip(np.einsum("...rj,...r->...j", basis**2, 1 - shrink**2), 1e-12, 1 - 1e-12)
    log_ratio = -pt.logaddexp(np.log1p(-share), np.log(share) + 2 * growth)
    z = mean * pt.exp(growth + log_ratio) + noise * pt.exp(log_ratio / 2)

    center["z"] = np.zeros(share.shape)
    sd |= {"z": 1.0, "local_scale": 0.5, "global_scale": 0.2, "sigma2": (2 / stage.response.shape[-2]) ** 0.5}
    if error_sd is not None:  # Start from independent errors, well inside the positive definite matrices.
        n = len(error_sd)
        pairs = np.zeros(n * (n - 1) // 2)
        precision = {"diagonal": error_sd**2 / center["sigma2"], "z": pairs, "local_scale": pairs + 1 / n}
        for name, value in (precision | {"global_scale": np.array(1 / n)}).items():
            center[f"precision_{name}"], sd[f"precision_{name}"] = value, 0.1
    names = value_names(model)
    spread = {value: np.broadcast_to(sd[name], center[name].shape) for name, value in names.items()}
    return Start(
        to_values(names, center), spread, {values["z"]: z}, log_ratio.sum() / 2 + np.log(shrink).sum()
    )


def _conditional(fit: Approximation, size: int) -> tuple[Array, Array, Array]:
    """For z given the slopes: the directions that the data inform, its sd in each, and its drop per slope."""
    equations, root = fit.equations, np.sqrt(fit.weight)[:, None, None]
    shared = np.broadcast_to(equations.shared, (len(root), *equations.shared.shape))
    design = root * np.concatenate([shared, equations.own], axis=2)
    prior_sd = (equations.scale / np.sqrt(fit.precision))[:, None, :size]
    left, singular, basis = np.linalg.svd(design[:, :, :size] * prior_sd, full_matrices=False)
    gain = (singular / (1 + singular**2))[:, :, None]
    return basis, (1 + singular**2) ** -0.5, basis.mT @ (gain * (left.mT @ design[:, :, size:-1]))
