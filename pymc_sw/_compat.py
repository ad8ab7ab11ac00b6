"""Every difference between PyMC 5 (ArviZ 0) and PyMC 6 (ArviZ 1)."""

import warnings
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.distributions.distribution import Distribution, _support_point
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import BlockedStep
from pymc.util import get_random_generator
from pytensor.graph.op import Op

from pymc_sw._typing import Array, Result

PYMC6 = int(pm.__version__.split(".")[0]) >= 6

# PyMC 6 draws from the library's distributions in Python, as intended, and would warn of it each time.
warnings.filterwarnings(
    "ignore", r"Numba will use object mode to run (\w+\{name=.)?(adjacency|spatial_|four_parameter_beta)"
)


def groups(result: Result) -> dict[str, xr.Dataset]:
    """The groups of a result as plain datasets, whichever generation made it."""
    if isinstance(result, xr.DataTree):
        return {name: node.to_dataset() for name, node in result.children.items()}
    return {name: result[name] for name in result.groups()}


def set_group(result: Result, name: str, dataset: xr.Dataset) -> None:
    """Add a group to a result, or replace it, in place."""
    if isinstance(result, xr.DataTree):
        result[name] = xr.DataTree(dataset)
    elif name in result.groups():
        setattr(result, name, dataset)
    else:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The group .* is not defined")
            result.add_groups({name: dataset})


def from_groups(datasets: Mapping[str, xr.Dataset]) -> Result:
    """A result of the type that ``pm.sample`` returns."""
    if PYMC6:
        return xr.DataTree.from_dict(dict(datasets))
    import arviz as az  # only here: ArviZ 1 takes longer to import than PyMC 6

    return az.InferenceData(**datasets)


def arviz_summary(result: Result, prob: float, **kwargs: Any) -> Any:
    """``az.summary`` with an interval of this probability."""
    import arviz as az

    return az.summary(result, **{"ci_prob" if PYMC6 else "hdi_prob": prob} | kwargs)


def arviz_trace(result: Result, **kwargs: Any) -> Any:
    """Draw each variable's density beside its trace, and return the matplotlib figure."""
    import arviz as az

    if PYMC6:
        return az.plot_trace_dist(result, backend="matplotlib", **kwargs).viz["figure"].item()
    return az.plot_trace(result, backend="matplotlib", **kwargs).flat[0].figure


def leave_one_out(result: Result, var_name: str) -> tuple[float, float, Array]:
    """``az.loo``'s expected log density, its standard error, and each observation's Pareto k."""
    import arviz as az

    found = az.loo(result, var_name=var_name, pointwise=True)
    return float(found.elpd if PYMC6 else found.elpd_loo), float(found.se), np.asarray(found.pareto_k)


def repair(model: pm.Model) -> None:
    """PyMC 5's ``sample_posterior_predictive`` lists each observed variable again, which breaks the logp."""
    for position in reversed(range(len(model.observed_RVs))):
        if model.observed_RVs[position] in model.observed_RVs[:position]:
            del model.observed_RVs[position]


def register_step(step: type) -> None:
    """Let ``pm.sample`` consider a step. PyMC 6 holds the list by reference, so append in place."""
    if step not in STEP_METHODS:
        STEP_METHODS.append(step)


def register_python_op(op_type: type[Op]) -> None:
    """Run an op's ``perform`` under PyMC 6's numba backend without the object-mode warning."""
    if not PYMC6:
        return
    from pytensor.link.numba.dispatch.basic import generate_fallback_impl, numba_funcify

    @numba_funcify.register(op_type)
    def funcify(op: Op, node: Any, **kwargs: Any) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            return generate_fallback_impl(op, node=node, **kwargs)


register_support_point = _support_point.register


def build_dist(op: Op, parameters: list[Any], **kwargs: Any) -> Any:
    """``Distribution.dist`` for an op that is made anew for each variable, because it carries options."""
    return Distribution.dist.__func__(SimpleNamespace(rv_op=op, rv_type=type(op)), parameters, **kwargs)


class PullbackOp(Op):
    """An op whose gradient is written once, as ``pullback``; PyTensor 2 asks for it as ``L_op``."""

    if not PYMC6:

        def L_op(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
            return self.pullback(inputs, outputs, cotangents)


class ChainStep(BlockedStep):
    """A step with one hook, ``start_chain``, that both generations call before each chain."""

    rng: np.random.Generator

    def start_chain(self) -> None:
        """Forget whatever the previous chain left behind."""

    def set_rng(self, rng: Any) -> None:
        self.rng = get_random_generator(rng, copy=False)
        self.start_chain()

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        self.set_rng(rng)
