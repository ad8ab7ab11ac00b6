"""Either stage of an unrestricted W as a PyMC model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_sw._compat import build_dist
from pymc_sw._context import attach
from pymc_sw._typing import Array, Point, Tensor
from pymc_sw.distributions.declaring import check_priors, declare
from pymc_sw.distributions.stage_likelihood import DATA, StageRV, fingerprint, unchanged
from pymc_sw.kernels.shrinkage.priors import Horseshoe, Shrinkage, row_size
from pymc_sw.kernels.shrinkage.stage import NOISE_SHAPE, WIDE, Stage, non_centered, regression_mean
from pymc_sw.kernels.shrinkage.wishart import pair_scale


@dataclass(frozen=True)
class Layout:
    """What a stage's variables and axes are called."""

    links: str  #: "Lambda" or "Pi"
    rows: tuple[str, ...]  #: the dims of the equations, ending with the units
    column: str  #: the dim of the shared columns
    unit_effects: bool
    #: For a joint first stage, the sd (n,) by which the errors are scaled.
    error_sd: Array | None = None

    def outputs(
        self, stage: Stage, free: Mapping[str, Tensor], data: Mapping[str, Tensor], xp: Any, named: Callable
    ) -> Tensor:
        """Pass each result through ``named(name, value, dims)``, and return the response's mean.

        Each result builds on the named ones before it, so that ``pm.do`` on one reaches the likelihood.
        ``xp`` is NumPy for draws, and PyTensor for variables.
        """
        shared, x, beta_dims = data["shared"], data["x"], (*self.rows, "regressor")
        links, slopes = stage.coefficients(free)
        links = named(self.links, links, (*self.rows, self.column))
        if stage.intercept and not self.unit_effects:
            constant = stage.constant(free, links, slopes, shared, x)
            beta = named("beta", xp.concatenate([constant[..., None], slopes], axis=-1), beta_dims)
            constant, slopes = beta[..., 0], beta[..., 1:]
        else:
            slopes = named("beta", slopes, beta_dims)
            constant = stage.constant(free, links, slopes, shared, x)
            if self.unit_effects:
                constant = named("unit_effect", constant, self.rows)
        mean = None
        if self.links == "Pi" or xp is pt:  # Draws of the second stage's mean are large, and not kept.
            mean = regression_mean(links, slopes, constant, shared, x)
        if self.links == "Pi":
            mean = named("fitted", mean, self.cells)
        if self.error_sd is not None:
            n = len(self.error_sd)
            pairs = non_centered(free, "precision_") * pair_scale(n)
            position = np.diag(np.arange(n))
            position[np.triu_indices(n, 1)] = n + np.arange(n * (n - 1) // 2)
            entries = xp.concatenate([free["precision_diagonal"], pairs], axis=-1)
            omega = entries[..., np.maximum(position, position.T)] / np.outer(self.error_sd, self.error_sd)
            named("error_precision", omega, (*self.rows, "other"))
        return mean

    @property
    def fixed_data(self) -> tuple[str, ...]:
        """What cannot change. Nothing else follows from a single equation's fitted values, ``shared``."""
        return ("response", "x") if self.links == "Lambda" and len(self.rows) == 1 else DATA

    @property
    def cells(self) -> tuple[str, ...]:
        """The dims of the response."""
        return (*self.rows[:-1], "time", self.rows[-1])


def declare_stage(
    stage: Stage, layout: Layout, coords: Mapping[str, Any], priors: Any, **facts: Any
) -> pm.Model:
    """The model of a stage. ``priors`` replaces defaults by name, and ``facts`` stay with every copy."""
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
            pm.InverseGamma("sigma2", NOISE_SHAPE, stage.noise_rate, dims=layout.rows)
        checked = data | {name: unchanged(name, data[name], stage) for name in layout.fixed_data}
        mean = layout.outputs(stage, free, checked, pt, _deterministic)
        op = StageRV(signature="(n),(n,n)->(n)" if joint else "(),()->()", dtype=data["response"].dtype)
        spread = model["error_precision"] if joint else pt.sqrt(model["sigma2"])[..., None, :]
        model.register_rv(build_dist(op, [mean, spread]), "y", observed=data["response"], dims=layout.cells)
    op.facts = facts | {"stage": stage, "layout": layout, "swapped": tuple(priors)}
    op.facts |= {"declared": [rv.name for rv in model.basic_RVs], "fingerprint": fingerprint(model)}
    if priors or joint:  # No Gibbs step applies, and shrinkage priors need small steps of NUTS.
        op.facts["sample_kwargs"] = {"target_accept": 0.95}
    attach(model, **op.facts)
    return model


def _deterministic(name: str, value: Tensor, dims: tuple[str, ...]) -> Tensor:
    """A variable with the user's prior has its name already."""
    return value if name in pm.modelcontext(None).named_vars else pm.Deterministic(name, value, dims=dims)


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


def value_names(model: pm.Model) -> dict[str, str]:
    """The name of each free variable's value."""
    return {variable.name: model.rvs_to_values[variable].name for variable in model.free_RVs}


def to_values(names: dict[str, str], point: Point) -> Point:
    """The only transform in these models is the logarithm, and it renames its variable."""
    return {value: point[name] if name == value else np.log(point[name]) for name, value in names.items()}
