"""Fixed effects as variables of a model, for the likelihoods that cannot integrate them out."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from pymc.distributions.continuous import FlatRV
from pymc.distributions.transforms import ZeroSumTransform

from pymc_sw._typing import Array, Tensor
from pymc_sw.distributions.labelled import Axis, order_of
from pymc_sw.inputs.labels import natural_order


class FlatEffectRV(FlatRV):
    name = "spatial_fixed_effect"

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, size: Any) -> Array:
        return np.zeros(() if size is None else size)


class FlatEffect(pm.Flat):
    """``pm.Flat``, except that a draw from it is 0, so that its model has a prior predictive."""

    rv_op = FlatEffectRV(dtype="float64")


class ZeroSumOverTime(ZeroSumTransform):
    """PyMC's own takes for granted that its axis is the last."""

    def log_jac_det(self, value: Tensor, *rv_inputs: Tensor) -> Tensor:
        return value.sum().zeros_like()


def group_codes(groups: Any, unit: Axis) -> tuple[Array, pd.Index]:
    """The number of each unit's group, in the order of the units, and the groups' labels."""
    groups = pd.Series(groups)
    if (order := order_of("time_groups", groups.index, unit.labels)) is not None:
        groups = groups.iloc[order]
    codes, labels = groups.factorize()
    if (codes < 0).any():
        raise ValueError(f"time_groups is missing for unit {groups.index[codes.argmin()]!r}.")
    order = natural_order(labels := pd.Index(labels.tolist()))
    return np.argsort(order)[codes], labels[order]


def declare_flat_effects(
    axes: Sequence[Axis], shape: Any, filtered: bool, arguments: dict[str, Any]
) -> dict[str, Tensor]:
    """Add the fixed effects that a likelihood's ``arguments`` ask for and do not give."""
    model, (time, unit), found = pm.modelcontext(None), axes, {}
    named = time.name in model.dim_lengths and unit.name in model.dim_lengths
    if not named and np.size(shape) < 2:
        raise ValueError("fixed_effects needs a panel: y must have the axes (time, unit).")
    kinds, groups = arguments["fixed_effects"], arguments.get("time_groups")

    if kinds != "time" and arguments.get("unit_effect") is None:
        size: dict[str, Any] = {"dims": unit.name} if named else {"shape": shape[-1]}
        found["unit_effect"] = FlatEffect("unit_effect_filtered" if filtered else "unit_effect", **size)

    if kinds != "unit" and arguments.get("time_effect") is None:
        size = {"dims": (time.name,)} if named else {"shape": (shape[-2],)}
        if groups is not None:
            labels = group_codes(groups, unit)[1]
            model.add_coord("group", labels)
            size = {"dims": (time.name, "group")} if named else {"shape": (shape[-2], len(labels))}
        # Beside unit effects they sum to zero over time.
        transform = ZeroSumOverTime([-1 if groups is None else -2]) if kinds == "both" else None
        effect = FlatEffect("time_effect", default_transform=transform, **size)
        found["time_effect"] = effect[:, None] if groups is None else effect
    return found
