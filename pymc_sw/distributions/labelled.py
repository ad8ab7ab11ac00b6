"""Labelled arguments of the distributions, brought into the order of a variable's own axes."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_sw._typing import Array
from pymc_sw.inputs.labels import match_labels, unique_labels


class Axis(NamedTuple):
    name: Hashable = None
    labels: Any = None


def model_axes(dims: Any) -> list[Axis]:
    """The axes that ``dims=`` stands for in the current model."""
    coords = getattr(pm.Model.get_context(error_if_none=False), "coords", {})
    return [Axis(dim, coords.get(dim)) for dim in ([dims] if isinstance(dims, str) else dims or ())]


def unlabel(value: Any) -> tuple[Any, list[Axis]]:
    """The plain array or tensor, and its axes if it comes from pandas or xarray, or has dims."""
    if isinstance(value, pd.DataFrame | pd.Series):
        return value.to_numpy(float, na_value=np.nan), [Axis(index.name, index) for index in value.axes]
    if isinstance(value, xr.DataArray):
        return value.to_numpy(), [Axis(dim, value.indexes.get(dim)) for dim in value.dims]
    if not isinstance(value, Variable):
        return value, []
    if hasattr(value.type, "dims"):  # from pymc.dims
        return value.values, model_axes(value.type.dims)
    declared = getattr(pm.Model.get_context(error_if_none=False), "named_vars_to_dims", {})
    axes = model_axes(declared.get(value.name))
    return value, axes if value.ndim > 1 else [Axis(None, axis.labels) for axis in axes]  # it broadcasts


def order_of(name: str, labels: Any, wanted: Any) -> Array | None:
    """The positions that put ``labels`` in the order of ``wanted``; None if nothing has to move."""
    if labels is None or wanted is None or list(labels) == list(wanted):
        return None
    if list(labels) == list(range(len(labels))) and set(labels) != set(wanted):
        return None  # row numbers, which pandas gives to what has no labels
    labels, wanted = unique_labels(labels, name=name), unique_labels(wanted, name="the model")
    order = np.argsort(match_labels(labels, wanted, name=name, other="the model"))
    return order if (np.diff(order) < 0).any() else None


def aligned(name: str, value: Any, axes: Sequence[Axis], refusal: str | None = None) -> Any:
    """A plain array or tensor that broadcasts against ``axes``; one without labels is left as it is.

    Axes pair by name, and the others from the right. With ``refusal``, another order of labels is an error.
    """
    value, own = unlabel(value)
    if not own:
        return value
    axes = [Axis()] * (len(own) - len(axes)) + list(axes)
    source: dict[int, int] = {}  # for each of axes that the value has, its position there
    for place, axis in enumerate(axes):
        same = [i for i, other in enumerate(own) if other.name == axis.name and i not in source.values()]
        if same and axis.name is not None:
            source[place] = same[0]
    free = [place for place in range(len(axes)) if place not in source]
    source.update(
        zip(free[::-1], [i for i in range(len(own)) if i not in source.values()][::-1], strict=False)
    )
    for place, i in source.items():
        if (order := order_of(name, own[i].labels, axes[place].labels)) is not None:
            if refusal:
                raise ValueError(f"The labels of {name} are in another order than {refusal}")
            value = value.take(order, axis=i)
    if (permutation := [source[place] for place in sorted(source)]) != sorted(permutation):
        value = value.transpose(permutation)
    index = tuple(slice(None) if place in source else None for place in range(min(source), len(axes)))
    return value[index] if None in index else value
