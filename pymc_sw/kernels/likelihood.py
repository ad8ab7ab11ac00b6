"""The Gaussian likelihood of all families, as the kernels take it. Arrays are (unit, time).

With ``h`` the cells' precisions, ``a`` each unit's loading on a time effect, and ``e`` the residuals net of
the fixed effects, a chain at the inverse temperature ``b`` targets ``prior * exp(b * fit) * sqrt(volume)``:

    fit = power * log|A| + (sum(log h) - log(volume) - sum(h * e ** 2)) / 2,
    volume = prod(h) ** (fixed effects / cells) * sum(a ** 2) ** time_effects.

At ``b = 1`` the volume cancels. If all precisions are equal it is the determinant of the effects' precision,
and the target is ``prior * likelihood ** b`` with the effects integrated out. Unlike that determinant it is a
product over cells, so that Gamma priors on precisions stay conjugate at every temperature. Where the fixed
effects are variables of the model, the volume is 1. ``Reading.volume_ignores_graph`` says when it takes
every ``a`` as ``1 - rho``.
"""

from typing import NamedTuple

import numpy as np

from pymc_sw._jit import inlined, inplace, leaf
from pymc_sw._typing import Array
from pymc_sw.kernels.graph import Followers, Graph, LinkPrior, add_row_lag
from pymc_sw.kernels.lanes import FEW, load_few, store
from pymc_sw.kernels.vectors import add, assign, dot


class Regression(NamedTuple):
    """The residual as a linear function of ``coefs = (1, slopes)``.

    With ``u = sum_c coefs[c] * (own[c] - W @ lag[c])``, it is ``u - rho * W @ u`` in the error families and
    ``u - rho * (W @ source - level)`` in the others, less ``shocks``. Where unit effects are integrated out
    of the model, every series has a mean of 0.
    """

    own: Array  # (column, unit, time)
    lag: Array  # (column, unit, time)
    #: (column,): is ``lag[c]`` anything but zero?
    lagged: Array
    source: Array
    #: A part of ``W @ source`` that the time effects absorb.
    level: Array
    shocks: Array
    error: bool
    #: Of ``|A|``.
    power: float
    #: How many free ones are integrated out.
    time_effects: float

    @property
    def spreads(self) -> bool:
        """As in ``Likelihood``."""
        return self.error and bool(self.lagged.any())


class Metric(NamedTuple):
    """Unit ``i``'s squared error is ``e' M e``, with ``M = diag(weights[i]) - absorbed[i]' absorbed[i]``."""

    weights: Array
    #: (unit, effect, time): what integrating out a unit's own effects takes away.
    absorbed: Array
    #: Has each unit the same weight in all periods? Only then can time effects be integrated out.
    steady: bool


class SlopePrior(NamedTuple):
    """Gaussian, with the log density ``shift @ slopes - slopes @ precision @ slopes / 2``."""

    precision: Array
    shift: Array


class Likelihood(NamedTuple):
    """All that the links are conditioned on, at one temperature."""

    regression: Regression
    metric: Metric
    slope_prior: SlopePrior
    coefs: Array
    rho: float
    #: Does a row of W reach the residuals of the units that link to it, as in an SDEM?
    spreads: bool
    followers: Followers
    #: The ``a`` of a row with 0, 1, 2... links: its entry of ``A @ 1`` in the error families, and else 1.
    loadings: Array
    #: These three include the inverse temperature. The last is the power of ``sum(a ** 2)`` in the target.
    precision: float
    jacobian_power: float
    load_power: float


class Parameters(NamedTuple):
    coefs: Array
    rho: float
    precision: float
    inverse_temperature: float


def likelihood_of(
    graph: Graph,
    regression: Regression,
    metric: Metric,
    slope_prior: SlopePrior,
    given: Parameters,
    followers: Followers,
) -> Likelihood:
    spreads, loadings = regression.spreads, np.empty(len(graph.shares))
    empty = Likelihood(
        regression, metric, slope_prior, given.coefs, 0.0, spreads, followers, loadings, 0.0, 0.0, 0.0
    )
    return with_parameters(empty, graph, given)


@leaf
def with_parameters(likelihood: Likelihood, graph: Graph, given: Parameters) -> Likelihood:
    """It takes over the other's ``loadings``."""
    regression = likelihood.regression
    _fill_loadings(likelihood.loadings, graph.shares, given.rho * regression.error)
    return Likelihood(
        regression,
        likelihood.metric,
        likelihood.slope_prior,
        given.coefs,
        given.rho,
        likelihood.spreads,
        likelihood.followers,
        likelihood.loadings,
        precision=given.inverse_temperature * given.precision,
        jacobian_power=given.inverse_temperature * regression.power,
        load_power=(1 - given.inverse_temperature) * regression.time_effects / 2 * regression.error,
    )


@inplace
def _fill_loadings(loadings: Array, shares: Array, rho: float) -> None:
    for count in range(loadings.size):
        loadings[count] = 1 - rho * count * shares[count]


@leaf
def inner(metric: Metric, i: int, a: Array, b: Array) -> float:
    """``a' M b`` for unit ``i``."""
    total = 0.0
    for t in range(a.size):
        total += metric.weights[i, t] * a[t] * b[t]
    for k in range(metric.absorbed.shape[1]):
        total -= dot(metric.absorbed[i, k], a) * dot(metric.absorbed[i, k], b)
    return total


@inlined
def add_weighted(target: Array, factor: float, metric: Metric, i: int, values: Array) -> None:
    """``target += factor * M @ values`` for unit ``i``."""
    weights, whole = metric.weights[i], target.size & -FEW
    for t in range(0, whole, FEW):
        store(target, t, load_few(target, t) + factor * load_few(weights, t) * load_few(values, t))
    for t in range(target.size & (FEW - 1)):
        target[whole + t] += factor * weights[whole + t] * values[whole + t]
    for k in range(metric.absorbed.shape[1]):
        add(target, -factor * dot(metric.absorbed[i, k], values), metric.absorbed[i, k])


@leaf
def fill_unfiltered(u: Array, graph: Graph, regression: Regression, i: int) -> None:
    """Write unit ``i``'s part of every column of ``u``."""
    for c in range(len(u)):
        assign(u[c, i], 1.0, regression.own[c, i])
        if regression.lagged[c]:
            add_row_lag(u[c, i], -1.0, graph, i, regression.lag[c])


@leaf
def add_spatial_term(
    target: Array, factor: float, u: Array, graph: Graph, regression: Regression, i: int
) -> None:
    """Add, to unit ``i``'s part of every column, ``factor`` times what rho multiplies."""
    if regression.error:
        for c in range(len(u)):
            add_row_lag(target[c, i], factor, graph, i, u[c])
    else:
        add_row_lag(target[0, i], factor, graph, i, regression.source)
        add(target[0, i], -factor, regression.level[i])


@leaf
def total_load(graph: Graph, loadings: Array) -> float:
    """``sum(a ** 2)``."""
    total = 0.0
    for i in range(len(graph.counts)):
        total += loadings[graph.counts[i]] ** 2
    return total


def stable_prior(prior: LinkPrior, graph: Graph, rho: float) -> LinkPrior:
    """The prior without the counts at which a row of ``|rho| * W`` would sum to 1."""
    if graph.standardize:
        return prior
    counts = np.arange(prior.count_weights.shape[1])
    return prior._replace(count_weights=np.where(abs(rho) * counts < 1, prior.count_weights, -np.inf))
