"""What was fitted: stored with a result, and asked by whatever reads one."""

import json
from dataclasses import asdict, dataclass
from typing import Any, Literal

import xarray as xr

from pymc_sw._typing import FixedEffects, Tensor
from pymc_sw.distributions.likelihood import is_zero
from pymc_sw.distributions.operators import SparseW

_ATTRIBUTE = "pymc_sw_fit"


@dataclass(frozen=True)
class Description:
    """A new field needs a default that is true of the results saved before it."""

    #: None if the result does not say.
    weights: Literal["given", "links", "unrestricted", "system"] | None = None
    #: The family, kind of W and fixed effects in words; empty if they were not recorded, as by ``pm.sample``.
    likelihood: str = ""
    #: Does rho spread the errors alone?
    error: bool = False
    has_rho: bool = False
    #: Does W multiply regressors?
    durbin: bool = False
    fixed_effects: FixedEffects = None
    #: By how many periods W y is behind y; None if it is, but the number is not known.
    time_lag: int | None = 0
    #: Are the rows of a graph divided by their sums?
    standardize: bool = True
    #: Why ``rho``, ``beta`` and ``theta`` do not mean what they do in a built model; empty if they do.
    misnamed: str = ""

    @property
    def unrestricted(self) -> bool:
        return self.weights in ("unrestricted", "system")

    def attributes(self) -> dict[str, Any]:
        """What ``describe`` reads back, and the separate attributes that earlier versions read."""
        found: dict[str, Any] = {_ATTRIBUTE: json.dumps(asdict(self))}
        if self.likelihood and not self.unrestricted:
            found |= {"likelihood": self.likelihood, "spatial_error": int(self.error)}
        return found | ({"misnamed": self.misnamed} if self.misnamed else {})


UNRESTRICTED = Description("unrestricted", "unrestricted W")


def describe_likelihood(variable: Tensor, misnamed: str = "") -> Description:
    """The description of a ``SpatialLag`` or ``SpatialError``."""
    op = variable.owner.op
    parameters = op.dist_params(variable.owner)
    form, given = op.form, op.inputs(parameters)
    linked = not isinstance(form.operator, SparseW)
    return Description(
        weights="links" if linked else "given",
        likelihood=op.describe(parameters),
        error=form.error,
        has_rho=not is_zero(given.rho),
        durbin=not is_zero(given.lagged_mu),
        fixed_effects=form.fixed_effects,
        time_lag=0 if is_zero(given.lagged_y) else form.time_lag or None,
        standardize=form.operator.standardize or not linked,
        misnamed=misnamed,
    )


def describe(found: dict[str, xr.Dataset]) -> Description:
    """From a result's groups. An earlier version left some attributes, and ``pm.sample`` some statistics."""
    posterior, stats = found["posterior"], found.get("sample_stats", xr.Dataset())
    if _ATTRIBUTE in posterior.attrs:
        return Description(**json.loads(posterior.attrs[_ATTRIBUTE]))
    words = posterior.attrs.get("likelihood", "")
    if not words and "Lambda" in posterior and "neighbor" in posterior["Lambda"].dims:
        system = "equation" in posterior["Lambda"].dims
        return Description("system", "a system") if system else UNRESTRICTED

    def switched_off(name: str) -> bool:
        return name in stats and not stats[name].to_numpy().flat[0]

    family, linked = words.partition(",")[0], "estimated W" in words or (not words and "lags_y" in stats)
    return Description(
        weights="links" if linked else "given" if words or "known_weights" in found else None,
        likelihood=words,
        error=bool(posterior.attrs.get("spatial_error")) or switched_off("lags_y"),
        has_rho=family not in ("linear", "SLX") if words else "rho" in posterior or "theta" not in posterior,
        durbin=family in ("SDM", "SDEM", "SLX") or "theta" in posterior,
        fixed_effects=words.partition("fixed_effects=")[2] or None,
        time_lag=None if "a time lag" in words else 0,
        standardize=not switched_off("standardized"),
        misnamed=posterior.attrs.get("misnamed")
        or "its model uses other names" * switched_off("usual_names"),
    )
