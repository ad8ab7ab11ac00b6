"""The log marginal likelihood of one model."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pymc.distributions.continuous import FlatRV, HalfFlatRV
from pymc.distributions.transforms import _default_transform

from pymc_sw._context import facts
from pymc_sw._guards import one_blas_thread
from pymc_sw._typing import Array, Seed
from pymc_sw.custom_steps.reading import Reading, read
from pymc_sw.custom_steps.support import check_model
from pymc_sw.custom_steps.target import Target
from pymc_sw.inputs.messages import listing, warn
from pymc_sw.logdet.methods import TRUNCATED
from pymc_sw.sampling.importance import LEAST_ESS, Proposal, Sample, fit_proposal, weigh
from pymc_sw.sampling.integrand import Integrand, read_integrand

#: The standard error to aim for.
TOLERANCE = 0.005
#: What checking an approximate log-determinant may cost, in the units of ``Candidates.exact_cost``.
CHECKING_BUDGET = 8.0
#: The most draws for one integral: where all share one set of cross-products, and where they do not.
_MOST_DRAWS = (200_000, 6_000)
_MOST_FACTORISATIONS = 8


class LogMarginal(float):
    """A float that carries its standard error as ``error``."""

    error: float

    def __new__(cls, value: float, error: float = 0.0) -> "LogMarginal":
        self = super().__new__(cls, value)
        self.error = float(error)
        return self


class Estimate(NamedTuple):
    """One model's integral, its posterior means, and what is needed to take it further."""

    value: float
    error: float
    ess: float
    rho: float
    gamma: Array
    proposal: Proposal
    #: A few posterior draws at which to check the log-determinant; none if it is exact.
    checks: Array


def log_marginal(model: pm.Model, *, random_seed: Seed = 0) -> LogMarginal:
    """The log marginal likelihood of a model with a known or convex W, or of ``sw.linear``.

    >>> lag, error = sw.log_marginal(sar_model), sw.log_marginal(sem_model)
    >>> lag - error, lag.error  # a log Bayes factor; the standard error of one term

    It is the integral of the likelihood over the priors that the model declares. Gaussian slopes are
    integrated exactly, and the rest by importance sampling. ``error`` also covers the log-determinant.

    A flat prior or a potential leaves an arbitrary constant in the figure, and gives a warning. Fixed effects
    are flat too, so compare only models with the same ``fixed_effects`` and ``time_lag``.

    Returns
    -------
    A float, whose attribute ``error`` is its standard error.
    """
    reading, rng = read_known(model, "log_marginal"), np.random.default_rng(random_seed)
    integrand = read_integrand(Target(reading))
    with one_blas_thread():
        found = estimate(integrand, TOLERANCE, rng)
        check_reliable(found.ess, "this model")
        shift, doubt = correction(integrand, found.checks, CHECKING_BUDGET)
    if improper := _unnormalized(reading):
        warn(
            f"The prior of {listing(improper)} need not integrate to 1, so this log marginal likelihood "
            "holds an arbitrary constant. Compare it only with models that have the same such priors."
        )
    return LogMarginal(found.value + shift, np.hypot(found.error, doubt))


def read_known(model: Any, caller: str) -> Reading:
    """The reading of a model that has a marginal likelihood here."""
    if not isinstance(model, pm.Model):
        raise TypeError(f"{caller} takes the model itself, not this {type(model).__name__}.")
    reading = read(model)
    if not reading.supported or reading.graph is not None:
        raise ValueError(
            f"{caller} needs a model with exactly one SpatialLag or SpatialError, whose W is a KnownW or a "
            "ConvexW. Compare models that estimate their links with az.loo."
        )
    if reading.likelihood not in reading.model.observed_RVs:
        raise ValueError(f"{caller} needs data: give the spatial likelihood observed=.")
    if discrete := [reading.model.values_to_rvs[value].name for value in reading.model.discrete_value_vars]:
        raise ValueError(
            f"{caller} cannot sum over the discrete {listing(discrete)}. Build one model for each value."
        )
    if obstacle := _obstacle(reading):
        raise ValueError(f"{caller} cannot integrate over {obstacle}. Compare such models with az.loo.")
    check_model(reading)
    return reading


def _obstacle(reading: Reading) -> str | None:
    """The first option that the integrand lacks, as a builder names it."""
    form, recipe = reading.form, facts(reading.model).get("recipe")
    pooled = recipe is not None and recipe.options.variances == "unit" and "sigma2" not in recipe.priors
    causes = {
        "dynamic=": form.dynamic,
        "factors=": "factors" in form.options,
        "errors='student'": "nu" in form.options,
        "random_effects=": "random_effect" in form.options,
        "time_groups=": form.groups,
        "fixed effects and missing='absent'": form.absences and form.fixed_effects,
        "fixed effects and a W that changes, unless it is a sar, sdm or slx without time_lag": (
            form.changes and not form.integrates
        ),
        "variances='unit' under its pooled prior": pooled,
    }
    named = (f"a model with {option}" for option, present in causes.items() if present)
    other = "fixed effects beside case_weights, or a sigma, that change over time"
    return next(named, other if form.options else None)


def estimate(
    integrand: Integrand, tolerance: float, rng: np.random.Generator, proposal: Proposal | None = None
) -> Estimate:
    """The integral, with as many draws as a standard error of ``tolerance`` should take."""
    proposal = proposal or fit_proposal(integrand, rng)
    sample = sample_of(integrand, proposal, max((1 - proposal.efficiency) / tolerance**2, 3 * LEAST_ESS), rng)
    kept = sample.weights > 0
    found = integrand.parameters(sample.points[kept])
    approximate = integrand.power and integrand.candidates.method in ("traces", *TRUNCATED)
    return Estimate(
        sample.log_integral,
        sample.error,
        sample.ess,
        float(sample.weights[kept] @ found.rho),
        sample.weights[kept] @ found.gamma,
        proposal._replace(efficiency=sample.ess / len(kept)),
        sample.resample(_MOST_FACTORISATIONS, rng)[: _MOST_FACTORISATIONS if approximate else 0],
    )


def sample_of(integrand: Integrand, proposal: Proposal, ess: float, rng: np.random.Generator) -> Sample:
    """A weighted sample that is worth ``ess`` draws, if that is affordable."""
    most = _MOST_DRAWS[integrand.target is not None]
    return weigh(integrand, proposal, int(min(ess / proposal.efficiency, most)), rng)


def correction(integrand: Integrand, rows: Array, budget: float) -> tuple[float, float]:
    """What to add for the error of the tabulated log-determinant, and the doubt that remains.

    The exact integral is the tabulated one times the posterior mean of ``exp(exact - tabulated)``. A
    truncated series that was asked for by name is left as it is, and its whole error counts as doubt.
    """
    if not len(rows):
        return 0.0, 0.0
    candidates, count = integrand.candidates, min(int(budget / integrand.candidates.exact_cost), len(rows))
    reference = candidates.exact_log_det if count else candidates.second_estimate
    found = integrand.parameters(rows[: max(count, 1)])
    gaps = np.array([reference(*point) for point in zip(found.rho, found.gamma, strict=True)])
    gaps = integrand.power * (gaps - candidates.log_det_many(found.rho, found.gamma))
    if not count or candidates.method in TRUNCATED:
        return 0.0, float(np.sqrt(np.mean(gaps**2)))
    # Over a posterior the gap varies by a fraction of its size, which one factorisation cannot measure.
    doubt = gaps.std(ddof=1) / np.sqrt(count) if count > 1 else abs(gaps[0]) / 2
    return float(np.logaddexp.reduce(gaps) - np.log(count)), float(doubt)


def check_reliable(ess: float, which: str) -> None:
    """Refuse an estimate that rests on a few draws."""
    if not ess >= LEAST_ESS:
        raise ValueError(
            f"The marginal likelihood of {which} could not be estimated: importance sampling kept only "
            f"{ess:.0f} effective draws. Its posterior is improper, or far from Gaussian in the variables "
            "that are not Normal slopes. Give those tighter priors, or compare the models with az.loo."
        )


def _unnormalized(reading: Reading) -> list[str]:
    """Flat priors, potentials, and priors that a transform of the user's cuts down to a smaller support."""
    model = reading.model
    names = [potential.name for potential in model.potentials]
    for rv in model.free_RVs:
        transform = model.rvs_to_transforms[rv]
        usual = transform is None or type(transform) is type(_default_transform(rv.owner.op, rv))
        if isinstance(rv.owner.op, FlatRV | HalfFlatRV) or not usual:
            names.append(rv.name)
    return names
