"""How a PyMC step runs blocks."""

import inspect
import logging
import threading
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods.compound import Competence, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator, get_value_vars_from_user_vars

from pymc_sw._compat import ChainStep
from pymc_sw._guards import deferred_interrupt, one_blas_thread
from pymc_sw._typing import Point, Tensor
from pymc_sw.custom_steps.blocks import BLOCKS, Block
from pymc_sw.custom_steps.held import replica_at
from pymc_sw.custom_steps.ladder import Population
from pymc_sw.custom_steps.naming import describe_w
from pymc_sw.custom_steps.reading import Reading, read
from pymc_sw.custom_steps.replica import Replica
from pymc_sw.custom_steps.support import check_model
from pymc_sw.custom_steps.target import Target
from pymc_sw.distributions.likelihood import SpatialRV

_NOTICE = "Compiling the samplers for this kind of model. That is done once, and kept on disk."


@dataclass_state
class ChainState(StepMethodState):
    population: Population | None
    tunings: list[dict[str, Any]]
    tune: bool


class SpatialStep(ChainStep):
    """Runs the blocks that name it, on the variables that they claim, and refuses any other."""

    _state_class = ChainState
    #: What a variable must be for this step, to complete "it needs ...".
    needs: str
    #: The other steps whose blocks it runs too.
    includes: ClassVar[tuple[str, ...]] = ()
    #: May its blocks integrate the Gaussian slopes out?
    collapse = True
    ladder, sweeps = np.ones(1), 1
    population: Population | None

    def __init__(
        self,
        vars: Any = None,
        *,
        model: pm.Model | None = None,
        rng: Any = None,
        compile_kwargs: dict[str, Any] | None = None,
        initial_point: Point | None = None,
        blocked: bool = True,
        threads: int = 1,
    ) -> None:
        self.threads = threads
        self.reading = reading = read(pm.modelcontext(model))
        claimed = self.claims(reading)
        self.vars = list(claimed) if vars is None else get_value_vars_from_user_vars(vars, reading.model)
        refused = [reading.rv(value).name for value in self.vars if value not in claimed]
        if refused or not self.vars:
            raise ValueError(
                f"{type(self).__name__} would be wrong for {', '.join(refused) or 'this model'}: it needs "
                f"{self.needs}. Leave step= out, and each variable gets a step that is right for it."
            )
        self.rng, self.compile_kwargs = get_random_generator(rng), compile_kwargs or {}
        self.blocks = self._make_blocks()
        self._description = describe_w(reading)
        if reading.supported and reading.graph is None and reading.form.simultaneous:
            reading.given.candidates.prepare()
        self.start_chain()
        self._compile()

    @classmethod
    def kinds(cls) -> list[type[Block]]:
        return [kind for kind in BLOCKS if kind.step in (cls.name, *cls.includes)]

    @classmethod
    def claims(cls, reading: Reading) -> Sequence[Tensor]:
        """The value variables for which the step is right."""
        return [value for kind in cls.kinds() for value in kind.claims(reading)]

    @classmethod
    def competence(cls, var: Tensor, has_grad: bool = False) -> Competence:
        model = _model_being_sampled(var)
        ideal = model is not None and model.rvs_to_values[var] in cls.claims(read(model))
        return Competence.IDEAL if ideal else Competence.INCOMPATIBLE

    def _make_blocks(self) -> list[Block]:
        reading = self.reading
        taken = {
            kind: [value for value in kind.claims(reading) if value in self.vars] for kind in self.kinds()
        }
        for kind in BLOCKS:
            if kind.combines and all(map(taken.get, kind.combines)):
                taken[kind] = [value for other in kind.combines for value in taken[other]]
        self.collapse = self.collapse and any(kind.collapses for kind, values in taken.items() if values)
        return [
            kind(reading, taken.get(kind, []), self.compile_kwargs)
            for kind in BLOCKS
            if taken.get(kind) or kind.joins(reading, self.collapse)
        ]

    def _compile(self) -> None:
        """Compile the kernels that this model calls, before chains fork, so that they share them."""
        notice = threading.Timer(5, logging.getLogger("pymc").info, [_NOTICE])
        notice.start()
        try:
            replica, rng = replica_at(self.target, self.target.start), np.random.default_rng(0)
            with suppress(ValueError), one_blas_thread():  # chains need not start at this point
                for block in self.blocks:
                    block.compile(replica, rng)
                if (sweeps := self.sweeps) * len(self.ladder) > 1:  # one kernel may do the work of all blocks
                    self.sweep(Population.at(replica.point, self.ladder), min(sweeps, 4))
        finally:
            notice.cancel()
            notice.join()
        self._reset()

    def start_chain(self) -> None:
        """Read the model's data and initial point as they are now."""
        if not self.reading.is_current():
            raise ValueError(
                f"The model has gained a variable or a potential since this {type(self).__name__} was made. "
                "Make the step again."
            )
        start = self.reading.start
        check_model(self.reading, start)
        self.target = Target(self.reading, start, self.collapse)
        if self.reading.supported:
            self.target.kind.threads = self.threads
        self._reset()

    def _reset(self) -> None:
        self.tune, self.population = True, None
        for block in self.blocks:
            block.start_chain(self.target, len(self.ladder))

    @property
    def tunings(self) -> list[dict[str, Any]]:
        return [block.tuning for block in self.blocks]

    @tunings.setter
    def tunings(self, tunings: list[dict[str, Any]]) -> None:
        for block, tuning in zip(self.blocks, tunings, strict=True):
            block.tuning = tuning

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        if len(self.ladder) > 1:  # hot rungs outlive the call, and PyMC may overwrite the point in place
            point = {name: np.array(value) for name, value in point.items()}
        self.population = population = self.population or self.populate(point)
        population.points[0] = point
        for block in self.blocks:
            block.tune = self.tune
        with deferred_interrupt(), one_blas_thread():
            stats = self._description | self.advance(population)
        cold = replica_at(self.target, population.points[0])
        for block in self.blocks:
            if block.last:
                block.update(cold, 1.0, self.rng)
        return cold.point, [
            {name: dtype(stats[name]) for name, (dtype, _) in self.stats_dtypes_shapes.items()}
        ]

    def populate(self, point: Point) -> Population:
        return Population.at(point, self.ladder)

    def advance(self, population: Population) -> dict[str, Any]:
        """Move the population on by one draw, and return the statistics."""
        return self.sweep(population, 1)[1]

    def sweep(self, population: Population, sweeps: int, cold_sweeps: int = 0) -> tuple[Replica, Any]:
        return population.advance(
            self.target, [block for block in self.blocks if not block.last], sweeps, self.rng, cold_sweeps
        )


def _model_being_sampled(variable: Tensor) -> pm.Model | None:
    """The spatial model that holds a variable, unless it is to be sampled by an external NUTS.

    PyMC asks a step about a variable without naming its model, and outside the model's context. Its callers
    know both, also for a copy or an unpickled model, which no register of ours would have seen.
    """
    found, frame = pm.Model.get_context(error_if_none=False), inspect.currentframe()
    while frame is not None:
        if frame.f_globals.get("__name__") == "pymc.sampling.mcmc":
            if frame.f_locals.get("nuts_sampler") not in (None, "pymc"):
                return None
            found = frame.f_locals.get("model") or found
        frame = frame.f_back
    spatial = found is not None and any(isinstance(rv.owner.op, SpatialRV) for rv in found.root.basic_RVs)
    return found if spatial and variable in found.rvs_to_values else None
