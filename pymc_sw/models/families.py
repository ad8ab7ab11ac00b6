"""The model families. Each takes a formula, a long table and a kind of W, and returns a ``pm.Model``."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import fields
from typing import Any

import pandas as pd
import pymc as pm
from formulaic.utils.context import capture_context

from pymc_sw._typing import Dynamic, FixedEffects, Missing
from pymc_sw.distributions import ConvexW, KnownW
from pymc_sw.distributions.known import check_can_be_absent
from pymc_sw.inputs import read_panel
from pymc_sw.models.build import Family, build
from pymc_sw.models.options import Errors, Factors, Options, RandomEffects, Variances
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
    dynamic: Dynamic = None,
    factors: Factors = None,
    time_groups: Hashable = None,
    variances: Variances = None,
    errors: Errors = None,
    case_weights: Hashable = None,
    random_effects: RandomEffects = None,
    missing: Missing = "raise",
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
    dynamic
        ``"own"`` adds ``phi y[t-1]``, ``"neighbors"`` adds ``eta W y[t-1]``, and ``"both"`` adds both. The
        first period is the initial value.
    factors
        A number of common shocks, each with a loading for every unit. ``"auto"`` starts from up to eight, and
        shrinks away those that are not needed.
    time_groups
        A column that puts each unit in a group with time effects of its own.
    variances
        ``"unit"`` gives each unit its own error variance, partially pooled.
    errors
        ``"student"`` for heavy tails, with estimated degrees of freedom ``nu``.
    case_weights
        A column of known precision weights: an error's variance is ``sigma2`` over its weight.
    random_effects
        ``"unit"`` for Normal unit effects, beside which regressors may be constant over time.
    missing
        What NaN or an absent row means. ``"impute"``: the unit exists but was not observed, so its response
        and regressors become the variables ``y_missing`` and ``x_missing``. ``"absent"``: it does not exist
        in that period, and a known W is standardised over those that do. ``"raise"`` refuses gaps.

    Returns
    -------
    A ``pm.Model``, for ``sw.sample`` or ``pm.sample``.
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
    dynamic: Dynamic = None,
    factors: Factors = None,
    time_groups: Hashable = None,
    variances: Variances = None,
    errors: Errors = None,
    case_weights: Hashable = None,
    random_effects: RandomEffects = None,
    missing: Missing = "raise",
) -> pm.Model:
    """The spatial Durbin model, ``y = rho W y + X beta + W X theta + effects + e``.

    ``lagged`` names the regressors that also enter as WX: by default all for which that can be identified,
    and never the intercept. The other parameters are those of ``sar``.

    Returns
    -------
    A ``pm.Model``, for ``sw.sample`` or ``pm.sample``.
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
    dynamic: Dynamic = None,
    factors: Factors = None,
    time_groups: Hashable = None,
    variances: Variances = None,
    errors: Errors = None,
    case_weights: Hashable = None,
    random_effects: RandomEffects = None,
    missing: Missing = "raise",
) -> pm.Model:
    """The spatial error model, ``y = X beta + effects + u`` with ``u = rho W u + e``. See ``sar``.

    Returns
    -------
    A ``pm.Model``, for ``sw.sample`` or ``pm.sample``.
    """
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
    dynamic: Dynamic = None,
    factors: Factors = None,
    time_groups: Hashable = None,
    variances: Variances = None,
    errors: Errors = None,
    case_weights: Hashable = None,
    random_effects: RandomEffects = None,
    missing: Missing = "raise",
) -> pm.Model:
    """The spatial Durbin error model: ``sem`` with ``W X theta`` in the mean. See ``sar`` and ``sdm``.

    Returns
    -------
    A ``pm.Model``, for ``sw.sample`` or ``pm.sample``.
    """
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
    dynamic: Dynamic = None,
    factors: Factors = None,
    time_groups: Hashable = None,
    variances: Variances = None,
    errors: Errors = None,
    case_weights: Hashable = None,
    random_effects: RandomEffects = None,
    missing: Missing = "raise",
) -> pm.Model:
    """The model of spatially lagged regressors, ``y = X beta + W X theta + effects + e``. See ``sdm``.

    Returns
    -------
    A ``pm.Model``, for ``sw.sample`` or ``pm.sample``.
    """
    return _model(Family("slx", durbin=True), **locals())


def linear(
    formula: str,
    data: pd.DataFrame,
    *,
    unit: Hashable = None,
    time: Hashable = None,
    fixed_effects: FixedEffects = None,
    priors: Priors = None,
    dynamic: Dynamic = None,
    factors: Factors = None,
    time_groups: Hashable = None,
    variances: Variances = None,
    errors: Errors = None,
    case_weights: Hashable = None,
    random_effects: RandomEffects = None,
    missing: Missing = "raise",
) -> pm.Model:
    """The model without W, ``y = X beta + effects + e``, as a baseline. See ``sar``.

    Returns
    -------
    A ``pm.Model``, for ``sw.sample`` or ``pm.sample``.
    """
    return _model(Family("linear"), W=None, **locals())


def _model(
    family: Family,
    W: Any,
    priors: Priors,
    lagged: Iterable[str] | None = None,
    time_lag: int = 0,
    **table: Any,
) -> pm.Model:
    """Takes a builder's arguments by name. ``table`` holds the ``Options``, and how the data are read."""
    if family.name != "linear" and (W is None or isinstance(W, type | Mapping)):
        raise TypeError(
            f"W must be sw.UnknownW(), sw.ConvexW({{...}}), sw.UnrestrictedW() or a weight matrix, not "
            f"{type(W).__name__}. For a W that changes over time, pass sw.KnownW({{period: w, ...}})."
        )
    if table["missing"] == "absent":
        check_can_be_absent(W)
    options = Options(**{option.name: table.pop(option.name) for option in fields(Options)})
    if W is None and options.has_eta:
        raise ValueError(f"dynamic={options.dynamic!r} needs a W, which sw.linear lacks. Use dynamic='own'.")
    free = isinstance(W, UnrestrictedW)
    columns = [name for name in ("time_groups", "case_weights") if table[name] is not None]
    columns += ["missing"] * (table["missing"] != "raise")
    if free and (refused := options.chosen() + columns):
        raise ValueError(f"UnrestrictedW cannot take {refused[0]}=. Leave it out, or use UnknownW.")
    if free and (family.name != "sar" or time_lag):
        raise ValueError("UnrestrictedW belongs to sw.sar without time_lag.")
    kind = W if W is None or isinstance(W, UnknownW | KnownW | ConvexW | UnrestrictedW) else KnownW(W)
    panel = read_panel(
        **table,
        context=capture_context(2),
        lag=time_lag,
        dynamic=options.dynamic,
        pooled=not free,
        units=kind.labels if isinstance(kind, KnownW | ConvexW) else None,
    )
    if free:
        from pymc_sw.models.two_stage import single_equation  # its first stage is slow to import

        return single_equation(panel, W, priors)
    return build(family, panel, kind, lagged, priors, options)
