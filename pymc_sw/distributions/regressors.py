"""``Regressors``: a design whose missing entries are a variable of the model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from scipy import sparse

from pymc_sw._typing import Array, Tensor
from pymc_sw.distributions.gaps import declare_gaps, labels_at
from pymc_sw.distributions.labelled import model_axes
from pymc_sw.distributions.ops import call
from pymc_sw.inputs.gaps import Gaps, regressor_gaps


class Regressors:
    """Regressors with gaps, for a hand-written model.

    .. code-block:: python

        X = sw.Regressors("x", values, dims=("time", "unit", "regressor"))
        sw.SpatialLag("y", W, rho, mu=X @ beta, sigma=sigma, observed=Y)

    It declares the variable ``x_missing``. Its prior is a stated model that is fitted to the known values:
    each regressor is a unit effect plus a period effect plus a residual, and the residuals of one cell are
    jointly Normal. A regressor that those effects give exactly, such as a trend, is filled in as known.

    Parameters
    ----------
    values
        An array of (time, unit, regressor) or (unit, regressor), in the order of y, with NaN in its gaps.
    dims
        The names of those axes in the model, whose coords then label the missing entries.
    prior
        Another prior for the missing entries, in any form that a builder's ``priors`` takes.
    """

    def __init__(self, name: str, values: Any, *, dims: Sequence[str] = (), prior: Any = None) -> None:
        values = np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)
        if values.ndim not in (2, 3) or len(dims) not in (0, values.ndim):
            raise ValueError(
                f"{name} must have the axes (time, unit, regressor) or (unit, regressor), and a dim for each "
                f"or for none, but it has shape {values.shape} and dims {tuple(dims)}."
            )
        cells = tuple(range(values.ndim - 1))
        if len(bad := np.flatnonzero(np.isinf(values).any(cells) | np.isnan(values).all(cells))):
            raise ValueError(f"Regressor {bad[0]} of {name} is infinite somewhere, or missing everywhere.")
        self._known, self._missing = values, None
        if not np.isnan(values).any():
            return
        filled, gaps = regressor_gaps(values.reshape(-1, *values.shape[-2:]))
        self._known = filled.reshape(values.shape)
        if len(gaps):
            self._product = Product(self._known, gaps)
            labels = _labels(gaps, values.shape, dims)
            self._missing = declare_gaps(f"{name}_missing", gaps, f"{name}_cell", labels, prior)

    def dot(self, slopes: Tensor, columns: Sequence[int] | None = None) -> Tensor:
        """The sum of the regressors, or of those at the positions ``columns``, each times its slope."""
        chosen = slice(None) if columns is None else list(columns)
        if self._missing is None:
            return pt.dot(self._known[..., chosen], slopes)
        slopes = pt.cast(pt.as_tensor(slopes), "float64")
        slopes = slopes if columns is None else pt.dot(np.eye(self._known.shape[-1])[:, chosen], slopes)
        return call(self._product, "times", self._missing, slopes, shape=self._known.shape[:-1])

    __matmul__ = dot


class Product:
    """``X @ slopes``, as an op by which the steps know that a missing entry reaches its own cell alone."""

    broadcasting = ("times",)

    def __init__(self, filled: Array, gaps: Gaps) -> None:
        self.gaps, self._shape = gaps, filled.shape[:-1]
        self._filled = np.ascontiguousarray(filled.reshape(-1, filled.shape[-1]).T)
        self._cells = gaps.periods * filled.shape[-2] + gaps.units
        entries = np.ones(len(gaps)), (self._cells, np.arange(len(gaps)))
        self._by_cell = sparse.csc_array(entries, (self._filled.shape[1], len(gaps)))

    def times(self, values: Array, slopes: Array) -> Array:
        changes = (values - self.gaps.mean) * slopes[..., self.gaps.columns]
        return (slopes @ self._filled + (self._by_cell @ changes.T).T).reshape(
            *changes.shape[:-1], *self._shape
        )

    def times_pullback(self, cotangent: Tensor, values: Tensor, slopes: Tensor) -> list[Tensor]:
        flat, columns = cotangent.ravel(), self.gaps.columns
        at_means = pt.dot(self._filled, flat)
        return [
            flat[self._cells] * slopes[columns],
            pt.inc_subtensor(at_means[columns], flat[self._cells] * (values - self.gaps.mean)),
        ]


def product_in(variable: Tensor) -> Product | None:
    """The ``Product`` whose result the variable is."""
    source = getattr(variable.owner and variable.owner.op, "source", None)
    return source if isinstance(source, Product) else None


def _labels(gaps: Gaps, shape: tuple[int, ...], dims: Sequence[str]) -> pd.DataFrame:
    coords = [axis.labels for axis in model_axes(dims)] or [None] * len(shape)
    positions = {"time": gaps.periods, "unit": gaps.units, "regressor": gaps.columns}
    found = {
        axis: labels_at(labels, positions[axis])
        for axis, labels in zip(list(positions)[-len(shape) :], coords, strict=True)
    }
    return pd.DataFrame({axis: found[axis] for axis in ("unit", "time", "regressor") if axis in found})
