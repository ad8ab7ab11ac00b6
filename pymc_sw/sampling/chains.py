"""Running chains with ``pm.sample``, here or one for each task of an executor."""

import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.machinery import ModuleSpec
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_sw._compat import from_groups, groups, set_group
from pymc_sw._context import facts
from pymc_sw._guards import one_blas_thread
from pymc_sw._parallel import run_all
from pymc_sw._typing import Point, Result
from pymc_sw.custom_steps import ReplicaExchange
from pymc_sw.custom_steps.base import SpatialStep
from pymc_sw.custom_steps.reading import read
from pymc_sw.custom_steps.steps import SpatialGibbs
from pymc_sw.sampling.deferred import add_deterministics, deferred
from pymc_sw.sampling.recording import trace_of
from pymc_sw.sampling.starts import as_initvals
from pymc_sw.sampling.tempering import Plan
from pymc_sw.sampling.thinning import GraphKeeper, Thinning


def library_steps(
    model: pm.Model,
    plan: Plan,
    given: Any = None,
    compile_kwargs: dict[str, Any] | None = None,
    nuts: dict[str, Any] | None = None,
    kinds: Sequence[type[SpatialStep]] = (SpatialGibbs,),
    threads: int = 1,
) -> list[Any]:
    """The steps ``given``, then ours for the variables that they leave; PyMC assigns the rest."""
    chosen = [] if given is None else list(given) if isinstance(given, list | tuple) else [given]
    if not chosen and (own := facts(model).get("steps")):
        return list(own(model))
    options = {"model": model, "compile_kwargs": compile_kwargs, "threads": threads}
    if not plan.plain:
        return [
            ReplicaExchange(
                temperatures=plan.ladder.tolist(),
                sweeps=plan.sweeps,
                cold_sweeps=plan.cold_sweeps,
                nuts=nuts,
                **options,
            )
        ]
    taken, reading = {value for step in chosen for value in step.vars}, read(model)
    for step in kinds:
        if claimed := [value for value in step.claims(reading) if value not in taken]:
            chosen.append(step(claimed, **options))
    return chosen


@contextmanager
def _without_main_module() -> Iterator[None]:
    """Keep a spawned chain from importing the user's script, which without a guard would sample again.

    PyMC sends the steps by value, so a chain needs nothing from the script, and ``multiprocessing`` does not
    import a main module that is named ``__main__``.
    """
    main = sys.modules["__main__"]
    spec, main.__spec__ = getattr(main, "__spec__", None), ModuleSpec("__main__", None)
    try:
        yield
    finally:
        main.__spec__ = spec


def _pop_nuts_options(kwargs: dict[str, Any]) -> dict[str, Any]:
    return kwargs.pop("nuts", {}) | {
        k: kwargs.pop(k) for k in ("target_accept", "max_treedepth") if k in kwargs
    }


@dataclass(frozen=True)
class Run:
    """Everything that decides the draws. Chain ``c`` is the same whether it runs alone or with the others."""

    model: pm.Model
    plan: Plan
    starts: list[Point]
    seed: int
    #: None leaves the graphs to PyMC.
    thinning: Thinning | None
    kwargs: dict[str, Any]

    def chains(self, first: int, count: int, **overrides: Any) -> Result:
        model, kwargs = self.model, self.kwargs | overrides
        threads = max(1, kwargs["cores"] // count)  # cores that no chain needs
        kwargs["cores"] = min(kwargs["cores"], count)
        nuts = None if self.plan.plain else _pop_nuts_options(kwargs)
        steps = kwargs.pop("step", None)
        if kwargs.get("nuts_sampler") in (None, "pymc") or model.discrete_value_vars:
            steps = library_steps(
                model, self.plan, steps, kwargs.get("compile_kwargs"), nuts, threads=threads
            )
        if not steps and not model.discrete_value_vars and not {"init", "nuts_sampler"} & set(kwargs):
            # Left to itself, PyMC would pool all chains' starts to initialise NUTS.
            options = _pop_nuts_options(kwargs)
            steps = [
                pm.NUTS(
                    model=model,
                    initial_point=self.starts[first],
                    compile_kwargs=kwargs.get("compile_kwargs"),
                    **options,
                )
            ]
        elif self.kwargs.get("step") is None and {v for s in steps or () for v in s.vars} >= set(
            model.value_vars
        ):
            _pop_nuts_options(kwargs)  # no variable is left for NUTS, and PyMC would refuse them
        keeper = None
        if self.thinning is not None:
            keeper = kwargs["callback"] = GraphKeeper(read(model), self.thinning, kwargs.get("callback"))
        custom = any(kwargs.get(key) is not None for key in ("var_names", "callback", "trace"))
        custom = custom or "include_transformed" in (kwargs.get("idata_kwargs") or {})
        later = [] if custom else deferred(model)
        if later:
            kwargs["var_names"] = [v.name for v in model.unobserved_RVs if v not in later]
        if kwargs.get("trace") is None and kwargs.get("nuts_sampler") in (None, "pymc"):
            unseen = kwargs.get("discard_tuned_samples", True) and self.kwargs.get("callback") is None
            discarded = kwargs["tune"] if unseen else 0
            kwargs["trace"] = trace_of(model, kwargs.get("var_names"), self.starts[first], discarded)
        with one_blas_thread(), _without_main_module():
            result = pm.sample(
                model=model,
                step=steps or None,
                chains=count,
                initvals=as_initvals(model, self.starts[first : first + count]),
                random_seed=np.random.default_rng(
                    np.random.SeedSequence(self.seed, n_children_spawned=first)
                ),
                **kwargs,
            )
        for group, draws in groups(result).items():
            if later and group.endswith("posterior"):
                set_group(result, group, add_deterministics(draws, model, later))
        if keeper is not None:
            length = groups(result)["posterior"].sizes["draw"]
            for group, dataset in keeper.groups(length).items():
                set_group(result, group, dataset)
        return result

    def _alone(self, chain: int) -> dict[str, xr.Dataset]:
        return groups(self.chains(chain, 1, cores=1, progressbar=False, quiet=True))

    def on(self, executor: Executor, progressbar: bool) -> Result:
        parts = run_all(self._alone, range(len(self.starts)), executor, progressbar, "Chains")
        merged = {}
        for name, first in parts[0].items():
            merged[name] = first
            if "chain" in first.dims:
                joined = xr.concat([part[name] for part in parts], "chain", data_vars="minimal")
                merged[name] = joined.assign_coords(chain=np.arange(len(parts)))
        return from_groups(merged)
