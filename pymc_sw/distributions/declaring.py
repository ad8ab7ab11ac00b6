"""From an entry of ``priors=`` to a variable of the model, exactly as given."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.pytensorf import floatX
from pytensor.graph.basic import Variable

from pymc_sw._typing import Tensor
from pymc_sw.distributions.labelled import aligned, model_axes
from pymc_sw.inputs.messages import check_among


def check_priors(priors: Mapping[str, Any] | None, valid_names: Sequence[str]) -> dict[str, Any]:
    """The priors as a dict, once every key is known to name a variable of the model."""
    if priors is not None and not isinstance(priors, Mapping):
        raise TypeError(f"priors must be a dict from variable name to prior, not {type(priors).__name__}.")
    for name in priors or {}:
        check_among(name, valid_names, f"priors has the key {name!r}, but the model has no such variable.")
    return dict(priors or {})


def declare(name: str, prior: Any, dims: str | tuple[str, ...] | None = None) -> Tensor:
    """Add a variable to the current model from a ``.dist``, a callable or a ``create_variable`` method.

    A number fixes a scalar.
    """
    model = pm.modelcontext(None)
    dims = (dims,) if isinstance(dims, str) else tuple(dims or ())
    shape = tuple(len(model.coords[dim]) for dim in dims)
    if isinstance(prior, Variable):
        return _register(name, prior, dims, shape)
    if hasattr(prior, "create_variable"):
        variable = prior.create_variable(name)
    elif callable(prior) and not isinstance(prior, type):
        variable = prior(name, dims or None)
    elif isinstance(prior, Real) and not isinstance(prior, bool) and not dims:
        variable = floatX(prior)
    else:
        raise TypeError(
            f"The prior for {name} is {prior!r}. Give a distribution such as pm.Normal.dist(0, 1), a "
            "callable (name, dims) -> variable, or an object with create_variable(name)."
            + " For single entries, give one distribution a vector of parameters."
            * isinstance(prior, Mapping)
            + " To fix its values, return them from such a callable." * isinstance(prior, Real | np.ndarray)
        )
    if variable is None:
        raise TypeError(f"The prior for {name} returned None; it must return the variable that it creates.")
    declared = model.name_for(name) in model.named_vars
    refusal = f"those of {dims}. Declare it with these dims." if declared else None
    variable = pt.as_tensor(aligned(f"the prior for {name}", variable, model_axes(dims), refusal))
    if not declared and _is_random(variable) and variable not in model.rvs_to_values:
        return _register(name, variable, dims, shape)
    _check_shape(name, _shape(variable), dims, shape)
    if not declared:
        return pm.Deterministic(name, variable.copy(), dims=dims or None)
    if dims and not model.named_vars_to_dims.get(model.name_for(name)):
        model.named_vars_to_dims[model.name_for(name)] = dims
    return variable


def _is_random(variable: Tensor) -> bool:
    return variable.owner is not None and hasattr(variable.owner.op, "ndim_supp")


def _shape(variable: Tensor) -> tuple[int, ...]:
    known = variable.type.shape
    return known if None not in known else tuple(variable.shape.eval(mode="FAST_COMPILE").tolist())


def _check_shape(name: str, found: tuple[int, ...], dims: tuple[str, ...], shape: tuple[int, ...]) -> None:
    if found != shape:
        coords = pm.modelcontext(None).coords
        wanted = "; ".join(f"{dim}: {', '.join(map(str, coords[dim][:8]))}" for dim in dims) or "a scalar"
        raise ValueError(f"The prior for {name} has shape {found}, but {name} has shape {shape} ({wanted}).")


def _register(name: str, dist: Tensor, dims: tuple[str, ...], shape: tuple[int, ...]) -> Tensor:
    """Register a copy of the distribution with its own generator, so that one prior can serve many times."""
    if not _is_random(dist):
        raise TypeError(
            f"The prior for {name} is an expression, not a distribution. Wrap it in a callable (name, dims) "
            "that creates its variables in the model."
        )
    if dist.name is not None:
        raise TypeError(f"The prior for {name} is the model variable {dist.name!r}; use its .dist(...) form.")
    found, core = _shape(dist), dist.owner.op.ndim_supp
    batch, given = shape[: len(shape) - core], found[: len(found) - core]
    fits = len(found) <= len(shape) and all(
        a in (1, b) for a, b in zip(given[::-1], batch[::-1], strict=False)
    )
    _check_shape(name, batch + found[len(given) :] if fits else found, dims, shape)
    if given != batch and 1 in given:
        raise ValueError(f"The prior for {name} has shape {found}; give it none, or the full shape {shape}.")
    fresh = change_dist_size(dist, batch[: len(batch) - len(given)], expand=True)
    return pm.modelcontext(None).register_rv(fresh, name, dims=dims or None)
