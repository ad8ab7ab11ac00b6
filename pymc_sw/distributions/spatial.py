"""``SpatialLag`` and ``SpatialError``: the likelihood's arguments, checked and brought to one form."""

from typing import Any, ClassVar, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Distribution
from pytensor.graph.basic import Constant, Variable

from pymc_sw._compat import build_dist
from pymc_sw._typing import Array, FixedEffects, Tensor
from pymc_sw.distributions.adjacency import AdjacencyRV, put_in_order
from pymc_sw.distributions.known import ConvexW, KnownW, operator_by_label
from pymc_sw.distributions.labelled import Axis, aligned, model_axes, unlabel
from pymc_sw.distributions.likelihood import Form, SpatialRV, check_complete, data_of, is_lag
from pymc_sw.distributions.operators import DenseW, Operator, SparseW
from pymc_sw.inputs.messages import check_count, check_option
from pymc_sw.inputs.panel import FIXED_EFFECTS


class _Axes(NamedTuple):
    time: Axis
    unit: Axis


class _Spatial(Distribution):
    error: ClassVar[bool]

    def __new__(cls, name: str, *args: Any, **kwargs: Any) -> Tensor:
        observed, labels = kwargs.get("observed"), kwargs.get("labels")
        axes = _axes_of_y(model_axes(kwargs.get("dims")), unlabel(observed)[1], labels)
        refusal = "its dims or labels. Reorder the data, and the regressors with them."
        observed = aligned(f"{name}'s observed data", observed, axes, refusal)
        y = data_of(observed) if isinstance(observed, Variable) else observed
        if y is not None:
            check_complete(name, y)
            kwargs.setdefault("time_lag", _find_lag(_earlier(kwargs.get("lagged_y"), axes), np.asarray(y)))
        variable = super().__new__(cls, name, *args, **kwargs | {"observed": observed, "labels": axes})
        return variable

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
        labels: Any = None,
        **kwargs: Any,
    ) -> Tensor:
        check_option("fixed_effects", fixed_effects, FIXED_EFFECTS)
        check_count("time_lag", time_lag, 0)
        if time_lag and lagged_y is None:
            raise ValueError("time_lag says how far lagged_y is behind y, so it needs lagged_y.")
        axes = labels if isinstance(labels, _Axes) else _Axes(Axis(), Axis(None, labels))
        operator, w, n, units = _operator(W, gamma, standardize, axes.unit)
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
        if fixed_effects and shape is not None and len(shape) < 2:
            raise ValueError("fixed_effects needs a panel: y must have the axes (time, unit).")

        cells = (shape[-2] if shape and len(shape) > 1 else None, n)
        if rho.ndim or sigma.ndim > min(2, len(shape or cells)) or not _fits(sigma, cells):
            raise ValueError(
                f"rho must be a scalar, and sigma a scalar or one value for each of the {n} units, or in a "
                f"panel (time, unit) or (time, 1); their shapes are {rho.type.shape} and {sigma.type.shape}."
            )

        core: tuple[Any, ...] = (n or w.shape[0],)
        if fixed_effects:
            core = (shape[-2] if shape else _tensor(parts["mu"]).shape[-2], *core)
        mu, lagged_mu, previous, absorbed = (_spread(name, value, core) for name, value in parts.items())
        still = isinstance(rho, Constant) and not rho.data
        form = Form(operator, cls.error, lagged_y is None and not still, fixed_effects, time_lag)
        sigma = pt.atleast_Nd(pt.atleast_1d(sigma), n=len(core))
        parameters = [w, rho, mu, lagged_mu, sigma, previous, absorbed]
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
    labels
        The units of ``y``, if neither ``observed`` nor ``dims`` names them. Labelled arguments follow them.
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


def _tensor(value: Any) -> Tensor:
    """In double precision. A constant stays one, so that a rho of 0 is seen to need no determinant."""
    value = value.data if isinstance(value, Constant) else value
    return pt.cast(value, "float64") if isinstance(value, Variable) else pt.constant(np.asarray(value, float))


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


def _operator(W: Any, gamma: Tensor, standardize: bool, unit: Axis) -> tuple[Operator, Tensor, Any, Any]:
    """The operator, the tensor it takes, and the number and labels of its units where they are known."""
    if isinstance(W, Variable) and not isinstance(W, Constant):
        if W.ndim != 2 or gamma is not None:
            raise ValueError("A tensor W must be an n x n matrix, and takes no gamma.")
        op = W.owner and W.owner.op
        if isinstance(op, AdjacencyRV):
            if op.rules.identified and op.rules.standardize != standardize:
                raise ValueError(
                    "With identified=True, give the Adjacency and the likelihood the same standardize."
                )
            return DenseW(bool(standardize)), W, op.rules.n, put_in_order(W, unit.labels)
        units = [*unlabel(W)[1], Axis()][0].labels if unit.labels is None else unit.labels
        W = aligned("W", W, [Axis(unit.name, units), Axis(None, units)])
        return DenseW(bool(standardize)), W, W.type.shape[0], units
    units = None
    if not isinstance(W, SparseW):
        if not isinstance(W, KnownW | ConvexW):
            W = KnownW(W.data if isinstance(W, Constant) else W, standardize)
        units = (W if isinstance(W, KnownW) else next(iter(W.matrices.values()))).w.labels
        W = operator_by_label(W, unit.labels)
    size = len(W.candidates.matrices)
    if size == 1:
        return W, pt.constant(np.ones(1)), W.candidates.n, units
    if gamma is None:
        raise ValueError(
            f"A ConvexW needs gamma=, the shares of its {size} matrices, such as a pm.Dirichlet."
        )
    gamma = _tensor(aligned("gamma", gamma, [Axis(None, W.names)]))
    return W, pt.specify_shape(gamma, (size,)), W.candidates.n, units
