"""What a model's graph says: its spatial likelihood, and the part that each variable plays in it."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.continuous import FlatRV
from pymc.initial_point import make_initial_point_expression
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.transforms import LogTransform
from pymc.pytensorf import find_rng_nodes, replace_rng_nodes, reseed_rngs
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.basic import GammaRV, InvGammaRV, MvNormalRV, NormalRV

from pymc_sw._compat import repair
from pymc_sw._evaluation import Function, parents
from pymc_sw._typing import Array, Point, Tensor
from pymc_sw.custom_steps.graph_tools import has_fixed_design, over_grid, power_law
from pymc_sw.distributions.adjacency import AdjacencyRV
from pymc_sw.distributions.form import Form, Inputs
from pymc_sw.distributions.gaps import log_density
from pymc_sw.distributions.likelihood import SpatialRV, parts_of
from pymc_sw.distributions.operators import SparseW
from pymc_sw.distributions.regressors import product_in

# Beyond these, a dense design costs more than NUTS does.
_MOST_SLOPES = 400
_MOST_DESIGN_ENTRIES = 100_000_000


class Reading:
    """A model's structure, which holds whatever its data are. Variables here are those that a point holds.

    ``form``, ``inputs`` and ``y`` exist if the model has exactly one spatial likelihood. It is ``supported``
    if its W is given, or is itself an ``Adjacency``: the ``graph``.
    """

    form: Form
    inputs: Inputs

    def __init__(self, model: pm.Model) -> None:
        self.model, self.values = model, list(model.value_vars)
        self.factors = _factors(model)
        spatial = [rv for rv in model.basic_RVs if isinstance(rv.owner.op, SpatialRV)]
        self.likelihood: Tensor = spatial[0] if len(spatial) == 1 else None
        self.graph: Tensor = None
        self.supported = False
        self._feeds: dict[str, frozenset[Tensor]] = {}
        self._parameters: dict[Tensor, list[Tensor]] = {}
        self._logps: dict[tuple[Tensor, ...], Tensor] = {}
        if self.likelihood is None:
            return
        self.form, inputs = parts_of(self.likelihood)
        given = inputs.present() | {"y": self.likelihood}
        del given["absorbed"]  # the density ignores it
        graphs = dict(zip(given, model.replace_rvs_by_values(list(given.values())), strict=True))
        self._feeds = {name: self.parents(graph) for name, graph in graphs.items()}
        self.y, self.inputs = self.form.completed(graphs.pop("y"), Inputs(**graphs, absorbed=None))
        if self.inputs.w in self.values and isinstance(self.op(self.inputs.w), AdjacencyRV):
            self.graph = self.inputs.w
        one_panel = self.y.ndim <= 2 and self.inputs.rho.ndim == 0 and self.inputs.sigma.ndim <= self.y.ndim
        self.supported = one_panel and (self.graph is not None or isinstance(self.form.operator, SparseW))

    @property
    def given(self) -> SparseW:
        """The operator of a supported model without a ``graph``."""
        assert isinstance(self.form.operator, SparseW)
        return self.form.operator

    def is_current(self) -> bool:
        """Has the model still the variables and potentials that were read?"""
        return self.factors == _factors(self.model) and self.values == self.model.value_vars

    @property
    def start(self) -> Point:
        """The model's initial point, from today's data and initial values."""
        return self.initial_values(self.values)

    def initial_values(self, values: list[Tensor]) -> Point:
        model = self.model
        graphs = make_initial_point_expression(
            free_rvs=model.free_RVs,
            rvs_to_transforms=model.rvs_to_transforms,
            initval_strategies=model.rvs_to_initial_values,
            return_transformed=True,
        )
        wanted = replace_rng_nodes([graphs[self.values.index(value)] for value in values])
        reseed_rngs(find_rng_nodes(wanted), 0)
        return {v.name: array.copy() for v, array in zip(values, Function(wanted, [])({}), strict=True)}

    def parents(self, graph: Tensor) -> frozenset[Tensor]:
        return parents(graph, set(self.values))

    def rv(self, value: Tensor) -> Tensor:
        return self.model.values_to_rvs[value]

    def op(self, value: Tensor) -> Any:
        return self.rv(value).owner.op

    def transform(self, value: Tensor) -> Any:
        return self.model.rvs_to_transforms[self.rv(value)]

    def parameters(self, value: Tensor) -> list[Tensor]:
        """The parameters of a variable's prior."""
        if value not in self._parameters:
            node = self.rv(value).owner
            self._parameters[value] = self.model.replace_rvs_by_values(list(node.op.dist_params(node)))
        return self._parameters[value]

    @cached_property
    def depends(self) -> dict[Tensor, frozenset[Tensor]]:
        """For each factor of the density but the spatial likelihood, the variables that it depends on."""
        rvs = self.model.basic_RVs
        behind = dict(zip(rvs, map(self.parents, self.model.replace_rvs_by_values(rvs)), strict=True))
        found = {}
        for factor in self.factors:
            if factor is not self.likelihood:
                graphs = [factor, *factor.owner.inputs] if factor in behind else [factor]
                found[factor] = frozenset(v for g in graphs for rv in parents(g, behind) for v in behind[rv])
        return found

    def prior_terms(self, *values: Tensor) -> list[Tensor]:
        """The factors, other than the spatial likelihood, that depend on any of the variables."""
        return [factor for factor, found in self.depends.items() if found.intersection(values)]

    def logp(self, factors: list[Tensor]) -> Tensor:
        """``model.logp(factors)``, which would spend most of its time on variables that they do not need."""
        if (key := tuple(factors)) not in self._logps:
            sums = (term.sum() for term in self.logp_terms(factors))
            self._logps[key] = sum(sums, pt.constant(0.0, dtype="float64"))
        return self._logps[key]

    def logp_terms(self, factors: list[Tensor]) -> list[Tensor]:
        """Before they are summed."""
        model, found = self.model, set(ancestors(factors))
        needed = [rv for rv in model.basic_RVs if rv in found]
        terms = model.replace_rvs_by_values([factor for factor in factors if factor not in needed])
        if rvs := [factor for factor in factors if factor in needed]:
            terms += transformed_conditional_logp(
                rvs,
                rvs_to_values={rv: model.rvs_to_values[rv] for rv in needed},
                rvs_to_transforms={rv: model.rvs_to_transforms[rv] for rv in needed},
            )
        return terms

    def log_prior(self, *values: Tensor) -> Tensor:
        return self.logp(self.prior_terms(*values))

    @cached_property
    def rho_prior(self) -> Function:
        """Its own log prior, and the likelihood's rho, for a vector in the place of ``rho``."""
        return over_grid([self.logp([self.rv(self.rho)]), self.inputs.rho], [self.rho], self.values)

    def compile(self, graphs: list[Tensor], compile_kwargs: dict[str, Any]) -> Callable[[Point], list[Array]]:
        """For graphs that a block evaluates many times in each sweep, which repays PyTensor's compiler."""
        function = self.model.compile_fn(
            graphs, inputs=self.values, on_unused_input="ignore", **compile_kwargs
        )
        function.f.trust_input = True
        return lambda point: function.f(*[np.asarray(point[value.name]) for value in self.values])

    def feeds(self, value: Tensor) -> set[str]:
        """The inputs of the spatial likelihood that depend on a variable."""
        return {name for name, found in self._feeds.items() if value in found}

    def is_private(self, value: Tensor) -> bool:
        """Does nothing but its own prior and the spatial likelihood depend on the variable?"""
        return self.prior_terms(value) == [self.rv(value)]

    @cached_property
    def reals(self) -> list[Tensor]:
        """The variables that a block may take. Other types, such as those of ``pymc.dims``, are PyMC's."""
        plain = [value for value in self.values if isinstance(value.type, pt.TensorType)]
        return [value for value in plain if self.supported and value.dtype == "float64"]

    def driver(self, graph: Tensor, name: str, most_axes: int = 0) -> list[Tensor]:
        """The one variable behind a graph, if it feeds no input but ``name``; otherwise none."""
        found = list(self.parents(graph))
        alone = len(found) == 1 and found[0] in self.reals and self.feeds(found[0]) == {name}
        return found if alone and found[0].ndim <= most_axes else []

    @cached_property
    def rho(self) -> Tensor | None:
        return next(iter(self.drivers("rho")), None)

    def drivers(self, *names: str) -> list[Tensor]:
        """The scalars behind those of the named inputs that the likelihood has."""
        inputs = self.inputs.present() if self.supported else {}
        return [value for name in names if name in inputs for value in self.driver(inputs[name], name)]

    @property
    def stable(self) -> Tensor:
        """Do shocks die out? They always do in a model without dynamics."""
        if not (self.supported and self.form.dynamic):
            return pt.constant(True)
        return self.form.is_stable(self.inputs.rho, self.inputs.phi, self.inputs.eta)

    @property
    def holds_effects(self) -> bool:
        """Has the likelihood Student errors, or effects that are variables?"""
        return self.supported and not self.form.integrates

    @cached_property
    def regressor_gaps(self) -> list[Tensor]:
        """The variables behind missing regressors, on which the slopes' design depends."""
        products = filter(product_in, ancestors([self.inputs.mu, self.inputs.lagged_mu]))
        found = {value for product in products for value in self.parents(product.owner.inputs[0])}
        return [value for value in self.values if value in found]

    @cached_property
    def guesses(self) -> Point:
        """The initial values of the variables behind missing responses and regressors."""
        found = {*self._feeds.get("y_missing", ()), *self.regressor_gaps}
        return self.initial_values([value for value in self.values if value in found]) if found else {}

    def at_guesses(self, graph: Tensor) -> Tensor:
        """The graph with those values in the gaps, so that it stays as it is while they are imputed."""
        fixed = {v: pt.constant(self.guesses[v.name]) for v in self.values if v.name in self.guesses}
        return graph_replace(graph, fixed, strict=False) if fixed else graph

    @cached_property
    def stand_in(self) -> Tensor:
        """The log density that takes the likelihood's place for missing responses, as a rung gets hotter.

        Their prior is flat, so a tempered likelihood alone would let them, and the errors' scale, grow
        without bound. A rung's target therefore has this Gaussian to the power ``1 - b``.
        """
        if self.form.gaps is None:
            return pt.constant(0.0, dtype="float64")
        return log_density(self.form.gaps.model, self.inputs.y_missing, self.form.gaps.model.flat)

    @cached_property
    def gamma(self) -> Tensor | None:
        return next(iter(self.driver(self.inputs.w, "w", 1)), None) if self.supported else None

    @cached_property
    def links(self) -> Tensor | None:
        """The ``graph``, if it enters the model nowhere but as the likelihood's W."""
        graph = self.graph if self.supported else None
        return graph if graph is not None and self.feeds(graph) == {"w"} and self.is_private(graph) else None

    @cached_property
    def slopes(self) -> tuple[Tensor, ...]:
        """The variables with a Gaussian full conditional, which blocks may also integrate out."""
        sizes = {value: self.size(value) for value in self.reals if self._is_slope(value)}
        cells = math.prod(length or 1 for length in self.y.type.shape) if sizes else 1
        chosen, room = [], min(_MOST_SLOPES, _MOST_DESIGN_ENTRIES // cells)
        for value in sorted(sizes, key=sizes.__getitem__):
            if (room := room - sizes[value]) >= 0:
                chosen.append(value)
        return tuple(value for value in self.values if value in chosen)

    def _is_slope(self, value: Tensor) -> bool:
        op, means = self.op(value), (self.inputs.mu, self.inputs.lagged_mu)
        return (
            (isinstance(op, NormalRV | FlatRV) or (isinstance(op, MvNormalRV) and value.ndim == 1))
            and self.transform(value) is None
            and set() < self.feeds(value) <= {"mu", "lagged_mu"}
            and self.can_be_integrated(value)
            and all(has_fixed_design(mean, value, set(self.values)) for mean in means)
        )

    def can_be_integrated(self, value: Tensor) -> bool:
        """Is the variable private, with a prior that stays as it is while the spatial parameters move?"""
        moving = (self._feeds.get(name, ()) for name in ("rho", "w", "phi", "eta"))
        return self.is_private(value) and all(map(self.depends[self.rv(value)].isdisjoint, moving))

    def size(self, value: Tensor) -> int:
        shape = value.type.shape
        return self.initial_values([value])[value.name].size if None in shape else math.prod(shape)

    @cached_property
    def precision_and_weights(self) -> tuple[Tensor, Tensor]:
        """``sigma ** -2`` as a scalar times weights. Cross-products depend on the weights alone."""
        sigma = self.inputs.sigma
        if sigma.type.shape == (1,):
            return sigma[0] ** -2.0, pt.constant(1.0)
        for value in self.reals:
            if value.ndim == 0 and (law := power_law(sigma, value)):
                unscaled = graph_replace(sigma, {value: pt.constant(0.0, dtype="float64")})
                return pt.exp(-2 * law.rate * value), unscaled**-2.0
        return pt.constant(1.0), sigma**-2.0

    @cached_property
    def volume_ignores_graph(self) -> bool:
        """Must a hot rung's volume take every ``a`` as ``1 - rho``, that of a row with links?

        Otherwise an empty row could keep ``sum(a ** 2)`` at 1 while a variance of its own hides it from the
        time effects. Their integral would then outgrow the tempered ``|A|`` as rho nears 1.
        """
        learned = bool(self.parents(self.precision_and_weights[1]))
        return learned and self.form.error and self.graph is not None and self.form.operator.standardize

    def scales_errors(self, value: Tensor, prior: type, rate: float) -> bool:
        """Has the variable this prior, and is sigma proportional to it to the power ``rate``?"""
        if not (isinstance(self.op(value), prior) and isinstance(self.transform(value), LogTransform)):
            return False
        law = power_law(self.inputs.sigma, value)
        return (
            law is not None and law.rate == rate and self.feeds(value) == {"sigma"} and self.is_private(value)
        )

    @cached_property
    def variances(self) -> list[Tensor]:
        """Inverse Gamma factors of the errors' variances, and Gamma factors of their precisions."""
        return [
            value
            for value in self.reals
            if self.scales_errors(value, InvGammaRV, 0.5) or self.scales_errors(value, GammaRV, -0.5)
        ]

    @cached_property
    def noise(self) -> list[Tensor]:
        """Normal variables that depend on nothing and enter no factor, as those behind the fixed effects."""
        return [
            value
            for value in self.reals
            if isinstance(self.op(value), NormalRV)
            and self.transform(value) is None
            and not self.feeds(value)
            and self.is_private(value)
            and self.depends[self.rv(value)] == {value}
        ]


def _factors(model: pm.Model) -> list[Tensor]:
    repair(model)
    return [*model.free_RVs, *model.observed_RVs, *model.potentials]


def read(model: pm.Model) -> Reading:
    return Reading(model.root)
