"""What a spatial likelihood makes of NaN in its y: values to impute, or units that do not exist."""

import warnings
from typing import Any

import numpy as np
from pymc.exceptions import ImputationWarning
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors

from pymc_sw._typing import Array, Tensor
from pymc_sw.distributions.arguments import (
    Axes,
    as_double,
    earlier_y,
    in_order_of_y,
)
from pymc_sw.distributions.changing import Absences, ChangingW
from pymc_sw.distributions.effect_variables import group_codes
from pymc_sw.distributions.form import Form, dynamic_of
from pymc_sw.distributions.gaps import declare_response_gaps
from pymc_sw.distributions.known import (
    KnownW,
    aligner,
    check_can_be_absent,
    period_operator,
    roster_by_label,
)
from pymc_sw.distributions.labelled import Axis, aligned
from pymc_sw.distributions.likelihood import BY_CELL, check_not_infinite, data_of
from pymc_sw.distributions.operators import SparseW
from pymc_sw.inputs.periods import Existence, check_equations


def _initial_values(y: Array, axes: Axes, arguments: dict[str, Any]) -> Array:
    """The (period, unit) values before y that the equations look back to."""
    history = aligned("initial_y", arguments.get("initial_y"), [axes.unit])
    if lag := arguments["time_lag"]:
        history = earlier_y(arguments.get("lagged_y"), axes)
    values = None if history is None else data_of(as_double(history))
    suits = values is not None and values.shape[-1:] == y.shape[-1:]
    return np.atleast_2d(values)[: lag or 1] if suits else np.zeros((0, y.shape[-1]))  # type: ignore[arg-type]


def among_existing(y: Array, axes: Axes, error: bool, arguments: dict[str, Any]) -> dict[str, Any]:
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
        W = operator_by_period(
            kind, axes, arguments, Existence(exists, len(y), dynamic_of(own, neighbors), error)
        )
    counted = W.counted if isinstance(W, ChangingW) else np.ones(y.shape, bool)
    complete = counted.all() and not np.isnan(_initial_values(y, axes, arguments)).any()
    return {"W": W, "absences": None if complete else Absences(y, counted)}


def operator_by_period(
    kind: KnownW, axes: Axes, arguments: dict[str, Any], existence: Existence | None = None
) -> SparseW:
    """Once W is an operator its labels are gone, so this checks the arguments' against them."""
    roster = roster_by_label(kind, axes.unit.labels, axes.time.labels, existence)
    if axes.unit.labels is None:
        in_order_of_y({name: arguments.get(name) for name in BY_CELL}, axes, kind.labels)
    if existence:
        unit, groups = Axis(None, roster.units), arguments.get("time_groups")
        codes = None if groups is None else group_codes(groups, unit)[0]
        check_equations(roster, arguments.get("fixed_effects"), codes)
    return period_operator(kind, aligner(roster), roster)


def check_means(*graphs: Tensor) -> None:
    """A NaN would reach the gradient even from a cell that does not count."""
    leaves = (data_of(v) for v in ancestors(graphs) if v.owner is None and getattr(v, "dtype", "")[:1] == "f")
    if any(values is not None and values.ndim > 1 and np.isnan(values).any() for values in leaves):
        raise ValueError(
            "With missing='absent', the data in mu, lagged_mu and sigma must have no NaN. Where a unit does "
            "not exist they are not used, so put any number there."
        )


def declare_missing(name: str, y: Array, axes: Axes, arguments: dict[str, Any]) -> dict[str, Any]:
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


def check_history(form: Form, lagged_y: Tensor, initial_y: Tensor | None) -> None:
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
