"""LeSage and Parent's prior for rho: a Beta stretched over any interval."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.continuous import BoundedContinuous, bounded_cont_transform
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.transforms import _default_transform
from pymc.pytensorf import floatX
from pytensor.tensor.random.op import RandomVariable

from pymc_sw._typing import Array, Tensor


class FourParameterBetaRV(RandomVariable):
    name, signature, dtype = "four_parameter_beta", "(),(),(),()->()", "floatX"
    _print_name = ("FourParameterBeta", "\\operatorname{FourParameterBeta}")

    @classmethod
    def rng_fn(
        cls, rng: np.random.Generator, a: Array, b: Array, lower: Array, upper: Array, size: Any
    ) -> Array:
        size = np.broadcast(a, b, lower, upper).shape if size is None else size
        return lower + (upper - lower) * rng.beta(a, b, size)


class FourParameterBeta(BoundedContinuous):
    """``lower + (upper - lower) * Beta(alpha, beta)``.

    >>> priors = {"rho": sw.FourParameterBeta.dist(1.01, 1.01, lower=-1, upper=1)}
    """

    rv_op = FourParameterBetaRV()

    @classmethod
    def dist(
        cls, alpha: Tensor = 1.0, beta: Tensor = 1.0, lower: Tensor = 0.0, upper: Tensor = 1.0, **kwargs: Any
    ) -> Tensor:
        given = (alpha, beta, lower, upper)
        if all(np.isscalar(value) for value in given) and not (alpha > 0 and beta > 0 and lower < upper):
            raise ValueError(f"FourParameterBeta needs alpha > 0, beta > 0 and lower < upper, not {given}.")
        return super().dist([pt.as_tensor(floatX(value)) for value in given], **kwargs)

    def support_point(
        rv: Tensor, size: Any, alpha: Tensor, beta: Tensor, lower: Tensor, upper: Tensor
    ) -> Tensor:
        return pt.full_like(rv, lower + (upper - lower) * alpha / (alpha + beta))

    def logp(value: Tensor, alpha: Tensor, beta: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        logp = pm.Beta.logp((value - lower) / (upper - lower), alpha, beta) - pt.log(upper - lower)
        return check_parameters(logp, lower < upper, msg="lower < upper")


@_default_transform.register(FourParameterBetaRV)
def _interval(op: FourParameterBetaRV, rv: Tensor) -> Any:
    return bounded_cont_transform(op, rv, bound_args_indices=(4, 5))
