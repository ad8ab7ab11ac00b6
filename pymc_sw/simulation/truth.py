"""A simulated table, with the truth behind it."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymc_sw._typing import Array
from pymc_sw.inputs import Weights
from pymc_sw.results.feedback import LONG_KINDS, average_effects
from pymc_sw.simulation.equation import Equation

ERROR_FAMILIES = ("sem", "sdem")


@dataclass(frozen=True, eq=False)
class Simulation:
    """A simulated table and the values that made it.

    >>> sim = sw.simulate("sdm", dynamic="own", errors="student", random_seed=1)
    >>> sim.data, sim.formula, sim.omega, sim.effects
    >>> model = sw.sdm(sim.formula, sim.data, sim.W, unit="unit", time="time", **sim.options)

    ``options`` holds the builder's arguments for the true model. Coefficients and effects that the model
    lacks are zero, and its other absent parts are None. ``weights`` is the sparse form of ``W``: use it for
    large n, as ``W`` and ``omega`` are dense and are built when first read. ``coords`` is None for a given W.
    """

    family: str
    formula: str
    data: pd.DataFrame = field(repr=False)
    weights: Weights
    coords: pd.DataFrame | None = field(repr=False)
    rho: float
    beta: Array
    theta: Array
    sigma2: float
    intercept: float
    #: Fixed or random.
    unit_effect: Array = field(repr=False)
    #: (time,), or (time, group) with ``time_groups``.
    time_effect: Array = field(repr=False)
    phi: float = 0.0
    eta: float = 0.0
    nu: float | None = None
    #: The variance of the random effects.
    sigma2_unit: float | None = None
    #: With ``variances="unit"``, what takes the place of ``sigma2`` in each unit.
    unit_variances: Array | None = field(default=None, repr=False)
    #: (time, factor) and (unit, factor).
    factors: Array | None = field(default=None, repr=False)
    loadings: Array | None = field(default=None, repr=False)
    options: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def W(self) -> pd.DataFrame:
        """The weights as they entered the equations."""
        return self.weights.to_frame().rename_axis(index="unit", columns="neighbor")

    @cached_property
    def omega(self) -> pd.DataFrame:
        """1 where the row is influenced by the column, and 0 elsewhere."""
        return (self.W != 0).astype(np.int64)

    @cached_property
    def effects(self) -> pd.DataFrame:
        """The exact direct, indirect and total effect of each regressor; long-run ones under a time lag.

        A dynamic model has its short-run effects here, and ``direct_long``, ``indirect_long`` and
        ``total_long`` beside them.
        """
        equation = Equation(self.weights.matrix, self.rho, self.family in ERROR_FAMILIES, self.phi, self.eta)
        columns = average_effects(equation.multipliers(long_run=False), self.beta, self.theta)
        if self.options.get("dynamic") or self.phi or self.eta:
            columns |= average_effects(equation.multipliers(long_run=True), self.beta, self.theta, LONG_KINDS)
        return pd.DataFrame(columns, pd.Index(regressor_names(len(self.beta)), name="effect"))


def regressor_names(count: int) -> list[str]:
    return [f"x{k + 1}" for k in range(count)]
