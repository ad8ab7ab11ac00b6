"""Whether a result can be read by the names ``rho``, ``beta`` and ``theta``, without its model."""

from typing import Any

import numpy as np

from pymc_sw._evaluation import parents
from pymc_sw.custom_steps.reading import Reading
from pymc_sw.distributions.form import is_zero
from pymc_sw.distributions.likelihood import parts_of

LINK_STATS: dict[str, Any] = {
    "link_moves": (np.int64, []),
    "standardized": (np.bool_, []),
    "lags_y": (np.bool_, []),
    "usual_names": (np.bool_, []),
}


def misnaming(reading: Reading) -> str:
    """Why those names do not mean in this model what they do in a built one; empty if they do."""
    if not reading.supported:
        return "its W is no Adjacency"
    model, (_, given) = reading.model, parts_of(reading.likelihood)
    # A deterministic is a copy of an expression, and the likelihood may hold either.
    named = {rv.name: {rv} for rv in model.free_RVs}
    named |= {copy.name: {copy, *copy.owner.inputs} for copy in model.deterministics}
    if given.rho not in named.get("rho", ()) and ("rho" in named or not is_zero(given.rho)):
        return "the likelihood's rho is not a variable named 'rho'"
    for name in ("phi", "eta"):
        if (value := getattr(given, name)) is not None and value not in named.get(name, ()):
            return f"the likelihood's {name} is not a variable named {name!r}"
    if "beta" in named and not parents(given.mu, named["beta"]):
        return "'beta' does not enter mu"
    if "theta" in named and not parents(given.lagged_mu, named["theta"]):
        return "'theta' does not enter lagged_mu"
    if "theta" not in named and reading.parents(reading.inputs.lagged_mu):
        return "the slopes in lagged_mu are not named 'theta'"
    return ""


def describe_w(reading: Reading) -> dict[str, bool]:
    """Constant statistics, so that even a plain ``pm.sample`` result says how links become effects."""
    form = getattr(reading, "form", None)
    return {
        "standardized": getattr(form and form.operator, "standardize", True),
        "lags_y": not (form and form.error),
        "usual_names": not misnaming(reading),
    }
