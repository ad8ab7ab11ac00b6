"""The spatial likelihood, as one random variable with switches."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.logprob.abstract import _logprob
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from pymc_sw._compat import register_support_point
from pymc_sw._typing import Array, FixedEffects, Tensor
from pymc_sw.distributions.operators import Operator, SparseW

#: The name of the copy of y from which a built model derives its fixed effects.
BUILT_FOR = "y behind the fixed effects"


class Inputs(NamedTuple):
    """The parameters of the likelihood, as tensors or as their values."""

    w: Any  # what the operator makes W from
    rho: Any
    mu: Any
    lagged_mu: Any
    sigma: Any  # one entry, or one for each unit
    lagged_y: Any
    absorbed: Any


@dataclass(frozen=True)
class Form:
    """Which member of the family a likelihood is."""

    operator: Operator
    error: bool
    #: Does rho multiply ``W y`` of the same period, so that the density has the factor ``|A|``?
    simultaneous: bool
    fixed_effects: FixedEffects

    @property
    def unit_effects(self) -> bool:
        return self.fixed_effects in ("unit", "both")

    @property
    def time_effects(self) -> bool:
        return self.fixed_effects in ("time", "both")

    @property
    def divides_jacobian(self) -> bool:
        """Time effects remove the constant, an eigenvector of a known stochastic W, and its ``1 - rho``.

        In the error families that factor comes out of the integral over the effects by itself.
        """
        return self.time_effects and self.simultaneous and self.operator.stochastic and not self.error

    def residual(self, y: Any, inputs: Inputs, lag: Any) -> Any:
        """The innovations, fixed effects included. ``lag`` is the operator's numeric or symbolic lag."""
        u = y - inputs.mu
        if not is_zero(inputs.lagged_mu):
            u = u - lag(inputs.w, inputs.lagged_mu)
        if is_zero(inputs.rho):
            return u
        return u - inputs.rho * lag(
            inputs.w, u if self.error else y if self.simultaneous else inputs.lagged_y
        )

    def generate(self, given: Inputs, noise: Array) -> Array:
        """The y that these innovations produce."""
        lag, solve = self.operator.lag, self.operator.solve
        mean = given.mu + given.absorbed + lag(given.w, given.lagged_mu)
        if not self.simultaneous:
            return mean + given.rho * lag(given.w, given.lagged_y) + noise
        return (
            mean + solve(given.rho, given.w, noise) if self.error else solve(given.rho, given.w, mean + noise)
        )

    def loading(self, ones: Any, inputs: Inputs, lag: Any) -> Any:
        """How a time effect reaches each unit's innovation."""
        return ones - inputs.rho * lag(inputs.w, ones) if self.error else ones


def is_zero(value: Any) -> bool:
    data = value.data if isinstance(value, Constant) else value
    return isinstance(data, np.ndarray | float) and not np.any(data)


class SpatialRV(RandomVariable):
    """Periods are independent draws, unless fixed effects tie them into one."""

    __props__ = (*RandomVariable.__props__, "form")
    dtype = "float64"

    def __init__(self, form: Form, **kwargs: Any) -> None:
        core = "(t,n)" if form.fixed_effects else "(n)"
        kwargs["name"] = "spatial_error" if form.error else "spatial_lag"
        kwargs["signature"] = f"{form.operator.signature},(),{core},{core},(s),{core},{core}->{core}"
        super().__init__(**kwargs)
        self.form = form
        label = "SpatialError" if form.error else "SpatialLag"
        self._print_name = (label, f"\\operatorname{{{label}}}")

    def inputs(self, parameters: Sequence[Any]) -> Inputs:
        """The parameters without the leading axes that were added to broadcast them over periods."""
        plain = []
        for value, core in zip(parameters, self.ndims_params, strict=True):
            while value.ndim > core and _first_length(value) == 1:
                node = getattr(value, "owner", None)
                if node and getattr(node.op, "is_left_expand_dims", False):
                    value = node.inputs[0]
                else:
                    value = pt.constant(value.data[0]) if isinstance(value, Constant) else value[0]
            plain.append(value)
        return Inputs(*plain)

    def describe(self, parameters: Sequence[Any]) -> str:
        """The family, the kind of W and the fixed effects, in words."""
        form, given = self.form, self.inputs(parameters)
        durbin = not is_zero(given.lagged_mu)
        family = (
            ("SEM", "SDEM") if form.error else ("linear", "SLX") if is_zero(given.rho) else ("SAR", "SDM")
        )
        parts = [family[durbin], "given W" if isinstance(form.operator, SparseW) else "estimated W"]
        parts += ["a time lag"] * (not is_zero(given.lagged_y))
        return ", ".join(parts + [f"fixed_effects={form.fixed_effects}"] * bool(form.fixed_effects))

    def rng_fn(self, rng: np.random.Generator, *arguments: Any) -> Array:
        *parameters, size = arguments
        form, given = self.form, self.inputs([np.asarray(value) for value in parameters])
        shape = np.broadcast_shapes(*(np.shape(value) for value in parameters[2:]))
        shape = shape if size is None else (*size, *shape[-self.ndim_supp :])
        return form.generate(given, given.sigma * rng.standard_normal(shape))


def _first_length(value: Any) -> int | None:
    return value.shape[0] if isinstance(value, np.ndarray) else value.type.shape[0]


@register_support_point(SpatialRV)
def _support_point(op: SpatialRV, rv: Tensor, rng: Any, size: Any, *parameters: Tensor) -> Tensor:
    return pt.zeros_like(rv) + op.inputs(parameters).mu


def _check_observed(y: Tensor, absorbed: Tensor) -> None:
    """``pm.observe`` replaces y, but not the copy of it that the fixed effects are computed from."""
    data = y.get_value() if isinstance(y, SharedVariable) else getattr(y, "data", None)
    for copy in ancestors([absorbed]):
        if copy.name == BUILT_FOR and data is not None and not np.array_equal(data, copy.data):
            raise ValueError(
                "This model's fixed effects follow from the y that it was built with, and it now observes "
                "another. Put the new y in the table, and build the model again."
            )


@_logprob.register(SpatialRV)
def _logp(
    op: SpatialRV, values: Sequence[Tensor], rng: Any, size: Any, *parameters: Tensor, **_: Any
) -> Tensor:
    form, given, y = op.form, op.inputs(parameters), pt.cast(values[0], "float64")
    _check_observed(values[0], given.absorbed)
    lag, ones = form.operator.symbolic_lag, pt.ones(y.shape[-1:])
    e, precision = form.residual(y, given, lag), ones / given.sigma**2
    each_period = 0.5 * pt.log(precision / (2 * np.pi)).sum()
    if form.simultaneous:
        each_period += form.operator.symbolic_log_det(given.rho, given.w)
    if form.unit_effects:
        e = e - e.mean(-2, keepdims=True)
    squares = (precision * e**2).sum(-1)
    if form.time_effects:
        a = form.loading(ones, given, lag)
        load = (precision * a**2).sum()
        squares -= (precision * a * e).sum(-1) ** 2 / load
        each_period -= 0.5 * pt.log(load / (2 * np.pi * ones.size))
    if form.divides_jacobian:
        each_period -= pt.log(pt.maximum(1 - given.rho, 1e-300))
    logp = each_period - 0.5 * squares
    if form.fixed_effects:  # unit effects cost one period
        logp = (y.shape[-2] - int(form.unit_effects)) * each_period - 0.5 * squares.sum(-1)
    return check_parameters(logp, given.sigma > 0, msg="sigma > 0")
