"""The equation that turns a mean and a disturbance into y. It shares no code with the likelihood."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array, eye_array
from scipy.sparse.linalg import LinearOperator, eigs, splu

from pymc_sw._typing import Array

#: Periods that are run and discarded for each period of ``time_lag``, so that the data hide their start.
_BURN_IN = 100
#: A dynamic model runs until this share of its start is left, but for no more than this many periods.
_LEFT_OF_START, _LONGEST_BURN_IN = 1e-3, 1000
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Equation:
    """``y[t] = rho W y[t - time_lag] + phi y[t-1] + eta W y[t-1] + mean[t] + u[t]``.

    With ``error``, rho multiplies ``W u[t]`` instead.
    """

    w: csr_array
    rho: float
    error: bool
    phi: float = 0.0
    eta: float = 0.0
    time_lag: int = 0

    @property
    def rho_on_y(self) -> float:
        return 0.0 if self.error else self.rho

    def burn_in(self) -> int:
        """How many periods to discard. An unstable equation is refused."""
        self._check_rho()
        persistence = self._persistence() if self.phi or self.eta else 0.0
        if persistence >= 1 - _ROUNDING:
            raise ValueError(
                f"phi={self.phi} and eta={self.eta} make the model unstable with rho={self.rho}: a shock is "
                f"multiplied by {persistence:.4g} in each period. Use smaller values."
            )
        if not persistence:
            return _BURN_IN * self.time_lag
        return min(int(np.ceil(np.log(_LEFT_OF_START) / np.log(persistence))), _LONGEST_BURN_IN)

    def run(self, mean: Array, disturbance: Array, lasting: Array) -> Array:
        """y as (time, unit). It starts from the level at which the ``lasting`` part of the mean holds it."""
        w, rho, lag = self.w, self.rho, self.time_lag
        spread = _factor(w, rho).solve
        if lag:
            y = mean + disturbance
            y[:lag] += rho * (w @ spread(lasting))
            for t in range(lag, len(y)):
                y[t] += rho * (w @ y[t - lag])
            return y
        y = mean + spread(disturbance.T).T if self.error else spread((mean + disturbance).T).T
        if self.phi or self.eta:
            previous = _factor(w, self._long_run_rho).solve(lasting) / (1 - self.phi)
            carry = self._transition()
            for current in y:
                current += carry(previous)
                previous = current
        return y

    def multipliers(self, long_run: bool) -> Array:
        """``tr(B)``, ``tr(BW)``, ``sum(B)`` and ``sum(BW)``, each over n.

        B is the inverse of ``I - rho W``, or in the long run of ``(1 - phi) I - (rho + eta) W``.
        """
        w, n = self.w, self.w.shape[0]
        rho, scale = (self._long_run_rho, 1 - self.phi) if long_run else (self.rho_on_y, 1.0)
        # tr(A⁻¹W) = -d log|A| / d rho, and a complex step gives that derivative to machine precision.
        step = 1e-30
        lu = _factor(w, rho + step * 1j)
        pivots = lu.U.diagonal()
        trace = -np.sum(pivots.imag / pivots.real) / step / n
        spread = lu.solve(w.sum(axis=1).astype(complex)).real.mean()
        return np.array([1 + rho * trace, trace, 1 + rho * spread, spread]) / scale  # A⁻¹ = I + rho A⁻¹W

    @property
    def _long_run_rho(self) -> float:
        return (self.rho_on_y + self.eta) / (1 - self.phi)

    @property
    def _largest_row_sum(self) -> float:
        """It bounds the moduli of W's eigenvalues."""
        return float(self.w.sum(axis=1).max())

    def _transition(self) -> LinearOperator:
        """What y[t-1] adds to y[t]."""
        spread = _factor(self.w, self.rho_on_y).solve
        return LinearOperator(self.w.shape, lambda y: spread(self.phi * y + self.eta * (self.w @ y)))

    def _persistence(self) -> float:
        """The spectral radius of the transition, or a bound on it if that is below 1."""
        ends = self._largest_row_sum * np.array([-1, 1])
        gains, limits = np.abs(self.phi + self.eta * ends), 1 - self.rho_on_y * ends
        if (gains < limits - _ROUNDING).all():  # on a disc, |phi + eta w| / |1 - rho w| peaks at a real end
            return float((gains / limits).max())
        return _radius(self._transition())

    def _check_rho(self) -> None:
        if abs(self.rho) * self._largest_row_sum < 1 - _ROUNDING:
            return
        if abs(self.rho) * (radius := _radius(self.w)) >= 1 - _ROUNDING:
            raise ValueError(
                f"rho={self.rho} makes the model unstable: this W needs |rho| < {1 / radius:.4g}. Use a "
                "smaller rho."
            )


def _factor(w: csr_array, rho: complex) -> Any:
    """The sparse LU factors of A = I - rho W."""
    return splu((eye_array(w.shape[0]) - rho * w).tocsc())


def _radius(matrix: csr_array | LinearOperator) -> float:
    n = matrix.shape[0]
    if n <= 500:
        return float(np.abs(np.linalg.eigvals(matrix @ np.eye(n))).max())
    return float(np.abs(eigs(matrix, k=1, v0=np.linspace(1, 2, n), tol=1e-10)[0]).max())
