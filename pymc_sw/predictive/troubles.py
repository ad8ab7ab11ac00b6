"""Four statistics of residuals that should be independent standard normals, against their replications.

Arrays are (draw, time, unit). One trouble would distort the statistics of the others, so each that is found
is taken out, of the residuals and of their replications alike, before the others are measured. Only the
cells that are ``counted`` take part: cleaning sets all others to 0.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse, stats

from pymc_sw._draws import batches
from pymc_sw._typing import Array

SHOCKS, PERSISTENCE, VARIANCES, TAILS = "common shocks", "persistence", "unequal variances", "heavy tails"
#: A smaller p-value is an alarm. The four together then raise about one in 50 by chance.
ALARM = 0.005
#: There are as many replications as make this number of cells, within these limits.
_CELLS, _LEAST_REPLICATIONS, _MOST_REPLICATIONS = 600_000, 50, 1000
_MOST_FACTORS = 8
#: How often principal components are found again, with their own fit in the gaps.
_REFILLS = 4
#: Links that stand in for common shocks add their neighbours' errors to some units' residuals. That may raise
#: Levene's F by this factor.
_FALSE_LINKS = 2.0
#: The mean row sum of ``rho W`` from which links count as strong, and the T / n from which a panel is long.
_STRONG, _LONG = 0.7, 7.5


class Finding(NamedTuple):
    """A statistic's mean over the draws and over the replications; NaN if the data cannot support it."""

    statistic: float = np.nan
    expected: float = np.nan
    p_value: float = np.nan

    @property
    def alarm(self) -> bool:
        return self.p_value < ALARM


@dataclass(frozen=True)
class Cleaning:
    """What is taken out of residuals before a statistic is computed."""

    #: (time, unit)
    counted: Array
    unit_effects: bool
    #: (unit, group): 1 where a unit shares a group's time effects. None without time effects.
    membership: sparse.csr_array | None
    #: The coefficient of an AR(1), whose removal costs the first period.
    phi: float = 0.0
    #: How many principal components.
    factors: int = 0

    def __call__(self, z: Array) -> Array:
        if self.phi:
            z = z[:, 1:] - self.phi * z[:, :-1]
        z = centred(z, self.kept, 1) if self.unit_effects else z * self.kept
        z = self.without_time_effects(z, 1.0 * self.kept)
        return z - self.common_part(z) * self.kept if self.factors else z

    @cached_property
    def kept(self) -> Array:
        """(time, unit): the cells that cleaned residuals have."""
        return self.counted[1:] & self.counted[:-1] if self.phi else self.counted

    @property
    def groups(self) -> int:
        """How many time effects each period has."""
        return 0 if self.membership is None else self.membership.shape[1]

    @property
    def free_periods(self) -> int:
        return _typical(self.kept.sum(0)) - self.unit_effects - self.factors

    @property
    def free_units(self) -> int:
        return _typical(self.kept.sum(1)) - self.groups - self.factors

    def without_time_effects(self, z: Array, loading: Array) -> Array:
        """The residuals of regressing each period of each group on ``loading``."""
        if (membership := self.membership) is None:
            return z

        def group_sums(values: Array) -> Array:
            return (values.reshape(-1, z.shape[-1]) @ membership @ membership.T).reshape(values.shape)

        return z - loading * group_sums(loading * z) / np.maximum(group_sums(loading**2), 1e-300)

    def standardized(self, z: Array) -> Array:
        """Each unit over its own sd. What is left of a time effect then loads on ``1 / sd``, and goes."""
        sd = _unit_sd(z, self.kept)
        return self.without_time_effects(z / sd, self.kept / sd)

    def common_part(self, z: Array) -> Array:
        """The fit of each unit on the leading principal components of the standardised units."""
        scaled = self.standardized(z)
        for _ in range(1 if self.kept.all() else 1 + _REFILLS):
            vectors = np.linalg.eigh(_gram(scaled))[1][..., -self.factors :]
            series = vectors if z.shape[1] <= z.shape[2] else np.linalg.qr(scaled @ vectors)[0]
            common = series @ (series.mT @ z)
            z = np.where(self.kept, z, common)
            scaled = np.where(self.kept, scaled, series @ (series.mT @ scaled))
        return common

    def eigenvalues(self, z: Array) -> Array:
        """Those of the units' correlation matrix, falling. A pair's correlation shrinks with its gaps."""
        scaled = self.standardized(z) / np.sqrt(np.maximum(self.kept.sum(0), 1))
        return np.linalg.eigvalsh(_gram(scaled))[:, ::-1]


def centred(values: Array, counted: Array, axis: int) -> Array:
    """Deviations from the mean of the ``counted`` cells along an axis, and 0 in the other cells."""
    return (values - _mean(values * counted, counted, axis)) * counted


def examine(
    z: Array, cleaning: Cleaning, links: float | None, rng: np.random.Generator
) -> dict[str, Finding]:
    """Look for each trouble. ``links`` is the mean row sum of ``rho W`` if links are estimated, else None."""
    on_shocks, on_variances = (1.0, 1.0) if links is None else _allowances(z, cleaning, links)
    persistence, shocks, variances, tails = _persistence(z, cleaning, rng), Finding(), Finding(), Finding()
    whitened = _whitened(cleaning, persistence)
    if min(whitened.free_periods, whitened.free_units) >= 3:
        observed, replicated = _compare(lambda part, _: whitened.eigenvalues(part)[:, 0], z, whitened, rng)
        shocks = _finding(observed, on_shocks * replicated)
    if shocks.alarm:
        cleaning = replace(cleaning, factors=_count_factors(z, whitened, shocks.expected / on_shocks))
        persistence = _persistence(z, cleaning, rng)
        whitened = _whitened(cleaning, persistence)
        on_variances *= 1.0 if links is None else _FALSE_LINKS

    periods, units = whitened.free_periods, whitened.free_units
    if min(periods, units) >= 2:
        observed, replicated = _compare(_levene, z, whitened, rng)
        variances = _finding(observed, on_variances * replicated)
    if variances.alarm and periods >= 3:
        tails = _finding(*_compare(_kurtosis_within_units, z, whitened, rng))
    elif not variances.alarm and periods * units >= 8:
        tails = _finding(*_compare(_kurtosis, z, whitened, rng))
    return {SHOCKS: shocks, PERSISTENCE: persistence, VARIANCES: variances, TAILS: tails}


def _allowances(z: Array, cleaning: Cleaning, strength: float) -> tuple[float, float]:
    """By what factors the links that a fit misses may raise the eigenvalue and Levene's F.

    Time effects hide more links, the fewer units share each. The eigenvalue needs its allowance where links
    are weak, so that all may be missed, and in long panels, where chance covers less. Strong links in a short
    panel may instead have absorbed most of a common shock. ``benchmarks/check_alarms.py`` tests the numbers.
    """
    _, periods, n = z.shape
    excess = max(0.12, min(4 * cleaning.groups / n, 0.5))
    weak, long = np.clip([1 - strength / _STRONG, periods / n / _LONG], 0, 1)
    return 1 + excess * max(2 * weak, 1.5 * long), 1 + excess


def _persistence(z: Array, cleaning: Cleaning, rng: np.random.Generator) -> Finding:
    if cleaning.free_periods < 2 or replace(cleaning, phi=1.0).kept.sum() < 2:
        return Finding()
    return _finding(*_compare(_autocorrelation, z, cleaning, rng), two_sided=True)


def _whitened(cleaning: Cleaning, persistence: Finding) -> Cleaning:
    """After an alarm, also take out the AR(1) that would have the autocorrelation that was found."""
    if not persistence.alarm:
        return cleaning

    def expected(phi: float) -> float:
        return _ar1_autocorrelation(phi, _span(cleaning.counted), cleaning.unit_effects)

    found = expected(0.0) + persistence.statistic - persistence.expected
    found = min(max(found, expected(-0.99)), expected(0.99))
    return replace(cleaning, phi=optimize.brentq(lambda phi: expected(phi) - found, -0.99, 0.99))


def _ar1_autocorrelation(phi: float, periods: int, demeaned: bool) -> float:
    """The limit of ``_autocorrelation`` over many units that follow a stationary AR(1)."""
    reach = np.cumsum(phi ** np.arange(periods))
    with_mean = demeaned * (reach + reach[::-1] - 1) / periods  # each period's covariance with the mean
    of_mean = with_mean.mean()
    return (phi - 2 * with_mean[1:].mean() + of_mean) / (1 - of_mean)


def _count_factors(z: Array, cleaning: Cleaning, by_chance: float) -> int:
    """How many eigenvalues exceed the largest that chance gives."""
    most = min(_MOST_FACTORS, cleaning.free_periods // 2, cleaning.free_units // 2)
    values = cleaning.eigenvalues(cleaning(z[:: -(-len(z) // 4)])).mean(0)
    return int(np.clip((values > by_chance).sum(), 1, most))


def _compare(
    statistic: Callable[[Array, Array], Array], z: Array, cleaning: Cleaning, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The statistic in each draw and in each replication.

    Removing estimated components disturbs the rest, so the replications contain them too.
    """
    cells, common = z[0].size, np.zeros(z.shape[1:])
    if cleaning.factors:
        within = replace(cleaning, phi=0.0, factors=0)(z[:1])
        common = replace(cleaning, phi=0.0).common_part(within)
        common /= (within - common)[:, cleaning.counted].std()

    def replicate(count: int) -> Array:
        noise = rng.standard_normal((count, *z.shape[1:]))
        if cleaning.phi:
            noise[:, 1:] *= np.sqrt(1 - cleaning.phi**2)
            for t in range(1, z.shape[1]):
                noise[:, t] += cleaning.phi * noise[:, t - 1]
        return common + noise

    count = int(np.clip(_CELLS // cells, _LEAST_REPLICATIONS, _MOST_REPLICATIONS))
    observed = [statistic(cleaning(z[batch]), cleaning.kept) for batch in batches(len(z), cells)]
    replicated = [
        statistic(cleaning(replicate(b.stop - b.start)), cleaning.kept) for b in batches(count, cells)
    ]
    return np.concatenate(observed), np.concatenate(replicated)


def _finding(observed: Array, replicated: Array, two_sided: bool = False) -> Finding:
    """A shifted gamma with the replications' first three moments resolves smaller p-values than a count."""
    statistic, expected = float(observed.mean()), float(replicated.mean())
    score = (statistic - expected) / replicated.std(ddof=1)
    if two_sided:
        return Finding(statistic, expected, float(2 * stats.norm.sf(abs(score))))
    skew = max(stats.skew(replicated, bias=False), 0.0)  # a negative one would bound the statistic
    return Finding(statistic, expected, float(stats.pearson3.sf(score, skew)))


def _autocorrelation(z: Array, kept: Array) -> Array:
    """The correlation of successive periods, averaged over units."""
    z = z / _unit_sd(z, kept)
    return (z[:, 1:] * z[:, :-1]).sum((1, 2)) / (kept[1:] & kept[:-1]).sum()


def _levene(z: Array, kept: Array) -> Array:
    """Levene's F: the variance of ``|z|`` between units over that within them. Heavy tails raise both."""
    size, cells, units = np.abs(z), kept.sum(), kept.any(0).sum()
    by_unit, overall = _mean(size, kept, 1), size.sum((1, 2), keepdims=True) / cells
    between = (kept.sum(0) * (by_unit - overall) ** 2).sum((1, 2)) / (units - 1)
    return between * (cells - units) / (kept * (size - by_unit) ** 2).sum((1, 2))


def _kurtosis(z: Array, kept: Array) -> Array:
    squares = z * z
    return kept.sum() * (squares * squares).sum((1, 2)) / squares.sum((1, 2)) ** 2


def _kurtosis_within_units(z: Array, kept: Array) -> Array:
    return _kurtosis(z / _unit_sd(z, kept), kept)


def _unit_sd(z: Array, kept: Array) -> Array:
    """The floor serves a unit that the effects fit exactly, such as one alone in its group."""
    return np.sqrt(_mean(z * z, kept, 1) + 1e-12)


def _mean(values: Array, kept: Array, axis: int) -> Array:
    """Along an axis, of (draw, time, unit) values that are 0 outside the ``kept`` cells."""
    return values.sum(axis, keepdims=True) / np.maximum(kept[None].sum(axis, keepdims=True), 1)


def _typical(counts: Array) -> int:
    """The median of the counts that are not 0."""
    return int(np.median(counts[counts > 0])) if counts.any() else 0


def _span(counted: Array) -> int:
    """How many periods a typical unit covers, from its first cell to its last."""
    return _typical((counted.cumsum(0).astype(bool) & counted[::-1].cumsum(0)[::-1].astype(bool)).sum(0))


def _gram(z: Array) -> Array:
    """Cross-products of periods or of units, whichever are fewer. Both have the same nonzero eigenvalues."""
    return z @ z.mT if z.shape[1] <= z.shape[2] else z.mT @ z
