"""A sparse precision matrix estimated on its own."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_sw._typing import Array
from pymc_sw.inputs.messages import listing, show, warn
from pymc_sw.kernels.shrinkage.ascent import TOLERANCE, ascend
from pymc_sw.kernels.shrinkage.priors import named_prior
from pymc_sw.kernels.shrinkage.wishart import start_pairs, update_precision

#: Rate of the exponential prior on the diagonal, for series of unit variance.
DIAGONAL_RATE = 0.01


@dataclass(frozen=True)
class Precision:
    """The Wishart approximation to the posterior of a precision matrix."""

    mean: pd.DataFrame
    dof: float
    #: The bound after each sweep, for the standardised series.
    elbo: Array
    converged: bool

    @property
    def partial_correlation(self) -> pd.DataFrame:
        """The correlation of each pair of series given all the others."""
        root = np.sqrt(np.diag(self.mean))
        return 2 * np.eye(len(root)) - self.mean / np.outer(root, root)


def sparse_precision(
    series: pd.DataFrame | Array, prior: str = "dirichlet_laplace", concentration: float | None = None
) -> Precision:
    """Estimate the inverse covariance of the columns of ``series``, shrinking its off-diagonal entries.

    >>> fit = sw.unrestricted.sparse_precision(residuals, prior="horseshoe")  # one column for each series
    >>> fit.mean, fit.partial_correlation

    The columns are centred and scaled first, and may outnumber the rows. The priors are those of
    ``UnrestrictedW``.

    Returns
    -------
    An object with the estimate as ``mean``, the ``partial_correlation``, and whether it ``converged``.
    """
    shrinkage, table = named_prior(prior, concentration), pd.DataFrame(series)
    values = _numbers(table)
    periods, n = values.shape
    sd = values.std(axis=0, ddof=1)
    standard = (values - values.mean(axis=0)) / sd
    scatter, rates = standard.T @ standard, np.full(n, DIAGONAL_RATE)

    def sweep(_: Array, state: Array, carried: list[Array]) -> tuple[Array, list[Array], Array]:
        (pairs,), ((mean,), (dof,)) = state, carried
        pairs, mean, dof, bound = update_precision(scatter, periods - 1, shrinkage, rates, pairs, mean, dof)
        return pairs[None], [mean[None], np.array([dof])], np.array([bound])

    start = [np.eye(n)[None], np.array([periods + n], float)]
    _, (mean, dof), elbo, converged = ascend(sweep, start_pairs(n)[None], start, tolerance=n * TOLERANCE)
    if not converged:
        warn(f"The precision matrix has not converged in {len(elbo):,} sweeps.")
    labelled = pd.DataFrame(mean[0] / np.outer(sd, sd), index=table.columns, columns=table.columns)
    return Precision(labelled, float(dof[0]), elbo, converged)


def _numbers(table: pd.DataFrame) -> Array:
    if len(table) < 3 or table.shape[1] < 2:
        raise ValueError(f"series needs at least 3 rows and 2 columns, but its shape is {table.shape}.")
    if text := [name for name, dtype in table.dtypes.items() if not pd.api.types.is_numeric_dtype(dtype)]:
        raise ValueError(f"These columns of series are not numbers: {listing(text)}. Convert or drop them.")
    values = table.to_numpy(float, na_value=np.nan)
    for row, column in np.argwhere(~np.isfinite(values)):
        raise ValueError(
            f"Column {show(table.columns[column])} of series is {values[row, column]} in row "
            f"{show(table.index[row])}. Fill or drop that row."
        )
    if (constant := np.ptp(values, axis=0) == 0).any():
        raise ValueError(f"These columns of series are constant: {listing(table.columns[constant])}.")
    return values
