"""A Gaussian start for variational inference: a mode, and the curvature around it."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.optimize import minimize

from pymc_sw._typing import Array

#: The log density and its gradient.
Density: TypeAlias = Callable[[Array], tuple[float, Array]]

#: Up to this many parameters the start has a full covariance; up to ten times as many, measured scales.
MAX_DENSE = 400


class Frame(NamedTuple):
    """The map ``center + scale @ u`` from standard normal ``u``. A vector ``scale`` is a diagonal."""

    center: Array
    scale: Array

    def __call__(self, u: Array) -> Array:
        return self.center + (u @ self.scale.T if self.scale.ndim == 2 else u * self.scale)

    @property
    def log_volume(self) -> float:
        """The logarithm of the map's Jacobian."""
        return np.linalg.slogdet(self.scale)[1] if self.scale.ndim == 2 else np.log(self.scale).sum()

    def then(self, inner: "Frame") -> "Frame":
        """The map ``self(inner(u))``. A dense ``inner`` needs a dense ``self``."""
        scale = self.scale @ inner.scale if inner.scale.ndim == 2 else self.scale * inner.scale
        return Frame(self(inner.center), scale)


def find_start(density: Density, point: Array, rng: np.random.Generator) -> Frame:
    """The Laplace approximation, or the scales at ``point`` if those have the higher evidence bound.

    They have when the mode lies in the neck of a funnel. Searching and rescaling alternate, because a search
    stalls while the parameters' scales differ by orders of magnitude.
    """
    with np.errstate(all="ignore"):
        scales = _axis_scales(density, point)
        frame = Frame(point, np.diag(scales) if len(point) <= MAX_DENSE else scales)
        frames = [frame]
        for _ in range(6):
            mode, moved = _climb(density, frame)
            if frame.scale.ndim == 2:
                frame = _whiten(density, Frame(mode, np.diag(_axis_scales(density, mode))))
                frame = _whiten(density, frame)
            else:
                frame = Frame(mode, _axis_scales(density, mode))
            frames.append(frame)
            if moved < 0.1:
                break
        noise = rng.standard_normal((20, len(point)))
        # Among equals the last is taken: it is the most refined.
        return max(reversed(frames), key=lambda candidate: _bound(density, candidate, noise))


def _bound(density: Density, frame: Frame, noise: Array) -> float:
    values = np.nan_to_num([density(x)[0] for x in frame(noise)], nan=-np.inf)
    return float(np.median(values) + frame.log_volume)


def _axis_scales(density: Density, point: Array) -> Array:
    """For each parameter, about the step at which the second difference of the log density is -1."""
    scales = np.full(len(point), 0.1)
    if len(point) > 10 * MAX_DENSE:
        return scales
    top = density(point)[0]
    for j in range(len(point)):
        step, limit = np.zeros(len(point)), 100.0
        too_short = None
        for _ in range(20):
            step[j] = scales[j]
            drop = abs(2 * top - density(point + step)[0] - density(point - step)[0])
            if 0.5 < drop < 2:
                break
            if too_short not in (None, drop < 1):  # It overshot, so take smaller strides.
                limit = np.sqrt(limit)
            too_short = drop < 1
            scales[j] *= np.clip(np.nan_to_num(np.float64(drop) ** -0.5), 1 / limit, limit)
    return scales


def _climb(density: Density, frame: Frame) -> tuple[Array, float]:
    """A mode, and the rise in log density on the way there."""
    start = density(frame.center)[0]

    def loss(u: Array) -> tuple[float, Array]:
        value, gradient = density(frame(u))
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            return 1.0 + u @ u, 2 * u  # Worse than the start, and pointing back to it.
        return start - value, -(gradient @ frame.scale if frame.scale.ndim == 2 else gradient * frame.scale)

    best = minimize(loss, np.zeros(len(frame.center)), jac=True, method="L-BFGS-B", options={"maxiter": 300})
    return frame(best.x), -best.fun


def _whiten(density: Density, frame: Frame) -> Frame:
    """Rescale by the Hessian. Differences of gradients serve, since not every op has second derivatives."""
    steps = frame.scale.T / 10
    differences = np.array([density(frame.center - s)[1] - density(frame.center + s)[1] for s in steps])
    curvature = 5 * differences @ frame.scale
    if not np.isfinite(curvature).all():
        return frame
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    scales = np.where(values > 0, np.maximum(values, 1e-6) ** -0.5, 1.0)
    return Frame(frame.center, frame.scale @ (vectors * scales) @ vectors.T)
