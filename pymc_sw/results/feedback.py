"""How a change spreads through W and over time. Every effect that the library reports comes from here.

With ``B = inv(I - rho W)``, a change in a regressor moves y by ``S = B (beta I + theta W)`` times it at once.
Where W y lags behind y, the same S is the long-run effect.
"""

from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from pymc_sw._typing import Array
from pymc_sw.distributions.operators import Operator

KINDS = ("direct", "indirect", "total")


class Feedback(NamedTuple):
    """``y[t] = rho W y[t] + sum_l own_lags[l] * y[t - 1 - l] + ...``, for one draw or a batch of them."""

    operator: Operator
    w: Array
    rho: Any
    own_lags: Any = ()

    def responses(
        self, impulse: Array, beta: Any = 1.0, theta: Any = 0.0, horizon: int = 0
    ) -> Iterator[Array]:
        """The change in y at each horizon from 0 on, after each row of ``impulse`` in a regressor.

        The default slopes make it an impulse to the errors.
        """
        solve = self.operator.solver(self.rho, self.w) if horizon else self._solve
        current = solve(beta * impulse + self.operator.lag(self.w, theta * impulse))
        past = deque[Array](maxlen=len(self.own_lags))
        for _ in range(horizon):
            yield current
            past.appendleft(current)
            current = solve(sum(map(np.multiply, self.own_lags, past), np.zeros_like(current)))
        yield current

    def _solve(self, values: Array) -> Array:
        return self.operator.solve(self.rho, self.w, values) if np.any(self.rho) else values


def average_effects(multipliers: Any, beta: Any, theta: Any) -> dict[str, Any]:
    """The mean diagonal entry and column sum of S, as arrays or tensors, without forming it.

    The first axis of ``multipliers`` holds the operator's four: those of B and of B W.
    """
    direct = beta * multipliers[0] + theta * multipliers[1]
    total = beta * multipliers[2] + theta * multipliers[3]
    return dict(zip(KINDS, (direct, total - direct, total), strict=True))
