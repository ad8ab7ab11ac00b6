"""Agreement with an exact answer, within Monte Carlo error."""

import numpy as np
from scipy import stats

BATCHES = 40
#: Student's t with 39 degrees of freedom exceeds this once in 80,000 comparisons.
CRITICAL = 5.0


def monte_carlo_error(draws):
    """The standard error of the mean of (chain, draw, ...) draws, by batch means."""
    flat = np.asarray(draws, dtype=float).reshape(-1, *np.shape(draws)[2:])
    batches = flat[: len(flat) // BATCHES * BATCHES].reshape(BATCHES, -1, *flat.shape[1:]).mean(1)
    return batches.std(0, ddof=1) / np.sqrt(BATCHES)


def assert_mean(draws, exact, name=""):
    """The draws' mean is the exact one, and they mixed well enough for that to mean something."""
    draws = np.asarray(draws, dtype=float)
    size, error = draws.shape[0] * draws.shape[1], monte_carlo_error(draws)
    assert np.all(error <= 0.1 * draws.std((0, 1)) + 1e-12), f"{name}: fewer than 100 effective draws"
    if np.isin(draws, (0, 1)).all():  # a rare link may never be drawn
        error = np.maximum(error, np.sqrt(np.clip(exact * (1 - exact), 0, 1) / size))
    mean = draws.mean((0, 1))
    assert np.all(np.abs(mean - exact) <= CRITICAL * error + 1e-9), (
        f"{name}: sampled\n{mean}\nexact\n{exact}\nstandard error\n{error}"
    )


def assert_moments(draws, mean, mean_square, name=""):
    """The mean and the spread are the exact ones."""
    assert_mean(draws, mean, name)
    assert_mean((np.asarray(draws) - mean) ** 2, mean_square - np.square(mean), f"the variance of {name}")


def assert_frequencies(draws, probabilities):
    """Independent draws of an index have these probabilities, by a chi-square test with rare ones pooled."""
    observed, expected = np.bincount(draws, minlength=len(probabilities)), len(draws) * probabilities
    cells = np.unique(
        np.where(expected < 10, expected.argmax(), np.arange(len(expected))), return_inverse=True
    )[1]
    assert stats.chisquare(np.bincount(cells, observed), np.bincount(cells, expected)).pvalue > 1e-5
