"""What ``simulate`` was asked for, as the builders spell it. A parameter turns its option on."""

from typing import Any

import numpy as np

from pymc_sw._typing import FixedEffects
from pymc_sw.inputs.messages import check_count, check_option
from pymc_sw.inputs.panel import FIXED_EFFECTS

_DYNAMIC = {None: (), "own": ("phi",), "neighbors": ("eta",), "both": ("phi", "eta")}
_DEFAULT_LAGS = {"phi": 0.3, "eta": 0.1}
_DEFAULT_NU, _DEFAULT_SIGMA2_UNIT, _DEFAULT_GROUPS = 4.0, 1.0, 3


def lags_of_y(dynamic: str | None, **given: float | None) -> tuple[str | None, dict[str, float]]:
    """``dynamic``, and those of ``phi`` and ``eta`` that it has."""
    check_option("dynamic", dynamic, list(_DYNAMIC))
    values = {name: float(value) for name, value in given.items() if value is not None}
    dynamic = dynamic or next(option for option, names in _DYNAMIC.items() if set(names) == set(values))
    for name, value in values.items():
        if name not in _DYNAMIC[dynamic]:
            raise ValueError(f"{dynamic=} has no {name}. Leave {name} out, or use dynamic='both'.")
        if not np.isfinite(value):
            raise ValueError(f"{name} must be finite, not {value}.")
    return dynamic, {name: values.get(name, _DEFAULT_LAGS[name]) for name in _DYNAMIC[dynamic]}


def degrees_of_freedom(errors: str | None, nu: float | None) -> float | None:
    """None for normal errors."""
    check_option("errors", errors, (None, "normal", "student"))
    if nu is None:
        return _DEFAULT_NU if errors == "student" else None
    if errors == "normal":
        raise ValueError("errors='normal' has no nu. Leave nu out, or use errors='student'.")
    if not 0 < nu < np.inf:
        raise ValueError(f"nu must be positive and finite, not {nu}.")
    return float(nu)


def random_effects_variance(random_effects: str | None, sigma2_unit: float | None) -> float | None:
    """None without random effects."""
    check_option("random_effects", random_effects, (None, "unit"))
    if sigma2_unit is None:
        return _DEFAULT_SIGMA2_UNIT if random_effects else None
    if not 0 <= sigma2_unit < np.inf:
        raise ValueError(f"sigma2_unit must be finite and not negative, not {sigma2_unit}.")
    return float(sigma2_unit)


def flat_effects(fixed_effects: FixedEffects, grouped: bool, random: bool) -> FixedEffects:
    """``fixed_effects``, with the time effects that groups imply."""
    check_option("fixed_effects", fixed_effects, FIXED_EFFECTS)
    by_unit = fixed_effects in ("unit", "both")
    if by_unit and random:
        raise ValueError(
            f"Unit effects are fixed or random, but {fixed_effects=} and random_effects ask both."
        )
    return ("both" if by_unit else "time") if grouped else fixed_effects


def group_column(time_groups: int | str | None, n: int) -> tuple[str | None, int]:
    """The name of the column, if there is one, and the number of groups."""
    if time_groups is None:
        return None, 1
    if isinstance(time_groups, str):
        return time_groups, min(_DEFAULT_GROUPS, n // 2)
    check_count("time_groups", time_groups, 1)
    if 2 * time_groups > n:
        raise ValueError(f"{time_groups=} leaves a group with fewer than two of the {n} units.")
    return "group", time_groups


def weight_column(case_weights: Any) -> str | None:
    """The name of the column, if there is one."""
    if isinstance(case_weights, str):
        return case_weights
    if case_weights is not None and not isinstance(case_weights, bool | np.bool_):
        raise ValueError(f"case_weights must be True or a name for the new column, not {case_weights!r}.")
    return "weight" if case_weights else None
