"""Prior times likelihood, read from a model's graph, with the Gaussian slopes integrated out exactly."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from scipy.special import gammaln

from pymc_sw._evaluation import Function
from pymc_sw._typing import Array, Point, Tensor
from pymc_sw.custom_steps.conditional import Conditional, State, conditional_of
from pymc_sw.custom_steps.graph_tools import over_grid
from pymc_sw.custom_steps.reading import Reading
from pymc_sw.distributions.operators import SparseW
from pymc_sw.inputs.messages import listing
from pymc_sw.kernels.base import Slopes
from pymc_sw.kernels.draws import draw_slopes
from pymc_sw.kernels.moments import Moments
from pymc_sw.logdet import Candidates

_MOST_DIMENSIONS = 40


@dataclass(frozen=True, eq=False)
class Integrand:
    """A log density of rows: the model's remaining value variables, and then any log-ratios of shares."""

    #: Those variables at the model's initial point, and which of their entries move rho or W.
    start: Point
    moves_w: Array
    #: From a batch of them to the log prior, rho, the error precision and the shares.
    prior: Function
    state: State
    candidates: Candidates
    divides_jacobian: bool
    #: What gives each point its own state, if more than rho, gamma and one variance differ between them.
    conditional: Conditional | None
    #: For a model that is one subset among others: its shares' Dirichlet prior, and a factor on its rho.
    concentration: Array = field(default_factory=lambda: np.zeros(0))
    stretch: float = 1.0

    def restrict(self, subset: tuple[int, ...], own_bounds: bool) -> "Integrand":
        """The model of some of the matrices. With ``own_bounds``, rho's prior stretches to their range."""
        candidates = self.candidates.subset(subset)
        stretch = candidates.bounds[1] / self.candidates.bounds[1] if own_bounds else 1.0
        return replace(
            self, candidates=candidates, concentration=self.concentration[list(subset)], stretch=stretch
        )

    def origin(self) -> tuple[Array, Array]:
        """A row to start from, and a mask of the entries that move rho or W."""
        ratios = np.zeros(self.concentration[1:].size)
        row = np.concatenate([*map(np.ravel, self.start.values()), ratios])
        return row, np.append(self.moves_w, ratios == 0)

    def split(self, rows: Array) -> Point:
        """The model's variables in the rows, with a first axis over those."""
        parts = np.split(rows, np.cumsum([value.size for value in self.start.values()], dtype=int), axis=1)
        return {
            name: np.ascontiguousarray(part).reshape(len(rows), *value.shape)
            for (name, value), part in zip(self.start.items(), parts, strict=False)
        }

    def parameters(self, rows: Array) -> tuple[Array, Array, Array, Array]:
        """Each row's log prior, rho, error precision and shares."""
        *scalars, gamma = self.prior(self.split(rows))
        log_prior, rho, scale = (value + np.zeros(len(rows)) for value in scalars)
        if (alpha := self.concentration).size:
            logs = np.column_stack([rows[:, self.moves_w.size :], np.zeros(len(rows))])
            logs -= np.logaddexp.reduce(logs, axis=1, keepdims=True)
            # The Jacobian of the log-ratios is the product of the shares, which cancels Dirichlet's "- 1".
            log_prior += logs @ alpha + gammaln(alpha.sum()) - gammaln(alpha).sum()
            gamma = np.exp(logs)
        return log_prior, self.stretch * rho, scale, gamma + np.zeros((len(rows), 1))

    def __call__(self, rows: Array) -> Array:
        with np.errstate(all="ignore"):
            logp, rho, scale, gamma = self.parameters(rows)
            ok = np.isfinite(logp + rho + np.log(scale) + gamma.sum(1))
            rows, rho, scale, gamma = rows[ok], rho[ok], scale[ok], gamma[ok]
            if power := self.state.like.power:
                logp[ok] += power * self.candidates.log_det_many(rho, gamma)
                if self.divides_jacobian:
                    logp[ok] -= power * np.log1p(-rho)
            if self.conditional is None:
                logp[ok] += _gaussian(self.state, self._moments, rho, gamma, scale)
            else:
                for i, at in enumerate(np.flatnonzero(ok)):
                    state, moments = self._given(rows[i])
                    logp[at] += _gaussian(state, moments, rho[[i]], gamma[[i]], np.array([state.scale]))[0]
        return np.where(ok & np.isfinite(logp), logp, -np.inf)

    def draw_slopes(self, rows: Array, rng: np.random.Generator) -> Array:
        """For each row, 1 and then a draw of the slopes that were integrated out."""
        coefs = np.ones((len(rows), len(self.state.like.own)))
        for row, drawn, rho, scale, gamma in zip(rows, coefs, *self.parameters(rows)[1:], strict=True):
            state, moments = self._given(row) if self.conditional else (self.state, self._moments)
            scale = state.scale if self.conditional else scale
            draw_slopes(moments.pencil(gamma), rho, scale, state.slopes, drawn, rng)
        return coefs

    @cached_property
    def _moments(self) -> Moments:
        return Moments(self.state.like, self.candidates.matrices)

    def _given(self, row: Array) -> tuple[State, Moments]:
        assert self.conditional is not None
        values = {name: value[0] for name, value in self.split(row[None]).items()}
        state = self.conditional.at(self.conditional.reading.start | values)
        same = state.like is self.state.like
        return state, self._moments if same else Moments(state.like, self.candidates.matrices)


def _gaussian(state: State, moments: Moments, rho: Array, gamma: Array, scale: Array) -> Array:
    """The log likelihood without its Jacobian, integrated over the slopes, with every constant."""
    like, n = state.like, len(state.like.weights)
    each_period = (n - like.time_effects) * np.log(scale / (2 * np.pi)) + np.log(like.weights).sum()
    each_period += like.time_effects * np.log(n)
    marginal = moments.marginals(rho, gamma, scale, state.slopes)
    return marginal + like.periods * each_period / 2 + _log_normalizer(state.slopes)


def _log_normalizer(slopes: Slopes) -> float:
    """What the kernels leave out: the prior's constant, and a factor of sqrt(2 pi) for each slope."""
    proper = np.diag(slopes.precision) > 0
    root = np.linalg.cholesky(slopes.precision[proper][:, proper])
    mean = np.linalg.solve(root, slopes.shift[proper])
    return np.log(np.diag(root)).sum() - mean @ mean / 2 + np.sum(~proper) * np.log(2 * np.pi) / 2


def read_integrand(reading: Reading, concentration: Array | None = None) -> Integrand:
    """The integrand of a model. A ``concentration`` stands in for its gamma, so that it can be restricted."""
    model, operator = reading.model, reading.form.operator
    assert isinstance(operator, SparseW)
    closed = [*reading.slopes, *reading.noise, *([] if concentration is None else [reading.gamma])]
    outer = [value for value in reading.values if value not in closed]
    start = {value.name: reading.start[value.name] for value in outer}
    _check_size(reading, outer)
    done = {reading.likelihood, *(model.values_to_rvs[value] for value in closed)}
    log_prior = sum((term for f, (term, _) in reading.terms.items() if f not in done), pt.constant(0.0))
    given = reading.inputs
    shares = given.w if concentration is None else pt.ones(1)
    graphs, *grids = over_grid([log_prior, given.rho, given.sigma[0] ** -2.0, shares], *outer)

    conditional = conditional_of(reading)
    state = conditional.at(reading.start)
    (sigma,) = Function([given.sigma], reading.values)(reading.start)
    behind_slopes = {p for value in reading.slopes for p in reading.terms[model.values_to_rvs[value]][1]}
    simple = sigma.size == 1 and all(
        reading.feeds(v) <= {"rho", "w", "sigma"} and v not in behind_slopes for v in outer
    )
    moves_w = [bool(reading.feeds(value) & {"rho", "w"}) for value in outer]
    return Integrand(
        start,
        np.repeat(np.array(moves_w, dtype=bool), [value.size for value in start.values()]),
        Function(graphs, grids),
        state,
        operator.candidates,
        reading.form.divides_jacobian,
        None if simple else conditional,
        np.zeros(0) if concentration is None else concentration,
    )


def _check_size(reading: Reading, outer: list[Tensor]) -> None:
    sizes = {reading.model.values_to_rvs[value].name: reading.start[value.name].size for value in outer}
    if sum(sizes.values()) > _MOST_DIMENSIONS:
        raise ValueError(
            f"The marginal likelihood of this model is an integral over {sum(sizes.values())} dimensions "
            f"({listing(sorted(sizes, key=lambda name: -sizes[name]))}), and importance sampling is reliable "
            f"up to {_MOST_DIMENSIONS}. Normal variables that enter the mean linearly do not count, so write "
            "hierarchies in their centred form. Or compare the models with az.loo."
        )
