"""The options that free a model from independent, equal, Gaussian errors, and the variables that they add."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_sw._typing import Array, Dynamic, Tensor
from pymc_sw.distributions.declaring import declare
from pymc_sw.inputs import Panel
from pymc_sw.inputs.messages import check_count, check_option, listing, warn
from pymc_sw.models.defaults import default_variance

Factors = int | Literal["auto"] | None
Variances = Literal["common", "unit"] | None
Errors = Literal["normal", "student"] | None
RandomEffects = Literal["unit"] | None

#: How many factors "auto" starts from, if the panel can hold them.
AUTO_FACTORS = 8
#: The shape of the Gamma prior of a factor's scale under "auto". Half of its mass lies below a tenth of its
#: mean, where a factor does nothing.
_SHRINKAGE = 0.2
#: The hyperparameters, all of which must be positive.
SCALES = ("factor_scale", "sigma2_shape", "sigma2_scale", "sigma2_unit")


@dataclass(frozen=True)
class Options:
    dynamic: Dynamic = None
    factors: Factors = None
    variances: Variances = None
    errors: Errors = None
    random_effects: RandomEffects = None

    def __post_init__(self) -> None:
        check_option("dynamic", self.dynamic, (None, "own", "neighbors", "both"))
        check_option("variances", self.variances, (None, "common", "unit"))
        check_option("errors", self.errors, (None, "normal", "student"))
        check_option("random_effects", self.random_effects, (None, "unit"))
        if isinstance(self.factors, str):
            check_option("factors", self.factors, ("auto",))
        elif self.factors is not None:
            check_count("factors", self.factors, 0)

    @property
    def has_phi(self) -> bool:
        return self.dynamic in ("own", "both")

    @property
    def has_eta(self) -> bool:
        return self.dynamic in ("neighbors", "both")

    def chosen(self) -> list[str]:
        """The names of those that depart from the default model."""
        return [name for name, value in vars(self).items() if value not in (None, 0, "common", "normal")]

    def prior_names(self, priors: Any) -> list[str]:
        """Hyperparameters exist only under the default prior of the variable that they pool."""
        own = priors if isinstance(priors, Mapping) else {}
        names = ["phi"] * self.has_phi + ["eta"] * self.has_eta + ["nu"] * (self.errors == "student")
        if self.factors:
            names += ["factors", "loadings"] + ["factor_scale"] * ("loadings" not in own)
        if self.variances == "unit" and "sigma2" not in own:
            names += ["sigma2_shape", "sigma2_scale"]
        if self.random_effects:
            names += ["unit_effect"] + ["sigma2_unit"] * ("unit_effect" not in own)
            names += ["initial_slope"] * bool(self.dynamic)
        return names

    def check(self, panel: Panel) -> None:
        """Refuse what the panel cannot identify."""
        periods = len(panel.times) - panel.lag - (panel.fixed_effects in ("unit", "both"))
        for name in ("factors", "variances", "random_effects"):
            if name in self.chosen() and periods < 2:
                raise ValueError(
                    f"{name}={getattr(self, name)!r} needs a panel with at least 2 periods beyond initial "
                    f"values and unit effects, but there is {periods}. Pass time= and a longer panel."
                )
        if self.random_effects and panel.fixed_effects in ("unit", "both"):
            raise ValueError(
                f"random_effects='unit' and fixed_effects={panel.fixed_effects!r} both give each unit an "
                "effect. Keep one: fixed_effects='time' goes with random effects."
            )
        y = np.ma.masked_invalid(panel.y[panel.lag :])
        if self.variances == "unit" and (still := (y.ptp(0) == 0).filled(False) & (y.count(0) > 1)).any():
            warn(
                f"{panel.response} never changes in these units: {listing(panel.units[still])}. Under "
                "variances='unit' such a unit can take a variance near 0, and then outweighs all others. "
                "Drop those units, or leave variances out."
            )
        if self.factors and max(self.factor_count(panel), 1) > (most := most_factors(panel)):
            raise ValueError(
                f"factors={self.factors!r} is more than {len(panel.units)} units and {len(panel.times)} "
                f"periods can hold, which is {most}: beyond the fixed effects, k factors need 2k + 1 units "
                "and k + 1 periods."
            )

        own = (
            self.factor_count(panel) + (panel.fixed_effects in ("unit", "both")) + (self.variances == "unit")
        )
        if (self.factors or self.variances == "unit") and (few := y.count(0) < min(own, len(y))).any():
            warn(
                f"These units have fewer observations than the {own} effects, loadings and variances that "
                f"each has of its own, so theirs follow mostly from the other units': "
                f"{listing(panel.units[few])}."
            )

    def factor_count(self, panel: Panel) -> int:
        return min(AUTO_FACTORS, most_factors(panel)) if self.factors == "auto" else int(self.factors or 0)


def most_factors(panel: Panel) -> int:
    """More could not be told from the units' own errors."""
    groups = 1 if panel.groups is None else 1 + int(panel.groups.max())
    units = len(panel.units) - groups * (panel.fixed_effects in ("time", "both"))
    periods = len(panel.times) - panel.lag - (panel.fixed_effects in ("unit", "both"))
    return max(0, min((units - 1) // 2, periods - 1))


@dataclass(frozen=True)
class Declarer:
    """Adds the options' variables to the current model. Methods return arguments of the likelihood."""

    options: Options
    #: With guesses in its gaps, and NaN where a unit is absent.
    panel: Panel
    priors: Mapping[str, Any]
    #: What least squares leaves of y's variance.
    variance: float

    def variable(self, name: str, default: Tensor, dims: Any = None) -> Tensor:
        return declare(name, self.priors.get(name, default), dims)

    def _pooled(self, name: str, default: Callable[[str], Tensor], dims: Any) -> Tensor:
        """``default`` declares hyperparameters too, so it runs only if the user gives no prior."""
        return declare(name, self.priors[name], dims) if name in self.priors else default(name)

    def sigma(self) -> Tensor:
        weights = self._case_weights()
        variance = self.variance * (1.0 if weights is None else 1 / np.mean(1 / weights))

        def pooled(name: str) -> Tensor:
            shape = self.variable("sigma2_shape", pm.LogNormal.dist(np.log(10), 1.5))
            scale = self.variable("sigma2_scale", pm.LogNormal.dist(np.log(variance), 2))
            return pm.InverseGamma(name, shape, shape * scale, dims="unit")

        if self.options.variances == "unit":
            sigma2 = self._pooled("sigma2", pooled, "unit")
        else:
            sigma2 = self.variable("sigma2", default_variance(variance))
        return pt.sqrt(sigma2 if weights is None else sigma2 / weights)

    def _case_weights(self) -> Array | None:
        """One for each unit, unless they change over time."""
        if self.panel.case_weights is None:
            return None
        weights = self.panel.case_weights[self.panel.lag :]
        return weights[0] if (weights == weights[0]).all() else weights

    def tails(self) -> dict[str, Tensor]:
        return {"nu": self.variable("nu", pm.Gamma.dist(2, 0.1))} if self.options.errors == "student" else {}

    def dynamics(self, radius: float) -> dict[str, Tensor]:
        """The priors are flat over the stable region, to which the likelihood keeps."""
        found = {}
        if self.options.has_phi:
            found["phi"] = self.variable("phi", pm.Uniform.dist(-1, 1))
        if self.options.has_eta:
            found["eta"] = self.variable("eta", pm.Uniform.dist(-1 / radius, 1 / radius))
        return found

    def factors(self) -> dict[str, Tensor]:
        if not self.options.factors:
            return {}
        pm.modelcontext(None).add_coord("factor", np.arange(self.options.factor_count(self.panel)))
        sd, auto = np.sqrt(self.variance), self.options.factors == "auto"

        def pooled(name: str) -> Tensor:
            default = pm.Gamma.dist(_SHRINKAGE, 1 / sd) if auto else pm.HalfNormal.dist(sd)
            return pm.Normal(
                name, 0, self.variable("factor_scale", default, "factor"), dims=("unit", "factor")
            )

        return {
            "factors": self.variable("factors", pm.Normal.dist(0, 1), ("time", "factor")),
            "loadings": self._pooled("loadings", pooled, ("unit", "factor")),
        }

    def random_effects(self) -> dict[str, Tensor]:
        def pooled(name: str) -> Tensor:
            # Their standard deviation is half-normal, with twice the scale of y.
            variance = self.variable("sigma2_unit", pm.Gamma.dist(0.5, 1 / (8 * np.nanvar(self.panel.y))))
            return pm.Normal(name, 0, pt.sqrt(variance), dims="unit")

        return (
            {"random_effect": self._pooled("unit_effect", pooled, "unit")}
            if self.options.random_effects
            else {}
        )

    def initial_term(self, matrices: Mapping[str, Any]) -> Tensor | None:
        """A unit's first y holds its random effect, so the effect is regressed on it and its lags."""
        if not (self.options.dynamic and self.options.random_effects):
            return None
        y = self.panel.y
        first = np.nan_to_num(y[np.isnan(y).argmin(0), np.arange(y.shape[1])], nan=float(np.nanmean(y)))
        columns = np.column_stack([first, *(matrix @ first for matrix in matrices.values())])
        pm.modelcontext(None).add_coord("initial", ["y", *(f"{name} y" for name in matrices)])
        slopes = self.variable("initial_slope", pm.Normal.dist(0, 2), "initial")
        return pt.dot(columns - columns.mean(0), slopes)
