"""The shapes and labels of a model's variables."""

from collections.abc import Sequence
from typing import Any

import pymc as pm

from pymc_sw._typing import Tensor


def shape_of(variable: Tensor, model: pm.Model) -> tuple[int, ...]:
    """A variable's shape as far as it is declared, without compiling anything."""
    dims = model.named_vars_to_dims.get(variable.name) or (None,) * variable.ndim
    return tuple(
        length or len(model.coords.get(dim) or (0,))
        for length, dim in zip(variable.type.shape, dims, strict=True)
    )


def axes_of(name: str, shape: Sequence[int], model: pm.Model) -> tuple[tuple[str, ...], dict[str, Any]]:
    """The dims and coords that ``pm.sample`` gives a variable of this name and shape."""
    given = dict(enumerate(model.named_vars_to_dims.get(name) or ()))
    dims = tuple(given.get(axis) or f"{name}_dim_{axis}" for axis in range(len(shape)))
    return dims, {dim: list(model.coords.get(dim) or range(n)) for dim, n in zip(dims, shape, strict=True)}
