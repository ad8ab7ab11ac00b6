"""The model families. Each takes a formula, a long table and a kind of W, and returns a ``pm.Model``."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import pandas as pd
import pymc as pm
from formulaic.utils.context import capture_context

from pymc_sw._typing import FixedEffects
from pymc_sw.distributions import ConvexW, KnownW
from pymc_sw.inputs import read_panel
from pymc_sw.models.build import Family, build
from pymc_sw.models.unknown import UnknownW
from pymc_sw.models.unrestricted_w import UnrestrictedW

Priors = Mapping[str, Any] | None


def sar(
    formula: str,
    data: pd.DataFrame,
    W: Any,
    *,
    unit: Hashable = None,
    time: Hashable = None,
    fixed_effects: FixedEffects = None,
    priors: Priors = None,
    time_lag: int = 0,
) -> pm.Model:
    """The spatial autoregressive model, ``y = rho W y + X beta + effects + e``.

    >>> states = sw.datasets.us_income()
    >>> model = sw.sar("growth ~ log_income_lag", states, sw.UnknownW(), unit="state", time="year")

    Parameters
    ----------
    formula
        A formulaic formula. It may call functions of the caller's namespace.
    data
        A long pandas or GeoPandas table, in any row order.
    W
        ``UnknownW``, ``KnownW``, ``ConvexW``, ``UnrestrictedW``, or anything that ``KnownW`` takes.
    unit, time
        Names of columns or index levels. Without ``time`` the data are one cross-section, and without
        ``unit`` the index labels the units.
    fixed_effects
        ``"unit"``, ``"time"`` or ``"both"``. They absorb the intercept.
    priors
        From a variable's name to a ``pm.X.dist(...)``, a callable ``(name, dims) -> variable``, or an object
        with ``create_variable(name)``.
    time_lag
        Use ``W y[t - time_lag]`` in place of ``W y[t]``. The first ``time_lag`` periods then serve only as
        initial values, and the effects are the long-run ones.
    """
    return _model(Family("sar", has_rho=True), **locals())


def sdm(
    formula: str,
    data: pd.DataFrame,
    W: Any,
    *,
    unit: Hashable = None,
    time: Hashable = None,
    fixed_effects: FixedEffects = None,
    priors: Priors = None,
    lagged: Iterable[str] | None = None,
    time_lag: int = 0,
) -> pm.Model:
    """The spatial Durbin model, ``y = rho W y + X beta + W X theta + effects + e``.

    ``lagged`` names the regressors that also enter as WX: by default all for which that can be identified,
    and never the intercept. The other parameters are those of ``sar``.
    """
    return _model(Family("sdm", has_rho=True, durbin=True), **locals())


def sem(
    formula: str,
    data: pd.DataFrame,
    W: Any,
    *,
    unit: Hashable = None,
    time: Hashable = None,
    fixed_effects: FixedEffects = None,
    priors: Priors = None,
) -> pm.Model:
    """The spatial error model, ``y = X beta + effects + u`` with ``u = rho W u + e``. See ``sar``."""
    return _model(Family("sem", has_rho=True, error=True), **locals())


def sdem(
    formula: str,
    data: pd.DataFrame,
    W: Any,
    *,
    unit: Hashable = None,
    time: Hashable = None,
    fixed_effects: FixedEffects = None,
    priors: Priors = None,
    lagged: Iterable[str] | None = None,
) -> pm.Model:
    """The spatial Durbin error model: ``sem`` with ``W X theta`` in the mean. See ``sar`` and ``sdm``."""
    return _model(Family("sdem", has_rho=True, durbin=True, error=True), **locals())


def slx(
    formula: str,
    data: pd.DataFrame,
    W: Any,
    *,
    unit: Hashable = None,
    time: Hashable = None,
    fixed_effects: FixedEffects = None,
    priors: Priors = None,
    lagged: Iterable[str] | None = None,
) -> pm.Model:
    """The model of spatially lagged regressors, ``y = X beta + W X theta + effects + e``. See ``sdm``."""
    return _model(Family("slx", durbin=True), **locals())


def linear(
    formula: str,
    data: pd.DataFrame,
    *,
    unit: Hashable = None,
    time: Hashable = None,
    fixed_effects: FixedEffects = None,
    priors: Priors = None,
) -> pm.Model:
    """The model without W, ``y = X beta + effects + e``, as a baseline. See ``sar``."""
    return _model(Family("linear"), W=None, **locals())


def _model(
    family: Family,
    W: Any,
    priors: Priors,
    lagged: Iterable[str] | None = None,
    time_lag: int = 0,
    **table: Any,
) -> pm.Model:
    """Takes a builder's arguments by name. ``table`` holds those that say how the data are read."""
    if family.name != "linear" and (W is None or isinstance(W, type | Mapping)):
        raise TypeError(
            f"W must be sw.UnknownW(), sw.ConvexW({{...}}), sw.UnrestrictedW() or a weight matrix, not "
            f"{type(W).__name__}."
        )
    free = isinstance(W, UnrestrictedW)
    if free and (family.name != "sar" or time_lag):
        raise ValueError("UnrestrictedW belongs to sw.sar without time_lag.")
    panel = read_panel(**table, context=capture_context(2), lag=time_lag, pooled=not free)
    if free:
        from pymc_sw.models.two_stage import single_equation  # its first stage is slow to import

        return single_equation(panel, W, priors)
    kind = W if W is None or isinstance(W, UnknownW | KnownW | ConvexW) else KnownW(W)
    return build(family, panel, kind, lagged, priors)
