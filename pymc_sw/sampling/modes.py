"""The peaks of a density that is cheap to evaluate at many points at once, and has no gradient."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from pymc_sw._typing import Array

#: From one point in each row to their log densities.
Density: TypeAlias = Callable[[Array], Array]

_LENGTHS = np.append(0, 2.0 ** np.arange(-10, 5))
_SCATTER, _TESTED, _MOST_PEAKS = 200, 24, 6


class Peak(NamedTuple):
    """A mode, its log density, and a square root of the inverse curvature there."""

    center: Array
    height: float
    root: Array

    @property
    def log_mass(self) -> float:
        """By Laplace's approximation, up to a constant."""
        return self.height + np.linalg.slogdet(self.root)[1]


def find_peaks(density: Density, starts: Array, spatial: Array, rng: np.random.Generator) -> list[Peak]:
    """The peaks above the ``starts``, and any beyond a valley along the ``spatial`` axes.

    A positive rho on one matrix and a negative rho on another can explain the same data.
    """
    peaks: list[Peak] = []

    def add(found: Peak) -> None:
        if all(np.linalg.norm(np.linalg.solve(p.root, found.center - p.center)) > 2 for p in peaks):
            peaks.append(found)

    for start in np.unique(starts, axis=0):
        add(climb(density, start))
    peaks.sort(key=lambda peak: peak.height)
    points = np.where(spatial, 2 * rng.standard_normal((_SCATTER, spatial.size)), peaks[-1].center)
    heights = density(points)
    best = np.argsort(-heights, kind="stable")[:_TESTED]
    # Scattered points fall far below a narrow peak, so the best of them sets the standard.
    best = best[heights[best] > heights.max() - max(peaks[-1].height - heights.max(), 0) - 10]
    points, heights = points[best], heights[best]
    for _ in range(_MOST_PEAKS):
        if not len(points):
            break
        last = peaks[-1]
        between = last.center + np.linspace(0.1, 0.9, 5)[:, None, None] * (points - last.center)
        lowest = density(between.reshape(-1, spatial.size)).reshape(5, -1).min(0)
        apart = lowest < np.minimum(heights, last.height) - 0.5
        if not apart.any():
            break
        add(climb(density, points[apart][0]))
        points, heights = points[apart][1:], heights[apart][1:]
    most = max(peak.log_mass for peak in peaks)
    return [peak for peak in peaks if peak.log_mass > most - 12]


def climb(density: Density, center: Array) -> Peak:
    """Newton's method on differences along axes that are whitened as it goes, so units do not matter."""
    size = center.size
    axes, (i, j) = np.eye(size), np.triu_indices(size, 1)
    directions = np.vstack([axes, axes[i] + axes[j]])
    root, height = 0.1 * axes, density(center[None])[0]
    if not np.isfinite(height):
        raise ValueError(
            "The model has no density at its initial point. Check its priors with model.debug()."
        )
    for _ in range(100):
        spacing = max(0.3, np.sqrt(1e-8 * abs(height)))  # Differences must stand out from rounding.
        offsets = spacing * directions @ root.T
        up, down = density(center + np.vstack([offsets, -offsets])).reshape(2, -1)
        if not np.isfinite(up + down).all():
            root = root / 4
            continue
        bends = (2 * height - up - down) / spacing**2
        curvature = np.diag(bends[:size])
        curvature[i, j] = curvature[j, i] = (bends[size:] - bends[i] - bends[j]) / 2
        values, vectors = np.linalg.eigh(curvature)
        # Far from the peak, differences can misjudge the curvature by any factor, so axes change by steps.
        values = np.clip(np.abs(values), 1e-2, 1e4)
        root = root @ vectors / np.sqrt(values)
        slope = (up - down)[:size] @ vectors / np.sqrt(values) / (2 * spacing)
        tries = center + _LENGTHS[:, None] * (root @ slope)
        heights = density(tries)
        gain, center, height = heights.max() - height, tries[heights.argmax()], heights.max()
        if height > 1e12:
            raise ValueError(
                "The density grows without bound, so the posterior is improper. Use proper priors."
            )
        if gain < 0.1 and np.abs(np.log(values)).max() < 1.5:
            break
    if np.linalg.norm(root, axis=1).min() < 1e-12 * np.abs(center).max():
        raise ValueError("The density has no smooth peak: it is infinite, or cut off, where it is highest.")
    return Peak(center, float(height), root)
