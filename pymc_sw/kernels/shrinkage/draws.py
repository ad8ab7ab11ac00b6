"""Draws of a stage's free variables, under their names in the model: by Gibbs, or from a closed-form fit."""

from collections.abc import Sequence

import numpy as np

from pymc_sw._typing import Array, Point
from pymc_sw.kernels.shrinkage.cavi import Approximation
from pymc_sw.kernels.shrinkage.equations import Equations, Gaussian
from pymc_sw.kernels.shrinkage.joint import JointApproximation
from pymc_sw.kernels.shrinkage.priors import Horseshoe, Scales, Shrinkage
from pymc_sw.kernels.shrinkage.stage import Stage
from pymc_sw.kernels.shrinkage.wishart import pair_scale


def _non_centered(
    prior: Shrinkage, values: Array, scales: Scales, mask: Array, rng: np.random.Generator | None
) -> Point:
    """Entries that do not exist are variables all the same, and keep their prior."""
    z = values / scales.local
    z /= scales.overall
    if rng is not None:
        z[..., ~mask] = prior.draw_z(rng, z[..., ~mask].shape)
    point = {"z": z, "local_scale": scales.local}
    return point | {"global_scale": scales.overall[..., 0]} if isinstance(prior, Horseshoe) else point


def _standardize(stage: Stage, coefficients: Array) -> Array:
    scale = stage.shrunk_scale
    return coefficients[..., : scale.shape[-1]] / np.where(scale > 0, scale, np.inf)


def _unshrunken(stage: Stage, coefficients: Array) -> Point:
    point, slope = {}, coefficients[..., stage.shared.shape[-1] : -1]
    if not stage.shrink_slopes:
        point["slope"] = slope[..., 0, :] if stage.pooled else slope
    if stage.intercept:
        point["level"] = coefficients[..., -1] + stage.level_mean
    return {name: values.copy() for name, values in point.items()}


def _point(stage: Stage, coefficients: Array, scales: Scales, rng: np.random.Generator | None) -> Point:
    """Every free variable but the errors' own."""
    shrunken = _non_centered(stage.prior, _standardize(stage, coefficients), scales, stage.shrunk, rng)
    return shrunken | _unshrunken(stage, coefficients)


def gibbs_update(
    rng: np.random.Generator, stage: Stage, batches: Sequence[Equations], point: Point, sweeps: int
) -> Point:
    """Gibbs sweeps over all coefficients at once, the scales and the error variances."""
    prior, mask, sigma2 = stage.prior, stage.shrunk, point["sigma2"]
    scales = Scales(point["local_scale"], point.get("global_scale", np.ones(sigma2.shape))[..., None])
    values = point["z"] * scales.local * scales.overall
    for _ in range(sweeps):
        factors, drawn, rates = prior.draw_variance(rng, values, scales), [], []
        for g, equations in zip(np.ndindex(sigma2.shape[:-1]), batches, strict=True):
            variance = equations.scale**2
            variance[:, : mask.shape[-1]] *= factors[g]
            drawn.append(Gaussian(equations, variance, 1 / sigma2[g]).draw(rng, 1)[0])
            errors = equations.y - equations.predict(drawn[-1])
            rates.append(equations.noise_rate + np.sum(errors**2, axis=1) / 2)
        coefficients = stage.stack(drawn)
        sigma2 = stage.stack(rates) / rng.standard_gamma(stage.posterior_noise_shape, sigma2.shape)
        values = _standardize(stage, coefficients)
        scales = prior.draw_scales(rng, values, mask, scales)
    return _point(stage, coefficients, scales, rng) | {"sigma2": sigma2}


def _scales(stage: Stage, fits: Sequence[Approximation]) -> Scales:
    precision = stage.stack([fit.precision[:, : stage.shrunk.shape[-1]] for fit in fits])
    return stage.prior.scales_near(precision, stage.stack([fit.overall for fit in fits]))


def variational_draws(
    rng: np.random.Generator, stage: Stage, fits: Sequence[Approximation], size: int
) -> Point:
    """Draws of the coefficients and variances from their factors, and of scales given those coefficients."""
    gaussians, near = [fit.gaussian() for fit in fits], _scales(stage, fits)
    rate = stage.posterior_noise_shape / stage.stack([fit.weight for fit in fits])
    # After a joint fit, the means also answer to the other equations' errors.
    offset = stage.stack([fit.mean - gaussian.mean() for fit, gaussian in zip(fits, gaussians, strict=True)])
    point: Point = {}
    chunk = max(1, 2**17 // stage.shrunk.size)  # Small pieces stay in the cache and keep the peak memory low.
    for start in range(0, size, chunk):
        count = min(chunk, size - start)
        coefficients = stage.stack([gaussian.draw(rng, count) for gaussian in gaussians], axis=1) + offset
        scales = stage.prior.draw_scales(rng, _standardize(stage, coefficients), stage.shrunk, near)
        piece = _point(stage, coefficients, scales, rng)
        point = point or {name: np.empty((size, *array.shape[1:])) for name, array in piece.items()}
        for name, array in piece.items():
            point[name][start : start + count] = array
    return point | {"sigma2": rate / rng.standard_gamma(stage.posterior_noise_shape, (size, *rate.shape))}


def precision_draws(rng: np.random.Generator, prior: Shrinkage, fit: JointApproximation, size: int) -> Point:
    """Draws of the variables that make up the error precision matrix of a joint first stage."""
    n = len(fit.mean)
    # Bartlett's decomposition of a Wishart matrix.
    factor = np.tril(rng.standard_normal((size, n, n)), -1)
    np.einsum("sii->si", factor)[:] = np.sqrt(rng.chisquare(fit.dof - np.arange(n), (size, n)))
    factor = np.linalg.cholesky(fit.mean / fit.dof) @ factor
    omega = factor @ factor.mT
    values = omega[:, *np.triu_indices(n, 1)] / pair_scale(n)
    mask = np.ones(values.shape[1], bool)
    scales = prior.draw_scales(rng, values, mask, prior.scales_near(fit.pairs[:-1], fit.pairs[-1:]))
    point = _non_centered(prior, values, scales, mask, rng) | {"diagonal": np.einsum("sii->si", omega)}
    return {f"precision_{name}": array for name, array in point.items()}


def point_at_mean(stage: Stage, fits: Sequence[Approximation]) -> tuple[Point, dict[str, Array | float]]:
    """The centre of a closed-form fit, and the sd of its slopes and levels."""
    scales, mask = _scales(stage, fits), stage.shrunk
    scales = Scales(np.where(mask, scales.local, np.median(scales.local[mask])), scales.overall)
    mean = stage.stack([fit.mean for fit in fits])
    sd = np.sqrt(stage.stack([fit.gaussian().spread()[0] for fit in fits]))
    center = _point(stage, mean, scales, None)
    center["sigma2"] = 1 / stage.stack([fit.weight for fit in fits])
    return center, {**_unshrunken(stage, sd), "level": sd[..., -1]}
