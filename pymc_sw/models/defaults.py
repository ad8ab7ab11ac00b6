"""Default priors, which follow the data's location and scale."""

import numpy as np
import pymc as pm

from pymc_sw._typing import Array, Tensor
from pymc_sw.inputs import Panel
from pymc_sw.inputs.formula import INTERCEPT
from pymc_sw.inputs.rank import within

#: A default slope's prior sd, in units of the slope that would explain all of y.
_WIDTH = 10.0


def default_scales(panel: Panel) -> tuple[Array, float]:
    """The prior sd of each column's slope, and the variance that least squares leaves.

    A slope's scale is that of y over the part of its column that the others do not explain, so changes of
    unit or origin and near-collinear columns leave the conclusions alone. The intercept's sd covers y's level
    and whatever the slopes can add at the regressors' means.
    """
    y, x = panel.y[panel.lag :], panel.x[panel.lag :]
    counted = ~np.isnan(y + panel.y[:-1] if panel.dynamic else y)

    def left(columns: Array) -> Array:
        """By the fixed effects, in the cells that have an equation."""
        return within(np.where(counted[..., None], columns, np.nan), panel.fixed_effects, panel.groups)[
            counted
        ]

    intercept = panel.regressors.index(INTERCEPT) if INTERCEPT in panel.regressors else None
    level, means = np.sqrt(np.mean(y[counted] ** 2)), np.abs(x[counted].mean(0))
    data = left(
        np.concatenate([y[..., None], x if intercept is None else np.delete(x, intercept, 2)], axis=2)
    )
    data = data - (0 if intercept is None else data.mean(0))
    spread = np.sqrt(np.mean(data**2, axis=0))
    unit = data / spread
    gram = unit.T @ unit / len(unit) + 1e-12 * np.eye(len(spread))
    sd = _WIDTH * spread[0] / spread[1:] * np.sqrt(np.diag(np.linalg.inv(gram[1:, 1:])))
    if intercept is not None:
        sd = np.insert(sd, intercept, _WIDTH * level + 2 * np.delete(means, intercept) @ sd)
    if not panel.dynamic:
        return sd, spread[0] ** 2 / np.linalg.inv(gram)[0, 0]
    previous = left(panel.y[:-1, :, None]).ravel()
    columns = np.column_stack([unit[:, 1:], (previous - previous.mean()) / spread[0]])
    return sd, spread[0] ** 2 * np.var(unit[:, 0] - columns @ np.linalg.lstsq(columns, unit[:, 0])[0])


def default_variance(residual_variance: float) -> Tensor:
    """Worth half an observation, and spread over five orders of magnitude around the residual variance."""
    return pm.InverseGamma.dist(0.25, 0.001 * residual_variance)
