"""Rank-normalised split R-hat and bulk ESS (Vehtari, Gelman, Simpson, Carpenter and Bürkner, 2021).

They equal ArviZ's, whose first call in a process takes longer than a small fit.
"""

import numpy as np
from scipy.special import ndtri

from pymc_sw._typing import Array


def halves(draws: Array) -> Array:
    """Each of the (chain, draw) chains as two."""
    half = draws.shape[1] // 2
    return np.vstack([draws[:, :half], draws[:, draws.shape[1] - half :]])


def r_hat_and_ess(draws: Array) -> tuple[float, float]:
    """R-hat is the worse of that for location and that for spread."""
    split = halves(draws)
    bulk, folded = _normal_scores(split), _normal_scores(np.abs(split - np.median(split)))
    with np.errstate(all="ignore"):
        return np.sqrt(np.fmax(*(_pooled(z) / z.var(1, ddof=1).mean() for z in (bulk, folded)))), _ess(bulk)


def _normal_scores(draws: Array) -> Array:
    _, levels, ties = np.unique(draws.ravel(), return_inverse=True, return_counts=True)
    ranks = ties.cumsum() - (ties - 1) / 2
    return ndtri((ranks - 3 / 8) / (draws.size + 1 / 4))[levels].reshape(draws.shape)


def _pooled(z: Array) -> float:
    """The variance within chains and between them."""
    return z.var(1).mean() + z.mean(1).var(ddof=1)


def _ess(z: Array) -> float:
    """Autocorrelations are summed in pairs, while those are positive, and made to fall (Geyer's rule)."""
    n = z.shape[1]
    power = np.abs(np.fft.rfft(z - z.mean(1, keepdims=True), 2 * n)) ** 2
    correlation = 1 - (z.var(1, ddof=1).mean() - np.fft.irfft(power.mean(0))[:n] / n) / _pooled(z)
    correlation[0] = 1
    pairs = correlation[: 2 * max((n - 3) // 2, 0)].reshape(-1, 2).sum(1)
    kept = np.minimum.accumulate(pairs[np.logical_and.accumulate(pairs > 0)])
    time = 2 * kept.sum() - 1 + max(correlation[2 * len(kept)], 0)
    return z.size / max(time, 1 / np.log10(z.size))
