"""Integrals by importance sampling from a mixture of Student's t, adapted to the integrand beforehand."""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, softmax

from pymc_sw._typing import Array
from pymc_sw.sampling.integrand import Integrand
from pymc_sw.sampling.modes import Density, find_peaks

_DEGREES = 5
#: The best scale of such a t is a little below the standard deviation of a nearly Gaussian target.
_NARROWING = 0.93
#: A share of the draws comes from far wider copies, which find a long tail that the fitting did not reach.
_WIDE_SHARE, _WIDENING = 0.1, 8.0
#: With fewer effective draws than this, neither an estimate nor its error can be trusted.
LEAST_ESS = 100


class Proposal(NamedTuple):
    """Component ``k`` is ``centers[k] + roots[k] @ t``."""

    shares: Array
    centers: Array
    roots: Array
    #: The effective share of draws, as last measured.
    efficiency: float = 0.0

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        points = rng.standard_normal((count, self.centers.shape[1]))
        points /= np.sqrt(rng.chisquare(_DEGREES, (count, 1)) / _DEGREES)
        which = rng.choice(len(self.shares), count, p=self.shares)
        for k, (center, root) in enumerate(zip(self.centers, self.roots, strict=True)):
            points[which == k] = center + points[which == k] @ root.T
        return points

    def whiten(self, points: Array) -> Array:
        """The points in each component's own coordinates."""
        return (points - self.centers[:, None]) @ np.linalg.inv(self.roots).swapaxes(1, 2)

    def log_parts(self, points: Array) -> Array:
        """Each component's log density at each point, times its share."""
        size = self.centers.shape[1]
        power = (_DEGREES + size) / 2
        constant = gammaln(power) - gammaln(_DEGREES / 2) - size / 2 * np.log(_DEGREES * np.pi)
        constant += np.log(self.shares) - np.linalg.slogdet(self.roots)[1]
        return constant[:, None] - power * np.log1p((self.whiten(points) ** 2).sum(2) / _DEGREES)

    def log_density(self, points: Array) -> Array:
        return np.logaddexp.reduce(self.log_parts(points))


class Sample(NamedTuple):
    """Weighted points, and the logarithm of the integral that they estimate."""

    points: Array
    weights: Array
    log_integral: float

    @property
    def ess(self) -> float:
        return float(1 / (self.weights @ self.weights))

    @property
    def error(self) -> float:
        """The standard error of ``log_integral``."""
        return float(np.sqrt(max(1 / self.ess - 1 / len(self.weights), 0)))

    def resample(self, count: int, rng: np.random.Generator) -> Array:
        """Points of equal weight, in random order. None repeats unless its weight exceeds ``1 / count``."""
        cumulative = self.weights.cumsum()
        marks = (rng.random() + np.arange(count)) / count * cumulative[-1]
        return self.points[rng.permutation(np.searchsorted(cumulative, marks))]


def weigh(density: Density, proposal: Proposal, count: int, rng: np.random.Generator) -> Sample:
    """A fresh sample. Having played no part in the adaptation, it estimates the integral without bias."""
    points = proposal.draw(count, rng)
    logs = density(points) - proposal.log_density(points)
    weights = np.exp(logs - logs.max())
    return Sample(points, weights / weights.sum(), float(logs.max() + np.log(weights.mean())))


def fit_proposal(integrand: Integrand, rng: np.random.Generator) -> Proposal:
    """Start from the peaks, and match moments until that stops paying."""
    starts = np.array([integrand.row(integrand.start), integrand.row(integrand.noisy)])
    if not starts.size:
        return Proposal(np.ones(1), np.zeros((1, 0)), np.zeros((1, 0, 0)), 1.0)
    peaks = find_peaks(integrand, starts, integrand.spatial, rng)
    centers, _, roots = map(np.array, zip(*peaks, strict=True))
    proposal = Proposal(_guard(softmax([peak.log_mass for peak in peaks])), centers, roots)
    size = centers.shape[1]
    for _ in range(10):
        sample = weigh(integrand, proposal, (300 + 60 * size) * len(peaks), rng)
        efficiency, before = sample.ess / len(sample.points), proposal.efficiency
        proposal = _refit(proposal, sample)._replace(efficiency=efficiency)
        if efficiency > 0.25 or (sample.ess > LEAST_ESS and efficiency < 1.3 * before):
            break
    return Proposal(
        np.append((1 - _WIDE_SHARE) * proposal.shares, _WIDE_SHARE * proposal.shares),
        np.tile(proposal.centers, (2, 1)),
        np.concatenate([proposal.roots, _WIDENING * proposal.roots]),
        (1 - _WIDE_SHARE) * proposal.efficiency,
    )


def _refit(proposal: Proposal, sample: Sample) -> Proposal:
    """One step of EM, held back by the old proposal as if that were a few draws."""
    portions = softmax(proposal.log_parts(sample.points), axis=0) * sample.weights
    centers, roots = proposal.centers.copy(), proposal.roots.copy()
    size = centers.shape[1]
    for k, (portion, points) in enumerate(zip(portions, proposal.whiten(sample.points), strict=True)):
        if size and portion.sum() > 1e-12:
            weights = portion / portion.sum()
            trust = 1 / (1 + 2 * size * (weights @ weights))
            mean = trust * weights @ points
            spread = _NARROWING**2 * ((points - mean).T * weights) @ (points - mean)
            centers[k] += roots[k] @ mean
            roots[k] = roots[k] @ np.linalg.cholesky(trust * spread + (1 - trust) * np.eye(size))
    return Proposal(_guard(portions.sum(1)), centers, roots)


def _guard(shares: Array) -> Array:
    """No component starves, so a peak whose mass was underestimated can recover."""
    return 0.9 * shares / shares.sum() + 0.1 / len(shares)
