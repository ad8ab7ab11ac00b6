"""Variational fits, returned as draws in the result type of ``pm.sample``."""

import numpy as np
import pymc as pm
import xarray as xr
from rich.progress import Progress, TextColumn

from pymc_sw._compat import from_groups, groups, set_group
from pymc_sw._memory import bytes_of, memory_limit
from pymc_sw._typing import Point, Result, Seed
from pymc_sw.custom_steps.reading import Reading, read
from pymc_sw.custom_steps.support import check_model
from pymc_sw.inputs.messages import check_count, check_option, listing, warn
from pymc_sw.results.finish import finish
from pymc_sw.sampling.advi import run_advi
from pymc_sw.sampling.cavi import run_cavi
from pymc_sw.sampling.completion import complete

METHODS = {"advi": run_advi, "cavi": run_cavi}
#: By default there are 1,000 draws, or as many as fit in this many bytes, but at least 100.
DEFAULT_BYTES = 6e8


def fit(
    model: pm.Model,
    method: str = "advi",
    random_seed: Seed = None,
    progressbar: bool = True,
    *,
    draws: int | None = None,
) -> Result:
    """Fit a variational approximation, and return one chain of independent draws from it.

    >>> result = sw.fit(model, random_seed=1)
    >>> sw.effects(result)

    Parameters
    ----------
    method
        ``"advi"`` works on any continuous model. ``"cavi"`` runs the closed-form updates of an
        ``UnrestrictedW`` model with built-in priors, and is much faster.
    draws
        1,000 by default, and down to 100 for models of hundreds of units, to save memory.

    Returns
    -------
    A result like that of ``sw.sample``, with one chain. Its group ``variational`` holds the trace of the
    evidence lower bound, ``elbo``, and ``converged``.
    """
    check_option("method", method, tuple(METHODS))
    _check_continuous(model)
    reading = read(model)
    check_model(reading)
    _warn_of_hierarchies(reading)
    draws, rng = _count_draws(model, draws), np.random.default_rng(random_seed)
    columns = (*Progress.get_default_columns()[:-1], TextColumn("{task.fields[bound]}"))
    with Progress(*columns, disable=not progressbar) as progress:
        task = progress.add_task(f"Fitting by {method.upper()}", total=1, bound="")

        def report(done: float, bound: float) -> None:
            progress.update(task, completed=done, bound=f"ELBO {bound:,.1f}")

        found, elbo, converged = METHODS[method](model, draws, rng, report)
    if not converged:
        warn(
            f"The {method.upper()} fit has not converged: it was still moving when it stopped. "
            "Look at result.variational['elbo'], and check the answer with sw.sample."
        )
    result = from_groups(_datasets(model, found))
    trace = xr.Dataset({"elbo": ("iteration", elbo), "converged": converged}, attrs={"method": method})
    set_group(result, "variational", trace)
    if added := [variable.name for variable in model.deterministics if variable.name not in found]:
        posterior = groups(result)["posterior"]
        extra = pm.compute_deterministics(posterior, var_names=added, model=model, progressbar=False)
        set_group(result, "posterior", posterior.assign(extra))
    complete(result, model)
    finish(result, model)
    return result


def _check_continuous(model: pm.Model) -> None:
    if not isinstance(model, pm.Model):
        raise TypeError(f"model must be a pm.Model, not {type(model).__name__}.")
    if not model.free_RVs:
        raise ValueError("The model has no free variables to fit.")
    if discrete := [model.values_to_rvs[value].name for value in model.discrete_value_vars]:
        raise ValueError(
            f"sw.fit needs continuous variables, but the model has discrete ones: {listing(discrete)}. "
            "Binary links have no variational fit; use sw.sample, or real-valued links with sw.UnrestrictedW."
        )


def _warn_of_hierarchies(reading: Reading) -> None:
    if not reading.supported:
        return
    parts = {
        "factors": reading.inputs.factors is not None,
        "random effects": reading.inputs.random_effect is not None,
        "pooled variances": any(len(reading.depends[reading.rv(value)]) > 1 for value in reading.variances),
    }
    if found := [name for name, present in parts.items() if present]:
        warn(
            f"The posterior of a model with {' and '.join(found)} is far from Gaussian, so a variational fit "
            "can miss both its means and its spreads. Use sw.sample."
        )


def _count_draws(model: pm.Model, draws: int | None) -> int:
    size = sum(bytes_of(variable, model) for variable in (*model.free_RVs, *model.deterministics))
    draws = int(np.clip(DEFAULT_BYTES / size, 100, 1000)) if draws is None else draws
    check_count("draws", draws, 1)
    if 2 * draws * size > memory_limit():
        raise MemoryError(
            f"{draws:,} draws of this model would take about {2 * draws * size / 1e9:,.0f} GB. Pass draws="
            f"{int(memory_limit() / 2 / size):,} or fewer."
        )
    return draws


def _datasets(model: pm.Model, found: Point) -> dict[str, xr.Dataset]:
    """The groups of a result, labelled as ``pm.sample`` labels them. Prior draws are one chain too."""
    datasets = groups(pm.to_inference_data(prior=found, model=model))
    return {"posterior": datasets.pop("prior")[list(found)], **datasets}
