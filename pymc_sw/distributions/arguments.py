"""The arguments of a spatial likelihood, as tensors in the order and shape of its y."""

from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable

from pymc_sw._typing import Array, Tensor
from pymc_sw.distributions.adjacency import AdjacencyRV, put_in_order
from pymc_sw.distributions.candidate_w import graph_operator
from pymc_sw.distributions.form import OPTIONAL
from pymc_sw.distributions.known import (
    ConvexW,
    KnownW,
    operator_by_label,
)
from pymc_sw.distributions.labelled import Axis, aligned, unlabel
from pymc_sw.distributions.likelihood import data_of, is_lag
from pymc_sw.distributions.operators import DenseW, Operator, SparseW


class Axes(NamedTuple):
    time: Axis
    unit: Axis


def axes_of_y(declared: list[Axis], observed: list[Axis], labels: Any) -> Axes:
    """The axes of ``dims``, with the data's own labels unless ``dims`` or ``labels`` have the same ones."""
    named = {axis.name: axis for axis in observed if axis.name is not None}
    time, unit = [Axis(), Axis(), *(declared or observed)][-2:]
    axes = []
    for axis, own in zip((time, unit), [Axis(), Axis(), *observed][-2:], strict=True):
        own = named.get(axis.name, own)
        same = own.labels is None or (axis.labels is not None and set(own.labels) == set(axis.labels))
        axes.append(axis if same else axis._replace(labels=own.labels))
    return Axes(axes[0], axes[1] if labels is None else axes[1]._replace(labels=labels))


def in_order_of_y(parts: dict[str, Any], axes: Axes, units: Any) -> dict[str, Any]:
    """The parts in the order of y. If that has no labels, they must agree with W's ``units`` as they are."""
    refusal = None
    if axes.unit.labels is None:
        found = [units, *(own[-1].labels for value in parts.values() if (own := unlabel(value)[1]))]
        axes = axes._replace(unit=Axis(axes.unit.name, next((ids for ids in found if ids is not None), None)))
        refusal = "those of W or of another argument, and y has none to follow. Give y dims= or labels=."
    parts = parts | {"lagged_y": earlier_y(parts["lagged_y"], axes, refusal)}
    return {name: aligned(name, value, axes, refusal) for name, value in parts.items()}


def earlier_y(lagged_y: Any, axes: Axes, refusal: str | None = None) -> Any:
    """``lagged_y`` in the order of y. It may be labelled by y's periods, or by the earlier ones."""
    periods = set() if axes.time.labels is None else set(axes.time.labels)
    own = any(axis.labels is not None and set(axis.labels) == periods for axis in unlabel(lagged_y)[1])
    return aligned("lagged_y", lagged_y, axes if own else [Axis(axes.time.name), axes.unit], refusal)


def checked_options(
    options: dict[str, Any], axes: Axes, core: tuple[Any, ...], groups: tuple[int, ...] | None
) -> dict[str, Tensor]:
    """The optional inputs as tensors, in the order of ``OPTIONAL`` and of y's labels."""
    if ("initial_y" in options) != bool(options.keys() & {"phi", "eta"}):
        raise ValueError(
            "phi and eta need initial_y, the period before the first of y, and it needs one of them."
        )
    if ("factors" in options) != ("loadings" in options):
        raise ValueError("factors and loadings are given together, as (time, k) and (unit, k).")
    lengths = {"t": core[0], "n": core[-1], "g": 1 + max(groups or [0])}
    if groups and len(groups) != length_of(core[-1]):
        raise ValueError(f"time_groups has {len(groups)} entries, but there are {length_of(core[-1])} units.")
    checked = {}
    for name in filter(options.__contains__, OPTIONAL):
        letters = OPTIONAL[name].strip("()").replace(",", "")
        own_axes = [{"t": axes.time, "n": axes.unit}.get(letter, Axis()) for letter in letters]
        value = checked[name] = as_double(aligned(name, options[name], own_axes))
        wanted = tuple(lengths.setdefault(k, n) for k, n in zip(letters, value.type.shape, strict=False))
        pairs = zip(value.type.shape, wanted, strict=False)
        if value.ndim != len(letters) or any(a not in (None, b) for a, b in pairs if isinstance(b, int)):
            names = ", ".join({"t": "time", "n": "unit", "g": "group"}.get(k, k) for k in letters)
            raise ValueError(f"{name} has shape {value.type.shape}, but its axes must be ({names}).")
    return checked


def length_of(length: Any) -> int:
    return int(data_of(pt.as_tensor(length)))  # type: ignore[arg-type]


def as_double(value: Any) -> Tensor:
    """In double precision. A constant stays one, so that a rho of 0 is seen to need no determinant."""
    value = value.data if isinstance(value, Constant) else value
    return pt.cast(value, "float64") if isinstance(value, Variable) else pt.constant(with_nan(value))


def with_nan(values: Any) -> Array:
    """Floats, with NaN for masked entries."""
    return np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)


def find_lag(lagged_y: Any, y: Array) -> int:
    """By how many periods ``lagged_y`` is behind y, or 0 if it is no shift of y."""
    earlier = None if lagged_y is None or y.ndim != 2 else data_of(as_double(lagged_y))
    return 0 if earlier is None else next((lag for lag in range(1, len(y)) if is_lag(earlier, y, lag)), 0)


def fits(value: Tensor, shape: tuple[Any, ...]) -> bool:
    """Do the last axes broadcast to those of ``shape``, as far as both are known?"""
    pairs = zip(value.type.shape[::-1], shape[::-1], strict=False)
    return all(length in (None, 1, wanted) for length, wanted in pairs if isinstance(wanted, int))


def spread(name: str, value: Any, core: tuple[Any, ...]) -> Tensor:
    """Broadcast a part of the mean to whole units, and to whole periods if they are not independent."""
    value = as_double(0.0 if value is None else value)
    if not fits(value, core[-1:]):
        raise ValueError(
            f"{name} has shape {value.type.shape}, but its last axis must be the {core[-1]} units."
        )
    if value.ndim >= len(core) and 1 not in value.type.shape[-len(core) :]:
        return value
    if isinstance(value, Constant) and all(isinstance(length, int) for length in core):
        return pt.constant(value.data + np.zeros(core))
    return value + pt.zeros(core)


def operator_of(W: Any, gamma: Tensor, standardize: bool, axes: Axes) -> tuple[Operator, Tensor, Any, Any]:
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
    gamma = as_double(aligned("gamma", gamma, [Axis(None, W.names)]))
    return W, pt.specify_shape(gamma, (size,)), W.n, units
