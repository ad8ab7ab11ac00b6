"""A stage as a PyMC model, and the way back from that model to its arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_sw._context import attach, facts
from pymc_sw._typing import Array, Point, Tensor
from pymc_sw.distributions.declaring import check_priors, declare
from pymc_sw.kernels.shrinkage.priors import Horseshoe, Shrinkage, row_size
from pymc_sw.kernels.shrinkage.stage import WIDE, Stage, non_centered, regression_mean
from pymc_sw.kernels.shrinkage.wishart import pair_scale

DATA = ("response", "shared", "x")


@dataclass(frozen=True)
class Layout:
    """What a stage's variables and axes are called."""

    links: str  #: "Lambda" or "Pi"
    rows: tuple[str, ...]  #: the dims of the equations, ending with the units
    column: str  #: the dim of the shared columns
    unit_effects: bool
    #: For a joint first stage, the sd (n,) by which the errors are scaled.
    error_sd: Array | None = None

    def outputs(self, stage: Stage, free: Mapping[str, Tensor], data: Mapping[str, Tensor], xp: Any) -> dict:
        """The named results with their dims. ``xp`` is NumPy for draws, and PyTensor for variables."""
        links, slopes, constant = stage.coefficients(free, data["shared"], data["x"])
        found = {self.links: (links, (*self.rows, self.column))}
        beta = slopes
        if self.unit_effects:
            found["unit_effect"] = constant, self.rows
        elif stage.intercept:
            beta = xp.concatenate([constant[..., None], slopes], axis=-1)
        found["beta"] = beta, (*self.rows, "regressor")
        if self.links == "Pi":
            found["fitted"] = regression_mean(links, slopes, constant, data["shared"], data["x"]), self.cells
        if self.error_sd is not None:
            n = len(self.error_sd)
            pairs = non_centered(free, "precision_") * pair_scale(n)
            position = np.diag(np.arange(n))
            position[np.triu_indices(n, 1)] = n + np.arange(n * (n - 1) // 2)
            entries = xp.concatenate([free["precision_diagonal"], pairs], axis=-1)
            omega = entries[..., np.maximum(position, position.T)] / np.outer(self.error_sd, self.error_sd)
            found["error_precision"] = omega, (*self.rows, "other")
        return found

    @property
    def cells(self) -> tuple[str, ...]:
        """The dims of the response."""
        return (*self.rows[:-1], "time", self.rows[-1])


def declare_stage(stage: Stage, layout: Layout, coords: Mapping[str, Any], priors: Any) -> pm.Model:
    """The model of a stage. ``priors`` replaces defaults by name."""
    joint = layout.error_sd is not None
    names = [layout.links, "beta", *["sigma2"] * (not joint), *["unit_effect"] * layout.unit_effects]
    priors = check_priors(priors, names)
    if stage.shrink_slopes and priors.keys() & {layout.links, "beta"}:
        raise ValueError(
            "shrink_slopes=True puts the links and slopes under one built-in prior, so neither can have its "
            "own. Leave shrink_slopes out."
        )
    with pm.Model(coords=coords, model=None) as model:
        dims = (layout.cells, (*layout.cells[:-1], layout.column), (*layout.cells, "effect"))
        data = {name: pm.Data(name, getattr(stage, name), dims=d) for name, d in zip(DATA, dims, strict=True)}
        free = _links(stage, layout, priors, model) | _own(stage, layout, priors)
        if layout.error_sd is not None:
            free |= _precision(stage, layout.error_sd, layout.rows, model)
        elif "sigma2" in priors:
            declare("sigma2", priors["sigma2"], layout.rows)
        else:
            pm.InverseGamma("sigma2", 1, stage.noise_rate, dims=layout.rows)
        for name, (value, value_dims) in layout.outputs(stage, free, data, pt).items():
            if name not in model.named_vars:
                pm.Deterministic(name, value, dims=value_dims)
        links, slopes, constant = stage.coefficients(free, data["shared"], data["x"])
        mu = regression_mean(links, slopes, constant, data["shared"], data["x"])
        if joint:
            pm.MvNormal("y", mu, tau=model["error_precision"], observed=data["response"], dims=layout.cells)
        else:
            sigma = pt.sqrt(model["sigma2"])[..., None, :]
            pm.Normal("y", mu, sigma, observed=data["response"], dims=layout.cells)
    attach(model, stage=stage, layout=layout, declared=tuple(model.basic_RVs), swapped=tuple(priors))
    if priors or joint:  # No Gibbs step applies, and shrinkage priors need small steps of NUTS.
        attach(model, sample_kwargs={"target_accept": 0.95})
    return model


def _shrinkage(prior: Shrinkage, mask: Array, dims: tuple[str, ...], prefix: str = "") -> dict[str, Tensor]:
    if isinstance(prior, Horseshoe):
        variables = [
            pm.Normal(f"{prefix}z", dims=dims),
            pm.HalfCauchy(f"{prefix}local_scale", 1, dims=dims),
            pm.HalfCauchy(f"{prefix}global_scale", 1 / row_size(mask)[..., 0], dims=dims[:-1] or None),
        ]
    else:
        variables = [
            pm.Laplace(f"{prefix}z", 0, 1, dims=dims),
            pm.Gamma(f"{prefix}local_scale", prior.concentration, prior.rate(mask), dims=dims),
        ]
    return {variable.name: variable for variable in variables}


def _links(stage: Stage, layout: Layout, priors: Mapping[str, Any], model: pm.Model) -> dict[str, Tensor]:
    if layout.links in priors:
        return {"links": declare(f"{layout.links}_raw", priors[layout.links], (*layout.rows, layout.column))}
    if not stage.shrink_slopes:
        return _shrinkage(stage.prior, stage.shrunk, (*layout.rows, layout.column))
    model.add_coord("coefficient", np.arange(stage.shrunk.shape[-1]))
    return _shrinkage(stage.prior, stage.shrunk, (*layout.rows, "coefficient"))


def _own(stage: Stage, layout: Layout, priors: Mapping[str, Any]) -> dict[str, Tensor]:
    free, rows = {}, layout.rows[:-1] if stage.pooled else layout.rows
    in_beta = stage.intercept and not layout.unit_effects
    if "beta" in priors:
        if stage.pooled and in_beta:
            raise ValueError(
                "With pooled_slopes=True each unit keeps its own intercept, so one prior on beta cannot hold "
                "both. Pass fixed_effects='unit', which moves the intercepts to unit_effect."
            )
        name = "beta_raw" if stage.pooled or not stage.used.all() else "beta"
        beta = declare(name, priors["beta"], (*rows, "regressor"))
        free = {"constant": beta[..., 0], "slope": beta[..., 1:]} if in_beta else {"slope": beta}
    elif not stage.shrink_slopes:
        scale = stage.slope_scale[..., 0, :] if stage.pooled else stage.slope_scale
        free["slope"] = pm.Normal("slope", 0, WIDE * scale, dims=(*rows, "effect"))
    if "unit_effect" in priors:
        free["constant"] = declare("unit_effect", priors["unit_effect"], layout.rows)
    elif stage.intercept and "constant" not in free:
        free["level"] = pm.Normal("level", stage.level_mean, stage.level_sd, dims=layout.rows)
    return free


def _precision(stage: Stage, error_sd: Array, rows: tuple[str, ...], model: pm.Model) -> dict[str, Tensor]:
    pairs = len(error_sd) * (len(error_sd) - 1) // 2
    model.add_coords({"pair": np.arange(pairs), "other": model.coords[rows[0]]})
    diagonal = pm.Exponential("precision_diagonal", stage.noise_rate / error_sd**2, dims=rows)
    return {diagonal.name: diagonal} | _shrinkage(stage.prior, np.ones(pairs, bool), ("pair",), "precision_")


def why_not_conjugate(model: pm.Model) -> str | None:
    """Why the closed-form updates would be wrong for this model, or None if it is still as declared."""
    known = facts(model)
    if "stage" not in known:
        return "this model is not one that a builder returned for W=sw.UnrestrictedW(...)"
    if known["swapped"]:
        return f"this model has its own prior on {' and '.join(known['swapped'])}"
    if added := [v.name for v in (*model.basic_RVs, *model.potentials) if v not in known["declared"]]:
        return f"this model has gained {', '.join(map(repr, added))}"
    return None


def declared_stage(model: pm.Model) -> Stage:
    """The stage with the data that the model holds now."""
    stage = facts(model)["stage"]
    data = {name: model[name].get_value() for name in DATA}
    for name, values in data.items():
        if not np.isfinite(values).all():
            raise ValueError(f"The model's data {name!r} hold values that are not finite.")
    return replace(stage, **data)


def value_names(model: pm.Model) -> dict[str, str]:
    """The name of each free variable's value."""
    return {variable.name: model.rvs_to_values[variable].name for variable in model.free_RVs}


def to_values(names: dict[str, str], point: Point) -> Point:
    """The only transform in these models is the logarithm, and it renames its variable."""
    return {value: point[name] if name == value else np.log(point[name]) for name, value in names.items()}
