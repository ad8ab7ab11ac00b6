"""``SpatialLag`` and ``SpatialError``: the likelihood's arguments, checked and brought to one form."""

from typing import Any, ClassVar
from weakref import WeakSet

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Distribution
from pytensor.graph.basic import Constant, Variable

from pymc_sw._compat import build_dist
from pymc_sw._typing import Array, FixedEffects, Tensor
from pymc_sw.distributions.adjacency import AdjacencyRV
from pymc_sw.distributions.known import ConvexW, KnownW, operator_by_label
from pymc_sw.distributions.likelihood import Form, SpatialRV, check_complete, data_of, is_lag
from pymc_sw.distributions.operators import DenseW, Operator, SparseW
from pymc_sw.inputs.messages import check_option
from pymc_sw.inputs.panel import FIXED_EFFECTS

#: The models that hold a spatial likelihood. PyMC asks a step about a variable without naming its model.
MODELS: WeakSet[pm.Model] = WeakSet()


class _Spatial(Distribution):
    error: ClassVar[bool]

    def __new__(cls, name: str, *args: Any, **kwargs: Any) -> Tensor:
        model, observed, dims = pm.modelcontext(None), kwargs.get("observed"), kwargs.get("dims")
        y = data_of(observed) if isinstance(observed, Variable) else observed
        if y is not None:
            check_complete(name, y)
            kwargs.setdefault("time_lag", _find_lag(kwargs.get("lagged_y"), np.asarray(y)))
        dims = (dims,) if isinstance(dims, str) else tuple(dims or ())
        if isinstance(observed, pd.DataFrame | pd.Series):
            for dim, axis in zip(dims[::-1], observed.axes[::-1], strict=False):
                declared = list(model.coords.get(dim) or ())
                if set(declared) == set(axis) and declared != list(axis):
                    raise ValueError(
                        f"The labels of {name}'s observed data are in another order than the coords of "
                        f"{dim!r}. Reorder the data, and the regressors with them."
                    )
            kwargs.setdefault("labels", observed.axes[-1])
        elif dims:
            kwargs.setdefault("labels", model.coords.get(dims[-1]))
        variable = super().__new__(cls, name, *args, **kwargs)
        MODELS.add(model.root)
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
        operator, w, n = _operator(W, gamma, standardize, labels)
        rho, sigma = _tensor(rho), _tensor(sigma)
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
            core = (shape[-2] if shape else pt.as_tensor(mu).shape[-2], *core)
        given = {"mu": mu, "lagged_mu": lagged_mu, "lagged_y": lagged_y, "absorbed": absorbed}
        mu, lagged_mu, previous, absorbed = (_spread(name, value, core) for name, value in given.items())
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
        ``KnownW`` takes. Labelled matrices are aligned with the labels of ``observed`` or of ``dims``. For a
        tensor, the density is zero wherever a row of ``|rho| W`` sums to 1 or more.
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
    """

    error = False


class SpatialError(_Spatial):
    """``y = mu + W lagged_mu + u`` with ``u = rho W u + e`` in each period: the SEM and SDEM models.

    .. code-block:: python

        sw.SpatialError("y", W=omega, rho=rho, mu=X @ beta, lagged_mu=X @ theta, sigma=sigma, observed=Y)

    The parameters are those of ``SpatialLag``, without ``lagged_y``.
    """

    error = True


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


def _operator(W: Any, gamma: Tensor, standardize: bool, labels: Any) -> tuple[Operator, Tensor, int | None]:
    """The operator, the tensor it takes, and the number of units if that is known."""
    if isinstance(W, Variable) and not isinstance(W, Constant):
        if W.ndim != 2 or gamma is not None:
            raise ValueError("A tensor W must be an n x n matrix, and takes no gamma.")
        op = W.owner and W.owner.op
        if isinstance(op, AdjacencyRV) and op.rules.identified and op.rules.standardize != standardize:
            raise ValueError(
                "With identified=True, give the Adjacency and the likelihood the same standardize."
            )
        return DenseW(bool(standardize)), W, W.type.shape[0]
    if not isinstance(W, SparseW):
        kind = (
            W
            if isinstance(W, KnownW | ConvexW)
            else KnownW(W.data if isinstance(W, Constant) else W, standardize)
        )
        W = operator_by_label(kind, labels)
    size = len(W.candidates.matrices)
    if gamma is None and size > 1:
        raise ValueError(
            f"A ConvexW needs gamma=, the shares of its {size} matrices, such as a pm.Dirichlet."
        )
    return (
        W,
        pt.specify_shape(_tensor(gamma), (size,)) if size > 1 else pt.constant(np.ones(1)),
        W.candidates.n,
    )
