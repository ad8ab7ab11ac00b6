"""The horseshoe and Dirichlet-Laplace priors: their variational updates and their Gibbs updates.

A row of ``k`` coefficients is ``z * local * overall``. Rows run along the last axis, and ``mask`` marks the
entries that exist. Both priors tighten as ``k`` grows, so that the row's absolute sum stays of order one.
"""

from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.special import gammaln, kve

from pymc_sw._typing import Array
from pymc_sw.inputs.messages import check_option

#: Keeps scales and their inverse squares inside the range of a double.
_TINY = 1e-100


class Scales(NamedTuple):
    """The local scales (..., k) and the overall scale (..., 1) of rows of coefficients."""

    local: Array
    overall: Array


def row_size(mask: Array) -> Array:
    """The number of coefficients in each row, (..., 1)."""
    return np.maximum(mask.sum(axis=-1, keepdims=True), 1)


@dataclass(frozen=True)
class Horseshoe:
    """z ~ Normal(0, 1), local ~ HalfCauchy(1), overall ~ HalfCauchy(1 / k).

    If s ~ HalfCauchy(A), then 1 / s**2 ~ Gamma(1/2, c) with c ~ Gamma(1/2, 1 / A**2): all is conjugate.
    """

    def update(self, square: Array, mask: Array, overall: Array) -> tuple[Array, Array, Array]:
        """From E[coefficient**2] and E[overall**-2]: prior precisions, a new E[overall**-2], and the bound.

        The bound is each row's E[log prior] plus the entropy of its scales.
        """
        k = row_size(mask)
        shape = (k + 1) / 2
        load = overall * square / 2
        # b = E[local**-2] and E[c] = 1 / (1 + b) are solved together: load * b * (1 + b) = 1.
        local = 2 / (load + np.sqrt(load * (load + 4)))
        terms = 1 - load * local - np.log1p(1 / local) - np.log(np.pi * np.sqrt(2 * np.pi))
        bound = shape * (1 + np.log(overall / shape)) + gammaln(shape) - np.log(np.pi * (overall / k + k))
        rate = 1 / (overall + k**2) + np.sum(local * square * mask, axis=-1, keepdims=True) / 2
        return local * (shape / rate), shape / rate, np.sum(terms * mask, axis=-1) + bound[..., 0]

    def draw_scales(self, rng: np.random.Generator, values: Array, mask: Array, scales: Scales) -> Scales:
        """A Gibbs update of the scales, given the coefficients."""
        k, half_square = row_size(mask), values**2 / 2
        overall = scales.overall**-2.0
        rate = rng.standard_exponential(values.shape) / (1 + scales.local**-2.0) + overall * half_square
        local = rng.standard_exponential(values.shape) / rate
        rate = np.sum(local * half_square * mask, axis=-1, keepdims=True)
        rate += rng.standard_exponential(rate.shape) / (overall + k**2)
        overall = rng.standard_gamma((k + 1) / 2, rate.shape) / rate
        local = 1 / np.sqrt(local)
        local[..., ~mask] = np.abs(rng.standard_cauchy(local[..., ~mask].shape))
        return Scales(local, 1 / np.sqrt(overall))

    def draw_variance(self, rng: np.random.Generator, values: Array, scales: Scales) -> Array:
        """Variances given which the coefficients are normal."""
        return (scales.local * scales.overall) ** 2

    def draw_z(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        """Prior draws of z."""
        return rng.standard_normal(shape)

    def scales_near(self, precision: Array, overall: Array) -> Scales:
        """The scales that a variational fit centres on."""
        return Scales(np.sqrt(overall / precision), 1 / np.sqrt(overall))


@dataclass(frozen=True)
class DirichletLaplace:
    """z ~ Laplace(0, 1), local ~ Gamma(a, rate k a / 2), overall = 1.

    A Dirichlet(a) vector times a Gamma(k a) total is a vector of independent Gamma(a) variables, so the
    two are one variable here. At a = 1 / k the rate is the usual 1/2.
    """

    concentration: float = 0.5

    def rate(self, mask: Array) -> Array:
        """The rate of the local scales."""
        return row_size(mask) * self.concentration / 2

    def update(self, square: Array, mask: Array, overall: Array) -> tuple[Array, Array, Array]:
        """As ``Horseshoe.update``. With the scales at their joint optimum, the bound is the marginal prior
        density at the root mean square r, and the precision is E[1 / local] / r."""
        a, rate, root = self.concentration, self.rate(mask), np.sqrt(square)
        z = 2 * np.sqrt(rate * root)
        if a == 0.5:  # Bessel functions of half-integer order are elementary.
            bessel, ratio = np.sqrt(np.pi / 2 / z), 1 + 1 / z
        else:
            bessel = kve(1 - a, z)
            ratio = kve(2 - a, z) / bessel
        terms = a * np.log(rate) - gammaln(a) + (a - 1) / 2 * np.log(root / rate) + np.log(bessel) - z
        return z * ratio / (2 * square), overall, np.sum(terms * mask, axis=-1)

    def draw_scales(self, rng: np.random.Generator, values: Array, mask: Array, scales: Scales) -> Scales:
        """An update of the scales. Their conditional is inverse Gaussian at a = 1/2, and that law is a
        Metropolis proposal at any other a."""
        a, rate = self.concentration, self.rate(mask)
        size = np.maximum(np.abs(values), _TINY)
        local = _inverse_gaussian(rng, np.sqrt(size / rate), 2 * size)
        if a != 0.5:
            accept = rng.random(local.shape) < (local / scales.local) ** (a - 0.5)
            local = np.where(accept, local, scales.local)
        rates = np.broadcast_to(rate, mask.shape)[~mask]
        local[..., ~mask] = rng.standard_gamma(a, local[..., ~mask].shape) / rates
        return Scales(np.maximum(local, _TINY), np.ones((*values.shape[:-1], 1)))

    def draw_variance(self, rng: np.random.Generator, values: Array, scales: Scales) -> Array:
        """Variances given which the coefficients are normal: a Laplace law is a scale mixture."""
        return scales.local**2 / _inverse_gaussian(rng, scales.local / np.maximum(np.abs(values), _TINY), 1.0)

    def draw_z(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        """Prior draws of z."""
        return rng.laplace(size=shape)

    def scales_near(self, precision: Array, overall: Array) -> Scales:
        """The scales that a variational fit centres on."""
        return Scales(1 / np.sqrt(precision), np.ones_like(overall))


Shrinkage: TypeAlias = Horseshoe | DirichletLaplace


def _inverse_gaussian(rng: np.random.Generator, mean: Array, shape: Array | float) -> Array:
    """``Generator.wald`` cancels to zero when mean / shape is huge, as it is for a coefficient near zero."""
    half = mean * rng.standard_normal(mean.shape) ** 2 / (2 * shape)
    factor = 1 + half + np.sqrt(half) * np.sqrt(half + 2)
    return np.where(rng.random(mean.shape) * (1 + factor) <= factor, mean / factor, mean * factor)


def named_prior(prior: str, concentration: float | None = None) -> Shrinkage:
    """The prior of that name."""
    check_option("prior", prior, ("dirichlet_laplace", "horseshoe"))
    if concentration is None:
        return Horseshoe() if prior == "horseshoe" else DirichletLaplace()
    if prior == "horseshoe":
        raise ValueError("concentration= belongs to prior='dirichlet_laplace'; the horseshoe has none.")
    if not isinstance(concentration, Real) or not 0 < concentration <= 1:
        raise ValueError(f"concentration must be a number above 0 and at most 1, not {concentration!r}.")
    return DirichletLaplace(float(concentration))
