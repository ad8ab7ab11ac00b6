"""Scores of an estimated matrix against the truth, and of predictions against what happened."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.spatial.distance import pdist
from scipy.special import logsumexp

from pymc_sw._draws import flat_draws
from pymc_sw._typing import Array, Result, Seed
from pymc_sw.distributions.form import Inputs
from pymc_sw.distributions.operators import SignedW
from pymc_sw.inputs.formula import INTERCEPT
from pymc_sw.predictive.equations import STRUCTURAL, regression_mean
from pymc_sw.results.fit import unrestricted_posterior


def matrix_scores(estimate: ArrayLike, truth: ArrayLike) -> pd.Series:
    """Correlation, SSIM, PSNR, and the absolute and relative Frobenius error of one matrix against another.

    >>> sw.unrestricted.matrix_scores(sw.weights(result), design.Lambda)

    SSIM and PSNR treat the matrices as images of range 1; SSIM uses a Gaussian window of sd 1.5, and is NaN
    for a matrix smaller than that window's 11 entries. Two labelled matrices are aligned by label.

    Returns
    -------
    A ``Series`` of the scores, by name.
    """
    try:
        from skimage.metrics import structural_similarity
    except ImportError as missing:
        raise ImportError("SSIM needs scikit-image: install pymc_sw with its 'scores' extra.") from missing
    if isinstance(estimate, pd.DataFrame) and isinstance(truth, pd.DataFrame):
        truth, estimate = truth.align(
            estimate.reindex_like(truth) if estimate.shape == truth.shape else estimate
        )
    ours, theirs = np.asarray(estimate, float), np.asarray(truth, float)
    if ours.shape != theirs.shape or ours.ndim != 2:
        raise ValueError(f"Both must be matrices of one shape, but they are {ours.shape} and {theirs.shape}.")
    if not np.isfinite(ours + theirs).all():
        raise ValueError("The matrices must be finite, and have the same labels if both are labelled.")
    window = {"gaussian_weights": True, "use_sample_covariance": False, "data_range": 1}
    error = np.linalg.norm(ours - theirs)
    scores = {
        "correlation": np.corrcoef(ours.ravel(), theirs.ravel())[0, 1],
        "ssim": structural_similarity(ours, theirs, **window) if min(ours.shape) >= 11 else np.nan,
        "psnr": 10 * np.log10(ours.size / error**2) if error else np.inf,
        "frobenius": error,
        "relative_frobenius": error / np.linalg.norm(theirs),
    }
    return pd.Series(scores)


def energy_score(draws: Array, observed: Array) -> float:
    """E|draw - observed| - E|draw - other draw| / 2 for draws (S, d). At d = 1 it is the CRPS."""
    return float(np.linalg.norm(draws - observed, axis=1).mean() - pdist(draws).mean() / 2)


def predictive_scores(result: Result, y: ArrayLike, x: ArrayLike, random_seed: Seed = None) -> pd.Series:
    """Score the prediction of one new period, ``y`` (unit) given ``x`` (unit, regressor less the intercept).

    >>> sw.unrestricted.predictive_scores(result, new["y"], new[["x1", "x2"]])

    ``log_density`` is the joint log predictive density divided by the number of units, ``energy`` the energy
    score of all units together, and ``crps`` the average energy score of one unit at a time. The rows are in
    the order of the result's units.

    Returns
    -------
    A ``Series`` of the scores, by name.
    """
    posterior = unrestricted_posterior(result, system=False)
    y, x, intercept = np.asarray(y, float), np.asarray(x, float), INTERCEPT in posterior["regressor"]
    shape = posterior.sizes["unit"], posterior.sizes["regressor"] - intercept
    if y.shape != shape[:1] or x.shape != shape or not np.isfinite(x.sum() + y.sum()):
        raise ValueError(
            f"y and x must be finite, of shapes {shape[:1]} and {shape}; got {y.shape} and {x.shape}."
        )
    x = np.column_stack([np.ones(len(x)), x]) if intercept else x
    draws = {name: flat_draws(posterior[name]) for name in ("beta", "unit_effect") if name in posterior}
    w, sigma = flat_draws(posterior["Lambda"]), np.sqrt(flat_draws(posterior["sigma2"]))[:, None]
    zeros, operator = np.zeros((1, len(y))), SignedW()
    given = Inputs(w, 1.0, regression_mean(x[None], draws), zeros, sigma, zeros, zeros)
    e = STRUCTURAL.residual(y[None], given, operator.lag)
    log_density = -0.5 * ((e / sigma) ** 2 + np.log(2 * np.pi * sigma**2)).sum((1, 2))
    log_density += [operator.log_det(1.0, matrix) for matrix in w]
    predicted = STRUCTURAL.generate(given, np.random.default_rng(random_seed).normal(0, sigma))[:, 0]
    scores = {
        "log_density": logsumexp(log_density, b=1 / len(w)) / len(y),
        "energy": energy_score(predicted, y),
        "crps": np.mean([energy_score(predicted[:, [i]], y[[i]]) for i in range(len(y))]),
    }
    return pd.Series(scores)
