"""A model's likelihood as numbers."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from pymc_sw._typing import Array, Point
from pymc_sw.custom_steps.design import SlopeDesign
from pymc_sw.custom_steps.kinds import EstimatedW, kind_of
from pymc_sw.custom_steps.parts import Part
from pymc_sw.custom_steps.reading import Reading
from pymc_sw.custom_steps.terms import EffectTerms
from pymc_sw.kernels.likelihood import Metric


class Target:
    """The parts of the likelihood as functions of a point. It reads the data once, for one chain."""

    def __init__(self, reading: Reading, start: Point | None = None, collapse: bool = True) -> None:
        self.reading, self.start = reading, start or reading.start
        self.parts: dict[str, Part[Any]] = {}
        if not reading.supported:
            return
        #: The form that is left once dynamics and effects have gone into a ``Regression``.
        self.static_form = replace(reading.form, options=())
        self.form, (precision, weights) = reading.form, reading.precision_and_weights
        self.design = SlopeDesign(reading, reading.slopes if collapse else (), self.start)
        self.kind = kind_of(reading, self.start)
        self.parts = {
            "declared": self.design.regression,
            "stand_in": Part(reading, [reading.stand_in], float),
            "declared_prior": self.design.slope_prior,
            "w": self.kind.state,
            "rho": Part(reading, [reading.inputs.rho], float),
            "precision": Part(reading, [precision], float),
            "declared_metric": Part(reading, [weights], self._metric),
        }
        inputs = reading.inputs.present()
        dynamics = [inputs[name] for name in ("phi", "eta") if name in inputs]
        self.parts["dynamics"] = Part(reading, dynamics, lambda *values: np.array(values, np.float64))
        if "nu" in inputs:
            self.parts["nu"] = Part(reading, [inputs["nu"]], float)
        if reading.holds_effects:
            self.effects = EffectTerms(reading, self.design.n, collapse)
            self.parts |= self.effects.parts | {"reference": self.design.reference}
        if isinstance(self.kind, EstimatedW):
            self.parts["link_prior"] = self.kind.prior

        n, periods = self.design.n, self.design.periods
        #: The (unit, time) cells that have an equation; None if all do.
        self.counted = None if self.form.counted is None else np.ascontiguousarray(self.form.counted.T)
        self.cells = n * periods if self.counted is None else int(self.counted.sum())
        within = (periods - self.form.unit_effects) * (n - self.form.time_effects)
        #: The cells, less the fixed effects that are integrated out.
        self.free_cells = within if self.form.integrates and self.form.fixed_effects else self.cells

    def of_equations(self, cells: Array) -> Array:
        """The (unit, time) values of the cells that have an equation, as a vector."""
        return cells.ravel() if self.counted is None else cells[self.counted]

    def _metric(self, weights: Array) -> Metric:
        """For weights that are one number, one for each unit, or (time, unit)."""
        n, periods = self.design.n, self.design.periods
        cells = np.empty((n, periods))
        cells.T[:] = weights
        if uneven := self.counted is not None and not self.counted.all():
            cells *= self.counted
        return Metric(cells, np.empty((n, 0, periods)), steady=weights.ndim < 2 and not uneven)

    def phi_and_eta(self, dynamics: Array) -> tuple[Array | None, Array | None]:
        """From the last axis of a dynamic model's ``dynamics``."""
        return (
            dynamics[..., 0] if self.form.dynamic != "neighbors" else None,
            dynamics[..., -1] if self.form.dynamic != "own" else None,
        )

    def feedback_term(self, rho: Any, dynamics: Array, w: Any) -> Any:
        """The short-panel term, or minus infinity if unstable. phi and eta are on a last axis."""
        form = self.form
        if not form.dynamic:
            return 0.0
        phi, eta = self.phi_and_eta(dynamics)
        stable, value = form.is_stable(rho, phi, eta), 0.0
        if form.short_panel:
            rho, phi, eta = form.feedback(rho, phi, eta)
            value = form.short_panel.log_density(rho * stable, phi * stable, eta * stable, w)
        return np.where(stable, value, -np.inf)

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
