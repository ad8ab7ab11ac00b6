"""The prior scales of the loadings and of the random effects."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_sw._typing import Array, Tensor
from pymc_sw.custom_steps.blocks.base import Block
from pymc_sw.custom_steps.graph_tools import is_elementwise, over_grid
from pymc_sw.custom_steps.reading import Reading
from pymc_sw.custom_steps.replica import Replica
from pymc_sw.custom_steps.target import Target
from pymc_sw.custom_steps.terms import gaussian_effects
from pymc_sw.kernels.effects import ScaleGrid, redraw_scales
from pymc_sw.kernels.grid import choose
from pymc_sw.kernels.stream import stream_from

_POINTS = 16
#: The widest spacing, at which a grid spans the distance from a scale that does nothing to one that matters.
_WIDEST = 1.5


def _scales(reading: Reading) -> dict[str, Tensor]:
    """By effect: the variable that has an entry for each of its columns, and sets nothing but their sd."""
    found = {}
    for name, effect in gaussian_effects(reading).items():
        if name not in ("loadings", "random_effect") or not reading.parameters(effect):
            continue
        mean, sd = reading.parameters(effect)
        if len(parents := reading.parents(sd)) != 1 or not parents <= set(reading.reals):
            continue
        (value,) = parents
        terms = set(reading.prior_terms(value))
        alone = terms == {reading.rv(value), reading.rv(effect)} and value not in reading.parents(mean)
        columns = reading.initial_values([effect])[effect.name].shape[1:]
        fits = reading.initial_values([value])[value.name].shape == columns and is_elementwise(sd, value)
        if alone and fits and not reading.feeds(value) and reading.op(value).ndim_supp == 0:
            found[name] = value
    return found


class EffectScales(Block):
    """Each on a grid through its current value, as in ``scalars.py``, with its own effects integrated out."""

    collapses, occasional = True, True

    def __init__(self, reading: Reading, values: list[Tensor], compile_kwargs: dict[str, Any]) -> None:
        super().__init__(reading, values, compile_kwargs)
        self.scales = {n: v for n, v in _scales(reading).items() if v in values}
        effects = gaussian_effects(reading)
        self.on_grid = {}
        for name, value in self.scales.items():
            graphs = [*reading.logp_terms([reading.rv(value)]), reading.parameters(effects[name])[1]]
            self.on_grid[name] = over_grid(graphs, [value], reading.values)

    @staticmethod
    def claims(reading: Reading) -> Sequence[Tensor]:
        return list(_scales(reading).values())

    def start_chain(self, target: Target, rungs: int) -> None:
        for function in self.on_grid.values():
            function.refresh()
        self.finest = 0.3 / math.sqrt(target.design.n)  # n effects fix a log scale to 1 / sqrt(2 n)

    def update(self, replica: Replica, inverse_temperature: float, rng: np.random.Generator) -> None:
        terms = replica.target.effects
        for name, value in self.scales.items():
            current = replica.point[value.name]
            width, offset, rare = rng.random((3, current.size))
            width[rare < 0.15] *= -2  # far finer grids, for a narrow prior
            position = (offset * _POINTS).astype(int)
            spacing = self.finest * (_WIDEST / self.finest) ** width
            values = current + spacing * (np.arange(_POINTS)[:, None] - position)
            found = self.on_grid[name](replica.point | {value.name: values.reshape(-1, *current.shape)})
            log_prior, sd = (np.array(part.reshape(_POINTS, -1).T, np.float64, order="C") for part in found)
            e, precision = replica.errors, inverse_temperature * replica.precision
            known: dict[str, Any] = {"errors": e}
            if rows := terms.rows.get(name):
                units, grid = replica.units, ScaleGrid(np.arange(rows.start, rows.stop), sd**2, log_prior)
                design = replica.periods.values
                chosen = redraw_scales(grid, units, design, e, replica.weights, precision, stream_from(rng))
                effects, known["units"] = units.values[rows].copy(), units
            else:
                chosen, effects = _interweave(replica, sd[0], log_prior[0], precision, rng)
            replica.put(value.name, values[chosen, np.arange(current.size)].reshape(current.shape))
            replica.put(terms.variables[name].name, terms.as_value(name, effects), **known, **{name: effects})


def _interweave(
    replica: Replica, sd: Array, log_prior: Array, precision: float, rng: np.random.Generator
) -> tuple[Any, Array]:
    """Effects that pass through A cannot be integrated out, so their scale is drawn twice.

    First it is drawn given them, and then given their ratio to it, which is what moves a scale near zero.
    """
    mean, e = replica.prior_of("random_effect")[0], replica.errors
    deviations = replica.random_effect[0] - mean
    logp = log_prior - len(e) * np.log(sd) - deviations @ deviations / (2 * sd**2)
    first = choose(logp, rng.random()).position
    reach, growth = replica.reach(deviations[:, None]), sd / sd[first] - 1
    weighted = precision * replica.weights * reach
    logp = log_prior + growth * (np.vdot(weighted, e) - growth * (weighted * reach).sum() / 2)
    second = choose(logp, rng.random()).position
    e -= growth[second] * reach
    return second, (mean + (1 + growth[second]) * deviations)[None]
