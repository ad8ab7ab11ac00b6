"""``SpatialLag`` and ``SpatialError``: the likelihood's arguments, checked and brought to one form."""

import warnings
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Distribution
from pymc.exceptions import ImputationWarning
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors

from pymc_sw._compat import build_dist
from pymc_sw._typing import Array, FixedEffects, Tensor
from pymc_sw.distributions.adjacency import AdjacencyRV, put_in_order
from pymc_sw.distributions.candidate_w import graph_operator
from pymc_sw.distributions.changing import Absences, ChangingW
from pymc_sw.distributions.effect_variables import declare_flat_effects, group_codes
from pymc_sw.distributions.form import BY_PERIOD, OPTIONAL, Form, dynamic_of
from pymc_sw.distributions.gaps import ResponseGaps, declare_response_gaps
from pymc_sw.distributions.known import (
    ConvexW,
    KnownW,
    aligner,
    check_can_be_absent,
    operator_by_label,
    period_operator,
    roster_by_label,
)
from pymc_sw.distributions.labelled import Axis, aligned, model_axes, unlabel
from pymc_sw.distributions.likelihood import BY_CELL, SpatialRV, check_not_infinite, data_of, is_lag
from pymc_sw.distributions.operators import DenseW, Operator, SparseW
from pymc_sw.inputs.gaps import Gaps
from pymc_sw.inputs.messages import check_count, check_option
from pymc_sw.inputs.panel import FIXED_EFFECTS
from pymc_sw.inputs.periods import Existence, check_equations


class _Axes(NamedTuple):
    time: Axis
    unit: Axis


class _Spatial(Distribution):
    error: ClassVar[bool]

    def __new__(cls, name: str, *args: Any, missing: str = "impute", **kwargs: Any) -> Tensor:
        check_option("missing", missing, ("impute", "absent"))
        if len(args) > 4:
            raise TypeError(f"{cls.__name__} takes only W, rho, mu and sigma by position.")
        kwargs = dict(**dict(zip(("W", "rho", "mu", "sigma"), args, strict=False)), **kwargs)
        observed, labels = kwargs.get("observed"), kwargs.get("labels")
        axes = _axes_of_y(model_axes(kwargs.get("dims")), unlabel(observed)[1], labels)
        refusal = "its dims or labels. Reorder the data, and the regressors with them."
        observed = aligned(f"{name}'s observed data", observed, axes, refusal)
        y = data_of(observed) if isinstance(observed, Variable) else observed
        if y is not None:
            y = _with_nan(y)
            check_not_infinite(name, y)
            kwargs.setdefault("time_lag", _find_lag(_earlier(kwargs.get("lagged_y"), axes), y))
            if missing == "absent":
                kwargs |= _among_existing(y, axes, cls.error, kwargs)
            elif "gaps" not in kwargs:
                kwargs |= _declare_missing(name, y, axes, kwargs)
            if np.isnan(y).any():  # PyMC would split an array with gaps into two variables
                observed = observed if isinstance(observed, Variable) else pt.constant(y)
        elif missing == "absent":
            raise ValueError("missing='absent' reads who exists from the NaN in observed=, so it needs data.")
        if isinstance(W := kwargs.get("W"), KnownW) and W.changes:
            kwargs["W"] = _period_operator(W, axes, kwargs)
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
        axes = labels if isinstance(labels, _Axes) else _Axes(Axis(), Axis(None, labels))
        operator, w, n, units = _operator(W, gamma, standardize, axes)
        parts = {"mu": mu, "lagged_mu": lagged_mu, "lagged_y": lagged_y, "absorbed": absorbed, "sigma": sigma}
        parts = _in_order(parts, axes, units)
        rho, sigma = _tensor(unlabel(rho)[0]), _tensor(parts.pop("sigma"))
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
            if len(shape) > 1 and _length(shape[-2]) != len(operator.periods):
                raise ValueError(
                    f"W has {len(operator.periods)} periods, but y has {_length(shape[-2])}. Label y's "
                    "periods, with dims= or a DataFrame, and W's keys are matched to them."
                )
        if tying and shape is not None and len(shape) < 2:
            raise ValueError(f"{tying[0]} needs a panel: y must have the axes (time, unit).")

        cells = (shape[-2] if shape and len(shape) > 1 else None, n)
        if rho.ndim or sigma.ndim > min(2, len(shape or cells)) or not _fits(sigma, cells):
            raise ValueError(
                f"rho must be a scalar, and sigma a scalar or one value for each of the {n} units, or in a "
                f"panel (time, unit) or (time, 1); their shapes are {rho.type.shape} and {sigma.type.shape}."
            )

        core: tuple[Any, ...] = (n or w.shape[0],)
        if tying:
            core = (shape[-2] if shape else _tensor(parts["mu"]).shape[-2], *core)
        mu, lagged_mu, previous, absorbed = (_spread(name, value, core) for name, value in parts.items())
        still = isinstance(rho, Constant) and not rho.data
        unit = axes.unit if axes.unit.labels is not None else axes.unit._replace(labels=units)
        groups = None if time_groups is None else tuple(group_codes(time_groups, unit)[0].tolist())
        options = _check_options(options, axes._replace(unit=unit), core, groups)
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
            form = replace(form, gaps=ResponseGaps(gaps, tuple(map(_length, shape)), time_lag))
        _check_history(form, previous, options.get("initial_y"))
        _check_effects(form, sigma, parts["absorbed"])
        if absences:
            _check_means(mu, lagged_mu, sigma)
        if form.dynamic:
            if lagged_y is not None:
                raise ValueError("phi and eta cannot be combined with lagged_y. Use eta for W y[t-1].")
            form = replace(form, shape=tuple(map(_length, core)), radius=_radius(operator, w))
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


def _axes_of_y(declared: list[Axis], observed: list[Axis], labels: Any) -> _Axes:
    """The axes of ``dims``, with the data's own labels unless ``dims`` or ``labels`` have the same ones."""
    named = {axis.name: axis for axis in observed if axis.name is not None}
    time, unit = [Axis(), Axis(), *(declared or observed)][-2:]
    axes = []
    for axis, own in zip((time, unit), [Axis(), Axis(), *observed][-2:], strict=True):
        own = named.get(axis.name, own)
        same = own.labels is None or (axis.labels is not None and set(own.labels) == set(axis.labels))
        axes.append(axis if same else axis._replace(labels=own.labels))
    return _Axes(axes[0], axes[1] if labels is None else axes[1]._replace(labels=labels))


def _in_order(parts: dict[str, Any], axes: _Axes, units: Any) -> dict[str, Any]:
    """The parts in the order of y. If that has no labels, they must agree with W's ``units`` as they are."""
    refusal = None
    if axes.unit.labels is None:
        found = [units, *(own[-1].labels for value in parts.values() if (own := unlabel(value)[1]))]
        axes = axes._replace(unit=Axis(axes.unit.name, next((ids for ids in found if ids is not None), None)))
        refusal = "those of W or of another argument, and y has none to follow. Give y dims= or labels=."
    parts = parts | {"lagged_y": _earlier(parts["lagged_y"], axes, refusal)}
    return {name: aligned(name, value, axes, refusal) for name, value in parts.items()}


def _earlier(lagged_y: Any, axes: _Axes, refusal: str | None = None) -> Any:
    """``lagged_y`` in the order of y. It may be labelled by y's periods, or by the earlier ones."""
    periods = set() if axes.time.labels is None else set(axes.time.labels)
    own = any(axis.labels is not None and set(axis.labels) == periods for axis in unlabel(lagged_y)[1])
    return aligned("lagged_y", lagged_y, axes if own else [Axis(axes.time.name), axes.unit], refusal)


def _initial_values(y: Array, axes: _Axes, arguments: dict[str, Any]) -> Array:
    """The (period, unit) values before y that the equations look back to."""
    history = aligned("initial_y", arguments.get("initial_y"), [axes.unit])
    if lag := arguments["time_lag"]:
        history = _earlier(arguments.get("lagged_y"), axes)
    values = None if history is None else data_of(_tensor(history))
    fits = values is not None and values.shape[-1:] == y.shape[-1:]
    return np.atleast_2d(values)[: lag or 1] if fits else np.zeros((0, y.shape[-1]))  # type: ignore[arg-type]


def _among_existing(y: Array, axes: _Axes, error: bool, arguments: dict[str, Any]) -> dict[str, Any]:
    """W among the units that exist in each period, and the ``Absences``, as arguments of the likelihood."""
    if y.ndim != 2:
        raise ValueError(
            "missing='absent' needs a y with the axes (time, unit). For a cross-section, leave those units "
            "out of y, mu and W."
        )
    if not isinstance(W := arguments.get("W"), SparseW):
        check_can_be_absent(W)
        W = W.data if isinstance(W, Constant) else W
        kind = W if isinstance(W, KnownW) else KnownW(W, arguments.get("standardize", True))
        own, neighbors = (arguments.get(name) is not None for name in ("phi", "eta"))
        exists = ~np.isnan(np.vstack([_initial_values(y, axes, arguments), y]))
        W = _period_operator(
            kind, axes, arguments, Existence(exists, len(y), dynamic_of(own, neighbors), error)
        )
    counted = W.counted if isinstance(W, ChangingW) else np.ones(y.shape, bool)
    complete = counted.all() and not np.isnan(_initial_values(y, axes, arguments)).any()
    return {"W": W, "absences": None if complete else Absences(y, counted)}


def _period_operator(
    kind: KnownW, axes: _Axes, arguments: dict[str, Any], existence: Existence | None = None
) -> SparseW:
    """Once W is an operator its labels are gone, so this checks the arguments' against them."""
    roster = roster_by_label(kind, axes.unit.labels, axes.time.labels, existence)
    if axes.unit.labels is None:
        _in_order({name: arguments.get(name) for name in BY_CELL}, axes, kind.labels)
    if existence:
        unit, groups = Axis(None, roster.units), arguments.get("time_groups")
        codes = None if groups is None else group_codes(groups, unit)[0]
        check_equations(roster, arguments.get("fixed_effects"), codes)
    return period_operator(kind, aligner(roster), roster)


def _check_means(*graphs: Tensor) -> None:
    """A NaN would reach the gradient even from a cell that does not count."""
    leaves = (data_of(v) for v in ancestors(graphs) if v.owner is None and getattr(v, "dtype", "")[:1] == "f")
    if any(values is not None and values.ndim > 1 and np.isnan(values).any() for values in leaves):
        raise ValueError(
            "With missing='absent', the data in mu, lagged_mu and sigma must have no NaN. Where a unit does "
            "not exist they are not used, so put any number there."
        )


def _declare_missing(name: str, y: Array, axes: _Axes, arguments: dict[str, Any]) -> dict[str, Any]:
    """The variable for the gaps of y and of its initial values, as arguments of the likelihood."""
    initial = _initial_values(y, axes, arguments)
    if not (np.isnan(y).any() or np.isnan(initial).any()):
        return {}
    if y.ndim > 2 or np.isnan(y).all():
        raise ValueError(
            f"{name} has missing values. To impute them it must have the axes (time, unit) or (unit,), and "
            "some observed ones."
        )
    warnings.warn(
        f"Data in {name} contains missing values, which will be imputed as {name}_missing.",
        ImputationWarning,
        stacklevel=3,
    )
    times = axes.time.labels
    times = times if times is None else [*(f"initial {t}" for t in range(len(initial))), *times]
    return declare_response_gaps(name, y, initial, (times, axes.unit.labels))


def _check_history(form: Form, lagged_y: Tensor, initial_y: Tensor | None) -> None:
    """Earlier values of y may have gaps only where ``y_missing`` fills them."""
    for name, graph in (("lagged_y", lagged_y), ("initial_y", initial_y)):
        if graph is None or (values := data_of(graph)) is None:
            continue
        check_not_infinite(name, values)
        if form.absences and (form.time_lag or name == "initial_y"):
            continue
        imputed = form.gaps and (form.time_lag or name == "initial_y")
        cells = getattr(form.gaps, name).cells if imputed else []
        if len(unfilled := np.setdiff1d(np.flatnonzero(np.isnan(values)), cells)):
            raise ValueError(
                f"{name} is missing at {[int(i) for i in np.unravel_index(unfilled[0], values.shape)]}. Its "
                "gaps are imputed only if it holds earlier values of an observed y."
            )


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
    return not _changes_over_time(_tensor(unlabel(sigma)[0])) and all(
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


def _check_options(
    options: dict[str, Any], axes: _Axes, core: tuple[Any, ...], groups: tuple[int, ...] | None
) -> dict[str, Tensor]:
    """The optional inputs as tensors, in the order of ``OPTIONAL`` and of y's labels."""
    if ("initial_y" in options) != bool(options.keys() & {"phi", "eta"}):
        raise ValueError(
            "phi and eta need initial_y, the period before the first of y, and it needs one of them."
        )
    if ("factors" in options) != ("loadings" in options):
        raise ValueError("factors and loadings are given together, as (time, k) and (unit, k).")
    lengths = {"t": core[0], "n": core[-1], "g": 1 + max(groups or [0])}
    if groups and len(groups) != _length(core[-1]):
        raise ValueError(f"time_groups has {len(groups)} entries, but there are {_length(core[-1])} units.")
    checked = {}
    for name in filter(options.__contains__, OPTIONAL):
        letters = OPTIONAL[name].strip("()").replace(",", "")
        own_axes = [{"t": axes.time, "n": axes.unit}.get(letter, Axis()) for letter in letters]
        value = checked[name] = _tensor(aligned(name, options[name], own_axes))
        wanted = tuple(lengths.setdefault(k, n) for k, n in zip(letters, value.type.shape, strict=False))
        pairs = zip(value.type.shape, wanted, strict=False)
        if value.ndim != len(letters) or any(a not in (None, b) for a, b in pairs if isinstance(b, int)):
            names = ", ".join({"t": "time", "n": "unit", "g": "group"}.get(k, k) for k in letters)
            raise ValueError(f"{name} has shape {value.type.shape}, but its axes must be ({names}).")
    return checked


def _length(length: Any) -> int:
    return int(data_of(pt.as_tensor(length)))  # type: ignore[arg-type]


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


def _tensor(value: Any) -> Tensor:
    """In double precision. A constant stays one, so that a rho of 0 is seen to need no determinant."""
    value = value.data if isinstance(value, Constant) else value
    return pt.cast(value, "float64") if isinstance(value, Variable) else pt.constant(_with_nan(value))


def _with_nan(values: Any) -> Array:
    """Floats, with NaN for masked entries."""
    return np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)


def _find_lag(lagged_y: Any, y: Array) -> int:
    """By how many periods ``lagged_y`` is behind y, or 0 if it is no shift of y."""
    earlier = None if lagged_y is None or y.ndim != 2 else data_of(_tensor(lagged_y))
    return 0 if earlier is None else next((lag for lag in range(1, len(y)) if is_lag(earlier, y, lag)), 0)


def _fits(value: Tensor, shape: tuple[Any, ...]) -> bool:
    """Do the last axes broadcast to those of ``shape``, as far as both are known?"""
    pairs = zip(value.type.shape[::-1], shape[::-1], strict=False)
    return all(length in (None, 1, wanted) for length, wanted in pairs if isinstance(wanted, int))


def _spread(name: str, value: Any, core: tuple[Any, ...]) -> Tensor:
    """Broadcast a part of the mean to whole units, and to whole periods if they are not independent."""
    value = _tensor(0.0 if value is None else value)
    if not _fits(value, core[-1:]):
        raise ValueError(
            f"{name} has shape {value.type.shape}, but its last axis must be the {core[-1]} units."
        )
    if value.ndim >= len(core) and 1 not in value.type.shape[-len(core) :]:
        return value
    if isinstance(value, Constant) and all(isinstance(length, int) for length in core):
        return pt.constant(value.data + np.zeros(core))
    return value + pt.zeros(core)


def _operator(W: Any, gamma: Tensor, standardize: bool, axes: _Axes) -> tuple[Operator, Tensor, Any, Any]:
    """The operator, the tensor it takes, and the number and labels of its units where they are known."""
    unit = axes.unit
    if isinstance(W, Variable) and not isinstance(W, Constant):
        if W.ndim != 2 or gamma is not None:
            raise ValueError("A tensor W must be an n x n matrix, and takes no gamma.")
        op = W.owner and W.owner.op
        if isinstance(op, AdjacencyRV):
            if op.rules.identified and op.rules.standardize != standardize:
                raise ValueError(
                    "With identified=True, give the Adjacency and the likelihood the same standardize."
                )
            return (
                graph_operator(op.rules.links, bool(standardize)),
                W,
                op.rules.n,
                put_in_order(W, unit.labels),
            )
        units = [*unlabel(W)[1], Axis()][0].labels if unit.labels is None else unit.labels
        W = aligned("W", W, [Axis(unit.name, units), Axis(None, units)])
        return DenseW(bool(standardize)), W, W.type.shape[0], units
    units = None
    if not isinstance(W, SparseW):
        if not isinstance(W, KnownW | ConvexW):
            W = KnownW(W.data if isinstance(W, Constant) else W, standardize)
        units = W.labels
        W = operator_by_label(W, unit.labels, axes.time.labels)
    size = len(W.candidates.matrices)
    if size == 1:
        return W, pt.constant(np.ones(1)), W.n, units
    if gamma is None:
        raise ValueError(
            f"A ConvexW needs gamma=, the shares of its {size} matrices, such as a pm.Dirichlet."
        )
    gamma = _tensor(aligned("gamma", gamma, [Axis(None, W.names)]))
    return W, pt.specify_shape(gamma, (size,)), W.n, units
