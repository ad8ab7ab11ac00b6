"""The data and default priors of either stage, as arrays.

Every array may start with an axis of equations, for a system; ``...`` stands for it below.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_sw._typing import Array, Tensor
from pymc_sw.kernels.shrinkage.equations import Equations
from pymc_sw.kernels.shrinkage.priors import Shrinkage

#: Unshrunken coefficients get a normal prior this many times wider than the data's own scale.
WIDE = 10.0
#: An error variance is InverseGamma(shape, share of the variance that the unit's own regressors leave).
NOISE_SHAPE, NOISE_SHARE = 1.0, 0.1


@dataclass(frozen=True)
class Stage:
    """``response[t, i] = level[i] + shared[t] @ links[i] + x[t, i] @ slope[i] + noise``.

    With an intercept, ``shared`` and ``x`` enter less their means over time, so that the level is
    uncorrelated with the rest and a shift of the data changes nothing else.
    """

    response: Array  #: (..., T, n)
    shared: Array  #: (..., T, m)
    x: Array  #: (..., T, n, K)
    used: Array  #: (..., n, K), boolean: the regressors that each unit has
    link_scale: Array  #: (..., n, m): the unit of each link, and zero for none
    slope_scale: Array  #: (..., n, K)
    level_mean: Array  #: (..., n)
    level_sd: Array  #: (..., n)
    left: Array  #: (..., n): the variance that each unit's own regressors leave
    prior: Shrinkage
    intercept: bool
    pooled: bool
    shrink_slopes: bool

    @property
    def noise_rate(self) -> Array:
        """The scale of each error variance's prior."""
        return NOISE_SHARE * self.left

    @property
    def shrunk(self) -> Array:
        """Which entries of each row of shrunken coefficients exist: the links, then perhaps the slopes."""
        links = self.link_scale > 0
        return np.concatenate([links, self.used], axis=-1) if self.shrink_slopes else links

    @property
    def shrunk_scale(self) -> Array:
        """The units of those entries."""
        scale = np.concatenate([self.link_scale, self.slope_scale * self.used], axis=-1)
        return scale if self.shrink_slopes else self.link_scale

    @property
    def posterior_noise_shape(self) -> float:
        """The shape of each error variance's conditional."""
        return NOISE_SHAPE + self.response.shape[-2] / 2

    def equations(self) -> Iterator[Equations]:
        """One batch of regressions for each equation of the system. The last own column is the constant."""
        for g in np.ndindex(self.response.shape[:-2]):
            shared, x = self.shared[g], self.x[g] * self.used[g]
            if self.intercept:
                shared, x = shared - shared.mean(axis=0), x - x.mean(axis=0)
            periods, n, k = x.shape
            slopes = self.slope_scale[g] * (self.used[g] if self.shrink_slopes else WIDE)
            scale = np.column_stack([self.link_scale[g], slopes, self.level_sd[g] * self.intercept])
            shrunk = np.zeros(scale.shape, bool)
            shrunk[:, : self.shrunk.shape[-1]] = self.shrunk[g]
            yield Equations(
                y=np.ascontiguousarray((self.response[g] - self.level_mean[g]).T),
                shared=shared,
                own=np.concatenate([x.transpose(1, 0, 2), np.ones((n, periods, 1))], axis=2),
                scale=scale,
                shrunk=shrunk,
                pooled=np.append(np.full(k, self.pooled), False),
                noise_shape=NOISE_SHAPE,
                noise_rate=self.noise_rate[g],
            )

    def stack(self, parts: list[Array], axis: int = 0) -> Array:
        """Put one array for each equation back on the axis of equations, if there is one."""
        return np.stack(parts, axis) if self.response.ndim == 3 else parts[0]

    def coefficients(self, free: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
        """The links and slopes, from the model's free variables or from draws of them.

        ``free`` holds "links" or "constant" when the user gave those a prior of their own.
        """
        m = self.shared.shape[-1]
        if "links" in free:
            shrunken = free["links"] * (self.link_scale > 0)
        else:
            shrunken = non_centered(free) * self.shrunk_scale
        if self.shrink_slopes:
            return shrunken[..., :m], shrunken[..., m:]
        return shrunken, (free["slope"][..., None, :] if self.pooled else free["slope"]) * self.used

    def constant(
        self, free: Mapping[str, Tensor], links: Tensor, slopes: Tensor, shared: Tensor, x: Tensor
    ) -> Tensor:
        """Each unit's intercept: its level, less the other terms at their means."""
        if "level" not in free:
            return free.get("constant", np.zeros(self.level_mean.shape))
        at_means = (links * shared.mean(axis=-2)[..., None, :]).sum(axis=-1)
        return free["level"] - at_means - (slopes * x.mean(axis=-3)).sum(axis=-1)


def non_centered(free: Mapping[str, Tensor], prefix: str = "") -> Tensor:
    """Rows of shrunken coefficients from their factors."""
    values = free[f"{prefix}z"] * free[f"{prefix}local_scale"]
    return values * free[f"{prefix}global_scale"][..., None] if f"{prefix}global_scale" in free else values


def regression_mean(links: Tensor, slopes: Tensor, constant: Tensor, shared: Tensor, x: Tensor) -> Tensor:
    """The mean of the response, (..., T, n)."""
    return shared @ links.mT + (x * slopes[..., None, :, :]).sum(axis=-1) + constant[..., None, :]


def residual_variance(response: Array, x: Array, used: Array, intercept: bool) -> Array:
    """The error variance (..., n) of each unit's least-squares regression on its own regressors."""
    y, own = np.moveaxis(response, -2, -1)[..., None], np.moveaxis(x, -3, -2) * used[..., None, :]
    if intercept:
        y, own = y - y.mean(axis=-2, keepdims=True), own - own.mean(axis=-2, keepdims=True)
    size = np.linalg.norm(own, axis=-2, keepdims=True)
    own = own / np.where(size > 0, size, 1)
    left = y - own @ (np.linalg.pinv(own) @ y)
    return np.sum(left**2, axis=(-2, -1)) / (y.shape[-2] - intercept - used.sum(axis=-1))


def spread(values: Array, intercept: bool, axis: int) -> Array:
    """The standard deviation over time, or the root mean square when no intercept takes the mean."""
    return values.std(axis=axis) if intercept else np.sqrt(np.mean(values**2, axis=axis))


def make_stage(
    response: Array, shared: Array, x: Array, used: Array, link_scale: Array, **settings: Any
) -> Stage:
    """A stage whose default priors follow the data's location and scale."""
    intercept = settings["intercept"]
    y_sd, x_sd = spread(response, intercept, -2), spread(x, intercept, -3) * used
    ratio_of = y_sd[..., None]
    if settings["pooled"]:
        ratio_of, x_sd = (spread(sd, False, -2)[..., None, :] for sd in (ratio_of, x_sd))
    return Stage(
        response=response,
        shared=shared,
        x=x,
        used=used,
        link_scale=link_scale,
        slope_scale=np.broadcast_to(ratio_of / np.where(x_sd > 0, x_sd, 1), used.shape).copy(),
        level_mean=response.mean(axis=-2) * intercept,
        level_sd=WIDE * y_sd,
        **settings,
    )
