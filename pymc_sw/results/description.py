"""What was fitted: stored with a result, and asked by whatever reads one."""

import json
from dataclasses import asdict, dataclass
from typing import Any, Literal

import xarray as xr
from pytensor.graph.traversal import ancestors, explicit_graph_inputs

from pymc_sw._typing import Dynamic, FixedEffects, Tensor
from pymc_sw.distributions.changing import ChangingW
from pymc_sw.distributions.form import is_zero
from pymc_sw.distributions.likelihood import data_of, parts_of
from pymc_sw.distributions.operators import SparseW

_ATTRIBUTE = "pymc_sw_fit"


@dataclass(frozen=True)
class Description:
    """A new field needs a default that is true of the results saved before it."""

    #: None if the result does not say.
    weights: Literal["given", "links", "unrestricted", "system"] | None = None
    #: Were the fields read from the model? Otherwise they are inferred, as after plain ``pm.sample``.
    recorded: bool = False
    #: Does rho spread the errors alone?
    error: bool = False
    has_rho: bool = False
    #: Does W multiply regressors?
    durbin: bool = False
    fixed_effects: FixedEffects = None
    #: By how many periods W y is behind y; None if that is not known.
    time_lag: int | None = 0
    #: Are the rows of a graph divided by their sums?
    standardize: bool = True
    #: Why ``rho``, ``beta`` and ``theta`` do not mean what they do in a built model; empty if they do.
    misnamed: str = ""
    dynamic: Dynamic = None
    #: How many.
    factors: int = 0
    student: bool = False
    unit_variances: bool = False
    case_weights: bool = False
    time_groups: bool = False
    random_effects: bool = False
    #: Does W, or the set of units, differ between periods?
    changing_weights: bool = False

    @property
    def unrestricted(self) -> bool:
        return self.weights in ("unrestricted", "system")

    @property
    def likelihood(self) -> str:
        """The family, the kind of W and the fixed effects, in words."""
        if self.unrestricted:
            return "unrestricted W"
        family = ("SEM", "SDEM") if self.error else ("SAR", "SDM") if self.has_rho else ("linear", "SLX")
        parts = [family[self.durbin], "given W" if self.weights == "given" else "estimated W"]
        parts += ["a time lag"] * (self.time_lag != 0)
        parts += [f"dynamic={self.dynamic}"] * bool(self.dynamic) + [f"factors={self.factors}"] * bool(
            self.factors
        )
        switches = (
            "student",
            "unit_variances",
            "case_weights",
            "time_groups",
            "random_effects",
            "changing_weights",
        )
        parts += [name.replace("_", " ") for name in switches if getattr(self, name)]
        return ", ".join(parts + [f"fixed_effects={self.fixed_effects}"] * bool(self.fixed_effects))

    def attributes(self) -> dict[str, Any]:
        """What ``describe`` reads back, and the separate attributes that earlier versions read."""
        found: dict[str, Any] = {_ATTRIBUTE: json.dumps(asdict(self))}
        if self.recorded and not self.unrestricted:
            found |= {"likelihood": self.likelihood, "spatial_error": int(self.error)}
        return found | ({"misnamed": self.misnamed} if self.misnamed else {})


UNRESTRICTED = Description("unrestricted", recorded=True)


def describe_likelihood(variable: Tensor, misnamed: str = "") -> Description:
    """The description of a ``SpatialLag`` or ``SpatialError``."""
    form, given = parts_of(variable)
    unit_variances, case_weights = _kinds_of_sigma(given.sigma)
    linked = not isinstance(form.operator, SparseW)
    return Description(
        weights="links" if linked else "given",
        recorded=True,
        error=form.error,
        has_rho=not is_zero(given.rho),
        durbin=not _always_zero(given.lagged_mu),
        fixed_effects=form.fixed_effects,
        time_lag=0 if _always_zero(given.lagged_y) else form.time_lag or None,
        standardize=form.operator.standardize or not linked,
        misnamed=misnamed,
        dynamic=form.dynamic,
        factors=0 if given.factors is None else int(given.factors.shape[-1].eval(mode="FAST_COMPILE")),
        student=given.nu is not None,
        unit_variances=unit_variances,
        case_weights=case_weights,
        time_groups=form.groups is not None,
        random_effects=given.random_effect is not None,
        changing_weights=isinstance(form.operator, ChangingW),
    )


def _kinds_of_sigma(sigma: Tensor) -> tuple[bool, bool]:
    """Is a vector of variances estimated? Do known numbers make the errors' variances differ?"""
    variables = {v for v in ancestors([sigma]) if v.owner and hasattr(v.owner.op, "ndim_supp")}
    leaves = ancestors([sigma], blockers=variables)
    arrays = [v for v in leaves if v.ndim and set(v.type.shape) != {1} and (v in variables or not v.owner)]
    return any(v in variables for v in arrays), any(v not in variables and v.dtype[0] == "f" for v in arrays)


def _always_zero(graph: Tensor) -> bool:
    """Zeros that are spread over a dim depend on its length, but on no other data."""
    return is_zero(data_of(graph)) and all(
        v.dtype == "int64" and not v.ndim for v in explicit_graph_inputs(graph)
    )


def describe(found: dict[str, xr.Dataset]) -> Description:
    """From a result's groups. An earlier version left some attributes, and ``pm.sample`` some statistics."""
    posterior, stats = found["posterior"], found.get("sample_stats", xr.Dataset())
    if _ATTRIBUTE in posterior.attrs:
        return Description(**json.loads(posterior.attrs[_ATTRIBUTE]))
    words = posterior.attrs.get("likelihood", "")
    if not words and "Lambda" in posterior and "neighbor" in posterior["Lambda"].dims:
        system = "equation" in posterior["Lambda"].dims
        return Description("system", recorded=True) if system else UNRESTRICTED

    def switched_off(name: str) -> bool:
        return name in stats and not stats[name].to_numpy().flat[0]

    family, linked = words.partition(",")[0], "estimated W" in words or (not words and "lags_y" in stats)
    # Under fixed effects, the words of earlier versions may claim a time lag and WX that are not there.
    fixed_effects = words.partition("fixed_effects=")[2] or None
    misnamed = posterior.attrs.get("misnamed", "")
    claims_wx = family in ("SDM", "SDEM", "SLX") and bool(misnamed or not fixed_effects)
    return Description(
        weights="links" if linked else "given" if words or "known_weights" in found else None,
        recorded=bool(words),
        error=bool(posterior.attrs.get("spatial_error")) or switched_off("lags_y"),
        has_rho=family not in ("linear", "SLX") if words else "rho" in posterior or "theta" not in posterior,
        durbin=claims_wx or "theta" in posterior,
        fixed_effects=fixed_effects,
        time_lag=None if "a time lag" in words else 0,
        standardize=not switched_off("standardized"),
        misnamed=misnamed or "its model uses other names" * switched_off("usual_names"),
    )
