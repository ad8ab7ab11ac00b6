"""What a model's graph says: its spatial likelihood, and which variable may take which step."""

from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.continuous import FlatRV
from pymc.distributions.transforms import log
from pytensor.tensor.random.basic import GammaRV, InvGammaRV, MvNormalRV, NormalRV

from pymc_sw._compat import repair
from pymc_sw._evaluation import parents
from pymc_sw._typing import Point, Tensor
from pymc_sw.custom_steps.graph_tools import has_fixed_design, is_exponential
from pymc_sw.distributions.adjacency import AdjacencyRV
from pymc_sw.distributions.likelihood import Form, Inputs, SpatialRV
from pymc_sw.distributions.operators import SparseW
from pymc_sw.distributions.spatial import MODELS

# Beyond these, a dense design costs more than NUTS does.
_MOST_SLOPES = 400
_MOST_DESIGN_ENTRIES = 100_000_000


class Reading:
    """A model's structure. Variables here are value variables, the ones that a point holds.

    The ``Form`` and inputs exist if ``supported``: the model has exactly one spatial likelihood, and its W is
    sparse or an ``Adjacency`` itself.
    """

    form: Form
    inputs: Inputs

    def __init__(self, model: pm.Model) -> None:
        self.model, self.values = model, list(model.value_vars)
        self._known = set(self.values)
        #: Compiled functions that the model's steps share.
        self.shared: dict[Any, Any] = {}
        spatial = [rv for rv in model.basic_RVs if isinstance(rv.owner.op, SpatialRV)]
        self.likelihood: Tensor = spatial[0] if len(spatial) == 1 else None
        self.graph, self.supported = None, False
        if self.likelihood is not None:
            op = self.likelihood.owner.op
            given = op.inputs(op.dist_params(self.likelihood.owner))
            *graphs, self.y = model.replace_rvs_by_values([*given[:-1], self.likelihood])
            self.form, self.inputs = op.form, Inputs._make([*graphs, None])
            self.y = model.rvs_to_values[self.likelihood] if self.likelihood in model.observed_RVs else self.y
            self._feeds = {
                name: self.parents(graph) for name, graph in zip(Inputs._fields, graphs, strict=False)
            }
            self._feeds["y"] = self.parents(self.y)
            if self.inputs.w in self._known and isinstance(self.op(self.inputs.w), AdjacencyRV):
                self.graph = self.inputs.w
            plain = self.y.ndim <= 2 and self.inputs.rho.ndim == 0 and self.inputs.sigma.ndim == 1
            self.supported = plain and (self.graph is not None or isinstance(self.form.operator, SparseW))

    def parents(self, graph: Tensor) -> frozenset[Tensor]:
        return parents(graph, self._known)

    def op(self, value: Tensor) -> Any:
        return self.model.values_to_rvs[value].owner.op

    def transform(self, value: Tensor) -> Any:
        return self.model.rvs_to_transforms[self.model.values_to_rvs[value]]

    def parameters(self, value: Tensor) -> list[Tensor]:
        """The parameters of a variable's prior."""
        node = self.model.values_to_rvs[value].owner
        return self.model.replace_rvs_by_values(list(node.op.dist_params(node)))

    @cached_property
    def start(self) -> Point:
        return self.model.initial_point(random_seed=0)

    @cached_property
    def terms(self) -> dict[Tensor, tuple[Tensor, frozenset[Tensor]]]:
        """Each random variable's or potential's share of the logp, and the variables it depends on."""
        factors = self.model.free_RVs + self.model.observed_RVs + self.model.potentials
        logps = self.model.logp(factors, sum=False)
        return {factor: (logp.sum(), self.parents(logp)) for factor, logp in zip(factors, logps, strict=True)}

    def prior_terms(self, *values: Tensor) -> list[Tensor]:
        """The factors, other than the spatial likelihood, that depend on any of the variables."""
        return [
            f
            for f, (_, found) in self.terms.items()
            if f is not self.likelihood and found.intersection(values)
        ]

    def log_prior(self, *values: Tensor) -> Tensor:
        return sum(self.terms[factor][0] for factor in self.prior_terms(*values))

    def feeds(self, value: Tensor) -> set[str]:
        """The inputs of the spatial likelihood that depend on a variable."""
        return set() if self.likelihood is None else {k for k, found in self._feeds.items() if value in found}

    def is_private(self, value: Tensor) -> bool:
        """Does nothing but its own prior and the spatial likelihood depend on the variable?"""
        return all(factor is self.model.values_to_rvs[value] for factor in self.prior_terms(value))

    def driver(self, name: str) -> Tensor | None:
        """The one continuous variable that an input depends on, if it feeds no other."""
        if not self.supported or len(self._feeds[name]) != 1:
            return None
        (value,) = self._feeds[name]
        return value if self.feeds(value) == {name} and value.dtype == "float64" else None

    @cached_property
    def rho(self) -> Tensor | None:
        value = self.driver("rho")
        return value if value is not None and value.ndim == 0 else None

    @cached_property
    def gamma(self) -> Tensor | None:
        value = self.driver("w")
        return value if value is not None and value.ndim <= 1 else None

    @cached_property
    def links(self) -> Tensor | None:
        """The ``Adjacency`` that is the likelihood's W and enters the model nowhere else."""
        graph = self.graph
        return (
            graph
            if self.supported and graph is not None and self.feeds(graph) == {"w"} and self.is_private(graph)
            else None
        )

    @cached_property
    def slopes(self) -> tuple[Tensor, ...]:
        """The variables with a Gaussian full conditional, which other steps may also integrate out."""
        if not self.supported:
            return ()
        chosen, size, spatial = [], 0, self._feeds["rho"] | self._feeds["w"]
        observations = int(np.prod([length or 1 for length in self.y.type.shape]))
        for value in sorted(self.values, key=lambda value: self.start[value.name].size):
            op, total = self.op(value), size + self.start[value.name].size
            if (
                (isinstance(op, NormalRV | FlatRV) or (isinstance(op, MvNormalRV) and value.ndim == 1))
                and self.transform(value) is None
                and set() < self.feeds(value) <= {"mu", "lagged_mu"}
                and self.is_private(value)
                and not spatial & self.terms[self.model.values_to_rvs[value]][1]
                and all(
                    has_fixed_design(g, value, self._known) for g in (self.inputs.mu, self.inputs.lagged_mu)
                )
                and total <= _MOST_SLOPES
                and total * observations <= _MOST_DESIGN_ENTRIES
            ):
                chosen.append(value)
                size = total
        return tuple(value for value in self.values if value in chosen)

    @cached_property
    def variance(self) -> Tensor | None:
        """The error variance if it is inverse Gamma, or the error precision if it is Gamma."""
        value = self.driver("sigma")
        if value is None or self.transform(value) is not log or not self.is_private(value):
            return None
        op, shape = self.op(value), self.start[value.name].shape
        if not isinstance(op, InvGammaRV | GammaRV) or len(shape) > 1 or (shape and self.form.time_effects):
            return None  # time effects, once integrated out, tie the units' variances together
        return (
            value
            if is_exponential(self.inputs.sigma, value, shape, 0.5 if isinstance(op, InvGammaRV) else -0.5)
            else None
        )

    @cached_property
    def noise(self) -> tuple[Tensor, ...]:
        """Normal variables that no other factor depends on, such as those behind the fixed effects."""
        return tuple(
            value
            for value in self.values
            if self.supported
            and isinstance(self.op(value), NormalRV)
            and self.transform(value) is None
            and not self.feeds(value)
            and self.is_private(value)
            and self.terms[self.model.values_to_rvs[value]][1] == {value}
        )


_latest: list[tuple[Any, Reading]] = []


def read(model: pm.Model) -> Reading:
    """The reading of a model, kept until another is read or this one changes."""
    model = model.root
    repair(model)
    key = (model, *model.basic_RVs, *model.potentials, *map(id, model.rvs_to_transforms.values()))
    for known, reading in _latest[:]:
        if len(known) == len(key) and all(
            a is b or (type(a) is int and a == b) for a, b in zip(known, key, strict=True)
        ):
            return reading
    reading = Reading(model)
    _latest[:] = [(key, reading)]
    return reading


def reading_of(variable: Tensor) -> Reading | None:
    """The reading of the spatial model that a random variable belongs to."""
    context = pm.Model.get_context(error_if_none=False)
    for model in [*MODELS, *([context] if context is not None else [])]:
        if variable in model.rvs_to_values and any(
            isinstance(rv.owner.op, SpatialRV) for rv in model.basic_RVs
        ):
            return read(model)
    return None
