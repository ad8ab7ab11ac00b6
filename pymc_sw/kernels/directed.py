"""A scan over every link of a directed graph, row by row."""

from typing import NamedTuple

import numpy as np

from pymc_sw._jit import inplace
from pymc_sw._typing import Array
from pymc_sw.kernels.determinant import Determinant, blocks
from pymc_sw.kernels.forests import Forests, for_thread
from pymc_sw.kernels.graph import Graph, LinkPrior
from pymc_sw.kernels.jacobian import Jacobian, close_row, open_row
from pymc_sw.kernels.lanes import padded
from pymc_sw.kernels.likelihood import Likelihood, total_load
from pymc_sw.kernels.quadratic import Quadratic, commit_row, describe_row, empty_quadratic, start_quadratic
from pymc_sw.kernels.regions import Regions
from pymc_sw.kernels.residuals import Residuals, at_precision, empty_residuals, fill_residuals
from pymc_sw.kernels.row_moves import Row, count_movable, flip_links, swap_link
from pymc_sw.kernels.row_pairs import Pairs, empty_pairs, redraw_pair
from pymc_sw.kernels.stream import Stream
from pymc_sw.kernels.vectors import assign
from pymc_sw.kernels.wilson import in_threads


class Effort(NamedTuple):
    """A row's passes over its flips, and the swaps and moves of pairs that follow each.

    Forests make no moves of pairs.
    """

    passes: int
    swaps: int
    pairs: int


class Load(NamedTuple):
    """The ``loadings`` and ``load_power`` of a ``Likelihood``."""

    loadings: Array
    power: float


class Division(NamedTuple):
    """Of a scan's work. There is a stream for each region, and one more."""

    regions: Regions
    streams: Array
    threads: int


class Room(NamedTuple):
    """What a scan works in, beside the residuals."""

    effort: Effort
    quadratic: Quadratic
    pairs: Pairs
    #: For a row's count weights, log-odds, returns and moves.
    count_weights: Array
    log_odds: Array
    returns: Array
    ends: Array
    work: Array


def empty_room(graph: Graph, residuals: Residuals, jacobian: Jacobian, effort: Effort) -> Room:
    width, dense = graph.linked.shape[1], isinstance(jacobian, Determinant)
    effort = effort if dense else effort._replace(pairs=0)
    return Room(
        effort,
        empty_quadratic(residuals, graph),
        empty_pairs(width if effort.pairs else 0),
        count_weights=np.empty(width + 2),
        log_odds=np.full(padded(width), -np.inf),
        returns=np.zeros(padded(width)),
        ends=getattr(jacobian, "ends", np.empty((0, 0), np.uint8)),
        work=np.empty((2, padded(width))),
    )


def scan_directed(
    graph: Graph,
    prior: LinkPrior,
    likelihood: Likelihood,
    jacobian: Determinant,
    effort: Effort,
    stream: Stream,
) -> tuple[int, float]:
    """Update the graph, using up the inverse. Returns the moves, and the change in ``log|A|``."""
    residuals = at_precision(empty_residuals(likelihood, True), likelihood.precision)
    room, moves, log_det_change = empty_room(graph, residuals, jacobian, effort), 0, 0.0
    fill_residuals(residuals, graph, likelihood, stream)
    start_quadratic(room.quadratic, residuals, graph)
    load = Load(likelihood.loadings, likelihood.load_power)
    for rows in blocks(jacobian, graph):
        made, change = scan_rows(rows, graph, prior, load, residuals, jacobian, room, stream)
        moves, log_det_change = moves + made, log_det_change + change
    return moves, log_det_change


def scan_regions(
    graph: Graph,
    prior: LinkPrior,
    likelihood: Likelihood,
    forests: Forests,
    effort: Effort,
    division: Division,
) -> int:
    """The same under forests, with the regions side by side. Returns the moves."""
    residuals = at_precision(empty_residuals(likelihood, False), likelihood.precision)
    fill_residuals(residuals, graph, likelihood, division.streams[-1])
    load = Load(likelihood.loadings, likelihood.load_power)

    def scan(task: tuple[Array, Stream]) -> int:
        rows, stream = task
        own = residuals._replace(work=np.empty_like(residuals.work), totals=residuals.totals.copy())
        jacobian = for_thread(forests)
        room = empty_room(graph, own, jacobian, effort)
        start_quadratic(room.quadratic, own, graph)
        return scan_rows(rows, graph, prior, load, own, jacobian, room, stream)[0]

    *apart, last = zip([*division.regions.apart, division.regions.last], division.streams, strict=True)
    return sum(in_threads(scan, apart, division.threads)) + scan(last)


@inplace
def scan_rows(
    rows: Array,
    graph: Graph,
    prior: LinkPrior,
    loads: Load,
    residuals: Residuals,
    jacobian: Jacobian,
    room: Room,
    stream: Stream,
) -> tuple[int, float]:
    rho, effort, width = jacobian.rho, room.effort, graph.linked.shape[1]
    loadings, count_weights = loads.loadings, room.count_weights
    quadratic = room.quadratic
    load, moves, log_det_change = total_load(graph, loadings), 0, 0.0
    for i in rows:
        load -= loadings[graph.counts[i]] ** 2
        assign(count_weights, 1.0, prior.count_weights[prior.kinds[i]])
        for k in range(count_weights.size if loads.power else 0):
            count_weights[k] += loads.power * np.log(load + loadings[k] ** 2)
        assign(room.log_odds[:width], 1.0, prior.log_odds[i])
        describe_row(quadratic, residuals, graph, i, rho)
        open_row(jacobian, graph, i, room.returns[:width])
        row = Row(
            i,
            graph.shares,
            count_weights,
            room.log_odds,
            room.returns,
            rho,
            jacobian.power,
            prior.identified,
            room.ends,
        )

        changes = 0
        for _ in range(effort.passes):
            changes += flip_links(row, graph, quadratic, room.work[0], stream)
            for _ in range(min(effort.swaps, count_movable(row, graph))):
                changes += swap_link(row, graph, quadratic, room.work, stream)
            for _ in range(effort.pairs):
                changes += redraw_pair(row, graph, quadratic, room.pairs, stream)

        if changes:
            commit_row(quadratic, residuals, graph, i, rho)
            log_det_change += close_row(jacobian, graph, i, stream)
        load += loadings[graph.counts[i]] ** 2
        moves += changes
    return moves, log_det_change
