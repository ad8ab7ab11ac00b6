"""The check that a result and a model belong together."""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_sw._context import facts
from pymc_sw._typing import Array
from pymc_sw.results import known
from pymc_sw.results.description import Description, describe


def check_match(
    found: dict[str, xr.Dataset], model: pm.Model, own: Description, operator: Any, y: Array
) -> None:
    """Compare whatever the result recorded. A hand-written model may hold new data by now."""
    posterior, differences = found["posterior"], []
    fitted = describe(found)
    if not fitted.attributes().items() <= posterior.attrs.items():
        # An earlier version took any sigma in a hand-written model, and did not record its kind.
        fitted = replace(fitted, unit_variances=own.unit_variances, case_weights=own.case_weights)
    if None in (fitted.time_lag, own.time_lag):
        fitted = replace(fitted, time_lag=own.time_lag)
    if fitted.recorded and fitted.likelihood != own.likelihood:
        differences.append(f"likelihood ({fitted.likelihood}, against {own.likelihood})")
    elif fitted.recorded and fitted.time_lag != own.time_lag:
        differences.append("time lag")
    for dim in ("unit", "regressor", "lagged", "group"):
        labels = list(model.coords.get(dim) or ())
        if labels and dim in posterior.coords and posterior.indexes[dim].tolist() != labels:
            differences.append(f"{dim} labels")
    observed = found.get("observed_data", xr.Dataset()).get("y", y)
    if "panel" in facts(model) and not np.array_equal(observed, y, equal_nan=True):
        differences.append("observed y")
    if not differences and known.GROUP in found and own.weights == "given":
        stored, given = known.stored_matrices(found)[0], known.matrices_of(operator)
        same = len(stored) == len(given) and all(
            a.shape == b.shape and abs(a - b).max() <= 1e-12 * a.max()
            for a, b in zip(stored, given, strict=True)
        )
        differences += ["weights"] * (not same)
    if differences:
        raise ValueError(
            f"The result and the model differ in their {' and '.join(differences)}. "
            "Pass the model that was fitted."
        )
