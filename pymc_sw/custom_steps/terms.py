"""Which effects are Gaussian variables, and their places in the product that ``kernels/effects.py`` draws."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.continuous import FlatRV
from pymc.distributions.transforms import ZeroSumTransform
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.random.basic import NormalRV

from pymc_sw._evaluation import Function
from pymc_sw._typing import Array, Tensor
from pymc_sw.custom_steps.mean_effects import MeanEffects
from pymc_sw.custom_steps.parts import Part
from pymc_sw.custom_steps.reading import Reading
from pymc_sw.distributions.changing import ChangingW
from pymc_sw.distributions.dummies import Dummies
from pymc_sw.distributions.likelihood import parts_of

UNIT_TERMS, PERIOD_TERMS = ("unit_effect", "random_effect", "loadings"), ("factors", "time_effect")


def gaussian_effects(reading: Reading) -> dict[str, Tensor]:
    """By the likelihood's input: the Normal or flat variable that is nothing but that input."""
    if not reading.holds_effects:
        return {}
    inputs = parts_of(reading.likelihood)[1].present()
    found: dict[str, Tensor] = {}
    for name in filter(inputs.__contains__, UNIT_TERMS + PERIOD_TERMS):
        rv = inputs[name]
        if rv.owner and isinstance(rv.owner.op, DimShuffle) and tuple(rv.owner.op.new_order) == (0, "x"):
            rv = rv.owner.inputs[0]
        value = reading.model.rvs_to_values.get(rv)
        if value not in reading.reals or reading.feeds(value) != {name}:
            continue
        flat, transform = isinstance(rv.owner.op, FlatRV), reading.transform(value)
        if name == "time_effect":  # they may sum to zero over time, if flat unit effects take up their mean
            summed = isinstance(transform, ZeroSumTransform) and transform.zerosum_axes == (-rv.ndim,)
            beside_flat = "unit_effect" in found and isinstance(reading.op(found["unit_effect"]), FlatRV)
            suits = flat and (transform is None or (summed and beside_flat))
        else:
            suits = transform is None and (flat or isinstance(rv.owner.op, NormalRV))
        if suits and reading.can_be_integrated(value):
            found[name] = value
    return found


def anchor_precision(reading: Reading) -> Tensor:
    """For each group, the precision of a Gaussian that holds an error family's time effects when hot.

    Flat time effects earn a factor ``1 / (1 - rho)`` in each period, which only an untempered ``|A|``
    cancels. So a rung's target also has ``exp(-(1 - b) * precision * d ** 2 / 2)``, with ``d`` the effects of
    the centred columns, less their mean over time. Any positive precision is right; this one is about what
    the data give.
    """
    y = reading.at_guesses(reading.y - reading.y.mean(0))
    sizes = np.bincount(reading.form.groups) if reading.form.groups else y.shape[1:]
    return sizes / pt.mean((y - y.mean(1, keepdims=True)) ** 2)


class EffectTerms:
    """The replica's parts for each effect and its prior, as (term, member), and their rows in a ``Side``."""

    def __init__(self, reading: Reading, n: int, collapse: bool) -> None:
        form, inputs = reading.form, reading.inputs.present()
        self.variables = gaussian_effects(reading) if collapse else {}
        self.names = [name for name in UNIT_TERMS + PERIOD_TERMS if name in inputs]
        self.parts: dict[str, Part[Any]] = {
            name: Part(reading, [inputs[name]], _by_term) for name in self.names
        }
        for name, value in self.variables.items():
            if parameters := reading.parameters(value):
                self.parts[f"{name}_prior"] = Part(reading, parameters, _mean_and_precision)

        in_mean = UNIT_TERMS[:2] if form.filters_unit_effects else ("random_effect",) * form.error
        #: The name of the units' effects if they pass through A, and so are no term of the product; else "".
        self.filtered = next((name for name in in_mean if name in inputs), "")
        self.draws_filtered = self.filtered in self.variables
        self.last_centred: Any = None
        self.groups = np.array(form.groups or [0] * n) if "time_effect" in inputs else None
        self.members = np.zeros((n, 0)) if self.groups is None else np.eye(self.groups.max() + 1)[self.groups]
        #: ``groups``, if the time effects are drawn here.
        self.drawn_groups = self.groups if "time_effect" in self.variables else None
        #: For a W that changes: the dummies that the columns are centred on, and an error family's effects.
        self.dummies: Dummies | None = None
        self.mean_effects: MeanEffects | None = None
        if isinstance(form.operator, ChangingW) and (self.draws_filtered or self.drawn_groups is not None):
            by_unit = self.draws_filtered if form.error else bool(self.variables.keys() & set(UNIT_TERMS[:2]))
            self.dummies = Dummies(form.operator.counted, by_unit, self.drawn_groups)
            if form.error:
                self.mean_effects = MeanEffects(self.dummies, form.operator.candidates.matrices[0])
        self.anchored = form.error and "time_effect" in self.variables and not form.changes
        if self.anchored:
            self.parts["anchor"] = Part(reading, [anchor_precision(reading)], lambda sizes: sizes[:, None])

        factors = 0
        if "factors" in inputs:
            factors = Function([inputs["factors"]], reading.values)(reading.start)[0].shape[1]
        constant = next(
            (name for name in self.names if name in UNIT_TERMS[:2] and name != self.filtered), None
        )
        first = int(constant is not None)
        self.size = first + factors + self.members.shape[1]
        self.rows = {constant: slice(0, 1)} if constant else {}
        self.rows |= dict.fromkeys(["loadings", "factors"] if factors else [], slice(first, first + factors))
        self.rows |= {} if self.groups is None else {"time_effect": slice(first + factors, self.size)}
        self.free_units, self.free_periods = (
            self._free(UNIT_TERMS),
            self._free(("factors",) if self.mean_effects else PERIOD_TERMS),
        )

        self._to_value = None
        if (value := self.variables.get("time_effect")) is not None and reading.transform(value):
            effects = pt.tensor("effects", dtype="float64", shape=(None,) * value.ndim)
            self._to_value = Function([reading.transform(value).forward(effects)], [effects])

    def _free(self, names: tuple[str, ...]) -> Array:
        free = np.zeros(self.size, bool)
        for name in set(names) & self.variables.keys() & self.rows.keys():
            free[self.rows[name]] = True
        return np.flatnonzero(free)

    @property
    def sum_to_zero(self) -> bool:
        return self._to_value is not None

    def as_value(self, name: str, by_term: Array) -> Array:
        """An effect as a point holds it."""
        values = by_term.T.copy() if self.variables[name].ndim > 1 else by_term[0].copy()
        return self._to_value({"effects": values})[0] if name == "time_effect" and self._to_value else values


def _by_term(values: Array) -> Array:
    return np.atleast_2d(values.T)


def _mean_and_precision(mean: Array, sd: Array) -> tuple[Array, Array]:
    if not (sd > 0).all():
        raise ValueError("The prior of an effect, a factor or a loading has a scale that is not positive.")
    return mean.T, sd.T.astype(np.float64) ** -2
