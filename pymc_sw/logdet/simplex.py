"""Smooth interpolation of a vector-valued function of gamma from its values at fixed points."""

import math
from itertools import combinations, combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from pymc_sw._jit import leaf
from pymc_sw._typing import Array

#: Steps along an edge of the lattice by the number of matrices: in general, and when points are costly.
_STEPS = {1: (1, 1), 2: (16, 12), 3: (10, 8), 4: (8, 5), 5: (6, 4), 6: (5, 4)}
#: Scattered points: over a simplex too large for a lattice, and toward each corner.
_SCATTERED, _NEAR_CORNER = 260, 25
#: The interpolation coordinate is log((gamma + _BELOW) / (_ABOVE - gamma)) / 3. It stretches the corners,
#: where the series in rho converge slowest and the function bends most.
_BELOW, _ABOVE = 0.3, 1.1


def design(size: int, costly: bool) -> Array:
    """Points of the simplex: a lattice crowded toward the boundary (or only its edges), and a scatter."""
    steps = _STEPS[size][costly] if size in _STEPS else 4
    faces = [range(size)] if size in _STEPS else combinations(range(size), 2)
    counts = [np.bincount(c, minlength=size) for f in faces for c in combinations_with_replacement(f, steps)]
    points = np.sin(np.unique(counts, axis=0) / steps * np.pi / 2) ** 2
    points /= points.sum(axis=1, keepdims=True)
    rng = np.random.default_rng(0)
    scatter = rng.dirichlet(np.full(size, 2.5 / size), 0 if size in _STEPS else _SCATTERED)
    if size > 4 and not costly:
        corners = np.tile(np.eye(size), (_NEAR_CORNER, 1))
        pull = rng.uniform(0.4, 0.97, (len(corners), 1))
        inner = rng.dirichlet(np.full(size, 0.3), len(corners))
        scatter = np.vstack([scatter, pull * corners + (1 - pull) * inner])
    for point in scatter:
        if np.linalg.norm(_warp(points) - _warp(point), axis=1).min() > 0.05:
            points = np.vstack([points, point])
    return points


def _warp(gamma: Array) -> Array:
    return np.log((gamma + _BELOW) / (_ABOVE - gamma)) / 3


class Spline(NamedTuple):
    """A quintic polyharmonic spline, plus a quadratic, plus a linear term in some covariates.

    Its value is ``weights @ terms``: one term for each centre, then the covariates, then the products of
    pairs from (z, 1), where z is the warped gamma.
    """

    #: One column a centre.
    centers: Array
    #: The squared distance from each centre to the face that is in use.
    offsets: Array
    weights: Array

    @classmethod
    def fit(cls, points: Array, covariates: Array, values: Array) -> "Spline":
        z = _warp(points)
        padded = np.column_stack([z, np.ones(len(z))])
        drift = np.column_stack([covariates, np.einsum("ja,jb->jab", padded, padded).reshape(len(z), -1)])
        # The ridge picks one solution where the drift terms are collinear; the values are still met exactly.
        system = np.block([[-(cdist(z, z) ** 5), drift], [drift.T, -1e-7 * np.eye(drift.shape[1])]])
        weights = np.linalg.solve(system, np.vstack([values, np.zeros((drift.shape[1], values.shape[1]))]))
        return cls(np.ascontiguousarray(z.T), np.zeros(len(z)), np.ascontiguousarray(weights.T))

    def restrict(self, indices: Array) -> "Spline":
        """The same function on the face where only ``indices`` have weight."""
        size, zero = len(self.centers), _warp(np.zeros(1))
        absent = np.setdiff1d(np.arange(size), indices)
        offsets = self.offsets + ((self.centers[absent] - zero) ** 2).sum(axis=0)
        embed = np.eye(size + 1)[:, [*indices, size]]
        embed[absent, -1] = zero
        other, quadratic = np.hsplit(self.weights, [self.weights.shape[1] - (size + 1) ** 2])
        return Spline(self.centers[indices], offsets, np.hstack([other, quadratic @ np.kron(embed, embed)]))


@leaf
def fill_terms(spline: Spline, gamma: Array, covariates: Array, terms: Array) -> None:
    """Write the terms that the spline's weights multiply."""
    count, side = spline.offsets.size, gamma.size + 1
    products = terms[count + covariates.size :]
    z = products[-side:]  # The last products are those with 1.
    z[-1] = 1.0
    for j in range(count):
        terms[j] = spline.offsets[j]
    for a in range(gamma.size):
        z[a] = own = math.log((gamma[a] + _BELOW) / (_ABOVE - gamma[a])) / 3
        for j in range(count):
            terms[j] += (own - spline.centers[a, j]) * (own - spline.centers[a, j])
    for j in range(count):
        terms[j] *= -terms[j] * math.sqrt(terms[j])
    for j in range(covariates.size):
        terms[count + j] = covariates[j]
    for a in range(gamma.size):
        for b in range(side):
            products[a * side + b] = z[a] * z[b]
