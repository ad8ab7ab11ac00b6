"""Metropolis moves for a scalar that is confined, for the length of one draw, to a lattice of values."""

import math
from typing import NamedTuple

import numpy as np

from pymc_sw._typing import Array
from pymc_sw.kernels.base import leaf

_STRIDE = 8.0  # the typical length of a random-walk proposal, in lattice points
_MIRROR = 0.5  # how far a Gaussian proposal overshoots the mean, which speeds up a slow drift


class Lattice(NamedTuple):
    """For each replica, the values that a scalar may take for now, with their exact log prior.

    The caller lays the points evenly through the current value at a random offset and spacing, so any
    prior is sampled exactly without being called from compiled code. A single point holds the scalar.
    """

    values: Array  # (replica, point)
    log_prior: Array  # (replica, point)
    position: Array  # (replica,)
    tally: Array  # random-walk proposals accepted, and made


@leaf
def walk(lattice: Lattice, r: int, heat: float, rng: np.random.Generator) -> int:
    """A symmetric proposal."""
    length = _STRIDE * rng.standard_normal() / np.sqrt(heat)
    lattice.tally[1] += 1
    return lattice.position[r] + int(length + np.copysign(1.0, length))


@leaf
def holds(lattice: Lattice, r: int, position: int) -> bool:
    return 0 <= position < lattice.values.shape[1] and lattice.log_prior[r, position] > -np.inf


@leaf
def accept(lattice: Lattice, r: int, position: int, gain: float, rng: np.random.Generator) -> bool:
    """The Metropolis test, given the log ratio of everything but the prior."""
    gain += lattice.log_prior[r, position] - lattice.log_prior[r, lattice.position[r]]
    if not gain + rng.standard_exponential() > 0:
        return False
    lattice.position[r] = position
    return True


@leaf
def gaussian_from(position: int, below: float, at: float, above: float) -> tuple[float, float]:
    """A proposal's centre and sd, from the log density at three points in a row; sd 0 for none."""
    curvature = 2 * at - below - above
    if not 1e-6 < curvature < 1e6:
        return 0.0, 0.0
    return position + (1 + _MIRROR) * (above - below) / (2 * curvature), np.sqrt((1 - _MIRROR**2) / curvature)


@leaf
def log_rounded(position: int, centre: float, sd: float) -> float:
    """The log probability, up to a constant, that a Gaussian draw rounds to ``position``."""
    if sd == 0:
        return -np.inf
    distance, width = abs(position - centre), sd * np.sqrt(2.0)
    return np.log(math.erfc((distance - 0.5) / width) - math.erfc((distance + 0.5) / width))
