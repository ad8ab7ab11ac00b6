"""``sample`` and ``steps``."""

import inspect
import logging
import math
import os
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pymc as pm
from pymc.sampling.mcmc import assign_step_methods, instantiate_steppers
from pymc.step_methods import STEP_METHODS

from pymc_sw._axes import shape_of
from pymc_sw._context import facts
from pymc_sw._memory import check_memory
from pymc_sw._typing import Result, Seed
from pymc_sw.custom_steps.logdet_choice import choose_logdet
from pymc_sw.custom_steps.reading import Reading, read
from pymc_sw.custom_steps.steps import AUTOMATIC
from pymc_sw.custom_steps.support import check_model
from pymc_sw.distributions.stage_likelihood import stage_facts
from pymc_sw.inputs.messages import check_count, choices, warn
from pymc_sw.predictive import pointwise
from pymc_sw.predictive.check import warn_of_misfit
from pymc_sw.predictive.equations import has_equations
from pymc_sw.results.diagnosis import diagnose
from pymc_sw.results.finish import finish, stamp
from pymc_sw.sampling.chains import Run, library_steps
from pymc_sw.sampling.completion import complete
from pymc_sw.sampling.independent import draw_independently
from pymc_sw.sampling.starts import dispersed_starts
from pymc_sw.sampling.tempering import Plan, choose_plan
from pymc_sw.sampling.thinning import GRAPH_BYTES, Thinning, choose_thinning

_log = logging.getLogger("pymc")
#: A process that estimates links holds about this much for each slot, cell, and cell of a slope's column.
_SLOT_BYTES, _CELL_BYTES, _COLUMN_BYTES = 60, 150, 40


def sample(
    model: pm.Model | None = None,
    draws: int = 1000,
    tune: int = 1000,
    chains: int = 4,
    cores: int | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    temperatures: Any = "auto",
    *,
    sweeps: int | None = None,
    executor: Executor | None = None,
    log_likelihood: bool | None = None,
    **kwargs: Any,
) -> Result:
    """``pm.sample`` with the best steps, dispersed starts, effects and diagnostics.

    >>> idata = sw.sample(model, random_seed=1)

    With a given W and conjugate priors the draws are as good as independent, and need no ``tune``.
    It warns, with what to do next, if the chains do not agree, or if estimated links fail ``sw.check``.
    Other keywords go to ``pm.sample``.

    Parameters
    ----------
    cores
        By default all. Those that no chain needs work as threads within a large network's chains, with the
        same draws on any number.
    temperatures
        For estimated links. ``"auto"`` runs short pilot chains, adds sweeps or tempering only if they
        disagree, and logs what it chose. 1 turns that off. A larger number, or a falling list of inverse
        temperatures, sets the ladder.
    sweeps
        Updates of every link for each stored draw. By default it follows from ``temperatures``.
    executor
        Runs each chain as a task, with the same draws as without.
    log_likelihood
        Whether to store each observation's log density given the others, which ``az.loo`` needs. By default
        it is stored for up to 1,500 observations; ``sw.log_likelihood`` adds it later.

    Returns
    -------
    What ``pm.sample`` returns: an ``InferenceData`` under PyMC 5, and a ``DataTree`` under PyMC 6. It holds
    all that ``sw.effects``, ``sw.links`` and the plots need, also after saving.
    """
    model = _as_model(model)
    kwargs = facts(model).get("sample_kwargs", {}) | kwargs
    for name, value, least in (
        ("draws", draws, 1),
        ("tune", tune, 0),
        ("chains", chains, 1),
        ("cores", cores or 1, 1),
    ):
        check_count(name, value, least)
    _check_keywords(kwargs)
    kwargs["idata_kwargs"] = dict(kwargs.get("idata_kwargs") or {})
    if has_equations(model) and "log_likelihood" in kwargs["idata_kwargs"]:  # PyMC's would not be pointwise
        log_likelihood = bool(kwargs["idata_kwargs"].pop("log_likelihood"))
    reading = read(model)
    cores = cores or _usable_cores()
    thinning = _fit_in_memory(reading, chains, min(chains, cores), draws, tune, kwargs)
    check_model(reading)
    logdet = "" if reading.links is None else choose_logdet(reading, reading.start).reason

    rng = np.random.default_rng(random_seed)
    seed, initvals = int(rng.integers(2**63)), kwargs.pop("initvals", None)
    starts = dispersed_starts(reading, chains, initvals, rng)
    plan = Plan(np.ones(1))
    if kwargs.get("step") is None:
        given = kwargs | {"progressbar": progressbar, "initvals": initvals}
        plan = choose_plan(reading, temperatures, sweeps, starts, rng, given)
    elif sweeps is not None or str(temperatures) not in ("auto", "1"):
        raise ValueError("With step=, give temperatures and sweeps to sw.ReplicaExchange, not to sw.sample.")
    starts = plan.starts or starts
    described = f"{plan} {logdet}".strip() if reading.links is not None and kwargs.get("step") is None else ""
    if described and not kwargs.get("quiet"):
        _log.info(described)

    check = kwargs.pop("compute_convergence_checks", True)
    result = None if _needs_pm_sample(kwargs) else draw_independently(reading, starts, draws, seed, executor)
    if result is None:
        options = {
            "draws": draws,
            "tune": tune,
            "cores": cores,
            "progressbar": progressbar,
            "blas_cores": min(chains, cores),
        }
        run = Run(
            model, plan, starts, seed, thinning, options | kwargs | {"compute_convergence_checks": False}
        )
        result = run.chains(0, chains) if executor is None else run.on(executor, bool(progressbar))
    complete(result, model)
    finish(result, model)
    if log_likelihood or (log_likelihood is None and pointwise.is_cheap(result, model)):
        pointwise.log_likelihood(result, model)
    if described:
        stamp(result, sampler=described)
    if check:
        report = diagnose(result)
        if report.problems or report.cautions:
            warn(" ".join([*report.problems, *report.cautions, "sw.diagnose(idata) has the details."]))
        if reading.links is not None:
            warn_of_misfit(result, model)
    return result


def steps(model: pm.Model | None = None) -> list[Any]:
    """The library's steps for a plain chain, with PyMC's own for the remaining variables.

    >>> pm.sample(model=model, step=sw.steps(model))

    Returns
    -------
    A list of step methods.
    """
    model = _as_model(model)
    ours = library_steps(model, Plan(np.ones(1)), kinds=AUTOMATIC)
    chosen = instantiate_steppers(model, *assign_step_methods(model, ours))
    return chosen if isinstance(chosen, list) else [chosen]


def _needs_pm_sample(kwargs: dict[str, Any]) -> bool:
    """Is any option about how PyMC's own loop runs, or what it records?"""
    neutral = {
        "quiet",
        "progressbar_theme",
        "blas_cores",
        "mp_ctx",
        "compile_kwargs",
        "backend",
        "target_accept",
    }
    return any(name not in neutral and value is not None and value != {} for name, value in kwargs.items())


def _as_model(model: Any) -> pm.Model:
    if model is not None and not isinstance(model, pm.Model):
        raise TypeError(f"The first argument is the model, not {model!r}; pass the draws as draws=.")
    model = pm.modelcontext(model)
    stage_facts(model)  # a copy of an unrestricted model finds its steps and effects again
    return model


def _usable_cores() -> int:
    """PyMC assumes that half of the cores are hyperthreads, which leaves one of two idle."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _check_keywords(kwargs: dict[str, Any]) -> None:
    """Name a misspelt keyword now; PyMC would only after the pilot chains, or not at all."""
    valid = [*inspect.signature(pm.sample).parameters, *inspect.signature(sample).parameters]
    valid += [
        "nuts",
        "target_accept",
        "max_treedepth",
        *(getattr(step, "name", "nuts") for step in STEP_METHODS),
    ]
    for name in kwargs:
        if name not in valid:
            raise TypeError(
                f"sample has no option {name!r}. {choices(name, sorted(set(valid) - {'kwargs'}))}"
            )
    if kwargs.get("return_inferencedata") is False:
        raise ValueError(
            "sw.sample always returns a labelled result; use pm.sample for return_inferencedata=False."
        )


def _fit_in_memory(
    reading: Reading, chains: int, at_once: int, draws: int, tune: int, kwargs: dict[str, Any]
) -> Thinning | None:
    """Refuse a run that is too large. If graphs need thinning, return it and narrow ``var_names``."""
    names, model = kwargs.get("var_names"), reading.model
    kept = [variable for variable in model.unobserved_RVs if names is None or variable.name in names]
    if thinning := choose_thinning(reading, kept, draws, tune, chains, GRAPH_BYTES):
        kept = [variable for variable in kept if variable.name not in thinning.names]
        kwargs["var_names"] = [variable.name for variable in kept]
    check_memory(model, kept, chains * (draws + tune), _working_bytes(reading, chains, at_once))
    return thinning


def _working_bytes(reading: Reading, chains: int, at_once: int) -> int:
    """What estimating links takes besides the draws: in the running chains, and for each chain's averages."""
    if reading.graph is None or not reading.supported:
        return 0
    slots = math.prod(reading.op(reading.graph).rules.links.shape)
    cells = math.prod(shape_of(reading.likelihood, reading.model))
    columns = 1 + sum(map(reading.size, reading.slopes))
    return (1 + at_once) * (
        _SLOT_BYTES * slots + (_CELL_BYTES + _COLUMN_BYTES * columns) * cells
    ) + 32 * chains * slots
