"""How a change spreads through W and over time. Every effect that the library reports comes from here.

With ``B = inv(I - rho W)``, a change in a regressor moves y by ``S = B (beta I + theta W)`` times it at once.
Where W y lags behind y, the same S is the long-run effect. In a dynamic model each period hands
``B (phi I + eta W)`` times its change on to the next.
"""

from collections import deque
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from pymc_sw._typing import Array
from pymc_sw.distributions.operators import Operator

KINDS: tuple[str, ...] = ("direct", "indirect", "total")
LONG_KINDS = tuple(f"{kind}_long" for kind in KINDS)


class Feedback(NamedTuple):
    """``y[t] = rho W y[t] + sum_l (own_lags[l] I + neighbor_lags[l] W) y[t - 1 - l] + ...``.

    The fields are those of one draw, or of a batch.
    """

    operator: Operator
    w: Array
    rho: Any
    own_lags: Any = ()
    neighbor_lags: Any = ()

    def responses(self, impulse: Array, horizon: int = 0) -> Iterator[Array]:
        """The change in y at each horizon from 0 on, after each row of ``impulse`` is added just once."""
        solve = self._solver(repeated=horizon > 0)
        current = solve(impulse)
        past = deque[Array](maxlen=max(len(self.own_lags), len(self.neighbor_lags), 1))
        for _ in range(horizon):
            yield current
            past.appendleft(current)
            carried = _weighted(self.own_lags, past)
            if len(self.neighbor_lags):
                carried = carried + self.operator.lag(self.w, _weighted(self.neighbor_lags, past))
            current = solve(carried)
        yield current

    def limit(self, impulse: Array) -> Array:
        """Where y settles if ``impulse`` is added in every period."""
        rho, scale = long_run(self.rho, sum(self.own_lags), sum(self.neighbor_lags))
        return next(Feedback(self.operator, self.w, rho).responses(impulse)) * scale

    def _solver(self, repeated: bool) -> Callable[[Array], Array]:
        if not np.any(self.rho):
            return np.asarray
        if repeated:
            return self.operator.solver(self.rho, self.w)
        return lambda values: self.operator.solve(self.rho, self.w, values)


def _weighted(coefficients: Any, past: deque[Array]) -> Array:
    return sum(map(np.multiply, coefficients, past), np.zeros_like(past[0]))


def long_run(rho: Any, phi: Any, eta: Any) -> tuple[Any, Any]:
    """The r and c for which ``inv((1 - phi) I - (rho + eta) W)`` is ``c inv(I - r W)``."""
    return (rho + eta) / (1 - phi), 1 / (1 - phi)


def average_effects(
    multipliers: Any, beta: Any, theta: Any, names: tuple[str, ...] = KINDS
) -> dict[str, Any]:
    """The mean diagonal entry and column sum of S, as arrays or tensors, without forming it.

    The first axis of ``multipliers`` holds the operator's four: those of B and of B W.
    """
    direct = beta * multipliers[0] + theta * multipliers[1]
    total = beta * multipliers[2] + theta * multipliers[3]
    return dict(zip(names, (direct, total - direct, total), strict=True))
