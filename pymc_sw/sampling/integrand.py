"""Prior times likelihood for a given W, from a model's graph, with the Gaussian slopes integrated out."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy.special import gammaln

from pymc_sw._evaluation import Function
from pymc_sw._typing import Array, Point, Tensor
from pymc_sw.custom_steps.graph_tools import over_grid
from pymc_sw.custom_steps.kinds import PeriodW
from pymc_sw.custom_steps.reading import Reading
from pymc_sw.custom_steps.replica import Replica
from pymc_sw.custom_steps.target import Target
from pymc_sw.inputs.messages import listing
from pymc_sw.kernels.likelihood import Metric, Regression, SlopePrior
from pymc_sw.kernels.moments import Moments, many_marginals, moments_of
from pymc_sw.kernels.stream import stream_from
from pymc_sw.logdet import Candidates
from pymc_sw.sampling.starts import noisy_start

_MOST_DIMENSIONS = 40


class Scalars(NamedTuple):
    """With a first axis over rows."""

    log_prior: Array
    rho: Array
    precision: Array
    gamma: Array

    def take(self, rows: Array | slice) -> "Scalars":
        return Scalars._make(np.ascontiguousarray(values[rows]) for values in self)


class GaussianPart(NamedTuple):
    """The likelihood apart from rho, the shares and the scalar precision."""

    regression: Regression
    metric: Metric
    slope_prior: SlopePrior
    #: The cells, less the fixed effects.
    free_cells: int
    #: The terms of its log integral that the kernels leave out, but for the power of the precision.
    constant: float


@dataclass(frozen=True, eq=False)
class Integrand:
    """A log density of rows: the model's remaining value variables, and then any log-ratios of shares."""

    #: Those variables at the model's initial point, and which of their entries move rho or W.
    start: Point
    moves_w: Array
    #: Another point from which to look for a peak.
    noisy: Point
    #: From a batch of them to the ``Scalars``.
    prior: Function
    gaussian: GaussianPart
    candidates: Candidates
    divides_jacobian: bool
    #: For a W that changes: what lags the series, and any term for the fixed effects.
    changing: PeriodW | None
    #: What gives each row a ``GaussianPart`` of its own, if they differ.
    target: Target | None
    #: For a model that is one subset among others: its shares' Dirichlet prior, and a factor on its rho.
    concentration: Array = field(default_factory=lambda: np.zeros(0))
    stretch: float = 1.0

    @property
    def power(self) -> float:
        """Of ``|A|``."""
        return self.gaussian.regression.power

    def restrict(self, subset: tuple[int, ...], own_bounds: bool) -> "Integrand":
        """The model of some of the matrices. With ``own_bounds``, rho's prior stretches to their range."""
        candidates = self.candidates.subset(subset)
        stretch = candidates.bounds[1] / self.candidates.bounds[1] if own_bounds else 1.0
        return replace(
            self, candidates=candidates, concentration=self.concentration[list(subset)], stretch=stretch
        )

    def row(self, point: Point) -> Array:
        """The row of a point, with any shares equal."""
        return np.concatenate([*(np.ravel(point[name]) for name in self.start), 0 * self.concentration[1:]])

    @property
    def spatial(self) -> Array:
        """A mask of the entries of a row that move rho or W."""
        return np.append(self.moves_w, self.concentration[1:] > 0)

    def split(self, rows: Array) -> Point:
        """The model's variables in the rows, with a first axis over those."""
        parts = np.split(rows, np.cumsum([value.size for value in self.start.values()], dtype=int), axis=1)
        return {
            name: np.ascontiguousarray(part).reshape(len(rows), *value.shape)
            for (name, value), part in zip(self.start.items(), parts, strict=False)
        }

    def parameters(self, rows: Array) -> Scalars:
        *scalars, gamma = self.prior(self.split(rows))
        log_prior, rho, precision = (value + np.zeros(len(rows)) for value in scalars)
        if (alpha := self.concentration).size:
            logs = np.column_stack([rows[:, self.moves_w.size :], np.zeros(len(rows))])
            logs -= np.logaddexp.reduce(logs, axis=1, keepdims=True)
            # The Jacobian of the log-ratios is the product of the shares, which cancels Dirichlet's "- 1".
            log_prior += logs @ alpha + gammaln(alpha.sum()) - gammaln(alpha).sum()
            gamma = np.exp(logs)
        return Scalars(log_prior, self.stretch * rho, precision, gamma + np.zeros((len(rows), 1)))

    def __call__(self, rows: Array) -> Array:
        with np.errstate(all="ignore"):
            found = self.parameters(rows)
            ok = np.isfinite(found.log_prior + found.rho + np.log(found.precision) + found.gamma.sum(1))
            found, logp = found.take(ok), np.full(len(rows), -np.inf)
            logp[ok] = found.log_prior + self._integrate(rows[ok], found, None)[0]
            if self.power:
                logp[ok] += self.power * self.candidates.log_det_many(found.rho, found.gamma)
            if self.divides_jacobian:
                logp[ok] -= self.power * np.log1p(-found.rho)
            if self.changing and self.changing.grouped_effects and ok.any():
                logp[ok] += self.changing.grouped_effects.log_density(found.rho, np.ones(1))
        return np.where(np.isfinite(logp), logp, -np.inf)

    def draw_slopes(self, rows: Array, rng: np.random.Generator) -> Array:
        """For each row, 1 and then a draw of the slopes that were integrated out."""
        return self._integrate(rows, self.parameters(rows), rng)[1]

    def _integrate(self, rows: Array, found: Scalars, rng: np.random.Generator | None) -> tuple[Array, Array]:
        """Each row's log likelihood without its Jacobian and, given a generator, its slopes."""
        values = np.empty(len(rows))
        coefs = np.ones((len(rows) if rng else 0, len(self.gaussian.regression.own)))
        stream = stream_from(rng) if rng else np.zeros(1, np.uint64)
        for part in [slice(None)] if self.target is None else [slice(i, i + 1) for i in range(len(rows))]:
            (gaussian, moments), given = self._gaussian_at(rows[part]), found.take(part)
            values[part] = gaussian.constant + gaussian.free_cells * np.log(given.precision) / 2
            values[part] += many_marginals(
                moments, given.rho, given.gamma, given.precision, gaussian.slope_prior, coefs[part], stream
            )
        return values, coefs

    @cached_property
    def _moments(self) -> Moments:
        return moments_of(
            self.gaussian.regression, self.gaussian.metric, (self.changing or self.candidates).matrices
        )

    def _gaussian_at(self, rows: Array) -> tuple[GaussianPart, Moments]:
        if self.target is None:
            return self.gaussian, self._moments
        point = self.target.start | {name: values[0] for name, values in self.split(rows).items()}
        found = _gaussian(Replica(self.target, point))
        if found.regression is self.gaussian.regression and found.metric is self.gaussian.metric:
            return found, self._moments
        return found, moments_of(found.regression, found.metric, (self.changing or self.candidates).matrices)


def _gaussian(replica: Replica) -> GaussianPart:
    target, prior, weights = replica.target, replica.slope_prior, replica.metric.weights
    errors = replica.log_weights - target.free_cells * np.log(2 * np.pi)
    effects = replica.regression.time_effects * np.log(len(weights))
    if target.form.unit_effects:
        effects -= np.log(weights.mean(1)).sum()
    # A proper prior's constant cancels the integral's sqrt(2 pi) for each slope.
    proper = np.diag(prior.precision) > 0
    root = np.linalg.cholesky(prior.precision[proper][:, proper])
    mean = np.linalg.solve(root, prior.shift[proper])
    slopes = 2 * np.log(np.diag(root)).sum() - mean @ mean + np.sum(~proper) * np.log(2 * np.pi)
    return GaussianPart(
        replica.regression, replica.metric, prior, target.free_cells, (errors + effects + slopes) / 2
    )


def outer_values(reading: Reading) -> list[Tensor]:
    """The variables that have no closed-form integral."""
    return [value for value in reading.values if value not in (*reading.slopes, *reading.noise)]


def is_fixed(target: Target) -> bool:
    """Does one pass over the data serve every point?"""
    return not any(target.parts[part].parents for part in ("declared", "declared_metric", "declared_prior"))


def read_integrand(target: Target, concentration: Array | None = None) -> Integrand:
    """The integrand of a model. A ``concentration`` stands in for its gamma, so that it can be restricted."""
    reading = target.reading
    outer = [value for value in outer_values(reading) if concentration is None or value is not reading.gamma]
    start = {value.name: target.start[value.name] for value in outer}
    _check_size({reading.rv(value).name: start[value.name].size for value in outer})
    closed = {reading.rv(value) for value in reading.values if value not in outer}
    log_prior = reading.logp([factor for factor in reading.depends if factor not in closed])
    shares = reading.inputs.w if concentration is None else pt.ones(1)
    moves_w = np.array([bool(reading.feeds(value) & {"rho", "w"}) for value in outer], dtype=bool)
    return Integrand(
        start,
        moves_w=np.repeat(moves_w, [value.size for value in start.values()]),
        noisy={name: value for name, value in noisy_start(reading, target.start).items() if name in start},
        prior=over_grid([log_prior, reading.inputs.rho, reading.precision_and_weights[0], shares], outer),
        gaussian=_gaussian(Replica(target, target.start)),
        candidates=target.kind.candidates,
        divides_jacobian=reading.form.divides_jacobian,
        changing=target.kind if reading.form.changes else None,
        target=None if is_fixed(target) else target,
        concentration=np.zeros(0) if concentration is None else concentration,
    )


def _check_size(sizes: dict[str, int]) -> None:
    if sum(sizes.values()) > _MOST_DIMENSIONS:
        raise ValueError(
            f"The marginal likelihood of this model is an integral over {sum(sizes.values())} dimensions "
            f"({listing(sorted(sizes, key=lambda name: -sizes[name]))}), and importance sampling is reliable "
            f"up to {_MOST_DIMENSIONS}. Normal variables that enter the mean linearly do not count, so write "
            "hierarchies in their centred form. Or compare the models with az.loo."
        )
