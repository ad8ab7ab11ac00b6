"""The one builder behind all families."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import floatX

from pymc_sw._context import attach
from pymc_sw._typing import Array, FixedEffects, Tensor
from pymc_sw.custom_steps.reading import read
from pymc_sw.custom_steps.support import check_model, check_scales
from pymc_sw.distributions import ConvexW, KnownW, Regressors, SpatialError, SpatialLag
from pymc_sw.distributions.changing import ChangingW, mean_rows
from pymc_sw.distributions.declaring import check_priors, declare
from pymc_sw.distributions.form import Form, Inputs
from pymc_sw.distributions.gaps import declare_response_gaps
from pymc_sw.distributions.likelihood import parts_of
from pymc_sw.distributions.operators import Operator, SparseW
from pymc_sw.distributions.spatial import can_integrate
from pymc_sw.inputs import Panel, lagged_columns
from pymc_sw.inputs.formula import INTERCEPT
from pymc_sw.inputs.gaps import guessed
from pymc_sw.models.defaults import default_scales
from pymc_sw.models.effects import declare_effects
from pymc_sw.models.factor_share import declare_factor_share
from pymc_sw.models.fixed_effects import declare_fixed_effects, declare_unfiltered_effects
from pymc_sw.models.options import SCALES, Declarer, Options
from pymc_sw.models.similarity import warn_if_alike
from pymc_sw.models.unknown import UnknownW, declare_links
from pymc_sw.models.weights import operator_for


class Family(NamedTuple):
    """The switches that tell the families apart."""

    name: str
    has_rho: bool = False
    durbin: bool = False
    error: bool = False


class Recipe(NamedTuple):
    """What a built model was made from: enough to build it again, or for new regressors."""

    family: Family
    panel: Panel
    lagged: list[int]
    priors: dict[str, Any]
    options: Options = Options()
    #: The W as it was given, if it is known.
    known: KnownW | None = None


def build(
    family: Family,
    panel: Panel,
    kind: Any,
    lagged: Iterable[str] | None,
    priors: Mapping[str, Any] | None,
    options: Options,
) -> pm.Model:
    """The model of a family for a panel; ``kind`` is None for a model without W."""
    options.check(panel)
    own = priors if isinstance(priors, Mapping) else {}
    operator, panel = operator_for(kind, panel, family.error, _absorbed(panel.fixed_effects, own))
    matrices = operator.candidates.matrices if isinstance(operator, SparseW) else None
    matrices = (operator.stacked,) if isinstance(operator, ChangingW) else matrices
    columns = lagged_columns(panel, lagged, matrices) if family.durbin else []
    names = (
        ["beta"] * bool(panel.regressors) + ["theta"] * family.durbin + ["sigma2"] + ["rho"] * family.has_rho
    )
    names += kind.prior_names if isinstance(kind, UnknownW) else ["gamma"] * isinstance(kind, ConvexW)
    names += [f"{axis}_effect" for axis in ("unit", "time") if panel.fixed_effects in (axis, "both")]
    names += ["y_missing", "x_missing"] * (panel.missing == "impute")
    recipe = Recipe(
        family,
        panel,
        columns,
        check_priors(priors, names + options.prior_names(priors)),
        options,
        kind if isinstance(kind, KnownW) else None,
    )
    if isinstance(kind, ConvexW) and matrices is not None:
        warn_if_alike(matrices, list(kind.matrices))
    model = assemble(
        recipe, operator, kind if isinstance(kind, UnknownW) else list(getattr(kind, "matrices", ()))
    )
    for name in recipe.priors.keys() & {"y_missing", "x_missing"} - model.named_vars.keys():
        raise ValueError(f"priors has the key {name!r}, but the data have no such gap.")
    if scales := [name for name in SCALES if name in recipe.priors]:
        check_scales(read(model), scales)
    if recipe.priors.keys() & {"rho", "sigma2", "nu", "phi", "eta"}:
        check_model(read(model))
    return model


def assemble(recipe: Recipe, operator: Operator, kind: UnknownW | list[str]) -> pm.Model:
    """Declare the variables. ``kind`` is the link prior, or the names of the matrices to combine."""
    family, panel, columns, priors, options, _ = recipe
    y, x, regressors = panel.y[panel.lag :], panel.x[panel.lag :], list(panel.regressors)
    slopes = [j for j, name in enumerate(regressors) if name != INTERCEPT]
    coords = {
        "time": panel.times[panel.lag :] if panel.is_panel else [],
        "unit": panel.units,
        "neighbor": panel.units if isinstance(kind, UnknownW) and kind.candidates is None else [],
        "regressor": regressors,
        "lagged": [regressors[j] for j in columns],
        "effect": [regressors[j] for j in slopes],
        "group": [] if panel.groups is None else panel.group_labels,
        "matrix": kind if isinstance(kind, list) and len(kind) > 1 else [],
    }
    absent = panel.missing == "absent"
    guess = panel if absent else replace(panel, y=guessed(panel.y), x=guessed(panel.x))
    x = np.nan_to_num(x) if absent else x  # a unit that does not exist has no equation and no links
    sd, variance = default_scales(guess)
    declarer = Declarer(options, guess, priors, variance)
    variable = declarer.variable

    with pm.Model(coords={name: labels for name, labels in coords.items() if len(labels)}) as model:
        beta = variable("beta", pm.Normal.dist(0, sd), "regressor") if regressors else None
        theta = variable("theta", pm.Normal.dist(0, sd[columns]), "lagged") if columns else None
        sigma = declarer.sigma()
        if isinstance(kind, UnknownW):
            w, largest = declare_links(kind, panel, priors, family.has_rho)
            bounds, matrices = (0.0, 1 / largest), {}
        else:
            assert isinstance(operator, SparseW)
            ones = np.ones(max(len(kind), 1))
            w = variable("gamma", pm.Dirichlet.dist(ones), "matrix") if len(ones) > 1 else pt.constant(ones)
            bounds = operator.candidates.bounds if family.has_rho or options.has_eta else (0.0, 1.0)
            given_matrices = operator.candidates.matrices
            if isinstance(operator, ChangingW):
                given_matrices = (mean_rows(operator.periods, operator.counted),)
            named = zip(operator.names, given_matrices, strict=True)
            matrices = {name: matrix for name, matrix in named if matrix.nnz}
        rho = variable("rho", pm.Uniform.dist(*floatX(bounds))) if family.has_rho else pt.constant(0.0)

        rows = slice(None) if panel.is_panel else 0  # a cross-section has no time axis
        zeros = pt.constant(np.zeros(y[rows].shape))
        dims = ("time", "unit", "regressor")[-x[rows].ndim :]
        design = Regressors("x", x[rows], dims=dims, prior=priors.get("x_missing"))
        mu = design.dot(beta) if regressors else zeros
        lagged_mu = design.dot(theta, columns) if columns else zeros
        if (initial := declarer.initial_term(matrices)) is not None:
            mu = mu + initial
        absorbed = _absorbed(panel.fixed_effects, priors)
        arguments = {
            "W": w if isinstance(kind, UnknownW) else operator,
            "rho": rho,
            "mu": _with_own_effects(mu, panel, priors),
            "sigma": sigma,
            "lagged_mu": lagged_mu,
            "standardize": getattr(kind, "standardize", True),
            "gamma": None if isinstance(kind, UnknownW) else w,
            "fixed_effects": absorbed,
            **declarer.dynamics(1 / bounds[1]),
            **declarer.factors(),
            **declarer.tails(),
            **declarer.random_effects(),
        }
        if panel.missing == "impute":
            labels = panel.times, panel.units
            arguments |= declare_response_gaps(
                "y", y[rows], panel.y[: panel.lag], labels, priors.get("y_missing")
            )
        elif absent and panel.is_panel:
            arguments["missing"] = "absent"
        if options.dynamic:
            arguments["initial_y"] = panel.y[0]
        elif panel.lag:
            arguments |= {"lagged_y": pt.constant(panel.y[: -panel.lag]), "time_lag": panel.lag}
        if panel.group_labels is not None and "time_effect" not in priors:
            arguments["time_groups"] = pd.Series(panel.group_labels[panel.groups], panel.units)
        form, given = _declare_likelihood(SpatialError if family.error else SpatialLag, arguments, y[rows])

        if slopes and beta is not None:
            paired = (
                None if theta is None else pt.dot(np.eye(len(regressors))[np.ix_(slopes, columns)], theta)
            )
            spatial = family.has_rho or columns or options.dynamic
            declare_effects(form if spatial else None, given, beta[slopes], paired)
    attach(model, panel=panel, recipe=recipe)
    return model


def _declare_likelihood(distribution: Any, arguments: dict[str, Any], y: Array) -> tuple[Form, Inputs]:
    """Add ``y``, with the deterministics that report its fixed effects and factors."""
    if arguments["fixed_effects"] and can_integrate(arguments, distribution.error):
        plain = {name: value for name, value in arguments.items() if name != "missing"}
        absorbed = declare_fixed_effects(*parts_of(distribution.dist(**plain, shape=y.shape)), y)
        arguments = arguments | {"absorbed": absorbed}
    observed = distribution("y", **arguments, observed=y, dims=("time", "unit")[-y.ndim :])
    form, given = parts_of(observed)
    if form.error and given.unit_effect is not None and not form.changes:
        declare_unfiltered_effects(form, given)
    if given.factors is not None:
        declare_factor_share(form, given, observed)
    return form, given


def _with_own_effects(mu: Tensor, panel: Panel, priors: Mapping[str, Any]) -> Tensor:
    """Fixed effects with a prior of their own are ordinary variables in the mean."""
    if "unit_effect" in priors and panel.fixed_effects in ("unit", "both"):
        mu = mu + declare("unit_effect", priors["unit_effect"], "unit")
    if "time_effect" in priors and panel.groups is None:
        mu = mu + declare("time_effect", priors["time_effect"], "time")[:, None]
    elif "time_effect" in priors:
        mu = mu + declare("time_effect", priors["time_effect"], ("time", "group"))[:, panel.groups]
    return mu


def _absorbed(fixed_effects: FixedEffects, priors: Mapping[str, Any]) -> FixedEffects:
    unit = fixed_effects in ("unit", "both") and "unit_effect" not in priors
    time = fixed_effects in ("time", "both") and "time_effect" not in priors
    return "both" if unit and time else "unit" if unit else "time" if time else None
