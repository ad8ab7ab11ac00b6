"""Terms of the log density that remove the bias from flat effects, whose number grows with the data.

The effects take some directions out of the residuals, which leaves the score of rho, phi and eta with a mean
that is not zero. Each term's gradient is minus that mean. Below, ``A = I - rho W``.
"""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_sw._typing import Array, Tensor
from pymc_sw.distributions.changing import ChangingW
from pymc_sw.distributions.dummies import Dummies
from pymc_sw.distributions.operators import Operator, SparseW
from pymc_sw.distributions.ops import Numeric, call
from pymc_sw.logdet.projected import tabulate_projected
from pymc_sw.logdet.quadrature import Rule, polynomial_traces
from pymc_sw.logdet.surface import Surface

#: The step of the central differences in the shares.
_STEP = 1e-4
#: The table of the grouped term is used down to this multiple of rho's lower default bound.
_TABLE_END = 0.95


class _Term:
    """A term with ``log_density`` and ``gradient``, both of some scalars and then the shares ``w``."""

    def log_density_pullback(self, cotangent: Tensor, *inputs: Tensor) -> list[Tensor]:
        slopes = Numeric(self, "gradient", tuple(("float64", x.type.shape) for x in inputs))(*inputs)
        return [cotangent * slope for slope in slopes]


def _slopes_in_shares(term: Callable[[Array], float], w: Array) -> Array:
    """Central differences. As for the log-determinant, only those along the simplex have a meaning."""
    if w.size == 1:
        return np.zeros(1)
    return np.array([term(w + step) - term(w - step) for step in _STEP * np.eye(w.size)]) / (2 * _STEP)


class ShortPanel(_Term):
    """For flat unit effects in a dynamic panel: the sum of ``(T - t) / (t T) tr(B^t)`` over 0 < t < T.

    ``B = inv(A) (phi I + eta W)``, and T is ``periods``, without the initial one. The dynamics must be
    stable at plus and minus W's spectral radius. Where W is not given, ``tr(B^t)`` is taken as ``n phi^t``.

    Time effects take their directions out of the trace. ``time_groups`` is each unit's group number, which
    gives that part exactly. Or it is the number of groups, 0 without time effects: the first then counts as
    the eigenvalue 1 of a stochastic W, and each other as the eigenvalue 0.
    """

    def __init__(self, operator: Operator, n: int, periods: int, time_groups: int | Array) -> None:
        given = operator.candidates if isinstance(operator, SparseW) else None
        self._candidates = given if given and any(w.nnz for w in given.matrices) else None
        self._groups = np.asarray(time_groups) if np.ndim(time_groups) else None
        count = int(np.max(time_groups)) + (self._groups is not None)
        if self._candidates:
            ones = min(count, int(operator.stochastic))
            self._counted = Rule(np.array([ones, 0.0]), -np.array([ones, count - ones], float))
        else:
            self._counted = Rule(np.zeros(1), np.array([n - count], float))
        # The coefficients of g(z) = sum_t (T - t) / (t T) z^t, padded with zeros for the kernel.
        t = np.arange(1, periods)
        self._g = np.zeros(periods + -periods % 4)
        self._g[t] = (periods - t) / (t * periods)
        self._last: tuple[bytes, list[Rule]] | None = None

    def log_density(self, rho: Any, phi: Any, eta: Any, w: Array) -> Any:
        """The term at floats or arrays that broadcast, for the shares of one draw."""
        shape = np.broadcast(rho, phi, eta).shape
        points = np.empty((*shape, 3))
        points[..., 0], points[..., 1], points[..., 2] = rho, phi, eta
        values = _traces(self._g, points.reshape(-1, 3), self._kept_rules(w))
        return values.reshape(shape) if shape else float(values[0])

    def gradient(self, rho: float, phi: float, eta: float, w: Array) -> tuple[float, float, float, Array]:
        """B has the eigenvalues z = (phi + eta x) / (1 - rho x), of slopes (z x, 1, x) / (1 - rho x)."""
        point, rules = np.array([[rho, phi, eta]], float), self._kept_rules(w)
        z_times_slope = self._g * np.arange(self._g.size)
        slope = np.append(z_times_slope[1:], 0.0)
        own = [Rule(x, weights / (1 - float(rho) * x)) for x, weights in rules]
        lagged = [Rule(x, weights * x) for x, weights in own]
        return (
            _traces(z_times_slope, point, lagged).item(),
            _traces(slope, point, own).item(),
            _traces(slope, point, lagged).item(),
            _slopes_in_shares(lambda shares: _traces(self._g, point, self._rules(shares)).item(), w),
        )

    def symbolic(self, rho: Tensor, phi: Tensor, eta: Tensor, w: Tensor) -> Tensor:
        return call(self, "log_density", rho, phi, eta, w if self._candidates else pt.ones(1))

    def _kept_rules(self, w: Array) -> list[Rule]:
        if self._candidates is None:
            return [self._counted]
        w, last = np.array(w, float), self._last
        if last is None or last[0] != w.tobytes():
            last = self._last = w.tobytes(), self._rules(w)
        return last[1]

    def _rules(self, w: Array) -> list[Rule]:
        """For the trace of a function of W, less the part that the time effects take."""
        if self._candidates is None or not np.isfinite(w).all():  # as on a divergent trajectory
            return [self._counted]
        real, *others = self._candidates.rules(w)
        nodes, weights = self._counted
        if self._groups is not None:
            nodes, taken = self._candidates.grouped_rule(self._groups, w)
            weights = -taken
        return [Rule(np.append(real.nodes, nodes), np.append(real.weights, weights)), *others]


class ShortSpells(ShortPanel):
    """The same for unequal spells and a W that changes. ``groups`` is None without time effects.

    A unit's effect takes ``1 / T_i`` of each of its T_i errors, and an error reaches the unit's own y of t
    periods later in the spell through a diagonal entry of a product of t matrices B. So ``(T - t) / T``
    becomes the mean over units of their number of such pairs over T_i. That entry is taken to be the mean
    one of ``B^t`` over all cells, which is exact without W, and for a balanced panel with one W.
    """

    def __init__(self, operator: ChangingW, groups: Array | None) -> None:
        counted = operator.counted
        (periods, n), (t, i) = counted.shape, np.nonzero(counted)
        count = 0 if groups is None else int(groups.max()) + 1
        super().__init__(operator, n, periods, count)
        self._cell_groups = (
            None if groups is None else np.unique(t * count + groups[i], return_inverse=True)[1]
        )
        self._scale, self._periods = n / len(t), periods
        unbroken, shares = counted, 1 / np.maximum(counted.sum(0), 1)
        for distance in range(1, periods):
            unbroken = unbroken[:-1] & counted[distance:]
            self._g[distance] = unbroken.sum(0) @ shares / (n * distance)

    def _rules(self, w: Array) -> list[Rule]:
        assert self._candidates is not None
        rules = [Rule(nodes, self._scale * weights) for nodes, weights in self._candidates.rules(w)]
        if self._cell_groups is None:
            return rules
        nodes, taken = self._candidates.grouped_rule(self._cell_groups, w)
        return [*rules, Rule(nodes, -taken / self._periods)]


def _traces(coefficients: Array, points: Array, rules: list[Rule]) -> Array:
    first, *others = (polynomial_traces(coefficients, points, *rule) for rule in rules)
    return sum(others, first)


class GroupedTimeEffects(_Term):
    """For one period's flat effects of groups in a lag model: ``-tr(P log A)``, P projecting on the groups.

    Its slope in rho is ``tr(P W inv(A))``. With G groups and a stochastic W that links only within them, it
    is ``-G log(1 - rho)``. From near rho's lower default bound it continues downward in that form.
    """

    def __init__(self, operator: SparseW, groups: Array) -> None:
        self._candidates, self._groups = operator.candidates, np.asarray(groups)

    @cached_property
    def _surface(self) -> Surface:
        return self._candidates.grouped(self._groups)

    def log_density(self, rho: Any, w: Array) -> Any:
        """The term in the shape of ``rho``, for the shares of one draw; 0 from rho's upper bound on."""
        surface, w = self._surface, np.array(w, float)
        top = 1 / surface.radius
        grid, end = np.where(np.ravel(rho) < top, np.ravel(rho), 0.0).astype(float), -_TABLE_END * top
        values = -surface.values(np.maximum(grid, end), w)
        if grid.min() < end:
            values += (
                surface.slope(end, w) * (top - end) * np.log((top - np.minimum(grid, end)) / (top - end))
            )
        return values.reshape(np.shape(rho)) if np.ndim(rho) else float(values[0])

    def gradient(self, rho: float, w: Array) -> tuple[float, Array]:
        surface, w = self._surface, np.array(w, float)
        top, rho = 1 / surface.radius, float(rho)
        if not -math.inf < rho < top:
            return 0.0, np.zeros(w.size)
        tabled = max(rho, -_TABLE_END * top)
        slope = -surface.slope(tabled, w) * (top - tabled) / (top - rho)
        return slope, _slopes_in_shares(partial(self.log_density, rho), w)

    def symbolic(self, rho: Tensor, w: Tensor) -> Tensor:
        return call(self, "log_density", rho, w)


class PanelEffects(GroupedTimeEffects):
    """The same term for all periods of a W that changes, where P projects on all the effects' dummies.

    For a balanced panel with one stochastic W it is ``-log|A|`` for unit effects, ``-T log(1 - rho)`` for
    time effects, and ``-log|A| - (T - 1) log(1 - rho)`` for both.
    """

    def __init__(self, operator: ChangingW, dummies: Dummies) -> None:
        self._candidates, self._dummies = operator.candidates, dummies

    @cached_property
    def _surface(self) -> Surface:
        (w,) = self._candidates.matrices
        return tabulate_projected(w, 1 / self._candidates.bounds[1], self._dummies.probes(w))
