"""The unit and time effects of an error family whose W changes, drawn together.

They are part of the mean, so they reach the errors through a different ``A`` in each period.
"""

import numpy as np
from scipy.sparse import csr_array, diags_array, hstack
from scipy.sparse.linalg import cg

from pymc_sw._typing import Array
from pymc_sw.distributions.dummies import Dummies

#: Of the residual's norm, relative to the start.
_TOLERANCE = 1e-9


class MeanEffects:
    """With D the dummies and H the cells' precisions, the data give them the precision ``(A D)' H (A D)``."""

    def __init__(self, dummies: Dummies, w: csr_array) -> None:
        self.dummies = dummies
        self._own = csr_array(hstack([dummies.unit, dummies.time]))
        self._lagged = csr_array(w @ self._own)
        self._last: tuple[Array, list[csr_array]] | None = None

    def _cross_products(self, weights: Array) -> list[csr_array]:
        """The coefficients of 1, rho and its square. Most models have the same weights in all sweeps."""
        if self._last is None or self._last[0] is not weights:
            scale = diags_array(np.sqrt(weights.T[self.dummies.counted]))
            own, lagged = scale @ self._own, scale @ self._lagged
            mixed = own.T @ lagged
            self._last = weights, [csr_array(m) for m in (own.T @ own, -mixed - mixed.T, lagged.T @ lagged)]
        return self._last[1]

    def draw_change(
        self, e: Array, weights: Array, rho: float, prior: tuple[Array, Array], noise: list[Array]
    ) -> Array:
        """What takes the effects to a draw. The (unit, time) errors ``e`` are kept in step.

        ``prior`` holds each effect's precision, and its mean less the effect. Precisions are relative to the
        errors' common one, and ``noise`` has that variance, for each cell and each effect. Added to the data
        and to the prior, it makes the mode a draw. Beside flat unit effects the time effects' level is free,
        and conjugate gradients then find one of the solutions.
        """
        counted, (precision, pull) = self.dummies.counted, prior
        h = weights.T[counted]
        scores = h * e.T[counted] + np.sqrt(h) * noise[0]
        shift = scores @ self._own - rho * (scores @ self._lagged)
        shift += precision * pull + np.sqrt(precision) * noise[1]
        constant, linear, square = self._cross_products(weights)
        system = constant + rho * linear + rho**2 * square + diags_array(precision)
        jacobi = diags_array(1 / system.diagonal())
        change, failed = cg(system, shift, rtol=_TOLERANCE, maxiter=100 + 20 * len(shift), M=jacobi)
        if failed:
            raise np.linalg.LinAlgError(f"The effects could not be drawn: rho = {rho} is too near a bound.")
        e.T[counted] -= self._own @ change - rho * (self._lagged @ change)
        return change
