"""What the library's steps have in common."""

from collections.abc import Sequence
from typing import Any

import pymc as pm
from pymc.step_methods.compound import Competence, StepMethodState
from pymc.util import get_random_generator, get_value_vars_from_user_vars

from pymc_sw._compat import ChainStep
from pymc_sw._guards import deferred_interrupt, one_blas_thread
from pymc_sw._typing import Point, Tensor
from pymc_sw.custom_steps.conditional import Conditional, conditional_of
from pymc_sw.custom_steps.loading import load_kernels
from pymc_sw.custom_steps.reading import Reading, read, reading_of
from pymc_sw.distributions.operators import SparseW


class SpatialStep(ChainStep):
    """Takes the variables that it ``claims`` from the model's graph, and refuses any other."""

    _state_class = StepMethodState
    #: What a variable must be for this step, to complete "it needs ...".
    needs: str
    conditional: Conditional

    def __init__(
        self,
        vars: Any = None,
        *,
        model: pm.Model | None = None,
        rng: Any = None,
        compile_kwargs: dict[str, Any] | None = None,
        initial_point: Point | None = None,
        blocked: bool = True,
    ) -> None:
        self.reading = read(pm.modelcontext(model))
        claimed = self.claims(self.reading)
        self.vars = list(claimed) if vars is None else get_value_vars_from_user_vars(vars, self.reading.model)
        refused = [
            self.reading.model.values_to_rvs[value].name for value in self.vars if value not in claimed
        ]
        if refused or not self.vars:
            raise ValueError(
                f"{type(self).__name__} would be wrong for {', '.join(refused) or 'this model'}: it needs "
                f"{self.needs}. Leave step= out, and each variable gets a step that is right for it."
            )
        self.rng, self.tune, self.compile_kwargs = get_random_generator(rng), True, compile_kwargs
        if self.reading.supported:
            self.conditional = self.choose_conditional()
            operator = self.reading.form.operator
            load_kernels(links=not isinstance(operator, SparseW), replicas=False)
            if isinstance(operator, SparseW) and self.reading.form.simultaneous:
                operator.candidates.prepare()

    def choose_conditional(self) -> Conditional:
        return conditional_of(self.reading, self.compile_kwargs)

    @staticmethod
    def claims(reading: Reading) -> Sequence[Tensor]:
        """The value variables for which the step is right."""
        raise NotImplementedError

    @classmethod
    def competence(cls, var: Tensor, has_grad: bool = False) -> Competence:
        reading = reading_of(var)
        ideal = reading is not None and reading.model.rvs_to_values[var] in cls.claims(reading)
        return Competence.IDEAL if ideal else Competence.INCOMPATIBLE

    def start_chain(self) -> None:
        self.tune = True
        if self.reading.supported:
            self.conditional.refresh()

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        with deferred_interrupt(), one_blas_thread():
            point, stats = self.update(point)
        return point, [stats]

    def update(self, point: Point) -> tuple[Point, dict[str, Any]]:
        """A new point with the same keys in the same order, and the step's statistics."""
        raise NotImplementedError
