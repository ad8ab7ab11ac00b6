"""How much the common factors matter, as a deterministic of a model."""

import pymc as pm

from pymc_sw._typing import Tensor
from pymc_sw.distributions.form import Form, Inputs


def declare_factor_share(form: Form, given: Inputs, y: Tensor) -> None:
    """The factors' sum of squares, over that of factors and errors together.

    It depends on their product alone, less the means that effects can take over. The errors are the realised
    ones, since Student errors need not have a variance.
    """
    factors = given.factors - given.factors.mean(0)
    loadings = given.loadings - given.loadings.mean(0) if form.time_effects else given.loadings
    squares = form.residual(*form.completed(y, given), form.operator.symbolic_lag) ** 2
    if form.counted is None:
        common, errors = ((factors.T @ factors) * (loadings.T @ loadings)).sum(), squares.sum()
    else:
        common, errors = ((factors @ loadings.T) ** 2 * form.counted).sum(), (squares * form.counted).sum()
    pm.Deterministic("factor_share", common / (common + errors))
