"""A model's likelihood as numbers."""

from functools import cached_property
from typing import Any

from pymc_sw._typing import Array, Point
from pymc_sw.custom_steps.design import SlopeDesign
from pymc_sw.custom_steps.kinds import EstimatedW, GivenW
from pymc_sw.custom_steps.parts import Part
from pymc_sw.custom_steps.reading import Reading
from pymc_sw.kernels.effects import metric_of
from pymc_sw.kernels.likelihood import Metric


class Target:
    """The parts of the likelihood as functions of a point. It reads the data once, for one chain."""

    def __init__(self, reading: Reading, start: Point | None = None, collapse: bool = True) -> None:
        self.reading, self.start = reading, start or reading.start
        self.parts: dict[str, Part[Any]] = {}
        if not reading.supported:
            return
        self.form, (precision, weights) = reading.form, reading.precision_and_weights
        self.design = SlopeDesign(reading, reading.slopes if collapse else (), self.start)
        self.kind: Any = (GivenW if reading.graph is None else EstimatedW)(reading, self.start)
        self.parts = {
            "declared": self.design.regression,
            "slope_prior": self.design.slope_prior,
            "w": self.kind.state,
            "rho": Part(reading, [reading.inputs.rho], float),
            "precision": Part(reading, [precision], float),
            "metric": Part(reading, [weights], self._metric),
        }
        if isinstance(self.kind, EstimatedW):
            self.parts["link_prior"] = self.kind.prior

        n, periods = self.design.n, self.design.periods
        self.cells, self.free_periods = n * periods, periods - self.form.unit_effects
        #: The cells, less the fixed effects.
        self.free_cells = self.free_periods * (n - self.form.time_effects)

    def _metric(self, weights: Array) -> Metric:
        return metric_of(weights, (self.design.n, self.design.periods), self.form.unit_effects)

    @cached_property
    def constants(self) -> dict[str, Any]:
        """The parts that are the same at every point."""
        return {key: part(self.start) for key, part in self.parts.items() if not part.parents}

    @cached_property
    def readers(self) -> dict[str, tuple[str, ...]]:
        """For each variable, the parts that depend on it."""
        return {
            name: tuple(key for key, part in self.parts.items() if name in part.parents)
            for name in self.start
        }
