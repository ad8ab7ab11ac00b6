"""Whether feedback through a matrix dies out."""

import numpy as np

from pymc_sw._typing import Array
from pymc_sw.inputs.messages import warn


def is_stable(matrix: Array) -> bool:
    """Whether all eigenvalues lie inside the unit circle, which also makes ``I - matrix`` invertible.

    For any power, |trace| / n <= radius**power <= norm. A few squarings nearly always decide, at a small
    part of the cost of the eigenvalues.
    """
    power = matrix
    for _ in range(12):
        norm = np.linalg.norm(power)
        if norm < 1:
            return True
        if abs(power.trace()) >= len(matrix):
            return False
        if norm > 1e50:
            break
        power = power @ power
    return bool(np.abs(np.linalg.eigvals(matrix)).max() < 1)


def warn_unstable(stable: Array, subject: str, consequence: str) -> None:
    """Say how many draws are not stable, if any are not."""
    if not stable.all():
        warn(
            f"{subject} is not stable in {np.sum(~stable):,} of {stable.size:,} draws: an eigenvalue lies on "
            f"or outside the unit circle, so feedback does not die out. {consequence}"
        )


def stable_draws(links: Array, consequence: str) -> Array:
    """Which draws of Lambda are stable, with a warning unless all are."""
    stable = np.array([is_stable(matrix) for matrix in links])
    warn_unstable(stable, "Lambda", consequence)
    return stable
