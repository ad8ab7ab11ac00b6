"""Further turns for a large network's missing values and the links that can reach them."""

from typing import Any

import numpy as np

from pymc_sw._typing import Tensor
from pymc_sw.custom_steps.blocks.base import Block
from pymc_sw.custom_steps.blocks.gaps import Imputation
from pymc_sw.custom_steps.blocks.links import Links, effort_for
from pymc_sw.custom_steps.reading import Reading
from pymc_sw.custom_steps.replica import Replica
from pymc_sw.custom_steps.target import Target
from pymc_sw.kernels.directed import Load, empty_room, scan_rows
from pymc_sw.kernels.forests import plant
from pymc_sw.kernels.gaps import error_equations, refresh_errors, shift_unknowns, transposed
from pymc_sw.kernels.quadratic import start_quadratic
from pymc_sw.kernels.residuals import at_precision, empty_residuals, fill_residuals
from pymc_sw.kernels.stream import stream_from
from pymc_sw.kernels.wilson import draw_forests

#: The turns may cost this share of a whole scan. Each costs its own rows, and as much as so many more.
_SHARE, _OVERHEAD_ROWS = 0.4, 50
#: Fewer do not repay drawing the forests again.
_FEWEST_TURNS, _MOST_TURNS = 3, 20


def count_turns(n: int, rows: int) -> int:
    turns = int(_SHARE * n / (rows + _OVERHEAD_ROWS))
    return min(turns, _MOST_TURNS) if turns >= _FEWEST_TURNS else 0


class LinksNearGaps(Block):
    """Scans the rows that have a gap among their candidates, and imputes, by turns and given all else.

    A missing value bends to suit the units that link to it, and they then keep those links, so both move
    slowly. Where gaps are few, many such turns cost less than one sweep. It serves directed links under
    forests, once tuning has ended, and not an SDEM, where a value also reaches its followers' followers.
    """

    occasional, combines = True, (Links, Imputation)

    def __init__(self, reading: Reading, values: list[Tensor], compile_kwargs: dict[str, Any]) -> None:
        super().__init__(reading, values, compile_kwargs)
        self.imputation = Imputation(reading, values[1:], compile_kwargs)

    def start_chain(self, target: Target, rungs: int) -> None:
        self.imputation.start_chain(target, rungs)
        kind, n = target.kind, target.design.n
        has_gap = np.isin(np.arange(n), self.imputation.unknowns.units)
        self.rows = np.flatnonzero(has_gap | has_gap[kind.candidates].any(1))
        self.turns = 0 if kind.rules.symmetric else count_turns(n, len(self.rows))
        self.effort = effort_for(n, rungs)

    def update(self, replica: Replica, inverse_temperature: float, rng: np.random.Generator) -> None:
        if not self.tune and inverse_temperature == 1:
            self._take_turns(replica, rng)

    def compile(self, replica: Replica, rng: np.random.Generator) -> None:
        self._take_turns(replica, rng)

    def _take_turns(self, replica: Replica, rng: np.random.Generator) -> None:
        kind, imputation = replica.target.kind, self.imputation
        if not self.turns or (walker := kind.walker_at(1.0)) is None or replica.declared.spreads:
            return
        replica.hold_all()
        graph, likelihood, stream = replica.w, replica.likelihood(1.0), stream_from(rng)
        forests = plant(graph, likelihood.rho, walker, draw_forests(graph, likelihood.rho, walker, rng))
        residuals = at_precision(empty_residuals(likelihood, False), likelihood.precision)
        fill_residuals(residuals, graph, likelihood, stream)
        room, load = empty_room(graph, residuals, forests, self.effort), Load(likelihood.loadings, 0.0)
        values, polynomials = imputation.read(replica), imputation.polynomials(replica)
        unknowns, precisions = imputation.unknowns, likelihood.precision * replica.weights

        for _ in range(self.turns):
            start_quadratic(room.quadratic, residuals, graph)
            scan_rows(self.rows, graph, replica.link_prior, load, residuals, forests, room, stream)
            followers = transposed(kind.rows(graph, 1.0, self.rows))
            e = replica.less_unit_effects(residuals.e, 1.0, rng)
            equations = error_equations(unknowns, polynomials, followers, e, precisions)
            changes = imputation.draw_change(values, equations, 1.0, rng)
            shift_unknowns(residuals, unknowns, polynomials, changes, replica.target.form.demeans)
            refresh_errors(residuals, graph, self.rows)
            values += changes
        replica.put(self.values[0].name, kind.value_of(graph), w=graph)
        imputation.write(replica, values)
