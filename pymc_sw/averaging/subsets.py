"""Averaging a convex model over the subsets of its matrices."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import partial
from itertools import combinations
from math import comb
from typing import Any

import numpy as np
import pymc as pm
from pytensor.tensor.random.basic import DirichletRV
from scipy.special import softmax

from pymc_sw._context import facts
from pymc_sw._evaluation import Function
from pymc_sw._guards import one_blas_thread
from pymc_sw._memory import check_memory
from pymc_sw._parallel import run_all
from pymc_sw._typing import Array, Seed
from pymc_sw.averaging.evidence import (
    CHECKING_BUDGET,
    TOLERANCE,
    Estimate,
    check_reliable,
    correction,
    estimate,
    read_known,
)
from pymc_sw.averaging.mixture import CHAINS, draw_model, mixture
from pymc_sw.custom_steps.reading import Reading
from pymc_sw.custom_steps.target import Target
from pymc_sw.inputs.messages import check_count, listing
from pymc_sw.results.average import ModelAverage, pack_models
from pymc_sw.sampling.integrand import Integrand, read_integrand

_MOST_MODELS = 20_000
_MOST_TASKS = 64
#: The standard error of a first estimate, which stands for models of little probability.
_ROUGH = 0.05
_NEGLIGIBLE = 1e-3


def average_models(
    model: pm.Model,
    min_size: int = 1,
    max_size: int | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    executor: Executor | None = None,
    *,
    draws: int = 1000,
) -> ModelAverage:
    """Average a ``ConvexW`` model over the subsets of its matrices, which are equally likely a priori.

    >>> average = sw.average_models(model, random_seed=1)
    >>> average.table, average.inclusion, sw.effects(average.idata)

    Every subset keeps the model's priors, and its shares are Dirichlet with their own concentrations.

    Parameters
    ----------
    min_size, max_size
        The numbers of matrices that a subset may have. ``max_size=1`` chooses among single matrices.
    executor
        Runs the subsets as tasks, with the same numbers as without.
    draws
        The length of each of the four chains in ``idata``.

    Returns
    -------
    A ``ModelAverage``, with a ``table`` of the subsets, each matrix's ``inclusion`` probability, and draws
    from the mixture as ``idata``.
    """
    reading = read_known(model, "average_models")
    names = reading.given.names
    subsets = _subsets(len(names), min_size, max_size)
    check_count("draws", draws, 1)
    check_memory(reading.model, reading.model.unobserved_RVs, CHAINS * draws)
    target, rng = Target(reading), np.random.default_rng(random_seed)
    whole = read_integrand(target, _concentration(reading))
    # The default prior of rho is uniform on the range of the matrices at hand.
    recipe = facts(model).get("recipe")
    own_bounds = recipe is not None and recipe.family.has_rho and "rho" not in recipe.priors
    if whole.power and len(subsets[-1]) > 1:
        with one_blas_thread():  # Tables that the subsets share are made once, and travel with them.
            whole.restrict(subsets[-1], False).candidates.prepare()

    def each(work: Callable[..., Any], jobs: dict[int, dict[str, Any]], description: str) -> dict[int, Any]:
        """``work(integrand, **arguments)`` for the subset of each index."""
        calls = [partial(work, whole.restrict(subsets[i], own_bounds), **given) for i, given in jobs.items()]
        count = min(len(calls), _MOST_TASKS)
        tasks = [calls[first::count] for first in range(count)]
        calls.clear()
        done = run_all(_run_batch, tasks, executor, bool(progressbar and tasks), description)
        return {i: done[position % count][position // count] for position, i in enumerate(jobs)}

    streams, first = rng.spawn(len(subsets)), min(TOLERANCE * np.sqrt(len(subsets)), _ROUGH)
    found = each(estimate, {i: {"tolerance": first, "rng": s} for i, s in enumerate(streams)}, "Subsets")
    wanted = TOLERANCE / np.sqrt(np.maximum(_probabilities(found, optimism=3), 1e-12))
    again = {
        i: {"tolerance": wanted[i], "rng": rng.spawn(1)[0], "proposal": found[i].proposal}
        for i in found
        if found[i].error > 1.5 * wanted[i]
    }
    found |= each(estimate, again, "Leading models")
    for i in np.flatnonzero(_probabilities(found, optimism=3) > _NEGLIGIBLE).tolist():
        check_reliable(found[i].ess, f"the model of {listing(names[j] for j in subsets[i])}")
    checks = each(correction, _plan_checks(whole, subsets, found), "Log-determinants")
    found = _corrected(found, checks)

    probability = _probabilities(found)
    chosen = rng.choice(len(subsets), CHAINS * draws, p=probability)
    jobs = {
        int(i): {"proposal": found[i].proposal, "count": int(count), "rng": rng.spawn(1)[0]}
        for i, count in zip(*np.unique(chosen, return_counts=True), strict=True)
    }
    has_rho = bool(reading.parents(reading.inputs.rho))
    table = pack_models(names, subsets, list(found.values()), probability, has_rho)
    drawn = {subsets[i]: (chosen == i, part) for i, part in each(draw_model, jobs, "Draws").items()}
    return ModelAverage(mixture(target, drawn, table, rng))


def _run_batch(calls: list[Callable[[], Any]]) -> list[Any]:
    """Lets go of each subset's tables as soon as it is done."""
    return [calls.pop(0)() for _ in range(len(calls))]


def _subsets(size: int, min_size: int, max_size: int | None) -> list[tuple[int, ...]]:
    if size < 2:
        raise ValueError("average_models needs a model with a ConvexW. For one matrix, use sw.log_marginal.")
    max_size = size if max_size is None else max_size
    check_count("min_size", min_size, 1)
    check_count("max_size", max_size, 1)
    if not min_size <= max_size <= size:
        raise ValueError(f"Need min_size <= max_size <= {size} matrices, but {min_size=} and {max_size=}.")
    lengths = range(min_size, max_size + 1)
    if (count := sum(comb(size, length) for length in lengths)) > _MOST_MODELS:
        raise ValueError(
            f"These {size} matrices have {count:,} subsets, and the limit is {_MOST_MODELS:,}. Lower "
            "max_size; max_size=1 chooses among the single matrices."
        )
    return [subset for length in lengths for subset in combinations(range(size), length)]


def _concentration(reading: Reading) -> Array:
    """Of gamma's prior. Only a Dirichlet says what the prior of fewer shares is, by conditioning on zeros."""
    value = reading.gamma
    if value is not None and isinstance(reading.op(value), DirichletRV) and reading.is_private(value):
        (alpha,) = reading.parameters(value)
        (shares,) = reading.model.replace_rvs_by_values([reading.model.values_to_rvs[value]])
        uneven = np.linspace(0.1, 0.2, reading.start[value.name].size)
        function = Function([alpha, shares, reading.inputs.w], reading.values)
        concentration, declared, used = function(reading.start | {value.name: uneven})
        if not reading.parents(alpha) and np.array_equal(declared, used):
            return concentration.astype(float)
    raise ValueError(
        "average_models needs gamma to be a pm.Dirichlet with fixed concentrations, on which nothing but W "
        "depends: no other prior implies one for a subset. Build a model for each subset, with the prior "
        "that you want, and compare them with sw.log_marginal."
    )


def _probabilities(found: dict[int, Estimate], optimism: float = 0.0) -> Array:
    """With ``optimism``, each model is given that many standard errors."""
    values, errors = np.array([(each.value, each.error) for each in found.values()]).T
    return softmax(values) * np.exp(optimism * errors)


def _plan_checks(
    whole: Integrand, subsets: Sequence[tuple[int, ...]], found: dict[int, Estimate]
) -> dict[int, dict[str, Any]]:
    """Spend the factorisations on the likeliest models: a share for each, and at least two."""
    probability, left, jobs = _probabilities(found), CHECKING_BUDGET, dict[int, dict[str, Any]]()
    for i in np.argsort(-probability, kind="stable").tolist():
        if jobs and (probability[i] < _NEGLIGIBLE or left <= 0):
            break
        if len(found[i].checks):
            cost = whole.candidates.subset(subsets[i]).exact_cost
            budget = min(max(probability[i] * CHECKING_BUDGET, 2.01 * cost), CHECKING_BUDGET)
            budget = min(budget if cost > 0.01 else np.inf, (len(found[i].checks) + 0.01) * cost)
            jobs[i], left = {"rows": found[i].checks, "budget": budget}, left - budget
    return jobs


def _corrected(found: dict[int, Estimate], checks: dict[int, tuple[float, float]]) -> dict[int, Estimate]:
    """A model that was not checked may be off by as much as the worst that was."""
    worst = max((np.hypot(*check) for check in checks.values()), default=0.0)
    corrected = {}
    for i, each in found.items():
        shift, doubt = checks.get(i, (0.0, worst if len(each.checks) else 0.0))
        corrected[i] = each._replace(value=each.value + shift, error=np.hypot(each.error, doubt))
    return corrected
