"""What every log-determinant method provides."""

from typing import Protocol

from pymc_sw._typing import Array


class Evaluator(Protocol):
    """log|I - rho W(gamma)| and its relatives. The caller keeps rho in range."""

    def values(self, rho: Array, gamma: Array) -> Array:
        """The log-determinant at each rho, for one gamma."""

    def pairs(self, rho: Array, gamma: Array) -> Array:
        """The log-determinant at each rho, with its own row of gamma."""

    def gradient(self, rho: float, gamma: Array) -> tuple[float, float, Array]:
        """The log-determinant and its derivatives in rho and gamma."""

    def slope(self, rho: float, gamma: Array) -> float:
        """The derivative in rho, which is -tr(BW) with B = (I - rho W)^-1."""

    def total(self, rho: float, gamma: Array) -> float:
        """1'BW1 / n."""
