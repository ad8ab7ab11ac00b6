"""The matrices of a known or convex W, and everything the models compute from them."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from pymc_sw._typing import Array
from pymc_sw.logdet import methods, quadrature, spectrum
from pymc_sw.logdet.eigen import Eigen
from pymc_sw.logdet.evaluator import Evaluator
from pymc_sw.logdet.exact import DENSE_SIZE, Exact, combine
from pymc_sw.logdet.factors import Pattern
from pymc_sw.logdet.grouped import tabulate_groups
from pymc_sw.logdet.quadrature import Rule
from pymc_sw.logdet.solve import solve_iteratively
from pymc_sw.logdet.surface import Surface

#: A prior may end this far, relatively, beyond a limit: the two were found with different rounding.
_ROUNDING = 1e-9
#: Shares may miss the simplex by this much, which allows for single precision.
_SLACK = 1e-5
#: The subsets of more matrices than this are tabulated separately.
_MOST_SHARED = 12
#: Below the default bounds, no rho is admitted beyond this multiple of them.
_FARTHEST = 1e3
#: ``solve`` factorises while that costs no more than this many products with W.
_SOLVE_PRODUCTS = 100
#: Up to this many units a dense factorisation costs less than finding out whether a sparse one fills in.
_DENSE_CHECK = 2500


class Candidates:
    """W(gamma) = sum_l gamma_l W_l for gamma on the simplex; one matrix is a known W.

    >>> candidates = Candidates([w_distance, w_trade])
    >>> candidates.log_det(np.linspace(0.4, 0.6, 128), np.array([0.7, 0.3]))

    The matrices are non-negative with zero diagonals. ``method`` is one of ``METHODS``. Set-up happens on
    first use and is kept, and every result depends only on its arguments. Shares off the simplex are an
    error, but those that are not finite, as on a divergent trajectory, give -inf or NaN. B is (I - rho W)^-1.
    """

    def __init__(self, matrices: Sequence[csr_array], method: str = "auto") -> None:
        self.matrices = tuple(_canonical(w) for w in matrices)
        shapes = [w.shape for w in self.matrices]
        if not shapes or set(shapes) != {(shapes[0][0],) * 2}:
            raise ValueError(
                f"Expected one or more square matrices of one size, but the shapes are {shapes}."
            )
        self.n: int = shapes[0][0]
        methods.check(method, self.n, len(shapes))
        self._requested = method
        self._pattern = Pattern(self.matrices)
        self._exact = Exact(self.matrices)
        self._parent: tuple[Candidates, Array] | None = None
        self._separate: dict[tuple[int, ...], Candidates] = {}
        self._grouped: dict[bytes, Surface] = {}

    @cached_property
    def method(self) -> str:
        """The method in use, with "auto" resolved."""
        return methods.choose(self._pattern) if self._requested == "auto" else self._requested

    @cached_property
    def stochastic(self) -> bool:
        """Whether every row of every matrix sums to 1."""
        return spectrum.row_sums_in(self.matrices, (1.0,))

    @cached_property
    def bounds(self) -> tuple[float, float]:
        """The default range of rho: plus and minus the reciprocal of a bound on the spectral radius."""
        return -1 / self._radius, 1 / self._radius

    def admits(self, low: float, high: float) -> bool:
        """Whether I - rho W is known to be nonsingular, and ``log_det`` to hold, on the open interval."""
        low, high = low / (1 + _ROUNDING), high / (1 + _ROUNDING)
        return bool(low < high <= self.bounds[1] and (low >= self.bounds[0] or low >= self._lowest))

    def matrix(self, gamma: Array) -> csr_array:
        """W(gamma)."""
        return combine(self.matrices, self._shares(gamma))

    def log_det(self, rho: float | Array, gamma: Array) -> Any:
        """log|I - rho W(gamma)| in the shape of ``rho``, and -inf where rho is not admitted."""
        rho, gamma = np.asarray(rho, dtype=float), self._shares(gamma)
        grid = rho.ravel()
        if grid.size and abs(grid).max() < self.bounds[1] and not _diverged(gamma):
            out = self._main.values(grid, gamma)
        else:
            grid, out = self._off_the_end(grid), np.full(grid.size, -np.inf)
            for evaluator, chosen in [] if _diverged(gamma) else self._partition(grid):
                out[chosen] = evaluator.values(grid[chosen], gamma)
        return out.reshape(rho.shape) if rho.ndim else float(out[0])

    def log_det_many(self, rho: Array, gamma: Array) -> Array:
        """``log_det`` for each rho with its own row of ``gamma``."""
        gamma = self._shares(gamma, np.shape(rho))
        rho = self._off_the_end(np.where(np.isfinite(gamma).all(axis=1), rho, np.nan))
        out = np.full(rho.size, -np.inf)
        for evaluator, chosen in self._partition(rho):
            out[chosen] = evaluator.pairs(rho[chosen], gamma[chosen])
        return out

    def log_det_grad(self, rho: float, gamma: Array) -> tuple[float, float, Array]:
        """``log_det`` and its derivatives in rho and gamma, which are zero where it is -inf.

        Only the derivatives along the simplex have a meaning that is the same for every method.
        """
        rho, gamma = float(rho if rho > self.bounds[0] else self._off_the_end(rho)), self._shares(gamma)
        evaluator = self._covering(rho, gamma, self._main)
        return evaluator.gradient(rho, gamma) if evaluator else (-np.inf, 0.0, np.zeros(gamma.size))

    def multipliers(self, rho: float, gamma: Array) -> Array:
        """tr(B)/n, tr(BW)/n, 1'B1/n and 1'BW1/n, or NaN where rho is not admitted."""
        rho, gamma = float(rho), self._shares(gamma)
        used = int(np.count_nonzero(gamma))
        if used < gamma.size and not self._lends_tables(used):  # a draw from an average of models
            return self.subset(np.flatnonzero(gamma)).multipliers(rho, gamma[gamma != 0])
        if (evaluator := self._covering(rho, gamma, self._accurate)) is None:
            return np.full(4, np.nan)
        # d/drho log|I - rho W| = -tr(BW), and B = I + rho BW.
        own = -evaluator.slope(rho, gamma) / self.n
        total = 1 / (1 - rho) if self.stochastic else evaluator.total(rho, gamma)
        return np.array([1 + rho * own, own, 1 + rho * total, total])

    def solve(self, rho: float, gamma: Array, rhs: Array) -> Array:
        """B times ``rhs``."""
        gamma, rhs = self._shares(gamma), np.asarray(rhs, dtype=float)
        if _diverged(gamma):
            return np.full(rhs.shape, np.nan)
        pattern, columns = self._pattern, rhs.size // self.n
        if self.n <= DENSE_SIZE or pattern.work <= _SOLVE_PRODUCTS * columns * pattern.graph.nnz:
            return self._exact.solver(rho, gamma)(rhs)
        return solve_iteratively(rho * self.matrix(gamma), rhs)

    def rules(self, gamma: Array) -> list[Rule]:
        """Rules that add up to the sum of a function over the eigenvalues. The first has real nodes.

        They are smooth in gamma, also just off the simplex, and their nodes do not depend on it.
        """
        if len(self.matrices) == 1 and self.n <= spectrum.EIGEN_SIZE:
            return self._exact_rules
        log_dets = self._accurate.values(quadrature.PROBES / self._radius, gamma)
        return [Rule(quadrature.NODES * self._radius, quadrature.fitted_weights(self.n, 0.0, log_dets))]

    def grouped(self, groups: Array) -> Surface:
        """tr(P log(I - rho W)) within the default bounds, where P projects on the groups' indicators."""
        if (key := groups.tobytes()) not in self._grouped:
            self._grouped[key] = tabulate_groups(self._pattern, self._radius, groups)
        return self._grouped[key]

    def grouped_rule(self, groups: Array, gamma: Array) -> Rule:
        """As ``rules``, for the trace of P times a function of W."""
        surface = self.grouped(groups)
        log_sums = surface.values(quadrature.PROBES / self._radius, gamma)
        weights = quadrature.fitted_weights(groups.max() + 1, surface.traces.at(gamma)[1], log_sums)
        return Rule(quadrature.NODES * self._radius, weights)

    def subset(self, indices: Sequence[int] | Array) -> "Candidates":
        """The combination of some of the matrices, in the order given.

        Two or more out of at most twelve keep this object's bounds and read its tables; others get their own.
        """
        size = len(self.matrices)
        chosen = np.arange(size)[list(indices)]
        if np.unique(chosen).size != chosen.size:
            raise ValueError(f"A subset takes each matrix once, but the indices are {chosen.tolist()}.")
        if np.array_equal(chosen, np.arange(size)):
            return self
        if (key := tuple(chosen.tolist())) in self._separate:
            return self._separate[key]
        method = self._requested if self._requested != "traces" or chosen.size > 1 else "auto"
        child = Candidates([self.matrices[i] for i in chosen], method)
        if self._lends_tables(chosen.size):
            child._parent = self, chosen
        else:
            self._separate[key] = child
        return child

    def prepare(self) -> None:
        """Do the set-up and the compilation now, so that forked chains share them."""
        gamma = np.full(len(self.matrices), 1 / len(self.matrices))
        if self.method != "exact":
            self.log_det(0.0, gamma)
            self.multipliers(0.0, gamma)

    def exact_log_det(self, rho: float, gamma: Array) -> float:
        """log|I - rho W(gamma)| from a factorisation, whatever the method."""
        if _diverged(gamma := self._shares(gamma)):
            return -np.inf
        if DENSE_SIZE < self.n <= _DENSE_CHECK:
            system = (-rho * self.matrix(gamma)).toarray()
            np.fill_diagonal(system, 1)
            return float(np.linalg.slogdet(system.T)[1])
        return self._exact.value(rho, gamma)

    @cached_property
    def exact_cost(self) -> float:
        """Roughly the seconds that ``exact_log_det`` takes on one core, from a count of its operations."""
        if self.n <= _DENSE_CHECK:
            return 2e-4 + self.n**3 / 4e10
        return self._pattern.work / 1e9 + self._pattern.graph.nnz / 2e6

    def second_estimate(self, rho: float, gamma: Array) -> float:
        """``log_det`` from other probes and without interpolation in gamma, for where LU is too costly."""
        if _diverged(gamma := self._shares(gamma)):
            return -np.inf
        table = methods.tabulate(Pattern([self.matrix(gamma)]), "traces", self._radius, seed=1)
        return float(table.values(np.array([rho]), np.ones(1))[0])

    def _lends_tables(self, size: int) -> bool:
        """Does a subset of this size read this object's tables?"""
        return size > 1 and len(self.matrices) <= _MOST_SHARED

    def _shares(self, gamma: Array, batch: tuple[int, ...] = ()) -> Array:
        """Checked shares, as a fresh array of one type: the kernels check nothing."""
        gamma = np.array(gamma, dtype=float, order="C")
        if gamma.shape != (*batch, len(self.matrices)):
            raise ValueError(f"gamma has shape {gamma.shape}, but needs {(*batch, len(self.matrices))}.")
        suspects = gamma
        if batch:
            with np.errstate(invalid="ignore"):
                suspects = gamma[(abs(gamma.sum(axis=1) - 1) > _SLACK) | (gamma < -_SLACK).any(axis=1)]
        for shares in suspects.tolist() if batch else [gamma.tolist()]:
            _check_simplex(shares)
        return gamma

    def _off_the_end(self, rho: Any) -> Any:
        """A default prior's rho can round to its lower bound, which must not set up the table below it."""
        low = self.bounds[0]
        return rho if np.any(rho < low * (1 + 1e-14)) else np.maximum(rho, low * (1 - 1e-14))

    def _partition(self, rho: Array) -> list[tuple[Evaluator, Array]]:
        """The evaluators that cover the admitted values, each with a mask of its share."""
        low, high = self.bounds
        parts = [(self._main, (low < rho) & (rho < high))]
        if (rho <= low).any() and (below := (self._lowest < rho) & (rho <= low)).any():
            parts.append((self._extension, below))
        return parts

    def _covering(self, rho: float, gamma: Array, usual: Evaluator) -> Evaluator | None:
        """The evaluator for one point, if that is admitted."""
        if _diverged(gamma):
            return None
        if abs(rho) < self.bounds[1]:
            return usual
        return self._extension if rho < 0 and self._lowest < rho else None

    @cached_property
    def _radius(self) -> float:
        return self._parent[0]._radius if self._parent else spectrum.radius(self.matrices)

    @cached_property
    def _exact_rules(self) -> list[Rule]:
        return quadrature.exact_rules(np.linalg.eigvals(self.matrices[0].toarray()))

    @cached_property
    def _lowest(self) -> float:
        """The lower end of the admitted range."""
        if self._parent:
            return self._parent[0]._lowest
        if self.method == "eigen" and isinstance(self._main, Eigen):
            least = spectrum.least_real(self._main.eigenvalues)
        elif self.method in ("lu", "exact") or (
            self.method == "traces" and methods.can_factorise(self._pattern)
        ):
            least = spectrum.floor(self.matrices)
        else:
            least = -self._radius  # The series diverge beyond the default bounds.
        if least < -self._radius * (1 - _ROUNDING):
            return self.bounds[0]
        return 1 / min(least, -self._radius / _FARTHEST)

    @cached_property
    def _main(self) -> Evaluator:
        """The chosen method, within the default bounds."""
        return self._inherit("_main") or self._build(self.method)

    @cached_property
    def _accurate(self) -> Evaluator:
        """What effects come from: the slope of a truncated series is much rougher than its value."""
        if self.method not in methods.TRUNCATED:
            return self._main
        return self._inherit("_accurate") or self._build(methods.choose(self._pattern))

    @cached_property
    def _extension(self) -> Evaluator:
        """For rho below the default bounds. The interval ends clear of zero, where the expansion is 0 / 0."""
        if self.method in ("eigen", "exact"):
            return self._main
        low = self._lowest * self._radius
        return self._inherit("_extension") or methods.tabulate(self._pattern, "lu", self._radius, low, -0.5)

    def _build(self, method: str) -> Evaluator:
        if method == "eigen":
            return Eigen(self.matrices[0])
        return self._exact if method == "exact" else methods.tabulate(self._pattern, method, self._radius)

    def _inherit(self, table: str) -> Surface | None:
        """One of the parent's tables, on this subset's face."""
        if self._parent is None or self.method == "exact":
            return None
        parent, indices = self._parent
        return getattr(parent, table).restrict(indices)


def _check_simplex(shares: list[float]) -> None:
    total = sum(shares)
    if math.isfinite(total) and (min(shares) < -_SLACK or abs(total - 1) > _SLACK):
        fault = "include a negative one" if min(shares) < -_SLACK else f"sum to {total:.6g}"
        raise ValueError(
            f"The shares gamma must be non-negative and sum to 1, but {np.round(shares, 6).tolist()} "
            f"{fault}. Give gamma a prior on the simplex, such as pm.Dirichlet."
        )


def _diverged(gamma: Array) -> bool:
    return not math.isfinite(sum(gamma.tolist()))


def _canonical(w: csr_array) -> csr_array:
    """Floats with sorted indices and no stored zeros. The caller's matrix is never changed."""
    w = csr_array(w)
    if w.dtype != float or not w.has_canonical_format or not w.data.all():
        w = w.astype(float)
        w.sum_duplicates()
        w.eliminate_zeros()
    return w
