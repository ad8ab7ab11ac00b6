"""The spatial likelihood, as one random variable with switches."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.logprob.abstract import ValuedRV, _logprob
from pymc.pytensorf import floatX
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from pymc_sw._compat import register_support_point
from pymc_sw._evaluation import Function
from pymc_sw._typing import Array, Tensor
from pymc_sw.distributions.flat_effects import FlatEffects
from pymc_sw.distributions.form import OPTIONAL, Form, Inputs
from pymc_sw.distributions.ops import call

BY_CELL = ("mu", "lagged_mu", "sigma", "lagged_y", "absorbed")


class SpatialRV(RandomVariable):
    """Periods are independent draws, unless effects, factors or dynamics tie them into one."""

    __props__ = (*RandomVariable.__props__, "form")
    dtype = "float64"

    def __init__(self, form: Form, **kwargs: Any) -> None:
        core, sigma = ("(t,n)", "(p,s)") if form.ties_periods else ("(n)", "(s)")
        inputs = [form.operator.signature, "()", core, core, sigma, core, core]
        kwargs["name"] = "spatial_error" if form.error else "spatial_lag"
        kwargs["signature"] = f"{','.join(inputs + [OPTIONAL[name] for name in form.options])}->{core}"
        super().__init__(**kwargs)
        self.form = form
        label = "SpatialError" if form.error else "SpatialLag"
        self._print_name = (label, f"\\operatorname{{{label}}}")

    def inputs(self, parameters: Sequence[Any]) -> Inputs:
        """The parameters without the leading axes that were added to broadcast them over periods."""
        plain, names = (
            {},
            [name for name in Inputs._fields if name not in OPTIONAL or name in self.form.options],
        )
        for name, value, core in zip(names, parameters, self.ndims_params, strict=True):
            core = 1 if name == "sigma" else core
            while value.ndim > core and _first_length(value) == 1:
                node = getattr(value, "owner", None)
                if node and getattr(node.op, "is_left_expand_dims", False) and node.inputs[0].ndim >= core:
                    value = node.inputs[0]
                else:
                    value = pt.constant(value.data[0]) if isinstance(value, Constant) else value[0]
            plain[name] = value
        return Inputs(**plain)

    def rng_fn(self, rng: np.random.Generator, *arguments: Any) -> Array:
        *parameters, size = arguments
        form, given = self.form, self.inputs([np.asarray(value) for value in parameters])
        cells = [value for name, value in zip(Inputs._fields, parameters, strict=False) if name in BY_CELL]
        shape = np.broadcast_shapes(*map(np.shape, cells))
        shape = shape if size is None else (*size, *shape[-self.ndim_supp :])
        return form.generate(form.with_history(given), form.draw_noise(given, shape, rng))


def parts_of(variable: Tensor) -> tuple[Form, Inputs]:
    """The form and the inputs of a ``SpatialLag`` or ``SpatialError``."""
    op = variable.owner.op
    return op.form, op.inputs(op.dist_params(variable.owner))


def _first_length(value: Any) -> int | None:
    return value.shape[0] if isinstance(value, np.ndarray) else value.type.shape[0]


@register_support_point(SpatialRV)
def _support_point(op: SpatialRV, rv: Tensor, rng: Any, size: Any, *parameters: Tensor) -> Tensor:
    return pt.zeros_like(rv) + op.inputs(parameters).mu


@_logprob.register(SpatialRV)
def _logp(
    op: SpatialRV, values: Sequence[Tensor], rng: Any, size: Any, *parameters: Tensor, **_: Any
) -> Tensor:
    form, given, y = op.form, op.inputs(parameters), pt.cast(values[0], "float64")
    _check_values(form, given, y)
    y, given = form.completed(y, given)
    if form.fixed_effects and form.integrates:
        logp = FlatEffects(form, given, y).log_integral()
    else:
        e = form.residual(y, given, form.operator.symbolic_lag)
        by_cell = _log_error_density(e, given.sigma, given.nu)
        logp = (by_cell if form.counted is None else by_cell * form.counted).sum(
            tuple(range(-op.ndim_supp, 0))
        )
    logp += (form.jacobian_power(y.shape[-2]) if form.ties_periods else 1) * _log_jacobian(form, given)
    if form.dynamic:
        stable = form.is_stable(given.rho, given.phi, given.eta)
        if form.short_panel:
            rho, phi, eta = (
                pt.switch(stable, c, 0.0) for c in form.feedback(given.rho, given.phi, given.eta)
            )
            logp += form.short_panel.symbolic(rho, phi, eta, given.w)
        logp = pt.switch(stable, logp, -np.inf)
    if given.nu is not None:
        logp = check_parameters(logp, given.nu > 0, msg="nu > 0")
    return check_parameters(logp, given.sigma > 0, msg="sigma > 0")


def _log_error_density(e: Tensor, sigma: Tensor, nu: Tensor | None) -> Tensor:
    if nu is None:
        return -0.5 * ((e / sigma) ** 2 + pt.log(2 * np.pi * sigma**2))
    constant = pt.gammaln((nu + 1) / 2) - pt.gammaln(nu / 2) - 0.5 * pt.log(np.pi * nu * sigma**2)
    return constant - (nu + 1) / 2 * pt.log1p((e / sigma) ** 2 / nu)


def _log_jacobian(form: Form, given: Inputs) -> Tensor:
    """``log|A|`` for one period, or for all if W changes, less the directions that the effects take."""
    value = form.operator.symbolic_log_det(given.rho, given.w) if form.simultaneous else 0
    if form.divides_jacobian:
        value -= pt.log(pt.maximum(1 - given.rho, 1e-300))
    if form.grouped_effects:
        value += form.grouped_effects.symbolic(given.rho, given.w)
    return value


def check_observed(model: pm.Model) -> None:
    """Refuse a model that ``pm.observe``, ``pm.do`` or ``pm.set_data`` has left at odds with itself.

    Building the logp makes the same checks. They read today's data, and compile nothing.
    """
    for rv in model.observed_RVs:
        if isinstance(op := rv.owner.op, SpatialRV):
            given = op.inputs(model.replace_rvs_by_values(list(op.dist_params(rv.owner))))
            _check_values(op.form, given, model.rvs_to_values[rv])


def data_of(graph: Tensor) -> Array | None:
    """Today's value of a graph of constants and ``pm.Data``; None if it depends on a variable."""
    leaves = [variable for variable in ancestors([graph]) if variable.owner is None]
    if all(
        isinstance(v, Constant) or (isinstance(v, SharedVariable) and hasattr(v, "dtype")) for v in leaves
    ):
        return Function([graph], [])({})[0]
    return None


def is_lag(lagged_y: Array, y: Array, periods: int) -> bool:
    """Is ``lagged_y[t]`` the same as ``y[t - periods]`` wherever both exist?"""
    return lagged_y.shape == y.shape and _same(lagged_y[periods:], y[:-periods])


def _same(first: Array, second: Array) -> bool:
    return np.array_equal(floatX(first), floatX(second), equal_nan=True)  # PyMC rounds what is observed


@dataclass(frozen=True)
class _Derived:
    def effect(self, y: Array, noise: Array, effect: Array) -> Array:
        return effect


def derived_from(y: Tensor, noise: Tensor, effect: Tensor) -> Tensor:
    """The effect itself, under a node that tells every copy of the model what it must follow from."""
    return call(_Derived(), "effect", y, noise, effect, shape=effect.type.shape)


def _check_values(form: Form, given: Inputs, observed: Tensor) -> None:
    if (y := data_of(observed)) is None:
        return
    shape = form.shape or given.mu.type.shape
    if any(length not in (None, 1, found) for length, found in zip(shape[::-1], y.shape[::-1], strict=False)):
        raise ValueError(f"y has shape {y.shape}, but its mean has shape {shape}. Build the model again.")
    _check_gaps(form, y)
    lagged_y = data_of(given.lagged_y) if form.time_lag else None
    if lagged_y is not None and not is_lag(lagged_y, y, form.time_lag):
        raise ValueError(
            f"The time lag of y in this model is no longer y[t - {form.time_lag}]: one was replaced without "
            "the other. Build the model again from the new y, or give pm.set_data both y and lagged_y."
        )
    for node in [variable.owner for variable in ancestors([given.absorbed]) if variable.owner]:
        if getattr(node.op, "source", None) != _Derived():
            continue
        # While the logp is being derived, a variable is paired with its value.
        built_for, noise, effect = (
            v.owner.inputs[1] if v.owner and isinstance(v.owner.op, ValuedRV) else v for v in node.inputs
        )
        if data_of(noise) is not None or noise not in set(ancestors([effect])):
            raise ValueError(
                "The likelihood integrates the fixed effects out, so pm.do and pm.observe cannot set them or "
                "their noise. Give them a prior, as in priors={'unit_effect': pm.Normal.dist(0, 10)}, which "
                "makes them ordinary variables, or build the model without fixed_effects."
            )
        if not _same(y, built_for.data):
            raise ValueError(
                "This model's fixed effects follow from the y that it was built with, and it now observes "
                "another. Put the new y in the table, and build the model again."
            )


def _check_gaps(form: Form, y: Array) -> None:
    check_not_infinite("y", y)
    expected = np.empty(0, int) if form.gaps is None else form.gaps.y.cells
    if form.absences and y.shape == form.absences.y.shape:
        built_for, given = form.absences.y, ~form.absences.counted
        expected = np.flatnonzero(np.isnan(built_for))
        if not _same(np.where(np.isnan(y), built_for, y)[given], built_for[given]):
            raise ValueError(
                "y differs from the one that this model was built for in cells without an equation, where a "
                "unit is absent or has just entered. Build the model again from the new y."
            )
    if len(cells := np.setxor1d(np.flatnonzero(np.isnan(y)), expected)):
        raise ValueError(
            f"y's gaps are not those that this model was built for: they differ at "
            f"{[int(i) for i in np.unravel_index(cells[0], y.shape)]}. Build the model again from the new y."
        )


def check_not_infinite(name: str, y: Array) -> None:
    if len(places := np.argwhere(np.isinf(y))):
        raise ValueError(f"{name} is infinite at {places[0].tolist()}. Mark a missing value with NaN.")
