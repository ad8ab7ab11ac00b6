"""``SpatialLag`` and ``SpatialError``: the likelihood's arguments, checked and brought to one form."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Distribution
from pytensor.graph.basic import Constant, Variable

from pymc_sw._compat import build_dist
from pymc_sw._typing import FixedEffects, Tensor
from pymc_sw.distributions.adjacency import AdjacencyRV
from pymc_sw.distributions.arguments import (
    Axes,
    as_double,
    axes_of_y,
    checked_options,
    earlier_y,
    find_lag,
    fits,
    in_order_of_y,
    length_of,
    operator_of,
    spread,
    with_nan,
)
from pymc_sw.distributions.changing import Absences, ChangingW
from pymc_sw.distributions.effect_variables import declare_flat_effects, group_codes
from pymc_sw.distributions.form import BY_PERIOD, OPTIONAL, Form
from pymc_sw.distributions.gaps import ResponseGaps
from pymc_sw.distributions.incomplete import (
    among_existing,
    check_history,
    check_means,
    declare_missing,
    operator_by_period,
)
from pymc_sw.distributions.known import (
    KnownW,
)
from pymc_sw.distributions.labelled import Axis, aligned, model_axes, unlabel
from pymc_sw.distributions.likelihood import SpatialRV, check_not_infinite, data_of
from pymc_sw.distributions.operators import Operator, SparseW
from pymc_sw.inputs.gaps import Gaps
from pymc_sw.inputs.messages import check_count, check_option
from pymc_sw.inputs.panel import FIXED_EFFECTS


class _Spatial(Distribution):
    error: ClassVar[bool]

    def __new__(cls, name: str, *args: Any, missing: str = "impute", **kwargs: Any) -> Tensor:
        check_option("missing", missing, ("impute", "absent"))
        if len(args) > 4:
            raise TypeError(f"{cls.__name__} takes only W, rho, mu and sigma by position.")
        kwargs = dict(**dict(zip(("W", "rho", "mu", "sigma"), args, strict=False)), **kwargs)
        observed, labels = kwargs.get("observed"), kwargs.get("labels")
        axes = axes_of_y(model_axes(kwargs.get("dims")), unlabel(observed)[1], labels)
        refusal = "its dims or labels. Reorder the data, and the regressors with them."
        observed = aligned(f"{name}'s observed data", observed, axes, refusal)
        y = data_of(observed) if isinstance(observed, Variable) else observed
        if y is not None:
            y = with_nan(y)
            check_not_infinite(name, y)
            kwargs.setdefault("time_lag", find_lag(earlier_y(kwargs.get("lagged_y"), axes), y))
            if missing == "absent":
                kwargs |= among_existing(y, axes, cls.error, kwargs)
            elif "gaps" not in kwargs:
                kwargs |= declare_missing(name, y, axes, kwargs)
            if np.isnan(y).any():  # PyMC would split an array with gaps into two variables
                observed = observed if isinstance(observed, Variable) else pt.constant(y)
        elif missing == "absent":
            raise ValueError("missing='absent' reads who exists from the NaN in observed=, so it needs data.")
        if isinstance(W := kwargs.get("W"), KnownW) and W.changes:
            kwargs["W"] = operator_by_period(W, axes, kwargs)
        if kwargs.get("fixed_effects") in FIXED_EFFECTS[1:] and not can_integrate(kwargs, cls.error):
            shape = kwargs.get("shape", None if y is None else np.shape(y))
            filtered = cls.error and not isinstance(kwargs.get("W"), ChangingW)
            kwargs |= declare_flat_effects(axes, shape, filtered, kwargs)
        return super().__new__(cls, name, **kwargs | {"observed": observed, "labels": axes})

    @classmethod
    def dist(
        cls,
        W: Any,
        rho: Tensor = 0.0,
        mu: Tensor = 0.0,
        sigma: Tensor = 1.0,
        *,
        lagged_mu: Tensor = None,
        standardize: bool = True,
        gamma: Tensor = None,
        lagged_y: Tensor = None,
        time_lag: int = 0,
        fixed_effects: FixedEffects = None,
        absorbed: Tensor = None,
        phi: Tensor = None,
        eta: Tensor = None,
        initial_y: Tensor = None,
        nu: Tensor = None,
        factors: Tensor = None,
        loadings: Tensor = None,
        random_effect: Tensor = None,
        time_groups: Any = None,
        unit_effect: Tensor = None,
        time_effect: Tensor = None,
        labels: Any = None,
        gaps: Gaps | None = None,
        y_missing: Tensor = None,
        absences: Absences | None = None,
        **kwargs: Any,
    ) -> Tensor:
        options = {name: value for name, value in locals().items() if name in OPTIONAL and value is not None}
        check_option("fixed_effects", fixed_effects, FIXED_EFFECTS)
        check_count("time_lag", time_lag, 0)
        if time_lag and lagged_y is None:
            raise ValueError("time_lag says how far lagged_y is behind y, so it needs lagged_y.")
        axes = labels if isinstance(labels, Axes) else Axes(Axis(), Axis(None, labels))
        operator, w, n, units = operator_of(W, gamma, standardize, axes)
        parts = {"mu": mu, "lagged_mu": lagged_mu, "lagged_y": lagged_y, "absorbed": absorbed, "sigma": sigma}
        parts = in_order_of_y(parts, axes, units)
        rho, sigma = as_double(unlabel(rho)[0]), as_double(parts.pop("sigma"))
        if cls.error and lagged_y is not None:
            raise ValueError("lagged_y belongs to SpatialLag; SpatialError has no lag of y.")
        shape = kwargs.get("shape")
        if shape is not None:
            shape = kwargs["shape"] = tuple(shape) if np.iterable(shape) else (shape,)
        if shape and n and isinstance(shape[-1], int) and shape[-1] != n:
            raise ValueError(f"W has {n} units, but y has shape {shape}. Its axes must be (time, unit).")
        tying = ["fixed_effects"] * bool(fixed_effects) + [name for name in options if name not in BY_PERIOD]
        if isinstance(operator, ChangingW):
            tying.append("A W that changes")
            shape = kwargs["shape"] = shape or operator.counted.shape
            if len(shape) > 1 and length_of(shape[-2]) != len(operator.periods):
                raise ValueError(
                    f"W has {len(operator.periods)} periods, but y has {length_of(shape[-2])}. Label y's "
                    "periods, with dims= or a DataFrame, and W's keys are matched to them."
                )
        if tying and shape is not None and len(shape) < 2:
            raise ValueError(f"{tying[0]} needs a panel: y must have the axes (time, unit).")

        cells = (shape[-2] if shape and len(shape) > 1 else None, n)
        if rho.ndim or sigma.ndim > min(2, len(shape or cells)) or not fits(sigma, cells):
            raise ValueError(
                f"rho must be a scalar, and sigma a scalar or one value for each of the {n} units, or in a "
                f"panel (time, unit) or (time, 1); their shapes are {rho.type.shape} and {sigma.type.shape}."
            )

        core: tuple[Any, ...] = (n or w.shape[0],)
        if tying:
            core = (shape[-2] if shape else as_double(parts["mu"]).shape[-2], *core)
        mu, lagged_mu, previous, absorbed = (spread(name, value, core) for name, value in parts.items())
        still = isinstance(rho, Constant) and not rho.data
        unit = axes.unit if axes.unit.labels is not None else axes.unit._replace(labels=units)
        groups = None if time_groups is None else tuple(group_codes(time_groups, unit)[0].tolist())
        options = checked_options(options, axes._replace(unit=unit), core, groups)
        simultaneous = lagged_y is None and not still
        form = Form(
            operator,
            cls.error,
            simultaneous,
            fixed_effects,
            time_lag,
            tuple(options),
            groups,
            absences=absences,
        )
        if gaps is not None and shape is not None:
            form = replace(form, gaps=ResponseGaps(gaps, tuple(map(length_of, shape)), time_lag))
        check_history(form, previous, options.get("initial_y"))
        _check_effects(form, sigma, parts["absorbed"])
        if absences:
            check_means(
                sigma, *(as_double(parts[name]) for name in ("mu", "lagged_mu") if parts[name] is not None)
            )
        if form.dynamic:
            if lagged_y is not None:
                raise ValueError("phi and eta cannot be combined with lagged_y. Use eta for W y[t-1].")
            form = replace(form, shape=tuple(map(length_of, core)), radius=_radius(operator, w))
        sigma = pt.atleast_Nd(pt.atleast_1d(sigma), n=len(core))
        parameters = [w, rho, mu, lagged_mu, sigma, previous, absorbed, *options.values()]
        return build_dist(SpatialRV(form), parameters, **kwargs)


class SpatialLag(_Spatial):
    """``y = rho W y + mu + W lagged_mu + e`` in each period: the SAR, SDM and, with ``rho=0``, SLX models.

    .. code-block:: python

        with pm.Model():
            omega = sw.Adjacency("omega", n=48, expected_neighbors=5)
            rho, beta = pm.Beta("rho", 1, 1), pm.Normal("beta", shape=2)
            sw.SpatialLag("y", W=omega, rho=rho, mu=X @ beta, sigma=pm.HalfNormal("sigma"), observed=Y)

    Parameters
    ----------
    W
        An ``Adjacency`` or another non-negative tensor, or a ``KnownW``, a ``ConvexW`` or anything that
        ``KnownW`` takes. For a tensor, the density is zero wherever a row of ``|rho| W`` sums to 1 or more.
    rho
        A scalar.
    mu, lagged_mu
        The mean, and the part of it that W multiplies. Like ``y``, they are (time, unit) or (unit,).
    sigma
        The standard deviation of ``e``: a scalar, one for each unit, (time, 1) or (time, unit).
    standardize
        Whether to divide the rows of W by their sums. A ``KnownW`` or ``ConvexW`` decides for itself.
    gamma
        The shares of the matrices of a ``ConvexW``.
    lagged_y, time_lag
        Earlier values of ``y`` for W to multiply in place of the current ones, and by how many periods they
        are earlier. That is found by comparing them with ``observed``, unless it is given.
    fixed_effects
        ``"unit"``, ``"time"`` or ``"both"``: effects in the mean that the logp integrates out under a flat
        prior. Unit effects cost one period, so the Jacobian is ``|A| ** (T - 1)``.
    absorbed
        Values of those effects for random draws to use. The logp ignores them.
    phi, eta, initial_y
        The coefficients of ``y[t-1]`` and ``W y[t-1]``, and the period before the first of ``y``. The density
        is zero unless shocks die out. With unit effects it has a term that removes the short-panel bias.
    nu
        The degrees of freedom that make ``e / sigma`` Student's t.
    factors, loadings
        (time, k) and (unit, k): common shocks, whose product is added to ``e``.
    random_effect
        One value for each unit, added to ``mu``. Passed here, a Normal variable gets a step of its own.
    time_groups
        Each unit's group. Every group then has its own time effects.
    unit_effect, time_effect
        Fixed effects cannot be integrated out beside any of the last four options, or a ``sigma`` that
        changes over time. They are then flat variables of the model, declared for you unless given here, as
        (unit,) and (time, group). A ``SpatialError`` adds its unit effects to ``e``, so its variable is
        named ``unit_effect_filtered``: it is ``I - rho W`` times the effects in the mean. If W changes, fixed
        effects are variables in all but a static, balanced ``SpatialLag``, and they are part of the mean.
    labels
        The units of ``y``, if neither ``observed`` nor ``dims`` names them. Labelled arguments follow them.
    observed
        Where it is NaN or masked, the values are imputed: a likelihood named ``y`` declares the variable
        ``y_missing``, and its density is that of the completed y. Gaps in ``initial_y``, or in the first
        periods of ``lagged_y``, are entries of the same variable, with a prior as in ``Regressors``.
    missing
        ``"absent"`` reads NaN in those as a unit that does not exist then. W must be known, and is
        standardised over the units that do. ``mu`` and ``sigma`` are not used there, but must be finite.
    """

    error = False


class SpatialError(_Spatial):
    """``y = mu + W lagged_mu + u`` with ``u = rho W u + e`` in each period: the SEM and SDEM models.

    .. code-block:: python

        sw.SpatialError("y", W=omega, rho=rho, mu=X @ beta, lagged_mu=X @ theta, sigma=sigma, observed=Y)

    The parameters are those of ``SpatialLag``, without ``lagged_y``.
    """

    error = True


def can_integrate(arguments: dict[str, Any], error: bool) -> bool:
    """Have the fixed effects of a likelihood with these arguments a closed-form integral?"""
    sigma, W = arguments.get("sigma", 1.0), arguments.get("W")
    obstacles: tuple[str, ...] = (
        "nu",
        "factors",
        "random_effect",
        "time_groups",
        "unit_effect",
        "time_effect",
    )
    if isinstance(W, ChangingW):
        if error or not W.counted.all():
            return False
        obstacles += ("initial_y", "lagged_y")
    return not _changes_over_time(as_double(unlabel(sigma)[0])) and all(
        arguments.get(k) is None for k in obstacles
    )


def _changes_over_time(sigma: Tensor) -> bool:
    return sigma.ndim > 1 and sigma.type.shape[-2] != 1


def _check_effects(form: Form, sigma: Tensor, absorbed: Any) -> None:
    if form.groups and not form.time_effects:
        raise ValueError("time_groups divides the time effects, so it needs fixed_effects='time' or 'both'.")
    if form.unit_effects and "random_effect" in form.options:
        raise ValueError("Fixed unit effects leave nothing for a random_effect. Drop one of them.")
    uneven = form.changes and (form.error or form.absences or form.dynamic or form.time_lag)
    if form.integrates and not (form.groups or uneven or _changes_over_time(sigma)):
        return
    for name, wanted in (("unit_effect", form.unit_effects), ("time_effect", form.time_effects)):
        if wanted != (name in form.options):
            raise ValueError(
                f"With these options the fixed effects are variables, so {name}= must be given exactly if "
                f"fixed_effects includes it, but that is {form.fixed_effects!r}."
            )
    if form.fixed_effects and absorbed is not None:
        raise ValueError("With these options the fixed effects are variables, so leave absorbed out.")


def _radius(operator: Operator, w: Tensor) -> float:
    """A bound on the eigenvalues of every W that the model allows."""
    if isinstance(operator, SparseW):
        return 1 / operator.candidates.bounds[1] if operator.candidates.matrices[0].nnz else 0.0
    if operator.standardize:
        return 1.0
    if not isinstance(op := w.owner and w.owner.op, AdjacencyRV):
        raise ValueError(
            "With phi or eta, a tensor W must be standardised or an Adjacency, to bound feedback."
        )
    log_odds = data_of(op.dist_params(w.owner)[0])
    return float(op.rules.most_neighbors(np.zeros(op.rules.links.shape) if log_odds is None else log_odds))
